"""Collect estimates and posteriors for a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import pandas as pd

from bayes_mex.data.formula.design import INTERCEPT
from bayes_mex.errors import BayesMexError, check_choice, check_count, check_probability, suggestion
from bayes_mex.report.summary import Summary
from bayes_mex.report.tables import Panel, ResultsTable
from bayes_mex.report.words import listed
from bayes_mex.results import footer
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.marginal import scale_of

_OUTCOME = "Outcome"
_FIGURES = ["value", "lower", "upper"]


def table(
    results: Any,
    *,
    parameters: Sequence[str] | None = None,
    impacts: bool | str = False,
    labels: Mapping[str, str] | None = None,
    prob: float = 0.95,
    digits: int = 3,
    loo: bool = True,
) -> ResultsTable:
    """Estimates and posteriors side by side, with their outcomes, intervals, n, weights and fit criteria.

    Criteria that do not compare across the columns are withheld, and the table's note says why. If one set of
    columns that do compare is the largest, it keeps its own.

    Parameters
    ----------
    results
        A dict from column headings to results, or a list of results.
    parameters
        The rows to show. By default all but period effects, which get one line. If it names any regressors,
        only those have their impacts shown. An empty list leaves the impacts alone.
    impacts
        True adds each term's direct, indirect and total `impacts()`. "marginal" adds each variable's
        `marginal_effects()` instead, which combine its terms.
    labels
        New names for parameters, variables, outcomes and the footer's rows, such as {"inc": "Income"}. The
        contextual term W_inc then reads "W × Income". Rows of different columns that get one label share a row.
    prob
        The probability of the intervals.
    digits
        Decimal places. A smaller number keeps two significant digits.
    loo
        Show the LOO of each posterior that is not adjusted. Above 5,000 observations it comes from a
        subsample, unless it is at hand.

    Returns
    -------
    ResultsTable
        It prints as text, and converts to Markdown, HTML, LaTeX and CSV.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> crime, w = bm.datasets.load("columbus"), bm.datasets.weights("columbus").normalized("row")
    >>> sar = bm.SAR("crime ~ inc + hoval", crime, lag=w, id="id").estimate()
    >>> table = bm.table({"SAR": sar}, impacts=True, labels={"inc": "Income", "rho_lag": "ρ"})
    >>> "Total impacts" in table.to_latex()
    True
    """
    check_count("digits", digits, 0)
    check_probability(prob)
    check_choice("impacts", impacts, (False, True, "marginal"))
    labels = {} if labels is None else labels
    if not isinstance(labels, Mapping) or not all(isinstance(x, str) and x.strip() for x in labels.values()):
        raise BayesMexError("labels must be a dict from names to text, such as {'inc': 'Income'}.")
    if not isinstance(results, Mapping):
        given = results if isinstance(results, list | tuple) else [results]
        results = {f"({at})": result for at, result in enumerate(given, 1)}
    if not results or not all(isinstance(getattr(r, "estimate", r), Estimate) for r in results.values()):
        raise BayesMexError("table needs the results of estimate() or fit(), such as {'MESS': fit}.")
    results = {str(name): result for name, result in results.items()}
    chosen = None if parameters is None else [parameters] if isinstance(parameters, str) else list(parameters)
    runs = [result.run for result in results.values() if not isinstance(result, Estimate)]
    with runs[0].working("Tabulating the fits") if runs else nullcontext():
        return _side_by_side(results, chosen, impacts, labels, prob, digits, loo)


def _side_by_side(
    results: Mapping[str, Any],
    parameters: list[str] | None,
    impacts: bool | str,
    labels: Mapping[str, str],
    prob: float,
    digits: int,
    loo: bool,
) -> ResultsTable:
    estimates = {name: _figures(result.summary(prob)) for name, result in results.items()}
    effects, notes = _effects(results, impacts == "marginal", prob) if impacts else ({}, [])
    known = _row_names([*estimates.values(), *effects.values()])
    for row in parameters or ():
        if row not in known:
            raise BayesMexError(f"No result has the parameter {row!r}. {suggestion(row, known)}")
    panels: dict[str, Panel] = {
        "": {name: rows.loc[_shown(results[name], rows, parameters)] for name, rows in estimates.items()}
    }
    if impacts:
        effects = _of_regressors(results, effects, impacts == "marginal", parameters)
        panels |= _grouped(results, effects, "marginal effects" if impacts == "marginal" else "impacts")
    facts, withheld = footer.rows(results, loo)
    outcomes = [_OUTCOME, *(result.model.structure.frame.design.outcome for result in results.values())]
    _check_labels(labels, [*known, *outcomes, *(row[0] for row in facts)])
    return ResultsTable(
        list(results),
        [labels.get(cell, cell) for cell in outcomes],
        {
            title: {name: _relabelled(results[name], rows, labels) for name, rows in panel.items()}
            for title, panel in panels.items()
        },
        [[labels.get(label, label), *cells] for label, *cells in facts],
        _legend(results, prob),
        [*([_scales(results, effects, labels)] if impacts else []), *notes, *withheld],
        digits,
    )


def _figures(summary: pd.DataFrame) -> pd.DataFrame:
    centre = "estimate" if "estimate" in summary else "mean"
    return summary[[centre, "lower", "upper"]].set_axis(_FIGURES, axis=1)


def _row_names(tables: Sequence[pd.DataFrame]) -> list[str]:
    return list(dict.fromkeys(row for rows in tables for row in rows.index.get_level_values(0)))


def _legend(results: Mapping[str, Any], prob: float) -> str:
    kinds = {
        f"estimates with {100 * prob:g}% confidence intervals"
        if isinstance(result, Estimate)
        else f"posterior means with {100 * prob:g}% credible intervals"
        for result in results.values()
    }
    return f"{'; '.join(sorted(kinds)).capitalize()}."


def _shown(result: Any, rows: pd.DataFrame, parameters: list[str] | None) -> list[str]:
    if parameters is None:
        return [row for row in rows.index if row not in result.model.structure.frame.terms.folded]
    return [row for row in dict.fromkeys(parameters) if row in rows.index]


def _effects(
    results: Mapping[str, Any], marginal: bool, prob: float
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Those of each result that has any, by (row, effect), and what the note must say of them."""
    effects: dict[str, pd.DataFrame] = {}
    remarks: dict[str, list[str]] = {}
    for name, result in results.items():
        try:
            found = result.marginal_effects(prob=prob) if marginal else result.impacts(prob)
        except BayesMexError as reason:
            said = [
                str(reason) + " Pass impacts='marginal'." * (not marginal and not result.model.has_impacts)
            ]
        else:
            effects[name], said = _figures(found), Summary.notes_of(found)
        for remark in said:
            remarks.setdefault(remark, []).append(name)
    notes = [
        text
        if len(names) == len(results)
        else f"{footer.columns(names).capitalize()} {listed(names)}: {text}"
        for text, names in remarks.items()
    ]
    if not effects:
        raise BayesMexError(f"The table can show no impacts. {' '.join(notes)}")
    return effects, notes


