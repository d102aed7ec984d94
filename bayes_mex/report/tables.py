"""Results side by side, in the formats that papers and slides need."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bayes_mex.data.read.output import inert, write_text
from bayes_mex.errors import check_choice
from bayes_mex.report import typesetting
from bayes_mex.report.console import printable
from bayes_mex.report.decimals import two_digits
from bayes_mex.report.typesetting import Block, Sheet

ABSENT = "n/a"  # stands for a figure that is undefined or withheld
Panel = Mapping[str, pd.DataFrame]  # by column heading, the rows' value, lower and upper
_FORMATS = {".txt": "text", ".md": "markdown", ".html": "html", ".tex": "latex", ".csv": "csv"}


def _names(panel: Panel) -> list[str]:
    """Every row once, each after those that precede it in any result."""
    names: list[str] = []
    for result in panel.values():
        own = list(result.index)
        for at, name in enumerate(own):
            if name not in names:
                later = [names.index(other) for other in own[at:] if other in names]
                names.insert(min(later, default=len(names)), name)
    return names


@dataclass(frozen=True, repr=False, eq=False)
class ResultsTable:
    """Results side by side, as `bm.table` returns them.

    It prints as text and displays in Jupyter. Each `to_` method gives text, and `save` writes a file.
    Decimal points line up in every format but CSV, and names stay text in all.
    """

    _headings: list[str]
    _outcomes: list[str]  # a label, and a cell for each heading, like each row of the footer
    _panels: Mapping[str, Panel]  # by title; the parameters have none
    _footer: list[list[str]]
    _legend: str
    _notes: list[str]
    _digits: int

    def _number(self, value: float) -> str:
        if value != value:
            return ABSENT
        small = 0 < abs(value) < 10.0 ** (1 - self._digits)
        return (
            two_digits(value) if small else f"{value + 0.0:.{self._digits}f}"
        )  # the sum has no negative zero

    def _block(self, title: str, panel: Panel) -> Block:
        body = []
        for name in _names(panel):
            rows = [r.loc[name].map(self._number) if name in r.index else None for r in panel.values()]
            body.append([name, *("" if row is None else row["value"] for row in rows)])
            body.append(["", *("" if row is None else f"[{row['lower']}, {row['upper']}]" for row in rows)])
        return Block(body, title)

    def _sheet(self) -> Sheet:
        blocks = [
            Block([["", *self._headings], self._outcomes]),
            *(self._block(title, panel) for title, panel in self._panels.items()),
            Block([row for row in self._footer if set(row[1:]) - {"", ABSENT}]),
        ]
        return Sheet([block for block in blocks if block.rows], " ".join([self._legend, *self._notes]))

    def to_text(self) -> str:
        """The table as plain text, for a font of fixed width.

        Returns
        -------
        str
        """
        return typesetting.as_text(self._sheet())

    def to_markdown(self) -> str:
        """The table as a Markdown pipe table, followed by its note.

        Returns
        -------
        str
        """
        return typesetting.as_markdown(self._sheet())

    def to_html(self) -> str:
        """The table as an HTML fragment with inline styles, followed by its note.

        Returns
        -------
        str
        """
        return typesetting.as_html(self._sheet())

    def to_latex(self) -> str:
        """The table as a `tabular` with its note, for a `table` environment. It needs no package.

        Returns
        -------
        str
        """
        return typesetting.as_latex(self._sheet())

    def to_csv(self) -> str:
        """The numbers in full precision, for programs and spreadsheets.

        Returns
        -------
        str
            The column `parameter`, and for each result `<heading>`, `<heading> lower` and `<heading> upper`.
            The parameters come first. Effects follow, named like `Total impacts: inc`, and then the facts, the
            outcome and any notes, as text. A withheld criterion is `n/a`. A name that starts like a
            spreadsheet formula gets an apostrophe.
        """
        rows: list[list[object]] = [["parameter"]]
        rows[0] += [f"{name}{part}" for name in self._headings for part in ("", " lower", " upper")]
        for title, panel in self._panels.items():
            joined = pd.concat([result.reindex(_names(panel)) for result in panel.values()], axis=1)
            rows += [
                [f"{title}: {name}" if title else name, *("" if x != x else x for x in row)]
                for name, row in joined.iterrows()
            ]
        notes = ["Note", " ".join(self._notes), *[""] * (len(self._headings) - 1)]
        for label, *cells in (*self._footer, self._outcomes, *[notes] * bool(self._notes)):
            rows.append([label, *(cell for text in cells for cell in (text, "", ""))])
        output = io.StringIO()
        csv.writer(output, lineterminator="\n").writerows([map(inert, row) for row in rows])
        return output.getvalue()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a file.

        Parameters
        ----------
        path
            Its ending chooses the format: .txt, .md, .html, .tex or .csv.
        """
        check_choice("The file's ending", ending := Path(path).suffix.lower(), _FORMATS)
        write_text(path, getattr(self, f"to_{_FORMATS[ending]}")().rstrip("\n") + "\n")

    def __repr__(self) -> str:
        return printable(self.to_text())

    def _repr_html_(self) -> str:
        return self.to_html()
