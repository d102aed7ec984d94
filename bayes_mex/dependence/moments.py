"""The linear and quadratic moments of the tests, and their chi-squared statistics."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from bayes_mex.numerics.arrays import Array, Sparse

_RANK = 1e-10


def span(columns: Array, sizes: Array) -> Array:
    """An orthonormal basis of the columns.

    Rank is judged against `sizes`, their lengths before any transformation: a column that has been
    reduced to rounding noise must not be scaled back up into a moment.
    """
    if not columns.size:
        return columns
    vectors, values, _ = scipy.linalg.svd(columns / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return vectors[:, values > _RANK]


def trace_products(matrices: Sequence[Sparse]) -> Array:
    """tr(A B) for each pair of symmetric matrices."""
    traces = np.diag([matrix.data @ matrix.data for matrix in matrices])
    for i, j in itertools.combinations(range(len(matrices)), 2):
        traces[i, j] = traces[j, i] = matrices[i].multiply(matrices[j]).data.sum()
    return traces


@dataclass(frozen=True)
class Quadratic:
    """Quadratic moments over σ² (a row for each candidate), their covariance, and their sizes for judging rank."""

    values: Array
    cov: Array
    sizes: Array

    @classmethod
    def of(cls, matrices: Sequence[Sparse], residuals: Array) -> Quadratic:
        """From standardised residuals, one set a column."""
        cov = 2 * trace_products(matrices)
        values = np.array([np.einsum("ij,ij->j", residuals, matrix @ residuals) for matrix in matrices])
        return cls(values, cov, np.sqrt(np.diag(cov)))

    def statistic(self, chosen: Sequence[int]) -> tuple[Array, int]:
        """The chi-squared statistic of some candidates' moments, and its degrees of freedom."""
        at = list(chosen)
        sizes = np.where(self.sizes[at] > 0, self.sizes[at], 1)
        variances, directions = np.linalg.eigh(self.cov[np.ix_(at, at)] / np.outer(sizes, sizes))
        real = variances > _RANK
        rotated = directions[:, real].T @ (self.values[at] / sizes[:, None])
        return (rotated**2 / variances[real, None]).sum(axis=0), int(real.sum())

    def recentred(self, matrices: Sequence[Sparse], common: Array, squares: float) -> Quadratic:
        """Allow for regressors that are common to all units, such as period dummies.

        `common` is the projector on them, over the transformed periods. With M the residual maker that it
        implies, u'Wu has mean σ² tr(MW), so the moment becomes u'(W − cI)u with c = tr(MW) / tr(M), and
        its variance that of M (W − cI) M. `squares` is the sum of the squared standardised residuals.
        """
        periods = len(common)
        sums = np.array([matrix.sum(axis=1).reshape(periods, -1) for matrix in matrices])
        n, means, shares = sums.shape[2], sums.mean(axis=2), np.diag(common)
        free = periods * n - np.trace(common)
        shift = -(means @ shares) / free
        lost = 2 * np.einsum("rti,t,sti->rs", sums, shares, sums) / n - means @ common**2 @ means.T
        cov = self.cov - 2 * (lost + free * np.outer(shift, shift))
        return Quadratic(self.values - squares * shift[:, None], cov, self.sizes)


def holm(pvalues: Array) -> Array:
    """Holm's (1979) step-down adjustment. A candidate without a moment is not counted."""
    adjusted, order = pvalues.copy(), np.argsort(pvalues)[: np.isfinite(pvalues).sum()]
    adjusted[order] = np.minimum(np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted


def classical(matrix: Sparse, basis: Array, y: Array, residuals: Array, linked: int) -> dict[str, float]:
    """The LM tests and Moran's I for least-squares residuals and one network, as R's spdep defines them.

    `basis` is orthonormal and spans the regressors, and `linked` counts the rows that have neighbours.
    """
    symmetric = (matrix + matrix.T) / 2
    trace, variance = 2 * float(symmetric.multiply(symmetric).sum()), float(np.mean(residuals**2))
    lagged, pulled = matrix @ (y - residuals), symmetric @ basis
    lagged -= basis @ (basis.T @ lagged)
    inner, free, factor = basis.T @ pulled, linked - basis.shape[1], linked / matrix.sum()
    moment = residuals @ (matrix @ residuals) / variance
    moran, mean = factor * moment / len(y), -factor * np.trace(inner) / free
    spread = trace + 2 * np.sum(inner**2) - 4 * np.sum(pulled**2) - 2 * np.trace(inner) ** 2 / free
    return {
        "lm_error": moment**2 / trace,
        "lm_lag": (moment + residuals @ lagged / variance) ** 2 / (lagged @ lagged / variance + trace),
        "moran_i": moran,
        "moran_z": (moran - mean) / np.sqrt(factor**2 * spread / (free * (free + 2))),
    }