def _of_regressors(
    results: Mapping[str, Any],
    effects: Mapping[str, pd.DataFrame],
    marginal: bool,
    parameters: list[str] | None,
) -> dict[str, pd.DataFrame]:
    """The effects of the regressors that `parameters` names, or else of all but the period effects."""
    asked, usual = {}, {}
    for name, rows in effects.items():
        model, labels = results[name].model, rows.index.get_level_values(0)
        terms = {row: {row} for row in labels}
        if marginal or model.structure.transformation:  # the rows are variables
            changes = model.structure.frame.terms.changes.by_label
            terms |= {row: {own.variable, *own.terms} for row, own in changes.items()}
        wanted, periods = set(parameters or ()) - {INTERCEPT}, set(model.structure.frame.terms.folded)
        asked[name] = rows[[bool(wanted & {row, f"W_{row}", *terms[row]}) for row in labels]]
        usual[name] = rows[[not terms[row] <= periods for row in labels]]
    return asked if any(len(rows) for rows in asked.values()) else usual


def _grouped(results: Mapping[str, Any], effects: Mapping[str, pd.DataFrame], noun: str) -> dict[str, Panel]:
    """A panel for each kind of effect. Where nothing spills over, the direct effects are all there is."""
    kinds = dict.fromkeys(kind for rows in effects.values() for kind in rows.index.get_level_values(1))
    none = pd.DataFrame(columns=_FIGURES, dtype=float)

    def panel(kind: str) -> Panel:
        found = {name: rows[rows.index.get_level_values(1) == kind] for name, rows in effects.items()}
        return {name: found[name].droplevel(1) if name in found else none for name in results}

    indirect = [rows for kind in kinds if kind.endswith("indirect") for rows in panel(kind).values()]
    if not any(rows.to_numpy().any() for rows in indirect):
        titles = {kind: kind.removesuffix("total") for kind in kinds if kind.endswith("total")}
    else:
        titles = {kind: f"{kind} " for kind in kinds}
    return {
        f"{title.replace('long_run_', 'long-run ')}{noun}".capitalize(): panel(kind)
        for kind, title in titles.items()
    }


def _scales(
    results: Mapping[str, Any], effects: Mapping[str, pd.DataFrame], labels: Mapping[str, str]
) -> str:
    """What the effects are changes in."""
    columns: dict[str, list[str]] = {}
    for name in effects:
        model = results[name].model
        outcome = model.structure.frame.design.outcome
        before, found, after = scale_of(model).rpartition(f" {outcome}")
        scale = f"{before} {labels.get(outcome, outcome)}{after}" if found else labels.get(after, after)
        columns.setdefault(scale, []).append(name)
    parts = [f"{scale} in {footer.columns(names)} {listed(names)}" for scale, names in columns.items()]
    dynamic = any(results[name].model.structure.carry for name in effects)
    return (
        f"Effects are average changes in {'; '.join(parts if len(parts) > 1 else columns)}"
        f"{', in the same period unless they are long-run' * dynamic}."
    )


def _check_labels(labels: Mapping[str, str], known: Sequence[str]) -> None:
    for name in labels:
        if name not in known:
            raise BayesMexError(
                f"labels names {name!r}, which is no row or outcome of these results. {suggestion(name, known)}"
            )


def _relabelled(result: Any, rows: pd.DataFrame, labels: Mapping[str, str]) -> pd.DataFrame:
    lagged = result.model.structure.frame.terms.lagged_names
    labels = {**{f"W_{term}": f"W × {labels[term]}" for term in lagged if term in labels}, **labels}
    new = pd.Index([labels.get(row, row) for row in rows.index])
    if len(shared := new[new.duplicated()]):
        raise BayesMexError(
            f"The rows {listed(list(rows.index[new == shared[0]]))} of one result would both be named "
            f"{shared[0]!r}. Give them different labels."
        )
    return rows.set_axis(new)
