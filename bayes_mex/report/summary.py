"""A table of results that prints with its context."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import pandas as pd

from bayes_mex.report.console import printable

_DIGITS = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f", "p_value": ".3f", "z": ".2f"}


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


class Summary(pd.DataFrame):
    """A DataFrame that shows a title, facts and notes around itself. Any operation gives a plain one."""

    _metadata: ClassVar[list[str]] = ["_title", "_facts", "_notes", "_shown"]

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        title: str,
        facts: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
        shown: Sequence[str] | None = None,
    ) -> Summary:
        """`shown` lists the columns to print, if the notes tell of the others."""
        summary = cls(table)
        summary._title, summary._facts, summary._notes = title, dict(facts or {}), list(notes)
        summary._shown = shown
        return summary

    @staticmethod
    def title_of(summary: pd.DataFrame) -> str:
        return str(summary._title)

    def _formatted(self) -> pd.DataFrame:
        shown = getattr(self, "_shown", None)  # an older pickle lacks it
        return formatted(self if shown is None else self[list(shown)])

    def __repr__(self) -> str:
        width = max(map(len, self._facts), default=0) + 2
        lines = [self._title]
        for label, fact in self._facts.items():
            lines += textwrap.wrap(f"{label + ':':<{width}}{fact}", 110, subsequent_indent=" " * width)
        lines += ["", self._formatted().to_string(max_rows=120)]
        if self._notes:
            lines += ["", *(textwrap.fill(note, 110, subsequent_indent="  ") for note in self._notes)]
        return printable("\n".join(lines))

    def _repr_html_(self) -> str:
        facts = "<br>".join(f"<i>{html.escape(k)}:</i> {html.escape(v)}" for k, v in self._facts.items())
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self._notes)
        table = self._formatted().to_html(border=0, max_rows=120)
        return f"<div><b>{html.escape(self._title)}</b><p>{facts}</p>{table}{notes}</div>"
