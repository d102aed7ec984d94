"""From the constructor's arguments to the parts of a structure: the effects, the transformation and the frame."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_mex.components.effects import Random, dimension_of
from bayes_mex.components.process import Process
from bayes_mex.components.transformation import Transformation, check_domain
from bayes_mex.components.transforms import BoxCox
from bayes_mex.data.formula.design import INTERCEPT, Design
from bayes_mex.data.formula.rank import check_rank
from bayes_mex.data.frame import Frame
from bayes_mex.data.panel import Panel
from bayes_mex.data.read.ids import positions
from bayes_mex.errors import BayesMexError, check_choice, examples, suggestion
from bayes_mex.numerics.arrays import Array

TYPICAL_POWER = 0.4  # where the design is checked and default priors are scaled: neither log nor linear


def random_effects(
    panel: Panel, columns: tuple[str, str], kept: Array, effects: str, process: Process | None
) -> tuple[list[Random], dict[str, Array]]:
    """The effects of the unit and the time column, led by those that are eliminated first, and each row's levels."""
    levels, codes = [], {}
    for role, column, ids, every in (
        ("unit", columns[0], panel.units, panel.unit_codes),
        ("time", columns[1], panel.periods, panel.period_codes),
    ):
        if effects not in ("twoway", role):
            continue
        seen, codes[column] = np.unique(every[kept], return_inverse=True)
        if not 1 < len(seen) < len(codes[column]):
            found = "has one value only" if len(seen) == 1 else "has one row for each value"
            raise BayesMexError(
                f"The {role} column {column!r} {found}, so its effects are not identified. The model needs "
                "several units and periods; effects= chooses which have effects."
            )
        if process is not None and role == "unit":
            # A unit without rows stays in the network, and its effect is inferred from its neighbours'.
            codes[column] = every[kept]
            levels.append(Random(column, ids, dimension_of(column), process=process))
        else:
            levels.append(Random(column, ids[seen], dimension_of(column)))
    return levels if process else sorted(levels, key=lambda level: -level.size), codes


def refuse_exact_effects(design: Design, codes: Mapping[str, Array]) -> None:
    for column, levels in codes.items():
        last = np.zeros(levels.max() + 1)
        last[levels] = design.y
        if (last[levels] == design.y).all():
            raise BayesMexError(
                f"{design.outcome} is constant for each {column}, so those effects explain it exactly. Keep "
                f"one row for each {column}, and use a cross-section model."
            )


def transformed_columns(
    design: Design, transform: BoxCox, regressor_transform: BoxCox, transformed: Any
) -> list[int]:
    """The regressors that are transformed. They and the outcome must have values that allow it."""
    listed = [transformed] if isinstance(transformed, str) else transformed
    if not isinstance(listed, list | tuple):
        raise BayesMexError("transformed must be a list of the formula's terms.")
    chosen = design.select([name for name in listed if name != design.outcome], "transformed")
    variables = {design.outcome: design.y} | {design.terms[at]: design.matrix[:, at] for at in chosen}
    for name, values in variables.items():
        is_outcome = name == design.outcome
        if np.isin(values, [values.min(), values.max()]).all():
            remedy = "The model needs a continuous outcome." if is_outcome else "Leave it out of transformed."
            raise BayesMexError(f"{name} has at most two values, so it cannot be transformed. {remedy}")
        if is_outcome:
            check_domain(transform, values, name, design.labels, "transform")
        else:
            check_domain(regressor_transform, values, name, design.labels, "regressor_transform")
    return chosen


def powers(design: Design, chosen: Sequence[int], power: Any) -> tuple[dict[int, str], dict[str, float]]:
    """The name of each transformed column's λ, with the outcome as the last column, and the λs that are fixed."""
    separate, terms = isinstance(power, Mapping) or power == "separate", design.terms
    names = {len(terms): "lambda"} | {at: f"lambda_{terms[at]}" if separate else "lambda" for at in chosen}
    if isinstance(power, str):
        check_choice("power", power, ("common", "separate"))
    fixed = {} if isinstance(power, str) else dict(power) if separate else {"lambda": power}
    for name, value in fixed.items():
        if name not in names.values():
            raise BayesMexError(f"power fixes {name!r}, not a parameter. {suggestion(name, names.values())}")
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(value)) <= 10:
            raise BayesMexError(f"power must fix {name} at a number between -10 and 10, not {value!r}.")
    if taken := [name for name in names.values() if name in terms]:
        raise BayesMexError(f"The columns {examples(taken)} are named like parameters. Rename them.")
    return names, {name: float(value) for name, value in fixed.items()}


def transformation(
    design: Design,
    transform: BoxCox,
    regressor_transform: BoxCox,
    names: Mapping[int, str],
    fixed: Mapping[str, float],
    spare: int,
) -> Transformation:
    """Of the result of `powers`. The data must leave `spare` rows for the variances."""
    free = [name for name in dict.fromkeys(names.values()) if name not in fixed]
    trial = design.matrix.copy()
    for at in names.keys() - {len(design.terms)}:
        logs, value = regressor_transform.logs(trial[:, at]), fixed.get(names[at], TYPICAL_POWER)
        trial[:, at] = regressor_transform.change(logs, logs.mean() * (INTERCEPT in design.terms), value)
    check_rank(trial, design.terms, spare + len(free))
    return Transformation(
        np.asfortranarray(np.column_stack([design.matrix, design.y])),
        transform,
        regressor_transform,
        free,
        {at: free.index(name) for at, name in names.items() if name not in fixed},
        {at: fixed[name] for at, name in names.items() if name in fixed},
        np.array([term == INTERCEPT for term in design.terms], dtype=float),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossedFrame(Frame):
    """Rows in the table's order, labelled by the unit and the time column, `keys`."""

    keys: tuple[str, str]
    levels: Sequence[Random]
    transformation: Transformation
    cells: tuple[Array, Array]

    @property
    def unit_and_period(self) -> tuple[Array, Array]:
        return self.cells

    @property
    def places(self) -> tuple[Array, pd.Index]:
        _, first, codes = np.unique(self.cells[0], return_index=True, return_inverse=True)
        return codes, pd.Index(self.design.data[self.keys[0]].iloc[first])

    def changed(self, data: pd.DataFrame) -> Self:
        codes = {level.column: _codes(level, data) for level in self.levels}
        keys = [data[name].astype(str) for name in self.keys if name in data.columns]
        labels = pd.Index(keys[0] + ", " + keys[1]) if len(keys) == 2 else data.index
        labels = labels if labels.is_unique and labels.nlevels == 1 else pd.RangeIndex(len(data))
        regressors = self.design.changed(data, labels)
        for at in self.transformation.changing:
            family, term = self.transformation.family(at), self.design.terms[at]
            check_domain(family, regressors[:, at], term, labels, "regressor_transform")
        return replace(self, regressors=regressors, labels=labels, codes=codes)


def _codes(level: Random, data: pd.DataFrame) -> Array:
    """Each row's level. New ones follow the model's own."""
    if level.column not in data.columns or data[level.column].hasnans:
        raise BayesMexError(f"The new data need the column {level.column!r}, without missing values. Add it.")
    seen, labels = pd.factorize(data[level.column])
    codes = np.array(positions(pd.Index(labels), level.ids))
    if (new := codes < 0).any() and level.process:
        raise BayesMexError(
            f"The units {examples(labels[new])} are not in the weights, so their effects are unknown. Fit the "
            "model with them: give each a row with a missing outcome, and pass missing='drop'."
        )
    codes[new] = level.size + np.arange(new.sum())
    return codes[seen]
