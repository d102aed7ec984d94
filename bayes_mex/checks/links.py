"""A network's quadratic form over the rows of a frame."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.sparse_products import band, bands, product


class Links:
    """The form x' W x, summed over the periods. Rows go unit by unit."""

    def __init__(self, matrix: Sparse, periods: int) -> None:
        self.matrix, self.periods, self.units = matrix, periods, matrix.shape[0]

    @cached_property
    def _squares(self) -> list[tuple[slice, Sparse]]:
        """By bands of rows, each pair's squared weight in the form, with the pair listed from both sides."""
        transposed = self.matrix.T.tocsr()

        def squared(rows: slice) -> tuple[slice, Sparse]:
            both = band(self.matrix, rows) + band(transposed, rows)
            both.data *= both.data
            return rows, both

        return threads.mapped(squared, bands(self.matrix))

    def _summed(self, function: Callable[[slice, Sparse], float]) -> float:
        """Over the pairs."""
        return float(sum(threads.mapped(lambda part: function(*part), self._squares)) / 2)

    @property
    def degrees(self) -> Array:
        """How strongly each row is tied to the others."""
        ones = np.ones(self.units)
        sums = np.concatenate(threads.mapped(lambda part: part[1] @ ones, self._squares))
        return np.repeat(sums, self.periods) if self.periods > 1 else sums

    @property
    def information(self) -> float:
        """The form's variance for independent standard normal values."""
        return self.periods * self._summed(lambda _, pairs: pairs.data.sum())

    def lag(self, columns: Array) -> Array:
        """W x in each period."""
        return product(self.matrix, columns.reshape(self.units, -1)).reshape(columns.shape)

    def form(self, columns: Array) -> float:
        """Summed over the columns."""
        x = np.ascontiguousarray(columns).reshape(self.units, -1)
        parts = bands(self.matrix, x.shape[1])
        return float(sum(threads.mapped(lambda rows: np.vdot(x[rows], band(self.matrix, rows) @ x), parts)))

    def moment(self, values: Array, robust: bool) -> tuple[float, float]:
        """The form, and its variance: for unit variances, or if `robust` for any independent units."""
        by_unit = values.reshape(self.units, -1)
        if not robust or self.periods == 1:
            sizes = np.square(by_unit) if robust else (by_unit != 0).astype(float)
            return self.form(values), self._summed(lambda rows, pairs: np.vdot(sizes[rows], pairs @ sizes))

        def variance(rows: slice, pairs: Sparse) -> float:
            counts = np.diff(pairs.indptr)
            products = sum(np.repeat(period[rows], counts) * period[pairs.indices] for period in by_unit.T)
            return float(pairs.data @ np.square(products))

        return self.form(values), self._summed(variance)
