"""A fit in the container of the installed ArviZ: `InferenceData` before version 1, and a `DataTree` since."""

from __future__ import annotations

from typing import Any

import arviz
import numpy as np
import xarray as xr

from bayes_mex.components.draws import spaced
from bayes_mex.errors import check_count, collected, warn
from bayes_mex.results.criteria import ADJUSTED
from bayes_mex.results.run import MOST_CELLS, Run, outcomes


def to_arviz(run: Run, idata: Any, draws: int | None, rng: np.random.Generator) -> Any:
    structure, length = run.model.structure, len(run.draws) // run.chains
    kept = spaced(length, _count(run, draws))
    if len(kept) < length:
        run = Run(run.model, run.draws.thinned(run.chains, len(kept)), run.chains, run.record)
    if run.record.robust:
        warn(ADJUSTED)

    groups = {name: node.to_dataset().copy(deep=True) for name, node in idata.children.items()}
    for name, group in groups.items():
        if "draw" in group.dims:
            groups[name] = group.isel(draw=kept).assign_coords(draw=np.arange(len(kept)))
    groups["log_likelihood"] = run.log_likelihood().to_dataset(name="y")
    replicated = outcomes(structure, run.draws, structure.frame, run.chains, rng)
    groups["posterior_predictive"] = replicated.to_dataset(name="y")
    groups |= _prior_groups(run, len(kept), rng)
    if run.record.hyper == "fixed":
        _set_constants_apart(groups)
    if structure.family.discrete:
        _count_outcomes(groups)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _count(run: Run, draws: int | None) -> int:
    """How many draws of each chain to keep."""
    if draws is not None:
        check_count("draws", draws)
        return draws
    length, rows = len(run.draws) // run.chains, len(run.labels)
    if (affordable := run.affordable(rows)) < length:
        warn(
            f"The draws were thinned to {affordable:,} of the {length:,} in each chain, because with {rows:,} "
            f"observations all of them would exceed {MOST_CELLS:,} values an array. ArviZ's results are noisier "
            "for that. Pass draws= to keep more, or use summary(), loo() and compare(), which use them all."
        )
    return affordable


def _prior_groups(run: Run, count: int, rng: np.random.Generator) -> dict[str, Any]:
    structure = run.model.structure
    if "flat" in run.record.priors.values():  # such a prior has no draws
        return {}
    hyper = [name for name, parameter in structure.parameters.items() if parameter.role == "hyper"]
    held = {name: float(run.draws[name][0]) for name in hyper} if run.record.hyper == "fixed" else {}
    prior = structure.prior_draws(count, rng, held)
    coords: dict[str, Any] = {"chain": [0], "draw": np.arange(count)}
    if structure.terms:
        coords["term"] = structure.terms
    groups = {"prior": xr.Dataset(prior.variables(structure.terms, 1), coords)}
    if structure.fixed is None:  # fixed effects have no prior predictive law
        with collected():  # weak priors are meant to reach past what the data allow
            groups["prior_predictive"] = outcomes(structure, prior, structure.frame, 1, rng).to_dataset(
                name="y"
            )
    return groups


def _set_constants_apart(groups: dict[str, Any]) -> None:
    """ArviZ's diagnostics divide by a variable's variance, so held scalars go to `constant_data`."""
    posterior = groups["posterior"]
    scalars = {name: draws.to_numpy() for name, draws in posterior.data_vars.items() if draws.ndim == 2}
    held = {name: values[0, 0] for name, values in scalars.items() if np.ptp(values) == 0}
    groups["constant_data"] = xr.Dataset(held)
    for name in groups.keys() & {"posterior", "prior"}:
        groups[name] = groups[name].drop_vars(held, errors="ignore")


def _count_outcomes(groups: dict[str, Any]) -> None:
    """ArviZ takes an outcome for discrete by its type."""
    for name in groups.keys() & {"observed_data", "posterior_predictive", "prior_predictive"}:
        groups[name]["y"] = groups[name]["y"].clip(max=2.0**62).astype("int64")
