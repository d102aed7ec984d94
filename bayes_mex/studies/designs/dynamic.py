"""Simulated dynamic panels: the design of Yang (2022), and a short panel for the posterior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mex.errors import check_choice
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.filters import Exponential
from bayes_mex.specifications.dynamic_panel import DynamicPanel
from bayes_mex.studies import networks
from bayes_mex.studies.results import Row, estimate_rows, posterior_rows


def simulate_panel(
    weights: tuple[Sparse, Sparse, Sparse],
    truth: dict[str, float],
    x: Array,
    errors: Array,
    effects: Array,
    start: Array,
) -> pd.DataFrame:
    """A long table from y₀ = `start`. `x` and `errors` are periods by units, and their first rows go unused."""
    lag, space_time, error = map(Exponential, weights)
    y = [start]
    for regressor, shocks in zip(x[1:], errors[1:], strict=True):
        past = truth["tau"] * y[-1] + space_time.apply(truth.get("alpha_space_time", 0.0), y[-1])
        now = truth["x"] * regressor + effects + error.solve(truth.get("alpha_error", 0.0), shocks)
        y.append(lag.solve(truth["alpha_lag"], past + now))
    period, unit = np.indices(x.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "period": period, "y": np.ravel(y), "x": x.ravel()})


@dataclass(frozen=True)
class Yang:
    """Tables 4.1 and 4.2: MESDPS(1,1,1) on queen, rook and queen contiguity of a `side` × `side` lattice.

    The paper gives no initial condition. A standard normal y₀ without a burn-in reproduces its biases.
    `errors` is "normal", "mixture" or "gamma".
    """

    side: int = 7
    periods: int = 3
    tau: float = 0.5
    alpha: float = 1.1
    errors: str = "normal"

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        check_choice("errors", self.errors, ("normal", "mixture", "gamma"))
        n, shape = self.side**2, (self.periods + 1, self.side**2)
        order = rng.permutation(n)
        lattices = networks.queen(self.side, self.side), networks.rook(self.side, self.side)
        queen, rook = (w.normalized("row").matrix[order][:, order] for w in lattices)
        errors = rng.standard_normal(shape)
        if self.errors == "mixture":
            errors *= np.where(rng.random(shape) < 0.1, 5, 1) / np.sqrt(3.4)
        elif self.errors == "gamma":
            errors = (rng.gamma(2, size=shape) - 2) / np.sqrt(2)
        truth = {"x": 1.0, "tau": self.tau}
        truth |= dict.fromkeys(("alpha_lag", "alpha_space_time", "alpha_error"), self.alpha)
        effects = 10 + rng.random(n) + rng.standard_normal(n)
        x, start = 2 * rng.standard_normal(shape), rng.standard_normal(n)
        data = simulate_panel((queen, rook, queen), truth, x, errors, effects, start)
        model = DynamicPanel(
            "y ~ x", data, unit="unit", time="period", lag=queen, space_time=rook, error=queen
        )
        rows = []
        for method in ("cqml", "m"):
            found = model.estimate(method=method)
            sigma, error = found.params["sigma"], found.std_errors["sigma"]
            variance = {"truth": 1.0, "estimate": sigma**2, "std_error": 2 * sigma * error}
            rows += [
                *estimate_rows(found, truth, method),
                {"method": method, "parameter": "variance", **variance},
            ]
        return rows


@dataclass(frozen=True)
class ShortPanel:
    """The posterior of MESDPS(1,0,0) on a rook lattice, observed in `periods` periods after a burn-in.

    The default `beta` is so weak that the conditional likelihood finds a persistence near 0.2. Each
    posterior has one chain of `draws`.
    """

    side: int = 20
    periods: int = 5
    persistence: float = 0.5
    alpha_lag: float = -0.3
    beta: float = 0.7
    draws: int = 600
    robust: bool = False

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        n, burn = self.side**2, 20
        rook = networks.rook(self.side, self.side).normalized("row").matrix
        truth = {"x": self.beta, "tau": self.persistence - 1, "alpha_lag": self.alpha_lag}
        x, errors = rng.standard_normal((2, burn + self.periods, n))
        data = simulate_panel((rook, rook, rook), truth, x, errors, rng.standard_normal(n), np.zeros(n))
        model = DynamicPanel("y ~ x", data[data["period"] >= burn], unit="unit", time="period", lag=rook)
        truth = {"x": self.beta, "persistence": self.persistence, "alpha_lag": self.alpha_lag, "sigma": 1.0}
        rows = estimate_rows(model.estimate(method="cqml"), truth, "cqml")
        rows += estimate_rows(found := model.estimate(), truth, "m")
        if found.converged or not self.robust:
            fit = model.fit(self.draws, 1, int(rng.integers(2**31)), self.robust, progress=False)
            rows += posterior_rows(fit, truth, "robust posterior" if self.robust else "posterior")
        return rows


DESIGNS = {"dynamic": Yang(), "dynamic_posterior": ShortPanel()}
