"""A model, described once:  S h(y_t) = A y_{t−1} + X β + effects + u_t,  R u_t = e_t.

Any part but the frame and the family may be absent. Prediction, residuals and impacts follow from the
description here, and the PyMC model in the backend. Inside this module arrays have a column for each draw.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.effects import Effects, Fixed, FixedGroups, FixedUnits, Random
from bayes_mex.components.families import Additive, Family
from bayes_mex.components.outcomes import Outcomes, warn_of_range
from bayes_mex.components.priors import Increasing, Parameter, Prior
from bayes_mex.components.process import Process
from bayes_mex.components.slopes import average_slopes
from bayes_mex.components.spillovers import Channel, impact_draws
from bayes_mex.components.transformation import Transformation
from bayes_mex.data.frame import Frame
from bayes_mex.errors import check_count
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.filters import across
from bayes_mex.numerics.multipliers import multipliers

_CELLS = 500_000  # outcomes that are simulated at a time


@dataclass(frozen=True)
class Carry:
    """A = persistence · I + D, where D is e^{αW} − I or ρW. The parameter `name` is the persistence less `offset`."""

    name: str
    offset: float
    process: Process | None

    def times(self, values: Any, x: Any, filtered: Callable[[Process, Any], Any]) -> Any:
        """A x, for arrays or in a graph. `filtered(process, x)` applies a filter."""
        own = (values[self.name] + self.offset) * x
        if self.process is None:
            return own
        return own + self.process.sign * (filtered(self.process, x) - x)


def usual_defaults(structure: Structure) -> dict[str, Parameter]:
    """Weak priors that scale with the data: the coefficients, then the processes, the effects and the family."""
    frame, family = structure.frame, structure.family
    if frame.unseen is not None:
        frame = frame.take(np.flatnonzero(frame.seen))
    offset = 0.0 if frame.offset is None else frame.offset
    spread = family.spread(frame.y, offset)
    parameters = family.coefficients(frame.y, offset, frame.regressors, structure.terms)
    parameters |= {process.name: process.default for process in structure.filters}
    for effects in structure.random:
        parameters |= effects.defaults(spread, frame)
    return parameters | family.defaults(spread)


@dataclass(frozen=True, eq=False)
class Structure:
    """`random` lists the effects with the most levels first. `defaults` gives each free parameter's default prior."""

    frame: Frame
    family: Family
    lag: Process | None = None
    error: Process | None = None
    carry: Carry | None = None
    fixed: Fixed | None = None
    random: Sequence[Random] = ()
    transformation: Transformation | None = None
    priors: Mapping[str, Prior] = field(default_factory=dict)
    defaults: Callable[[Structure], dict[str, Parameter]] = usual_defaults

    def __post_init__(self) -> None:
        if (self.acts_jointly or self.transformation) and not self.family.additive:
            raise NotImplementedError("Filters, fixed effects and transformations need additive errors.")

    @property
    def terms(self) -> list[str]:
        return self.frame.terms.names

    @property
    def filters(self) -> list[Process]:
        """The lag and the error process, as far as they are present."""
        return [process for process in (self.lag, self.error) if process is not None]

    @property
    def acts_jointly(self) -> bool:
        """Whether outcomes depend on each other even when the parameters and the random effects are given."""
        return bool(self.filters or self.carry or self.fixed)

    @property
    def drawn_effects(self) -> list[Effects]:
        """The effects that a posterior holds."""
        return [self.fixed, *self.random] if isinstance(self.fixed, FixedGroups) else list(self.random)

    # Parameters and priors.

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Each free parameter with its prior, in the order of results."""
        parameters = self.defaults(self)
        for name in parameters.keys() & self.priors.keys():
            prior = parameters[name].prior.replaced_by(self.priors[name], name)
            parameters[name] = replace(parameters[name], prior=prior, given=True, standardized=False)
        return parameters

    @cached_property
    def cutpoints(self) -> Increasing:
        return Increasing([self.parameters[name] for name in self.family.cut_names])

    @property
    def standardized_terms(self) -> Array:
        return np.array([self.parameters[term].standardized for term in self.terms], dtype=bool)

    @property
    def _standardized_scales(self) -> list[str]:
        return [name for name, p in self.parameters.items() if p.standardized and name not in self.terms]

    def prior_draws(
        self, count: int, rng: np.random.Generator, held: Mapping[str, float] | None = None
    ) -> Draws:
        """Parameters from their priors, on the natural scale, apart from those that are `held`."""
        check_count("draws", count)
        shares = pd.DataFrame({name: rng.random(count) for name in self.parameters})
        table = pd.DataFrame({name: p.quantile(shares[name]) for name, p in self.parameters.items()})
        if cuts := list(self.family.cut_names):
            table[cuts] = self.cutpoints.quantiles(shares[cuts].to_numpy())
        table = table.assign(**(held or {}))
        if self.transformation is not None:
            scaling = self.transformation.scalings(table[self.transformation.names].to_numpy(dtype=float))
            stated = table[self.terms].to_numpy(dtype=float)
            table[self.terms] = scaling.only(self.standardized_terms).natural(stated)
            for name in self._standardized_scales:
                table[name] *= scaling.unit
        return Draws(table.assign(**(held or {})))

    def on_prior_scale(self, draws: Draws) -> pd.DataFrame:
        """The draws on the scales that their priors refer to."""
        if self.transformation is None:
            return draws.frame
        scaling = self.transformation.scalings(draws.matrix(self.transformation.names))
        table = draws.frame.copy()
        table[self.terms] = scaling.only(self.standardized_terms).standardized(draws.matrix(self.terms))
        for name in self._standardized_scales:
            table[name] /= scaling.unit
        return table

    # From parameters to residuals.

    def predictor(self, draws: Draws, frame: Frame, rng: np.random.Generator | None = None) -> Array:
        """X β, the offset and the random effects. Those that the draws lack are fresh, or without `rng` zero."""
        beta = draws.matrix(self.terms)
        if self.transformation is None:
            total = frame.regressors @ beta.T
        else:
            total = self.transformation.mean(
                frame.regressors, beta, draws.matrix(self.transformation.names)
            ).T
        if frame.offset is not None:
            total += frame.offset[:, None]
        for effects in self.random:
            total += effects.in_rows(draws, frame, rng).T
        return total

    def target(self, draws: Draws, frame: Frame) -> Array:
        """S h(y) − A y₋₁: what the predictor and the disturbances add up to."""
        if self.transformation is None:
            y = np.repeat(frame.y[:, None], len(draws), axis=1)
        else:
            y = self.transformation.outcome(draws.matrix(self.transformation.names)).T
        target = self.apply(self.lag, draws, y)
        if frame.before is None:
            return target
        return target - self._carried(draws, np.repeat(frame.before[:, None], len(draws), axis=1))

    def apply(self, process: Process | None, draws: Draws, rows: Array) -> Array:
        """A filter in every period."""
        return rows if process is None else self._each_period(process, process.apply, draws, rows)

    def _solve(self, process: Process | None, draws: Draws, rows: Array) -> Array:
        return rows if process is None else self._each_period(process, process.solve, draws, rows)

    @staticmethod
    def _each_period(process: Process, method: Callable[..., Array], draws: Draws, rows: Array) -> Array:
        values = draws[process.name]
        by_unit = rows.reshape(process.n, -1)
        return across(method, values if len(values) > 1 else values[0], by_unit).reshape(rows.shape)

    def _carried(self, draws: Draws, before: Array) -> Array:
        assert self.carry is not None
        return self.carry.times(draws, before, lambda process, x: self.apply(process, draws, x))

    def _residuals(self, draws: Draws, frame: Frame) -> Array:
        """The disturbances u, with any fixed effects still in them."""
        return self.target(draws, frame) - self.predictor(draws, frame)

    def errors(self, draws: Draws) -> Array:
        """R u, in which the fixed effects and any random ones that the draws lack remain."""
        return self.apply(self.error, draws, self._residuals(draws, self.frame))

    def without_effects(self, draws: Draws) -> Array:
        """The same less the fixed effects, which stand at their means if the draws lack them."""
        residuals = self._residuals(draws, self.frame)
        if self.fixed is not None:
            residuals -= self._fixed_effects(draws, self.frame, None)
        return self.apply(self.error, draws, residuals)

    def with_fixed_effects(self, draws: Draws, rng: np.random.Generator | None) -> Draws:
        """The draws with the groups' fixed effects, drawn given the data, or without `rng` at their means."""
        if not isinstance(self.fixed, FixedGroups) or self.fixed.name in draws.vectors:
            return draws
        means, sds = self.fixed.given(self._residuals(draws, self.frame), self.error, draws)
        effects = means if rng is None else means + sds * rng.standard_normal(means.shape)
        return Draws(draws.frame, {**draws.vectors, self.fixed.name: effects})

    def innovations(self, draws: Draws) -> Array:
        """Errors that are standard normal if the model is right, draws by observations in the table's order."""
        assert isinstance(self.family, Additive)
        frame = self.frame
        if isinstance(self.fixed, FixedUnits):
            within = self.fixed.within(self._residuals(draws, frame), frame) / np.sqrt(1 - 1 / frame.periods)
            errors = self.apply(self.error, draws, within)
        else:
            errors = self.without_effects(draws)
        return self.family.normal_scores(frame.in_table_order(errors).T, draws.matrix(self.family.names))

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        """From positions in the table to their log-densities given the effects, draws by observations."""
        if self.acts_jointly or self.transformation:
            raise NotImplementedError(
                "Outcomes that depend on each other need their own conditional densities."
            )
        extra, positions = (
            draws.matrix(self.family.names),
            self.frame.in_table_order(np.arange(len(self.frame.y))),
        )

        def log_densities(rows: Array) -> Array:
            part = self.frame.take(positions[rows])
            return self.family.on(part).log_density(part.y, self.predictor(draws, part).T, extra)

        return log_densities

    # From parameters to outcomes.

    def simulate(self, draws: Draws, frame: Frame, rng: np.random.Generator | None) -> Array:
        """Outcomes, or without `rng` their means: draws by observations in the table's order."""
        if self.transformation is not None:
            return self._simulate_transformed(self.transformation, draws, frame, rng)
        outcomes = np.empty((len(draws), len(frame.labels)))
        # Through a link, a new group's mean is not the one at an effect of zero, so each draw takes an effect.
        family, fresh = (
            self.family.on(frame),
            rng or (None if self.family.additive else np.random.default_rng(0)),
        )
        for part in self._parts(draws, frame):
            some = draws.take(part)
            predictor = self.predictor(some, frame, fresh)
            extra = some.matrix(self.family.names)
            if self.acts_jointly:
                rows = self._joint_outcomes(some, frame, predictor, rng)
            elif rng is None:
                rows = family.mean(predictor.T, extra).T
            else:
                rows = family.draw(predictor.T, extra, rng).T
            outcomes[part] = frame.in_table_order(rows).T
        return outcomes

    def one_step(self, draws: Draws) -> Array:
        """The mean of h(y) given the effects and the observed previous period, in the frame's order."""
        level = self.predictor(draws, self.frame)
        if self.fixed is not None:
            level += self._fixed_effects(draws, self.frame, None)
        if self.frame.before is not None:
            level += self._carried(draws, np.repeat(self.frame.before[:, None], len(draws), axis=1))
        return self._solve(self.lag, draws, level)

    def _parts(self, draws: Draws, frame: Frame) -> list[slice]:
        """A few draws at a time, or one where a sparse factorisation serves several periods."""
        reuses_factors = frame.periods > 1 and any(not process.exponential for process in self.filters)
        width = max([len(frame.regressors), *(effects.size for effects in self.random)])
        return chunks(len(draws), width, 1 if reuses_factors else _CELLS)

    def _joint_outcomes(
        self, draws: Draws, frame: Frame, predictor: Array, rng: np.random.Generator | None
    ) -> Array:
        level = predictor
        if rng is not None:
            level = level + self._disturbances(draws, len(level), rng)
        if self.fixed is not None:
            level = level + self._fixed_effects(draws, frame, rng)
        if rng is not None and frame.ahead is not None and frame.terms.periods:
            level = level + np.tile(self._period_drift(draws, frame.ahead, rng), (frame.units, 1))
        if frame.start is None:
            return self._solve(self.lag, draws, level)
        paths = level.reshape(frame.units, frame.periods, len(draws))
        y = np.repeat(frame.start[:, None], len(draws), axis=1)
        for period in range(frame.periods):
            paths[:, period] = y = self._solve(self.lag, draws, paths[:, period] + self._carried(draws, y))
        return paths.reshape(level.shape)

    def _disturbances(self, draws: Draws, rows: int, rng: np.random.Generator) -> Array:
        # To the family, each row is a set of draws of one observation whose predictor is zero.
        errors = self.family.draw(np.zeros((rows, len(draws), 1)), draws.matrix(self.family.names), rng)
        return self._solve(self.error, draws, errors[..., 0])

    def _fixed_effects(self, draws: Draws, frame: Frame, rng: np.random.Generator | None) -> Array:
        """Each row's fixed effect."""
        if isinstance(self.fixed, FixedGroups):
            return self.with_fixed_effects(draws, None).vectors[self.fixed.name].T[self.fixed.codes]
        return np.repeat(self.unit_effects(draws, rng), frame.periods, axis=0)

    def unit_effects(self, draws: Draws, rng: np.random.Generator | None) -> Array:
        """A panel's fixed effects. Each is its unit's mean residual, up to the mean of its disturbances."""
        assert isinstance(self.fixed, FixedUnits)
        if self.fixed.name in draws.vectors:
            return draws.vectors[self.fixed.name].T
        effects = self._residuals(draws, self.frame.unit_means)
        if rng is not None:
            effects += self._disturbances(draws, self.frame.units, rng) / np.sqrt(self.frame.periods)
        return effects

    def _period_drift(self, draws: Draws, ahead: Array, rng: np.random.Generator) -> Array:
        """Period effects past the sample follow a random walk, with the variance of their past steps."""
        steps = np.diff(draws.matrix(self.frame.terms.periods), axis=1, prepend=0)
        shocks = rng.standard_normal((len(ahead), len(draws))) * ahead[:, None]
        return np.cumsum(shocks, axis=0) * np.sqrt((steps**2).mean(axis=1))

    def _simulate_transformed(
        self, transformation: Transformation, draws: Draws, frame: Frame, rng: np.random.Generator | None
    ) -> Array:
        """A mean on the scale of y integrates over the errors, and over the effects that the draws lack."""
        outcomes = np.empty((len(draws), len(frame.regressors)))
        lost, unbounded = 0.0, 0
        for part in self._parts(draws, frame):
            some = draws.take(part)
            mean = self.predictor(some, frame, rng).T
            variance = some["sigma"][:, None] ** 2
            for effects in self.random if rng is None else ():
                variance = variance + effects.fresh_variances(some, frame.codes[effects.column])
            power = transformation.power(transformation.k, some.matrix(transformation.names))
            law = Outcomes(transformation.transform, power, mean, np.sqrt(variance))
            outcomes[part] = law.means() if rng is None else law.at(rng.standard_normal(mean.shape))
            lost += law.lost
            unbounded += law.unbounded if rng is None else 0
        cells = max(outcomes.size, 1)
        warn_of_range(transformation.transform, lost / cells, unbounded / cells)
        return outcomes

    # Impacts.

    @property
    def channel(self) -> Channel | None:
        return None if self.lag is None else Channel(self.lag, self.frame.terms)

    def impacts(self, draws: Draws) -> pd.DataFrame:
        """Average effects in the same period: a row for each draw, and a column for each (term, effect)."""
        if self.transformation is not None:
            return self._slopes_as_impacts(self.transformation, draws)
        values = draws[self.lag.name] if self.lag else np.zeros(len(draws))
        return impact_draws(draws, self.frame.terms, multipliers(self.lag, values, self.frame.terms.context))

    def _slopes_as_impacts(self, transformation: Transformation, draws: Draws) -> pd.DataFrame:
        """A regressor moves only its own row, so no effect is indirect."""
        slopes = average_slopes(self.frame.terms, transformation, draws, elasticity=False)
        columns: dict[tuple[str, str], Any] = {}
        for name, slope in slopes.items():
            columns |= {(name, "direct"): slope, (name, "indirect"): 0.0, (name, "total"): slope}
        return pd.DataFrame(columns).rename_axis(columns=["term", "effect"])
