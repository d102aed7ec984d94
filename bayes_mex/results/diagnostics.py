"""Convergence diagnostics, and what to tell the user about them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from bayes_mex.errors import examples
from bayes_mex.numerics.arrays import Array


def convergence(values: Array, index: Any, chains: int) -> pd.DataFrame:
    """Bulk and tail ESS and R-hat of each column of draws. They are undefined for a fixed parameter."""
    table = pd.DataFrame(np.nan, index=index, columns=["ess_bulk", "ess_tail", "r_hat"])
    moving = np.ptp(values, axis=0) > 0
    if moving.any():
        # Ranks are all that matter, and ArviZ takes a small range for a constant.
        moved = (values[:, moving] - values[0, moving]) / np.ptp(values[:, moving], axis=0)
        series = moved.T.reshape(int(moving.sum()), chains, -1)
        table.loc[moving, "ess_bulk"] = array_stats.ess(series, method="bulk")
        table.loc[moving, "ess_tail"] = array_stats.ess(series, method="tail", prob=(0.05, 0.95))
        if chains > 1:
            table.loc[moving, "r_hat"] = array_stats.rhat(series)
    return table


def sampler_problems(table: pd.DataFrame, statistics: Any) -> list[str]:
    """Plain warnings, by the thresholds of Vehtari et al. (2021)."""
    problems = []
    if divergences := int(statistics["diverging"].sum()):
        problems.append(
            f"{divergences:,} of {statistics['diverging'].size:,} draws diverged, so the posterior may be "
            "biased. Fit again with target_accept=0.99, or with tighter priors."
        )
    if len(high := table.index[table["r_hat"] > 1.01]):
        problems.append(
            f"The chains disagree: R-hat reaches {table['r_hat'].max():.3f}, above 1.01, for {examples(high)}. "
            "Fit again with more draws and more tuning steps."
        )
    least = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if len(low := table.index[least < 400]):
        problems.append(
            f"The effective sample size (ESS) falls to {least.min():.0f}, below 400, for {examples(low)}, so "
            "intervals are imprecise. Fit again with more draws."
        )
    return problems
