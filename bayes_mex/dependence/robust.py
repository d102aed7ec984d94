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

_HARMFUL = 1.3  # a variance so much larger makes a test at 5% reject in 8.6% of samples


def pair_terms(matrix: Sparse, residuals: Array, units: int) -> Sparse:
    """Σ_t w_ijt e_it e_jt for each linked pair of units. These terms of the moment are uncorrelated."""
    rows = np.repeat(np.arange(len(residuals), dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    products = matrix.data * residuals[rows] * residuals[matrix.indices]
    if len(residuals) == units:
        return scipy.sparse.csr_array((products, matrix.indices, matrix.indptr), matrix.shape)
    return scipy.sparse.csr_array((products, (rows % units, matrix.indices % units)), (units, units))


def unit_totals(columns: Array, units: int) -> Array:
    return columns.reshape(len(columns) // units, units, columns.shape[1]).sum(axis=0)


class RobustMoments:
    """`residuals` are standardised, and `maker` is what the moments are recentred for, if anything."""

    def __init__(
        self, matrices: Sequence[Sparse], residuals: Array, units: int, maker: ResidualMaker | None
    ) -> None:
        self._matrices, self._residuals, self._units, self._maker = matrices, residuals, units, maker
        # A residual is smaller than its error, by the share that the regressors took.
        self._kept = np.ones(1) if maker is None else np.maximum(maker.diagonal, 1e-8)
        self._errors = residuals / np.sqrt(self._kept)
        self._terms = [pair_terms(matrix, self._errors, units) for matrix in matrices]
        self._cov = 2 * trace_products(self._terms)
        plain = 2 * np.array([matrix.data @ matrix.data for matrix in matrices])
        self.inflation = np.diag(self._cov) / np.where(plain > 0, plain, np.inf)

    def quadratic(self, plain: Quadratic) -> Quadratic:
        """From the moments under one variance. Each residual's own square removes its share of the mean."""
        if self._maker is None:
            return Quadratic(plain.values, self._cov, plain.sizes)
        e, stretch = self._residuals, np.sqrt(self.inflation)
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
        found = [0.0]
        for terms, inflation in zip(self._terms, self.inflation, strict=True):
            if inflation > _HARMFUL:
                by_unit = terms.multiply(terms).sum(axis=1)
                noise = np.sqrt(len(by_unit)) * by_unit.std() / by_unit.sum()
                found.append(float(inflation) if np.log(inflation) > 2 * noise else 0.0)
        return max(found)


def serial_correlation(residuals: Array) -> float:
    """A standard normal statistic from residuals less their unit means, periods by units. It needs three periods.

    Demeaning gives Σ_t e_t e_{t−1} the mean −Σ_t e_t² / T.
    """
    if len(residuals) < 3:
        return 0.0
    terms = (residuals[1:] * residuals[:-1]).sum(axis=0) + (residuals**2).mean(axis=0)
    return float(terms.sum() / np.sqrt(terms @ terms))
