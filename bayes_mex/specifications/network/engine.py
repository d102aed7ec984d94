"""The network model's own mathematics, for its likelihoods and its results."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_mex.components.draws import Draws
from bayes_mex.components.structure import Structure
from bayes_mex.data.formula.design import INTERCEPT
from bayes_mex.errors import BayesMexError, suggestion
from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.groups import Groups
from bayes_mex.numerics.regression_table import Surface
from bayes_mex.specifications.network.effects import Values, group_effects, reach
from bayes_mex.specifications.network.estimator import Peak, find_peaks
from bayes_mex.specifications.network.regression import GroupRegression, Sample


class NetworkEngine:
    """`names` are those of α and τ, and `effects` the groups'."""

    def __init__(self, structure: Structure) -> None:
        frame = structure.frame
        self.structure, self.effects = structure, structure.drawn_effects[0]
        self.names = [process.name for process in structure.filters]
        lag, error, random = structure.lag, structure.error, bool(structure.random)
        groups = Groups(frame.codes[self.effects.column])
        # A constant added to y adds a multiple of (I − ρW) 1, but one of e^{αW} 1 has every power of W.
        has_levels = INTERCEPT in frame.terms.lagged_names and (INTERCEPT in structure.terms or not random)
        absorbs_origin = has_levels and lag is not None and not lag.exponential
        self.sample = Sample(frame.y, frame.regressors, groups, lag, error, random, absorbs_origin)
        self._peaks: list[Peak] = []

    def peaks(self, regression: GroupRegression | None = None) -> list[Peak]:
        """The likelihood's maxima, best first. They are found once, and shared by all estimators."""
        if not self._peaks:
            self._peaks = find_peaks(regression or GroupRegression(self.sample))
        return self._peaks

    def pooling(self, values: Any, xp: Algebra = NUMERIC) -> Any:
        """The coordinate x of random effects, from parameters by name. See `Sample.pooling_scale`."""
        ratio = values[self.structure.random[0].scale_name] / values["sigma"]
        return xp.arcsinh(xp.asarray(self.sample.pooling_scale) * ratio)

    def surface(self, params: Any) -> Surface:
        regression, anchor = GroupRegression(self.sample), [params[name] for name in self.names]
        if self.sample.random:
            anchor.append(self.pooling(params))
        slices = regression.slices(np.array(anchor), self.peaks()[0].adjustment)
        return Surface(slices, regression.basis, regression.dof)

    def values(self, draws: Draws) -> Values:
        ratio = draws[self.structure.random[0].scale_name] / draws["sigma"] if self.sample.random else None
        return Values(draws.matrix(self.names), draws.matrix(self.structure.terms), draws["sigma"], ratio)

    def effect_moments(self, draws: Draws) -> tuple[Array, Array]:
        """The mean and standard deviation of each group's effect given the data, as draws by groups."""
        return group_effects(self.sample, self.values(draws))

    def draw_effects(self, draws: Draws, rng: np.random.Generator) -> Array:
        mean, sd = self.effect_moments(draws)
        return mean + sd * rng.standard_normal(mean.shape)

    def influence(self, draws: Draws, term: str | None) -> Callable[[slice], Array]:
        """A function from a run of people to their influence, draws by people."""
        terms, weights = self.structure.frame.terms, np.tile([1.0, 0.0], (len(draws), 1))
        if term is not None:
            known = [name for name in terms.own_names if name != INTERCEPT]
            if term not in known:
                raise BayesMexError(f"{term!r} is not a regressor of the formula. {suggestion(term, known)}")
            weights[:, 0] = draws[term]
            weights[:, 1] = draws[f"W_{term}"] if term in terms.lagged_names else 0.0
        alpha = draws[self.sample.lag.name] if self.sample.lag else np.zeros(len(draws))
        basis, series = reach(self.sample, alpha)
        own, contextual = basis * weights[:, :1], basis * weights[:, 1:]
        return lambda people: own @ series[:, people, 0] + contextual @ series[:, people, 1]
