"""A network's quadratic form over the rows of a frame."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bayes_mex.numerics.arrays import Array, Sparse


class Links:
    """The form x' W x, summed over the periods. Rows go unit by unit."""

    def __init__(self, matrix: Sparse, periods: int) -> None:
        self.matrix, self.periods, self.units = matrix, periods, matrix.shape[0]

    @cached_property
    def _squares(self) -> Sparse:
        """Each pair's squared weight in the form, with the pair listed from both sides."""
        both = self.matrix + self.matrix.T.tocsr()
        both.data *= both.data
        return both

    @property
    def degrees(self) -> Array:
        """How strongly each row is tied to the others."""
        return np.repeat(self._squares @ np.ones(self.units), self.periods)

    @property
    def information(self) -> float:
        """The form's variance for independent standard normal values."""
        return float(self.periods * self._squares.data.sum() / 2)

    def lag(self, columns: Array) -> Array:
        """W x in each period."""
        return np.asarray(self.matrix @ columns.reshape(self.units, -1)).reshape(columns.shape)

    def form(self, columns: Array) -> float:
        """Summed over the columns."""
        return float(np.vdot(columns, self.lag(columns)))

    def moment(self, values: Array, robust: bool) -> tuple[float, float]:
        """The form, and its variance: for unit variances, or if `robust` for any independent units."""
        if not robust:
            used = (values.reshape(self.units, -1) != 0).astype(float)
            return self.form(values), float(np.vdot(used, self._squares @ used) / 2)
        pairs, counts, products = self._squares, np.diff(self._squares.indptr), 0.0
        for period in values.reshape(self.units, -1).T:
            products = products + np.repeat(period, counts) * period[pairs.indices]
        return self.form(values), float(pairs.data @ np.square(products) / 2)
