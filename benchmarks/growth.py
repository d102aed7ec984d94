"""Time against n on rook lattices, beside R's spatialreg and spreg. It draws the chart of docs/benchmarks.md.

Each peer stops at the first size that takes it more than ten seconds.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

from cross_section import estimate, fit, simulate, timed_in_r
from harness import measure, run, timed

SIZES, PATIENCE = (900, 3_025, 10_000, 30_276, 100_000, 302_500, 1_000_000), 10.0
CHART = Path(__file__).resolve().parents[1] / "docs" / "growth.png"


def lagmess(n: int) -> dict[str, Any]:
    return timed_in_r(*simulate(n), repeats=1)


def lagsarlm(n: int) -> dict[str, Any]:
    return timed_in_r(*simulate(n), "lagsarlm", ', method = "Matrix"', repeats=1)


def ml_lag(n: int) -> dict[str, Any]:
    import libpysal
    import scipy.sparse
    import spreg

    _, data, w = simulate(n)
    theirs = libpysal.weights.WSP(scipy.sparse.csr_matrix(w.sparse)).to_W()
    y, x = data[["y"]].to_numpy(), data.drop(columns="y").to_numpy()
    return {"seconds": timed(lambda: spreg.ML_Lag(y, x, theirs, method="LU", spat_impacts=None))[0]}


OURS = {"bayes_mex, MESS posterior": fit, "bayes_mex, MESS estimate": estimate}
PEERS = {"spreg ML_Lag": ml_lag, "R lagsarlm": lagsarlm, "R lagmess": lagmess}


def draw(times: dict[str, dict[int, float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7.5, 4.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="Observations", ylabel="Seconds")
    styles = [
        ("#0b5cad", "o-"),
        ("#0b5cad", "o--"),
        ("#1a7f37", "^--"),
        ("#8250df", "D--"),
        ("#bc4c00", "s--"),
    ]
    for (label, seconds), (colour, line) in zip(times.items(), styles, strict=True):
        axes.plot(list(seconds), list(seconds.values()), line, color=colour, markersize=4, label=label)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value:,.0f}" if value >= 1 else f"{value:g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    axes.set_title("A posterior (solid) and point estimates (dashed)", fontsize=10)
    figure.savefig(CHART, dpi=130, metadata={"Software": None})


def main() -> None:
    measure(fit, SIZES[0])  # fills the compile cache
    times: dict[str, dict[int, float]] = {}
    for label, job in (OURS | PEERS).items():
        times[label] = {}
        for n in SIZES:
            times[label][n] = measure(job, n)["seconds"]
            if times[label][n] > PATIENCE:
                break
    draw(times)


if __name__ == "__main__":
    run(main)
