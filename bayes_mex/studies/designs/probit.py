"""Designs with a binary outcome whose latent value has a spatial term."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.process import PROCESSES
from bayes_mex.errors import check_choice
from bayes_mex.specifications.cross_section import MESS, SAR
from bayes_mex.specifications.model import Model
from bayes_mex.studies.calibration import Calibration
from bayes_mex.studies.results import Row, estimate_rows, posterior_rows
from bayes_mex.studies.samples import scattered_map

_MODELS: dict[str, Callable[..., Model]] = {"mess": MESS, "sar": SAR}


def _name(process: str, role: str) -> str:
    check_choice("process", process, _MODELS)
    check_choice("role", role, ("lag", "error"))
    return f"{PROCESSES[process].prefix}_{role}"


@dataclass(frozen=True)
class SpatialProbit:
    """Scattered units with six neighbours each, and one normal regressor. With draws=0, only the estimate.

    `strength` is the parameter of the `process`, which is the model's `role`: "lag" or "error".
    """

    process: str = "sar"
    strength: float = 0.5
    role: str = "lag"
    n: int = 400
    draws: int = 0

    def sample(self, rng: np.random.Generator) -> tuple[Model, dict[str, float]]:
        """A model of simulated data, and the truth."""
        truth = {"Intercept": -0.2, "x": 1.0, _name(self.process, self.role): self.strength}
        weights, (x, errors) = scattered_map(self.n)[1], rng.standard_normal((2, self.n))
        solve = functools.partial(PROCESSES[self.process](weights.sparse).solve, self.strength)
        mean = truth["Intercept"] + truth["x"] * x
        latent = solve(mean + errors) if self.role == "lag" else mean + solve(errors)
        data = pd.DataFrame({"y": (latent > 0).astype(int), "x": x})
        return _MODELS[self.process]("y ~ x", data, family="probit", **{self.role: weights}), truth

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        model, truth = self.sample(rng)
        if not self.draws:
            estimate = model.estimate()
            warned = {"method": "estimate", "parameter": "warned", "value": float(bool(estimate.notes))}
            return [*estimate_rows(estimate, truth), warned]
        fit = model.fit(self.draws, 1, int(rng.integers(2**31)), progress=False)
        impacts, true = fit.impacts(), model.structure.impacts(Draws.at(truth)).iloc[0]
        rows = posterior_rows(fit, truth)
        for effect in ("direct", "indirect")[: 1 + (self.role == "lag")]:
            found = zip(("estimate", "std_error", "lower", "upper"), impacts.loc["x", effect], strict=True)
            rows.append(
                {"method": "posterior", "parameter": effect, "truth": true["x", effect], **dict(found)}
            )
        return rows + [
            {"method": "posterior", "parameter": name, "value": fit.diagnostics[name]}
            for name in ("divergences", "min_ess_bulk")
        ]


@functools.cache
def _small_model(process: str, role: str) -> Model:
    """Its outcome is a placeholder that each replication replaces."""
    data = pd.DataFrame({"y": np.arange(100) % 2, "x": np.random.default_rng(0).standard_normal(100)})
    spatial = "Uniform(-0.5, 0.85)" if process == "sar" else "Normal(-0.5, 0.5)"
    priors = {"Intercept": "Normal(0, 0.2)", "x": "Normal(0.8, 0.4)", _name(process, role): spatial}
    return _MODELS[process]("y ~ x", data, family="probit", priors=priors, **{role: scattered_map(100)[1]})


@dataclass(frozen=True)
class CalibratedProbit:
    """Simulation-based calibration on 100 units."""

    process: str = "sar"
    role: str = "lag"

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        return Calibration(_small_model(self.process, self.role))(rng)


DESIGNS = {
    "probit": SpatialProbit(),
    "probit-posterior": SpatialProbit(draws=500),
    "probit-calibration": CalibratedProbit(),
}
