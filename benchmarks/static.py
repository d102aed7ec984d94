"""Random effects against spreg's `Panel_RE_Lag`, and how they and unbalanced panels grow. The data are simulated."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from harness import import_everything, measure, ratio, run, timed

import bayes_mex as bm
from bayes_mex.numerics.filters import Autoregressive
from bayes_mex.studies.networks import rook

PERIODS = 10

warnings.simplefilter("ignore", bm.BayesMexWarning)


def simulate(n: int) -> tuple[pd.DataFrame, bm.Weights]:
    """A rook lattice of 25 rows, or of 100 if it is large. The table goes period by period."""
    rows = 25 if n < 5_000 else 100
    w, rng = rook(rows, n // rows).normalized("row"), np.random.default_rng(0)
    (a, b, errors), effects = rng.standard_normal((3, n, PERIODS)), rng.standard_normal((n, 1))
    y = Autoregressive(w.matrix).solve(0.4, 1 + a - b + effects + errors)
    time, unit = np.indices((PERIODS, n)).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "time": time, "y": y.T.ravel(), "a": a.T.ravel(), "b": b.T.ravel()}), w


def ours(n: int, process: str, gaps: str = "") -> dict[str, Any]:
    """Random effects, or with `gaps` fixed ones without a fifth of the "outcomes" or of the "rows"."""
    import_everything()
    options = {"missing": "integrate"} if gaps else {"effects": "random"}
    options |= {"unit": "unit", "time": "time", "process": process}
    data, w = simulate(n)
    if gaps:
        data = data.assign(y=data["y"].mask(np.random.default_rng(1).random(len(data)) < 0.2))
        data = data.dropna() if gaps == "rows" else data
    seconds, found = timed(lambda: bm.StaticPanel("y ~ a + b", data, lag=w, **options).estimate())
    return {"seconds": seconds, "lag": float(found.params.iloc[len(found.model.terms)])}


def peer(n: int) -> dict[str, Any]:
    import libpysal
    import scipy.sparse
    import spreg

    data, w = simulate(n)
    theirs = libpysal.weights.WSP(scipy.sparse.csr_matrix(w.matrix)).to_W()
    seconds, found = timed(
        lambda: spreg.Panel_RE_Lag(data[["y"]].to_numpy(), data[["a", "b"]].to_numpy(), theirs)
    )
    return {"seconds": seconds, "lag": float(found.rho)}


def median_of_five(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """Runs this short vary by a third."""
    return sorted((measure(function, *arguments) for _ in range(5)), key=lambda run: run["seconds"])[2]


def main() -> None:
    theirs = median_of_five(peer, 1_000)
    for process in ("sar", "mess"):
        small, large = (median_of_five(ours, n, process) for n in (1_000, 10_000))
        ratio(
            f"Panel_RE_Lag over our random effects, {process}",
            theirs["seconds"] / small["seconds"],
            "at least 10",
        )
        ratio("ten times the units, time", large["seconds"] / small["seconds"], "at most 15")
        ratio("ten times the units, memory", large["peak_gb"] / small["peak_gb"], "at most 15")
    for process, gaps in (("sar", "outcomes"), ("sar", "rows"), ("mess", "outcomes")):
        sizes = (4_000, 16_000) if process == "sar" else (1_000, 4_000)
        small, large = (measure(ours, n, process, gaps) for n in sizes)
        power = math.log(large["seconds"] / small["seconds"]) / math.log(4)
        ratio(f"power of n in the time without a fifth of the {gaps}, {process}", power, "stated")


if __name__ == "__main__":
    run(main)
