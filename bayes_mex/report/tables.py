"""Results side by side, in the formats that papers and slides need."""

from __future__ import annotations

import csv
import html
import io
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bayes_mex.data.read.output import inert, write_text
from bayes_mex.errors import check_choice
from bayes_mex.report.console import printable

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
    },
    **{
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "×": r"$\times$",
        "²": r"\textsuperscript{2}",
    },
    # A bracket or a star that opens a row would be read as an option of the line break before it.
    **{"[": "{[}", "]": "{]}", "*": "{*}"},
}
_FORMATS = {".txt": "text", ".md": "markdown", ".html": "html", ".tex": "latex", ".csv": "csv"}


def latex_text(text: str) -> str:
    return re.sub(r"(?<![\w}])-(?=\d)", "$-$", "".join(_LATEX.get(sign, sign) for sign in text))


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_|\[\]$~])", r"\\\1", html.escape(text, quote=False))


@dataclass(frozen=True, repr=False, eq=False)
class ResultsTable:
    """What `bm.table` returns. Each `to_` method gives text, and `save` writes a file."""

    _results: Mapping[str, pd.DataFrame]  # each with the columns value, lower and upper
    _footer: Mapping[str, Mapping[str, str]]
    _note: str
    _digits: int

    def _names(self) -> list[str]:
        """Every parameter once, each after those that precede it in any result."""
        names: list[str] = []
        for result in self._results.values():
            own = list(result.index)
            for at, name in enumerate(own):
                if name not in names:
                    later = [names.index(other) for other in own[at:] if other in names]
                    names.insert(min(later, default=len(names)), name)
        return names

    def _number(self, value: float) -> str:
        if value != value:
            return "n/a"
        small = 0 < abs(value) < 10.0 ** (1 - self._digits)
        return format(value, ".2g" if small else f".{self._digits}f")

    def _footer_rows(self) -> list[list[str]]:
        labels = dict.fromkeys(label for facts in self._footer.values() for label in facts)
        return [[label, *(facts.get(label, "") for facts in self._footer.values())] for label in labels]

    def _blocks(self) -> tuple[list[str], list[list[str]], list[list[str]]]:
        body = []
        for name in self._names():
            rows = [
                r.loc[name].map(self._number) if name in r.index else None for r in self._results.values()
            ]
            body.append([name, *("" if row is None else row["value"] for row in rows)])
            body.append(["", *("" if row is None else f"[{row['lower']}, {row['upper']}]" for row in rows)])
        return ["", *self._results], body, self._footer_rows()

    def to_text(self) -> str:
        head, body, foot = self._blocks()
        widths = [max(map(len, column)) for column in zip(head, *body, *foot, strict=True)]

        def lines(rows: Sequence[list[str]]) -> list[str]:
            cells = [[row[0].ljust(widths[0]), *map(str.center, row[1:], widths[1:])] for row in rows]
            return ["  ".join(row).rstrip() for row in cells]

        rule = "-" * (sum(widths) + 2 * len(widths) - 2)
        return "\n".join([*lines([head]), rule, *lines(body), rule, *lines(foot), rule, self._note])

    def to_markdown(self) -> str:
        head, body, foot = self._blocks()
        rows = ["| " + " | ".join(map(markdown_text, row)) + " |" for row in (head, *body, *foot)]
        rows.insert(1, "|:--" + "|:-:" * len(self._results) + "|")
        return "\n".join([*rows, "", markdown_text(self._note)])

    def to_html(self) -> str:
        def section(tag: str, cell: str, rows: Sequence[list[str]]) -> str:
            lines = [
                f'<tr><th style="text-align:left">{html.escape(row[0])}</th>'
                + "".join(
                    f'<{cell} style="text-align:center">{html.escape(text)}</{cell}>' for text in row[1:]
                )
                + "</tr>"
                for row in rows
            ]
            return f'<{tag} style="border-bottom:1px solid">' + "\n".join(lines) + f"</{tag}>"

        head, body, foot = self._blocks()
        parts = section("thead", "th", [head]) + section("tbody", "td", body) + section("tbody", "td", foot)
        note = f"<p><small>{html.escape(self._note)}</small></p>"
        return f'<table style="border-collapse:collapse">{parts}</table>\n{note}'

    def to_latex(self) -> str:
        """A `tabular` with its note, for a `table` environment. It needs no package."""
        head, body, foot = self._blocks()
        lines = [rf"\begin{{tabular}}{{l{'c' * len(self._results)}}}", r"\hline"]
        for block in ([head], body, foot):
            lines += [*(" & ".join(map(latex_text, row)) + r" \\" for row in block), r"\hline"]
        return "\n".join(
            [*lines, r"\end{tabular}", rf"\par\smallskip{{\footnotesize {latex_text(self._note)}\par}}"]
        )

    def to_csv(self) -> str:
        """Numbers in full precision, in three columns for each result."""
        rows: list[list[object]] = [["parameter"]]
        rows[0] += [f"{name}{part}" for name in self._results for part in ("", " lower", " upper")]
        joined = pd.concat([r.reindex(self._names()) for r in self._results.values()], axis=1)
        rows += [[name, *("" if x != x else x for x in row)] for name, row in joined.iterrows()]
        rows += [
            [row[0], *(cell for text in row[1:] for cell in (text, "", ""))] for row in self._footer_rows()
        ]
        output = io.StringIO()
        csv.writer(output, lineterminator="\n").writerows([map(inert, row) for row in rows])
        return output.getvalue()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .txt, .md, .html, .tex or .csv file."""
        check_choice("The file's ending", ending := Path(path).suffix.lower(), _FORMATS)
        write_text(path, getattr(self, f"to_{_FORMATS[ending]}")().rstrip("\n") + "\n")

    def __repr__(self) -> str:
        return printable(self.to_text())

    def _repr_html_(self) -> str:
        return self.to_html()
