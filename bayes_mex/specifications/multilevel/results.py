"""The estimate of a multilevel model: its covariance, what it warns of, and its effects."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.checks.modes import rival_details
from bayes_mex.components import probing_errors
from bayes_mex.components.draws import Draws
from bayes_mex.errors import examples
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.probing import moved_errors
from bayes_mex.report.summary import Summary
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.model import Specification
from bayes_mex.specifications.multilevel.covariance import Sandwich
from bayes_mex.specifications.multilevel.laplace_engine import LaplaceEngine
from bayes_mex.specifications.multilevel.nested_engine import NestedEngine
from bayes_mex.specifications.multilevel.tails import MOST_NU, StudentSolution
from bayes_mex.specifications.multilevel.tiers import Tier


class MultilevelEstimate(Estimate):
    """An `Estimate` that also has the effects, with every parameter held at its estimate.

    Their intervals are too narrow where effects are weak. Report those of `fit()`.
    """

    def effects(self, level: str, prob: float = 0.95, *, term: str | None = None) -> pd.DataFrame:
        """The conditional mean and sd of a level's effects, or of its slopes of a `term`, by region id."""
        table = self.model.engine.plug_in(self.params, level, prob, term)
        title = f"{effects_title(level, term)} at the estimate, with {100 * prob:g}% plug-in intervals"
        return Summary.of(table, title)

    def total_effects(self, prob: float = 0.95) -> pd.DataFrame:
        """The same for d: the intercept, the region regressors' part and every level's effect."""
        table = self.model.engine.plug_in(self.params, None, prob)
        self.model.engine.warn_of_omitted_terms()
        return Summary.of(
            table, f"Total regional effects at the estimate, with {100 * prob:g}% plug-in intervals"
        )

    def _with_effects(self, draws: Draws) -> Draws:
        modes = [self.model.engine.effect_modes(params) for _, params in draws.frame.iterrows()]
        return Draws(draws.frame, {name: np.vstack([own[name] for own in modes]) for name in modes[0]})

    def _effect_deviations(self, count: int) -> dict[str, Array]:
        return self.model.engine.effect_deviations(self.params, count, np.random.default_rng(0))


def effects_title(level: str, term: str | None) -> str:
    return f"Effects of {level}" + ("" if term is None else f" on the slope of {term}")


def _on_edges(tiers: Sequence[Tier], values: Mapping[str, float]) -> tuple[set[str], list[str]]:
    """The levels' parameters that have no standard error, and what to say of them."""
    names, problems = set[str](), []
    for tier in tiers:
        spatial, zero = tier.spatial_name, [name for name in tier.scale_names if values[name] == 0]
        if len(zero) == len(tier.names):
            names |= {*zero, spatial, *tier.correlations}
            problems.append(
                f"{' and '.join(zero)} is estimated at zero, where it has no standard error"
                + (
                    f" and {spatial} is not identified (it is shown as {values[spatial]:g})"
                    if spatial
                    else ""
                )
                + ". Plug-in intervals of these effects have no width; those of the default fit() do."
            )
            continue
        limits = dict.fromkeys(tier.correlations, (-1.0, 1.0)) | dict.fromkeys(zero, (0.0, math.inf))
        if spatial:
            limits[spatial] = (0.0, 1.0) if tier.convolution else (-tier.search_limit, tier.search_limit)
        for name, ends in limits.items():
            if any(math.isclose(values[name], end, rel_tol=1e-6, abs_tol=1e-12) for end in ends):
                names.add(name)
                problems.append(
                    f"{name} is estimated at the limit of its search, {values[name]:.4g}, where it has no "
                    "standard error. The data say little about it: use the default fit()."
                )
    return names, problems


