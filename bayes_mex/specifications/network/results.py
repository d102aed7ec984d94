"""The estimate of a network model, and the tables that it shares with the posterior."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.data.frame import Terms
from bayes_mex.errors import BayesMexError, suggestion
from bayes_mex.report.summary import Summary
from bayes_mex.results.estimate import Estimate, wald
from bayes_mex.specifications.network.engine import NetworkEngine


def side_by_side(terms: Terms, table: pd.DataFrame, intervals: str) -> pd.DataFrame:
    """A summary's first four columns, for each regressor and for its contextual twin."""
    own, table = terms.own_names, pd.DataFrame(table).iloc[:, :4]
    twins = [f"W_{term}" if term in terms.lagged_names else None for term in own]
    halves = [table.loc[own].add_prefix("own_"), table.reindex(twins).set_axis(own).add_prefix("contextual_")]
    return Summary.of(pd.concat(halves, axis=1), f"Own and contextual effects, with {intervals} intervals")


def influence_title(term: str | None) -> str:
    return f"Influence of a unit {'shock' if term is None else f'more {term}'} on the group's total outcome"


class NetworkEstimate(Estimate):
    """What `Network.estimate()` returns."""

    @property
    def _engine(self) -> NetworkEngine:
        return self.model.engine

    @property
    def pseudo_r2(self) -> float:
        """One less the innovations' sum of squares over that of the centred outcome. It can be negative."""
        return float(self.details["pseudo_r2"])

    def own_and_contextual(self, prob: float = 0.95) -> pd.DataFrame:
        """Each regressor's own effect beside the effect of the same trait in those whom a person names."""
        return side_by_side(self.model.structure.frame.terms, self.summary(prob), f"{100 * prob:g}% Wald")

    def effects(self, level: str | None = None, prob: float = 0.95) -> pd.DataFrame:
        """Each group's effect. Its error counts the group's own noise and that of the parameters.

        Random effects are conditional means. Errors take the innovations to have one variance.
        """
        groups = self._engine.effects
        if level not in (None, groups.column):
            raise BayesMexError(
                f"This model has no level {level!r}. {suggestion(str(level), [groups.column])}"
            )

        def means(draws: Draws) -> pd.DataFrame:
            return pd.DataFrame(self._engine.effect_moments(draws)[0], columns=groups.ids)

        table = self.delta_method(means, prob, "")
        noise = self._engine.effect_moments(Draws.at(self.params))[1][0]
        table = wald(table["estimate"], np.hypot(table["std_error"], noise), prob)
        return Summary.of(table, f"Effects of {groups.column}, with {100 * prob:g}% Wald intervals")

    def influence(self, term: str | None = None, prob: float = 0.95) -> pd.DataFrame:
        """What a unit shock to each person, or one more unit of a regressor, adds to the group's total outcome."""
        labels = self.model.structure.frame.labels

        def values(draws: Draws) -> pd.DataFrame:
            return pd.DataFrame(self._engine.influence(draws, term)(slice(None)), columns=labels)

        return self.delta_method(values, prob, influence_title(term))

    def _with_effects(self, draws: Draws) -> Draws:
        return Draws(draws.frame, {self._engine.effects.name: self._engine.effect_moments(draws)[0]})

    def facts(self) -> dict[str, str]:
        facts = super().facts()
        return facts | {"Fit": f"{facts['Fit']}, pseudo R² {self.pseudo_r2:.3f}"}
