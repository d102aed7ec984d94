"""The finest level's part of the likelihood, as a polynomial table in its two parameters.

The cross-products are tabulated as T'T, with T upper triangular: the logarithms of its diagonal, and its
rows over that diagonal. They are then positive definite everywhere, and keep their relative accuracy as
ρ nears its bound, where the intercept's precision vanishes.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.axes import Axis, Link, box, linked
from bayes_mex.numerics.chebyshev import Table, interpolate, nodes
from bayes_mex.specifications.multilevel.marginal import KEPT_SLICES, Marginal, Slice

_DROP = 13.0  # the box ends where the log-posterior has fallen this far
_MOST_RANK = 200


@dataclass(frozen=True)
class SoftLog(Link):
    """log(ratio² + least²) / 2: a logarithm that reaches a ratio of zero."""

    least: float
    reach = 20.0

    def __call__(self, value: Any, xp: Algebra = NUMERIC) -> Any:
        return 0.5 * xp.log(value * value + xp.asarray(self.least**2))

    def inverse(self, linked: Any) -> Any:
        return np.sqrt(np.maximum(np.exp(2 * linked) - self.least**2, 0.0))

    def slope(self, value: float) -> float:
        return value / (value**2 + self.least**2)


def _parameters(axes: Sequence[Axis], point: Sequence[float]) -> tuple[float, float]:
    """The ratio and the spatial parameter, which is zero if there is no axis for it."""
    ratio, *value = (float(axis.link.inverse(x)) for axis, x in zip(axes, point, strict=True))
    return ratio, value[0] if value else 0.0


def find_axes(
    marginal: Marginal, start: Array, errors: Array, density: Callable[[float, float], float]
) -> list[Axis]:
    """Grow a box around `start` until the log-posterior `density` is negligible along its edges.

    `start` has the ratio and any spatial parameter, and `errors` the standard errors of the ratio's
    logarithm and of that parameter.
    """
    tier = marginal.tiers[0]
    smallest = 0.003 * math.sqrt(np.count_nonzero(marginal.counts) / marginal.n)
    widest = [Axis(SoftLog(smallest), math.log(smallest), SoftLog.reach)]
    steps = np.fmin(1.5 * errors[:1], 0.5)
    if (process := tier.process) is not None:
        widest.append(Axis(process.link, -process.effects_reach, process.effects_reach))
        steps = np.append(
            steps, np.fmin(1.5 * errors[1] * process.link.slope(start[1]), 0.7 * tier.link_unit)
        )
    limits = np.array([[axis.low, axis.high] for axis in widest])
    centre = np.clip(linked(widest, start), *limits.T)

    known: dict[tuple[int, ...], float] = {}

    def highest(cells: Sequence[tuple[int, ...]]) -> float:
        new = [cell for cell in cells if cell not in known]
        for part in chunks(len(new), 1, KEPT_SLICES):
            points = np.clip(centre + steps * np.array(new[part]), *limits.T)
            # The prior of the lowest cell is that of all the ratios below it.
            pairs = [
                (max(ratio, smallest), value) for ratio, value in (_parameters(widest, p) for p in points)
            ]
            marginal.slices(pairs)
            for cell, point, (ratio, value) in zip(new[part], points, pairs, strict=True):
                log_jacobian = point[0] - (math.log(process.link.slope(value)) if process else 0.0)
                known[cell] = density(ratio, value) + log_jacobian
        return max(known[cell] for cell in cells)

    ends = np.zeros((len(widest), 2), dtype=int)
    top, grown = highest([(0,) * len(widest)]), True
    while grown:
        grown = False
        for axis, side in np.ndindex(ends.shape):
            outward, end = 2 * side - 1, ends[axis, side]
            if outward * (centre[axis] + steps[axis] * end) >= outward * limits[axis, side]:
                continue
            cells = [
                range(end, end + 1) if at == axis else range(low, high + 1)
                for at, (low, high) in enumerate(ends)
            ]
            edge = highest(list(itertools.product(*cells)))
            top = max(top, edge)
            if edge > top - _DROP:
                ends[axis, side] += outward
                grown = True
    intervals = centre[:, None] + steps[:, None] * ends
    return [
        Axis.between(axis.link, low, high, axis.low, axis.high)
        for axis, (low, high) in zip(widest, intervals, strict=True)
    ]


def finer_near_zero(axis: Axis) -> Axis:
    """The ratio's axis with a link that stays logarithmic further down."""
    assert isinstance(axis.link, SoftLog)
    floor = math.log(axis.link.least / 5)
    return replace(
        axis,
        link=SoftLog(axis.link.least / 5),
        low=floor if axis.low <= axis.floor else axis.low,
        floor=floor,
    )


