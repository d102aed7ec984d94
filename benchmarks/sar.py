"""SAR with a lag and an error term on the house sales, against R's `sacsarlm`."""

from __future__ import annotations

import statistics
from typing import Any

from cross_section import HOUSE_FORMULA, REPEATS, house, timed_in_r
from harness import import_everything, measure, ratio, run, timed

import bayes_mex as bm


def sar_estimate() -> dict[str, Any]:
    """The median over new models, as for `sacsarlm`. The first also loads the compiled kernels."""
    import_everything()
    data, w = house()
    runs = [
        timed(lambda: bm.SAR(HOUSE_FORMULA, data, lag=w, error=w, id="id").estimate()) for _ in range(REPEATS)
    ]
    seconds, found = [each for each, _ in runs], runs[0][1]
    figures = {"seconds": statistics.median(seconds), "first": seconds[0], "loglik": found.loglik}
    return figures | {name: found.params[name] for name in ("rho_lag", "rho_error")}


def sacsarlm() -> dict[str, Any]:
    """With sparse Cholesky factors. The default method would take the eigenvalues of a dense W."""
    return timed_in_r(HOUSE_FORMULA, *house(), "sacsarlm", ', method = "Matrix"')


def main() -> None:
    ours, theirs = measure(sar_estimate), measure(sacsarlm)
    ratio("house sales: SAR's estimate over sacsarlm", ours["seconds"] / theirs["seconds"], "at most 0.1")


if __name__ == "__main__":
    run(main)
