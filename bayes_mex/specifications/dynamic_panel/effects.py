"""A panel's estimate, with its unit effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.errors import BayesMexError
from bayes_mex.report.summary import Summary
from bayes_mex.results.estimate import Estimate, t_dof, wald
from bayes_mex.specifications.dynamic_panel.layout import Layout


def check_level(layout: Layout, level: str | None) -> None:
    if level is not None and level != layout.grid.unit:
        raise BayesMexError(
            f"This panel has no level {level!r}. effects() gives those of {layout.grid.unit}; any period effects "
            "are rows of summary()."
        )


def by_unit(layout: Layout, table: pd.DataFrame, intervals: str) -> pd.DataFrame:
    """A table of effects, with its ids and what to know of it. A fixed effect needs an outcome."""
    table, notes = table.set_axis(layout.units.rename(layout.grid.unit)), []
    if not layout.random:
        table.loc[~layout.seen.any(axis=1)] = np.nan
        notes.append("Fixed effects hold the intercept, and all else that is constant in time.")
    kind = "Random" if layout.random else "Fixed"
    return Summary.of(table, f"{kind} effects of {layout.grid.unit}, with {intervals} intervals", notes=notes)


class PanelEstimate(Estimate):
    """What `StaticPanel.estimate()` returns."""

    def _with_effects(self, draws: Draws) -> Draws:
        engine = self.model.engine
        return Draws(draws.frame, {f"effect_{engine.layout.grid.unit}": engine.effects(draws, None)})

    def effects(self, level: str | None = None, prob: float = 0.95) -> pd.DataFrame:
        """Each unit's effect μ by id. Its error adds the parameters' uncertainty to that of the unit's own mean.

        `level` may name the unit column, as for other models.
        """
        engine = self.model.engine
        check_level(engine.layout, level)
        variances = engine.effect_variances(self._point())
        means = self.delta_method(lambda draws: pd.DataFrame(engine.effects(draws, None)), prob, "")
        table = wald(
            means["estimate"], np.sqrt(means["std_error"] ** 2 + variances), prob, t_dof(self.details)
        )
        return by_unit(engine.layout, table, f"{100 * prob:g}% Wald")
