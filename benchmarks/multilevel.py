"""Multilevel on simulated data of the size of Sato, Kuroda and Matsuda's (2022), against lme4 and plain PyMC.

27,000 people, 1,838 cities (about 300 empty, 20 neighbours each), 47 prefectures, 40 regressors, two weak SAR levels.
"""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
from harness import import_everything, measure, ratio, rscript, run, timed

import bayes_mex as bm
from bayes_mex.studies.networks import nearest_neighbours

PEOPLE, CITIES, PREFECTURES = 27_000, 1_838, 47
TERMS = [f"x{number}" for number in range(38)] + ["z0", "z1"]
HYPER = ["rho_city", "sigma_city", "rho_prefecture", "sigma_prefecture", "sigma"]


def simulate(people: int, cities: int = CITIES) -> tuple[pd.DataFrame, pd.DataFrame, list[Any]]:
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(cities, 2)) * [3, 1]
    prefecture = scipy.spatial.KDTree(points[:PREFECTURES]).query(points)[1]
    weights = [nearest_neighbours(points, 20).matrix, nearest_neighbours(points[:PREFECTURES], 4).matrix]
    regions = pd.DataFrame(rng.standard_normal((cities, 2)), columns=TERMS[-2:])
    regions = regions.assign(city=np.arange(cities), prefecture=prefecture)
    shares = rng.lognormal(0, 0.8, cities) * (rng.uniform(size=cities) > 0.15)
    effects = [
        scipy.sparse.linalg.spsolve(
            scipy.sparse.eye_array(w.shape[0]) - 0.5 * w, rng.normal(0, sd, w.shape[0])
        )
        for w, sd in zip(weights, (0.1, 0.05), strict=True)
    ]
    total = 6 + 0.1 * regions["z0"].to_numpy() + effects[0] + effects[1][prefecture]
    x, city = rng.standard_normal((people, 38)), rng.choice(cities, people, p=shares / shares.sum())
    y = x @ np.linspace(-0.3, 0.3, 38) + total[city] + rng.standard_normal(people)
    return pd.DataFrame(x, columns=TERMS[:-2]).assign(y=y, city=city), regions, weights


def model(data: pd.DataFrame, regions: pd.DataFrame, weights: list[Any]) -> Any:
    levels = [bm.Level(name, w) for name, w in zip(("city", "prefecture"), weights, strict=True)]
    return bm.Multilevel(f"y ~ {' + '.join(TERMS)}", data, levels=levels, regions=regions)


def estimate(people: int) -> dict[str, Any]:
    inputs, _ = simulate(people), bm.Multilevel
    seconds, result = timed(lambda: model(*inputs).estimate())
    empty = CITIES - inputs[0]["city"].nunique()
    return {"seconds": seconds, "converged": result.converged, "empty": empty, **result.params[HYPER]}


def lme4() -> float:
    data, regions, _ = simulate(PEOPLE)
    with tempfile.TemporaryDirectory() as folder:
        data.merge(regions, on="city").to_csv(file := Path(folder) / "data.csv", index=False)
        fit = f"lmer(y ~ {' + '.join(TERMS)} + (1 | city) + (1 | prefecture), d, REML = FALSE)"
        timing = f"system.time({fit})[['elapsed']]"
        code = (
            f"suppressMessages(library(lme4)); d <- read.csv('{file}'); cat(median(replicate(3, {timing})))"
        )
        return rscript(code)[0]


def posterior(people: int) -> dict[str, Any]:
    inputs = simulate(people)
    import_everything()
    seconds, fit = timed(lambda: model(*inputs).fit(seed=1, progress=False))
    table = fit.summary().loc[HYPER]
    figures = {"seconds": seconds, "r_hat": table["r_hat"].max(), "ess_bulk": table["ess_bulk"].min()}
    figures |= {"ess_tail": table["ess_tail"].min(), "ess_per_second": table["ess_bulk"].min() / seconds}
    return figures | {name: fit.diagnostics[name] for name in ("divergences", "table_error")}


def plain_pymc(draws: int) -> dict[str, Any]:
    """One chain of centred effects under nutpie. Compilation and the eigenvalues are not timed."""
    import nutpie
    import pymc as pm
    import pytensor.sparse
    from arviz_stats.base import array_stats

    data, regions, weights = simulate(PEOPLE)
    data = data.merge(regions, on="city")
    with pm.Model() as plain:
        mean = pm.Normal("intercept", 0, 60) + data[TERMS].to_numpy() @ pm.Normal("beta", 0, 15, shape=40)
        for name, w in zip(("city", "prefecture"), weights, strict=True):
            rho, sigma = pm.Uniform(f"rho_{name}", -1, 1), pm.HalfNormal(f"sigma_{name}", 4)
            scaled, roots = pm.Flat(name, shape=w.shape[0]), np.linalg.eigvals(w.toarray())
            lagged = pytensor.sparse.structured_dot(scipy.sparse.csr_matrix(w), scaled[:, None])[:, 0]
            logdet = pm.math.log((1 - rho * roots.real) ** 2 + (rho * roots.imag) ** 2).sum() / 2
            pm.Potential(f"{name}_prior", logdet - ((scaled - rho * lagged) ** 2).sum() / 2)
            mean = mean + (sigma * scaled)[data[name].to_numpy()]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 4), observed=data["y"].to_numpy())
    compiled = nutpie.compile_pymc_model(plain)
    seconds, trace = timed(
        lambda: nutpie.sample(compiled, draws=draws, tune=300, chains=1, seed=1, progress_bar=False)
    )
    ess = min(
        array_stats.ess(trace["posterior"][name].to_numpy().reshape(2, -1), method="bulk") for name in HYPER
    )
    return {"seconds": seconds, "ess_bulk": float(ess), "ess_per_second": float(ess) / seconds}


def compile_first() -> dict[str, Any]:
    """Fill the compile cache from a small model of the same structure."""
    return {"seconds": timed(lambda: model(*simulate(2_000, 100)).fit(4, 1, 1, tune=1, progress=False))[0]}


def main() -> None:
    measure(compile_first)
    ours, peer = measure(estimate, PEOPLE), lme4()
    ratio(f"estimate() over lme4's non-spatial fit ({peer:.2f} s)", ours["seconds"] / peer, "at most 5")
    ratio(
        "estimate(), ten times the people",
        measure(estimate, 10 * PEOPLE)["seconds"] / ours["seconds"],
        "at most 2",
    )
    full = measure(posterior, PEOPLE)
    ratio("posterior over lme4's non-spatial fit", full["seconds"] / peer, "at most 10")
    ratio("posterior, GB", full["peak_gb"], "about 2")
    ratio("least ESS of a hyperparameter", min(full["ess_bulk"], full["ess_tail"]), "at least 400")
    ratio("largest R-hat of a hyperparameter, less 1", full["r_hat"] - 1, "at most 0.01")
    ratio(
        "posterior, ten times the people",
        measure(posterior, 10 * PEOPLE)["seconds"] / full["seconds"],
        "at most 2",
    )
    plain = measure(plain_pymc, 700)
    ratio(
        "least ESS a second over plain PyMC's",
        full["ess_per_second"] / plain["ess_per_second"],
        "at least 10",
    )


if __name__ == "__main__":
    run(main)
