"""The transformed panel's own mathematics, for its likelihoods and its results."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.slopes import average_slopes
from bayes_mex.components.structure import Structure
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.transformed_panel.components import Components
from bayes_mex.specifications.transformed_panel.estimator import Likelihood, Solution
from bayes_mex.specifications.transformed_panel.residuals import Residuals


class TransformedEngine:
    def __init__(self, structure: Structure) -> None:
        assert structure.transformation is not None
        self.structure, self.columns, levels = structure, structure.transformation, structure.random
        self.components = Components(levels, [structure.frame.codes[level.column] for level in levels])
        self.likelihood = Likelihood(self.columns, self.components)
        self.power_names = self.columns.names
        self.spatial_names = [level.process.name for level in levels if level.process]
        self.sigma_names = [*(level.scale_name for level in levels), "sigma"]

    @cached_property
    def solution(self) -> Solution:
        try:
            return self.likelihood.maximum()
        except np.linalg.LinAlgError as error:
            raise BayesMexError(
                "The transformed regressors are collinear at the estimated lambda. Remove a term, or fix "
                "lambda with power=."
            ) from error

    def points(self, draws: Draws) -> Array:
        """The components' point, a row for each draw."""
        ratios = draws.matrix(self.sigma_names[:-1]) / draws["sigma"][:, None]
        return self.components.point(ratios, draws.matrix(self.spatial_names))

    def residuals(self, draws: Draws) -> Residuals:
        beta, powers = draws.matrix(self.structure.terms), draws.matrix(self.power_names)
        return Residuals(self.likelihood, beta, draws["sigma"], powers, self.points(draws))

    def draw_effects(self, draws: Draws, rng: np.random.Generator | None) -> list[Array]:
        """Or without `rng`, their means given the data."""
        effects = self.residuals(draws).effects(rng)
        effects *= draws["sigma"][:, None]
        return np.split(effects, self.components.sizes[:-1], axis=1)

    def elasticities(self, draws: Draws) -> pd.DataFrame:
        return average_slopes(self.structure.frame.terms, self.columns, draws, elasticity=True)
