"""Marginal effects as results show them: which a model has, their scale, and what to know of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.families import YesOrNo
from bayes_mex.components.marginal import EFFECTS, UnitEffects, average_effects, is_proportional, labelled
from bayes_mex.data.formula.changes import Change, Undefined, Variable, partial_terms
from bayes_mex.errors import BayesMexError, examples, suggestion, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.results.model import Specification

_MOST_WORK = 200_000_000  # draws times rows times passes over them
_FEWEST_DRAWS = 1000
_GRID = 16


def changes_of(model: Specification, variables: str | Sequence[str] | None = None) -> dict[str, Change]:
    """By label. `variables` may name a factor, or one of its contrasts."""
    changes = model.structure.frame.terms.changes
    if not changes.by_label:
        reasons = " ".join(f"{reason}." for reason in changes.lacking[:5])
        remedy = f"{reasons} Read the coefficients, or compare predict() on two tables."
        raise BayesMexError(
            f"There are no marginal effects. {remedy if reasons else 'The model has no regressors.'}"
        )
    if variables is None:
        return changes.by_label
    found: dict[str, Change] = {}
    for name in [variables] if isinstance(variables, str) else variables:
        own = {label: one for label, one in changes.by_label.items() if name in (label, one.variable)}
        if not own:
            reasons = " ".join(f"{reason}." for reason in changes.lacking if reason.startswith(f"{name} "))
            raise BayesMexError(
                f"{name!r} has no marginal effect. {reasons or suggestion(name, changes.by_label)}"
            )
        found |= own
    if not found:
        raise BayesMexError("variables is empty. Name one, or leave the argument out.")
    return found


def scale_of(model: Specification) -> str:
    """What the effects change, in words."""
    outcome, family = model.structure.frame.design.outcome, model.structure.family
    if isinstance(family, YesOrNo):
        return f"the probability that {outcome} is 1"
    return outcome if family.additive else f"the mean of {outcome}"


def title(model: Specification, per_unit: bool = False) -> str:
    return f"{'Marginal effects by unit' if per_unit else 'Average marginal effects'} on {scale_of(model)}"


def notes(model: Specification, changes: dict[str, Change]) -> list[str]:
    """What a table of these effects says beneath it. A slope that misses a jump is also warned of."""
    terms, found = model.structure.frame.terms, []
    references = {own.variable: own.reference for own in changes.values() if not own.is_slope}
    if references:
        listed = examples([f"{name} = {level}" for name, level in references.items()], 10)
        found.append(f"Contrasts are differences from {listed}.")
    slopes = [own.variable for own in changes.values() if own.is_slope]
    if stepped := [name for name in slopes if terms.design.formula.has_steps(name)]:
        found.append(
            f"The formula compares or rounds {examples(stepped)}, and a slope leaves out any jump there. For the whole "
            "effect of a change, compare predict() on two tables."
        )
        warn(found[-1])
    lacking = terms.changes.lacking if changes is terms.changes.by_label else []
    return found + [f"Left out: {reason}." for reason in lacking[:10]] + _more(len(lacking) - 10)


def _more(count: int) -> list[str]:
    return [f"{count:,} more are left out."] * (count > 0)


def parts_note(model: Specification) -> list[str]:
    """For a table of impacts. Those of a transformed model are by variable already."""
    terms = model.structure.frame.terms
    if model.structure.transformation or not (parts := partial_terms(terms.design, terms.own)):
        return []
    return [
        f"The rows of {examples(parts, 8)} are only parts of a variable's effect, since such terms cannot change one "
        "at a time. marginal_effects() combines them."
    ]


def affordable_draws(model: Specification, changes: dict[str, Change]) -> int | None:
    """How many draws to use, where each costs a pass over the rows for every effect."""
    if is_proportional(model.structure):
        return None
    return max(_FEWEST_DRAWS, _MOST_WORK // (model.structure.frame.units * (1 + len(changes))))


def averages(model: Specification, draws: Draws, changes: dict[str, Change]) -> pd.DataFrame:
    """A row for each draw, and a column for each (variable, effect)."""
    values = labelled(average_effects(model.structure, draws, list(changes.values())), list(changes))
    if undefined := list(values.columns[values.isna().any()].unique("variable")):
        warn(
            f"The change in {examples(undefined)} moves some rows past the range of a transformation, so its effect "
            "is undefined. transform='dualpower' has no such limit."
        )
    return values


def by_place(
    model: Specification,
    draws: Draws,
    changes: dict[str, Change],
    describe: Callable[[pd.DataFrame], pd.DataFrame],
) -> pd.DataFrame:
    """Indexed by (variable, effect, id). `describe` gives a row for each column of draws."""
    effects, ids, tables = UnitEffects(model.structure, draws), model.structure.frame.places[1], {}
    for label, change in changes.items():
        direct, total = effects.by_place(change)
        for effect, values in zip(EFFECTS, (direct, total - direct, total), strict=True):
            tables[label, effect] = describe(pd.DataFrame(values, copy=False)).set_axis(ids)
    return pd.concat(tables, names=["variable", "effect", ids.name or "id"], sort=False)


def over_range(
    model: Specification, draws: Draws, names: Sequence[str]
) -> dict[str, tuple[pd.DataFrame, Array]]:
    """Of each variable: its average slope at some values, in columns (value, effect); its real values."""
    terms, changes, grids, real = model.structure.frame.terms, [], {}, {}
    for name in names:
        if not all(own.is_slope for own in changes_of(model, name).values()):
            raise BayesMexError(f"{name} has levels and no range. marginal_effects() gives its contrasts.")
        variable = Variable(terms.design, name, terms.own)
        real[name], grids[name] = variable.numbers, _grid(variable.numbers)
        try:
            changes += variable.slopes_at(grids[name])
        except Undefined as reason:
            raise BayesMexError(
                f"{name} {reason}, so it has no curve. Use marginal_effects(per_unit=True)."
            ) from None
    ends = np.cumsum([len(grid) for grid in grids.values()])
    parts = np.split(average_effects(model.structure, draws, changes), ends[:-1], axis=1)
    return {
        name: (labelled(part, grids[name].tolist()), real[name])
        for name, part in zip(names, parts, strict=True)
    }


def _grid(values: Array) -> Array:
    """Over the middle 98% of the values, and closer where they crowd."""
    quantiles = np.quantile(values, np.linspace(0.01, 0.99, _GRID))
    ends = quantiles[[0, -1]] if np.ptp(quantiles) else (values.min(), values.max())
    return np.unique(np.r_[quantiles, np.linspace(ends[0], ends[1], _GRID)])
