"""A BYM2 model of simulated counts on the 3,107 US counties, against the usual PyMC model with `pm.ICAR` under nutpie.

Both run two chains with their own default tuning, one after the other. Seconds include the estimate and the tuning,
but not the compilation. The least ESS is over the coefficients, the standard deviation and the mixing.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from harness import import_everything, measure, ratio, run, timed

import bayes_mex as bm
from bayes_mex.components.convolution import Convolution
from bayes_mex.errors import collected
from bayes_mex.results.diagnostics import convergence

CHAINS, DRAWS = 2, 1000


def simulate() -> tuple[pd.DataFrame, bm.Weights]:
    """About ten expected events a county. The map is joined up by nearest neighbours, as `pm.ICAR` needs."""
    rng, queen, nearest = (
        np.random.default_rng(0),
        bm.datasets.weights("elect80"),
        bm.datasets.weights("elect80", "knn4"),
    )
    component = scipy.sparse.csgraph.connected_components(queen.sparse, directed=False)[1]
    apart = scipy.sparse.diags_array(1.0 * (component != np.bincount(component).argmax()))
    links = queen.sparse + apart @ nearest.matrix_for(queen.labels, "the map")
    weights = bm.Weights(((links + links.T) > 0).astype(float), queen.ids)
    x, expected = rng.standard_normal(queen.n), rng.lognormal(np.log(10), 1, queen.n)
    effects = 0.4 * Convolution(weights.sparse, "county").draw(np.array([0.7]), rng)[:, 0]
    y = rng.poisson(expected * np.exp(0.2 * x + effects))
    return pd.DataFrame({"county": queen.ids, "x": x, "expected": expected, "y": y}), weights


def figures(seconds: float, draws: pd.DataFrame, divergences: Any) -> dict[str, Any]:
    table = convergence(draws.to_numpy(), draws.columns, CHAINS)
    ess = table["ess_bulk"].min()
    return {"seconds": seconds, "ess": ess, "rate": ess / seconds, "r_hat": table["r_hat"].max(),
            "divergences": int(divergences), **draws.mean()}  # fmt: skip


def ours() -> dict[str, Any]:
    data, weights = simulate()
    import_everything()

    def fit(draws: int, **options: Any) -> Any:
        level = bm.Level("county", weights, "bym2")
        model = bm.Multilevel("y ~ x + offset(log(expected))", data, levels=level, family="poisson")
        return model.fit(draws, CHAINS, seed=1, progress=False, cores=1, **options)

    with collected():  # this one only compiles
        fit(4, tune=1)
    seconds, result = timed(lambda: fit(DRAWS))
    return figures(seconds, result.draws(), result.diagnostics["divergences"])


def usual() -> dict[str, Any]:
    import nutpie
    import pymc as pm

    data, weights = simulate()
    smooth = Convolution(weights.sparse, "county")
    assert smooth.sums.shape[0] == 1
    scaling = smooth.precision.diagonal().sum() / weights.sparse.sum()
    with pm.Model() as model:
        intercept, slope = pm.Normal("Intercept", 0, 2.5), pm.Normal("x", 0, 2.5)
        sigma, mixing = pm.Exponential("sigma_county", np.log(100)), pm.Beta("mixing_county", 0.5, 0.5)
        own, icar = pm.Normal("own", shape=weights.n), pm.ICAR("icar", W=weights.sparse.toarray().astype(int))
        effects = sigma * (pm.math.sqrt(1 - mixing) * own + pm.math.sqrt(mixing / scaling) * icar)
        mean = data["expected"].to_numpy() * pm.math.exp(intercept + slope * data["x"].to_numpy() + effects)
        pm.Poisson("y", mean, observed=data["y"].to_numpy())
    compiled = nutpie.compile_pymc_model(model)
    options = {
        "draws": DRAWS,
        "chains": CHAINS,
        "cores": 1,
        "seed": 1,
        "progress_bar": False,
        "save_warmup": False,
    }
    seconds, trace = timed(lambda: nutpie.sample(compiled, **options))
    names = ["Intercept", "x", "mixing_county", "sigma_county"]
    draws = pd.DataFrame({name: trace["posterior"][name].to_numpy().ravel() for name in names})
    return figures(seconds, draws, trace["sample_stats"]["diverging"].sum())


def main() -> None:
    ratio(
        "least ESS a second, over the usual model's",
        measure(ours)["rate"] / measure(usual)["rate"],
        "at least 3",
    )


if __name__ == "__main__":
    run(main)
