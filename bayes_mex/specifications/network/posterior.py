"""The posterior of a network model."""

from __future__ import annotations

from typing import Any

import pandas as pd

from bayes_mex.components.draws import describe
from bayes_mex.numerics.arrays import chunks
from bayes_mex.report.summary import Summary
from bayes_mex.results.posterior import Posterior, working
from bayes_mex.results.run import interval_name
from bayes_mex.specifications.network.engine import NetworkEngine
from bayes_mex.specifications.network.results import influence_title, side_by_side


class NetworkPosterior(Posterior):
    """What `Network.fit()` returns."""

    @property
    def _engine(self) -> NetworkEngine:
        return self.model.engine

    def own_and_contextual(self, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Each regressor's own effect beside the effect of the same trait in those whom a person names."""
        return side_by_side(
            self.model.structure.frame.terms, self.summary(prob, kind), interval_name(prob, kind)
        )

    @working("Summarising the effects")
    def effects(self, level: str | None = None, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Each group's effect, by id: mean, sd and interval."""
        return super().effects(self._engine.effects.column if level is None else level, prob, kind)

    @working("Computing influence")
    def influence(self, term: str | None = None, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """What a unit shock to each person, or one more unit of a regressor, adds to the group's total outcome."""
        labels, values = self.run.labels, self._engine.influence(self.run.draws, term)
        parts = [
            describe(values(at), labels[at], prob, kind) for at in chunks(len(labels), len(self.run.draws))
        ]
        title = f"{influence_title(term)}, with {interval_name(prob, kind)} intervals"
        return Summary.of(pd.concat(parts), title)

    def report_extras(self) -> dict[str, Any]:
        extras = (
            {"Own and contextual effects": self.own_and_contextual()}
            if self.model.structure.frame.terms.own
            else {}
        )
        if self.model.structure.lag:
            extras["The ten most influential people"] = self.influence().nlargest(10, "mean")
        return extras
