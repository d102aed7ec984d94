"""The spatial probit on a 50 × 50 rook lattice with 3 coefficients, against a plain PyMC model sampled by nutpie.

Both run their chains one after another, with their own default tuning. The plain model is timed for its sampling
alone, and `fit()` with its estimate and set-up, from a warm compile cache.
`--strong` adds `fit()` under strong dependence.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pandas as pd
from harness import import_everything, measure, ratio, run, timed

import bayes_mex as bm
from bayes_mex.components.process import PROCESSES
from bayes_mex.errors import collected
from bayes_mex.results.diagnostics import convergence
from bayes_mex.studies.networks import rook

SIDE, CHAINS, DRAWS = 50, 2, 1000


def simulate(process: str, strength: float) -> Any:
    rng, w = np.random.default_rng(0), rook(SIDE, SIDE).normalized("row")
    data = pd.DataFrame(rng.normal(size=(w.n, 2)), columns=["a", "b"])
    latent = PROCESSES[process](w.sparse).solve(
        strength, (data["a"] - data["b"]).to_numpy() + rng.normal(size=w.n)
    )
    kind = bm.SAR if process == "sar" else bm.MESS
    return kind("y ~ a + b", data.assign(y=(latent > 0).astype(int)), lag=w, family="probit")


def figures(seconds: float, draws: np.ndarray) -> dict[str, Any]:
    """The last column of the draws is the spatial parameter."""
    table = convergence(draws, range(draws.shape[1]), CHAINS)
    least = table["ess_bulk"].min()
    found = {"seconds": seconds, "least_ess": least, "ess_a_second": least / seconds}
    return found | {"r_hat": table["r_hat"].max(), "mean": draws[:, -1].mean(), "sd": draws[:, -1].std()}


def fit(process: str, strength: float) -> dict[str, Any]:
    import_everything()
    with collected():
        simulate(process, strength).fit(4, 1, 1, progress=False, tune=1)
    seconds, found = timed(lambda: simulate(process, strength).fit(DRAWS, CHAINS, 1, progress=False, cores=1))
    return figures(seconds, found.draws().to_numpy())


def plain(rho: float) -> dict[str, Any]:
    """SAR with z = sign · softplus(v). A polynomial gives the log-determinant."""
    import nutpie
    import pymc as pm
    import pytensor.sparse
    import pytensor.tensor as pt
    import scipy.sparse

    structure = simulate("sar", rho).structure
    frame, lag = structure.frame, structure.lag
    w = pytensor.sparse.as_sparse_variable(scipy.sparse.csr_matrix(lag.matrix))
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, [structure.parameters[term].bulk[1] for term in structure.terms])
        v = pm.Flat("v", shape=lag.n)
        latent = ((2 * frame.y - 1) * pt.softplus(v))[:, None]
        value, grid = pm.Uniform("value", -1, 1), np.cos(np.linspace(0.2, np.pi - 0.2, 40))
        logdet = 0.0
        for coefficient in np.polyfit(grid, [lag.logdet(point) for point in grid], 14):
            logdet = logdet * value + coefficient
        pm.Potential("logdet", logdet)
        filtered = latent - value * pytensor.sparse.structured_dot(w, latent)
        errors = filtered[:, 0] - frame.regressors @ beta
        pm.Potential("latent", -0.5 * pt.sum(errors**2) - pt.sum(pt.softplus(-v)))
    compiled = nutpie.compile_pymc_model(model)
    options = {"draws": DRAWS, "chains": CHAINS, "cores": 1, "seed": 1, "progress_bar": False}
    seconds, trace = timed(lambda: nutpie.sample(compiled, save_warmup=False, **options))
    columns = [trace["posterior"][name].to_numpy().reshape(CHAINS * DRAWS, -1) for name in ("beta", "value")]
    return figures(seconds, np.hstack(columns))


def main() -> None:
    ours, theirs = measure(fit, "sar", 0.5), measure(plain, 0.5)
    ratio(
        "least ESS a second, fit() over the plain model",
        ours["ess_a_second"] / theirs["ess_a_second"],
        "at least 1",
    )
    if "--strong" in sys.argv:
        measure(fit, "sar", 0.8)
        measure(fit, "mess", -1.6)


if __name__ == "__main__":
    run(main)
