"""The full `loo()` of the house sales against its floor: one `exp` and one partial sort over draws × n."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from cross_section import HOUSE_FORMULA, REPEATS, house
from harness import measure, ratio, run, timed

import bayes_mex as bm
from bayes_mex.numerics.arrays import CACHED_CELLS, chunks


def floor(draws: int, n: int) -> float:
    """Seconds on one core, in blocks that stay in its cache, and without the time to make them."""
    rng, seconds, body = np.random.default_rng(0), 0.0, draws - int(3 * math.sqrt(draws))

    def passes(block: np.ndarray) -> None:
        np.exp(block, out=block).partition(body, axis=1)

    for part in chunks(n, draws, CACHED_CELLS):
        values = rng.normal(size=(part.stop - part.start, draws))
        seconds += timed(lambda values=values: passes(values))[0]
    return seconds


def house_loo(model: str) -> dict[str, Any]:
    """A new fit's, so that the time includes the tables of its conditional densities."""
    data, w = house()
    found = getattr(bm, model)(HOUSE_FORMULA, data, lag=w, id="id").fit(seed=1, progress=False)
    seconds, loo = timed(found.loo)
    return {"seconds": seconds, "floor": floor(loo.n_samples, loo.n_data_points), "elpd": loo.elpd}


def main() -> None:
    for model in ("MESS", "SAR"):
        for cores, target in (("2", "at most 5"), ("1", "none")):
            runs = [measure(house_loo, model, OMP_NUM_THREADS=cores) for _ in range(REPEATS)]
            median = pd.DataFrame(runs).median()
            ratio(f"{model}, cores: {cores}, GB", median["peak_gb"], "below 2")
            ratio(
                f"{model}, cores: {cores}, loo() over the floor", median["seconds"] / median["floor"], target
            )


if __name__ == "__main__":
    run(main)
