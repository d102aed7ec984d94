"""The dynamic spatial panel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mex.checks.remedies import Remedy
from bayes_mex.data.formula.rank import check_rank
from bayes_mex.data.read.tables import as_table
from bayes_mex.errors import BayesMexError, check_choice
from bayes_mex.numerics.sparse_products import many_products
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications.dynamic_panel.anchor import CAPPED, Anchor
from bayes_mex.specifications.dynamic_panel.base import SpatialPanel
from bayes_mex.specifications.dynamic_panel.engine import DynamicEngine
from bayes_mex.specifications.dynamic_panel.layout import Layout, deviations, stacked
from bayes_mex.specifications.dynamic_panel.results import COVARIANCES, DynamicEstimate, estimate_panel
from bayes_mex.specifications.plan import Plan, Sampled

if TYPE_CHECKING:
    from bayes_mex.backend.direct import Direct
    from bayes_mex.backend.likelihood import Likelihood
    from bayes_mex.results.posterior import Posterior


class DynamicPanel(SpatialPanel):
    """The matrix exponential spatial dynamic panel with fixed effects (Yang 2022).

        e^{α₁W₁} y_t = (τI + e^{α₂W₂}) y_{t−1} + X_t β + μ + u_t,    e^{α₃W₃} u_t = ε_t

    The α's are `alpha_lag`, `alpha_space_time` and `alpha_error`; τ is `tau`, and τ + 1 `persistence`. The first
    period gives only the starting values. Neither the estimate nor the posterior has the bias that fixed
    effects cause in a short dynamic panel.

    Parameters
    ----------
    formula
        Such as "log(gsp) ~ log(emp) + unemp", without the lagged outcome. Terms that the effects absorb
        are dropped, by name.
    data
        A DataFrame or a file's path, with a row for each unit and period, in any order.
    unit, time
        The columns that hold the weights' ids and the periods: numbers, dates, or labels such as 2011Q3.
    lag, space_time, error
        W₁, W₂ and W₃: anything that `Weights` accepts. Leave one out to drop its term.
    contextual, contextual_weights
        Durbin terms. True adds W x for every regressor x, named W_x; a list adds it for those terms. W is
        `contextual_weights`, or else the first weights that the model has.
    time_effects
        Add an effect for each period. It leaves no bias if each matrix has rows of one common sum.
    process
        "mess", or "sar" for (I − ρ₁W₁) y_t = (persistence · I + ρ₂W₂) y_{t−1} + …, (I − ρ₃W₃) u_t = ε_t.
    priors
        By parameter name, such as {"persistence": "Normal(0.5, 0.3)"}.
    missing
        "drop" keeps the balanced part: the units that are complete in every period.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> w, states = bm.datasets.weights("munnell").normalized("row"), bm.datasets.load("munnell")
    >>> formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
    >>> model = bm.DynamicPanel(formula, states, unit="state", time="year", lag=w, process="sar")
    >>> round(float(model.estimate().params["persistence"]), 3)
    0.613
    """

    kind = "dynamic_panel"
    title = "Dynamic spatial panel"
    weights_arguments = ("lag", "space_time", "error", "contextual_weights")
    estimate_class = DynamicEstimate
    engine: DynamicEngine

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        unit: str,
        time: str,
        lag: Any = None,
        space_time: Any = None,
        error: Any = None,
        contextual: bool | Sequence[str] = False,
        contextual_weights: Any = None,
        time_effects: bool = False,
        process: str = "mess",
        priors: Mapping[str, Any] | None = None,
        missing: str = "error",
    ) -> None:
        named = priors if isinstance(priors, Mapping) else {}
        if "tau" in named and "persistence" in named:
            raise BayesMexError("priors names both tau and persistence, which is tau + 1. Keep one of them.")
        own_lag = "tau" if process == "mess" and "persistence" not in named else "persistence"
        sources = {
            "lag": lag,
            "space_time": space_time,
            "error": error,
            "contextual_weights": contextual_weights,
        }
        self._bind(
            formula,
            data,
            sources,
            priors,
            own_lag,
            unit=unit,
            time=time,
            time_effects=time_effects,
            process=process,
            missing=missing,
            contextual=contextual,
        )
        layout = self.engine.layout
        columns = np.concatenate([layout.regressors, layout.y[:, :-1, None]], axis=2)
        check_rank(
            stacked(deviations(columns)), [*self.terms, "the lagged outcome, which the model adds itself,"]
        )

    @staticmethod
    def _engine_class(layout: Layout) -> type[DynamicEngine]:
        return DynamicEngine

    def estimate(self, method: str = "m", *, covariance: str = "opmd", robust: bool = False) -> Estimate:
        """Solve the adjusted score, or maximise the conditional likelihood.

        Parameters
        ----------
        method
            "m" is consistent for any number of periods. "cqml" is biased when they are few.
        covariance
            "opmd" is the sandwich on the outer product of martingale differences, which allows for
            non-normal errors. "hessian" and "outer" use one of its two parts alone.
        robust
            Let the variance differ between units: each unit's share of the adjustment is weighted by its own.
        """
        check_choice("method", method, ("m", "cqml"))
        check_choice("covariance", covariance, tuple(COVARIANCES))
        check_choice("robust", robust, (False, True))
        if robust and covariance != "opmd":
            raise BayesMexError(
                f"robust=True asks for the sandwich, and covariance={covariance!r} is only one of its parts, which "
                "needs normal errors. Leave out one of the two."
            )
        with many_products():
            return estimate_panel(self, method, covariance, robust)

    def simulate(
        self, params: Mapping[str, float] | None = None, *, data: Any = None, seed: Any = None
    ) -> pd.Series:
        """One simulated panel from the observed initial period, with the unit effects that the data imply.

        `params` defaults to the estimate, and may give `tau` or `persistence`. `data` may change the regressors.
        """
        values: dict[str, float] = dict(self.estimate().params if params is None else params)
        if params is None and np.isnan(values["sigma"]):
            raise BayesMexError("There is no estimate to simulate from. Pass params.")
        if self.engine.transition.mess and ("tau" in values or "persistence" in values):
            tau = values.setdefault("tau", values.get("persistence", 0.0) - 1)
            if abs(values.setdefault("persistence", tau + 1) - tau - 1) > 1e-9:
                raise BayesMexError(
                    "params gives a persistence that is not tau + 1. Give only one of the two."
                )
        later, layout = super().simulate(values, data=data, seed=seed), self.engine.layout
        table = layout.design.data if data is None else as_table(data)
        if len(later) == len(table):
            return later
        labels = pd.Index(table[layout.grid.unit].astype(str) + ", " + table[layout.grid.time].astype(str))
        start = pd.Series(layout.y[:, 0], layout.design.labels[layout.grid.rows[:, 0]])
        return pd.Series(pd.concat([start, later]).reindex(labels).to_numpy(), table.index, name=later.name)

    @property
    def remedies(self) -> Mapping[str, Remedy]:
        return {
            "identification": Remedy(
                "A shallow root lies off the truth. Add periods or regressors, or use fit() with a prior on the "
                "persistence that you can defend."
            ),
        }

    def _table(self, plan: Plan) -> Likelihood:
        from bayes_mex.specifications.dynamic_panel.table import DynamicTable

        return self._robust_law(plan) if plan.robust else DynamicTable(Anchor(self.engine, plan))

    def _direct(self, plan: Plan) -> Direct:
        from bayes_mex.specifications.dynamic_panel.direct import DynamicDirect

        return DynamicDirect(Anchor(self.engine, plan))

    def _complete(self, sampled: Sampled, plan: Plan, rng: np.random.Generator) -> None:
        engine = self.engine
        if engine.transition.mess:
            tau = sampled.posterior[engine.names[0]] + (engine.offset - 1)
            sampled.posterior = sampled.posterior.assign(tau=tau, persistence=tau + 1)
        if CAPPED not in sampled.posterior:
            return
        capped = float((sampled.posterior[CAPPED] > 0).mean())
        sampled.posterior = sampled.posterior.drop_vars(CAPPED)
        if not plan.estimate.converged:
            sampled.problems.append(self._only_stationary(sampled, rng))
        elif capped > 0.01:
            sampled.problems.append(
                f"The adjusted likelihood has only a shallow maximum: {capped:.0%} of the draws reach the edge of "
                "its basin, where the adjustment is cut off. The upper limit of the persistence depends on that "
                "bound. Give it a prior, or compare fit(robust=True)."
            )

    def _only_stationary(self, sampled: Sampled, rng: np.random.Generator) -> str:
        """Replace the draws that are not stationary, and say what the user must know of this posterior."""
        note = (
            "Without a root the posterior would be improper, so it was sampled under a stationarity prior. "
            "The upper limit of the persistence, and the long run, come from that prior and not from the data."
        )
        stationary = self.engine.radius(sampled.draws) < 1
        if stationary.all():
            return note
        note += " With two weights matrices the sampler's bound is approximate: "
        if not stationary.any():
            return (
                f"{note}all of its draws lie outside. Do not report this fit; use one matrix for both terms."
            )
        sampled.keep_only(stationary, rng)
        return f"{note}{1 - stationary.mean():.1%} of its draws lay outside, and were replaced by others."

    def posterior_class(self) -> type[Posterior]:
        from bayes_mex.specifications.dynamic_panel.posterior import DynamicPosterior

        return DynamicPosterior
