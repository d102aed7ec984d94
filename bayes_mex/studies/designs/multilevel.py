"""Designs for the multilevel model. Sato, Kuroda and Matsuda (2022) have no simulation, so these are ours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.components.process import PROCESSES
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import check_choice
from bayes_mex.specifications.multilevel import Level, Multilevel
from bayes_mex.studies.networks import rook
from bayes_mex.studies.results import Row, estimate_rows, posterior_rows

DISCRETE = ("ordinal", "bernoulli", "binomial", "poisson", "negative_binomial")


def _lattice(side: int, people: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame, Weights]:
    """People with a regressor x, regions with a regressor z, and row-normalised rook contiguity."""
    weights = rook(side, side).normalized("row")
    regions = pd.DataFrame({"region": np.arange(side**2), "z": rng.standard_normal(side**2)})
    data = pd.DataFrame({"region": np.repeat(np.arange(side**2), people)})
    return data.assign(x=rng.standard_normal(len(data))), regions, weights


@dataclass(frozen=True)
class RegionalCoverage:
    """How often 95% intervals hold the total effect d, with SAR effects on a square lattice and σ = 1."""

    variance: float = 0.02
    rho: float = 0.5
    side: int = 10
    people: int = 5
    draws: int = 500
    chains: int = 1

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        data, regions, weights = _lattice(self.side, self.people, rng)
        shocks = np.sqrt(self.variance) * rng.standard_normal(len(regions))
        total = 1 + 0.5 * regions["z"].to_numpy() + PROCESSES["sar"](weights.sparse).solve(self.rho, shocks)
        data["y"] = data["x"] + total[data["region"]] + rng.standard_normal(len(data))
        model = Multilevel("y ~ x + z", data, levels=[Level("region", weights)], regions=regions)
        rows: list[Row] = []
        for method, hyper in (("posterior", "sample"), ("plug-in", "fixed")):
            fit: Any = model.fit(
                self.draws, self.chains, int(rng.integers(2**31)), hyper=hyper, progress=False
            )
            table = fit.total_effects()
            figures = {"coverage of d": ((table["lower"] <= total) & (total <= table["upper"])).mean()}
            figures["width"] = (table["upper"] - table["lower"]).mean()
            if hyper == "sample":
                figures["divergences"] = fit.diagnostics["divergences"]
            else:
                figures["variance at zero"] = fit.estimate.params["sigma_region"] == 0
            rows += [{"method": method, "parameter": name, "value": float(x)} for name, x in figures.items()]
        return rows


@dataclass(frozen=True)
class Recovery:
    """Bias and coverage for each parameter of any family. With draws=0, only the estimate's."""

    family: str = "gaussian"
    process: str = "sar"
    side: int = 10
    people: int = 20
    draws: int = 0
    chains: int = 2

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        check_choice("process", self.process, (*PROCESSES, "bym2"))
        data, regions, weights = _lattice(self.side, self.people, rng)
        data["exposure"] = rng.uniform(0.5, 2, len(data))
        data["y"] = np.arange(len(data)) % (2 if self.family == "bernoulli" else 4)
        options: dict[str, Any] = {"levels": [Level("region", weights, self.process)], "regions": regions}
        options |= {"family": self.family, "trials": 8 if self.family == "binomial" else None}
        options["offset"] = "log(exposure)" if self.family in ("poisson", "negative_binomial") else None
        template = Multilevel("y ~ x + z", data, **options)
        values = {
            "Intercept": 0.3,
            "x": 0.5,
            "z": -0.4,
            "cut_0": -1.0,
            "cut_1": 0.0,
            "cut_2": 1.5,
            "sigma": 1.0,
        }
        values |= {
            "rho_region": 0.5,
            "alpha_region": -0.7,
            "mixing_region": 0.5,
            "sigma_region": 0.5,
            "theta": 3.0,
        }
        truth = {name: values[name] for name in template.priors}
        model = Multilevel("y ~ x + z", data.assign(y=template.simulate(truth, seed=rng)), **options)
        if not self.draws:
            return estimate_rows(model.estimate(), truth)
        fit = model.fit(self.draws, self.chains, int(rng.integers(2**31)), progress=False)
        return estimate_rows(fit.estimate, truth) + posterior_rows(fit, truth)


DESIGNS = {
    "multilevel-weak": RegionalCoverage(),
    "multilevel-gaussian": Recovery(),
    **{f"multilevel-{family}": Recovery(family, people=10, draws=400, chains=1) for family in DISCRETE},
}
