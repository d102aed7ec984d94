"""A cross-section whose missing outcomes are integrated out."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from bayes_mex.checks.remedies import RESCALE, Remedy
from bayes_mex.components.draws import Draws
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.probing import Operator
from bayes_mex.numerics.regression_table import Surface
from bayes_mex.results.conditional import Conditionals
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.missing import Laws
from bayes_mex.specifications.cross_section.complete import Complete
from bayes_mex.specifications.integrated import Integrated
from bayes_mex.specifications.model import Model

_METHOD = "maximum likelihood of the observed outcomes, with errors from the observed information"


class Incomplete(Complete):
    @property
    def remedies(self) -> Mapping[str, Remedy]:
        return dict.fromkeys(("tails", "skewness", "unequal_variances"), RESCALE)

    @cached_property
    def _integrated(self) -> Integrated:
        return Integrated(self.structure)

    @property
    def plain_sigma(self) -> float:
        return self._integrated.plain_sigma

    def estimate(self, model: Model, robust: bool, cluster: str | None) -> Estimate:
        if robust or cluster is not None:
            raise BayesMexError(
                "robust=True and cluster= are not built for missing outcomes, which are integrated out under one "
                "variance. Leave them out, or pass missing='drop', which biases the spatial terms towards zero."
            )
        return self._integrated.estimate(model, _METHOD)

    def surface(self, estimate: Estimate) -> Surface:
        return self._integrated.surface()

    def pointwise(self, draws: Draws) -> Conditionals:
        return self._integrated.pointwise(draws)

    def laws(self, draws: Draws) -> Laws:
        return self._integrated.laws(draws)

    def innovations(self, draws: Draws, rng: np.random.Generator) -> Array:
        return self._integrated.innovations(draws, rng)

    def errors(self, draw: Draws) -> tuple[Array, Callable[[Operator], float] | None]:
        return self._integrated.errors(draw)
