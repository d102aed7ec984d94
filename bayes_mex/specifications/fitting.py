"""Sample a likelihood until it has passed its own check, and make a result of the draws."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bayes_mex.backend.direct import CUTPOINTS
from bayes_mex.backend.likelihood import Graph, Likelihood
from bayes_mex.backend.progress import Progress
from bayes_mex.backend.sampler import Settings, sample
from bayes_mex.backend.tabulated import TOLERATED
from bayes_mex.components.draws import Draws
from bayes_mex.components.structure import Structure
from bayes_mex.errors import warn
from bayes_mex.results.diagnostics import sampler_problems
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.posterior import Posterior
from bayes_mex.results.run import EFFICIENCY, Record
from bayes_mex.specifications.plan import Sampled

_ROUNDS = 8


def sample_checked(
    structure: Structure,
    likelihood: Likelihood,
    extend: Callable[[Any], object] | None,
    settings: Settings,
    rng: np.random.Generator,
    progress: Progress,
) -> Sampled:
    for attempt in range(_ROUNDS):
        with progress.step("Building the likelihood"):
            graph = Graph.of(structure, likelihood, extend)
        posterior, statistics = sample(graph, settings, rng, progress)
        posterior = _with_scalar_cutpoints(posterior)
        error, better = likelihood.check(Draws.from_posterior(posterior))
        if better is None or attempt == _ROUNDS - 1:
            break
        likelihood = better
        progress.say("The draws reach past the accurate part of the likelihood's table, so it is rebuilt")
    return Sampled(posterior, statistics, error)


def _with_scalar_cutpoints(posterior: Any) -> Any:
    if CUTPOINTS not in posterior:
        return posterior
    cuts = posterior[CUTPOINTS].to_dataset(dim="cutpoint")
    return posterior.drop_vars([CUTPOINTS, "cutpoint"]).assign({str(name): cuts[name] for name in cuts})


def assemble(kind: type[Posterior], estimate: Estimate, sampled: Sampled, record: Record) -> Posterior:
    """The result, which warns of what is wrong with the draws."""
    problems, error, posterior = record.problems, record.table_error, sampled.posterior
    if not error <= TOLERATED:
        problems.append(
            f"The tabulated log-likelihood is off by up to {error:.2g} at the most extreme draws, so the "
            "posterior's tails are not reliable. The data barely identify the non-linear parameters: give "
            "them tighter priors, drop a term, or pass likelihood='direct'."
        )
    first = [name for name in ("beta", *estimate.params.index) if name in posterior.data_vars]
    observed = estimate.model.structure.frame.observed
    groups = {
        "posterior": posterior[list(dict.fromkeys([*first, *posterior.data_vars]))].assign_attrs(
            {EFFICIENCY: "all variables"}
        ),
        "sample_stats": sampled.statistics,
        "observed_data": xr.Dataset(
            {"y": ("observation", observed.to_numpy())}, {"observation": np.asarray(observed.index)}
        ),
    }
    result = kind(estimate, xr.DataTree.from_dict(groups), record)
    problems += sampler_problems(result.run.diagnostics, sampled.statistics)
    for problem in problems:
        warn(problem)
    return result
