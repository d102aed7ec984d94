"""Moments whose variance needs only that units are independent, and the signs that a test needs them.

Residuals come stacked period after period, so that a unit's rows lie `units` apart.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from bayes_mex.dependence.moments import Quadratic
from bayes_mex.dependence.projection import ResidualMaker, trace_products
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.serial import serial_terms

_HARMFUL = 1.3  # a variance so much larger makes a test at 5% reject in 8.6% of samples
_JUDGED = 10_000  # units are enough to see such a variance


def pair_terms(matrix: Sparse, residuals: Array, units: int, rows: Array | None = None) -> Sparse:
    """Σ_t w_ijt e_it e_jt for each linked pair of units. These terms of the moment are uncorrelated.

    `rows` lists the rows that the matrix has, if it is only a part.
    """
    own = np.repeat(np.arange(len(residuals)) if rows is None else rows, np.diff(matrix.indptr))
    products = matrix.data * residuals[own] * residuals[matrix.indices]
    return scipy.sparse.csr_array((products, (own % units, matrix.indices % units)), (units, units))


def unit_totals(columns: Array, units: int) -> Array:
    return columns.reshape(len(columns) // units, units, columns.shape[1]).sum(axis=0)


class RobustMoments:
    """`residuals` are standardised, and `maker` is what the moments are recentred for, if anything."""

    def __init__(
        self, matrices: Sequence[Sparse], residuals: Array, units: int, maker: ResidualMaker | None
    ) -> None:
        self._matrices, self._residuals, self._units, self._maker = matrices, residuals, units, maker
        # A residual is smaller than its error, by the share that the regressors took.
        self._errors = residuals if maker is None else residuals / np.sqrt(np.maximum(maker.diagonal, 1e-8))

    def quadratic(self, plain: Quadratic) -> Quadratic:
        """From the moments under one variance. Each residual's own square removes its share of the mean."""
        cov = 2 * trace_products([pair_terms(matrix, self._errors, self._units) for matrix in self._matrices])
        if self._maker is None:
            return Quadratic(plain.values, cov, plain.sizes)
        e, stretch = self._residuals, np.sqrt(np.diag(cov)) / np.where(plain.sizes > 0, plain.sizes, 1)
        values = [
            e @ (matrix @ e) - self._maker.diagonal_of(matrix) @ self._errors**2 for matrix in self._matrices
        ]
        return Quadratic(np.array(values)[:, None], plain.cov * np.outer(stretch, stretch), plain.sizes)

    def spread(self, columns: Array) -> Array:
        """A root of the variance of columns' e: a row for each unit."""
        return unit_totals(columns * self._errors[:, None], self._units)

    def linear(self, basis: Array) -> tuple[float, int]:
        """The chi-squared statistic of the moments basis' e, and its degrees of freedom."""
        root = self.spread(basis)
        variances, directions = np.linalg.eigh(root.T @ root)
        real = variances > 1e-10
        moments = self._residuals @ basis @ directions[:, real]
        return float(np.sum(moments**2 / variances[real])), int(real.sum())

    @property
    def harm(self) -> float:
        """The largest inflation of a moment's variance that is both harmful and beyond chance, or zero."""
        some = np.arange(0, self._units, max(1, self._units // _JUDGED))
        rows, found = (np.arange(0, len(self._errors), self._units)[:, None] + some).ravel(), [0.0]
        for matrix in self._matrices:
            part = matrix[rows.astype(matrix.indices.dtype)]
            terms, plain = pair_terms(part, self._errors, self._units, rows), part.data @ part.data
            by_unit = terms.multiply(terms).sum(axis=1)[some]
            if by_unit.sum() > _HARMFUL * plain:
                inflation, noise = (
                    by_unit.sum() / plain,
                    np.sqrt(len(by_unit)) * by_unit.std() / by_unit.sum(),
                )
                found.append(float(inflation) if np.log(inflation) > 2 * noise else 0.0)
        return max(found)


def serial_correlation(residuals: Array) -> float:
    """A standard normal statistic from residuals, periods by units. It needs three periods."""
    terms, scale = serial_terms(residuals)
    return float(terms.sum() / np.sqrt(terms @ terms)) if scale > 0 else 0.0
