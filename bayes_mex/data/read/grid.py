"""A sheet of text cells, from a delimited file or a workbook: find its header, and make it a table."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_mex.data.read.cells import (
    MISSING_NUMBERS,
    Cells,
    Column,
    is_number,
    some,
    to_numpy,
    without,
    without_codes,
)
from bayes_mex.data.read.columns import find_column, fold
from bayes_mex.data.read.remarks import TAIL, TOTAL, footer_start
from bayes_mex.errors import BayesMexError, examples, suggestion, warn


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table`. With `strict` off, a column with stray words is refused only if used."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    layer: str | None = None
    labels: bool = True
    text: Sequence[str] = ()
    na: Sequence[Any] = ()
    strict: bool = False
    expected: Collection[str] = ()  # folded names, two of which mark a row as the header


def find_header(rows: Sequence[Sequence[str]], expected: Collection[str] = ()) -> int:
    """Which of a sheet's first rows names the columns. Titles and remarks may stand above it."""
    filled = [at for at, row in enumerate(rows) if any(row)]
    for at in filled[:30] if expected else ():
        if len({fold(cell) for cell in rows[at]} & {*expected}) >= 2:
            return at
    filled = [at for at in filled if not rows[at][0].endswith(":") and rows[at][0][:2] != "# "] or filled
    body = [rows[at] for at in filled[len(filled) // 2 :][:15]]
    places = range(min(max(map(len, body)), 200))
    cells = [[row[j] for row in body if j < len(row) and row[j] not in MISSING_NUMBERS] for j in places]
    numeric = [j for j in places if 2 * sum(map(is_number, cells[j])) > len(cells[j])]
    width = sum(map(bool, cells))

    def is_wide(at: int) -> bool:
        return 2 * sum(map(bool, rows[at])) > width

    def is_data(at: int) -> bool:
        numbers = sum(is_number(rows[at][j]) for j in numeric if j < len(rows[at]))
        return is_wide(at) and 2 * numbers >= len(numeric) > 0

    start = next(filter(is_data, filled), None)
    above = [at for at in filled if is_wide(at) and (start is None or at < start)]
    if (
        not above
        and start
        and sum(map(bool, rows[start - 1])) >= width
        and not any(map(is_number, rows[start - 1]))
    ):
        return start - 1  # it looked like a remark, but nothing else names the columns
    if not above:
        return filled[0] if start is None else start
    names = {at: min(len({*rows[at]} - {""}), width - (not rows[at][0])) + (not rows[at][0]) for at in above}
    best = [at for at in above if names[at] == max(names.values())]
    if start is not None:  # an empty row parts the remarks from the table
        gap = max((at for at in range(best[-1]) if not any(rows[at])), default=-1)
        best = [at for at in best if at > gap]
    return best[0]


def _trimmed(cells: Cells) -> Cells:
    if some(pc.invert(pc.string_is_ascii(cells))):
        cells = pc.replace_substring(cells, "\u00a0", " ")
    cells = pc.utf8_trim(cells, " \t\n\u200b\u3000")
    if some(pc.starts_with(cells[:50], '="')):  # how exports protect leading zeros from Excel
        cells = pc.replace_substring_regex(cells, '^="(.*)"$', r"\1")
    return cells


@dataclass(frozen=True)
class Grid:
    """A header and the cells below it. `line` gives the file's line of each of those rows, for messages."""

    file: Path
    names: list[str]
    columns: list[Cells]
    line: Callable[[int], int]
    separator: str | None = None  # None for a workbook

    @classmethod
    def of_rows(
        cls, file: Path, rows: Sequence[Sequence[str]], lines: Sequence[int], separator: str | None = None
    ) -> Grid:
        """From rows of one length, the first of which is the header."""
        columns = [pa.array([row[j] for row in rows[1:]], pa.large_string()) for j in range(len(rows[0]))]
        return cls(file, list(rows[0]), columns, lambda at: lines[at + 1], separator)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def row(self, at: int) -> list[str]:
        return [column[at].as_py() for column in self.columns]

    def with_header_as_row(self) -> Grid:
        """The grid of a file that turns out to have no header."""
        columns = [
            pa.chunked_array([pa.array([name], cells.type), *getattr(cells, "chunks", [cells])])
            for name, cells in zip(self.names, self.columns, strict=True)
        ]
        names = [f"column_{at + 1}" for at in range(len(columns))]
        return replace(self, names=names, columns=columns, line=lambda at: self.line(at - 1))

    def trimmed(self) -> Grid:
        """Without spaces around cells, empty rows, empty columns that have no name, and closing remarks."""
        names = [" ".join(name.split()) for name in self.names]
        if names and names[0].startswith("# "):  # as numpy writes a header
            names[0] = names[0][2:]
        columns = [_trimmed(cells) for cells in self.columns]
        used = [j for j, cells in enumerate(columns) if names[j] or pc.max(pc.binary_length(cells)).as_py()]
        grid = replace(self, names=[names[j] for j in used], columns=[columns[j] for j in used])
        filled = np.zeros(len(grid), dtype=bool)
        for cells in grid.columns:
            filled |= to_numpy(pc.not_equal(cells, ""))
            if filled.all():
                break
        grid = grid if filled.all() else grid._keeping(np.flatnonzero(filled))
        end = len(grid)
        if len(used) > 1:
            first = max(end - TAIL, 0)
            tail = list(zip(*(cells[first:].to_pylist() for cells in grid.columns), strict=True))
            end = first + footer_start(tail, len(used))
        if end and grid._is_total(end - 1):
            end -= 1
        return grid._leaving_out(end, len(grid), "a total or a remark") if end < len(grid) else grid

    def _is_total(self, at: int) -> bool:
        words = [(j, c) for j, c in enumerate(self.row(at)) if c not in MISSING_NUMBERS and not is_number(c)]
        return (
            len(words) == 1
            and TOTAL.fullmatch(words[0][1]) is not None
            and pc.sum(pc.equal(self.columns[words[0][0]], words[0][1])).as_py() == 1
            and words[0][1] not in self.names[1:]  # in a square matrix it is a unit
        )

    def _keeping(self, rows: Any) -> Grid:
        columns = [cells.take(rows) for cells in self.columns]
        return replace(self, columns=columns, line=lambda at: self.line(int(rows[at]) if at >= 0 else at))

    def _leaving_out(self, start: int, stop: int, kind: str) -> Grid:
        shown = examples([cell for cell in self.row(start) if cell], 3)
        rest = " with what follows" if stop > start + 1 else ""
        warn(f"Line {self.line(start):,} of {self.file} ({shown}) is {kind}, and was left out{rest}.")
        return self._keeping(np.r_[0:start, stop : len(self)])

    def without_second_header(self, options: Options) -> Grid:
        """Without a row of units or descriptions below the names."""
        if len(self) < 3:
            return self
        first = self.row(0)
        if any(map(is_number, first)):
            return self
        below = [cells[1:6].to_pylist() for cells in self.columns]
        words = [
            cell
            for cell, later in zip(first, below, strict=True)
            if cell not in (*MISSING_NUMBERS, *options.na) and 2 * sum(map(is_number, later)) > len(later)
        ]
        return self._leaving_out(0, 1, "a second header") if len(words) >= 2 else self

    def table(self, options: Options) -> pd.DataFrame:
        """The cells as numbers, truth values and text."""
        if not len(self):
            raise BayesMexError(f"{self.file} has a header but no rows of data. Export it again.")
        names = [name or f"column_{at + 1}" for at, name in enumerate(self.names)]
        texts = [find_column(names, name) for name in options.text]
        if None in texts:
            name = options.text[texts.index(None)]
            raise BayesMexError(
                f"text lists {name!r}, not a column of {self.file}. {suggestion(name, names)}"
            )
        columns = [Column(cells, tuple(map(str, options.na))) for cells in self.columns]
        for at, name in enumerate(names):
            if name not in texts and not columns[at].readings and (found := columns[at].unannotated()):
                columns[at] = found[0]
                warn(
                    f"In column {name!r} of {self.file}, {found[1]}. If it holds labels, pass text=[{name!r}]."
                )
        typed = [column for name, column in zip(names, columns, strict=True) if name not in texts]
        marks = {mark for column in typed if len(column.readings) == 1 for mark in column.readings} - {""}
        values = {}
        for at, (name, column) in enumerate(zip(names, columns, strict=True)):
            if name in texts:
                values[at] = without(column.cells, ("", *column.markers)).to_pandas()
            elif len(column.readings) == 2:
                values[at] = column.numbers(options.decimal or self._mark(name, column, marks))
            elif column.readings:
                values[at] = column.numbers(next(iter(column.readings)))
            else:
                if options.strict:
                    self.refuse_strays(name, column)
                values[at] = column.labels()
            if options.na and name not in texts and column.readings:
                values[at] = without_codes(pd.Series(values[at]), options.na)
        return pd.DataFrame(values).set_axis(names, axis=1)

    def refuse_strays(self, name: str, column: Column) -> None:
        if len(rows := column.stray_rows()):
            more = f", and {len(rows) - 1:,} more such cells" if len(rows) > 1 else ""
            cell = column.cells[rows[0]].as_py()
            remedy = f"Correct the cell; pass na=[{cell!r}] if it means a missing value,"
            if re.search(r"\d", cell):
                remedy = "Remove the flag, footnote or unit from the number,"
            raise BayesMexError(
                f"Column {name!r} of {self.file} holds numbers, but line {self.line(int(rows[0])):,} has "
                f"{cell!r}{more}. {remedy} or pass text=[{name!r}] if the column holds labels."
            )

    def _mark(self, name: str, column: Column, marks: set[str]) -> str:
        """The decimal mark of a column such as 1,234, from the `marks` of the columns that leave no doubt."""
        at = column.doubtful_cell()
        cell = column.cells[at].as_py()
        own = "." if "." in cell else ","
        if self.separator is None:  # a workbook's true numbers say nothing about its text
            marks = marks - {"."}
        # Where commas part the fields, a column such as "1,2" may be a list, and settles nothing about points.
        listed = own == "." and marks == {","} and self.separator == ","
        if len(marks) == 1 and not listed:
            return next(iter(marks))
        if not marks and own == "," and self.separator == ",":
            if not column.looks_grouped():
                warn(
                    f"In column {name!r} of {self.file}, {cell!r} was read as {cell.replace(',', '')}. "
                    "If the comma is a decimal mark, pass decimal=','."
                )
            return "."
        usual = "," if self.separator == ";" else "."
        if (
            own == usual
            and (not marks or self.separator == ",")
            and not listed
            and not column.looks_grouped()
        ):
            return own
        raise BayesMexError(
            f"In column {name!r} of {self.file}, {cell!r} (line {self.line(at):,}) may have a decimal mark or a "
            "thousands separator, and the file does not show which. Pass decimal='.' or decimal=','."
        )
