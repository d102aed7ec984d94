"""The paper's own mathematics: nested levels of intercepts, with Gaussian or Student-t errors."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.families import Student
from bayes_mex.components.start import Start
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.multilevel import effects, estimator, tails
from bayes_mex.specifications.multilevel.engine import MultilevelEngine
from bayes_mex.specifications.multilevel.marginal import Hyper, Marginal
from bayes_mex.specifications.multilevel.student_leave_out import StudentConditionals
from bayes_mex.specifications.multilevel.tiers import Tier

if TYPE_CHECKING:
    from bayes_mex.backend.direct import Direct


class NestedEngine(MultilevelEngine):
    @cached_property
    def solution(self) -> estimator.Solution:
        frame = self.structure.frame
        given = self.tiers, self.region, frame.regressors, frame.y_less_offset
        return (
            estimator.maximum_likelihood(Marginal(*given)) if self.gaussian else tails.student_maximum(*given)
        )

    def hyper(self, values: Any) -> Hyper:
        """From parameters by name; from `Draws`, with a column for each."""
        sigma = values["sigma"] if self.gaussian else 1.0
        ratios = np.array([values[tier.scale_name] / sigma for tier in self.tiers])
        return Hyper(ratios, np.array([tier.spatial_value(values) for tier in self.tiers]))

    def given(self, draws: Draws) -> tuple[Marginal, Hyper, Array, Array]:
        """What the functions of `effects` take first."""
        return self.solution.marginal, self.hyper(draws), draws.matrix(self.structure.terms).T, draws["sigma"]

    def _information(self, values: Any) -> float:
        return self.solution.marginal.counts.sum() / (values["sigma"] ** 2 if self.gaussian else 1.0)

    def direct(self, start: Start) -> Direct:
        from bayes_mex.backend.direct import Direct

        return Direct(self.structure, start)

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        frame, family = self.structure.frame, self.structure.family
        if isinstance(family, Student):
            return StudentConditionals(self.structure, family, self.tiers[0], draws)
        return effects.conditionals(*self.given(draws), self.region, frame.regressors, frame.y_less_offset)

    def _moments(self, params: pd.Series, tier: Tier | None, column: int, flat: bool) -> tuple[Array, Array]:
        beta, sigma = params[self.structure.terms].to_numpy(), params["sigma"] if self.gaussian else 1.0
        free = np.flatnonzero(~self.regional.stated).tolist() if flat else []
        added = np.zeros((self.tiers[0].size, len(beta)))
        added[:, self.regional.known] = self.regional.matrix
        every = effects.moments(self.solution.marginal, self.hyper(params), beta, sigma, free, added)
        return every[-1 if tier is None else self.tiers.index(tier)]

    def empirical_bayes(self, params: pd.Series, count: int, rng: np.random.Generator) -> Draws:
        """Independent draws from the paper's second step, where the region regressors' coefficients are held too."""
        free = ~self.regional.stated
        root = self.solution.marginal.profile(self.hyper(params)).root
        triangle = np.linalg.qr(np.linalg.inv(root)[:, free], mode="r")
        values = np.tile(params.to_numpy(), (count, 1))
        values[:, np.flatnonzero(free)] += (
            params["sigma"] * rng.standard_normal((count, free.sum())) @ np.linalg.inv(triangle).T
        )
        return Draws(pd.DataFrame(values, columns=params.index))
