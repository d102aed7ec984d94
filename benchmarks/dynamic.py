"""Simulated MESDPS(1,1,1) panels: the US counties, the paper's formulas as printed, and 100,000 units."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
from harness import import_everything, measure, ratio, run, timed
from lattices import lattice

import bayes_mex as bm
from bayes_mex.studies.designs.dynamic import simulate_panel

TRUTH = {"x": 1.0, "tau": -0.6, "alpha_lag": -0.3, "alpha_space_time": 0.15, "alpha_error": -0.3}


def queen_and_rook(rows: int, columns: int) -> list[Any]:
    return [lattice(rows, columns, corners).sparse for corners in (True, False)]


def simulate(weights: Any, periods: int) -> Any:
    """A function that builds the model, so that building it is timed too."""
    rng, n = np.random.default_rng(0), weights[0].shape[0]
    data = simulate_panel(weights, TRUTH, *rng.normal(size=(2, periods + 1, n)), *rng.normal(size=(2, n)))
    given = dict(zip(("lag", "space_time", "error"), weights, strict=True))
    return lambda: bm.DynamicPanel("y ~ x", data, unit="unit", time="period", **given)


def figures(found: Any) -> dict[str, Any]:
    errors = {name: found.details[name] for name in ("trace_error", "covariance_error")}
    return {"persistence": found.params["persistence"], "std_error": found.std_errors["persistence"]} | errors


def counties() -> dict[str, Any]:
    """3,107 counties and T = 10: the estimate, its OPMD errors, and 4 × 1,000 draws."""
    import_everything()
    queen = bm.Weights(bm.datasets.path("elect80", "queen.gal")).normalized("row").sparse
    build = simulate((queen,) * 3, 10)
    seconds, fit = timed(lambda: build().fit(seed=1, progress=False))
    return {"seconds": seconds} | figures(fit.estimate) | fit.diagnostics


def estimate(rows: int, columns: int, periods: int, distinct: bool) -> dict[str, Any]:
    """The M-estimate with its OPMD errors, on queen contiguity or on queen, rook and queen."""
    import_everything()
    queen, rook = queen_and_rook(rows, columns)
    build = simulate((queen, rook if distinct else queen, queen), periods)
    seconds, found = timed(lambda: build().estimate())
    return {"seconds": seconds} | figures(found)


def printed() -> dict[str, Any]:
    """One evaluation of (2.18) at n = 400 and T = 7, times the evaluations that MINPACK needs to solve it.

    They are counted on our equal score, from the conditional QMLE. Neither that start nor the OPMD is charged.
    """
    sys.path.insert(0, str(Path(__file__).parent.parent))
    from tests.dynamic.dense import printed_score

    queen, rook = queen_and_rook(20, 20)
    model = simulate((queen, rook, queen), 7)()
    likelihood, start = model.engine.likelihood, model.engine.likelihood.maxima[0].point

    def score(theta: Any) -> Any:
        return likelihood.at(theta).score + np.r_[model.engine.adjustment.with_gradient(theta)[1], 0]

    solved = scipy.optimize.root(score, start)
    y, x = (model.structure.frame.design.data[name].to_numpy().reshape(8, 400) for name in ("y", "x"))
    weights = [w.toarray() for w in (queen, rook, queen)]
    seconds, found = timed(lambda: printed_score(start - [1, 0, 0, 0], y, x[..., None], weights))
    np.testing.assert_allclose(found[0], score(start), atol=1e-4)
    return {"each": seconds, "evaluations": solved.nfev, "seconds": seconds * solved.nfev}


def main() -> None:
    whole = measure(counties)
    ratio("counties, T = 10: seconds for estimate, OPMD and posterior", whole["seconds"], "about 120")
    ratio("counties, T = 10: peak GB", whole["peak_gb"], "at most 3")
    ours, theirs = measure(estimate, 20, 20, 7, True), measure(printed)
    ratio("n = 400, T = 7: printed formulas over ours", theirs["seconds"] / ours["seconds"], "at least 50")
    largest = measure(estimate, 250, 400, 4, False)
    ratio("n = 100,000, T = 4: seconds for estimate and OPMD", largest["seconds"], "none")


if __name__ == "__main__":
    run(main)
