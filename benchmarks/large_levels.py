"""A matrix-exponential level of 20,000 regions, against one of 2,000: python large_levels.py [family] [draws].

Each region has six neighbours and five people on average, and about a fifth are empty. The family "transformed"
is instead a TransformedPanel of as many units in five periods.
"""

from __future__ import annotations

import functools
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import import_everything, measure, ratio, run, timed

import bayes_mex as bm
from bayes_mex.numerics.filters import Exponential
from bayes_mex.studies.networks import nearest_neighbours

SMALL, LARGE, ALPHA, SCALE, EACH = 2_000, 20_000, -1.0, 0.4, 5
HYPER = ["alpha_region", "sigma_region"]
OUTCOMES = {
    "gaussian": lambda mean, rng: rng.normal(mean),
    "student": lambda mean, rng: mean + rng.standard_t(4, len(mean)),
    "poisson": lambda mean, rng: rng.poisson(np.exp(mean)),
    "bernoulli": lambda mean, rng: rng.binomial(1, 1 / (1 + np.exp(-mean))),
}


def simulate(family: str, regions: int) -> tuple[pd.DataFrame, Any]:
    rng, rows = np.random.default_rng(0), EACH * regions
    weights = nearest_neighbours(rng.uniform(size=(regions, 2)), 6)
    effects = Exponential(weights.matrix).solve(ALPHA, rng.normal(0, SCALE, regions))
    x = rng.standard_normal(rows)
    if family == "transformed":
        region, period = np.divmod(np.arange(rows), EACH)
        mean = 10 + 0.5 * x + effects[region] + np.linspace(-0.5, 0.5, EACH)[period]
        data = pd.DataFrame({"y": (1 + 0.3 * rng.normal(mean)) ** (1 / 0.3), "period": period})
    else:
        shares = rng.lognormal(0, 0.8, regions) * (rng.uniform(size=regions) > 0.15)
        region = rng.choice(regions, rows, p=shares / shares.sum())
        data = pd.DataFrame({"y": OUTCOMES[family](0.5 + 0.5 * x + effects[region], rng)})
    return data.assign(x=x, region=region), bm.Weights(weights.matrix, ids=np.arange(regions))


def model(family: str, data: pd.DataFrame, weights: Any) -> Any:
    if family == "transformed":
        return bm.TransformedPanel(
            "y ~ x", data, unit="region", time="period", weights=weights, process="mess"
        )
    return bm.Multilevel("y ~ x", data, levels=[bm.Level("region", weights, "mess")], family=family)


def gradients(family: str, regions: int) -> dict[str, Any]:
    """Microseconds for a gradient of the density that fit() samples, and of the direct one."""
    from bayes_mex.backend.density import Density
    from bayes_mex.backend.likelihood import Graph

    built = model(family, *simulate(family, regions))
    plan, figures = built._plan(False, "sample", {}), {}
    for name, likelihood in {"default": built._table(plan), "direct": None}.items():
        graph = Graph.of(built.structure, likelihood or built._direct(plan))
        shapes = {variable: np.shape(centre) for variable, (centre, _) in graph.builder.seed.items()}
        density = Density(graph.builder.model, shapes, [], graph.log_likelihood)
        centre, spread = (
            np.concatenate(part, axis=None) for part in zip(*graph.builder.seed.values(), strict=True)
        )
        points = np.random.default_rng(0).normal(centre, 0.1 * spread, (200, density.size))
        program = density.whitened(np.zeros(density.size), np.ones(density.size), cores=1)
        seconds = min(timed(functools.partial(program.at_rows, points))[0] for _ in range(5))
        figures[name] = 1e6 * seconds / len(points)
    return figures


def analysis(family: str, regions: int, draws: int) -> dict[str, Any]:
    """Seconds for each step. `fit` does not repeat the estimate's search, and LOO smooths 2,000 of the rows."""
    data, weights = simulate(family, regions)
    import_everything()
    built, figures = model(family, data, weights), dict[str, Any]()
    figures["estimate"], estimate = timed(built.estimate)
    figures["fit"], fit = timed(lambda: built.fit(draws, seed=1, progress=False))
    figures["effects"] = timed(lambda: fit.effects("region"))[0]
    figures["loo"] = timed(lambda: fit.loo(subsample=2_000))[0]
    figures["predict"] = timed(lambda: fit.predict(data.head(1_000)))[0]
    with tempfile.TemporaryDirectory() as folder:
        figures["save"] = timed(lambda: fit.save(Path(folder) / "fit.nc"))[0]
    table = fit.summary().loc[HYPER]
    figures |= {"r_hat": table["r_hat"].max(), "ess_bulk": table["ess_bulk"].min(), **table["mean"]}
    return figures | {name: x for name, x in estimate.details.items() if name.startswith("probing")}


def main() -> None:
    family, draws = [*sys.argv[1:], *["gaussian", "1000"][len(sys.argv) - 1 :]]
    small, large = (measure(gradients, family, regions) for regions in (SMALL, LARGE))
    for name in ("default", "direct"):
        ratio(
            f"a {name} gradient at {LARGE:,} regions over {SMALL:,}", large[name] / small[name], "at most 15"
        )
    ratio("a whole analysis, GB", measure(analysis, family, LARGE, int(draws))["peak_gb"], "under 4")


if __name__ == "__main__":
    run(main)
