"""The points of a Moran scatter plot: each residual against the mean of its neighbours'."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mex.components.structure import Structure
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array, Sparse

_TITLES = {"trend": "Residuals from the trend", "error": "The model's errors"}


class Scatter(NamedTuple):
    own: Array
    neighbours: Array


def moran_points(structure: Structure, residuals: pd.DataFrame) -> dict[str, Scatter]:
    """By title. Regional effects show the regions' means, and a panel shows every period."""
    frame = structure.frame
    for level in structure.random:
        if (matrix := level.neighbours) is not None:
            means = residuals["trend"].groupby(frame.in_table_order(frame.codes[level.column])).mean()
            title = f"Mean residuals from the trend, by {level.column}"
            return {title: _points(matrix, means.reindex(range(level.size)).to_numpy()[:, None])}
    if not frame.weights:
        raise BayesMexError(
            "This model has no weights, so it has no Moran plot. bm.moran_check takes any weights."
        )
    roles = {"trend": ["lag", "error"], "error": ["error", "lag"]}
    found = {}
    for kind in residuals.columns.intersection(list(_TITLES)):
        role = next(own for own in (*roles[kind], *frame.weights) if own in frame.weights)
        values = np.full(len(frame.y), np.nan)
        values[frame.in_table_order(np.arange(len(values)))] = residuals[kind]
        found[_TITLES[kind]] = _points(frame.weights[role].matrix, values.reshape(frame.units, -1))
    return found


def _points(matrix: Sparse, values: Array) -> Scatter:
    """Of units by periods, standardised. A unit needs a value, and a neighbour that has one."""
    known = np.isfinite(values)
    scores = np.where(known, (values - np.nanmean(values)) / np.nanstd(values), 0.0)
    sums = abs(matrix) @ known
    shown = known & (sums > 0)
    return Scatter(scores[shown], (matrix @ scores)[shown] / sums[shown])
