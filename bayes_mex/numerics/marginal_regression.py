"""The spatial regression with missing outcomes or random effects, which are integrated out.

Their columns Z act as further regressors, and integrating over the coefficients leaves the factor |Z'Z|^(−1/2).
A point φ holds the parameters of the filters, and for random effects then the `pooling` x, with
sinh²(x) = periods · σ_unit² / σ². The likelihood is even in x, so a variance of zero is an ordinary point.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from bayes_mex.numerics.arrays import Array, Projection, covariance_root, orthonormalize
from bayes_mex.numerics.filters import Filter, across, search_limits
from bayes_mex.numerics.nuisance import Noise, Nuisance, Pattern
from bayes_mex.numerics.optimize import Maximum, differences, grid_peaks, jacobian, maximize, search
from bayes_mex.numerics.regression_table import Slice
from bayes_mex.numerics.two_way import log_gain

LARGEST_POOLING = 25.0
_POOLINGS = np.array([0.5, 1.5, 3.0, 5.0])
_SCANNED = 2_000  # up to so many rows, a grid with the gaps chooses the starts


@dataclass(frozen=True)
class Solved:
    """The regression at one φ. Coefficients refer to the orthonormal X.

    The columns of `errors` and `shifts` go with the weights (1, `coefficients` − b). They give the errors at
    the coefficients b, and the nuisance's coefficients: how far missing outcomes lie below their stand-ins,
    and the shocks.
    """

    nuisance: Nuisance
    coefficients: Array
    errors: Array
    shifts: Array


@dataclass(eq=False)
class MarginalRegression:
    """`y` has any stand-ins for the unseen outcomes.

    With `two_way`, the regressors give each period a level, and the filters' rows have one sum. `loglik` is then
    that of the contrasts that are free of those levels. A `slice` keeps them as coefficients.
    """

    y: Array
    regressors: Array
    pattern: Pattern
    lag: Filter | None
    error: Filter | None
    offset: Array | float = 0.0
    two_way: bool = False

    def __post_init__(self) -> None:
        pattern = self.pattern
        self.filters = [own for own in (self.lag, self.error) if own is not None]
        self._y = self._centred(self.y[:, None])
        self.columns, self.basis = orthonormalize(self._centred(self.regressors))
        self._plain = Projection(self.columns)
        periods = (
            np.eye(pattern.periods)[:, 1 - pattern.random :] if self.two_way else np.eye(pattern.periods, 0)
        )
        self._levels = self.columns.T @ np.tile(periods, (pattern.units, 1))
        self.dof = pattern.dof - self._levels.shape[1]
        self.scale = np.r_[[1 / own.scale for own in self.filters], [1.0] * pattern.random]
        half, centre = search_limits(self.filters)
        self._half = np.r_[half, [LARGEST_POOLING] * pattern.random]
        self._centre = np.r_[centre, [0.0] * pattern.random]
        self._slices: dict[tuple[float, ...], Slice] = {}
        self._roots: dict[tuple[float, ...], tuple[Array, Array, Array]] = {}

    def _centred(self, rows: Array) -> Array:
        shape = self.pattern.units, self.pattern.periods, rows.shape[1]
        return self.pattern.centred(rows.reshape(shape)).reshape(rows.shape)

    def apply(self, own: Filter | None, phi: Array, rows: Array, transpose: bool = False) -> Array:
        """The lag or the error filter, in each period of some rows."""
        if own is None:
            return rows
        by_unit = rows.reshape(self.pattern.units, -1)
        return across(own.apply, phi[self.filters.index(own)], by_unit, transpose).reshape(rows.shape)

    def ratio(self, phi: Array) -> float:
        """σ_unit / σ, with the sign of x."""
        return math.sinh(phi[-1]) / math.sqrt(self.pattern.periods) if self.pattern.random else 0.0

    def nuisance(self, phi: Array) -> Nuisance:
        return Nuisance(self.pattern, self.filters, phi[: len(self.filters)], self.error, self.ratio(phi))

    def _filtered(self, phi: Array) -> tuple[Array, Array]:
        """A first fit, so that no large mean cancels later, and then the filtered rest of the outcome beside X."""
        first_fit, target = self._plain.split(self.apply(self.lag, phi, self._y)[:, 0] - self.offset)
        return first_fit, self.apply(self.error, phi, np.column_stack([target, self.columns]))

    def solved(self, phi: Array) -> Solved:
        nuisance, (first_fit, rows) = self.nuisance(phi), self._filtered(phi)
        shifts, errors = nuisance.split(rows)
        coefficients, errors[:, 0] = Projection(errors[:, 1:]).split(errors[:, 0])
        shifts[:, 0] -= shifts[:, 1:] @ coefficients
        return Solved(nuisance, first_fit + coefficients, errors, shifts)

    def slice(self, phi: Array) -> Slice:
        if (key := tuple(phi)) not in self._slices:
            pattern = self.pattern
            exchangeable = pattern.random and self.error is None and not len(pattern.unseen)
            at = self._pooled(phi) if exchangeable else self._projected(phi)
            copies = pattern.periods - (pattern.effects == "fixed")
            logdet = sum(own.logdet(float(value)) for own, value in zip(self.filters, phi, strict=False))
            self._slices[key] = Slice(at.ridge, at.gram, at.scalar + copies * logdet)
        return self._slices[key]

    def _projected(self, phi: Array) -> Slice:
        """A slice without the filters' determinants."""
        at = self.solved(phi)
        return Slice(at.coefficients, at.errors.T @ at.errors, -at.nuisance.logdet / 2)

    def _pooled(self, phi: Array) -> Slice:
        """The same in closed form, for random effects that no gap or error filter ties to each other.

        Integrating them out shrinks each unit's mean by the factor 1 / cosh x. So the triangular roots of [X, y]
        within and between units serve every x.
        """
        if (key := tuple(phi[:-1])) not in self._roots:
            (first_fit, rows), pattern = self._filtered(phi), self.pattern
            by_unit = np.roll(rows, -1, axis=1).reshape(pattern.units, pattern.periods, -1)
            means = np.einsum("itk->ik", by_unit) / pattern.periods
            within = np.asarray(np.linalg.qr((by_unit - means[:, None]).reshape(rows.shape), mode="r"))
            between = math.sqrt(pattern.periods) * np.asarray(np.linalg.qr(means, mode="r"))
            self._roots[key] = first_fit, within, between
        first_fit, within, between = self._roots[key]
        root = np.asarray(np.linalg.qr(np.vstack([within, between / math.cosh(phi[-1])]), mode="r"))
        coefficients = np.linalg.solve(root[:-1, :-1], root[:-1, -1])
        root[:-1, -1] = 0.0
        errors = np.roll(root, 1, axis=1)
        volume = -self.pattern.units * math.log(math.cosh(phi[-1]))
        return Slice(first_fit + coefficients, errors.T @ errors, volume)

    def sigma(self, phi: Array) -> float:
        return math.sqrt(max(self.slice(phi).gram[0, 0], 1e-300) / self.dof)

    def _log_volume(self, phi: Array) -> float:
        """The log-likelihood's part that is free of y, with any period levels integrated out."""
        at, count = self.slice(phi), self._levels.shape[1]
        if not count:
            return at.scalar
        gain = log_gain(self.lag, float(phi[0]))[0] if self.lag else 0.0
        return float(
            at.scalar
            - count * gain
            - np.linalg.slogdet(self._levels.T @ at.gram[1:, 1:] @ self._levels)[1] / 2
        )

    @functools.cached_property
    def _plain_volume(self) -> float:
        return (self.with_noise(None) if self.pattern.noise else self)._log_volume(0 * self.scale)

    def with_noise(self, noise: Noise | None) -> MarginalRegression:
        return replace(self, pattern=replace(self.pattern, noise=noise))

    def loglik(self, phi: Array) -> float:
        """With β and σ solved out. It is the density of orthonormal contrasts, whose volume is one at φ = 0."""
        volume = self._log_volume(phi) - self._plain_volume
        return volume - self.dof / 2 * (math.log(2 * math.pi * self.sigma(phi) ** 2) + 1)

    def _steps(self, phi: Array) -> Array:
        return 1e-3 * np.minimum(self.scale, self._half - np.abs(phi - self._centre))

    def _starts(self) -> list[Array]:
        """Each value costs a factorisation, so a large sample starts from the maxima with the stand-ins."""
        if not len(self.scale):
            return [self.scale]
        if len(self.y) > _SCANNED and len(self.pattern.unseen):
            filled = replace(self, pattern=replace(self.pattern, unseen=self.pattern.unseen[:0], noise=None))
            return [end.point for end in filled.maxima if end.converged] or [0.1 * self.scale]
        size = 3 if len(self.filters) == 1 else 5 if self.pattern.periods > 1 else 7
        grids = [np.linspace(-1, 1, size) * min(0.8 * own.bound, 1.5 / own.scale) for own in self.filters]
        grids += [_POOLINGS] * self.pattern.random
        points = np.array(list(itertools.product(*grids))).reshape(*map(len, grids), -1)
        return [points[peak] for peak in grid_peaks(np.apply_along_axis(self.loglik, -1, points))]

    def climb(self, start: Array) -> Maximum:
        def objective(phi: Array) -> tuple[float, Array, Array]:
            return self.loglik(phi), *differences(self.loglik, phi, self._steps(phi))

        if not len(start):
            return Maximum(start, self.loglik(start), True, hessian=np.zeros((0, 0)))
        end = maximize(objective, start, self.scale, self._half, self._centre)
        if self.pattern.random and end.point[-1] < 0:
            end = maximize(
                objective, np.r_[end.point[:-1], -end.point[-1]], self.scale, self._half, self._centre
            )
        return replace(end, volume=self.slice(end.point).volume(self.dof))

    @functools.cached_property
    def maxima(self) -> list[Maximum]:
        """The distinct ends of searches, highest first."""
        return search(self._starts(), lambda start, _: self.climb(start), lambda phi: phi / self.scale)

    def values(self, phi: Array) -> Array:
        """β, the filters' parameters, σ and any σ_unit."""
        own = self._natural(phi)
        return np.r_[self.basis @ own[: len(self.basis)], own[len(self.basis) :]]

    def _natural(self, phi: Array) -> Array:
        sigma = self.sigma(phi)
        between = [sigma * abs(self.ratio(phi))] * self.pattern.random
        return np.r_[self.slice(phi).ridge, phi[: len(self.filters)], sigma, between]

    def root(self, best: Maximum) -> Array:
        """A root of the inverse observed information of the `values`."""
        assert best.hessian is not None
        phi, k = best.point, len(self.basis)
        root, scales = np.zeros((k + len(phi) + 1,) * 2), slice(k + len(self.filters), None)
        root[:k, :k] = self.sigma(phi) * covariance_root(np.linalg.inv(self.slice(phi).gram[1:, 1:]))
        root[scales, -1] = self._natural(phi)[scales] / math.sqrt(2 * self.dof)
        if len(phi):
            slopes = jacobian(self._natural, phi, self._steps(phi))
            root[:, k:-1] = slopes @ covariance_root(np.linalg.inv(-best.hessian))
        root[:k] = self.basis @ root[:k]
        return root
