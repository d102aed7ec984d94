"""The regression S(α) y = X β + offset + u, R(τ) u = ε, for any two filters: its profile likelihood and maximum."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_mex.numerics import tall
from bayes_mex.numerics.arrays import Array, Projection, orthonormalize
from bayes_mex.numerics.filters import Filter, Path, search_limits
from bayes_mex.numerics.optimize import Maximum, grid_peaks, maximize, search
from bayes_mex.numerics.regression_table import Slice
from bayes_mex.numerics.two_way import PeriodMeans, log_gain


@dataclass(frozen=True)
class Profile:
    """The regression at one φ = (α, τ), with β and σ solved out. Coefficients refer to the orthonormal X."""

    phi: Array
    projection: Projection
    coefficients: Array
    innovations: Array
    sigma: float
    loglik: float
    gradient: Array
    hessian: Array
    directions: Array  # ∂ε/∂φ at fixed β, less its projection on the filtered regressors
    coefficient_slopes: Array  # dβ/dφ
    sigma_slopes: Array  # dσ/dφ


class SpatialRegression:
    """φ holds the parameters of the filters that are present: the lag's, then the error's.

    With `means`, the profile likelihood is that of the two-way transformation, with `dof` observations.
    `slices` remain those of all n rows, for a posterior that has the periods' levels as coefficients.
    """

    def __init__(
        self,
        y: Array,
        regressors: Array,
        lag: Filter | None,
        error: Filter | None,
        offset: Array | None = None,
        means: PeriodMeans | None = None,
    ) -> None:
        self.y, self.lag, self.error, self.n = y, lag, error, len(y)
        self._offset, self.means = offset, means
        self.dof = self.n - (means.periods if means else 0)
        self.share = self.dof / self.n  # of an error's variance that its residual keeps
        self.filters = [f for f in (lag, error) if f is not None]
        # Sparse products are fastest on rows, and least squares on columns.
        self.columns, self.basis = orthonormalize(regressors, "C" if error else "F")
        self._lagged: tuple[float, Array] | None = None
        self._plain = Projection(self.columns)
        self.scale = np.array([1 / f.scale for f in self.filters])

    @functools.cached_property
    def limits(self) -> tuple[Array, Array]:
        return search_limits(self.filters)

    def room(self, phi: Array) -> Array:
        """How far φ lies from the nearer limit."""
        half, centre = self.limits
        return np.asarray(half - np.abs(phi - centre))

    @property
    def plain_sigma(self) -> float:
        """The root-mean-square residual of least squares without any filter."""
        return float(np.sqrt(np.mean(self._plain.split(self._less_offset(self.y))[1] ** 2)))

    def _less_offset(self, lagged: Array) -> Array:
        """S y, or several such columns, less the part of the mean that is known."""
        return lagged if self._offset is None else (lagged.T - self._offset).T

    def split(self, phi: Array) -> tuple[float, float]:
        return (float(phi[0]) if self.lag else 0.0), (float(phi[-1]) if self.error else 0.0)

    def lagged(self, alpha: float) -> Array:
        """S(α) y. The last is kept, because the estimate, its checks and its table all start from one."""
        if self.lag is None:
            return self.y
        if (last := self._lagged) is None or last[0] != alpha:
            self._lagged = last = alpha, self.lag.apply(alpha, self.y)
        return last[1]

    def errors(self, phi: Array, mean: Array) -> Array:
        """R (S y − mean)."""
        alpha, tau = self.split(phi)
        return self.whiten(tau, self.lagged(alpha) - mean)

    def whiten(self, tau: float, x: Array, transpose: bool = False) -> Array:
        """R(τ) x."""
        return self.error.apply(tau, x, transpose) if self.error else x

    def _projection(self, tau: float) -> Projection:
        return Projection(self.whiten(tau, self.columns)) if self.error else self._plain

    def _logdet(self, phi: Array) -> float:
        return sum(f.logdet(float(value)) for f, value in zip(self.filters, phi, strict=True))

    def _removed(self, phi: Array) -> Array:
        """What the periods' means take from each log-determinant and its two derivatives, a row for each filter."""
        if self.means is None:
            return np.zeros((len(phi), 3))
        gains = [log_gain(f, float(value)) for f, value in zip(self.filters, phi, strict=True)]
        return self.means.periods * np.reshape(gains, (len(phi), 3))

    def logdet_derivatives(self, phi: Array) -> Array:
        """The first two derivatives of the profile likelihood's log-determinants, a row for each filter."""
        whole = [f.logdet_derivatives(value) for f, value in zip(self.filters, phi, strict=True)]
        return np.reshape(whole, (len(phi), 2)) - self._removed(phi)[:, 1:]

    def _loglik(self, phi: Array, squares: float) -> float:
        logdet = self._logdet(phi) - float(self._removed(phi)[:, 0].sum())
        return logdet - self.dof / 2 * (math.log(2 * math.pi * max(squares, 1e-300) / self.dof) + 1)

    def profile(self, phi: Array, path: Path | None = None) -> Profile:
        """The profile log-likelihood with its exact gradient and Hessian. `path` is the lag's, on y."""
        alpha, tau = self.split(phi)
        projection, d = self._projection(tau), len(phi)
        if path:
            lagged, slope, curve = path.with_derivatives(alpha)
        else:
            lagged = self.lagged(alpha)
            if self.lag:
                slope, curve = self.lag.derivatives(self.y, lagged)
        target = self._less_offset(lagged)
        coefficients, eps = projection.split(self.whiten(tau, target))
        first = np.empty((self.n, d))
        second = np.zeros((d, d))  # ε' ∂²ε/∂φ∂φ'
        moved = np.zeros((len(coefficients), d))  # (∂X/∂φ)' ε
        if self.lag:
            first[:, 0] = self.whiten(tau, slope)
            second[0, 0] = eps @ self.whiten(tau, curve)
        if self.error:
            first[:, -1], curve = self.error.derivatives(target - tall.times(self.columns, coefficients), eps)
            second[-1, -1] = eps @ curve
            moved[:, -1] = tall.cross(self.error.slope(self.columns, projection.columns), eps)
        shift, directions = projection.split(first)
        if self.lag and self.error:
            rest = slope - tall.times(self.columns, shift[:, 0])
            second[0, 1] = second[1, 0] = eps @ self.error.slope(rest, directions[:, 0])
        if self.error:
            second[-1, -1] -= moved[:, -1] @ (2 * shift[:, -1] + projection.inverse @ moved[:, -1])

        squares = max(float(eps @ eps), 1e-300)
        pull = eps @ directions / squares
        curvature = (directions.T @ directions + second) / squares
        dets = self.logdet_derivatives(phi)
        sigma = math.sqrt(squares / self.dof)
        return Profile(
            phi=phi,
            projection=projection,
            coefficients=coefficients,
            innovations=eps,
            sigma=sigma,
            loglik=self._loglik(phi, squares),
            gradient=dets[:, 0] - self.dof * pull,
            hessian=np.diag(dets[:, 1]) - self.dof * (curvature - 2 * np.outer(pull, pull)),
            directions=directions,
            coefficient_slopes=shift + projection.inverse @ moved,
            sigma_slopes=sigma * pull,
        )

    def _starts(self, path: Path | None) -> list[Array]:
        """Scan a coarse grid: with a lag and an error term there are often two maxima."""
        size = 5 if len(self.filters) == 1 or self.n > 50_000 else 11
        grids = [np.linspace(-1, 1, size) * min(0.9 * f.bound, 2 / f.scale) for f in self.filters]
        for own, grid in zip(self.filters, grids, strict=True):
            own.logdets(grid)
        lagged = path.each(grids[0]).T if path else self.y[:, None]
        targets, squares, k = self._less_offset(lagged), [], len(self.basis)
        for tau in grids[-1] if self.error else [0.0]:
            rest = tall.triangle(self.whiten(tau, self.columns), self.whiten(tau, targets))[k:, k:]
            squares.append(np.einsum("ij,ij->j", rest, rest))
        points = np.array(list(itertools.product(*grids)))
        values = [self._loglik(p, s) for p, s in zip(points, np.transpose(squares).ravel(), strict=True)]
        shape = [size] * len(grids)
        return [points.reshape(*shape, -1)[peak] for peak in grid_peaks(np.reshape(values, shape))]

    def maxima(self) -> list[Maximum]:
        """The distinct ends of searches from the best starts, highest first."""
        if not self.filters:
            return [Maximum(np.zeros(0), self.profile(np.zeros(0)).loglik, True)]

        path = self.lag.path(self.y, 0.0, self.y) if self.lag else None

        def objective(phi: Array) -> tuple[float, Array, Array]:
            here = self.profile(phi, path)
            return here.loglik, here.gradient, here.hessian

        return search(
            self._starts(path),
            lambda start, _: maximize(objective, start, self.scale, *self.limits),
            lambda phi: phi / self.scale,
        )

    def residual_path(self, anchor: Array) -> Callable[[float], tuple[Array, Array]]:
        """α ↦ (b, S(α) y − X b), where b is the least-squares fit with τ held at the anchor."""
        alpha, tau = self.split(anchor)
        path = self.lag.path(self.y, alpha, self.lagged(alpha)) if self.lag else lambda _: self.y
        projection = self._projection(tau)
        # These weights give b without filtering each S(α) y again.
        weights = self.whiten(tau, projection.columns, transpose=True)

        @functools.lru_cache(maxsize=max(1, 20_000_000 // self.n))
        def at(value: float) -> tuple[Array, Array]:
            return projection.split(self._less_offset(path(value)), (self.columns, weights))

        return at

    def slices(self, anchor: Array) -> Callable[[Array], Slice]:
        """The exact cross-products at any φ near the anchor."""
        residual_at = self.residual_path(anchor)
        tau0 = self.split(anchor)[1]
        projection_at = functools.lru_cache(maxsize=1)(self._projection)
        paths = functools.lru_cache(maxsize=max(1, 2_000_000 // self.n))(
            lambda alpha: self.error.path(residual_at(alpha)[1], tau0) if self.error else None
        )

        def at(phi: Array) -> Slice:
            alpha, tau = self.split(phi)
            ridge, residual = residual_at(alpha)
            path, filtered = paths(alpha), projection_at(tau)
            residual = path(tau) if path else residual
            return Slice.of(ridge, residual, filtered.columns, filtered.gram, self._logdet(phi))

        return at
