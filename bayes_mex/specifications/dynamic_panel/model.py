"""The dynamic spatial panel."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.priors import Parameter, Prior
from bayes_mex.data.formula.design import check_rank
from bayes_mex.data.read.tables import as_table
from bayes_mex.errors import BayesMexError, check_choice, check_count, examples
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.multipliers import multipliers
from bayes_mex.numerics.optimize import Maximum
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications.dynamic_panel.adjustment import (
    Adjustment,
    GeneralAdjustment,
    SpectralAdjustment,
)
from bayes_mex.specifications.dynamic_panel.base import FixedEffectsPanel
from bayes_mex.specifications.dynamic_panel.dynamics import Dynamics
from bayes_mex.specifications.dynamic_panel.estimator import Likelihood
from bayes_mex.specifications.dynamic_panel.layout import deviations, stacked
from bayes_mex.specifications.dynamic_panel.results import COVARIANCES, DynamicEstimate, estimate_panel
from bayes_mex.specifications.dynamic_panel.transition import LAG, SPACE_TIME
from bayes_mex.specifications.spatial import impact_draws

if TYPE_CHECKING:
    from bayes_mex.backend.builder import Builder
    from bayes_mex.numerics.regression_table import RegressionTable
    from bayes_mex.results.posterior import Posterior


class DynamicPanel(FixedEffectsPanel):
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
    time_effects
        Add an effect for each period.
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

    _kind = "dynamic_panel"
    _title = "Dynamic spatial panel"
    _weights_arguments = ("lag", "space_time", "error")
    _estimate_class = DynamicEstimate
    _initial = 1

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
        time_effects: bool = False,
        process: str = "mess",
        priors: Mapping[str, Any] | None = None,
        missing: str = "error",
    ) -> None:
        named = priors if isinstance(priors, Mapping) else {}
        if "tau" in named and "persistence" in named:
            raise BayesMexError("priors names both tau and persistence, which is tau + 1. Keep one of them.")
        # The free time coefficient is persistence less this. It is the one that has the prior.
        self._offset = float(process == "mess" and "persistence" not in named)
        options = {"unit": unit, "time": time, "time_effects": time_effects, "process": process}
        sources = {"lag": lag, "space_time": space_time, "error": error}
        self._bind(formula, data, sources, priors, **options, missing=missing)
        layout = self._layout
        columns = np.concatenate([layout.regressors, layout.y[:, :-1, None]], axis=2)
        check_rank(
            stacked(deviations(columns)), [*self.terms, "the lagged outcome, which the model adds itself,"]
        )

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
            Changes nothing: the default errors are the robust ones. No option allows for heteroskedasticity.
        """
        check_choice("method", method, ("m", "cqml"))
        check_choice("covariance", covariance, tuple(COVARIANCES))
        check_choice("robust", robust, (False, True))
        return estimate_panel(self, method, covariance)

    def simulate(
        self, params: Mapping[str, float] | None = None, *, data: Any = None, seed: Any = None
    ) -> pd.Series:
        """One simulated panel from the observed initial period, with the unit effects that the data imply.

        `params` defaults to the estimate, and may give `tau` or `persistence`. `data` may change the regressors.
        """
        values: dict[str, float] = dict(self.estimate().params if params is None else params)
        if params is None and np.isnan(values["sigma"]):
            raise BayesMexError("There is no estimate to simulate from. Pass params.")
        if self._transition.mess and ("tau" in values or "persistence" in values):
            tau = values.setdefault("tau", values.get("persistence", 0.0) - 1)
            if abs(values.setdefault("persistence", tau + 1) - tau - 1) > 1e-9:
                raise BayesMexError(
                    "params gives a persistence that is not tau + 1. Give only one of the two."
                )
        later, layout = super().simulate(values, data=data, seed=seed), self._layout
        table = self._design.data if data is None else as_table(data)
        if len(later) == len(table):
            return later
        labels = pd.Index(table[layout.unit].astype(str) + ", " + table[layout.time].astype(str))
        start = pd.Series(layout.y[:, 0], self._design.labels[layout.rows[:, 0]])
        return pd.Series(pd.concat([start, later]).reindex(labels).to_numpy(), table.index, name=later.name)

    @property
    def _names(self) -> list[str]:
        """The parameters of θ's free elements."""
        return ["tau" if self._offset else "persistence", *self._spatial_names]

    def _theta(self, draws: Draws) -> Array:
        return self._transition.whole(draws.matrix(self._names)) + np.array([self._offset, 0, 0, 0])

    def _default_parameters(self) -> dict[str, Parameter]:
        shared = super()._default_parameters()
        own_lag = Parameter(Prior("Normal", (0.5 - self._offset, 2.5)))
        return {term: shared[term] for term in self.terms} | {self._names[0]: own_lag} | shared

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._layout.y, self._layout.regressors, self._transition)

    @cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self._transition)

    @cached_property
    def _adjustment(self) -> Adjustment:
        periods, spectra = self._layout.regressors.shape[1], self._dynamics.spectra
        if self._transition.shared:
            return SpectralAdjustment(self._transition, periods, spectra[0] if spectra else None)
        return GeneralAdjustment(self._transition, periods)

    @cached_property
    def _roots(self) -> list[Maximum]:
        return self._likelihood.roots(self._adjustment)

    @cached_property
    def _ceiling(self) -> float:
        return self._likelihood.ceiling(self._adjustment, self._roots[0].point)

    def _build(self, builder: Builder, estimate: Estimate, table: RegressionTable | None) -> None:
        from bayes_mex.specifications.dynamic_panel.pymc_model import Tables

        if "tables" not in builder.state:
            builder.state["tables"] = Tables(self, estimate, builder.fix_hyper)
        builder.state["tables"].build(builder)
        self._period_prior(builder)

    def _check_table(self, draws: Draws, state: dict[str, Any]) -> tuple[float, bool]:
        return state["tables"].check(draws) if "tables" in state else (0.0, False)

    def _complete(
        self, posterior: Any, estimate: Estimate, rng: np.random.Generator
    ) -> tuple[Any, list[str]]:
        from bayes_mex.specifications.dynamic_panel.pymc_model import CAPPED, only_stationary

        problems = []
        if self._transition.mess:
            tau = posterior[self._names[0]] + (self._offset - 1)
            posterior = posterior.assign(tau=tau, persistence=tau + 1)
        if CAPPED in posterior:
            share, posterior = float((posterior[CAPPED] > 0).mean()), posterior.drop_vars(CAPPED)
            if not estimate.converged:
                problems.append(
                    "Without a root the posterior would be improper, so it was sampled under a stationarity prior. "
                    "The upper limit of the persistence, and the long run, come from that prior and not from the data."
                )
                stationary = self._dynamics.radius(self._theta(Draws.from_posterior(posterior))) < 1
                if not stationary.all():
                    posterior = only_stationary(posterior, stationary, rng)
                    problems[-1] += (
                        f" With two weights matrices the sampler's bound is approximate: {1 - stationary.mean():.1%} "
                        "of its draws lay outside, and were replaced by others."
                    )
            elif share > 0.01:
                problems.append(
                    f"The adjusted likelihood has only a shallow maximum: {share:.0%} of the draws reach the edge of "
                    "its basin, where the adjustment is cut off. The upper limit of the persistence depends on that "
                    "bound. Give it a prior, or compare fit(robust=True)."
                )
        return posterior, problems

    def _posterior_class(self) -> type[Posterior]:
        from bayes_mex.specifications.dynamic_panel.posterior import DynamicPosterior

        return DynamicPosterior

    def _impacts(self, draws: Draws) -> pd.DataFrame:
        averages = multipliers(self._transition.lag, self._theta(draws)[:, LAG], None)
        return impact_draws(draws, self._layout.own_terms, [], averages)

    def _long_run_impacts(self, draws: Draws) -> pd.DataFrame:
        return impact_draws(
            draws, self._layout.own_terms, [], self._dynamics.long_run(self._theta(draws))[:, None]
        )

    def _responses(self, draws: Draws, horizon: int, cumulative: bool) -> pd.DataFrame:
        check_count("horizon", horizon, 0)
        averages = self._dynamics.responses(self._theta(draws), horizon)
        averages = np.cumsum(averages, axis=1) if cumulative else averages
        frames = [
            impact_draws(draws, self._layout.own_terms, [], averages[:, [h]]) for h in range(horizon + 1)
        ]
        index = [(*column, h) for column in frames[0].columns for h in range(horizon + 1)]
        columns = pd.MultiIndex.from_tuples(index, names=["term", "effect", "horizon"])
        return pd.DataFrame(np.stack(frames, axis=2).reshape(len(draws), -1), columns=columns)

    def _equivalent(self, draws: Draws) -> pd.DataFrame:
        """ρ = 1 − e^α for the lag and the error, and ρ = e^α − 1 for the space-time term."""
        if other := [role for role, w in self._weights.items() if not w.rows_sum_to_one]:
            raise BayesMexError(
                f"The mapping between MESS and SAR holds for row-normalised weights, and those of {examples(other)} "
                "are not. Compare the two models' impacts instead."
            )
        theta, mess = self._theta(draws), self._transition.mess
        columns = (
            {"persistence": theta[:, 0]} if mess else {"tau": theta[:, 0] - 1, "persistence": theta[:, 0]}
        )
        for role, at in zip(self._weights, self._transition.filters, strict=True):
            sign = 1 if at == SPACE_TIME else -1
            if mess:
                columns[f"rho_{role}"] = sign * np.expm1(theta[:, at])
            elif (sign * theta[:, at] > -1).all():
                columns[f"alpha_{role}"] = np.log1p(sign * theta[:, at])
            else:
                raise BayesMexError(
                    f"rho_{role} reaches −1, where no matrix exponential has the same impact."
                )
        return pd.DataFrame(columns)
