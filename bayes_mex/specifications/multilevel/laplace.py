"""Laplace's approximation of the likelihood, for any family and any levels. It is exact for a Gaussian outcome.

As in lme4 and glmmTMB, the coefficients are not those of the joint mode: they maximise the approximation,
whose determinant depends on them through the weights.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_mex.components.approximation import damped
from bayes_mex.components.families import Working
from bayes_mex.components.latent import Latent
from bayes_mex.components.structure import Structure
from bayes_mex.numerics.arrays import Array, Sparse, orthonormalize
from bayes_mex.specifications.multilevel.precision import Precision, Rows, precisions
from bayes_mex.specifications.multilevel.tiers import Tier

_MOST_STEPS = 60
_STEP = 1e-4  # of differences in the predictor and the cutpoints


@dataclass(frozen=True)
class Mode:
    """`linear` has the coefficients in `Laplace.basis`, and then the cutpoints. `information` is roughly theirs."""

    values: Mapping[str, float]
    linear: Array
    latent: Array
    predictor: Array
    weights: Array
    precision: Precision
    information: Array
    loglik: float
    settled: bool


class _State(NamedTuple):
    linear: Array
    latent: Array


class Laplace:
    """`values` always hold the levels' parameters and the family's, apart from its cutpoints."""

    def __init__(self, structure: Structure, tiers: Sequence[Tier]) -> None:
        self.structure, self.tiers = structure, tiers
        self.family, self.frame, self.latent = structure.family, structure.frame, Latent(tiers)
        self.regressors, self.basis = orthonormalize(self.frame.regressors)
        self.k, self.names = len(self.basis), [*structure.terms, *self.family.cut_names]
        self.offset = 0.0 if self.frame.offset is None else self.frame.offset
        self.columns = {tier.column: tier.columns(self.frame) for tier in tiers}
        self.data = Rows(self.latent, self.latent.places(self.frame.codes))
        nested = {tier.column: tier.of_region for tier in tiers if not tier.crosses}
        self.regions = Rows(self.latent, self.latent.places(nested))
        self.units = {t: Rows(self.latent, self.latent.places({t.column: np.arange(t.size)})) for t in tiers}
        self._precisions = precisions(self.data, [self.regions, *self.units.values()])
        # Maps `linear` to the coefficients and cutpoints.
        self.natural = np.eye(len(self.names))
        self.natural[: self.k, : self.k] = self.basis

    def mode(
        self,
        values: Mapping[str, float],
        near: Mode | None = None,
        *,
        exact: bool = True,
        tilt: Array | float = 0.0,
        priors: bool = False,
        held: Array | None = None,
    ) -> Mode:
        """The effects' mode, at the coefficients and cutpoints that are best for these values.

        Without `exact` they are the joint mode's. They maximise the likelihood plus `tilt` @ linear, and with
        `priors` plus normal stand-ins for their log-priors; or they are `held`.
        """
        search = _Newton(self, values, tilt, priors, held)
        return search.run(near, exact and held is None and not self.family.additive)


class _Newton:
    """Newton steps on the effects, the coefficients and the cutpoints together."""

    def __init__(
        self,
        laplace: Laplace,
        values: Mapping[str, float],
        tilt: Array | float,
        priors: bool,
        held: Array | None,
    ) -> None:
        self.laplace, self.values, self.family, self.y = laplace, values, laplace.family, laplace.frame.y
        self.loadings = laplace.latent.loadings(values, laplace.columns)
        self.design: Sparse = laplace.latent.matrix(laplace.data.places, self.loadings)
        self.others = [values[name] for name in self.family.names if name not in self.family.cut_names]
        self.tilt, self.adjustment, self.held = tilt, np.zeros(len(laplace.names)), held
        self.prior_rows, self.prior_targets = np.zeros((0, len(laplace.names))), np.zeros(0)
        if priors:
            bulks = [laplace.structure.parameters[name].bulk for name in laplace.names]
            means, widths = np.reshape(bulks, (-1, 2)).T
            self.prior_rows, self.prior_targets = laplace.natural / widths[:, None], means / widths
        self.working: Working | None = None

    def _extra(self, linear: Array) -> Array:
        return np.r_[linear[self.laplace.k :], self.others]

    def _predictor(self, state: _State) -> Array:
        laplace = self.laplace
        return laplace.offset + laplace.regressors @ state.linear[: laplace.k] + self.design @ state.latent

    def _joint(self, state: _State) -> float:
        """The log-density of the outcomes and the effects, less the latter's constant."""
        penalty = state.latent @ self.laplace.latent.pull(self.values, state.latent)
        densities = self.family.log_density(self.y, self._predictor(state), self._extra(state.linear))
        return float(densities.sum() - penalty / 2)

    def _objective(self, state: _State) -> float:
        misses = self.prior_rows @ state.linear - self.prior_targets
        with np.errstate(all="ignore"):
            value = self._joint(state) + (self.tilt + self.adjustment) @ state.linear - misses @ misses / 2
        return float(value) if math.isfinite(value) else -math.inf

    def _linearize(self, predictor: Array, linear: Array) -> Working:
        """Set the normal equations of the working model."""
        laplace, before = self.laplace, self.working
        self.working = working = self.family.working(self.y, predictor, self._extra(linear))
        if before is not None and np.array_equal(before.weights, working.weights):
            return working
        self.precision = laplace._precisions(self.values, self.loadings, working.weights)
        self.columns = np.column_stack([laplace.regressors, working.columns])
        weighted = working.weights[:, None] * self.columns
        crossed = self.design.T @ weighted
        self.followed = self.precision.solve(crossed)
        self.rows = np.vstack([np.pad(working.rows[:, :-1], ((0, 0), (laplace.k, 0))), self.prior_rows])
        self.information = self.columns.T @ weighted + self.rows.T @ self.rows - crossed.T @ self.followed
        return working

    def _step(self, state: _State, working: Working) -> tuple[_State, float]:
        """To the working model's mode, with twice the gain that it promises."""
        fitted = self._predictor(state) + working.columns @ state.linear[self.laplace.k :]
        scores = working.weights * (working.target - fitted)
        of_latent = self.design.T @ scores - self.laplace.latent.pull(self.values, state.latent)
        misses = np.r_[working.rows[:, -1], self.prior_targets] - self.rows @ state.linear
        of_linear = self.columns.T @ scores + self.rows.T @ misses + self.tilt + self.adjustment
        of_linear = (of_linear - self.followed.T @ of_latent) * (self.held is None)
        linear = np.linalg.solve(self.information, of_linear) if self.held is None else of_linear
        alone = self.precision.solve(of_latent[:, None])[:, 0]
        gain = linear @ of_linear + alone @ self.laplace.latent.pull(self.values, alone)
        gain += working.weights @ (self.design @ alone) ** 2
        return _State(linear, alone - self.followed @ linear), float(gain)

    def _determinant_slope(self, predictor: Array, linear: Array) -> Array:
        """The gradient of −½ log det H in the coefficients and cutpoints, with the effects following them."""
        laplace, extra = self.laplace, self._extra(linear)
        variances = self.precision.variances(laplace.data, self.loadings)

        def slopes(in_predictor: float, in_extra: Array | float) -> Array:
            above, below = (
                self.family.working(self.y, predictor + sign * in_predictor, extra + sign * in_extra).weights
                for sign in (_STEP, -_STEP)
            )
            return -variances * (above - below) / (4 * _STEP)

        along = slopes(1.0, 0.0)
        of_cuts = [slopes(0.0, unit).sum() for unit in np.eye(len(linear) - laplace.k, len(extra))]
        return np.r_[laplace.regressors.T @ along, of_cuts] - self.followed.T @ (self.design.T @ along)

    def _first(self, near: Mode | None) -> _State:
        """The working model's mode at a predictor that should be close, or else a state without effects."""
        laplace = self.laplace
        predictor, cuts = self.family.start(self.y)
        if near is not None:
            predictor, cuts = near.predictor, near.linear[laplace.k :]
        linear = np.r_[laplace.regressors.T @ (predictor - laplace.offset), cuts]
        plain = _State(linear if self.held is None else self.held, np.zeros(laplace.latent.size))
        step = self._step(plain, self._linearize(predictor, plain.linear))[0]
        return max(_State(plain.linear + step.linear, step.latent), plain, key=self._objective)

    def run(self, near: Mode | None, adjusts: bool) -> Mode:
        laplace, state, settled = self.laplace, self._first(near), False
        gain, last = math.inf, math.inf
        for _ in range(_MOST_STEPS):
            predictor = self._predictor(state)
            working = self._linearize(predictor, state.linear)
            if adjusts and (near is not None or gain < 10):
                before, self.adjustment = self.adjustment, self._determinant_slope(predictor, state.linear)
                change = self.adjustment - before
                adjusts = float(change @ np.linalg.solve(self.information, change)) > 1e-8
            last, (step, gain) = gain, self._step(state, working)
            moves = self._predictor(step) - laplace.offset
            share, length = damped(moves, state.linear[laplace.k :], step.linear[laplace.k :])
            # Rounding can keep the gain from falling further. A coefficient that grows without limit gains
            # ever less too, but its steps stay long.
            if not adjusts and (gain < 1e-14 or last / 2 < gain < 1e-8):
                settled = self.family.additive or length < 1e-2
                break
            state = self._moved(state, step, 1.0 if self.family.additive else share, careful=gain > 1e-2)
        prior = sum(field.logdet(self.values) for field in laplace.latent.fields)
        loglik = self._joint(state) + (prior - self.precision.logdet) / 2
        found = Mode(
            self.values, *state, predictor, working.weights, self.precision, self.information, loglik, settled
        )
        return found if math.isfinite(loglik) else replace(found, loglik=-math.inf, settled=False)

    def _moved(self, state: _State, step: _State, share: float, careful: bool) -> _State:
        level = self._objective(state) if careful else 0.0
        for _ in range(20):
            moved = _State(state.linear + share * step.linear, state.latent + share * step.latent)
            if not careful or self._objective(moved) >= level:
                break
            share /= 2
        return moved
