"""Point estimates: a dynamic panel of 100,000 units, and SAR on the house sales against R's `sacsarlm`.

The jobs use only what the released package has, so that one script can time both versions.
"""

from __future__ import annotations

import statistics
import tempfile
from pathlib import Path
from typing import Any

import dynamic
import pandas as pd
from cross_section import HOUSE_FORMULA, REPEATS, house
from harness import import_everything, measure, ratio, rscript, run, timed

import bayes_mex as bm


def dynamic_estimate(rows: int = 250, columns: int = 400) -> dict[str, Any]:
    """Four periods on a queen lattice. Building the model is timed too."""
    return dynamic.estimate(rows, columns, 4, False)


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


def sacsarlm(method: str = "Matrix") -> dict[str, Any]:
    """With sparse Cholesky factors. The default method would take the eigenvalues of a dense W."""
    data, w = house()
    with tempfile.TemporaryDirectory() as folder:
        links = w.sparse.tocoo()
        data.to_csv(Path(folder, "data.csv"))
        pd.DataFrame({"from": links.row + 1, "to": links.col + 1}).to_csv(Path(folder, "links.csv"))
        figures = rscript(f"""
            suppressMessages(library(spatialreg))
            data <- read.csv("{folder}/data.csv"); links <- read.csv("{folder}/links.csv")
            nb <- structure(unname(split(links$to, links$from)), class = "nb", region.id = 1:{w.n})
            w <- spdep::nb2listw(nb)
            once <- function() found <<- sacsarlm({HOUSE_FORMULA}, data, w, method = "{method}")
            seconds <- replicate({REPEATS}, system.time(once())[["elapsed"]])
            cat(format(c(median(seconds), logLik(found), found$rho, found$lambda), digits = 12), "\\n")
        """)
    return dict(zip(("seconds", "loglik", "rho_lag", "rho_error"), figures, strict=True))


def main() -> None:
    ours, theirs = measure(sar_estimate), measure(sacsarlm)
    ratio("house sales: SAR's estimate over sacsarlm", ours["seconds"] / theirs["seconds"], "at most 0.1")
    seconds = measure(dynamic_estimate)["seconds"]
    ratio("n = 100,000, T = 4: seconds for the dynamic estimate", seconds, "a third of the released time")


if __name__ == "__main__":
    run(main)
