"""Designs with Student-t errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mex.components.process import PROCESSES
from bayes_mex.specifications.multilevel import Level, Multilevel
from bayes_mex.studies.networks import rook
from bayes_mex.studies.results import Row, estimate_rows, posterior_rows


@dataclass(frozen=True)
class RegionalTails:
    """People with t errors of scale one, in regions on a square lattice. With draws=0, only the estimate.

    The effects are a SAR process with ρ = 0.5 on row-normalised rook contiguity, or else independent.
    """

    nu: float = 3.0
    side: int = 10
    people: int = 5
    sd: float = 0.7
    spatial: bool = True
    draws: int = 0

    def sample(self, rng: np.random.Generator) -> tuple[Multilevel, dict[str, float]]:
        """A model of simulated data, and the truth."""
        weights, count = rook(self.side, self.side).normalized("row"), self.side**2
        truth = {"Intercept": 1.0, "x": 0.5, "sigma": 1.0, "nu": self.nu, "sigma_region": self.sd}
        effects = self.sd * rng.standard_normal(count)
        if self.spatial:
            truth["rho_region"] = 0.5
            effects = PROCESSES["sar"](weights.sparse).solve(truth["rho_region"], effects)
        region = np.repeat(np.arange(count), self.people)
        x, errors = rng.standard_normal(len(region)), rng.standard_t(self.nu, len(region))
        y = truth["Intercept"] + truth["x"] * x + effects[region] + errors
        data = pd.DataFrame({"y": y, "x": x, "region": region})
        level = Level("region", weights if self.spatial else None)
        return Multilevel("y ~ x", data, levels=[level], family="student"), truth

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        model, truth = self.sample(rng)
        if not self.draws:
            estimate = model.estimate()
            warned = {"method": "estimate", "parameter": "warned", "value": float(bool(estimate.notes))}
            return [*estimate_rows(estimate, truth), warned]
        fit = model.fit(self.draws, 1, int(rng.integers(2**31)), progress=False)
        diverged = {
            "method": "posterior",
            "parameter": "divergences",
            "value": fit.diagnostics["divergences"],
        }
        return [*posterior_rows(fit, truth), diverged]


DESIGNS = {
    "multilevel-student": RegionalTails(),
    "multilevel-student-posterior": RegionalTails(side=6, draws=400),
}
