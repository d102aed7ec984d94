"""A table of results that prints with its context."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import pandas as pd

from bayes_mex.report.console import printable

_DIGITS = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f", "p_value": ".3f", "z": ".2f"}
_DIGITS["log_evidence"] = ",.2f"


def number(value: Any, column: str = "") -> str:
    """Four significant digits, or what suits a diagnostic."""
    if not isinstance(value, float):
        return str(value)
    if value != value:
        return ""
    return format(value, _DIGITS.get(column, ",.0f" if 1e4 <= abs(value) < 1e9 else ".4g"))


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its numbers as text."""
    return pd.DataFrame({c: [number(v, str(c)) for v in table[c]] for c in table.columns}, index=table.index)


def fold(table: pd.DataFrame, periods: Sequence[str] | None = None) -> tuple[pd.DataFrame, list[str]]:
    """The table without the rows of period effects, and a line in their place. A `Summary` knows its own."""
    names = table.index.get_level_values(0)
    hidden = names.isin(getattr(table, "_folded", []) if periods is None else periods)
    if len(found := names[hidden].unique()) < 2 or hidden.all():
        return table, []
    return table[~hidden], [f"{len(found):,} period effects are not shown: {found[0]} to {found[-1]}."]


class Summary(pd.DataFrame):
    """A DataFrame that shows a title, facts and notes around itself. Any operation gives a plain one."""

    _metadata: ClassVar[list[str]] = ["_title", "_facts", "_notes", "_shown", "_folded"]

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        title: str,
        facts: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
        shown: Sequence[str] | None = None,
        folded: Sequence[str] = (),
    ) -> Summary:
        """`shown` lists the columns to print, if the notes tell of the others. `folded` is as in `fold`."""
        summary = cls(table)
        summary._title, summary._facts, summary._notes = title, dict(facts or {}), list(notes)
        summary._shown, summary._folded = shown, list(folded)
        return summary

    @staticmethod
    def notes_of(summary: pd.DataFrame) -> list[str]:
        """The notes that print under a table. A plain DataFrame has none."""
        return list(summary._notes) if isinstance(summary, Summary) else []

    def _printed(self) -> tuple[pd.DataFrame, list[str]]:
        """The rows as text, and the notes."""
        shown = getattr(self, "_shown", None)  # an older pickle lacks it
        rows, left_out = fold(self)
        hint = [f"{line} They are rows of this table, and its to_string() prints them." for line in left_out]
        return formatted(rows if shown is None else rows[list(shown)]), [*hint, *self._notes]

    def __repr__(self) -> str:
        width = max(map(len, self._facts), default=0) + 2
        lines = [self._title]
        for label, fact in self._facts.items():
            lines += textwrap.wrap(f"{label + ':':<{width}}{fact}", 110, subsequent_indent=" " * width)
        rows, notes = self._printed()
        lines += ["", rows.to_string(max_rows=120)]
        if notes:
            lines += ["", *(textwrap.fill(note, 110, subsequent_indent="  ") for note in notes)]
        return printable("\n".join(lines))

    def _repr_html_(self) -> str:
        facts = "<br>".join(f"<i>{html.escape(k)}:</i> {html.escape(v)}" for k, v in self._facts.items())
        rows, texts = self._printed()
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in texts)
        table = rows.to_html(border=0, max_rows=120)
        return f"<div><b>{html.escape(self._title)}</b><p>{facts}</p>{table}{notes}</div>"
