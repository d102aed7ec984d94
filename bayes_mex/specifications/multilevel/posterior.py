"""The posterior of a multilevel model, and the paper's empirical-Bayes one in closed form."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from bayes_mex.errors import BayesMexError, check_choice
from bayes_mex.report.summary import Summary
from bayes_mex.results.posterior import Posterior, Record
from bayes_mex.specifications.fitting import assemble

if TYPE_CHECKING:
    from bayes_mex.specifications.multilevel.model import Multilevel
    from bayes_mex.specifications.multilevel.results import MultilevelEstimate

_CLOSED_FORM = "flat"  # the prior that the closed form records for the individual regressors


class MultilevelPosterior(Posterior):
    """A `Posterior` with the total regional effect d, probabilities of exceeding a threshold, and maps.

    d is the intercept, the region regressors' part and the effects of every level, for each finest region.
    """

    model: Multilevel
    estimate: MultilevelEstimate

    @property
    def _exact(self) -> bool:
        return "step_size" not in self.idata["sample_stats"].data_vars

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        if self._exact:
            facts["Sampler"] = facts["Sampler"].replace("NUTS", "independent draws from the closed form")
        return facts

    def _effect_draws(self, level: str | None) -> pd.DataFrame:
        model = self.model
        if level is not None:
            return pd.DataFrame(
                self._draws.vectors[f"effect_{model._tier(level).column}"], columns=model._tier(level).ids
            )
        beta = self._draws.matrix(model.terms)[:, model._regional]
        total = beta @ model._region_matrix.T + model._summed_effects(self._draws)
        return pd.DataFrame(total[:, model._placed], columns=model._tiers[0].ids[model._placed])

    def _table(self, level: str | None, title: str, prob: float, kind: str) -> pd.DataFrame:
        if not self._exact:
            return self._summarize(self._effect_draws(level), title, prob, kind)
        check_choice("kind", kind, ("eti", "hdi"))
        table = self.estimate._closed_form(level, prob, flat=True)
        return Summary.of(table, f"{title}, with {100 * prob:g}% empirical-Bayes intervals")

    def effects(self, level: str, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """The effects of a level, named by its column, summarised by region id. Empty regions are included."""
        return self._table(self.model._tier(level).column, f"Effects of {level}", prob, kind)

    def total_effects(self, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """The total regional effect d, summarised by region id."""
        return self._table(None, "Total regional effects", prob, kind)

    def exceedance(self, threshold: float, level: str | None = None) -> pd.Series:
        """The probability that each region's total effect d, or its effect of `level`, exceeds the threshold."""
        if not isinstance(threshold, numbers.Real) or np.isnan(threshold):
            raise BayesMexError(f"threshold must be a number, not {threshold!r}.")
        if not self._exact:
            return (self._effect_draws(level) > threshold).mean().rename("probability")
        table = self.estimate._closed_form(level, 0.95, flat=True)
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

        tier = self.model._tiers[0] if level is None else self.model._tier(level)
        table = self.total_effects() if level is None else self.effects(level)
        empty = pd.Series(self.model._sizes(tier) == 0, tier.ids)[table.index]
        chances = (
            None
            if threshold is None
            else self.exceedance(threshold, level).rename(f"P(effect > {threshold:g})")
        )
        title = "Total regional effect" if level is None else f"Effect of {level}"
        return effect_map(
            shapes, table, empty, title, id or tier.column, chances, None if level is None else 0.0
        )

    def _report_extras(self) -> dict[str, Any]:
        extras = {}
        for tier in self.model._tiers:
            table = pd.DataFrame(self.effects(tier.column)).assign(observations=self.model._sizes(tier))
            table = table.sort_values("mean", ascending=False)
            if len(table) > 20:
                extras[f"Highest and lowest effects of {tier.column}"] = pd.concat(
                    [table.head(10), table.tail(10)]
                )
            else:
                extras[f"Effects of {tier.column}"] = table
        return extras


def empirical_bayes(
    model: Multilevel, estimate: MultilevelEstimate, shape: tuple[int, int], seed: int
) -> Posterior:
    """Independent draws from the paper's second step, where the region regressors' coefficients are held too."""
    rng, values, free = np.random.default_rng(seed), estimate.params, ~model._regional
    root = model._solution.marginal.profile(model._hyper(values)).root
    triangle = np.linalg.qr(np.linalg.inv(root)[:, free], mode="r")
    beta = np.tile(values[model.terms].to_numpy(), (*shape, 1))
    beta[..., free] += values["sigma"] * rng.standard_normal((*shape, free.sum())) @ np.linalg.inv(triangle).T
    dims, coords = ("chain", "draw"), {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    variables: dict[str, Any] = {
        name: (dims, np.full(shape, x)) for name, x in values.drop(model.terms).items()
    }
    posterior = xr.Dataset(variables | {"beta": ((*dims, "term"), beta)}, coords | {"term": model.terms})
    posterior, problems = model._complete(posterior, estimate, rng)
    priors = {
        name: _CLOSED_FORM if p.role == "coefficient" else "fixed" for name, p in model._parameters.items()
    }
    statistics = xr.Dataset({"diverging": (dims, np.zeros(shape, dtype=bool))}, coords)
    return assemble(estimate, posterior, statistics, Record(seed, False, "fixed", 0.0, priors, problems))
