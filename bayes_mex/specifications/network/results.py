"""The estimate of a network model, and the tables that it shares with the posterior."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.errors import BayesMexError, suggestion
from bayes_mex.report.summary import Summary
from bayes_mex.results.estimate import Estimate, _wald
from bayes_mex.specifications.network.effects import group_effects

if TYPE_CHECKING:
    from bayes_mex.specifications.network.model import Network


def side_by_side(model: Network, table: pd.DataFrame, intervals: str) -> pd.DataFrame:
    """A summary's first four columns, for each regressor and for its contextual twin."""
    own, table = model._own_terms, pd.DataFrame(table).iloc[:, :4]
    twins = [f"W_{term}" if term in model._contextual_terms else None for term in own]
    halves = [table.loc[own].add_prefix("own_"), table.reindex(twins).set_axis(own).add_prefix("contextual_")]
    return Summary.of(pd.concat(halves, axis=1), f"Own and contextual effects, with {intervals} intervals")


def influence_title(term: str | None) -> str:
    return f"Influence of a unit {'shock' if term is None else f'more {term}'} on the group's total outcome"


class NetworkEstimate(Estimate):
    """What `Network.estimate()` returns."""

    model: Network

    @property
    def pseudo_r2(self) -> float:
        """One less the innovations' sum of squares over that of the centred outcome. It can be negative."""
        return float(self.details["pseudo_r2"])

    def own_and_contextual(self, prob: float = 0.95) -> pd.DataFrame:
        """Each regressor's own effect beside the effect of the same trait in those whom a person names."""
        return side_by_side(self.model, self.summary(prob), f"{100 * prob:g}% Wald")

    def effects(self, level: str | None = None, prob: float = 0.95) -> pd.DataFrame:
        """Each group's effect. Its error counts the group's own noise and that of the parameters.

        Random effects are conditional means. Errors take the innovations to have one variance.
        """
        model = self.model
        if level not in (None, model._group):
            raise BayesMexError(
                f"This model has no level {level!r}. {suggestion(str(level), [model._group])}"
            )

        def means(draws: Draws) -> pd.DataFrame:
            return pd.DataFrame(
                group_effects(model._sample, model._values(draws))[0], columns=model._group_ids
            )

        table = self._delta(means, prob, "")
        noise = group_effects(model._sample, model._values(Draws(self.params.to_frame().T)))[1][0]
        table = _wald(table["estimate"], np.hypot(table["std_error"], noise), prob)
        return Summary.of(table, f"Effects of {model._group}, with {100 * prob:g}% Wald intervals")

    def influence(self, term: str | None = None, prob: float = 0.95) -> pd.DataFrame:
        """What a unit shock to each person, or one more unit of a regressor, adds to the group's total outcome."""
        labels = self.model._design.labels

        def values(draws: Draws) -> pd.DataFrame:
            return pd.DataFrame(self.model._influence(draws, term)(slice(None)), columns=labels)

        return self._delta(values, prob, influence_title(term))

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        return facts | {"Fit": f"{facts['Fit']}, pseudo R² {self.pseudo_r2:.3f}"}
