"""What the HTML report of a fit says."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_mex.checks.finding import reports
from bayes_mex.components.draws import describe
from bayes_mex.components.probit import LATENT, LatentStructure
from bayes_mex.data.formula.changes import partial_terms
from bayes_mex.data.formula.design import INTERCEPT
from bayes_mex.errors import BayesMexError, collected, examples
from bayes_mex.report import page, plots
from bayes_mex.report.words import listed
from bayes_mex.results import interpretation
from bayes_mex.results.criteria import ADJUSTED, PINNED
from bayes_mex.results.equation import equation_of
from bayes_mex.results.marginal import changes_of, scale_of
from bayes_mex.results.methods import methods
from bayes_mex.results.predictive import (
    binned_shares,
    calibration_problems,
    distribution_problems,
    loo_pit,
    replicates,
    share_problems,
)
from bayes_mex.results.run import Fit

_MOST_PANELS = 12
_MOST_CURVES = 6


def report(fit: Fit) -> str:
    model = fit.model
    described = {label: fact for label, fact in model.describe().items() if fact != model.equation}
    sampler = {label: fact for label, fact in fit.facts().items() if label != "Priors"}
    with collected():  # the page states each warning in its place
        predictive, problems = _predictive(fit)
        effects, has_effects = _effects(fit)
        sensitivity = fit.sensitivity()["prior"]
        sensitive = list(sensitivity.index[sensitivity >= 0.05])
        sections = {
            "Model and data": [
                page.equation(*equation_of(model.structure), model.equation),
                page.facts(described),
                *map(page.paragraph, model.structure.frame.design.notes),
            ],
            "Marginal effects": effects,
            "Posterior": _posterior(fit),
            "Assumptions": _assumptions(fit),
            "Fit and residuals": [*_optional(_r2, fit), *_optional(_moran, fit)],
            **({} if model.structure.frame.design.seen.all() else {"Missing outcomes": _missing(fit)}),
            **{
                name: [page.table(part) if isinstance(part, pd.DataFrame) else page.figure(part, name)]
                for name, part in fit.report_extras().items()
            },
            "Priors": _priors(fit, sensitivity, sensitive),
            "Predictive checks": [*_optional(_loo, fit), *predictive],
            "Sampler": [
                page.facts(sampler),
                *_plot(fit, "trace", "The chains should overlap, and show no trend."),
            ],
            "Methods": [
                page.paragraph(
                    "A draft for a paper. Add where the data come from, and how you defined the weights."
                ),
                page.paragraph(methods(fit, has_effects=has_effects, sensitive=sensitive), "methods"),
            ],
        }
        verdict = _verdict(fit, problems)
    if fit.run.chains > 1:
        sections["Sampler"] += _plot(fit, "rank", "Chains that agree stay close to zero.")
    return page.page(
        f"{model.title[0].upper()}{model.title[1:]} of {model.structure.frame.design.outcome}",
        verdict,
        sections,
    )


def _optional(section: Callable[[Fit], list[str]], fit: Fit) -> list[str]:
    """A section, or the reason why this fit has none."""
    try:
        return section(fit)
    except BayesMexError as reason:
        return [page.paragraph(str(reason))]


def _plot(fit: Fit, kind: str, caption: str) -> list[str]:
    """Of many parameters, the first terms and all the others are shown."""
    frame, terms = fit.run.draws.frame, fit.model.terms
    names = [name for name in frame if np.ptp(frame[name]) > 0]
    if kind == "spillovers":
        names = _travelling(fit)
    names = [name for name in names if name not in fit.model.structure.frame.terms.folded]
    others = [name for name in names if name not in terms]
    shown = [name for name in names if name in terms][: max(3, _MOST_PANELS - len(others))] + others
    if len(shown) < len(names):
        caption += f" {len(names) - len(shown)} more terms are not shown."
    return [page.figure(fit.plot(kind, parameters=shown), caption)] if shown else []


def _travelling(fit: Fit) -> list[str]:
    """The terms whose spillovers are drawn: no mere part of an effect, and a factor's many levels only if alone."""
    terms = fit.model.structure.frame.terms
    hidden = {INTERCEPT, *terms.folded, *partial_terms(terms.design, terms.own)}
    whole = [name for name in terms.own_names if name not in hidden]
    changes = terms.changes.by_label.values()
    contrasts = Counter(change.variable for change in changes)
    levels = {term for change in changes if contrasts[change.variable] > 1 for term in change.terms}
    return [name for name in whole if name not in levels] or whole


