"""What the network model adds to the shared likelihoods: an axis for random effects, and a prior for fixed ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import pymc as pm

from bayes_mex.backend.direct import Direct
from bayes_mex.backend.regression import TabulatedRegression
from bayes_mex.numerics.algebra import Algebra
from bayes_mex.numerics.axes import Axis, Linear
from bayes_mex.specifications.network.engine import NetworkEngine
from bayes_mex.specifications.plan import Plan

_LARGEST_POOLING = 25.0


def _pooling_axis(engine: NetworkEngine, plan: Plan) -> Axis:
    centre = float(engine.pooling(plan.estimate.params))
    if plan.fixed:
        return Axis.at(Linear(), centre)
    error = engine.peaks()[0].spread[-1] if plan.estimate.converged else math.inf
    reach = min(10 * error, 3.0)
    high = centre + reach
    low = max(centre - 2 * reach, -0.07 * high)  # past zero, so that no draw is at the edge
    return Axis.between(Linear(), low, high, -_LARGEST_POOLING, _LARGEST_POOLING)


class PooledRegression(TabulatedRegression):
    """With random effects integrated out. The first axis is that of their share."""

    def __init__(self, engine: NetworkEngine, plan: Plan) -> None:
        structure, surface = engine.structure, engine.surface(plan.estimate.params)
        super().__init__(
            plan.start, surface, structure.terms, structure.filters, [_pooling_axis(engine, plan)]
        )
        self.engine = engine

    def place(self, values: Any, xp: Algebra) -> Sequence[Any]:
        return [self.engine.pooling(values, xp), *super().place(values, xp)]


class NetworkDirect(Direct):
    def __init__(self, engine: NetworkEngine, plan: Plan) -> None:
        super().__init__(engine.structure, plan.start)
        self.trace = engine.peaks()[0].trace

    def add_priors(self, values: Any, xp: Algebra) -> None:
        """The term that frees α of the bias that fixed effects cause. See `GroupRegression.scalar`."""
        lag = self.structure.lag
        if lag is not None and self.structure.fixed is not None:
            pm.Potential("adjustment", -xp.asarray(self.trace) * values[lag.name])
