"""The multilevel model's own mathematics, for its likelihoods and its results."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from bayes_mex.components.draws import Draws
from bayes_mex.components.families import Gaussian, Student
from bayes_mex.components.start import Start
from bayes_mex.components.structure import Structure
from bayes_mex.errors import BayesMexError, check_probability, suggestion
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.multilevel import effects, estimator, tails
from bayes_mex.specifications.multilevel.marginal import Hyper, Marginal
from bayes_mex.specifications.multilevel.tiers import Tier


@dataclass(eq=False)
class MultilevelEngine:
    """`regional` marks the terms that are region regressors, and `region_matrix` has those of every region.

    `placed` marks the finest regions whose parents are known.
    """

    structure: Structure
    tiers: Sequence[Tier]
    placed: Array
    regional: Array
    region_matrix: Array

    @property
    def gaussian(self) -> bool:
        return isinstance(self.structure.family, Gaussian)

    @property
    def region(self) -> Array:
        """Each observation's finest region."""
        return self.structure.frame.codes[self.tiers[0].column]

    @cached_property
    def solution(self) -> estimator.Solution:
        frame = self.structure.frame
        if self.gaussian:
            return estimator.maximum_likelihood(
                Marginal(self.tiers, self.region, frame.regressors, frame.y_less_offset)
            )
        if isinstance(self.structure.family, Student):
            return tails.student_maximum(self.tiers, self.region, frame.regressors, frame.y_less_offset)
        return estimator.penalized_quasi_likelihood(self.structure.family, self.tiers, self.region, frame)

    def tier(self, level: str) -> Tier:
        known = {tier.column: tier for tier in self.tiers}
        if not isinstance(level, str) or level not in known:
            raise BayesMexError(f"This model has no level {level!r}. {suggestion(level, known)}")
        return known[level]

    def sizes(self, tier: Tier) -> Array:
        """The number of observations in each of a level's units."""
        return np.bincount(self.structure.frame.codes[tier.column], minlength=tier.size)

    def hyper(self, values: Any) -> Hyper:
        """From parameters by name; from `Draws`, with a column for each."""
        sigma = values["sigma"] if self.gaussian else 1.0
        ratios = np.array([values[tier.scale_name] / sigma for tier in self.tiers])
        return Hyper(ratios, np.array([tier.spatial_value(values) for tier in self.tiers]))

    def given(self, draws: Draws) -> tuple[Marginal, Hyper, Array, Array]:
        """What the functions of `effects` take first."""
        return self.solution.marginal, self.hyper(draws), draws.matrix(self.structure.terms).T, draws["sigma"]

    def start(self, estimated: Start) -> Start:
        """Move off a variance of zero and a parameter's limit, where the posterior has little mass."""
        if estimated.fixed:
            return estimated
        values, errors = dict(estimated.values), dict(estimated.errors)
        counts, sigma = self.solution.marginal.counts, values["sigma"] if self.gaussian else 1.0
        for tier in self.tiers:
            scale, seen = tier.scale_name, np.count_nonzero(tier.members @ counts)
            is_weak = not values[scale] > 1.5 * errors[scale]
            if is_weak:
                detectable = 0.7 * sigma * math.sqrt(math.sqrt(seen) / counts.sum())
                values[scale] = errors[scale] = max(values[scale], detectable)
            if tier.process is not None:
                name, reach = tier.process.name, 0.4 / tier.process.scale
                if is_weak or not errors[name] < reach:
                    values[name], errors[name] = float(np.clip(values[name], -reach, reach)), reach
        if isinstance(self.structure.family, Student):
            # Where the data hardly bound nu from above, its prior does.
            usual, width = self.structure.parameters["nu"].bulk
            if not errors["nu"] < min(width, values["nu"]):
                values["nu"], errors["nu"] = min(values["nu"], usual + width / 2), width
        return Start(values, errors, fixed=False)

    def total_effects(self, draws: Draws) -> pd.DataFrame:
        """d in each region that is placed, a row for each draw."""
        total = draws.matrix(self.structure.terms)[:, self.regional] @ self.region_matrix.T
        for tier in self.tiers:
            total += draws.vectors[tier.name][:, tier.of_region]
        return pd.DataFrame(total[:, self.placed], columns=self.tiers[0].ids[self.placed])

    def plug_in(self, params: pd.Series, level: str | None, prob: float, flat: bool = False) -> pd.DataFrame:
        """A level's effects, or for None the totals d, with the parameters held.

        With `flat`, the coefficients of the individual regressors are integrated out, as in the paper.
        """
        check_probability(prob)
        terms = self.structure.terms
        beta = params[[*terms, *self.structure.family.cut_names]].to_numpy()
        at = -1 if level is None else self.tiers.index(self.tier(level))
        free = np.flatnonzero(~self.regional).tolist() if flat else []
        sigma = params["sigma"] if self.gaussian else 1.0
        mean, sd = effects.moments(self.solution.marginal, self.hyper(params), beta, sigma, free)[at]
        if level is None:
            mean = mean + self.region_matrix @ beta[: len(terms)][self.regional]
        half = scipy.special.ndtri((1 + prob) / 2) * sd
        columns = {"mean": mean, "sd": sd, "lower": mean - half, "upper": mean + half}
        table = pd.DataFrame(columns, index=self.tiers[max(at, 0)].ids)
        return table[self.placed] if level is None else table

    def empirical_bayes(self, params: pd.Series, count: int, rng: np.random.Generator) -> Draws:
        """Independent draws from the paper's second step, where the region regressors' coefficients are held too."""
        free = ~self.regional
        root = self.solution.marginal.profile(self.hyper(params)).root
        triangle = np.linalg.qr(np.linalg.inv(root)[:, free], mode="r")
        values = np.tile(params.to_numpy(), (count, 1))
        values[:, np.flatnonzero(free)] += (
            params["sigma"] * rng.standard_normal((count, free.sum())) @ np.linalg.inv(triangle).T
        )
        return Draws(pd.DataFrame(values, columns=params.index))