def _verdict(fit: Fit, predictive: list[str]) -> str:
    """Green only if the sampler, the assumptions and the predictive fit all are."""
    sampler = [problem for problem in fit.run.record.problems if not reports(problem)]
    sampler += ["One chain cannot show convergence. Fit with four before you report."] * (fit.run.chains == 1)
    found, checks = fit.diagnostics, fit.checks()
    assumptions = [note for note in fit.estimate.notes if not reports(note)]
    if fit.estimate.converged:
        assumptions += [f"{row.consequence} {row.remedy}" for row in checks.itertuples() if not row.passed]
    converged = (
        f"No draw diverged, R-hat is at most {found['max_r_hat']:.3f}, and the effective sample size is at least "
        f"{min(found['min_ess_bulk'], found['min_ess_tail']):,.0f}."
    )
    passed = f"Every check that applies has passed ({len(checks)})." if len(checks) else "No check applies."
    parts = {
        "Sampler": (not sampler, sampler or [converged]),
        "Assumptions": (not assumptions, assumptions or [passed]),
        "Predictive fit": (not predictive, predictive or ["Replicated data look like the observed ones."]),
    }
    if sampler or assumptions or predictive:
        return page.verdict("Read these warnings before you use the results.", parts)
    return page.verdict("The sampler converged, and the fit passed its checks.", parts)


def _assumptions(fit: Fit) -> list[str]:
    text = "A check fails if its test rejects at 0.5% and the breach is large enough to do harm."
    checks = pd.DataFrame(fit.checks()).rename(index=lambda name: name.replace("_", " "))
    verdicts = np.where(
        checks["passed"], np.where(checks["consequence"] == "", "passed", "allowed for"), "FAILED"
    )
    return [page.paragraph(text), page.table(checks[["statistic", "p_value"]].assign(result=verdicts))]


def _missing(fit: Fit) -> list[str]:
    text = "Each is predicted from its regressors and from the observed outcomes, with a 95% interval."
    return [page.paragraph(text), page.table(fit.missing_outcomes(), most=20)]


def _posterior(fit: Fit) -> list[str]:
    scale = "theta" if "theta" in fit.model.structure.family.names else "sigma"
    caption = f"Parameters other than the intercept and {scale}, each in its own units."
    parts = [
        page.paragraph("Means, standard deviations and 95% equal-tailed credible intervals."),
        page.table(fit.summary()),
    ]
    if fit.run.record.robust:
        parts.insert(
            0,
            page.paragraph(
                "This posterior is adjusted: it has the centre and the spread of the robust estimate."
            ),
        )
    return [*parts, *map(page.paragraph, _sign(fit)), page.figure(fit.plot("forest"), caption)]


def _sign(fit: Fit) -> list[str]:
    if "alpha_lag" not in fit.run.draws.frame:
        return []
    alpha, channel = fit.run.draws["alpha_lag"], fit.model.structure.channel
    share = float((alpha < 0).mean())
    chance = "above 0.999" if share > 0.999 else "below 0.001" if share < 0.001 else f"{share:.3f}"
    lines = [
        "The sign of alpha_lag is the opposite of a SAR coefficient's, because the exponential acts on the left "
        "side of the equation: a negative value means that neighbours' outcomes move together. The posterior "
        f"probability of such positive dependence is {chance}."
    ]
    if channel is None or not channel.row_normalized:
        return [*lines, "These weights are not row-normalised, so no single SAR coefficient is equivalent."]
    rho = describe(1 - np.exp(alpha)[:, None], [0]).iloc[0]
    target = " on the latent outcome" * isinstance(fit.model.structure, LatentStructure)
    return [
        *lines,
        f"The equivalent SAR coefficient, 1 − exp(alpha_lag), is {rho['mean']:.3f} (95% interval {rho['lower']:.3f} "
        f"to {rho['upper']:.3f}). Without islands, it gives the same total impact{target}.",
    ]


