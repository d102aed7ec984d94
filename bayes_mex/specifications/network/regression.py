"""The regression S y = Zβ + λ + u, R u = v, with the group effects λ solved or integrated out.

S and R are e^{αW} and e^{τM}, or I − αW and I − τM. A group's effect enters the innovations along c = R 1. Every
vector therefore splits into one number for each group, its `between` part along q = c / |c|, and its `within`
part. Fixed effects discard the between part. Random effects keep the share 1 / (1 + |c|² σ_λ² / σ²) of
its square.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_mex.components.process import Process
from bayes_mex.numerics.arrays import Array, orthonormalize
from bayes_mex.numerics.factorisations import kept_share
from bayes_mex.numerics.groups import Direction, Groups
from bayes_mex.numerics.regression_table import Slice
from bayes_mex.specifications.network.adjustment import Adjustment, LinearAdjustment, LogAdjustment
from bayes_mex.specifications.network.autoregression import GroupAutoregression


@dataclass(frozen=True)
class Sample:
    """The outcome, regressors, groups and networks. φ holds α and τ, as far as their networks are given.

    `absorbs_origin` says that a term takes up any constant added to y, though W's rows differ in their sums.
    """

    y: Array
    regressors: Array
    groups: Groups
    lag: Process | None
    error: Process | None
    random: bool
    absorbs_origin: bool

    @property
    def filters(self) -> list[Process]:
        return [f for f in (self.lag, self.error) if f is not None]

    @functools.cached_property
    def exponential(self) -> bool:
        return all(f.exponential for f in self.filters)

    @functools.cached_property
    def one_network(self) -> bool:
        """Whether M is a multiple of W."""
        if self.lag is None or self.error is None:
            return False
        gap = self.lag.matrix / self.lag.norm - self.error.matrix / self.error.norm
        return bool(abs(gap).max() < 1e-12)

    @functools.cached_property
    def origin_free(self) -> bool:
        """Whether a constant added to y only moves the group effects: W's rows have one sum."""
        return self.lag is None or bool(np.ptp(self.lag.matrix.sum(axis=1)) < 1e-12 * self.lag.norm)

    @property
    def pooling_scale(self) -> float:
        """Random effects are searched and tabulated in x = asinh(scale · σ_λ / σ).

        The likelihood is smooth and even in x, so zero is no boundary, and large ratios are compressed.
        """
        return math.sqrt(2 * self.groups.sizes.max())

    def split(self, phi: Array) -> tuple[float, float]:
        return (float(phi[0]) if self.lag else 0.0), (
            float(phi[len(self.filters) - 1]) if self.error else 0.0
        )

    def whiten(self, tau: float, x: Array, transpose: bool = False) -> Array:
        """R x."""
        return self.error.apply(tau, x, transpose) if self.error else x

    def spread(self, alpha: float, x: Array, transpose: bool = False) -> Array:
        """S x."""
        return self.lag.apply(alpha, x, transpose) if self.lag else x

    def logdet(self, alpha: float, tau: float) -> float:
        """log det S R."""
        return (self.lag.logdet(alpha) if self.lag else 0.0) + (self.error.logdet(tau) if self.error else 0.0)

    def kept_share(self, lengths: Array, pooling: float | Array) -> Array:
        """The share of each group's squared between part that the likelihood keeps. `lengths` is |c|²."""
        if not self.random:
            return np.zeros_like(lengths)
        return kept_share(lengths, np.sinh(pooling) / self.pooling_scale)

    def among(self, people: Array) -> Sample:
        """The sample of some whole groups."""
        lag, error = (f and type(f)(f.matrix[people][:, people]) for f in (self.lag, self.error))
        groups = Groups(np.unique(self.groups.codes[people], return_inverse=True)[1])
        return replace(
            self, y=self.y[people], regressors=self.regressors[people], groups=groups, lag=lag, error=error
        )


@dataclass(frozen=True)
class Filtered:
    """What depends on τ alone. P = q q' projects on the group effects. See `generators` for T and H."""

    error: Process | None
    tau: float
    direction: Direction
    within: Array  # of R Z
    between: Array
    gram: Array  # of `within`
    adjustment: Adjustment

    @functools.cached_property
    def error_traces(self) -> Array:
        """q' H q in each group."""
        assert self.error is not None
        q = self.direction.q
        return self.direction.groups.total(q * self.error.generator(self.tau, q))


@dataclass(frozen=True)
class Point:
    """The regression at one φ, followed for random effects by x. Coefficients refer to `columns`."""

    phi: Array
    filtered: Filtered
    lagged: Array  # S y
    outcome: Array  # R S y
    slope: Array  # its derivative in α
    kept: Array
    gram: Array
    coefficients: Array
    within: Array  # of the residual R (S y − Zβ)
    between: Array
    sigma: float

    @property
    def innovations(self) -> Array:
        """The residual less the estimated group effects."""
        return self.within + self.filtered.direction.along(self.kept * self.between)


