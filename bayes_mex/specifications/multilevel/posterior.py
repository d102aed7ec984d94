"""The posterior of a multilevel model."""

from __future__ import annotations

import math
import numbers
from typing import Any

import pandas as pd
import scipy.special

from bayes_mex.components.draws import describe
from bayes_mex.errors import BayesMexError, check_choice
from bayes_mex.report.summary import Summary
from bayes_mex.results.posterior import Posterior, working
from bayes_mex.results.run import interval_name, summarize
from bayes_mex.specifications.multilevel import regional
from bayes_mex.specifications.multilevel.engine import MultilevelEngine
from bayes_mex.specifications.multilevel.results import effects_title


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

    def _effect_draws(self, level: str | None, term: str | None = None) -> pd.DataFrame:
        if level is None:
            return self._engine.total_effects(self.run.draws)
        tier = self._engine.tier(level)
        return pd.DataFrame(
            self.run.draws.vectors[tier.names[self._engine.column(level, term)]], columns=tier.ids, copy=False
        )

    def _table(self, level: str | None, term: str | None, prob: float, kind: str) -> pd.DataFrame:
        title = "Total regional effects" if level is None else effects_title(level, term)
        if not self._exact:
            return summarize(self._effect_draws(level, term), title, prob, kind)
        check_choice("kind", kind, ("eti", "hdi"))
        table = self._engine.plug_in(self.estimate.params, level, prob, term, flat=True)
        return Summary.of(table, f"{title}, with {100 * prob:g}% empirical-Bayes intervals")

    @working("Summarising the effects")
    def effects(
        self, level: str, prob: float = 0.95, kind: str = "eti", *, term: str | None = None
    ) -> pd.DataFrame:
        """The effects of a level, named by its column, summarised by region id. Empty regions are included.

        With a `term`, they are its slopes less its coefficient.
        """
        return self._table(self._engine.tier(level).column, term, prob, kind)

    @working("Summarising the effects")
    def total_effects(self, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """The total regional effect d, summarised by region id."""
        self._engine.warn_of_omitted_terms()
        return self._table(None, None, prob, kind)

    @working("Computing exceedances")
    def exceedance(self, threshold: float, level: str | None = None) -> pd.Series:
        """The probability that each region's total effect d, or its effect of `level`, exceeds the threshold."""
        if level is None:
            self._engine.warn_of_omitted_terms()
        return self._exceedance(threshold, level, None)

    def _exceedance(self, threshold: float, level: str | None, term: str | None) -> pd.Series:
        _check_threshold(threshold)
        if not self._exact:
            return (self._effect_draws(level, term) > threshold).mean().rename("probability")
        table = self._engine.plug_in(self.estimate.params, level, 0.95, term, flat=True)
        return scipy.special.ndtr((table["mean"] - threshold) / table["sd"]).fillna(0.0).rename("probability")

    @working("Computing risks")
    def risks(
        self,
        level: str | None = None,
        *,
        relative: bool = True,
        threshold: float | None = None,
        prob: float = 0.95,
        kind: str = "eti",
    ) -> pd.DataFrame:
        """Each region's relative risk or rate, with all its covariates and effects, for counts or a binary outcome.

        A rate is the expected events in the region's own rows over their exposure, which is the exponential of
        the offset, or the trials. The columns are `observed` events, those `expected` at the whole table's rate,
        the posterior's `mean`, `sd`, `lower` and `upper`, and the probability of `exceedance`.

        Parameters
        ----------
        level
            By default the finest.
        relative
            Divide by the whole table's rate. Pass False if the offset is the log of expected counts already.
        threshold
            Of the exceedance. By default the whole table's rate, which is a relative risk of 1.
        """
        check_choice("relative", relative, (True, False))
        engine, structure = self._engine, self.model.structure
        tier = engine.tiers[0] if level is None else engine.tier(level)
        members, exposure = tier.design(structure.frame), regional.exposures(structure)
        overall = structure.frame.y.sum() / exposure.sum()
        unit = overall if relative else 1.0
        _check_threshold(threshold := overall / unit if threshold is None else threshold)
        draws = engine.rates(tier, self.run.draws).dropna(axis=1) / unit
        name = "Relative risks" if relative else "Rates"
        counts = pd.DataFrame(
            {"observed": structure.frame.y @ members, "expected": overall * exposure @ members}, tier.ids
        )
        table = counts.join(describe(draws.to_numpy(), draws.columns, prob, kind))
        title = f"{name} by {tier.column}, with {interval_name(prob, kind)} intervals and P(above {threshold:.4g})"
        return Summary.of(table.assign(exceedance=(draws > threshold).mean()), title)

    @working("Plotting")
    def plot_risks(
        self,
        shapes: Any,
        level: str | None = None,
        *,
        id: str | None = None,
        relative: bool = True,
        threshold: float | None = None,
    ) -> Any:
        """Map the `risks`, their uncertainty and the probability of exceedance. `plot_map` explains the shapes."""
        from bayes_mex.report.maps import effect_map

        table = pd.DataFrame(self.risks(level, relative=relative, threshold=threshold)).dropna()
        name, structure = "relative risk" if relative else "rate", self.model.structure
        overall = 1.0 if relative else structure.frame.y.sum() / regional.exposures(structure).sum()
        chances = table["exceedance"].rename(f"P({name} > {overall if threshold is None else threshold:.3g})")
        empty, column = table["expected"] == 0, id or str(table.index.name)
        return effect_map(shapes, table, empty, name.capitalize(), column, chances, overall, ratios=True)

    @working("Plotting")
    def plot_map(
        self,
        shapes: Any,
        level: str | None = None,
        *,
        id: str | None = None,
        threshold: float | None = None,
        term: str | None = None,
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
        term
            Map the level's slopes of this term, less its coefficient.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayes_mex.report.maps import effect_map

        tier = self._engine.tiers[0] if level is None else self._engine.tier(level)
        level = level if term is None else tier.column
        table = self.total_effects() if level is None else self.effects(level, term=term)
        empty = pd.Series(self._engine.sizes(tier) == 0, tier.ids)[table.index]
        chances = (
            None
            if threshold is None
            else self._exceedance(threshold, level, term).rename(f"P(effect > {threshold:g})")
        )
        title = (
            "Total regional effect"
            if level is None
            else f"Effect of {level}" + f" on the slope of {term}" * bool(term)
        )
        return effect_map(
            shapes, table, empty, title, id or tier.column, chances, None if level is None else 0.0
        )

    def report_extras(self) -> dict[str, Any]:
        tables, structure = {}, self.model.structure
        if structure.family.takes_exposure or structure.frame.trials is not None:
            tables[f"Relative risks by {self._engine.tiers[0].column}"] = pd.DataFrame(self.risks()).dropna()
        for tier in self._engine.tiers:
            for term in (None, *tier.slopes):
                table = pd.DataFrame(self.effects(tier.column, term=term))
                tables[effects_title(tier.column, term)] = table.assign(observations=self._engine.sizes(tier))
        extras = {}
        for title, table in tables.items():
            ranked = table.sort_values("mean", ascending=False)
            if len(ranked) > 20:
                extras[f"Highest and lowest {title[0].lower()}{title[1:]}"] = pd.concat(
                    [ranked.head(10), ranked.tail(10)]
                )
            else:
                extras[title] = ranked
        return extras


def _check_threshold(threshold: Any) -> None:
    if not isinstance(threshold, numbers.Real) or math.isnan(threshold):
        raise BayesMexError(f"threshold must be a number, not {threshold!r}.")
