"""The static spatial panel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_mex.checks.remedies import Remedy
from bayes_mex.checks.residuals import Residuals
from bayes_mex.components.draws import Draws
from bayes_mex.errors import check_choice
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.regression_table import Surface
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.missing import Laws
from bayes_mex.specifications import spatial
from bayes_mex.specifications.dynamic_panel.balanced import BalancedEngine
from bayes_mex.specifications.dynamic_panel.base import SpatialPanel
from bayes_mex.specifications.dynamic_panel.layout import Layout
from bayes_mex.specifications.dynamic_panel.marginal import MarginalEngine
from bayes_mex.specifications.plan import Plan, Sampled

if TYPE_CHECKING:
    from bayes_mex.backend.direct import Direct
    from bayes_mex.backend.likelihood import Likelihood


class StaticPanel(SpatialPanel, spatial.RegressionModel):
    """A spatial panel with unit effects: e^{αW} y_t = X_t β + W X_t γ + μ + u_t, e^{τM} u_t = ε_t.

    Fixed effects μ are removed by an orthonormal transformation, which leaves no bias in a short panel.

    Parameters
    ----------
    formula
        Such as "log(gsp) ~ log(emp) + unemp". Terms that the effects absorb are dropped, by name.
    data
        A DataFrame or a file's path, with a row for each unit and period, in any order.
    unit, time
        The columns that hold the weights' ids and the periods.
    lag, error
        W and M: anything that `Weights` accepts. Leave one out to drop its term.
    contextual, contextual_weights
        Durbin terms. True adds W x for every regressor x, named W_x; a list adds it for those terms. W is
        `contextual_weights`, or else the first weights that the model has.
    effects
        "fixed", or "random" for normal effects with the sd `sigma_<unit>`. These allow regressors that are
        constant in time, and assume no correlation with the regressors, which `checks()` tests.
    time_effects
        Add an effect for each period. It leaves no bias if each matrix has rows of one common sum.
    process
        "mess", or "sar" for I − ρW in place of each exponential.
    priors
        By parameter name, such as {"alpha_lag": "Normal(0, 1)"}.
    missing
        "drop" keeps the balanced part: the units that are complete in every period. "integrate" keeps
        every unit, and integrates out the outcomes that are missing. A row that is absent or lacks regressors
        stays in the network, with predicted regressors.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> w, states = bm.datasets.weights("munnell").normalized("row"), bm.datasets.load("munnell")
    >>> formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
    >>> model = bm.StaticPanel(formula, states, unit="state", time="year", lag=w)
    >>> round(float(model.estimate().params["alpha_lag"]), 3)
    -0.286
    """

    kind = "static_panel"
    title = "Static spatial panel"
    weights_arguments = ("lag", "error", "contextual_weights")
    engine: BalancedEngine

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        unit: str,
        time: str,
        lag: Any = None,
        error: Any = None,
        contextual: bool | Sequence[str] = False,
        contextual_weights: Any = None,
        effects: str = "fixed",
        time_effects: bool = False,
        process: str = "mess",
        priors: Mapping[str, Any] | None = None,
        missing: str = "error",
    ) -> None:
        check_choice("effects", effects, ("fixed", "random"))
        sources = {"lag": lag, "error": error, "contextual_weights": contextual_weights}
        self._bind(
            formula,
            data,
            sources,
            priors,
            None,
            unit=unit,
            time=time,
            time_effects=time_effects,
            process=process,
            missing=missing,
            contextual=contextual,
            effects=effects,
        )

    @staticmethod
    def _engine_class(layout: Layout) -> type[BalancedEngine]:
        return BalancedEngine if layout.balanced and not layout.random else MarginalEngine

    def estimate(self, *, robust: bool = False, cluster: str | None = None) -> Estimate:
        """Quasi-maximum likelihood. `robust=True` lets variances differ between units.

        `cluster` names the unit column, to allow for serial correlation, or one that groups whole units.
        With random effects or gaps, both need a model without `lag` and `error`, and both then cluster.
        """
        check_choice("robust", robust, (False, True))
        return self.engine.estimate(self, robust, cluster)

    @property
    def remedies(self) -> Mapping[str, Remedy]:
        return {**super().remedies, **self.engine.remedies}

    def missing_laws(self, draws: Draws) -> Laws | None:
        return self.engine.laws(draws) or super().missing_laws(draws)

    def innovations(self, draws: Draws, rng: np.random.Generator) -> Array:
        return self.engine.innovations(draws, rng)

    def residuals_at(self, draw: Draws) -> Residuals | None:
        return self.engine.residuals(draw)

    def _draw_at(self, values: Mapping[str, float]) -> Draws:
        draw, fixed = Draws.at(values), self.structure.fixed
        if fixed is None or not self.engine.stores_effects:
            return draw
        return Draws(draw.frame, {fixed.name: self.engine.effects(draw, None)})

    def _surface(self, estimate: Estimate) -> Surface:
        return self.engine.surface(estimate)

    def _table(self, plan: Plan) -> Likelihood:
        from bayes_mex.specifications.dynamic_panel.table import StaticTable

        if plan.robust:
            return super()._table(plan) if self.structure.filters else self._robust_law(plan)
        return StaticTable(self.engine, plan.start, self._surface(plan.estimate), self.engine.pooling)

    def _direct(self, plan: Plan) -> Direct:
        from bayes_mex.specifications.dynamic_panel.direct import PanelDirect

        return PanelDirect(self.engine, plan.start)

    def _complete(self, sampled: Sampled, plan: Plan, rng: np.random.Generator) -> None:
        if self.engine.stores_effects:
            fixed = self.structure.fixed
            levels = self.structure.random if fixed is None else [fixed]
            sampled.add_effects(levels, lambda draws: [self.engine.effects(draws, rng)])
