"""Both Moran tests on five periods with three changing networks, at n = 100,000 against n = 10,000."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from harness import measure, ratio, run, timed

import bayes_mex as bm
from bayes_mex.studies.networks import nearest_neighbours


def both_tests(n: int) -> dict[str, Any]:
    rng, (time, unit) = np.random.default_rng(0), np.indices((5, n))
    data = pd.DataFrame(rng.normal(size=(5 * n, 3)), columns=["y", "a", "b"]).assign(
        unit=unit.ravel(), time=time.ravel()
    )
    networks = [{t: nearest_neighbours(rng.random((n, 2)), 6) for t in range(5)} for _ in range(3)]
    test = bm.moran_test

    def both() -> list[float]:
        return [
            test("y ~ a + b", data, weights=networks, unit="unit", time="time", kind=k).pvalue for k in "uy"
        ]

    return {"seconds": float(np.median([timed(both)[0] for _ in range(3)]))}


def main() -> None:
    small, large = measure(both_tests, 10_000), measure(both_tests, 100_000)
    ratio("both tests at 100,000 over 10,000", large["seconds"] / small["seconds"], "at most 12")
    ratio("GB at 100,000", large["peak_gb"], "below 2")


if __name__ == "__main__":
    run(main)