def _effects(fit: Fit) -> tuple[list[str], bool]:
    """The section, and whether the fit has marginal effects."""
    try:
        effects = fit.marginal_effects()
    except BayesMexError as reason:
        return [page.paragraph(str(reason)), *_optional(_impacts, fit)], False
    text = (
        f"Per unit of each variable, and through all its terms, the average change in {scale_of(fit.model)}"
    )
    is_total = effects.index.get_level_values("effect").str.endswith("total")
    is_indirect = effects.index.get_level_values("effect").str.endswith("indirect")
    if effects.loc[is_indirect, ["lower", "upper"]].any(axis=None):
        text += ": a direct effect comes from the unit's own change, an indirect one from the changes of all others."
        shown = _worded(effects)
    else:
        text += ". No regressor reaches other units."
        shown = (
            _worded(effects[is_total]) if fit.model.structure.carry else effects[is_total].droplevel("effect")
        )
    parts = [
        page.bullets(interpretation.sentences(fit, effects)),
        page.paragraph(interpretation.caveat(fit.model), "note"),
        page.paragraph(f"{text} The intervals are 95% credible ones."),
        page.table(shown),
        *page.notes(effects),
    ]
    return [*parts, *_optional(_curves, fit), *_optional(_impacts, fit)], True


def _curves(fit: Fit) -> list[str]:
    """Of variables whose terms bend. A lone logarithm has its one figure, and an interaction no range of its own."""
    design = fit.model.structure.frame.design
    sources = dict(zip(design.terms, design.sources, strict=True))

    def bends(term: str, variable: str) -> bool:
        return sources[term] == {variable} and not design.formula.is_bare(variable, term)

    bent = [
        change.variable
        for change in changes_of(fit.model).values()
        if change.is_slope
        and not interpretation.is_logarithm(change)
        and any(bends(term, change.variable) for term in change.terms)
    ]
    caption = "The average slope at each value of the variable."
    caption += f" {len(bent) - _MOST_CURVES} more variables are not shown." * (len(bent) > _MOST_CURVES)
    return [page.figure(fit.plot("effects", parameters=bent[:_MOST_CURVES]), caption)] if bent else []


def _impacts(fit: Fit) -> list[str]:
    """Of the terms that are neither a variable as it stands nor a mere part of one's effect, such as a logarithm."""
    structure, terms = fit.model.structure, fit.model.structure.frame.terms
    if not fit.model.has_impacts or structure.transformation is not None:
        return []
    changes = terms.changes.by_label.values()
    covered = {term for change in changes if change.is_plain or not change.is_slope for term in change.terms}
    covered |= {INTERCEPT, *terms.folded, *partial_terms(terms.design, terms.own)}
    parts = []
    if own := [term for term in terms.own_names if term not in covered]:
        slope = ", at the present slope," * isinstance(structure, LatentStructure)
        text = f"The average change in {scale_of(fit.model)}{slope} when the term itself rises by one."
        parts += [
            page.heading("Impacts of transformed regressors"),
            page.paragraph(text),
            page.table(_worded((impacts := fit.impacts()).loc[own])),
            *([] if changes else page.notes(impacts)),  # or else the marginal effects have given them
        ]
    if structure.channel is not None:
        figure = _plot(
            fit, "spillovers", "The total impact of a term, by the number of links that it travels."
        )
        parts += [page.heading("Impacts by order of neighbour"), *figure] * bool(figure)
    return parts


