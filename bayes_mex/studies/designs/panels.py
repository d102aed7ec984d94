"""Simulated panels with gaps, random effects, or variances that differ between units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_mex.checks.finding import reports
from bayes_mex.components.process import PROCESSES
from bayes_mex.errors import check_choice, collected
from bayes_mex.specifications.dynamic_panel import DynamicPanel, StaticPanel
from bayes_mex.studies.results import Row, estimate_rows, posterior_rows
from bayes_mex.studies.samples import LAGS, long_table, scattered_map


@dataclass(frozen=True)
class Static:
    """A Durbin panel. `gaps` is "none", or what a random `share` of the rows lack: "outcomes", or the whole "rows".

    `correlation` is that of the unit effects with the lasting part of x. Each posterior has one chain of `draws`.
    """

    process: str = "mess"
    effects: str = "fixed"
    gaps: str = "none"
    n: int = 100
    periods: int = 5
    share: float = 0.2
    slope: float = 1.0
    correlation: float = 0.0
    draws: int = 0

    @property
    def truth(self) -> dict[str, float]:
        lag = f"{PROCESSES[self.process].prefix}_lag"
        return {"x": self.slope, "W_x": self.slope / 2, lag: LAGS[self.process]}

    def model(self, rng: np.random.Generator) -> StaticPanel:
        check_choice("gaps", self.gaps, ("none", "outcomes", "rows"))
        w, (lasting, own) = scattered_map(self.n)[1], rng.standard_normal((2, self.n))
        x, errors = rng.standard_normal((2, self.periods, self.n))
        x, effects = x + lasting, self.correlation * lasting + np.sqrt(1 - self.correlation**2) * own
        right = 1 + self.slope * (x + (w.matrix @ x.T).T / 2) + effects + errors
        data = long_table(PROCESSES[self.process](w.matrix).solve(LAGS[self.process], right.T).T, x)
        if self.gaps != "none":
            data.loc[rng.choice(len(data), round(self.share * len(data)), replace=False), "y"] = np.nan
        is_last_trace = (data.groupby("unit")["y"].transform("count") == 0) & (data["time"] == 0)
        return StaticPanel(
            "y ~ x",
            data[data["y"].notna() | is_last_trace] if self.gaps == "rows" else data,
            unit="unit",
            time="time",
            lag=w,
            contextual=True,
            process=self.process,
            effects=self.effects,
            missing="integrate",
        )

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        with collected() as said:
            model = self.model(rng)
            rows = estimate_rows(model.estimate(), self.truth)
        if self.draws:
            rows += posterior_rows(
                model.fit(self.draws, 1, int(rng.integers(2**31)), progress=False), self.truth
            )
        return [*rows, {"method": "estimate", "parameter": "warns", "value": bool(said)}]


@dataclass(frozen=True)
class UnequalUnits:
    """A dynamic panel in which the units with more ties than the median have `ratio` times the others' sd.

    Variances that follow the network are those that bias the usual estimate.
    """

    process: str = "mess"
    n: int = 200
    periods: int = 6
    ratio: float = 3.0

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        w, unseen = scattered_map(self.n)[1], 20
        ties = w.matrix.multiply(w.matrix.T).sum(axis=1) + 1e-9 * np.arange(self.n)
        sds, lag = np.where(ties > np.median(ties), self.ratio, 1.0), PROCESSES[self.process](w.matrix, "lag")
        (x, y), effects = rng.standard_normal((2, unseen + self.periods, self.n)), rng.standard_normal(self.n)
        for t in range(1, len(y)):
            y[t] = lag.solve(LAGS[self.process], 0.4 * y[t - 1] + x[t] + effects + sds / sds.mean() * y[t])
        data, truth = (
            long_table(y[unseen:], x[unseen:]),
            {"x": 1.0, "persistence": 0.4, lag.name: LAGS[self.process]},
        )
        model = DynamicPanel("y ~ x", data, unit="unit", time="time", lag=w, process=self.process)
        usual = model.estimate()
        warns = any(reports(note, "unequal_variances") for note in usual.notes)
        rows = [*estimate_rows(usual, truth), *estimate_rows(model.estimate(robust=True), truth, "robust")]
        return [*rows, {"method": "estimate", "parameter": "warns", "value": warns}]


DESIGNS = {"static-panel": Static(), "dynamic-variances": UnequalUnits()}
