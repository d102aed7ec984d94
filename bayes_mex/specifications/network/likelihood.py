"""What the network model adds to the shared likelihoods: an axis for random effects, and a prior for fixed ones."""

from __future__ import annotations

import math
from typing import Any

import pymc as pm

from bayes_mex.backend.direct import Direct
from bayes_mex.backend.regression import Pooling, TabulatedRegression
from bayes_mex.numerics.algebra import Algebra
from bayes_mex.specifications.network.engine import NetworkEngine
from bayes_mex.specifications.plan import Plan


def pooled_table(engine: NetworkEngine, plan: Plan) -> TabulatedRegression:
    """With random effects integrated out."""
    structure, error = engine.structure, engine.peaks()[0].spread[-1] if plan.estimate.converged else math.inf
    surface, pooling = engine.surface(plan.estimate.params), Pooling(engine.pooling, error)
    return TabulatedRegression(plan.start, surface, structure.terms, structure.filters, pooling)


class NetworkDirect(Direct):
    def __init__(self, engine: NetworkEngine, plan: Plan) -> None:
        super().__init__(engine.structure, plan.start)
        self.trace = engine.peaks()[0].trace

    def add_priors(self, values: Any, xp: Algebra) -> None:
        """The term that frees α of the bias that fixed effects cause. See `GroupRegression.scalar`."""
        lag = self.structure.lag
        if lag is not None and self.structure.fixed is not None:
            pm.Potential("adjustment", -xp.asarray(self.trace) * values[lag.name])
