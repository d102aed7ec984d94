"""The rows under a table's estimates: each result's method, sample and weights, and the criteria that compare."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bayes_mex.data.weights.weights import Weights
from bayes_mex.report.tables import ABSENT
from bayes_mex.report.words import listed
from bayes_mex.results.comparable import likelihood_obstacle, predictive_obstacle
from bayes_mex.results.estimate import Estimate

_ELPD = "ELPD, LOO (se)"


def columns(names: Sequence[str]) -> str:
    """The noun that goes before these headings."""
    return "column" + "s" * (len(names) > 1)


def rows(results: Mapping[str, Any], loo: bool) -> tuple[list[list[str]], list[str]]:
    """Each row's label and cells, and the notes on the criteria."""
    points = {name: result for name, result in results.items() if isinstance(result, Estimate)}
    fits = {name: r for name, r in results.items() if loo and name not in points and not r.run.record.robust}
    likelihoods, notes = _comparable(points, likelihood_obstacle, "The log-likelihood and AIC are")
    predictive, more = _comparable(fits, predictive_obstacle, "The ELPD is")
    if fixed := [name for name in predictive if fits[name].run.record.hyper == "fixed"]:
        more.append(
            f"Hyperparameters are fixed in {columns(fixed)} {listed(fixed)}, which flatters the ELPD."
        )
    facts = []
    for name, result in results.items():
        criteria = {}
        if name in points:
            criteria = (
                _likelihood(result) if name in likelihoods else dict.fromkeys(_likelihood(result), ABSENT)
            )
        elif name in fits:
            criteria = {_ELPD: _elpd(result) if name in predictive else ABSENT}
        facts.append(_sample(result) | criteria | _warning(result))
    labels = sorted(dict.fromkeys(label for own in facts for label in own), key=_place)
    return [[label, *(own.get(label, "") for own in facts)] for label in labels], notes + more


def _place(label: str) -> int:
    if label in ("Method", "Observations"):
        return 0
    if label.lower().endswith("weights"):
        return 1
    return 2 if label in ("Unit effects", "Period effects", "Clusters") else 3 + (label == "Warning")


def _comparable(
    results: Mapping[str, Any], obstacle: Callable[[Any, Any], str | None], subject: str
) -> tuple[list[str], list[str]]:
    """The largest set of results that all compare, or none if two sets are as large; and a note on the others."""
    sets: list[list[str]] = []
    reasons = []
    for name, result in results.items():
        for members in sets:
            found = [reason for member in members if (reason := obstacle(results[member], result))]
            if not found:
                members.append(name)
                break
            reasons += found
        else:
            sets.append([name])
    if len(sets) < 2:
        return list(results), []
    largest, second = sorted(sets, key=len, reverse=True)[:2]
    kept = largest if len(largest) > len(second) else []
    others = [name for name in results if name not in kept]
    where = f" in {columns(others)} {listed(others)}" if kept else ""
    return kept, [f"{subject} withheld{where} as not comparable: {'; '.join(dict.fromkeys(reasons))}."]


def _sample(result: Any) -> dict[str, str]:
    model, estimate = result.model, getattr(result, "estimate", result)
    if result is estimate:
        method = result.method.partition(",")[0]
    else:
        method = "robust posterior" if result.run.record.robust else "posterior"
    facts = {"Method": method, "Observations": f"{len(model.structure.frame.labels):,}"}
    if (frame := model.structure.frame).periods > 1:
        facts["Unit effects"] = "random" if model.structure.random else "fixed"
        facts["Period effects"] = "yes" if frame.terms.folded else "no"
    if "cluster" in (details := estimate.details):
        facts["Clusters"] = f"{details['cluster']} ({details['clusters']:,})"
    networks = {role: model.arguments.get(role) for role in model.weights_arguments}
    networks |= {level.column: level.weights for level in model.arguments.get("levels", ())}
    for role, weights in networks.items():
        if isinstance(weights, Weights):
            facts[f"{role.removesuffix('_weights').replace('_', '-').capitalize()} weights"] = _brief(weights)
    return facts


def _brief(weights: Weights) -> str:
    scaling = "row" if weights.rows_sum_to_one else weights.normalization or "raw"
    return f"{weights.matrix.nnz:,} links, {scaling}"


def _likelihood(estimate: Estimate) -> dict[str, str]:
    figures = {"Log-likelihood": estimate.loglik, "AIC": estimate.aic}
    if estimate.details.get("composite"):
        figures = {"Pairwise log-likelihood": estimate.loglik}
    return {label: f"{value:,.1f}" if value == value else ABSENT for label, value in figures.items()}


def _elpd(fit: Any) -> str:
    found = fit.run.quick_loo()
    remarks = ", subsampled" * bool(getattr(found, "subsample_size", None)) + ", high k" * bool(found.warning)
    return f"{found.elpd:,.1f} ({found.se:.1f}){remarks}"


def _warning(result: Any) -> dict[str, str]:
    if isinstance(result, Estimate):
        return {} if result.converged else {"Warning": "not converged"}
    return {"Warning": "see the fit's notes"} if result.run.record.problems else {}
