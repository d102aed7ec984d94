"""The panels' posteriors: unit effects, and stationarity, the long run, impulse responses and forecasts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws, describe
from bayes_mex.data.read.tables import as_table
from bayes_mex.errors import BayesMexError, check_choice, check_count, suggestion, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.results import marginal
from bayes_mex.results.posterior import Posterior, working
from bayes_mex.results.run import interval_name
from bayes_mex.specifications.dynamic_panel.effects import by_unit, check_level
from bayes_mex.specifications.dynamic_panel.engine import DynamicEngine
from bayes_mex.specifications.dynamic_panel.frame import PanelFrame
from bayes_mex.specifications.dynamic_panel.horizons import HORIZONS, Horizons, short_run_only

_LIKELY = 0.5  # the least probability of stationarity at which long-run figures are given
_SURE = 0.95


class PanelPosterior(Posterior):
    """What `StaticPanel.fit()` returns."""

    @working("Summarising the effects")
    def effects(self, level: str | None = None, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Each unit's effect μ by id. `level` may name the unit column, as for other models."""
        engine = self.model.engine
        check_level(engine.layout, level)
        values = self.run.draws.vectors.get(f"effect_{engine.layout.grid.unit}")
        if values is None:
            draws = self.run.thinned(None, len(engine.layout.units))
            values = engine.effects(draws, np.random.default_rng(self.run.record.seed))
        return by_unit(engine.layout, describe(values, None, prob, kind), interval_name(prob, kind))

    def report_extras(self) -> dict[str, Any]:
        return {"Unit effects": self.effects()}


