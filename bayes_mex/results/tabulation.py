"""Collect estimates and posteriors for a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, check_count, suggestion
from bayes_mex.report.tables import ResultsTable
from bayes_mex.results.estimate import Estimate


def table(
    results: Any,
    *,
    parameters: Sequence[str] | None = None,
    prob: float = 0.95,
    digits: int = 3,
    loo: bool = True,
) -> ResultsTable:
    """Estimates and posteriors side by side, with intervals, n, the weights and the fit criteria.

    Parameters
    ----------
    results
        A dict from column headings to results, or a list of results.
    parameters
        The rows to show. By default all but period effects, which get one line.
    digits
        Decimal places. A smaller number keeps two significant digits.
    loo
        Show the LOO of each posterior that is not adjusted. Above 5,000 observations it comes from a
        subsample, unless it is at hand.
    """
    check_count("digits", digits, 0)
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, list | tuple) else [results]
        results = {f"({at})": result for at, result in enumerate(listed, 1)}
    if not results or not all(isinstance(getattr(r, "estimate", r), Estimate) for r in results.values()):
        raise BayesMexError("table needs the results of estimate() or fit(), such as {'MESS': fit}.")
    runs = [result.run for result in results.values() if not isinstance(result, Estimate)]
    with runs[0].working("Tabulating the fits") if runs else nullcontext():
        return _side_by_side(results, parameters, prob, digits, loo)


def _side_by_side(
    results: Mapping[Any, Any], parameters: Sequence[str] | None, prob: float, digits: int, loo: bool
) -> ResultsTable:
    columns, footer, kinds = {}, {}, set()
    for name, result in results.items():
        point = isinstance(result, Estimate)
        rows = result.summary(prob)[["estimate" if point else "mean", "lower", "upper"]]
        if parameters is None:
            rows = rows.drop(result.model.structure.frame.terms.folded)
        columns[str(name)] = rows.set_axis(["value", "lower", "upper"], axis=1)
        footer[str(name)] = _facts(result, point, loo)
        kinds.add(
            f"estimates with {100 * prob:g}% confidence"
            if point
            else f"posterior means with {100 * prob:g}% credible"
        )
    if parameters is not None:
        known = dict.fromkeys(row for rows in columns.values() for row in rows.index)
        for row in set(parameters) - set(known):
            raise BayesMexError(f"No result has the parameter {row!r}. {suggestion(row, known)}")
        columns = {
            name: rows.loc[[p for p in parameters if p in rows.index]] for name, rows in columns.items()
        }
    labels = dict.fromkeys(label for facts in footer.values() for label in facts)
    order = sorted(
        labels, key=lambda label: 0 if label in ("Method", "Observations") else 1 + ("weights" not in label)
    )
    footer = {name: {label: facts.get(label, "") for label in order} for name, facts in footer.items()}
    note = "; ".join(f"{kind} intervals" for kind in sorted(kinds))
    return ResultsTable(columns, footer, f"{note[0].upper()}{note[1:]}.", digits)


def _facts(result: Any, point: bool, loo: bool) -> dict[str, str]:
    model = result.model
    method = (
        result.method.partition(",")[0]
        if point
        else "robust posterior"
        if result.run.record.robust
        else "posterior"
    )
    facts = {"Method": method, "Observations": f"{len(model.structure.frame.labels):,}"}
    if (frame := model.structure.frame).periods > 1:
        facts["Unit effects"] = "random" if model.structure.random else "fixed"
        facts["Period effects"] = "yes" if frame.terms.folded else "no"
    if "cluster" in (details := (result if point else result.estimate).details):
        facts["Clusters"] = f"{details['cluster']} ({details['clusters']:,})"
    networks = {role: model.arguments.get(role) for role in model.weights_arguments}
    networks |= {level.column: level.weights for level in model.arguments.get("levels", ())}
    for role, weights in networks.items():
        if isinstance(weights, Weights):
            facts[f"{role.removesuffix('_weights').replace('_', '-').capitalize()} weights"] = _brief(weights)
    if point:
        if result.details.get("composite"):
            facts["Pairwise log-likelihood"] = f"{result.loglik:,.1f}"
        else:
            facts |= {"Log-likelihood": f"{result.loglik:,.1f}", "AIC": f"{result.aic:,.1f}"}
        return facts | ({} if result.converged else {"Warning": "not converged"})
    if loo and not result.run.record.robust:
        found = result.run.quick_loo()
        remarks = [", subsampled"] * bool(getattr(found, "subsample_size", None)) + [", high k"] * bool(
            found.warning
        )
        facts["ELPD, LOO (se)"] = f"{found.elpd:,.1f} ({found.se:.1f}){''.join(remarks)}"
    return facts | ({"Warning": "see the fit's notes"} if result.run.record.problems else {})


def _brief(weights: Weights) -> str:
    scaling = "row" if weights.rows_sum_to_one else weights.normalization or "raw"
    return f"{weights.matrix.nnz:,} links, {scaling}"
