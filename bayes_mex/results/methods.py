"""A paragraph on the methods of one fit, with citations by author and year, to paste into a paper."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from bayes_mex.components import families
from bayes_mex.components.effects import FixedGroups, Random
from bayes_mex.components.probit import LatentStructure
from bayes_mex.components.process import Process
from bayes_mex.components.structure import Structure
from bayes_mex.components.transformation import Transformation
from bayes_mex.components.varying import Varying
from bayes_mex.data.formula.design import INTERCEPT
from bayes_mex.data.frame import role_label
from bayes_mex.data.weights.weights import Weights
from bayes_mex.numerics.arrays import are_equal
from bayes_mex.report.words import listed
from bayes_mex.results import software
from bayes_mex.results.comparable import is_two_way
from bayes_mex.results.evidence import EXTENDED
from bayes_mex.results.model import Specification
from bayes_mex.results.run import Fit

_REGRESSIONS = {
    "probit": "a probit model",
    "bernoulli": "a logistic regression",
    "binomial": "a binomial logistic regression",
    "poisson": "a Poisson regression",
    "negative_binomial": "a negative binomial regression",
    "ordinal": "a cumulative logit model",
}
_TRANSFORMS = {
    "Box-Cox": "Box and Cox 1964",
    "Yeo-Johnson": "Yeo and Johnson 2000",
    "dual-power": "Yang 2006",
}
_MOST_NAMES = 20


def methods(fit: Fit, *, has_effects: bool, sensitive: Sequence[str]) -> str:
    """`has_effects` says if marginal effects are reported, and `sensitive` lists what the priors move."""
    sentences = [
        *_model(fit.model),
        *_weights(fit.model),
        *_priors(fit, sensitive),
        *_likelihood(fit),
        *_sampling(fit),
        *_summaries(fit, has_effects),
        _software(fit),
    ]
    return " ".join(sentences)


def _model(model: Specification) -> Iterator[str]:
    structure, frame = model.structure, model.structure.frame
    sample = f"{len(frame.labels):,} observations"
    if frame.periods > 1:
        sample += f" of {frame.units:,} units in {frame.periods:,} periods"
        sample += ", after an initial period that was taken as given" * (structure.carry is not None)
    yield f"We modelled {frame.design.outcome} with {_model_name(model)}, fitted to {sample}."
    design, terms = frame.design, frame.terms
    columns = [at for at in terms.own if design.terms[at] not in (INTERCEPT, *terms.folded)]
    # A factor or a spline is named once, without its levels or columns.
    names = [
        re.sub(r"\[.*?\]" if design.dummies[at] else r"(?<=\))\[\d+\]", "", design.terms[at])
        for at in columns
    ]
    regressors = list(dict.fromkeys(names))
    if regressors:
        yield f"The regressor{'s were' if regressors[1:] else ' was'} {listed(regressors, _MOST_NAMES)}."
    if parts := list(_parts(model)):
        joined = listed(parts, len(parts)) if len(parts) < 3 else f"{'; '.join(parts[:-1])}; and {parts[-1]}"
        yield f"The model had {joined}."
    if structure.transformation is not None:
        yield _transformation(structure, structure.transformation)
    if frame.unseen is not None and len(frame.unseen):
        yield f"Missing outcomes ({len(frame.unseen):,}) were taken as missing at random, and integrated out."
    if frame.noise is not None:
        yield "Rows without regressors stayed in the network with predicted ones, whose errors were allowed for."
    if dropped := int((~frame.design.kept).sum()):
        yield f"We left out {dropped:,} of the {len(frame.design.kept):,} rows of the data."


def _model_name(model: Specification) -> str:
    """The model's name. A paper is cited only where the model is the paper's."""
    structure = model.structure
    carried = structure.carry.process if structure.carry else None
    processes = [*structure.filters, *([carried] if carried else [])]
    exponential = any(process.exponential for process in processes)
    if model.kind == "network":
        paper = "Yang, Doğan and Taşpınar 2025" if exponential else "Lee, Liu and Lin 2010"
        return "a model of peer effects in groups" + f" (after {paper})" * bool(processes)
    if structure.carry is not None:
        if not processes:
            return "a dynamic panel model"
        paper = "Yang 2022" if exponential else "the autoregressive counterpart of Yang 2022"
        return f"a dynamic spatial panel model ({paper})"
    if structure.frame.periods > 1:
        return "a static panel model"
    if structure.transformation is not None:
        return "a random-effects panel transformation model (after Su and Yang 2018)"
    family = structure.family
    name = (
        f"a {'spatial' if processes else 'linear'} regression"
        if family.additive
        else _REGRESSIONS.get(family.label, f"a {family.label} model")
    )
    if not structure.random:
        return name
    is_spatial = any(level.process for level in structure.random)
    return f"{name} with random effects" + " (after Sato, Kuroda and Matsuda 2022)" * is_spatial


def _parts(model: Specification) -> Iterator[str]:
    structure, frame = model.structure, model.structure.frame
    cited: set[bool] = set()

    def form(process: Process) -> str:
        return "matrix-exponential" if process.exponential else "autoregressive"

    def source(process: Process) -> str:
        if process.exponential in cited:
            return ""
        cited.add(process.exponential)
        return " (LeSage and Pace 2007)" if process.exponential else " (Anselin 1988)"

    spatial = "network" if model.kind == "network" else "spatial"
    if (lag := structure.lag) is not None:
        outcome = "latent outcome" if isinstance(structure, LatentStructure) else "outcome"
        yield f"{'a' if lag.exponential else 'an'} {form(lag)} {spatial} lag of the {outcome}{source(lag)}"
    if structure.carry is not None:
        yield "the previous period's outcome" + " and its spatial lag" * (structure.carry.process is not None)
    if frame.terms.lagged:
        yield f"{spatial} lags (contextual terms) of {listed(frame.terms.lagged_names, _MOST_NAMES)}"
    if frame.offset is not None:
        yield f"the offset {frame.design.formula.offset_name}"
    if structure.fixed is not None:
        yield f"fixed effects of {structure.fixed.column} ({structure.fixed.size:,})"
    yield from map(_level, structure.random)
    if frame.terms.folded:
        yield "period effects"
    if (error := structure.error) is not None:
        yield f"{form(error)} {spatial} dependence in the disturbances{source(error)}"
    if isinstance(structure.family, families.Gaussian | families.Student):
        yield f"{'Student-t' if isinstance(structure.family, families.Student) else 'normal'} errors"


def _level(level: Random) -> str:
    slopes = level.slopes if isinstance(level, Varying) else ()
    what = f"random effects of {level.column} ({level.size:,})"
    what += f", with correlated slopes of {listed(slopes)}" * bool(slopes)
    if isinstance(level, Varying) and level.convolution is not None:
        return f"BYM2 {what}{',' * bool(slopes)} as in Riebler et al. (2016)"
    if level.process is None:
        return f"independent normal {what}"
    return (
        f"{'matrix-exponential spatial' if level.process.exponential else 'spatially autoregressive'} {what}"
    )


def _transformation(structure: Structure, columns: Transformation) -> str:
    names = [*structure.terms, structure.frame.design.outcome]
    by_family: dict[str, list[str]] = {}
    by_power: dict[str, list[str]] = {}
    for at in (columns.k, *sorted(columns.changing)):
        by_family.setdefault(columns.family(at).title, []).append(names[at])
        if at in columns.fixed:
            by_power.setdefault(f"{columns.fixed[at]:g}", []).append(names[at])
    used = [f"{listed(own)} by the {title} family ({_TRANSFORMS[title]})" for title, own in by_family.items()]
    powers = [f"the power of {listed(own)} fixed at {value}" for value, own in by_power.items()]
    if columns.names:
        powers.insert(
            0, "one estimated power" if columns.powers == 1 else f"{columns.powers} estimated powers"
        )
    return f"We transformed {', and '.join(used)}, with {listed(powers)}."


def _weights(model: Specification) -> Iterator[str]:
    structure = model.structure
    given = {
        role_label(role).removesuffix("weights").strip(): w for role, w in structure.frame.weights.items()
    }
    smooth = {e.column for e in structure.random if isinstance(e, Varying) and e.convolution is not None}
    for level in structure.random:
        if isinstance(own := getattr(level, "weights", None), Weights):
            given[level.column] = own
    shared: list[tuple[Weights, list[str]]] = []
    for role, weights in given.items():
        if same := [roles for other, roles in shared if are_equal(other.matrix, weights.matrix)]:
            same[0].append(role)
        else:
            shared.append((weights, [role]))
    for weights, roles in shared:
        name = "The weights" if len(shared) == 1 else f"The {listed(roles)} weights"
        scaling = "" if set(roles) <= smooth else f", and were {weights.scaling.replace(', not', ' and not')}"
        alone = len(weights.islands)
        islands = f"; {alone:,} {'unit' if alone == 1 else 'units'} had no neighbour" * bool(alone)
        yield f"{name} had {weights.matrix.nnz:,} links among {weights.n:,} units{scaling}{islands}."


def _held(fit: Fit) -> list[str]:
    draws = fit.run.draws
    names = fit.model.structure.parameters if fit.run.record.hyper == "fixed" else ()
    return [name for name in names if np.ptp(draws[name]) == 0]


def _priors(fit: Fit, sensitive: Sequence[str]) -> Iterator[str]:
    structure, priors, held = fit.model.structure, fit.priors, _held(fit)
    free = {name: parameter for name, parameter in structure.parameters.items() if name not in held}

    def stated(names: list[str]) -> str:
        def one(name: str) -> str:
            is_cut = free[name].support != free[name].prior.support
            return f"{name} ~ {priors[name]}" + " within its range" * is_cut

        return listed([one(name) for name in names], _MOST_NAMES)

    usual = [name for name, parameter in free.items() if not parameter.given]
    coefficients = [name for name in usual if name in (*structure.terms, *structure.family.cut_names)]
    if coefficients and all(priors[name] == "flat" for name in coefficients):
        yield "The coefficients had flat priors."
        return
    if own := [name for name in free if name not in usual]:
        yield f"We chose the prior{'s' * (len(own) > 1)} {stated(own)}."
    others = [name for name in usual if name not in coefficients]
    forms = listed(list(dict.fromkeys(free[name].prior.family.lower() for name in coefficients)))
    subject = "coefficients and cutpoints" if structure.family.cut_names else "coefficients"
    parts = [f"{forms} for the {subject}, scaled to the data"] * bool(coefficients) + [stated(others)] * bool(
        others
    )
    if parts:
        yield f"{'The other priors' if own else 'Priors'} were the package's weak defaults: {'; '.join(parts)}."
    if structure.fixed is not None:
        yield "The fixed effects had a flat prior, and were integrated out."
    if fit.idata["posterior"].attrs.get(EXTENDED) == "yes":
        yield "[Describe here what your extend= added to the model.]"
    found = (
        f"the priors to matter for {listed(sensitive)}"
        if sensitive
        else "no parameter sensitive to the priors"
    )
    yield f"Power scaling (Kallioinen et al. 2024) showed {found}."


def _likelihood(fit: Fit) -> Iterator[str]:
    """Where the posterior is not that of the plain likelihood."""
    structure, estimate, record = fit.model.structure, fit.estimate, fit.run.record
    if is_two_way(fit.model) and structure.filters:
        yield "The period effects were handled by the transformation of Lee and Yu (2010)."
    if record.robust:
        yield (
            "The likelihood was replaced by the normal law of a point estimate with a robust covariance (Müller "
            f"2013): {estimate.method}."
        )
    elif structure.carry is not None and estimate.details["estimator"] == "cqml":
        yield "The likelihood was the conditional one, without an adjustment for its bias in short panels."
    elif structure.carry is not None:
        yield (
            "The conditional likelihood was adjusted for the bias that fixed effects cause in a short panel, so "
            "that its score is that of the M-estimator of Yang (2022)."
        )
        if not estimate.converged:
            yield "That score had no root, so the prior was restricted to stationary processes."
    elif isinstance(structure.fixed, FixedGroups) and structure.lag is not None:
        yield f"The likelihood was adjusted for the bias that the fixed effects cause in {structure.lag.name}."
    if held := _held(fit):
        yield (
            f"We held {listed(held, _MOST_NAMES)} at {'their estimates' if held[1:] else 'its estimate'} (empirical "
            "Bayes), so the intervals leave out that uncertainty."
        )


def _is_sampled(fit: Fit) -> bool:
    return "step_size" in fit.idata["sample_stats"].data_vars


def _sampling(fit: Fit) -> Iterator[str]:
    run, found = fit.run, fit.diagnostics
    if not _is_sampled(fit):
        yield f"We took {len(run.draws):,} independent draws from the posterior's closed form (seed {run.record.seed})."
        return
    chains = "one chain" if run.chains == 1 else f"{run.chains} chains"
    yield (
        f"We sampled {chains} of {len(run.draws) // run.chains:,} draws after warm-up with the No-U-Turn sampler "
        f"(Hoffman and Gelman 2014; seed {run.record.seed})."
    )
    if (modes := sum(share >= 0.005 for share in run.record.modes)) > 1:
        yield f"The posterior had {modes} modes, which were sampled in proportion to their mass."
    r_hat = f"The largest R-hat was {found['max_r_hat']:.3f}, and the" if run.chains > 1 else "The"
    least, diverged = min(found["min_ess_bulk"], found["min_ess_tail"]), int(found["divergences"])
    yield (
        f"{r_hat} smallest bulk or tail effective sample size was {least:,.0f} (Vehtari et al. 2021); "
        f"{f'{diverged:,} of the draws' if diverged else 'no draw'} diverged."
    )


def _summaries(fit: Fit, has_effects: bool) -> Iterator[str]:
    structure = fit.model.structure
    yield "We report posterior means and 95% equal-tailed credible intervals."
    if not has_effects:
        return
    yield "Marginal effects combine all terms of a variable, and are averaged over the observations."
    if structure.lag is not None or structure.frame.terms.lagged:
        yield "They are split into direct and indirect parts as in LeSage and Pace (2009)."


def _software(fit: Fit) -> str:
    """A fit that recorded no versions may have been made with others than are installed now."""
    recorded = fit.idata["posterior"].attrs.get(software.VERSIONS)
    used = (
        f"The fit was made with {recorded}"
        if recorded
        else f"We summarised the fit with {software.installed()}"
    )
    return f"{used}; PyMC is described by Abril-Pla et al. (2023)."
