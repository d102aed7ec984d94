"""A model's evidence, by bridge sampling on the density that `fit` samples.

A fit keeps neither that density nor its draws in the sampler's coordinates, and a saved one could not. So the
posterior is sampled again, through the fast path and with enough draws, however the fit itself was made.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from bayes_mex.backend.likelihood import Likelihood
from bayes_mex.backend.sampler import Chains, Settings
from bayes_mex.checks import modes
from bayes_mex.components.draws import Draws
from bayes_mex.components.priors import Parameter, Prior
from bayes_mex.components.structure import Structure
from bayes_mex.errors import BayesMexError, collected
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.bridge import Integral
from bayes_mex.progress import Progress
from bayes_mex.results.evidence import BY_PREDICTION, Evidence
from bayes_mex.results.run import Run
from bayes_mex.specifications import mixing, provenance
from bayes_mex.specifications.contrasts import Contrasts, within_groups
from bayes_mex.specifications.fitting import Hooks, Sampler, starts, tuned
from bayes_mex.specifications.plan import Plan

_CHAINS, _FEWEST_DRAWS = 4, 1000
_FLAT = 1e4  # a default prior that is so many times wider is flat to twelve digits
_DIVERGENT = 0.01  # the share of the draws that may diverge, since they hide about as much of the mass
_LARGEST_ERROR = 0.3  # beyond it a few draws decide the value, and the error itself is unreliable


class Integrable(Hooks, Protocol):
    def _plan(self, robust: bool, hyper: str, options: Mapping[str, Any]) -> Plan: ...
    def _settings(
        self, draws: int, chains: int, tune: int | None, target_accept: float | None
    ) -> Settings: ...


def evidence_of(model: Integrable, run: Run, seed: int, saved_lp: Array | None) -> Evidence:
    """`saved_lp` is the log-density at the draws of a saved fit that does not say how it was made."""
    if model.structure.carry is not None:
        raise BayesMexError(
            "A dynamic panel has no evidence: its unit effects have a flat prior, and the adjustment for their bias "
            "is a prior that does not integrate to one. Compare by criterion='loo', and average by='stacking'."
        )
    with collected():  # the fit has given these warnings
        plan = model._plan(False, "sample", {})
        likelihood = model._table(plan) or model._direct(plan)
        contrasts = (
            likelihood.contrasts() if hasattr(likelihood, "contrasts") else within_groups(model.structure)
        )
        structure, level = _with_flat_terms(model.structure, contrasts.flat)
        settings = model._settings(max(_FEWEST_DRAWS, len(run.draws) // _CHAINS), _CHAINS, None, None)
        # The stream differs from that of a fit with this seed, whose draws would otherwise be repeated.
        sampler = Sampler(structure, None, settings, np.random.default_rng([seed, 1]), Progress(False))
        likelihoods = [likelihood, *model._rival_tables(plan)]
        runs = [_sampled(sampler, each) for each in likelihoods]
    if saved_lp is not None:
        provenance.confirm(run, saved_lp - len(contrasts.flat) * math.log(_FLAT), runs)
    mass = _mass(plan, likelihoods, runs, sampler.rng)
    value = mass.value + level + contrasts.level - _log_prior_mass(structure)
    return Evidence(float(value), mass.error, _notes(contrasts), contrasts.groups, tuple(contrasts.flat))


def _with_flat_terms(structure: Structure, terms: Sequence[str]) -> tuple[Structure, float]:
    """The structure with flat priors on these terms, and what gives each prior a height of one."""
    if not terms:
        return structure, 0.0
    widths = {term: _FLAT * structure.parameters[term].bulk[1] for term in terms}
    priors = {term: Prior("Normal", (0.0, width)) for term, width in widths.items()}
    level = sum(math.log(width * math.sqrt(2 * math.pi)) for width in widths.values())
    return replace(structure, priors={**structure.priors, **priors}), level


def _log_prior_mass(structure: Structure) -> float:
    """How much of the stated priors lies in the parameters' ranges, with any cutpoints in order."""
    shares = [each.mass / Parameter(each.prior).mass for each in structure.parameters.values()]
    if structure.family.cut_names:
        shares.append(structure.cutpoints.mass)
    if not min(shares) > 1e-12:
        raise BayesMexError(
            "The evidence cannot be computed: a prior has next to none of its mass in its parameter's range. Move "
            "that prior into the range, and fit again."
        )
    return float(np.log(shares).sum())


def _sampled(sampler: Sampler, likelihood: Likelihood) -> Chains:
    """With shorter steps, if the usual ones diverge."""
    usual = tuned(sampler.settings, likelihood)
    for settings in (usual, replace(usual, tune=1000, target_accept=0.99)):
        chains = replace(sampler, settings=settings).checked(likelihood)
        if (share := float(chains.statistics["diverging"].mean())) <= _DIVERGENT:
            return chains
    raise BayesMexError(
        f"The evidence cannot be computed reliably: {share:.0%} of the draws diverge even with short steps, so a part "
        f"of the posterior is out of reach. Give tighter priors, or drop a term. {BY_PREDICTION}"
    )


def _mass(
    plan: Plan, likelihoods: Sequence[Likelihood], runs: Sequence[Chains], rng: np.random.Generator
) -> Integral:
    """Of all modes. Its error includes those of the table, of any probes, and of modes that no run has covered."""
    estimate, unvisited = plan.estimate, 0.0
    if len(runs) > 1 and not mixing.can_weigh(runs[0]):
        likelihoods, runs = likelihoods[:1], runs[:1]
    if len(runs) == 1 and plan.rivals:
        draws = Draws.from_posterior(runs[0].posterior)
        if not modes.visited_shares(estimate.params, estimate.details, draws, _CHAINS):
            unvisited = sum(rival["share"] for rival in estimate.details["rivals"])
    if unvisited > 0.1:
        raise BayesMexError(
            f"The evidence cannot be computed reliably: the likelihood has another mode, with roughly {unvisited:.0%} "
            f"of the mass, that the sampler seldom reaches. Drop a spatial term that the data do not identify. "
            f"{BY_PREDICTION}"
        )
    names = [process.name for process in estimate.model.structure.filters]
    mass = mixing.total_mass(runs, starts(likelihoods, names), names, rng)
    probes = estimate.details.get("probing_loglik_error", 0.0) if hasattr(likelihoods[0], "tables") else 0.0
    table = max(each.table_error for each in runs)
    if not math.hypot(mass.error, table) <= _LARGEST_ERROR:
        cause, remedy = (
            ("the likelihood's table is too coarse", "Give the non-linear parameters tighter priors.")
            if not table < mass.error
            else (
                f"the posterior's {runs[0].density.size:,} dimensions are too many, or too far from normal, for "
                f"{len(runs[0].points):,} draws",
                "Fit again with more draws.",
            )
        )
        raise BayesMexError(f"The evidence cannot be computed reliably: {cause}. {remedy} {BY_PREDICTION}")
    return Integral(mass.value, math.hypot(mass.error, table, probes, unvisited))


def _notes(contrasts: Contrasts) -> tuple[str, ...]:
    if not contrasts.groups:
        return ()
    return (
        f"It is the evidence of the outcome's deviations from its means by {' and '.join(contrasts.groups)}, whose "
        "effects have flat priors. It compares only with fits that leave out the same means.",
    )