def _interior(engine: NestedEngine) -> tuple[dict[str, tuple[int, bool]], list[str]]:
    """The levels' parameters that lie inside their ranges, each with its level and whether it is spatial."""
    hyper, values, places = engine.solution.found.hyper, dict[str, float](), dict[str, tuple[int, bool]]()
    for at, tier in enumerate(engine.tiers):
        values |= {tier.scale_name: hyper.ratios[at], tier.spatial_name: hyper.values[at]}
        places |= {tier.scale_name: (at, False), tier.spatial_name: (at, True)}
    on_edges, problems = _on_edges(engine.tiers, values)
    return {name: place for name, place in places.items() if name and name not in on_edges}, problems


def _rivals(engine: NestedEngine) -> dict[str, Any]:
    """An estimate's details of the modes of the spatial parameters."""
    spatial = [at for at, tier in enumerate(engine.tiers) if tier.process]
    limits = np.array([engine.tiers[at].search_limit for at in spatial])
    ends = [replace(end, point=limits * np.sin(end.point[spatial, 1])) for end in engine.solution.found.modes]
    return rival_details(ends, [engine.tiers[at].spatial_name for at in spatial])


def _covariance(
    engine: NestedEngine, sandwich: Sandwich, inside: Sequence[str], robust: bool
) -> tuple[Array, dict[str, Any]]:
    """The root over all parameters, which is NaN for those at a boundary, and the shape of each source of error."""
    profile, marginal, structure = sandwich.profile, sandwich.marginal, engine.structure
    regressors, region = structure.frame.regressors, engine.region
    residuals = structure.frame.y_less_offset - regressors @ profile.beta
    within = (residuals - marginal.residual_means(profile.beta)[region]) / profile.sigma
    shape, sources = sandwich.shape(within, region), ["errors", *(tier.column for tier in engine.tiers)]
    details = {name: dict(zip(sources, x.tolist(), strict=True)) for name, x in vars(shape).items()}
    added = sandwich.heteroskedasticity(within, region, regressors) if robust else None
    inner, k = sandwich.root(shape, added), marginal.k
    rows = dict(zip(structure.parameters, profile.sigma * inner[:k], strict=False))
    rows["sigma"] = profile.sigma * inner[k]
    for name, (level, spatial), row in zip(inside, sandwich.parameters, inner[k + 1 :], strict=True):
        rows[name] = row if spatial else sandwich.hyper.ratios[level] * profile.sigma * (row + inner[k])
    return np.array([rows.get(name, np.full(len(inner), np.nan)) for name in structure.parameters]), details


def _probing(engine: NestedEngine, values: dict[str, Any], root: Array) -> tuple[dict[str, float], list[str]]:
    rows, factors = dict(zip(engine.structure.parameters, root, strict=True)), engine.solution.marginal.factor
    return probing_errors.of_estimate(engine.tiers[0], factors, values, rows, per_sigma=engine.gaussian)


def _not_told_apart(names: Sequence[str]) -> str:
    return (
        f"The estimate did not converge: these data do not tell apart {examples(names, 10)}, "
        "as when each region has one observation or two levels have the same regions. Do not report it; "
        "drop a level."
    )


def _student_estimate(model: Specification, solution: StudentSolution) -> MultilevelEstimate:
    engine: NestedEngine = model.engine
    terms, names, hyper = model.structure.terms, list(model.structure.parameters), solution.found.hyper
    order = [*terms, "sigma", "nu", *(t.scale_name for t in engine.tiers)]
    order += [tier.spatial_name for tier in engine.tiers]
    values = np.r_[solution.beta, list(solution.of_family.values()), hyper.ratios, hyper.values]
    inside, problems = _interior(engine)
    known = [*terms, "sigma", "nu", *inside]
    if not solution.settled:
        problems = [
            "The estimate did not converge: the likelihood keeps rising as sigma or nu falls to zero, as when "
            "many outcomes are equal or regions have one observation. Do not report it. Use family='gaussian', "
            "or 'ordinal' for an outcome with few values."
        ]
    elif not solution.found.converged:
        problems.append(_not_told_apart(names[len(terms) :]))
    elif solution.of_family["nu"] >= MOST_NU:
        known.remove("nu")
        problems.append(
            f"nu is estimated at the limit of its search, {MOST_NU:g}, where it has no standard error: the "
            "errors' tails are no heavier than normal ones. family='gaussian' fits as well, and is faster."
        )
    at = [order.index(name) for name in names]
    params = dict(zip(names, values[at], strict=True))
    root = np.where(np.isin(names, known)[:, None], solution.root[at], np.nan)
    errors, doubts = _probing(engine, params, root)
    return MultilevelEstimate.of(
        model,
        params,
        root,
        loglik=solution.loglik,
        method="maximum likelihood by expectation propagation, with errors from the observed information",
        converged=solution.found.converged,
        problems=problems + doubts,
        details=errors | _rivals(engine),
    )


