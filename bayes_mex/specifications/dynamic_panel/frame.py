"""A panel's `Layout` as the frame of a structure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayes_mex.data.frame import Frame
from bayes_mex.data.weights.weights import Weights
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.dynamic_panel.layout import Layout, stacked


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelFrame(Frame):
    layout: Layout

    @classmethod
    def of(cls, layout: Layout, weights: Mapping[str, Weights]) -> PanelFrame:
        """A fixed effect fits its unit's only outcome exactly. A unit that has none gets a stand-in for that one."""
        grid, pinned = layout.grid, np.zeros_like(layout.grid.seen)
        if not layout.random:
            few = np.flatnonzero(grid.seen.sum(axis=1) < 2)
            pinned[few, grid.seen[few].argmax(axis=1)] = True
        order, labels = grid.listed(grid.seen & ~pinned)
        unseen = np.flatnonzero(~grid.seen & ~pinned)
        return cls(
            layout=layout,
            terms=layout.terms,
            y=layout.y[:, layout.initial :].ravel(),
            regressors=stacked(layout.regressors),
            labels=labels,
            weights=weights,
            order=order,
            periods=layout.regressors.shape[1],
            codes=_codes(layout, layout.regressors.shape[1]),
            start=layout.y[:, 0] if layout.initial else None,
            unseen=unseen if len(unseen) else None,
        )

    @property
    def whole(self) -> Self:
        if self.unseen is None:
            return self
        order, labels = self.layout.grid.listed(self.layout.grid.present)
        return replace(self, order=order, labels=labels, unseen=None)

    @property
    def predictable(self) -> Array:
        layout = self.layout
        has_level = layout.random | layout.seen.any(axis=1, keepdims=True)
        return np.asarray((layout.grid.present[:, layout.initial :] & has_level).ravel()[~self.seen])

    def _labels_of(self, rows: Array) -> pd.Index:
        return self.layout.grid.labels_of(rows)

    @property
    def places(self) -> tuple[Array, pd.Index]:
        return np.arange(self.units), self.layout.units.rename(self.layout.grid.unit)

    def by_unit(self, by_design_row: Array) -> Array:
        """Over the modelled periods that a unit has. A unit that has none gets the others' mean."""
        rows = self.layout.grid.rows[:, self.layout.initial :]
        counts = (rows >= 0).sum(axis=1)
        means = np.einsum("it,itc->ic", rows >= 0, by_design_row[rows]) / np.maximum(counts, 1)[:, None]
        means[counts == 0] = means[counts > 0].mean(axis=0)
        return np.asarray(means)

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
            codes=_codes(layout, len(periods)),
            unseen=None,
            start=layout.y[:, periods[0]] if layout.initial else None,
            ahead=np.asarray(periods >= layout.regressors.shape[1]),
        )


def _codes(layout: Layout, periods: int) -> dict[str, Array]:
    return {layout.grid.unit: np.repeat(np.arange(len(layout.units)), periods)} if layout.random else {}
