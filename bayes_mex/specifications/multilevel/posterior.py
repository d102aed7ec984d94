"""The posterior of a multilevel model."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from bayes_mex.errors import BayesMexError, check_choice
from bayes_mex.report.summary import Summary
from bayes_mex.results.posterior import Posterior
from bayes_mex.results.run import summarize
from bayes_mex.specifications.multilevel.engine import MultilevelEngine


class MultilevelPosterior(Posterior):
    """A `Posterior` with the total regional effect d, probabilities of exceeding a threshold, and maps.

    d is the intercept, the region regressors' part and the effects of every level, for each finest region.
    """

    @property
    def _engine(self) -> MultilevelEngine:
        return self.model.engine

    @property
    def _exact(self) -> bool:
        return "step_size" not in self.idata["sample_stats"].data_vars

    def facts(self) -> dict[str, str]:
        facts = super().facts()
        if self._exact:
            facts["Sampler"] = facts["Sampler"].replace("NUTS", "independent draws from the closed form")
        return facts

    def _effect_draws(self, level: str | None) -> pd.DataFrame:
        if level is None:
            return self._engine.total_effects(self.run.draws)
        tier = self._engine.tier(level)
        return pd.DataFrame(self.run.draws.vectors[tier.name], columns=tier.ids)

    def _table(self, level: str | None, title: str, prob: float, kind: str) -> pd.DataFrame:
        if not self._exact:
            return summarize(self._effect_draws(level), title, prob, kind)
        check_choice("kind", kind, ("eti", "hdi"))
        table = self._engine.plug_in(self.estimate.params, level, prob, flat=True)
        return Summary.of(table, f"{title}, with {100 * prob:g}% empirical-Bayes intervals")

    def effects(self, level: str, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """The effects of a level, named by its column, summarised by region id. Empty regions are included."""
        return self._table(self._engine.tier(level).column, f"Effects of {level}", prob, kind)

    def total_effects(self, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """The total regional effect d, summarised by region id."""
        return self._table(None, "Total regional effects", prob, kind)

    def exceedance(self, threshold: float, level: str | None = None) -> pd.Series:
        """The probability that each region's total effect d, or its effect of `level`, exceeds the threshold."""
        if not isinstance(threshold, numbers.Real) or np.isnan(threshold):
            raise BayesMexError(f"threshold must be a number, not {threshold!r}.")
        if not self._exact:
            return (self._effect_draws(level) > threshold).mean().rename("probability")
        table = self._engine.plug_in(self.estimate.params, level, 0.95, flat=True)
        return scipy.special.ndtr((table["mean"] - threshold) / table["sd"]).fillna(0.0).rename("probability")

    def plot_map(
        self, shapes: Any, level: str | None = None, *, id: str | None = None, threshold: float | None = None
    ) -> Any:
        """Map the total effect d, or a level's effects, and their uncertainty. Empty regions are marked.

        Parameters
        ----------
        shapes
            A GeoJSON file, possibly gzipped; anything with `__geo_interface__`, such as a GeoDataFrame;
            or a table of points with the columns x and y, or long and lat.
        id
            The property or column of `shapes` that holds the ids. By default, the level's column.
        threshold
            Adds a panel with the probability of exceeding it.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayes_mex.report.maps import effect_map

        tier = self._engine.tiers[0] if level is None else self._engine.tier(level)
        table = self.total_effects() if level is None else self.effects(level)
        empty = pd.Series(self._engine.sizes(tier) == 0, tier.ids)[table.index]
        chances = (
            None
            if threshold is None
            else self.exceedance(threshold, level).rename(f"P(effect > {threshold:g})")
        )
        title = "Total regional effect" if level is None else f"Effect of {level}"
        return effect_map(
            shapes, table, empty, title, id or tier.column, chances, None if level is None else 0.0
        )

    def report_extras(self) -> dict[str, Any]:
        extras = {}
        for tier in self._engine.tiers:
            table = pd.DataFrame(self.effects(tier.column)).assign(observations=self._engine.sizes(tier))
            table = table.sort_values("mean", ascending=False)
            if len(table) > 20:
                extras[f"Highest and lowest effects of {tier.column}"] = pd.concat(
                    [table.head(10), table.tail(10)]
                )
            else:
                extras[f"Effects of {tier.column}"] = table
        return extras
