"""The linear and quadratic moments of the tests, and their chi-squared statistics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.special

from bayes_mex.dependence.projection import ResidualMaker, trace_products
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

    def recentred(self, matrices: Sequence[Sparse], maker: ResidualMaker) -> Quadratic:
        """Allow for what dummies take out of the residuals.

        u'Wu then has mean σ² tr(MW), so the moment becomes u'(W − cI)u with c = tr(MW) / tr(M), and its
        variance that of M (W − cI) M. The residuals must be standardised so that u'u = tr(M).
        """
        singles, pairs = maker.traces(matrices)
        free = len(maker.basis) - maker.rank
        shift = singles / free
        return Quadratic(
            self.values - free * shift[:, None], 2 * (pairs - free * np.outer(shift, shift)), self.sizes
        )


def holm(pvalues: Array) -> Array:
    """Holm's (1979) step-down adjustment. A candidate without a moment is not counted."""
    adjusted, order = pvalues.copy(), np.argsort(pvalues)[: np.isfinite(pvalues).sum()]
    adjusted[order] = np.minimum(np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted


def classical(
    matrix: Sparse, maker: ResidualMaker, y: Array, residuals: Array, linked: int
) -> dict[str, float]:
    """The LM tests (Anselin et al. 1996) and Moran's I for least-squares residuals, as R's spdep defines them.

    `maker` removes the regressors, and `linked` counts the rows that have neighbours.
    """
    symmetric = (matrix + matrix.T) / 2
    trace, variance = 2 * float(symmetric.data @ symmetric.data), float(np.mean(residuals**2))
    lagged = maker.residuals(matrix @ (y - residuals)[:, None])[:, 0]
    error_score = residuals @ (matrix @ residuals) / variance
    lag_score, explained = error_score + residuals @ lagged / variance, lagged @ lagged / variance
    information = explained + trace
    # Without regressors that have a lag of their own, nothing tells a lag from an error term.
    separable = explained if explained > _RANK * trace else np.nan
    tests = {
        "lm_error": error_score**2 / trace,
        "lm_lag": lag_score**2 / information,
        "robust_lm_error": (error_score - trace * lag_score / information) ** 2
        / (trace * separable / information),
        "robust_lm_lag": (lag_score - error_score) ** 2 / separable,
    }
    tests["sarma"] = tests["robust_lm_lag"] + tests["lm_error"]
    pvalues = {
        f"{name}_p": scipy.special.chdtrc(1 + (name == "sarma"), value) for name, value in tests.items()
    }

    singles, pairs = maker.traces([symmetric])
    free, factor = linked - maker.rank, linked / matrix.sum()
    moran, mean = factor * error_score / len(y), factor * singles[0] / free
    spread = 2 * pairs[0, 0] - 2 * singles[0] ** 2 / free
    z = (moran - mean) / np.sqrt(factor**2 * spread / (free * (free + 2)))
    first = {name: tests[name] for name in ("lm_error", "lm_lag")} | {"moran_i": moran, "moran_z": z}
    return first | tests | pvalues
