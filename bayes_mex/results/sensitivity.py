"""Prior and likelihood sensitivity by power scaling (Kallioinen et al. 2024)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array
from bayes_mex.report.summary import Summary
from bayes_mex.results.run import Run
from bayes_mex.results.smoothing import smoothed_weights

_POWER, _THRESHOLD = 1.01, 0.05


def _sensitivity(values: Array, log_density: Array) -> Array:
    """The cumulative Jensen-Shannon distance by which each column moves, per doubling of the power."""
    if np.ptp(log_density) < 1e-6:
        return np.zeros(values.shape[1])
    # Leaving an observation out is a power of zero on its likelihood, so the same smoother serves.
    ratios = np.outer(log_density - log_density.mean(), 1 - np.array([1 / _POWER, _POWER]))
    lower, upper = np.exp(smoothed_weights(ratios, 1.0)[0].T)
    columns = (values - values.mean(axis=0)) / values.std(axis=0)
    powers = 1 / _POWER, _POWER
    return np.array(
        [array_stats.power_scale_sense(x[None], lower[None], upper[None], *powers) for x in columns.T]
    ).ravel()


def power_scaling(run: Run, statistics: Any) -> pd.DataFrame:
    frame = run.draws.frame
    moving = frame.loc[:, np.ptp(frame.to_numpy(), axis=0) > 0]
    if moving.empty:
        raise BayesMexError("Every parameter of this fit is fixed, so none can be sensitive.")
    priors = {name: p.prior for name, p in run.model.structure.parameters.items() if name in moving}
    stated = run.model.structure.on_prior_scale(run.draws)
    log_prior = np.sum([prior.frozen().logpdf(stated[name]) for name, prior in priors.items()], axis=0)
    table = pd.DataFrame(
        {"prior": _sensitivity(moving.to_numpy(), log_prior), "likelihood": np.nan}, moving.columns
    )
    if (likelihood := statistics.get("joint_log_likelihood")) is not None:
        table["likelihood"] = _sensitivity(moving.to_numpy(), likelihood.to_numpy().ravel())
    table["diagnosis"] = np.select(
        [table["prior"] < _THRESHOLD, table["likelihood"] >= _THRESHOLD, table["likelihood"] < _THRESHOLD],
        ["insensitive to the priors", "the priors and the data may conflict", "the priors dominate the data"],
        "sensitive to the priors",
    )
    return Summary.of(table, "Sensitivity to power scaling", notes=[f"Figures above {_THRESHOLD} matter."])
