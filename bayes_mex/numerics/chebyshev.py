"""Polynomial tables: a smooth array-valued function of a few parameters, interpolated on a box."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from bayes_mex.numerics.arrays import Array, chunks


@dataclass(frozen=True)
class Table:
    """A tensor-product Chebyshev series on the box centre ± half.

    `coefficients` has one leading axis for each parameter, then the axes of the value.
    """

    coefficients: Array
    centre: Array
    half: Array

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.coefficients.shape[: len(self.centre)]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.coefficients.shape[len(self.centre) :]

    @property
    def flat(self) -> Array:
        """The coefficients with one leading axis, in the order of `basis`."""
        return self.coefficients.reshape(int(np.prod(self.sizes)), *self.shape)

    def basis(self, points: Array) -> Array:
        """The basis polynomials at points (one a row), which are first moved into the box."""
        unit = np.clip((points - self.centre) / self.half, -1, 1)
        product = np.ones((len(points), 1))
        for axis, size in enumerate(self.sizes):
            factor = np.polynomial.chebyshev.chebvander(unit[:, axis], size - 1)
            product = (product[:, :, None] * factor[:, None, :]).reshape(len(points), -1)
        return product

    def __call__(self, points: Array) -> Array:
        """The value at one point, or at each row of a matrix of points."""
        if points.ndim == 1:
            return self(points[None, :])[0]
        parts = chunks(len(points), len(self.flat))
        return np.concatenate([np.tensordot(self.basis(points[part]), self.flat, 1) for part in parts])

    def slopes(self, point: Array) -> Array:
        """The derivative in each parameter (leading axis) at one point."""
        rows = []
        for axis, half in enumerate(self.half):
            derivative = np.polynomial.chebyshev.chebder(self.coefficients, axis=axis) / half
            rows.append(self.with_coefficients(derivative)(point))
        return np.array(rows).reshape(len(self.half), *self.shape)

    def with_coefficients(self, coefficients: Array) -> Table:
        """Another table on the same box: any linear map of the values acts on the coefficients."""
        return Table(coefficients, self.centre, self.half)

    def trimmed(self, tolerance: float | Array) -> Table:
        """Drop the highest degrees while they add up to less than the tolerance."""
        cuts = []
        for axis in range(len(self.centre)):
            tail = np.cumsum(_profile(self.coefficients, tolerance, axis)[::-1])[::-1]
            cuts.append(slice(max(1, int((tail > 1).sum()))))
        return self.with_coefficients(np.ascontiguousarray(self.coefficients[tuple(cuts)]))


def join(*tables: Table) -> Table:
    """One table whose value is the flattened values of several on the same box, end to end."""
    sizes = [max(sizes) for sizes in zip(*(table.sizes for table in tables), strict=True)]
    parts = []
    for table in tables:
        padding = [(0, size - own) for size, own in zip(sizes, table.sizes, strict=True)]
        parts.append(np.pad(table.coefficients.reshape(*table.sizes, -1), [*padding, (0, 0)]))
    return tables[0].with_coefficients(np.concatenate(parts, axis=-1))


def _profile(coefficients: Array, tolerance: float | Array, axis: int) -> Array:
    """The largest coefficient of each degree along an axis, in units of the tolerance."""
    return np.array([np.max(np.abs(c) / tolerance, initial=0.0) for c in np.moveaxis(coefficients, axis, 0)])


def nodes(centre: float, half: float, size: int) -> Array:
    """Chebyshev-Lobatto nodes, from high to low. Those of 2·size − 1 contain them."""
    return centre + half * np.sin(np.pi * (0.5 - np.arange(size) / max(size - 1, 1))) * (size > 1)


def interpolate(values: Array, centre: Array, half: Array) -> Table:
    """The table through values given at the grid of `nodes`."""
    for axis in range(len(centre)):
        size = values.shape[axis]
        if size > 1:
            values = scipy.fft.dct(values, type=1, axis=axis) / (size - 1)
            np.moveaxis(values, axis, 0)[[0, -1]] /= 2
    return Table(values, centre, half)


def tabulate(
    function: Callable[[Array], Array],
    centre: Array,
    half: Array,
    tolerance: float | Array,
    start: Sequence[int] | None = None,
    most_nodes: int = 20_000,
) -> Table:
    """Interpolate `function`, doubling each axis's nodes until its remainder is below `tolerance`.

    The tolerance is absolute, and may give one figure for each element of the value. The first axis
    varies fastest, so put last the parameter whose work the function caches. Refinement also stops
    at rounding noise and at `most_nodes`: callers check the table where they use it.
    """
    sizes = list(start or [5] * len(centre))
    known: dict[tuple[float, ...], Array] = {}
    previous = [np.inf] * len(sizes)
    while True:
        axes = [nodes(c, h, size) for c, h, size in zip(centre, half, sizes, strict=True)]
        for backwards in itertools.product(*reversed(axes)):
            if (point := backwards[::-1]) not in known:
                known[point] = np.asarray(function(np.array(point)), dtype=float)
        values = np.array([known[point] for point in itertools.product(*axes)])
        floor = np.maximum(tolerance, 2e-15 * np.abs(values).max(axis=0))
        table = interpolate(values.reshape(*sizes, *values.shape[1:]), centre, half)
        remainders = [
            _remainder(_profile(table.coefficients, floor, axis)) if size > 1 else 0.0
            for axis, size in enumerate(sizes)
        ]
        grown = list(sizes)
        for axis in np.argsort(remainders)[::-1]:  # the worst axis has the first claim on nodes
            size, remainder = sizes[axis], remainders[axis]
            at_noise = size >= 17 and previous[axis] / 4 < remainder < 1e3
            if (
                remainder > 1
                and size < 129
                and not at_noise
                and np.prod(grown) / size * (2 * size - 1) <= most_nodes
            ):
                grown[axis], previous[axis] = 2 * size - 1, remainder
        if grown == sizes:
            return table.trimmed(floor)
        sizes = grown


def _remainder(profile: Array) -> float:
    """Extrapolate the coefficients' decay by one degree. Pairs guard against even or odd functions."""
    last, before = profile[-2:].sum(), profile[-4:-2].sum()
    return float(last * min(1.0, last / before) if before > 0 else last)


def tabulate_over(
    function: Callable[[Array], Array], points: Array, tolerance: float | Array, most_nodes: int = 2_000
) -> Table:
    """Tabulate on the smallest box that holds the points (one a row), such as posterior draws."""
    low, high = points.min(axis=0), points.max(axis=0)
    moving = high > low
    half = np.where(moving, (high - low) / 2, 1.0)
    return tabulate(function, (low + high) / 2, half, tolerance, [5 if m else 1 for m in moving], most_nodes)
