"""What the checks cost, and the remedies for heavy tails and missing outcomes, against `lagmess` of R's spatialreg."""

from __future__ import annotations

import math
import warnings
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from cross_section import HOUSE_FORMULA, REPEATS, house, simulate, timed_in_r
from harness import import_everything, measure, ratio, run, timed

import bayes_mex as bm

LATTICES = (10_000, 40_000, 160_000)

warnings.simplefilter("ignore", bm.BayesMexWarning)


def checks(n: int) -> dict[str, Any]:
    """The medians of seven alternating estimates, each of a new model whose construction is not timed."""
    formula, data, w = simulate(n)

    def seconds() -> float:
        return timed(bm.MESS(formula, data, lag=w).estimate)[0]

    pairs = []
    for _ in range(7):
        with mock.patch("bayes_mex.results.checking.of_estimate", return_value=[]):
            without = seconds()
        pairs.append((without, seconds()))
    return dict(zip(("without", "with"), np.median(pairs, axis=0), strict=True))


def with_gaps(data: pd.DataFrame, outcome: str, share: float) -> pd.DataFrame:
    return data.assign(**{outcome: data[outcome].mask(np.random.default_rng(1).random(len(data)) < share)})


def house_lagmess() -> dict[str, Any]:
    return timed_in_r(HOUSE_FORMULA, *house())


def house_fit(options: dict[str, str]) -> dict[str, Any]:
    import_everything()
    data, w = house()
    data = with_gaps(data, "price", 0.2 * ("missing" in options))
    seconds, fit = timed(
        lambda: bm.MESS(HOUSE_FORMULA, data, lag=w, id="id", **options).fit(seed=1, progress=False)
    )
    return {"seconds": seconds} | fit.diagnostics


def lattice_fit(n: int, share: float) -> dict[str, Any]:
    import_everything()
    formula, data, w = simulate(n)
    data = with_gaps(data, "y", share)
    seconds, fit = timed(
        lambda: bm.MESS(formula, data, lag=w, missing="integrate").fit(seed=1, progress=False)
    )
    return {"seconds": seconds, "alpha": fit.draws()["alpha_lag"].mean()}


def main() -> None:
    def median(options: dict[str, str]) -> pd.Series:
        measure(house_fit, options)  # fills the compile cache
        return pd.DataFrame([measure(house_fit, options) for _ in range(REPEATS)]).median()

    cost, peer = measure(checks, 100_000), measure(house_lagmess)["seconds"]
    student, gaps = median({"family": "student"}), median({"missing": "integrate"})
    ratio("what the checks add to estimate(), n = 100,000", cost["with"] / cost["without"] - 1, "at most 0.3")
    ratio("Student-t posterior over lagmess, house sales", student["seconds"] / peer, "at most 6")
    ratio("posterior without a fifth of the prices over lagmess", gaps["seconds"] / peer, "at most 3")
    ratio("GB for that posterior", gaps["peak_gb"], "below 2")
    times = [measure(lattice_fit, n, 0.2)["seconds"] for n in LATTICES]
    power = math.log(times[-1] / times[-2]) / math.log(LATTICES[-1] / LATTICES[-2])
    ratio("power of n in the time, on lattices without a fifth of the outcomes", power, "stated")


if __name__ == "__main__":
    run(main)
