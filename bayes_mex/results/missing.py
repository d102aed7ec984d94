"""The outcomes that a model integrated out, summarised."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes_mex.data.frame import Frame
from bayes_mex.errors import check_probability
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.report.summary import Summary

# From positions among the missing outcomes to the means and sds of their normal laws, draws by outcomes.
Laws = Callable[[Array], tuple[Array, Array]]
_COLUMNS = ["mean", "sd", "lower", "upper"]


def summarize_missing(frame: Frame, laws: Laws | None, draws: int, prob: float, kind: str) -> pd.DataFrame:
    """Each outcome's mixture over the draws. `kind` says in the title what the intervals allow for."""
    check_probability(prob)
    listed = np.flatnonzero(frame.predictable)
    labels = frame.gaps.labels[listed]
    table = np.empty((len(labels), len(_COLUMNS)))
    for part in chunks(len(labels), draws, 1_000_000):
        assert laws is not None
        means, sds = laws(listed[part])
        centre, spread = means.mean(axis=0), np.sqrt(means.var(axis=0) + (sds * sds).mean(axis=0))
        means, sds = (means - centre) / spread, sds / spread
        ends = [centre + spread * _quantile(means, sds, (1 + side * prob) / 2) for side in (-1, 1)]
        table[part] = np.column_stack([centre, spread, *ends])
    title = f"Missing values of {frame.design.outcome}, with {100 * prob:g}% {kind} intervals"
    return Summary.of(pd.DataFrame(table, labels, _COLUMNS), title)


def _quantile(means: Array, sds: Array, share: float) -> Array:
    """Of standardised mixtures of normals. Newton's method on the normal scores, in which they are nearly linear."""
    target = ndtri(share)
    points = np.full(means.shape[1], target)
    for _ in range(50):
        standard = (points - means) / sds
        scores = ndtri(ndtr(standard).mean(axis=0))
        slopes = (np.exp((scores * scores - standard * standard) / 2) / sds).mean(axis=0)
        steps = np.clip((target - scores) / slopes, -0.5, 0.5)
        points += steps
        if np.abs(steps).max() < 1e-3:
            break
    return points
