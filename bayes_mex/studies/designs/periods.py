"""Panels with period effects and few units, where dummies alone would bias the spatial lag."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mex.components.process import PROCESSES
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import check_choice
from bayes_mex.specifications.dynamic_panel import DynamicPanel, StaticPanel
from bayes_mex.studies.networks import nearest_neighbours
from bayes_mex.studies.results import Row, estimate_rows, posterior_rows

_LAGS = {"mess": -0.5, "sar": 0.4}
_BURN_IN = 30


@functools.cache
def _map(n: int) -> Weights:
    return nearest_neighbours(np.random.default_rng(0).random((n, 2)), 8)


@dataclass(frozen=True)
class PeriodEffects:
    """The coverage of a lag, a slope, the last period's term, and in a `dynamic` panel the persistence.

    The errors' variances differ between units by up to the factor `variances`. Each posterior has two chains
    of `draws`; with none, only the estimates are studied.
    """

    dynamic: bool = False
    process: str = "mess"
    n: int = 25
    periods: int = 20
    variances: float = 1.0
    draws: int = 300

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        check_choice("process", self.process, tuple(PROCESSES))
        data, truth = self._sample(rng)
        kind = DynamicPanel if self.dynamic else StaticPanel
        model = kind(
            "y ~ x", data, unit="unit", time="time", lag=_map(self.n), time_effects=True, process=self.process
        )
        rows = estimate_rows(model.estimate(), truth)
        if isinstance(model, StaticPanel):
            rows += estimate_rows(model.estimate(robust=True), truth, "robust")
            rows += estimate_rows(model.estimate(cluster="unit"), truth, "cluster")
        if self.draws:
            rows += posterior_rows(model.fit(self.draws, 2, int(rng.integers(2**31)), progress=False), truth)
        return rows

    def _sample(self, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
        lag, value = PROCESSES[self.process](_map(self.n).matrix, "lag"), _LAGS[self.process]
        slope, persistence, length = 0.5, 0.3 * self.dynamic, _BURN_IN + self.periods
        x, errors = rng.standard_normal((2, length, self.n))
        errors *= np.geomspace(1, self.variances, self.n) ** 0.5
        effects, levels, y = rng.standard_normal(self.n), rng.standard_normal(length), np.zeros_like(x)
        for t in range(1, length):
            y[t] = lag.solve(value, persistence * y[t - 1] + slope * x[t] + effects + levels[t] + errors[t])
        time, unit = np.indices((self.periods, self.n)).reshape(2, -1)
        data = {"unit": unit, "time": time, "y": y[_BURN_IN:].ravel(), "x": x[_BURN_IN:].ravel()}
        last = levels[-1] - levels[_BURN_IN + self.dynamic]
        truth = {"x": slope, lag.name: value, f"time[{self.periods - 1}]": last}
        return pd.DataFrame(data), truth | ({"persistence": persistence} if self.dynamic else {})


DESIGNS = {"period-effects": PeriodEffects()}
