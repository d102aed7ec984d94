"""Whole analyses beside the released package, which is taken from git: python released.py [job ...]."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from cross_section import REPEATS, fit
from dynamic import estimate
from harness import empty_caches, import_everything, measure, ratio, run, timed

import bayes_mex as bm

RELEASED, ROOT = "7c009ad", Path(__file__).resolve().parents[1]
Versions = list[dict[str, str]]  # the environments of the released package and of this one


def house_command() -> dict[str, Any]:
    """The whole process, with its imports and its report."""
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "bayes_mex", "fit", ROOT / "models" / "house.toml", "--out", folder]
        return {
            "seconds": timed(lambda: subprocess.run(words, cwd=folder, capture_output=True, check=True))[0]
        }


def first_fit(kind: str) -> dict[str, Any]:
    """The Munnell panel, or simulated counts in its states."""
    warnings.simplefilter("ignore", bm.BayesMexWarning)
    import_everything()
    data, w = bm.datasets.load("munnell"), bm.datasets.weights("munnell").normalized("row")
    rng, states = np.random.default_rng(0), pd.factorize(data["state"])[0]
    data["events"] = rng.poisson(np.exp(1 + 0.05 * data["unemp"] + rng.normal(0, 0.4, w.n)[states]))
    formula, panel = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp", {"unit": "state", "time": "year"}
    models = {
        "static": lambda: bm.StaticPanel(formula, data, lag=w, error=w, time_effects=True, **panel),
        "dynamic": lambda: bm.DynamicPanel(formula, data, lag=w, space_time=w, **panel),
        "poisson": lambda: bm.Multilevel(
            "events ~ unemp", data, levels=[bm.Level("state", w)], family="poisson"
        ),
    }
    return {"seconds": timed(lambda: models[kind]().fit(seed=1, progress=False))[0]}


def share(
    versions: Versions, function: Callable[..., dict[str, Any]], *arguments: Any, pairs: int = 1
) -> pd.Series:
    """Each figure of this package over the released one's: the median over pairs of runs, since speed drifts."""
    shares = []
    for _ in range(pairs):
        old, new = (pd.Series(measure(function, *arguments, **version)) for version in versions)
        shares.append(new[["seconds", "peak_gb"]] / old[["seconds", "peak_gb"]])
    return pd.DataFrame(shares).median()


def command(versions: Versions) -> None:
    for version in versions:
        measure(house_command, **version)  # fills the compile cache
    found = share(versions, house_command, pairs=REPEATS)
    ratio("bayes-mex fit models/house.toml", found["seconds"], "at most 1/3")


def warm(versions: Versions) -> None:
    rates = []
    for version in versions:
        measure(fit, 100_000, **version)  # fills the compile cache
        runs = pd.DataFrame([measure(fit, 100_000, **version) for _ in range(REPEATS)])
        rates.append((runs["min_ess_bulk"] / runs["seconds"]).median())
    ratio(f"least bulk ESS a second, n = 100,000 ({rates[1]:,.0f})", rates[1] / rates[0], "at least 2.5")


def cold(versions: Versions) -> None:
    for kind in ("static", "dynamic", "poisson"):
        with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
            empty = [
                version | empty_caches(folder) for version, folder in zip(versions, (old, new), strict=True)
            ]
            ratio(f"first fit, {kind}", share(empty, first_fit, kind)["seconds"], "at most 0.4")


def dynamic(versions: Versions) -> None:
    for version in versions:
        measure(estimate, 150, 150, 4, False, **version)  # fills the compile cache
    found = share(versions, estimate, 250, 400, 4, False, pairs=REPEATS)
    ratio("dynamic estimate, 100,000 units", found["seconds"], "at most 1/3")


def huge(versions: Versions) -> None:
    for version in versions:
        measure(fit, 400, **version)  # fills the compile cache
    found = share(versions, fit, 10_000_000)
    ratio("MESS posterior, n = 10,000,000, time", found["seconds"], "at most 0.5")
    ratio("MESS posterior, n = 10,000,000, memory", found["peak_gb"], "at most 1")


def main() -> None:
    jobs = {job.__name__: job for job in (command, warm, cold, dynamic, huge)}
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASED, "bayes_mex"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        for name in sys.argv[1:] or jobs:
            jobs[name]([{"PYTHONPATH": folder}, {"PYTHONPATH": str(ROOT)}])


if __name__ == "__main__":
    run(main)
