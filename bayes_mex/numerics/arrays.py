"""Array types and the few linear-algebra steps that every estimator needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from bayes_mex.numerics import tall

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = scipy.sparse.csr_array
CACHED_CELLS = 200_000  # so many numbers stay in a core's cache from one pass to the next


def orthonormalize(regressors: Array, order: Literal["C", "F"] = "C") -> tuple[Array, Array]:
    """Return (Q, basis) with Q = regressors @ basis orthonormal, so that beta = basis @ (Q's coefficients).

    Working with Q keeps the normal equations well conditioned whatever the units of measurement.
    """
    if regressors.shape[1] == 0:
        return regressors, np.zeros((0, 0))
    q, r = tall.factorized(regressors, order)
    return q, scipy.linalg.solve_triangular(r, np.eye(len(r)))


class Projection:
    """Least squares on well-conditioned columns."""

    def __init__(self, columns: Array) -> None:
        self.columns = columns
        self.gram = tall.cross(columns, columns)
        self.inverse = np.linalg.inv(self.gram)

    def split(self, target: Array, plain: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        """Coefficients and residuals. A second pass restores what a large mean of the target cancels.

        If the columns are R X, then `plain` = (X, R'R X) fits R target, and leaves the residuals without R.
        """
        (columns, weights), residual = plain or (self.columns, self.columns), np.empty(target.shape)
        size = len(target), tall.width_of(columns, target)
        first = self.inverse @ tall.cross(weights, target)

        def subtract(rows: slice) -> Array:
            np.subtract(target[rows], tall.alike(columns[rows], first), out=residual[rows])
            return weights[rows].T @ residual[rows]

        def correct(rows: slice) -> None:
            residual[rows] -= tall.alike(columns[rows], second)

        second = self.inverse @ tall.summed(subtract, *size)
        tall.over_rows(correct, *size)
        return first + second, residual


def are_equal(one: Sparse, other: Sparse) -> bool:
    return one is other or (one.shape == other.shape and (one != other).nnz == 0)


def covariance_root(cov: Array) -> Array:
    """A square F with F F' = cov. Negative eigenvalues of the correlation matrix are set to zero."""
    scale = np.sqrt(np.abs(np.diag(cov)))
    if not np.isfinite(cov).all():
        return np.full_like(cov, np.nan)
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh((cov + cov.T) / 2 / np.outer(divisor, divisor))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def is_positive_definite(matrix: Array, tolerance: float = 1e-10) -> bool:
    """Whether a symmetric matrix is positive definite, judged on the correlation scale."""
    diagonal = np.diag(matrix)
    if not np.isfinite(matrix).all() or (diagonal <= 0).any():
        return False
    scale = np.sqrt(diagonal)
    return bool((np.linalg.eigvalsh(matrix / np.outer(scale, scale)) > tolerance).all())


def chunks(count: int, width: int, cells: int = 4_000_000) -> list[slice]:
    """Cut `count` items of `width` numbers each into slices of about `cells` numbers."""
    size = max(1, cells // max(width, 1))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def rotated(root: Array, leading: Sequence[int]) -> Array:
    """The rotation of coordinates after which the rows `leading` of a root depend only on the first ones."""
    return np.linalg.qr(root[list(leading)].T, mode="complete")[0]
