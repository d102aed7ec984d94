"""Maximum likelihood for Student-t errors, with the observed information.

A point holds the coefficients, then log σ, a root x with 1 / ν = 1 / MOST_NU + x², and each level's two
coordinates of `Search`. Normal tails are thus an ordinary point, like a variance of zero.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from bayes_mex.numerics.arrays import Array, is_positive_definite, orthonormalize
from bayes_mex.numerics.optimize import Maximum, jacobian
from bayes_mex.specifications.multilevel.estimator import Found, Search, Solution, are_apart
from bayes_mex.specifications.multilevel.marginal import Hyper, Marginal
from bayes_mex.specifications.multilevel.propagation import Propagated, Sites, StudentLikelihood
from bayes_mex.specifications.multilevel.tiers import Tier

MOST_NU = 1000.0
_LEAST_NU, _LEAST_SIGMA = 0.2, 1e-6  # the second over its start; below either, the search has run away
_FIRST_NU = 4.0
_SLACK = 1e-3  # in log-likelihood: the gradient is not quite the value's where a site's precision is bounded


@dataclass(frozen=True, kw_only=True)
class StudentSolution(Solution):
    """`root` is the covariance's over β, σ, ν, the levels' sds and their spatial values; NaN if there is none."""

    beta: Array
    root: Array


@dataclass(frozen=True)
class _Place:
    point: Array
    state: Propagated
    gradient: Array


def _spread(residuals: Array) -> float:
    """The scale by the median deviation, or by the mean one if most residuals vanish."""
    sizes = np.abs(residuals)
    return float(1.35 * np.median(sizes) if np.median(sizes) > 1e-9 * sizes.mean() else sizes.mean())


def _resistant_start(likelihood: StudentLikelihood) -> tuple[Array, float, float]:
    """The coefficients of a t regression without effects, and the spreads of its residuals and within regions."""
    (columns, basis), y = orthonormalize(likelihood.regressors), likelihood.y
    weights, spread = np.ones(len(y)), math.inf
    for _ in range(50):
        weighted = weights[:, None] * columns
        fitted = np.linalg.lstsq(weighted.T @ columns, weighted.T @ y, rcond=None)[0]
        residuals = y - columns @ fitted
        spread, before = _spread(residuals), spread
        if abs(before / spread - 1) < 1e-3:
            break
        weights = 1 / (_FIRST_NU + (residuals / spread) ** 2)
    within = residuals - likelihood.each(likelihood.medians(residuals))
    within = within[within != 0]
    return basis @ fitted, spread, min(_spread(within), spread) if len(within) > 5 else 0.7 * spread


class _Ascent:
    """Quasi-Newton steps. The columns of `steps` are changes of the point by roughly one standard error."""

    def __init__(self, likelihood: StudentLikelihood, search: Search, found: Found, sigma: float) -> None:
        self.likelihood, self.search, self.first_sigma = likelihood, search, sigma
        self.k, n = likelihood.regressors.shape[1], len(likelihood.y)
        units = [np.count_nonzero(tier.members @ search.marginal.counts) for tier in search.tiers]
        self.scales = np.repeat(np.r_[max(n, 100), np.maximum(units, 16)] ** -0.5, 2)
        self.steps = scipy.linalg.block_diag(search.marginal.profile(found.hyper).root, np.diag(self.scales))
        self.free = np.r_[np.ones(self.k + 2, dtype=bool), search.free.ravel()]

    def levels(self, point: Array) -> Array:
        return point[self.k + 2 :].reshape(-1, 2)

    def parameters(self, point: Array) -> tuple[Array, float, float, Hyper]:
        log_sigma, x = point[self.k : self.k + 2]
        nu = 1 / (1 / MOST_NU + x * x)
        return point[: self.k], math.exp(log_sigma), nu, self.search.hyper(self.levels(point))

    def has_run_away(self, point: Array) -> bool:
        _, sigma, nu, _ = self.parameters(point)
        return nu < _LEAST_NU or sigma < _LEAST_SIGMA * self.first_sigma

    def propagated(self, point: Array, sites: Sites) -> Propagated:
        return self.likelihood.propagate(*self.parameters(point), sites)

    def place(self, point: Array, state: Propagated) -> _Place:
        """With the gradient along `steps`. Settled sites need not move with the parameters."""
        tilted, nu, spatial = state.tilted, self.parameters(point)[2], self.search.free

        def loglik(values: Array) -> Array:
            levels = self.levels(point).copy()
            levels[spatial] = values
            return np.array([tilted.loglik(state.sites.cavity(self.search.hyper(levels)))])

        slopes, values = np.zeros(spatial.shape), self.levels(point)[spatial]
        slopes[spatial] = jacobian(loglik, values, np.full(len(values), 1e-3))[0]
        shape = tilted.shape_scores * [1, -2 * point[self.k + 1] * nu**2]
        gradient = np.r_[tilted.scores @ self.likelihood.regressors, shape, slopes.ravel()]
        return _Place(point, state, gradient @ self.steps)

    def at(self, point: Array, sites: Sites) -> _Place:
        return self.place(point, self.propagated(point, sites))

    def _advance(self, here: _Place, step: Array) -> tuple[_Place, Array] | None:
        """The first of ever shorter steps that does not descend."""
        reach = np.abs(step[self.k :] * self.scales)
        step = step / max(1.0, reach.max(), reach[1] / 0.25)
        for _ in range(12):
            point = here.point + self.steps @ step
            try:
                state = self.propagated(point, here.state.sites)
                if state.settled and state.loglik > here.state.loglik - _SLACK:
                    return self.place(point, state), step
            except np.linalg.LinAlgError:
                pass
            step = step / 3
        return None

    def climb(self, here: _Place, inverse: Array) -> _Place:
        """BFGS, from this inverse of the information."""
        for _ in range(80):
            step = inverse @ here.gradient
            if step @ here.gradient < 1e-6 or self.has_run_away(here.point):
                break
            if (advanced := self._advance(here, step)) is None:
                break
            there, step = advanced
            here, change = there, here.gradient - there.gradient
            if (bend := step @ change) > 0:
                turn = np.eye(len(step)) - np.outer(step, change) / bend
                inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
            else:
                inverse = 2 * inverse  # the likelihood is convex along this step, so longer ones follow
        return here

    def on_limits(self, here: _Place) -> tuple[_Place, Array]:
        """With the parameters that lose nothing by it put on their limits; and which coordinates remain free."""
        free, first = self.free.copy(), self.k + 2
        limits = [{first - 1: 0.0}]
        for at in range(first, len(free), 2):
            limits += [{at: 0.0, at + 1: 0.0}, {at + 1: math.pi * (here.point[at + 1] // math.pi + 0.5)}]
        for limit in limits:
            at, point = min(limit), here.point.copy()
            point[list(limit)] = list(limit.values())
            if free[at] and abs(point[at] - here.point[at]) < 0.05:
                state = self.propagated(point, here.state.sites)
                if state.loglik > here.state.loglik - _SLACK:
                    here, free[list(limit)] = self.place(point, state), False
        return here, free

    def information(self, here: _Place, free: Array) -> Array:
        """By differences of the gradient, which are one-sided for the coefficients, where it is nearly linear."""

        def gradient(at: int, size: float) -> Array:
            return self.at(here.point + size * self.steps[:, at], here.state.sites).gradient

        rows = [
            (here.gradient - gradient(at, 0.1)) / 0.1
            if at < self.k
            else (gradient(at, -0.1) - gradient(at, 0.1)) / 0.2
            for at in np.flatnonzero(free).tolist()
        ]
        matrix = np.array(rows)[:, free]
        return (matrix + matrix.T) / 2

    def polished(self, here: _Place) -> tuple[_Place, Array | None]:
        """The maximum, with a root of the point's covariance unless the maximum is not a clear one."""
        for _ in range(4):
            if self.has_run_away(here.point):
                break
            here, free = self.on_limits(here)
            information = self.information(here, free)
            if not np.isfinite(information).all():
                break
            values, vectors = np.linalg.eigh(information)
            root = np.eye(len(free))[:, free] @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-4))
            if np.sum((here.gradient @ root) ** 2) < 1e-3:
                clear = here.state.settled and values[0] > 1e-4 and is_positive_definite(information, 1e-4)
                return here, self.steps @ root if clear else None
            here = self.climb(here, root @ root.T)
        return here, None

    def natural_root(self, point: Array, root: Array) -> Array:
        def natural(tail: Array) -> Array:
            _, sigma, nu, hyper = self.parameters(np.r_[point[: self.k], tail])
            return np.r_[sigma, nu, hyper.ratios, hyper.values]

        slopes = jacobian(natural, point[self.k :], np.full(len(self.scales), 1e-6))
        return np.vstack([root[: self.k], slopes @ root[self.k :]])


