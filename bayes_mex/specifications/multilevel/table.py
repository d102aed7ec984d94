"""The finest level's part of the likelihood, as a polynomial table in its two parameters.

The cross-products are tabulated as T'T, with T upper triangular: the logarithms of its diagonal, and its
rows over that diagonal. They are then positive definite everywhere, and keep their relative accuracy as
ρ nears its bound, where the intercept's precision vanishes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import Table, interpolate, nodes
from bayes_mex.specifications.multilevel.effects import link, unlink
from bayes_mex.specifications.multilevel.marginal import Marginal, Slice

_DROP = 13.0  # the box ends where the log-posterior has fallen this far
_LIMIT = 6.5  # of the linked spatial parameter: ρ within 5e-6 of its bound
_MOST_RANK = 200


@dataclass(frozen=True)
class Box:
    """Intervals of log(ratio² + floor²) / 2, which reaches a ratio of zero, and of the linked spatial parameter."""

    marginal: Marginal
    floor: float
    low: Array
    high: Array
    effort: float = 1.0

    @property
    def limits(self) -> tuple[Array, Array]:
        spatial = self.marginal.tiers[0].filter
        reach = 0.0 if spatial is None else 5.0 if math.isinf(spatial.bound) else _LIMIT
        return np.array([math.log(self.floor), -reach]), np.array([20.0, reach])

    def linked(self, ratio: Array, value: Array) -> Array:
        return np.array([np.log(ratio**2 + self.floor**2) / 2, link(self.marginal.tiers[0], value)])

    def unlinked(self, point: Array) -> tuple[float, float]:
        ratio = math.sqrt(max(math.exp(2 * point[0]) - self.floor**2, 0.0))
        return ratio, unlink(self.marginal.tiers[0], point[1])

    def covering(self, points: Array) -> Box:
        """This box, or a wider one if points (one a column) come near an edge that can move."""
        (least, most), width = self.limits, self.high - self.low
        low = np.where(points.min(axis=1) < self.low + 0.02 * width, self.low - width / 2, self.low)
        high = np.where(points.max(axis=1) > self.high - 0.02 * width, self.high + width / 2, self.high)
        low, high = np.maximum(low, least), np.minimum(high, most)
        return self if (high - low <= width).all() else replace(self, low=low, high=high)

    def refined(self) -> Box:
        low = self.low - [math.log(5) * (self.low[0] <= math.log(self.floor)), 0.0]
        return replace(self, floor=self.floor / 5, low=low, effort=1.4 * self.effort)


def find_box(
    marginal: Marginal, ratio: float, value: float, errors: Array, density: Callable[[float, float], float]
) -> Box:
    """Grow a box around the estimate until the log-posterior `density` is negligible along its edges.

    `errors` are the standard errors of the ratio's logarithm and of the spatial parameter.
    """
    floor = 0.003 * math.sqrt(np.count_nonzero(marginal.counts) / marginal.n)
    box = Box(marginal, floor, np.zeros(2), np.zeros(2))
    least, most = box.limits
    centre = np.clip(box.linked(np.array(ratio), np.array(value)), least, most)
    stretch = abs(box.linked(np.array(ratio), np.array(value * (1 - 1e-6) - 1e-9))[1] - centre[1])
    steps = np.fmin(1.5 * errors * [1.0, stretch / abs(value * 1e-6 + 1e-9) or 1.0], [0.5, 0.7])

    @functools.cache
    def height(i: int, j: int) -> float:
        point = np.clip(centre + steps * [i, j], least, most)
        own = box.unlinked(point)
        # The prior of the lowest cell is that of all the ratios below it.
        return density(max(own[0], floor), own[1]) + point[0] + math.log(_slope(marginal, point[1]))

    ends, top = np.array([[0, 0], [0, 0]]), height(0, 0)
    while True:
        before = ends.copy()
        for axis, side in ((0, 0), (0, 1), (1, 0), (1, 1)):
            sign, end = 2 * side - 1, ends[axis, side]
            if sign * (centre[axis] + steps[axis] * end) >= sign * (least, most)[side][axis]:
                continue
            others = range(ends[1 - axis, 0], ends[1 - axis, 1] + 1)
            edge = max(height(*((end, at) if axis == 0 else (at, end))) for at in others)
            top = max(top, edge)
            ends[axis, side] += sign * (edge > top - _DROP)
        if (ends == before).all():
            low, high = np.clip(centre + steps * ends.T, least, most)
            return replace(box, low=low, high=high)


def _slope(marginal: Marginal, linked: float) -> float:
    spatial = marginal.tiers[0].filter
    return 1.0 if spatial is None or math.isinf(spatial.bound) else math.cosh(linked) ** -2


@dataclass(frozen=True)
class FinestTable:
    """`weights` gives −logdet / 2 and then the weights of the rows of `loadings`, which sum to the packed T."""

    box: Box
    weights: Table
    loadings: Array

    @classmethod
    def of(cls, box: Box) -> FinestTable:
        marginal, half = box.marginal, (box.high - box.low) / 2
        # The likelihood's poles lie π/2 and π/4 from the real axes, which fixes the rate of convergence.
        sizes = [
            min(129, 4 + math.ceil(box.effort * digits / math.asinh(distance / h))) if h > 0 else 1
            for h, digits, distance in zip(half, (9.5, 6.5), (math.pi / 2, math.pi / 4), strict=True)
        ]
        centre, half = box.low + half, np.where(half > 0, half, 1.0)
        order = len(marginal.coordinates)
        rows, columns = np.triu_indices(order)
        # Entries are scaled by how far they move the log-likelihood.
        size = math.sqrt(marginal.n)
        scale = np.where(columns == order - 1, np.where(rows == columns, size**2, size), 1.0)
        values = np.empty((*sizes, 1 + len(rows)))
        for j, linked in enumerate(nodes(centre[1], half[1], sizes[1])):
            for i, x in enumerate(nodes(centre[0], half[0], sizes[0])):
                triangle, logdet = marginal.slice(*box.unlinked(np.array([x, linked])))
                pivots = triangle.diagonal()
                packed = np.where(
                    rows == columns, np.log(pivots)[rows], triangle[rows, columns] / pivots[rows]
                )
                values[i, j, 0], values[i, j, 1:] = -logdet / 2, packed * scale
        tolerance = 3e-5 / box.effort**4
        table = interpolate(values, centre, half).trimmed(tolerance)
        shapes = _row_space(table.flat[:, 1:], tolerance)
        weights = np.concatenate(
            [table.coefficients[..., :1], table.coefficients[..., 1:] @ shapes.T], axis=-1
        )
        return cls(box, table.with_coefficients(weights), np.pad(shapes / scale, ((1, 0), (0, 0))))

    def slice(self, ratio: float, value: float) -> Slice:
        """What the sampler takes for `Marginal.slice`."""
        weights, order = (
            self.weights(self.box.linked(np.array(ratio), np.array(value))),
            len(self.box.marginal.coordinates),
        )
        triangle = np.zeros((order, order))
        triangle[np.triu_indices(order)] = weights @ self.loadings
        pivots = np.exp(triangle.diagonal())
        np.fill_diagonal(triangle, 1.0)
        return pivots[:, None] * triangle, -2 * float(weights[0])


def _row_space(matrix: Array, tolerance: float) -> Array:
    """Orthonormal rows that span those of the matrix, to the tolerance (Halko, Martinsson and Tropp 2011)."""
    if min(matrix.shape) > _MOST_RANK:
        sketch = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[1], _MOST_RANK))
        matrix = np.linalg.qr(sketch)[0].T @ matrix
    _, sizes, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[: max(1, int((sizes > 10 * tolerance).sum()))]