def _r2(fit: Fit) -> list[str]:
    structure = fit.model.structure
    known = ["the regressors", *["the offset"] * (structure.frame.offset is not None)]
    known += [
        *["the fixed effects"] * bool(structure.fixed),
        *["the previous period"] * bool(structure.carry),
    ]
    given = "given all other outcomes too"
    if structure.random and structure.family.label != "gaussian":
        given = "given the random effects too, in which each outcome has its own part"
    words = {
        "trend": ("of the trend", f"from {listed(known)}"),
        "neighbours": ("given the neighbours", given),
    }
    r2, figures = fit.r2(), {}
    for name in r2.index.intersection(list(words)):
        label, meaning = words[name]
        figures[f"R² {label}"] = f"{r2[name]:.{3 if r2[name] < 0.99 else 5}f}, {meaning}"
        if structure.fixed is not None:
            figures[f"R² {label}"] += f"; {r2[f'{name}_within']:.3f} within each {structure.fixed.column}"
    text = f"The share of the variance of {structure.frame.design.outcome} that each prediction explains."
    return [page.paragraph(text), page.facts(figures)]


def _worded(effects: pd.DataFrame) -> pd.DataFrame:
    return effects.rename(index=lambda kind: kind.replace("long_run_", "long-run "), level="effect")


def _moran(fit: Fit) -> list[str]:
    caption = "Each residual against the mean of its neighbours'. A slope is spatial dependence."
    if fit.model.structure.family.additive and fit.model.structure.filters:
        caption += " The model's errors should have none left."
    return [page.figure(fit.plot("moran"), caption)]


def _priors(fit: Fit, sensitivity: pd.Series, moved: list[str]) -> list[str]:
    table = pd.DataFrame({"prior": fit.priors})
    table["source"] = ["yours" if name in fit.model.structure.priors else "default" for name in table.index]
    table["sensitivity"] = sensitivity.round(3)
    text = (
        f"Power scaling shows that the priors matter for {examples(moved, 8)} (sensitivity above 0.05). Try others."
        if moved
        else "Power scaling shows no parameter that is sensitive to the priors (all lie below 0.05)."
    )
    return [
        page.paragraph(text),
        page.table(table, periods=fit.model.structure.frame.terms.folded),
        *_plot(fit, "prior", "A weak prior looks flat on this scale."),
    ]


def _loo(fit: Fit) -> list[str]:
    loo = fit.run.quick_loo()
    high, sampled = int((loo.pareto_k > loo.good_k).sum()), getattr(loo, "subsample_size", None)
    text = f"The ELPD by LOO is {loo.elpd:,.1f} (standard error {loo.se:,.1f}), with {loo.p:.1f} effective parameters"
    text += f", estimated from a subsample of {sampled:,} observations. " if sampled else ". "
    if not high:
        text += "Every Pareto k is good."
    elif LATENT in fit.run.draws.vectors:
        text += f"Observations with a high Pareto k: {high:,}. {PINNED}"
    else:
        text += f"Influential observations, with a high Pareto k: {high:,}."
    return [page.paragraph(f"{text} {ADJUSTED}" if fit.run.record.robust else text)]


def _predictive(fit: Fit) -> tuple[list[str], list[str]]:
    """The figures, and what is wrong in them."""
    if isinstance(fit.model.structure, LatentStructure):
        shares = binned_shares(fit.run)
        figure = plots.shares(fit.model.structure.frame.design.outcome, *shares)
        caption = "Units are grouped by their probability. The observed shares should lie among the replicated ones."
        return [page.figure(figure, caption)], share_problems(*shares[1:])
    observed, replicated = fit.model.structure.frame.observed, replicates(fit.run)
    caption = "The observed outcome should look like the replicated ones."
    parts = [page.figure(plots.predictive(observed, replicated), caption)]
    problems = distribution_problems(observed.to_numpy(), replicated)
    try:
        pit = loo_pit(fit.run)
    except BayesMexError:  # a discrete outcome
        return parts, problems
    caption = "Calibrated predictions stay close to zero. A wave means that the model's tails are wrong."
    return [*parts, page.figure(plots.uniformity(pit), caption)], problems + calibration_problems(pit)
