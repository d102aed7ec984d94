"""The Monte Carlo design of Su and Yang (2018, section 5), and variations on it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.special

from bayes_mex.errors import check_choice
from bayes_mex.numerics.arrays import Array
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications.transformed_panel import TransformedPanel
from bayes_mex.studies.results import Row, estimate_rows, posterior_rows

_RATIO = 0.25  # of each effect's variance to the idiosyncratic one


@dataclass(frozen=True)
class BoxCoxPanel:
    """h(y) = β₀ + β₁ x₁ + β₂ h(x₂) + μ + η + v, with x₁ uniform on (0, 5), x₂ log-normal and v of variance 1.

    With `errors="mixture"` a `share` of the v have `spread` times the others' standard deviation; with
    "gamma" they are centred gamma variates of shape `spread`. Estimates are reported in the paper's
    parameters: the `variance` of v, and the ratios `phi_unit` and `phi_time` of the effects' variances to it.
    `draws` above 0 adds the posterior, and `missing` is the share of rows removed at random.
    """

    units: int = 25
    periods: int = 25
    errors: str = "normal"
    share: float = 0.05
    spread: float = 5.0
    power: float = 0.1
    intercept: float = 20.0
    slope_1: float = 5.0
    slope_2: float = 1.0
    missing: float = 0.0
    bootstrap: bool = True
    rescale: bool = False
    draws: int = 0

    def _errors(self, size: int, rng: np.random.Generator) -> Array:
        check_choice("errors", self.errors, ("normal", "mixture", "gamma"))
        normal, gross, p = rng.standard_normal(size), rng.random(size) < self.share, self.share
        if self.errors == "mixture":
            return np.where(gross, self.spread * normal, normal) / math.sqrt(1 - p + p * self.spread**2)
        if self.errors == "gamma":
            skewed = rng.gamma(self.spread, size=size) - self.spread
            return np.where(gross, skewed, normal) / math.sqrt(1 - p + p * self.spread)
        return normal

    def data(self, rng: np.random.Generator) -> pd.DataFrame:
        """One simulated panel. An error that would leave the Box-Cox range is drawn again."""
        n = self.units * self.periods
        unit, period = np.divmod(np.arange(n), self.periods)
        x1, x2 = rng.uniform(0, 5, n), rng.lognormal(size=n)
        mean = self.intercept + self.slope_1 * x1 + self.slope_2 * scipy.special.boxcox(x2, self.power)
        for codes, size in ((unit, self.units), (period, self.periods)):
            mean += rng.normal(0, math.sqrt(_RATIO), size)[codes]
        values = mean + self._errors(n, rng)
        for _ in range(100_000):
            if not (outside := self.power * values <= -1).any():
                break
            values[outside] = mean[outside] + self._errors(int(outside.sum()), rng)
        y = scipy.special.inv_boxcox(values, self.power)
        table = pd.DataFrame({"unit": unit, "time": period, "y": y, "x1": x1, "x2": x2})
        return table[rng.random(n) >= self.missing]

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        model = TransformedPanel("y ~ x1 + x2", self.data(rng), unit="unit", time="time", transformed=["x2"])
        truth = {"Intercept": self.intercept, "x1": self.slope_1, "x2": self.slope_2, "lambda": self.power}
        seed, estimates = int(rng.integers(2**31)), {"hessian": model.estimate()}
        if self.bootstrap:
            estimates["bootstrap"] = model.estimate(robust=True, rescale=self.rescale, seed=seed)
        rows = []
        for method, estimate in estimates.items():
            rows += estimate_rows(estimate, truth, method) + _variance_rows(estimate, method)
            if "outside_share" in estimate.details:
                rows.append(
                    {"method": method, "parameter": "outside", "value": estimate.details["outside_share"]}
                )
        if self.draws:
            truth |= {"sigma_unit": math.sqrt(_RATIO), "sigma_time": math.sqrt(_RATIO), "sigma": 1.0}
            rows += posterior_rows(model.fit(self.draws, 2, seed, progress=False), truth)
        return rows


def _variance_rows(estimate: Estimate, method: str) -> list[Row]:
    """Wald intervals in the paper's parameters. A ratio at zero counts, with the interval (0, 0)."""
    if not estimate.converged:
        return []
    sigma, rows = estimate.params["sigma"], []
    roots = dict(zip(estimate.params.index, np.nan_to_num(estimate.cov_root), strict=True))
    found = {"variance": (1.0, sigma**2, {"sigma": 2 * sigma})}
    for level in ("unit", "time"):
        ratio = estimate.params[f"sigma_{level}"] / sigma
        found[f"phi_{level}"] = (
            _RATIO,
            ratio**2,
            {f"sigma_{level}": 2 * ratio / sigma, "sigma": -2 * ratio**2 / sigma},
        )
    for name, (truth, value, slopes) in found.items():
        error = float(np.linalg.norm(sum(slope * roots[own] for own, slope in slopes.items())))
        interval = {"std_error": error, "lower": value - 1.96 * error, "upper": value + 1.96 * error}
        rows.append({"method": method, "parameter": name, "truth": truth, "estimate": value, **interval})
    return rows


DESIGNS = {
    "transformed_rmse": BoxCoxPanel(units=30, periods=10, bootstrap=False),
    "transformed_coverage": BoxCoxPanel(),
    "transformed_range": BoxCoxPanel(power=0.5, intercept=1.0, slope_1=0.4, slope_2=0.3),
}