def student_maximum(tiers: Sequence[Tier], region: Array, regressors: Array, y: Array) -> StudentSolution:
    """The levels' parameters are searched globally on the Gaussian working model, before and after the climb."""
    Marginal(tiers, region, regressors, y)  # refuses an outcome that is explained exactly
    likelihood = StudentLikelihood(tiers, region, regressors, y)
    beta, spread, sigma = _resistant_start(likelihood)
    wide = Hyper(np.full(len(tiers), spread), np.zeros(len(tiers)))
    state = likelihood.propagate(beta, sigma, _FIRST_NU, wide, likelihood.first_sites(sigma))
    search = Search(likelihood.working(beta, state))
    found = search.maximum()
    ascent = _Ascent(likelihood, search, found, sigma)

    def climbed(head: Array, hyper: Hyper, sites: Sites) -> _Place:
        levels = search.point(hyper)
        # The slope vanishes on a limit, so a climb starts beside it.
        levels[:, 0], levels[:, 1] = np.maximum(levels[:, 0], 0.2), np.clip(levels[:, 1], -1.54, 1.54)
        return ascent.climb(ascent.at(np.r_[head, levels.ravel()], sites), np.diag(1.0 * ascent.free))

    best = climbed(np.r_[beta, math.log(sigma), _FIRST_NU**-0.5], found.hyper, state.sites)
    rivals = []
    if any(tier.process for tier in tiers) and not ascent.has_run_away(best.point):
        again = Search(likelihood.working(best.point[: len(beta)], best.state))
        for mode in [again.hyper(end.point) for end in again.maximum().modes[:2]]:
            if are_apart(search.point(mode), ascent.levels(best.point)):
                other = climbed(best.point[: len(beta) + 2], mode, best.state.sites)
                best, other = sorted([best, other], key=lambda place: -place.state.loglik)
                if are_apart(ascent.levels(other.point), ascent.levels(best.point)):
                    rivals = [Maximum(ascent.levels(other.point), other.state.loglik, True)]
    best, root = ascent.polished(best)
    beta, sigma, nu, hyper = ascent.parameters(best.point)
    modes = search.weighed(Maximum(ascent.levels(best.point), best.state.loglik, root is not None), rivals)
    unknown = np.full((len(best.point), 1), np.nan)
    return StudentSolution(
        likelihood.working(beta, best.state),
        Found(hyper, ascent.levels(best.point), root is not None, modes),
        best.state.loglik,
        not ascent.has_run_away(best.point),
        {"sigma": sigma, "nu": nu},
        beta=beta,
        root=unknown if root is None else ascent.natural_root(best.point, root),
    )
