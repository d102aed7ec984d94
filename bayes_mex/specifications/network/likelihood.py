"""What the network model adds to the shared likelihoods: an axis for random effects, and a prior for fixed ones."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pymc as pm

from bayes_mex.backend.direct import Direct
from bayes_mex.backend.ops.filter import Network
from bayes_mex.backend.regression import Pooling, TabulatedRegression
from bayes_mex.backend.tabulated import TOLERATED
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.algebra import Algebra
from bayes_mex.specifications.network.adjustment import LogAdjustment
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
        self.adjustment = engine.peaks()[0].adjustment

    def add_priors(self, values: Any, xp: Algebra) -> None:
        """The term that frees α of the bias that fixed effects cause."""
        lag, adjustment = self.structure.lag, self.adjustment
        if lag is None or self.structure.fixed is None:
            return
        if isinstance(adjustment, LogAdjustment):
            pm.Potential("adjustment", -_in_graph(adjustment, values[lag.name], xp))
        else:
            pm.Potential("adjustment", -xp.asarray(adjustment.constant) * values[lag.name])


def _in_graph(adjustment: LogAdjustment, rho: Any, xp: Algebra) -> Any:
    """One series over the whole range, like the log-determinant's."""
    lag = adjustment.lag
    table, places = lag.tabulated(adjustment), np.linspace(-2.0, 2.0, 10)
    exact = [adjustment(float(value)) for value in lag.link.inverse(places)]
    if not np.abs(table(places[:, None]) - exact).max() < TOLERATED:
        raise BayesMexError(
            f"With this network the correction for the group effects grows too steeply at an end of the range of "
            f"{lag.name} for the direct likelihood. Use likelihood='table', or normalise the network's rows."
        )
    series = Network.of(lag, xp, logdets=False)._replace(logdets=xp.asarray(table.coefficients))
    return series.logdet(rho - xp.asarray(lag.link.centre))
