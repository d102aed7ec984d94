"""MESS on rook lattices with 5 regressors and 4 × 1,000 draws, against `lagmess` of R's spatialreg."""

from __future__ import annotations

import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import empty_caches, import_everything, measure, ratio, rscript, run, timed
from lattices import lattice

import bayes_mex as bm
from bayes_mex.numerics.filters import Exponential

HOUSE_FORMULA = (
    "log(price) ~ age + I(age^2) + I(age^3) + log(lotsize) + rooms + log(tla) + beds + factor(syear)"
)
REPEATS = 3


def simulate(n: int, regressors: int = 5) -> tuple[str, pd.DataFrame, bm.Weights]:
    rows = next(rows for rows in range(math.isqrt(n), 0, -1) if n % rows == 0)
    rng, w = np.random.default_rng(0), lattice(rows, n // rows)
    data = pd.DataFrame(rng.normal(size=(n, regressors))).add_prefix("x")
    formula = "y ~ " + " + ".join(data.columns)
    data["y"] = Exponential(w.sparse).solve(-0.5, 1 + data.to_numpy().sum(axis=1) + rng.normal(size=n))
    return formula, data, w


def estimate(n: int) -> dict[str, Any]:
    formula, data, w = simulate(n)
    seconds, found = timed(lambda: bm.MESS(formula, data, lag=w).estimate())
    return {"seconds": seconds, "alpha": found.params["alpha_lag"]}


def fit(n: int, regressors: int = 5) -> dict[str, Any]:
    import_everything()
    formula, data, w = simulate(n, regressors)
    seconds, found = timed(lambda: bm.MESS(formula, data, lag=w).fit(seed=1, progress=False))
    return {"seconds": seconds} | found.diagnostics


def lagmess(n: int) -> dict[str, Any]:
    return timed_in_r(*simulate(n))


def timed_in_r(
    formula: str,
    data: pd.DataFrame,
    w: bm.Weights,
    call: str = "lagmess",
    more: str = "",
    repeats: int = REPEATS,
) -> dict[str, Any]:
    """A fit of spatialreg's, with `more` arguments. The weights are row-normalised and binary, in the rows' order."""
    with tempfile.TemporaryDirectory() as folder:
        links = w.sparse.tocoo()
        data.to_csv(Path(folder, "data.csv"))
        pd.DataFrame({"from": links.row + 1, "to": links.col + 1}).to_csv(Path(folder, "links.csv"))
        seconds, loglik, *spatial = rscript(f"""
            suppressMessages(library(spatialreg))
            data <- read.csv("{folder}/data.csv"); links <- read.csv("{folder}/links.csv")
            nb <- structure(unname(split(links$to, links$from)), class = "nb", region.id = 1:{w.n})
            w <- spdep::nb2listw(nb)
            once <- function() found <<- {call}({formula}, data, w{more})
            seconds <- replicate({repeats}, system.time(once())[["elapsed"]])
            spatial <- c(found[["alpha"]], found[["rho"]], found[["lambda"]])
            cat(format(c(median(seconds), logLik(found), spatial), digits = 12), "\\n")
        """)
    return {"seconds": seconds, "loglik": loglik, "spatial": spatial}


def house() -> tuple[pd.DataFrame, bm.Weights]:
    data = bm.datasets.load("house")
    return data, bm.Weights(bm.datasets.weights("house"), ids=data["id"]).normalized("row")


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        empty = empty_caches(cache)
        first, other = measure(fit, 400, **empty), measure(fit, 400, 9, **empty)

        def median(function: Any, n: int) -> pd.Series:
            return pd.DataFrame([measure(function, n, **empty) for _ in range(REPEATS)]).median()

        small, large, point = median(fit, 400), median(fit, 100_000), median(estimate, 100_000)
        huge = measure(fit, 1_000_000, **empty)
    peer = measure(lagmess, 100_000)
    ratio("lagmess over estimate(), n = 100,000", peer["seconds"] / point["seconds"], "at least 10")
    ratio("fit() over lagmess, n = 100,000", large["seconds"] / peer["seconds"], "below 1")
    ratio("least bulk ESS, n = 100,000", large["min_ess_bulk"], "at least 3,000")
    ratio("fit() at 100,000 over 400", large["seconds"] / small["seconds"], "at most 2")
    ratio("fit() at 1,000,000 over 400", huge["seconds"] / small["seconds"], "at most 10")
    ratio("GB at 1,000,000", huge["peak_gb"], "below 2")
    ratio(
        "fit() with 9 regressors, after one with 5, over a warm fit",
        other["seconds"] / small["seconds"],
        "about 1",
    )
    ratio("seconds of the first-ever compilation", first["seconds"] - small["seconds"], "below 29")


if __name__ == "__main__":
    run(main)
