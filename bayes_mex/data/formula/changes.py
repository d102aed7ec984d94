"""What a change in one variable of the data does to the design matrix, through all the terms that hold it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.data.formula.design import Design
from bayes_mex.data.read.values import as_levels, as_numbers
from bayes_mex.errors import BayesMexError, collected

_STEP = 1e-4  # of a numerical derivative, relative to the value or the variable's sd, whichever is less
_MOST_CELLS = 100_000_000  # of the design rows that one factor's contrasts may take


class Undefined(Exception):
    """A variable has no effect of this kind. The message continues a sentence that starts with its name."""


@dataclass(frozen=True, eq=False)
class Shift:
    """What is added to some `columns` of the design. One past its last column stands for the offset.

    Rows that are alike share one of `values`, which `patterns` picks.
    """

    columns: Sequence[int]
    values: np.ndarray
    patterns: np.ndarray

    @property
    def by_row(self) -> np.ndarray:
        return np.asarray(self.values[self.patterns])

    @property
    def is_constant(self) -> np.ndarray:
        """Marks the columns that all rows shift alike."""
        return np.asarray(np.ptp(self.values, axis=0) == 0)


@dataclass(frozen=True, eq=False)
class Change:
    """A slope in a `variable`, or the contrast of its `level` with its `reference`.

    It starts from the data as they are, or from where `start` puts the columns.
    """

    label: str
    variable: str
    terms: list[str]
    shift: Shift
    start: Shift | None = None
    level: Any = None
    reference: Any = None

    @property
    def is_slope(self) -> bool:
        return self.level is None

    @property
    def is_plain(self) -> bool:
        """Whether it is a rise of one in a single term."""
        return len(self.terms) == len(self.shift.columns) == 1 and bool((self.shift.values == 1).all())


class Variable:
    """A column of the data that the right side of the formula uses. `own` lists the model's design columns."""

    def __init__(self, design: Design, name: str, own: Collection[int]) -> None:
        self.design, self.name, self._own = design, name, set(own)
        formula, sources = design.formula, design.sources
        self.columns = [at for at, used in enumerate(sources) if name in used]
        self._others = formula.companions(name)
        if name in formula.offset_columns:
            self.columns.append(len(sources))

    @property
    def is_factor(self) -> bool:
        column = self.design.data[self.name]
        levels = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else []
        has_words = pd.to_numeric(
            pd.Series(levels), errors="coerce"
        ).hasnans  # which as.numeric() would count
        return has_words or self.design.formula.takes_as_factor(self.name)

    @cached_property
    def numbers(self) -> np.ndarray:
        return np.asarray(as_numbers(self.design.data[self.name], self.name, self.design.labels), dtype=float)

    @property
    def has_levels(self) -> bool:
        return self.is_factor or bool(np.isin(self.numbers, (0, 1)).all())

    def slope(self) -> Change:
        """At each row's own value."""
        is_alone = len(self.columns) == 1 and not self._others
        if is_alone and self.design.formula.is_bare(self.name, self.design.terms[self.columns[0]]):
            patterns, _ = self._patterns(())
            slopes = np.ones((1, 1))
        else:
            patterns, rows = self._patterns({self.name, *self._others})
            slopes = self._slopes(rows, self.numbers[rows])
        if not slopes.any():
            raise Undefined("enters only through steps, which have no slope")
        return self._change(self.name, slopes, patterns, None)

    def slopes_at(self, values: np.ndarray) -> list[Change]:
        """With every row at each of these values in turn."""
        patterns, rows = self._patterns(self._others)
        found = []
        for some in np.array_split(values, min(len(values), 1 + len(values) * len(rows) // 10_000)):
            stacked, shape = (np.tile(rows, len(some)), some.repeat(len(rows))), (len(some), len(rows), -1)
            starts, slopes = self._evaluated(*stacked).reshape(shape), self._slopes(*stacked).reshape(shape)
            for start, slope in zip(starts, slopes, strict=True):
                found.append(self._change(self.name, slope, patterns, self._start(start, patterns)))
        return found

    def _slopes(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The derivative of `_evaluated`."""
        spread, size = self.numbers.std() or 1.0, np.abs(values)
        is_zero = size <= (0 if self.numbers.min() > 0 else 1e-9 * spread)
        step = _STEP * np.where(is_zero, spread, np.minimum(size, spread))
        points = values + step * np.array([-2, -1, 1, 2])[:, None]
        try:
            sides = np.array([self._evaluated(rows, side) for side in points])
        except BayesMexError as error:
            raise Undefined("cannot move past its range in one of its terms") from error
        # Of the slopes left of a value, across it and right of it, at most one meets a jump. So take their median.
        left, across, right = np.diff(sides, axis=0) / np.diff(points, axis=0)[..., None]
        slopes = np.clip(across, np.minimum(left, right), np.maximum(left, right))
        if not np.isfinite(slopes).all():
            raise Undefined("has no finite slope in some rows, as a square root has none at zero")
        return np.asarray(slopes)

    def contrasts(self) -> list[Change | str]:
        """Of each level with the reference, or the reason why a level has none."""
        column = self.design.data[self.name]
        codes, levels = as_levels(column)
        patterns, rows = self._patterns(self._others)
        if len(levels) * len(rows) * len(self.columns) > _MOST_CELLS:
            raise Undefined(f"has too many levels ({len(levels):,}) for the terms that it interacts with")
        examples = column.iloc[np.unique(codes, return_index=True)[1]]
        stacked = self._evaluated(np.tile(rows, len(levels)), examples.repeat(len(rows)).array)
        if not np.isfinite(stacked).all():
            raise Undefined("gives a term that is undefined at some of its levels")
        by_level = stacked.reshape(len(levels), len(rows), -1)
        base = int(
            np.argmin(by_level[..., : len(self.columns)].any(axis=(1, 2)))
        )  # the first that has no dummy
        start, found = self._start(by_level[base], patterns), list[Change | str]()
        for at in np.delete(np.arange(len(levels)), base):
            label = f"{self.name}[T.{levels[at]}]" if self.is_factor else self.name
            try:
                shifts = by_level[at] - by_level[base]
                found.append(self._change(label, shifts, patterns, start, levels[at], levels[base]))
            except Undefined as reason:
                found.append(f"{label} {reason}")
        return found

    def _patterns(self, names: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's combination of these variables, and a row that has each combination."""
        data = self.design.data
        if not names:
            return np.broadcast_to(0, len(data)), np.zeros(1, dtype=int)
        codes = np.zeros(len(data), dtype=np.int64)
        for name in sorted(names):
            codes = pd.factorize(codes * len(data) + pd.factorize(data[name])[0])[0]
        return codes, np.unique(codes, return_index=True)[1]

    def _evaluated(self, rows: np.ndarray, values: Any) -> np.ndarray:
        """Some rows with other values of this variable: its `columns`, then what they miss of dropped ones."""
        table = self.design.data.iloc[rows].assign(**{self.name: values})
        with collected():  # a step past the end of a spline is harmless
            matrix, missed = self.design.made_of(self.name, table)
            offset = (
                self.design.formula.offset(table, table.index)
                if len(self.columns) > matrix.shape[1]
                else None
            )
        return np.column_stack([matrix, missed] if offset is None else [matrix, offset, missed])

    def _start(self, values: np.ndarray, patterns: np.ndarray) -> Shift:
        return Shift(self.columns, values[:, : len(self.columns)], patterns)

    def _change(
        self, label: str, values: np.ndarray, patterns: np.ndarray, start: Shift | None, *contrast: Any
    ) -> Change:
        """`values` have the columns of `_evaluated`."""
        terms, (own, rest) = self.design.terms, np.split(values, [len(self.columns)], axis=1)
        changed, missed = own.any(axis=0), np.abs(rest).max(initial=0)
        shift = Shift(np.compress(changed, self.columns).tolist(), own[:, changed], patterns)
        moved = [at for at in shift.columns if at < len(terms)]
        if missed > 1e-6 * np.abs(shift.values).max(initial=0) or not set(moved) <= self._own:
            raise Undefined("needs a term that was dropped, so the data do not identify its effect")
        return Change(label, self.name, [terms[at] for at in moved], shift, start, *contrast)


@dataclass(frozen=True)
class Changes:
    """By label, every slope and contrast that a design has. `lacking` says why others are left out."""

    by_label: dict[str, Change] = field(default_factory=dict)
    lacking: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, design: Design, own: Collection[int], periods: Collection[str] = ()) -> Changes:
        """A variable that has only the terms `periods` is passed over."""
        changes, own = cls(), set(own)
        for name in design.formula.regressor_columns:
            variable = Variable(design, name, own)
            terms = [design.terms[at] for at in variable.columns if at in own]
            if set(terms) <= set(periods):
                continue
            found: Sequence[Change | str]
            try:
                found = variable.contrasts() if variable.has_levels else [variable.slope()]
            except Undefined as reason:
                found = [f"{name} {reason}"]
            changes.by_label.update({one.label: one for one in found if isinstance(one, Change)})
            changes.lacking.extend(one for one in found if isinstance(one, str))
        return changes


def partial_terms(design: Design, own: Collection[int]) -> list[str]:
    """The terms whose coefficient is only a part of a variable's effect: interactions, powers and splines."""
    sources, groups = design.sources, design.formula_terms
    parts = set()
    for name in design.formula.regressor_columns:
        columns = [at for at in own if name in sources[at]]
        is_one_factor = len({groups[at] for at in columns}) == 1 and design.pure_dummies[columns].all()
        if len(columns) > 1 and not is_one_factor:
            parts.update(columns)
    parts.update(at for at in own if len(groups[at]) > 1)
    return [design.terms[at] for at in sorted(parts)]
