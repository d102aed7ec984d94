"""The steps of a fit: estimate, sample a likelihood until it has passed its own check, and make a result."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import xarray as xr

from bayes_mex.backend.direct import CUTPOINTS
from bayes_mex.backend.likelihood import Graph, Likelihood
from bayes_mex.backend.sampler import Chains, Settings, sample
from bayes_mex.backend.tabulated import TOLERATED
from bayes_mex.checks import modes
from bayes_mex.checks.finding import reports
from bayes_mex.components.draws import Draws, variable_name
from bayes_mex.components.structure import Structure
from bayes_mex.errors import collected, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.progress import Progress
from bayes_mex.results import software
from bayes_mex.results.diagnostics import sampler_problems
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.evidence import EXTENDED
from bayes_mex.results.posterior import Posterior
from bayes_mex.results.run import EFFICIENCY, Record, spread_findings
from bayes_mex.specifications import mixing
from bayes_mex.specifications.plan import Plan, Sampled

_ROUNDS = 8


class Hooks(Protocol):
    """What a fit asks of a `Model`, which says what each member means."""

    structure: Structure

    @property
    def priors(self) -> dict[str, str]: ...
    def posterior_class(self) -> type[Posterior]: ...
    def _table(self, plan: Plan) -> Likelihood | None: ...
    def _rival_tables(self, plan: Plan) -> list[Likelihood]: ...
    def _direct(self, plan: Plan) -> Likelihood: ...
    def _closed_form(self, plan: Plan, settings: Settings, rng: np.random.Generator) -> Sampled | None: ...
    def _complete(self, sampled: Sampled, plan: Plan, rng: np.random.Generator) -> None: ...


@dataclass(frozen=True)
class Request:
    """The checked arguments of `Model.fit`. `tune` and `target_accept` are None unless the user gave them."""

    settings: Settings
    seed: int
    hyper: str
    fast: bool
    extend: Callable[[Any], object] | None
    progress: Progress
    tune: int | None
    target_accept: float | None

    def settings_for(self, likelihood: Likelihood) -> Settings:
        """What the user gave goes before what suits the likelihood."""
        own = tuned(self.settings, likelihood)
        tune = own.tune if self.tune is None else self.tune
        return replace(own, tune=tune, target_accept=self.target_accept or own.target_accept)


def tuned(settings: Settings, likelihood: Likelihood) -> Settings:
    """A likelihood may name the tuning steps and the acceptance rate that suit it."""
    tune, accept = getattr(likelihood, "tuning", (settings.tune, settings.target_accept))
    return replace(settings, tune=tune, target_accept=accept)


def posterior_of(model: Hooks, planned: Callable[[], Plan], request: Request) -> Posterior:
    rng = np.random.default_rng(request.seed)
    with request.progress.step("Estimating"), _except_rival_modes():
        plan = planned()
    sampled = _in_closed_form(model, plan, request, rng) or _by_sampler(model, plan, request, rng)
    with request.progress.step("Completing and checking the draws", if_slow=True):
        model._complete(sampled, plan, rng)
        sampled.posterior.attrs[EXTENDED] = "no" if request.extend is None else "yes"
        sampled.posterior.attrs[software.VERSIONS] = software.installed()
        priors, shares, estimate = sampled.priors or model.priors, sampled.modes, plan.estimate
        if plan.rivals and not shares:
            chains = request.settings.chains
            shares = modes.visited_shares(estimate.params, estimate.details, sampled.draws, chains)
        record = Record(
            request.seed, plan.robust, request.hyper, sampled.table_error, priors, sampled.problems, shares
        )
        return assemble(model.posterior_class(), estimate, sampled, record)


@contextmanager
def _except_rival_modes() -> Iterator[None]:
    """Hold back that one warning, until it is known whether the sampler has covered them."""
    messages: list[str] = []
    try:
        with collected() as messages:
            yield
    finally:
        for message in messages:
            if not reports(message, modes.NAME):
                warn(message)


def _in_closed_form(model: Hooks, plan: Plan, request: Request, rng: np.random.Generator) -> Sampled | None:
    if not request.fast or request.extend is not None:
        return None
    with request.progress.step("Drawing from the posterior", if_slow=True):
        return model._closed_form(plan, request.settings, rng)


def _by_sampler(model: Hooks, plan: Plan, request: Request, rng: np.random.Generator) -> Sampled:
    with request.progress.step("Preparing the likelihood", if_slow=True):
        likelihood = (model._table(plan) if request.fast else None) or model._direct(plan)
        rivals = model._rival_tables(plan) if request.fast else []
    sampler = Sampler(
        model.structure, request.extend, request.settings_for(likelihood), rng, request.progress
    )
    return sampler.run(likelihood, rivals, [process.name for process in model.structure.filters])


@dataclass(frozen=True)
class Sampler:
    structure: Structure
    extend: Callable[[Any], object] | None
    settings: Settings
    rng: np.random.Generator
    progress: Progress

    def run(self, likelihood: Likelihood, rivals: Sequence[Likelihood], names: Sequence[str]) -> Sampled:
        """`rivals` are the same likelihood around its other modes, which differ in the parameters `names`."""
        first = self.checked(likelihood)
        if not rivals or not mixing.can_weigh(first):
            return Sampled(first.posterior, first.statistics, first.table_error)
        self.progress.say("The likelihood has another mode, which is sampled too")
        runs = [first, *map(self.checked, rivals)]
        with self.progress.step("Weighing the modes", if_slow=True):
            return mixing.in_proportion(runs, starts([likelihood, *rivals], names), names, self.rng)

    def checked(self, likelihood: Likelihood) -> Chains:
        """One run, which is repeated until the likelihood has passed its own check."""
        for attempt in range(_ROUNDS):
            with self.progress.step("Building the likelihood"):
                graph = Graph.of(self.structure, likelihood, self.extend)
            chains = sample(graph, self.settings, self.rng, self.progress)
            posterior = _with_scalar_cutpoints(chains.posterior)
            with self.progress.step("Checking the likelihood at the draws", if_slow=True):
                error, better = likelihood.check(Draws.from_posterior(posterior))
            if better is None or attempt == _ROUNDS - 1:
                break
            likelihood = better
            self.progress.say(
                "The draws reach past the accurate part of the likelihood's table, so it is rebuilt"
            )
        return replace(chains, posterior=posterior, table_error=error)


def starts(likelihoods: Sequence[Likelihood], names: Sequence[str]) -> Array:
    """A row for each, with these parameters' values at its mode."""
    return np.array([[each.start.values[name] for name in names] for each in likelihoods])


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
    first = [
        name for name in ("beta", *map(variable_name, estimate.params.index)) if name in posterior.data_vars
    ]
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
    problems += [found.message for found in spread_findings(estimate, result.run) if not found.passed]
    unsampled = [] if record.modes else [note for note in estimate.notes if reports(note, modes.NAME)]
    for problem in (*unsampled, *problems):
        warn(problem)
    return result