def _anchored(filter_: Process, x: Array) -> Callable[[float], Array]:
    """value ↦ S(value) x: for an exponential, by a short series around the nearest point of a fixed grid."""
    path = functools.lru_cache(maxsize=2)(lambda step: filter_.path(x, step / filter_.norm))
    return lambda value: path(round(value * filter_.norm))(value)


def _inverse(gram: Array) -> Array:
    """A search may stray to where the filtered regressors are collinear, and must come back."""
    try:
        return np.linalg.inv(gram)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(gram, hermitian=True)


class GroupRegression:
    """The likelihood and its scores. It caches large arrays, so keep it only while it is in use."""

    def __init__(self, sample: Sample) -> None:
        self.sample, groups = sample, sample.groups
        self.dof = groups.n - (0 if sample.random else groups.count)
        self.y = sample.y
        if sample.random:
            self.columns, self.basis = orthonormalize(sample.regressors)
        else:
            # Fixed effects absorb these means, but the robust scores would carry them as noise.
            self.basis = orthonormalize(groups.demeaned(sample.regressors))[1]
            self.columns = (sample.regressors - sample.regressors.mean(axis=0)) @ self.basis
            self.y = sample.y - sample.y.mean() * sample.origin_free
        self.scale = np.array([1 / f.scale for f in sample.filters] + [1.0] * sample.random)
        # e^{±12} already spans ten orders of magnitude, so a search that gets there has diverged.
        low = np.array([max(f.lower, -12 / f.scale) for f in sample.filters] + [-20.0] * sample.random)
        high = np.array([min(f.bound, 12 / f.scale) for f in sample.filters] + [20.0] * sample.random)
        self.limits = (high - low) / 2, (high + low) / 2  # the half-widths and centres of a search
        ones = np.ones(groups.n)
        self._stack = np.column_stack([self.columns, ones, sample.lag.lag(ones) if sample.lag else ones * 0])
        self._stack_at = _anchored(sample.error, self._stack) if sample.error else lambda _: self._stack
        self.lagged = _anchored(sample.lag, self.y) if sample.lag else lambda _: self.y
        self.filtered = functools.lru_cache(maxsize=3)(self._filtered)

    def place(self, phi: Array) -> Array:
        """φ in units that do not depend on the networks' scale."""
        return phi / self.scale

    def _filtered(self, tau: float, once: bool = False) -> Filtered:
        sample = self.sample
        stack = sample.whiten(tau, self._stack) if once else self._stack_at(tau)
        direction = Direction(sample.groups, stack[:, -2])
        within, between = direction.split(stack[:, :-2])
        adjustment = self._adjustment(tau, direction, stack[:, -1])
        return Filtered(sample.error, tau, direction, within, between, within.T @ within, adjustment)

    def _adjustment(self, tau: float, direction: Direction, row_sums: Array) -> Adjustment:
        """`row_sums` is R W 1."""
        sample, shrink = self.sample, direction.lengths**-0.5
        if sample.random:
            return LinearAdjustment(0.0)
        if isinstance(sample.lag, GroupAutoregression):
            return LogAdjustment(sample.lag, sample.whiten(tau, direction.along(shrink), transpose=True))
        return LinearAdjustment(float(sample.groups.total(direction.q * row_sums) @ shrink))

    def _least_squares(
        self, filtered: Filtered, kept: Array, outcomes: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The Gram matrix, the coefficients, and the residuals' within and between parts."""
        weighted = kept[:, None] * filtered.between
        gram = filtered.gram + filtered.between.T @ weighted
        inverse = _inverse(gram)
        within, between = filtered.direction.split(outcomes)
        coefficients = np.zeros((len(gram), outcomes.shape[1]))
        for _ in range(2):  # the second pass restores what a large mean cancels
            step = inverse @ (filtered.within.T @ within + weighted.T @ between)
            coefficients += step
            within, between = within - filtered.within @ step, between - filtered.between @ step
        return gram, coefficients, within, between

    def at(self, phi: Array, filtered: Filtered | None = None) -> Point:
        """Solve out β and σ."""
        sample = self.sample
        alpha, tau = sample.split(phi)
        filtered, lagged = filtered or self.filtered(tau), self.lagged(alpha)
        moving = sample.lag.derivatives(self.y, lagged)[0] if sample.lag else lagged
        both = sample.whiten(tau, np.column_stack([lagged, moving]))
        kept = sample.kept_share(filtered.direction.lengths, phi[-1] if sample.random else 0.0)
        gram, *parts = self._least_squares(filtered, kept, both[:, :1])
        coefficients, within, between = (part[:, 0] for part in parts)
        sigma = math.sqrt(max(within @ within + kept @ between**2, 1e-300) / self.dof)
        outcome, slope = both.T
        return Point(phi, filtered, lagged, outcome, slope, kept, gram, coefficients, within, between, sigma)

    def volume(self, lengths: Array, kept: Array) -> float:
        """What integrating out the group effects adds to the log-likelihood: −Σ log |c| under flat priors."""
        if self.sample.random:
            return float(0.5 * np.log(kept).sum())
        return float(-0.5 * np.log(lengths / self.sample.groups.sizes).sum())

    def jacobian(self, alpha: float, tau: float, adjustment: Adjustment) -> float:
        """The log-determinants, less the adjustment.

        With `volume` this is all of the log-likelihood that holds no residual. For fixed effects and row-normalised
        networks, each group then takes the eigenvalue of 1 out of S and of R, as in equation (3.7).
        """
        return self.sample.logdet(alpha, tau) - adjustment(alpha)

    def loglik(self, point: Point, held: Adjustment | None = None) -> float:
        """The profile log-likelihood. The adjustment is that of the point's own τ unless one is `held`."""
        filtered = point.filtered
        scalar = self.volume(filtered.direction.lengths, point.kept)
        scalar += self.jacobian(*self.sample.split(point.phi), held or filtered.adjustment)
        return scalar - self.dof / 2 * (math.log(2 * math.pi * point.sigma**2) + 1)

    def scores(self, point: Point, held: Adjustment | None = None) -> Array:
        """The gradient of `loglik` in φ, with τ held in the adjustment. For fixed effects, the scores (4.7)."""
        sample, filtered, kept = self.sample, point.filtered, point.kept
        (alpha, tau), v, variance, scores = sample.split(point.phi), point.innovations, point.sigma**2, []
        if sample.lag:
            trace = sample.lag.logdet_derivatives(alpha)[0] - (held or filtered.adjustment).trace(alpha)
            scores.append(trace - (v @ point.slope) / variance)
        if sample.error:
            trace = sample.error.logdet_derivatives(tau)[0] - (1 - kept) @ filtered.error_traces
            scores.append(trace - (v @ sample.error.generator(tau, v)) / variance)
        if sample.random:
            stretch = math.sinh(2 * point.phi[-1]) / (2 * sample.pooling_scale**2)
            excess = kept * point.between**2 / variance - 1
            scores.append(stretch * (filtered.direction.lengths * kept) @ excess)
        return np.array(scores)

    def scan(self, alphas: Array, taus: Array, poolings: Array) -> Array:
        """The profile log-likelihood, up to a constant, on a grid of α, τ and x."""
        lagged = np.column_stack([self.lagged(alpha) for alpha in alphas])
        values = np.empty((len(alphas), len(taus), len(poolings)))
        for j, tau in enumerate(taus):
            filtered, outcomes = self._filtered(tau, once=True), self.sample.whiten(tau, lagged)
            lengths = filtered.direction.lengths
            jacobians = np.array([self.jacobian(alpha, tau, filtered.adjustment) for alpha in alphas])
            for m, pooling in enumerate(poolings):
                kept = self.sample.kept_share(lengths, pooling)
                within, between = self._least_squares(filtered, kept, outcomes)[2:]
                squares = np.einsum("ij,ij->j", within, within) + kept @ between**2
                scalar = self.volume(lengths, kept) + jacobians
                values[:, j, m] = scalar - self.dof / 2 * np.log(np.maximum(squares, 1e-300))
        return values

    def slices(self, anchor: Array, held: Adjustment) -> Callable[[Array], Slice]:
        """The exact cross-products at (x, α, τ). x comes first because it is the cheapest to vary."""
        sample = self.sample
        tau0 = sample.split(anchor)[1]
        anchored = self.filtered(tau0)
        done = tau0 if sample.exponential else 0.0  # exponentials compose, so only a short step remains

        @functools.lru_cache(maxsize=max(1, 20_000_000 // sample.groups.n))
        def residual_at(alpha: float) -> tuple[Array, Array]:
            # The ridge keeps the anchor's τ and x, so that it is an entire function of α.
            point = self.at(np.r_[alpha, anchor[1:]] if sample.lag else anchor, anchored)
            if not sample.exponential:
                return point.coefficients, point.lagged - self.columns @ point.coefficients
            return point.coefficients, point.outcome - (
                anchored.within @ point.coefficients
                + anchored.direction.along(anchored.between @ point.coefficients)
            )

        @functools.lru_cache(maxsize=max(1, 20_000_000 // (sample.groups.count * (len(self.basis) + 2))))
        def products(alpha: float, tau: float) -> tuple[Array, Array, Array, Array]:
            (ridge, residual), filtered = residual_at(alpha), self.filtered(tau)
            within, between = filtered.direction.split(sample.whiten(tau - done, residual)[:, None])
            gram = Slice.of(ridge, within[:, 0], filtered.within, filtered.gram, 0.0).gram
            return ridge, gram, np.column_stack([between, filtered.between]), filtered.direction.lengths

        jacobian = functools.lru_cache(maxsize=1)(functools.partial(self.jacobian, adjustment=held))

        def at(phi: Array) -> Slice:
            alpha, tau = sample.split(phi[int(sample.random) :])
            ridge, gram, between, lengths = products(alpha, tau)
            kept = sample.kept_share(lengths, phi[0] if sample.random else 0.0)
            scalar = self.volume(lengths, kept) + jacobian(alpha, tau)
            return Slice(ridge, gram + between.T @ (kept[:, None] * between), scalar)

        return at
