"""Simulation-based calibration of each specification that has a proper generative model."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

import bayes_mex as bm
from bayes_mex.errors import check_choice
from bayes_mex.specifications.model import Model
from bayes_mex.studies.calibration import Calibration
from bayes_mex.studies.networks import nearest_neighbours, rook
from bayes_mex.studies.results import Row


@functools.cache
def _model(kind: str) -> Model:
    """A small model of 120 simulated rows. Its outcome is a placeholder that each replication replaces."""
    rng, rows = np.random.default_rng(0), np.arange(120)
    data = pd.DataFrame(
        {"y": rng.lognormal(size=120), "x": rng.normal(size=120), "unit": rows // 6, "time": rows % 6}
    )
    priors = {"Intercept": "Normal(1, 1)", "x": "Normal(1, 1)", "sigma": "LogNormal(0, 0.3)"}
    lag = {"alpha_lag": "Normal(0, 0.5)"}
    if kind == "mess":
        w, m = (nearest_neighbours(rng.random((120, 2)), 4) for _ in range(2))
        return bm.MESS("y ~ x", data, lag=w, error=m, priors=priors | lag | {"alpha_error": "Normal(0, 0.5)"})
    if kind == "network":
        w = scipy.sparse.block_diag([nearest_neighbours(rng.random((12, 2)), 3).sparse for _ in range(10)])
        priors |= lag | {"W_x": "Normal(0, 1)", "sigma_group": "HalfNormal(1)"}
        data["group"] = rows // 12
        return bm.Network("y ~ x", data, group="group", lag=w, effects="random", priors=priors)
    if kind == "multilevel":
        w = bm.Weights(nearest_neighbours(rng.random((20, 2)), 3), ids=range(20))
        priors |= {"sigma_unit": "HalfNormal(1)", "rho_unit": "Uniform(-0.9, 0.9)"}
        return bm.Multilevel("y ~ x", data, levels=[bm.Level("unit", w)], priors=priors)
    if kind == "slopes":
        w = bm.Weights(nearest_neighbours(rng.random((20, 2)), 3), ids=range(20))
        priors |= dict.fromkeys(["sigma_unit", "sigma_unit_x", "sigma_time"], "HalfNormal(1)")
        priors |= {"rho_unit": "Uniform(-0.9, 0.9)", "cor_unit_x": "Uniform(-1, 1)"}
        return bm.Multilevel("y ~ x", data, levels=[bm.Level("unit", w, slopes=["x"]), "time"], priors=priors)
    if kind == "bym2":  # one count an area, on a map of two parts and two islands
        parts = scipy.sparse.block_diag([rook(6, 7).sparse, rook(4, 4).sparse, np.zeros((2, 2))])
        priors = {"Intercept": "Normal(1.5, 0.5)", "x": "Normal(0, 0.3)", "sigma_area": "HalfNormal(0.7)"}
        return bm.Multilevel(
            "y ~ x",
            data.assign(area=rows, y=rows % 5)[:60],
            levels=bm.Level("area", bm.Weights(parts, ids=range(60)), "bym2"),
            family="poisson",
            priors=priors | {"mixing_area": "PC(0.5, 0.6667)"},
        )
    # The Box-Cox range is bounded, so these priors keep simulated outcomes far inside it.
    priors |= {"Intercept": "Normal(5, 0.5)", "lambda": "Uniform(0, 0.4)", "sigma": "LogNormal(-0.7, 0.3)"}
    priors |= {"x": "Normal(0.5, 0.3)", "sigma_unit": "HalfNormal(0.5)", "sigma_time": "HalfNormal(0.3)"}
    return bm.TransformedPanel("y ~ x", data, unit="unit", time="time", priors=priors)


def _count_twice(model: Any) -> None:
    import pymc as pm

    pm.Potential("repeated", model["likelihood"])


@dataclass(frozen=True)
class Calibrated:
    """`wrong` counts the likelihood twice, a fault that calibration must catch."""

    model: str = "mess"
    wrong: bool = False

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        check_choice("model", self.model, ("mess", "network", "multilevel", "slopes", "bym2", "transformed"))
        return Calibration(_model(self.model), extend=_count_twice if self.wrong else None)(rng)


DESIGNS = {"calibration": Calibrated()}
