"""A cross-section with normal errors and every outcome. The other engines replace parts of this one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayes_mex.checks.remedies import ROBUST, Remedy
from bayes_mex.components.draws import Draws
from bayes_mex.components.structure import Structure
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.probing import Operator
from bayes_mex.numerics.regression_table import Surface
from bayes_mex.numerics.spatial_regression import SpatialRegression
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.missing import Laws
from bayes_mex.specifications import spatial
from bayes_mex.specifications.clusters import Clusters
from bayes_mex.specifications.model import Model
from bayes_mex.specifications.plan import Plan, Sampled

if TYPE_CHECKING:
    from bayes_mex.backend.direct import Direct
    from bayes_mex.backend.likelihood import Likelihood


class Complete:
    """`names` are those of the filters' parameters φ."""

    estimate_class: type[Estimate] = Estimate

    def __init__(self, structure: Structure) -> None:
        self.structure, self.names = structure, [process.name for process in structure.filters]

    @property
    def remedies(self) -> Mapping[str, Remedy]:
        return {"tails": Remedy("Pass family='student'.", ROBUST.options)}

    @cached_property
    def regression(self) -> SpatialRegression:
        structure, frame = self.structure, self.structure.frame
        return SpatialRegression(frame.y, frame.regressors, structure.lag, structure.error, frame.offset)

    @property
    def plain_sigma(self) -> float:
        """The root-mean-square residual of least squares without any filter."""
        return self.regression.plain_sigma

    def estimate(self, model: Model, robust: bool, cluster: str | None) -> Estimate:
        clusters = None if cluster is None else Clusters.of(self.structure.frame, cluster)
        return spatial.estimate_regression(model, self.regression, robust, clusters=clusters)

    def surface(self, estimate: Estimate) -> Surface:
        return spatial.regression_surface(self.regression, estimate)

    def table(self, plan: Plan) -> Likelihood | None:
        """A likelihood in place of the `surface`'s."""
        return None

    def direct(self, plan: Plan) -> Direct | None:
        """A plain model in place of the structure's own."""
        return None

    def prepare(self, draws: int) -> None:
        """Warn of what so many draws in all will cost."""
        return

    def complete(self, sampled: Sampled) -> None:
        """Settle what the posterior keeps, and what to warn of."""
        return

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        phi, beta = draws.matrix(self.names), draws.matrix(self.structure.terms)
        return spatial.regression_conditionals(self.regression, phi, beta, draws["sigma"])

    def laws(self, draws: Draws) -> Laws | None:
        """Of the missing outcomes, given the observed ones."""
        return None

    def innovations(self, draws: Draws, rng: np.random.Generator) -> Array:
        return self.structure.innovations(draws)

    def errors(self, draw: Draws) -> tuple[Array, Callable[[Operator], float] | None]:
        """The `errors` and `gaps` of `Residuals.of`."""
        mean = self.structure.predictor(draw, self.structure.frame)[:, 0]
        return self.regression.errors(draw.matrix(self.names)[0], mean), None