def _laplace_estimate(model: Specification, engine: LaplaceEngine) -> MultilevelEstimate:
    solution, family, names = engine.solution, model.structure.family, list(model.structure.parameters)
    on_edges, problems = _on_edges(engine.tiers, solution.values)
    if solution.family_at_limit:
        on_edges, problems = on_edges | set(family.names), [*problems, family.limit]
    if not solution.mode.settled:
        problems = [
            "The estimate did not converge: some coefficient grows without limit, as when a regressor predicts "
            "the outcome perfectly (separation). Do not report it. Drop that term, or use fit(), whose priors bound it."
        ]
    elif not solution.converged:
        problems.append(_not_told_apart([name for name in names if name not in engine.laplace.names]))
    details = rival_details(solution.modes, [tier.spatial_name for tier in engine.tiers if tier.spatial_name])
    if solution.converged and (probed := solution.mode.precision.probed) is not None:
        errors, doubts = probing_errors.measured(*probed, solution.values, solution.root, per_sigma=False)
        details, problems = details | errors, problems + doubts
    likelihood = "maximum likelihood" + " by Laplace's approximation" * (not engine.gaussian)
    return MultilevelEstimate.of(
        model,
        {name: solution.values[name] for name in names},
        np.array([solution.root[name] * (np.nan if name in on_edges else 1.0) for name in names]),
        loglik=solution.mode.loglik,
        method=f"{likelihood}, with errors from the observed information",
        converged=solution.converged,
        problems=problems,
        details=details,
    )


def estimate(model: Specification, robust: bool) -> MultilevelEstimate:
    if isinstance(model.engine, LaplaceEngine):
        return _laplace_estimate(model, model.engine)
    engine: NestedEngine = model.engine
    solution, names = engine.solution, list(model.structure.parameters)
    if isinstance(solution, StudentSolution):
        return _student_estimate(model, solution)
    marginal, hyper = solution.marginal, solution.found.hyper
    inside, problems = _interior(engine)
    sandwich = Sandwich(marginal, hyper, list(inside.values()))
    profile = sandwich.profile
    values = {"sigma": profile.sigma} | dict(zip(names[: marginal.k], profile.beta, strict=True))
    for tier, ratio, value in zip(engine.tiers, hyper.ratios, hyper.values, strict=True):
        values |= {tier.scale_name: ratio * profile.sigma, tier.spatial_name: value}

    def with_signs(signs: Array) -> Array:
        return _covariance(
            engine, Sandwich(marginal, hyper, sandwich.parameters, signs), list(inside), robust
        )[0]

    root, details = np.full((len(names), len(names)), np.nan), dict[str, Any]()
    if not (solution.found.converged and sandwich.identified):
        problems.append(_not_told_apart(names[marginal.k :]))
    else:
        root, details = _covariance(engine, sandwich, list(inside), robust)
        details["probing_error"] = error = sandwich.probing_error
        problems += moved_errors(root, error, with_signs, engine.tiers[0].size)
    errors, doubts = _probing(engine, values, root)
    method = (
        "QML, with a sandwich for non-normal errors and effects" + ", and unequal error variances" * robust
    )
    return MultilevelEstimate.of(
        model,
        {name: values[name] for name in names},
        root,
        loglik=solution.loglik,
        method=method,
        converged=bool(np.isfinite(root).any()),
        robust=robust,
        problems=problems + doubts,
        details=details | errors | _rivals(engine),
    )
