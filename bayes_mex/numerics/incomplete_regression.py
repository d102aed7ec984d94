"""The spatial regression when some outcomes are missing, and are integrated out.

With A = R S, the errors are A y − R X β. The columns A_m of the missing outcomes act as further regressors, and
integrating over their coefficients leaves the observed rows' degrees of freedom and the factor |A_m' A_m|^(−1/2).
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from bayes_mex.numerics.arrays import Array, Projection, Sparse, covariance_root
from bayes_mex.numerics.filters import filtered_columns, sparse_lu
from bayes_mex.numerics.optimize import Maximum, differences, grid_peaks, jacobian, maximize, search
from bayes_mex.numerics.regression_table import Slice
from bayes_mex.numerics.spatial_regression import SpatialRegression

_LEAST = 1e-10  # smaller entries of an exponential are left out
_SCANNED = 2_000  # up to so many rows, a grid chooses the starts


class Gaps:
    """Least squares on the sparse columns A_m."""

    def __init__(self, columns: Sparse) -> None:
        self.columns, self._rows = columns, columns.T.tocsr()
        self.gram = self._rows @ columns
        self.gram.data[np.abs(self.gram.data) < _LEAST * self.gram.diagonal().min()] = 0.0
        self.gram.eliminate_zeros()
        self._factors = sparse_lu(self.gram, pivoting=0.0)
        self.logdet = float(np.log(np.abs(self._factors.U.diagonal())).sum())

    def solve(self, x: Array) -> Array:
        """(A_m' A_m)⁻¹ x."""
        return np.asarray(self._factors.solve(x))

    def split(self, x: Array) -> tuple[Array, Array]:
        """Coefficients and residuals."""
        coefficients = self.solve(self._rows @ x)
        return coefficients, x - self.columns @ coefficients


@dataclass(frozen=True)
class Solved:
    """The regression at one φ. Coefficients refer to the orthonormal X.

    The columns of `errors` and `shifts` go with the weights (1, `coefficients` − b). They give the errors at
    the coefficients b, and how far the missing outcomes' means lie below their stand-ins in y.
    """

    gaps: Gaps
    coefficients: Array
    errors: Array
    shifts: Array


class IncompleteRegression:
    """`filled` has any stand-ins for the outcomes of the rows `unseen`."""

    def __init__(self, filled: SpatialRegression, target_offset: Array | float, unseen: Array) -> None:
        self.filled, self._offset, self.unseen = filled, target_offset, unseen
        self.dof = filled.n - len(unseen)
        self._slices: dict[tuple[float, ...], Slice] = {}

    def gaps(self, phi: Array) -> Gaps:
        return Gaps(filtered_columns(self.filled.filters, phi, self.filled.n, self.unseen, _LEAST))

    def solved(self, phi: Array) -> Solved:
        filled, (alpha, tau), gaps = self.filled, self.filled.split(phi), self.gaps(phi)
        target = (filled.lag.apply(alpha, filled.y) if filled.lag else filled.y) - self._offset
        first_fit, target = Projection(filled.columns).split(target)  # so that no large mean cancels later
        shifts, errors = gaps.split(filled.whiten(tau, np.column_stack([target, filled.columns])))
        coefficients, errors[:, 0] = Projection(errors[:, 1:]).split(errors[:, 0])
        shifts[:, 0] -= shifts[:, 1:] @ coefficients
        return Solved(gaps, first_fit + coefficients, errors, shifts)

    def slice(self, phi: Array) -> Slice:
        if (key := tuple(phi)) not in self._slices:
            at = self.solved(phi)
            logdet = sum(f.logdet(float(value)) for f, value in zip(self.filled.filters, phi, strict=True))
            self._slices[key] = Slice(at.coefficients, at.errors.T @ at.errors, logdet - at.gaps.logdet / 2)
        return self._slices[key]

    def sigma(self, phi: Array) -> float:
        return math.sqrt(max(self.slice(phi).gram[0, 0], 1e-300) / self.dof)

    def loglik(self, phi: Array) -> float:
        """With β and σ solved out."""
        return self.slice(phi).scalar - self.dof / 2 * (math.log(2 * math.pi * self.sigma(phi) ** 2) + 1)

    def _steps(self, phi: Array) -> Array:
        return 1e-3 * np.minimum(self.filled.scale, self.filled.room(phi))

    def _starts(self) -> list[Array]:
        """Each value costs a factorisation, so a large sample starts from the maxima with the stand-ins."""
        filled = self.filled
        if filled.n > _SCANNED:
            return [end.point for end in filled.maxima() if end.converged] or [0 * filled.scale]
        size = 3 if len(filled.filters) == 1 else 7
        grids = [np.linspace(-1, 1, size) * min(0.8 * f.bound, 1.5 / f.scale) for f in filled.filters]
        points = np.array(list(itertools.product(*grids))).reshape(*[size] * len(grids), -1)
        return [points[peak] for peak in grid_peaks(np.apply_along_axis(self.loglik, -1, points))]

    @functools.cached_property
    def maxima(self) -> list[Maximum]:
        """The distinct ends of searches, highest first."""
        filled = self.filled
        if not filled.filters:
            return [Maximum(np.zeros(0), self.loglik(np.zeros(0)), True, hessian=np.zeros((0, 0)))]

        def objective(phi: Array) -> tuple[float, Array, Array]:
            return self.loglik(phi), *differences(self.loglik, phi, self._steps(phi))

        def climb(start: Array, _: object) -> Maximum:
            end = maximize(objective, start, filled.scale, *filled.limits)
            return replace(end, volume=self.slice(end.point).volume(self.dof))

        return search(self._starts(), climb, lambda phi: phi / filled.scale)

    def root(self, best: Maximum) -> Array:
        """A root of the inverse observed information of (β, φ, σ)."""
        assert best.hessian is not None
        phi, k = best.point, len(self.filled.basis)
        root = np.zeros((k + len(phi) + 1,) * 2)
        root[:k, :k] = self.sigma(phi) * covariance_root(np.linalg.inv(self.slice(phi).gram[1:, 1:]))
        root[-1, -1] = self.sigma(phi) / math.sqrt(2 * self.dof)
        if len(phi):
            slopes = jacobian(
                lambda at: np.r_[self.slice(at).ridge, at, self.sigma(at)], phi, self._steps(phi)
            )
            root[:, k:-1] = slopes @ covariance_root(np.linalg.inv(-best.hessian))
        root[:k] = self.filled.basis @ root[:k]
        return root
