"""Impacts, in all and by the number of links that they travel (LeSage and Pace 2009)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.process import Process
from bayes_mex.data.formula.design import INTERCEPT
from bayes_mex.data.frame import Terms
from bayes_mex.errors import BayesMexError, warn
from bayes_mex.numerics.arrays import Array


@dataclass(frozen=True)
class Channel:
    """How regressors reach other units' outcomes in the same period."""

    lag: Process
    terms: Terms

    @property
    def row_normalized(self) -> bool:
        sums = self.lag.matrix.sum(axis=1)
        return bool(np.allclose(sums[sums != 0], 1))

    def averages(self, draws: Draws, by_unit: Array) -> Array:
        """The mean effect on the outcome of each column of changes: one row, or one for each draw."""
        return by_unit.mean(axis=0, keepdims=True)

    def by_order(self, draws: Draws, orders: int) -> pd.DataFrame:
        """A row for each draw, and a column for each (term, order). A contextual term adds one link."""
        if (beyond := float(np.mean(draws[self.lag.name] <= -self.lag.bound))) > 0.01:
            warn(
                f"In {beyond:.0%} of the draws {self.lag.name} is below {-self.lag.bound:.3g}, where effects grow with "
                "each link and do not add up to the total. Use impacts()."
            )
        series = self.lag.inverse_series(draws[self.lag.name], orders + 1)
        ones, context = np.ones(self.lag.n), self.terms.context
        reached = [np.column_stack([ones, 0 * ones if context is None else context @ ones])]
        for _ in range(orders):
            reached.append(self.lag.lag(reached[-1]))
        means = self.averages(draws, np.hstack(reached)).reshape(-1, orders + 1, 2)
        parts = {}
        for term in self.terms.own_names:
            if term != INTERCEPT:
                values = draws[term][:, None] * series * means[..., 0]
                if term in self.terms.lagged_names:
                    values[:, 1:] += draws[f"W_{term}"][:, None] * (series * means[..., 1])[:, :-1]
                parts[term] = pd.DataFrame(values)
        if not parts:
            raise BayesMexError("The model has no regressors, so there are no impacts.")
        return pd.concat(parts, axis=1, names=["term", "order"])


def impact_draws(draws: Draws, terms: Terms, averages: Array) -> pd.DataFrame:
    """Each regressor's impacts from `multipliers`."""
    columns: dict[tuple[str, str], Array] = {}
    for term in terms.own_names:
        if term != INTERCEPT:
            both = draws[term][:, None] * averages[:, 0]
            if term in terms.lagged_names:
                both = both + draws[f"W_{term}"][:, None] * averages[:, 1]
            direct, total = both.T
            columns |= {(term, "direct"): direct, (term, "indirect"): total - direct, (term, "total"): total}
    if not columns:
        raise BayesMexError("The model has no regressors, so there are no impacts.")
    return pd.DataFrame(columns).rename_axis(columns=["term", "effect"])