class DynamicPosterior(PanelPosterior):
    """What `DynamicPanel.fit()` returns."""

    @property
    def _engine(self) -> DynamicEngine:
        return self.model.engine

    @property
    def _regressors(self) -> list[str]:
        return [term for term in self._engine.layout.terms.own_names if term not in self.run.folded]

    @cached_property
    def _stationary(self) -> Array:
        return self._engine.radius(self.run.draws) < 1

    @property
    def stationary_probability(self) -> float:
        """The posterior probability that all eigenvalues of the transition matrix lie inside the unit circle."""
        return float(self._stationary.mean())

    def _stationarity(self) -> dict[str, str]:
        imposed = self.estimate.details["estimator"] == "m" and not self.estimate.converged
        return {"Stationary": f"probability {self.stationary_probability:.3f}" + ", by the prior" * imposed}

    def facts(self) -> dict[str, str]:
        facts = super().facts() | self._stationarity()
        if self.estimate.details["estimator"] == "cqml":
            facts["Likelihood"] = "conditional, without the adjustment: biased in short panels"
        return facts

    @working("Computing impacts")
    def impacts(self, prob: float = 0.95, kind: str = "eti", horizon: str = "both") -> pd.DataFrame:
        """Average direct, indirect and total effects of each regressor, indexed by (term, effect).

        `horizon` is "short", "long", or "both", which names the second kind `long_run_direct` and so on.
        Long-run figures use the stationary draws, and are withheld if those are fewer than half.
        """
        short = super().impacts(prob, kind)
        return self._with_long_run(
            short, self._engine.long_run_impacts, False, "impacts", horizon, prob, kind
        )

    @working("Computing marginal effects")
    def marginal_effects(
        self,
        per_unit: bool = False,
        *,
        variables: str | Sequence[str] | None = None,
        prob: float = 0.95,
        kind: str = "eti",
        horizon: str = "both",
    ) -> pd.DataFrame:
        """As for other models, with the `horizon` of `impacts`. Each unit's effects are those in the same period."""
        short = super().marginal_effects(per_unit, variables=variables, prob=prob, kind=kind)
        if per_unit:
            return short_run_only(short, horizon)
        changes = marginal.changes_of(self.model, variables)
        weighted = not all(own.shift.is_constant.all() for own in changes.values())
        long_run = partial(self._engine.long_run_effects, changes=changes)
        name = f"marginal effects on {marginal.scale_of(self.model)}"
        return self._with_long_run(short, long_run, weighted, name, horizon, prob, kind)

    def _with_long_run(
        self,
        short: pd.DataFrame,
        long_run: Callable[[Draws], pd.DataFrame],
        weighted: bool,
        name: str,
        horizon: str,
        prob: float,
        kind: str,
    ) -> pd.DataFrame:
        check_choice("horizon", horizon, HORIZONS)
        horizons = Horizons(short, name, f"{interval_name(prob, kind)} intervals", self.run.folded)
        if horizon == "short":
            return horizons.short_run()
        share, notes = self.stationary_probability, []
        if share < _LIKELY:
            return horizons.withheld(
                f"the process is stationary with probability {share:.3f}", horizon, self._stationarity()
            )
        if share < 1:
            notes.append(
                f"Long-run {name} exist only for the {min(share, 0.999):.1%} of draws that are stationary. Near "
                "a unit root they grow without bound, so read their intervals, not their means."
            )
        if share < _SURE:
            warn(notes[0])
        rows = self._engine.dynamics.affordable(np.flatnonzero(self._stationary), weighted)
        long = self.run.summarize(long_run(self.run.draws.take(rows)), "", prob, kind)
        return horizons.with_long_run(long, horizon, self._stationarity(), notes)

    @working("Computing responses")
    def responses(
        self, horizon: int = 10, prob: float = 0.95, kind: str = "eti", *, cumulative: bool = False
    ) -> pd.DataFrame:
        """Impulse responses, indexed by (term, effect, horizon).

        The regressor rises by one for a single period, or with `cumulative=True` for good.
        """
        return self.run.summarize(
            self._engine.responses(self.run.draws, horizon, cumulative), "Responses", prob, kind
        )

    @working("Plotting")
    def plot_responses(
        self,
        terms: str | Sequence[str] | None = None,
        horizon: int = 10,
        prob: float = 0.95,
        *,
        cumulative: bool = False,
    ) -> Any:
        """A matplotlib figure of `responses`, with a row for each of `terms` (by default all regressors)."""
        from bayes_mex.report.responses import plot_responses

        known = self._engine.layout.terms.own_names
        chosen = self._regressors if terms is None else [terms] if isinstance(terms, str) else list(terms)
        for term in set(chosen) - set(known):
            raise BayesMexError(f"The model has no regressor {term!r}. {suggestion(term, known)}")
        table = self.responses(horizon, prob, cumulative=cumulative).loc[chosen]
        return plot_responses(table, self.model.structure.frame.design.outcome, prob, cumulative)

    @working("Computing the equivalent model")
    def equivalent(self, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """The other process's coefficients with the same average total impacts (Yang 2022, section 2.2)."""
        return self.run.summarize(
            self._engine.equivalent(self.run.draws), "Equivalent coefficients", prob, kind
        )

    @working("Forecasting")
    def forecast(
        self,
        data: Any = None,
        *,
        steps: int | None = None,
        draws: int | None = None,
        noise: bool = True,
        seed: Any = None,
    ) -> Any:
        """Outcomes after the last period, as a DataArray over chain, draw, unit and step.

        Parameters
        ----------
        data
            The regressors of every unit in the coming periods. Without it they stay at their last values.
        steps
            How many periods to forecast without `data`; one by default.
        draws, noise
            As in `predict`.
        """
        import xarray as xr

        layout = self._engine.layout
        known = layout.regressors.shape[1]
        if data is None:
            check_count("steps", steps := 1 if steps is None else steps)
            regressors, periods = (
                np.repeat(layout.regressors[:, -1:], steps, axis=1),
                known + np.arange(steps),
            )
        elif steps is not None:
            raise BayesMexError("Give the coming periods' data or a number of steps, not both.")
        else:
            regressors, periods = layout.read(as_table(data))[:2]
            if not (ahead := periods >= known).any():
                raise BayesMexError(
                    f"The data have no period after {layout.periods[-1]}. For those, use predict()."
                )
            regressors, periods = regressors[:, ahead], periods[ahead]
        shape = regressors.shape[:2]
        structure, used = self.model.structure, self.run.thinned(draws, shape[0] * shape[1])
        frame = cast(PanelFrame, structure.frame).over(regressors, periods)
        values = structure.simulate(used, frame, np.random.default_rng(seed) if noise else None)
        values = values.reshape(self.run.chains, -1, *shape)
        coords = {
            "chain": np.arange(self.run.chains),
            "draw": np.arange(values.shape[1]),
            "unit": np.asarray(layout.units),
            "step": 1 + np.arange(shape[1]),
        }
        return xr.DataArray(values, coords, list(coords), name=self.model.structure.frame.design.outcome)

    def report_extras(self) -> dict[str, Any]:
        terms = self._regressors[:8]
        extras = {"Impulse responses": self.plot_responses(terms)} if terms else {}
        weights = self._engine.filter_weights.values()
        if weights and all(w.rows_sum_to_one for w in weights):
            other = "SAR" if self._engine.transition.mess else "MESS"
            extras[f"Equivalent {other} coefficients"] = self.equivalent()
        return extras | super().report_extras()
