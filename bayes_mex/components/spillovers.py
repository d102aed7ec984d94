"""Impacts split by the number of links that they travel (LeSage and Pace 2009)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.data.formula.design import INTERCEPT
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Sparse
from bayes_mex.numerics.filters import Filter


@dataclass(frozen=True)
class Channel:
    """The lag filter, the own terms, and the weights and terms of the contextual effects."""

    lag: Filter
    terms: Sequence[str]
    context: Sparse | None = None
    contextual: Sequence[str] = ()

    @property
    def parameter(self) -> str:
        return f"{self.lag.prefix}_lag"

    @property
    def row_normalized(self) -> bool:
        sums = self.lag.matrix.sum(axis=1)
        return bool(np.allclose(sums[sums != 0], 1))

    def by_order(self, draws: Draws, orders: int) -> pd.DataFrame:
        """A row for each draw, and a column for each (term, order). A contextual term adds one link."""
        series = self.lag.inverse_series(draws[self.parameter], orders + 1)
        ones = np.ones(self.lag.n)
        reached = np.column_stack([ones, 0 * ones if self.context is None else self.context @ ones])
        means = np.empty((orders + 1, 2))
        for order in range(orders + 1):
            means[order], reached = reached.mean(axis=0), self.lag.lag(reached)
        parts = {}
        for term in self.terms:
            if term != INTERCEPT:
                values = draws[term][:, None] * series * means[:, 0]
                if term in self.contextual:
                    values[:, 1:] += draws[f"W_{term}"][:, None] * (series * means[:, 1])[:, :-1]
                parts[term] = pd.DataFrame(values)
        if not parts:
            raise BayesMexError("The model has no regressors, so there are no impacts.")
        return pd.concat(parts, axis=1, names=["term", "order"])
