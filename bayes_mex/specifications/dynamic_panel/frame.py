"""A balanced panel's `Layout` as the frame of a structure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayes_mex.data.frame import Frame, Terms
from bayes_mex.data.weights.weights import Weights
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.dynamic_panel.layout import Layout, stacked


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelFrame(Frame):
    layout: Layout

    @classmethod
    def of(cls, layout: Layout, weights: Mapping[str, Weights]) -> PanelFrame:
        return cls(
            layout=layout,
            terms=Terms(layout.design, layout.own_columns, periods=layout.period_terms),
            y=layout.y[:, layout.initial :].ravel(),
            regressors=stacked(layout.regressors),
            labels=layout.labels,
            weights=weights,
            order=layout.cells,
            periods=layout.regressors.shape[1],
            start=layout.y[:, 0] if layout.initial else None,
        )

    def changed(self, data: pd.DataFrame) -> Self:
        regressors, periods, cells, labels = self.layout.read(data)
        return replace(self.over(regressors, periods), order=cells, labels=labels)

    def over(self, regressors: Array, periods: Array) -> Self:
        """The frame of other regressors (unit, period, term), in these periods. Its rows go unit by unit."""
        layout = self.layout
        return replace(
            self,
            regressors=stacked(regressors),
            labels=pd.RangeIndex(len(regressors) * len(periods)),
            order=None,
            periods=len(periods),
            start=layout.y[:, periods[0]] if layout.initial else None,
            ahead=np.asarray(periods >= layout.regressors.shape[1]),
        )
