"""The panels' own mathematics, for their likelihoods and their results."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex import conventions
from bayes_mex.components.draws import Draws
from bayes_mex.components.marginal import average_effects, labelled
from bayes_mex.components.spillovers import impact_draws
from bayes_mex.components.structure import Structure
from bayes_mex.data.formula.changes import Change
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, check_count, examples
from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.optimize import Maximum
from bayes_mex.results.conditional import Conditionals
from bayes_mex.specifications.dynamic_panel.adjustment import (
    Adjustment,
    GeneralAdjustment,
    SpectralAdjustment,
)
from bayes_mex.specifications.dynamic_panel.conditionals import panel_conditionals
from bayes_mex.specifications.dynamic_panel.dynamics import Dynamics
from bayes_mex.specifications.dynamic_panel.estimator import Likelihood
from bayes_mex.specifications.dynamic_panel.layout import Layout
from bayes_mex.specifications.dynamic_panel.transition import SPACE_TIME, Transition


class PanelEngine:
    """`names` are the parameters behind the free elements of θ. The persistence is the first plus `offset`."""

    def __init__(self, structure: Structure, layout: Layout, exponential: bool, two_way: bool) -> None:
        self.structure, self.layout, carry = structure, layout, structure.carry
        space_time = None if carry is None else carry.process
        self.transition = Transition(
            len(layout.units),
            structure.lag,
            space_time,
            structure.error,
            mess=exponential,
            dynamic=carry is not None,
            two_way=two_way,
        )
        self.names = [process.name for process in self.transition.filters.values()]
        self.offset = 0.0
        if carry is not None:
            self.names, self.offset = [carry.name, *self.names], carry.offset

    def theta(self, draws: Draws) -> Array:
        """θ, a row for each draw."""
        return self.transition.whole(draws.matrix(self.names)) + np.array([self.offset, 0, 0, 0])

    @property
    def filter_weights(self) -> dict[str, Weights]:
        """By role, in the order of θ."""
        return {role: w for role, w in self.structure.frame.weights.items() if role != "contextual_weights"}

    @property
    def sampled(self) -> Structure:
        """The structure with any part that had to be estimated first."""
        return self.structure

    def facts(self) -> dict[str, str]:
        """What summaries say of the sample, beyond its size."""
        return {}

    def pointwise(self, draws: Draws) -> Conditionals:
        beta, order = draws.matrix(self.structure.terms), self.structure.frame.order
        assert order is not None
        return panel_conditionals(
            self.layout, order, self.transition, self.theta(draws), beta, draws["sigma"]
        )

    def effects(self, draws: Draws, rng: np.random.Generator | None) -> Array:
        """Draws by units: a draw given the data, or without `rng` the conditional mean."""
        return self.structure.unit_effects(draws, rng).T

    def effect_variances(self, draw: Draws) -> Array:
        """Given the data and these parameters."""
        error, frame = self.structure.error, self.structure.frame
        gains = np.ones(frame.units)
        if error is not None:
            value = float(draw[error.name][0])
            gains = self.transition.probes.diagonal(lambda x: error.solve(value, error.solve(value, x, True)))
        return np.asarray(gains * draw["sigma"][0] ** 2 / frame.periods)


class DynamicEngine(PanelEngine):
    """`widens` says whether the posterior makes up for the failure of the information equality."""

    def __init__(self, structure: Structure, layout: Layout, exponential: bool, two_way: bool) -> None:
        super().__init__(structure, layout, exponential, two_way)
        self.widens = conventions.since(2)

    def free_theta(self, values: Any, xp: Algebra = NUMERIC) -> list[Any]:
        """The free elements of θ, from parameters by name."""
        own_lag, *others = (values[name] for name in self.names)
        return [own_lag + xp.asarray(self.offset), *others]

    def named(self, free: Array) -> dict[str, float]:
        """The reverse of `free_theta`."""
        values = dict(zip(self.names, free.tolist(), strict=True))
        values[self.names[0]] -= self.offset
        return values

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.layout.y, self.layout.regressors, self.transition)

    @cached_property
    def dynamics(self) -> Dynamics:
        terms = self.layout.terms
        return Dynamics(self.transition, terms.used_context)

    @cached_property
    def adjustment(self) -> Adjustment:
        periods, spectra = self.structure.frame.periods, self.dynamics.spectra
        if self.transition.shared:
            return SpectralAdjustment(self.transition, periods, spectra[0] if spectra else None)
        return GeneralAdjustment(self.transition, periods)

    @cached_property
    def roots(self) -> list[Maximum]:
        return self.likelihood.roots(self.adjustment)

    @cached_property
    def ceiling(self) -> float:
        return self.likelihood.ceiling(self.adjustment, self.roots[0].point)

    def radius(self, draws: Draws) -> Array:
        """The spectral radius of the transition matrix. The process is stationary where it is below one."""
        return self.dynamics.radius(self.theta(draws))

    def long_run_impacts(self, draws: Draws) -> pd.DataFrame:
        return impact_draws(draws, self.structure.frame.terms, self.dynamics.long_run(self.theta(draws)))

    def long_run_effects(self, draws: Draws, changes: Mapping[str, Change]) -> pd.DataFrame:
        multipliers = partial(self.dynamics.weighted_long_run, self.theta(draws))
        return labelled(
            average_effects(self.structure, draws, list(changes.values()), multipliers), list(changes)
        )

    def responses(self, draws: Draws, horizon: int, cumulative: bool) -> pd.DataFrame:
        check_count("horizon", horizon, 0)
        averages = self.dynamics.responses(self.theta(draws), horizon)
        averages = np.cumsum(averages, axis=1) if cumulative else averages
        frames = [impact_draws(draws, self.structure.frame.terms, averages[:, h]) for h in range(horizon + 1)]
        index = [(*column, h) for column in frames[0].columns for h in range(horizon + 1)]
        columns = pd.MultiIndex.from_tuples(index, names=["term", "effect", "horizon"])
        return pd.DataFrame(np.stack(frames, axis=2).reshape(len(draws), -1), columns=columns)

    def equivalent(self, draws: Draws) -> pd.DataFrame:
        """ρ = 1 − e^α for the lag and the error, and ρ = e^α − 1 for the space-time term."""
        if other := [role for role, w in self.filter_weights.items() if not w.rows_sum_to_one]:
            raise BayesMexError(
                f"The mapping between MESS and SAR holds for row-normalised weights, and those of {examples(other)} "
                "are not. Compare the two models' impacts instead."
            )
        theta, mess = self.theta(draws), self.transition.mess
        columns = (
            {"persistence": theta[:, 0]} if mess else {"tau": theta[:, 0] - 1, "persistence": theta[:, 0]}
        )
        for role, at in zip(self.filter_weights, self.transition.filters, strict=True):
            sign = 1 if at == SPACE_TIME else -1
            if mess:
                columns[f"rho_{role}"] = sign * np.expm1(theta[:, at])
            elif (sign * theta[:, at] > -1).all():
                columns[f"alpha_{role}"] = np.log1p(sign * theta[:, at])
            else:
                raise BayesMexError(
                    f"rho_{role} reaches −1, where no matrix exponential has the same impact."
                )
        return pd.DataFrame(columns)
