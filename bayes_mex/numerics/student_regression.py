"""The spatial regression with Student-t errors, in which the coefficients cannot be solved out."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import digamma, polygamma

from bayes_mex.numerics.arrays import Array, covariance_root
from bayes_mex.numerics.optimize import Maximum, maximize, search
from bayes_mex.numerics.spatial_regression import SpatialRegression
from bayes_mex.numerics.student import student_level

LARGEST_NU = 200.0  # no sample of a practical size tells such tails from normal ones
_SMALLEST_NU = 0.2
_FIRST_NU = 5.0


class StudentRegression:
    """A point is (b, φ, log σ, log ν). The coefficients are `ridge` + `slopes` @ φ + b, on the orthonormal X.

    Those two are the normal fit's, so that b is small and nearly uncorrelated with φ.
    """

    def __init__(self, normal: SpatialRegression, offset: Array | float) -> None:
        self.normal, self._offset, self.k = normal, offset, len(normal.basis)
        self._ends = normal.maxima()
        self.first = normal.profile(self._ends[0].point)
        self._slopes = self.first.coefficient_slopes

    def phi(self, point: Array) -> Array:
        return point[self.k : -2]

    def _coefficients(self, point: Array) -> Array:
        moved = self._slopes @ (self.phi(point) - self.first.phi)
        return np.asarray(self.first.coefficients + moved + point[: self.k])

    def values(self, point: Array) -> Array:
        """(β, φ, σ, ν)."""
        return np.r_[self.normal.basis @ self._coefficients(point), self.phi(point), np.exp(point[-2:])]

    def _errors(self, point: Array) -> tuple[Array, Array, dict[tuple[int, int], Array]]:
        """ε, its derivatives in (b, φ) as columns, and its second derivatives: by φ and a run of columns."""
        normal, k, (alpha, tau) = self.normal, self.k, self.normal.split(self.phi(point))
        lagged = normal.lag.apply(alpha, normal.y) if normal.lag else normal.y
        # The disturbances' derivatives in b, in φ, and last the disturbances themselves.
        disturbances = lagged - self._offset - normal.columns @ self._coefficients(point)
        plain = np.column_stack([-normal.columns, -normal.columns @ self._slopes, disturbances])
        second = {}
        if normal.lag:
            slope, curve = normal.lag.derivatives(normal.y, lagged)
            plain[:, k] += slope
            second[k, k] = normal.whiten(tau, curve)[:, None]
        white = normal.whiten(tau, plain)
        if normal.error:
            slope, curve = normal.error.derivatives(plain, white)
            slope[:, -2] = 2 * slope[:, -2] + curve[:, -1]
            white[:, -2] += slope[:, -1]
            second[plain.shape[1] - 2, 0] = slope[:, :-1]
        return white[:, -1], white[:, :-1], second

    def objective(self, point: Array) -> tuple[float, Array, Array]:
        """The log-likelihood with its gradient and Hessian."""
        (sigma, nu), n, filters = np.exp(point[-2:]), self.normal.n, self.normal.filters
        eps, slopes, second = self._errors(point)
        total = nu * sigma**2 + eps * eps
        share, logs = eps * eps / total, np.log(total / (nu * sigma**2)).sum()
        pull, mixed = -(nu + 1) * eps / total, (share * (1 - share)).sum()
        value = n * student_level(sigma, nu) - (nu + 1) / 2 * logs

        # The derivatives of the density's level in log ν.
        level_slope = nu / 2 * (digamma((nu + 1) / 2) - digamma(nu / 2)) - 0.5
        level_curve = level_slope + 0.5 + nu**2 / 4 * (polygamma(1, (nu + 1) / 2) - polygamma(1, nu / 2))
        shares = share.sum()
        gradient = np.r_[
            pull @ slopes, (nu + 1) * shares - n, n * level_slope - nu / 2 * logs + (nu + 1) / 2 * shares
        ]
        hessian = np.zeros((len(point), len(point)))
        hessian[:-2, :-2] = slopes.T @ (((nu + 1) * (2 * share - 1) / total)[:, None] * slopes)
        for (row, first), columns in second.items():
            hessian[row, first : first + columns.shape[1]] += pull @ columns
        hessian[-2, :-2] = (-2 * pull * (1 - share)) @ slopes
        hessian[-1, :-2] = (pull * (share - 1 / (nu + 1))) @ slopes
        hessian[-2, -2] = -2 * (nu + 1) * mixed
        hessian[-1, -2] = nu * shares - (nu + 1) * mixed
        hessian[-1, -1] = n * level_curve - nu / 2 * logs + nu * shares - (nu + 1) / 2 * mixed
        for at, (own, phi) in enumerate(zip(filters, self.phi(point).tolist(), strict=True), self.k):
            slope, curve = own.logdet_derivatives(phi)
            value += own.logdet(phi)
            gradient[at] += slope
            hessian[at, at] += curve
        return float(value), gradient, np.tril(hessian) + np.tril(hessian, -1).T

    def _start(self, phi: Array) -> Array:
        at = self.normal.profile(phi)
        b = at.coefficients - self.first.coefficients - self._slopes @ (phi - self.first.phi)
        scale = max(1.4 * float(np.median(np.abs(at.innovations))), 1e-3 * at.sigma)
        return np.r_[b, phi, math.log(scale), math.log(_FIRST_NU)]

    def _climb(self, start: Array, _: object) -> Maximum:
        """If ν runs to its limit, the Hessian is that of the other parameters."""
        normal, (half, centre) = self.normal, self.normal.limits
        low, high = math.log(_SMALLEST_NU), math.log(LARGEST_NU)
        scale = np.r_[np.full(self.k, self.first.sigma * math.sqrt(normal.n)), normal.scale, 1.0, 1.0]
        half = np.r_[np.full(self.k, np.inf), half, 15.0, (high - low) / 2]
        centre = np.r_[np.zeros(self.k), centre, start[-2], (high + low) / 2]
        end = maximize(self.objective, start, scale, half, centre)
        if end.converged:  # with a large level in y, even a further step changes the Hessian
            _, gradient, hessian = self.objective(end.point)
            point = end.point - scale * np.linalg.solve(hessian * np.outer(scale, scale), scale * gradient)
            return replace(end, point=point, hessian=self.objective(point)[2])
        if end.point[-1] < high - 0.01:
            return end

        def held(others: Array) -> tuple[float, Array, Array]:
            value, gradient, hessian = self.objective(np.r_[others, high])
            return value, gradient[:-1], hessian[:-1, :-1]

        end = maximize(held, end.point[:-1], scale[:-1], half[:-1], centre[:-1])
        return replace(end, point=np.r_[end.point, high])

    @cached_property
    def maxima(self) -> list[Maximum]:
        """The distinct ends of climbs from the normal likelihood's maxima, highest first."""
        starts = [end.point for end in self._ends if end.converged] or [0 * self.normal.scale]
        return search(
            map(self._start, starts), self._climb, lambda point: self.phi(point) / self.normal.scale
        )

    def _meat(self, point: Array) -> Array:
        """The scores' variance for symmetric errors of any scales, if all filters are exponentials of one W.

        A filter's score has the part ψ'Wε, in which the rows i and j share the covariance w_ij w_ji ψ_i ε_i ψ_j ε_j.
        """
        (sigma, nu), (eps, slopes, _), k = np.exp(point[-2:]), self._errors(point), self.k
        pull = -(nu + 1) * eps / (nu * sigma**2 + eps * eps)
        of_nu = -pull * eps / 2 - nu / 2 * np.log1p(eps * eps / (nu * sigma**2))
        scores = np.column_stack([pull[:, None] * slopes, -pull * eps, of_nu])
        scores -= scores.mean(axis=0)
        meat = scores.T @ scores
        for own in self.normal.filters[:1]:
            meat[k:-2, k:-2] += (pull * eps) @ (own.matrix.multiply(own.matrix.T) @ (pull * eps))
        return np.asarray(meat)

    def root(self, end: Maximum, robust: bool) -> Array:
        """Of the covariance of `values`: the inverse observed information, or a sandwich. NaN for a ν at its limit."""
        assert end.hessian is not None
        k, free, inverse = self.k, len(end.hessian), np.linalg.inv(-end.hessian)
        root = np.zeros((len(end.point),) * 2)
        root[:free, :free] = (
            inverse @ covariance_root(self._meat(end.point)[:free, :free])
            if robust
            else covariance_root(inverse)
        )
        root[:k] = self.normal.basis @ (root[:k] + self._slopes @ root[k:-2])
        root[-2:] *= np.exp(end.point[-2:, None])
        root[free:] = np.nan
        return root