@dataclass(frozen=True)
class FinestTable:
    """`weights` gives −logdet / 2 and then the weights of the rows of `loadings`, which sum to the packed T."""

    weights: Table
    loadings: Array
    order: int  # of T

    @classmethod
    def of(cls, marginal: Marginal, axes: Sequence[Axis], effort: float) -> FinestTable:
        order = len(marginal.coordinates)
        rows, columns = np.triu_indices(order)
        # Entries are scaled by how far they move the log-likelihood.
        size = math.sqrt(marginal.n)
        scale = np.where(columns == order - 1, np.where(rows == columns, size**2, size), 1.0)
        sizes = _node_counts(marginal, axes, effort)
        grids = [nodes(axis.centre, axis.half, count) for axis, count in zip(axes, sizes, strict=True)]
        values = np.empty((*sizes, 1 + len(rows)))
        # The ratio varies fastest, because the factorisations of one spatial parameter share their work.
        cells = [backwards[::-1] for backwards in np.ndindex(*sizes[::-1])]
        pairs = [
            _parameters(axes, [grid[at] for grid, at in zip(grids, cell, strict=True)]) for cell in cells
        ]
        for part in chunks(len(cells), 1, KEPT_SLICES):
            for cell, (triangle, logdet) in zip(cells[part], marginal.slices(pairs[part]), strict=True):
                pivots = triangle.diagonal()
                packed = np.where(
                    rows == columns, np.log(pivots)[rows], triangle[rows, columns] / pivots[rows]
                )
                values[cell] = np.append(-logdet / 2, packed * scale)
        tolerance = 3e-5 / effort**4
        table = interpolate(values, *box(axes)).trimmed(tolerance)
        shapes = _row_space(table.flat[:, 1:], tolerance)
        weights = np.concatenate(
            [table.coefficients[..., :1], table.coefficients[..., 1:] @ shapes.T], axis=-1
        )
        return cls(table.with_coefficients(weights), np.pad(shapes / scale, ((1, 0), (0, 0))), order)

    def slice(self, point: Array) -> Slice:
        """What the sampler takes for `Marginal.slice`, at a point on the axes."""
        weights, triangle = self.weights(point), np.zeros((self.order, self.order))
        triangle[np.triu_indices(self.order)] = weights @ self.loadings
        pivots = np.exp(triangle.diagonal())
        np.fill_diagonal(triangle, 1.0)
        return pivots[:, None] * triangle, -2 * float(weights[0])


def _node_counts(marginal: Marginal, axes: Sequence[Axis], effort: float) -> list[int]:
    """The distance of the likelihood's poles from the real axes fixes the rate of convergence."""
    process = marginal.tiers[0].process
    needs = [(9.5, math.pi / 2), *([(6.5, process.pole_distance)] if process else [])]
    return [
        min(129, 4 + math.ceil(effort * digits / math.asinh(distance / axis.half))) if axis.half > 1e-5 else 1
        for axis, (digits, distance) in zip(axes, needs, strict=True)
    ]


def _row_space(matrix: Array, tolerance: float) -> Array:
    """Orthonormal rows that span those of the matrix, to the tolerance (Halko, Martinsson and Tropp 2011)."""
    if min(matrix.shape) > _MOST_RANK:
        sketch = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[1], _MOST_RANK))
        matrix = np.linalg.qr(sketch)[0].T @ matrix
    _, sizes, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[: max(1, int((sizes > 10 * tolerance).sum()))]
