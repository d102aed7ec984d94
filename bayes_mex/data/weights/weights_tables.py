"""Weights in a table: an edge list, lists of neighbours, or a square matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayes_mex.data.read.cells import MISSING, MISSING_NUMBERS, Column, as_labels, is_number, some
from bayes_mex.data.read.columns import find_column, fold
from bayes_mex.data.read.grid import Grid, Options
from bayes_mex.data.read.ids import as_index
from bayes_mex.data.read.tables import checked, read_content
from bayes_mex.data.weights import neighbour_lists, square
from bayes_mex.data.weights.links import Source, from_pairs
from bayes_mex.errors import BayesMexError, examples, suggestion

_ENDS = (
    ("source", "target"),
    ("from", "to"),
    ("focal", "neighbor"),
    ("origin", "destination"),
    ("ego", "alter"),
    ("sender", "receiver"),
    ("id", "neighbor"),
    ("id", "neighbour"),
)
_WEIGHTS = ("weight", "weights", "w", "value")
_DISTANCES = ("distance", "dist")


class Reading(NamedTuple):
    """The arguments of `Weights` that say how to read its source."""

    options: Options
    columns: Sequence[str] | None = None
    variable: str | None = None
    by_position: bool = False


def read_weights_table(file: Path, reading: Reading) -> Source:
    columns = reading.columns
    expected = {name for pair in _ENDS for name in pair} if columns is None else set(map(fold, columns))
    content = read_content(file, options := checked(replace(reading.options, expected=expected)))
    if not isinstance(content, Grid):
        return from_table(content, reading, file)
    units = content.columns[neighbour_lists.id_column(content.names)]
    if listing := _list_columns(content.names, len(content), units[:200].to_pylist(), columns):
        cells = [content.columns[at].to_pylist() for at in listing]
        if links := neighbour_lists.from_columns(as_labels(units), cells, file):
            return links
    if chosen := _edge_columns(content.names, len(content), columns, file):
        return _edges_of_grid(content.without_second_header(options), chosen, options)
    names = content.names
    if len(names) in (2, 3) and len(content) > 3 and _is_link(content):
        grid = content.with_header_as_row()
        doubt = f"The third column of {file} has no heading, and may hold distances or weights"
        return _edges_of_grid(grid, grid.names, options)._replace(doubt=doubt)
    return _matrix_of_grid(content, options, reading.by_position)


def _matrix_of_grid(grid: Grid, options: Options, by_position: bool) -> Source:
    surplus, is_numbers = len(grid.names) - len(grid), [is_number(name) for name in grid.names]
    if all(is_numbers[1:]) and surplus == 2:  # no header, but an id in each row
        grid = grid.with_header_as_row()
        grid = replace(grid, names=["id", *grid.names[:-1]])
    elif all(is_numbers) and surplus == 1:
        grid = grid.with_header_as_row()
    if len(grid.names) - len(grid) not in (0, 1, 2):
        raise _neither(grid.names, len(grid), grid.file)
    table = _squared(grid.table(replace(options, na=("-", "–", "—"))), grid.file)
    if table.shape[1] > len(table):
        at = square.label_column(table)
        table.isetitem(at, as_labels(grid.columns[at][: len(table)]))
    return square.from_square(table, grid.file, by_position)


def _squared(table: pd.DataFrame, owner: object) -> pd.DataFrame:
    """A square matrix without its margins, perhaps with a column of ids."""
    inner = square.without_margins(table, owner) if abs(table.shape[1] - len(table)) <= 2 else table
    if inner.shape[1] - len(inner) not in (0, 1):
        raise _neither(list(table.columns), len(table), owner)
    return inner


def _list_columns(names: list[Any], rows: int, firsts: list[Any], columns: Sequence[str] | None) -> list[int]:
    """The columns that may list each unit's neighbours. An edge list soon repeats a source."""
    is_square = len(names) > 3 and len(names) - rows in (0, 1, 2)
    if columns is not None or is_square or len(set(map(str, firsts))) < len(firsts):
        return []
    return neighbour_lists.list_columns(names)


def _is_link(grid: Grid) -> bool:
    """Whether the first row is a link and not a header."""
    ends = grid.names[:2]
    known = any(some(pc.equal(cells, name)) for name in ends for cells in grid.columns[:2])
    return all(ends) and all(map(is_number, grid.names[2:])) and (known or all(map(is_number, ends)))


def from_table(table: pd.DataFrame, reading: Reading, owner: object = "The table") -> Source:
    if table.index.nlevels == 2 and None not in table.index.names:
        table = table.reset_index()
    names = list(table.columns)
    own = neighbour_lists.id_column(names)
    if names and (
        listing := _list_columns(names, len(table), table.iloc[:200, own].tolist(), reading.columns)
    ):
        cells = [table.iloc[:, at].tolist() for at in listing]
        if links := neighbour_lists.from_columns(as_index(table.iloc[:, own]), cells, owner):
            return links
    chosen = _edge_columns(names, len(table), reading.columns, owner)
    if not chosen:
        return square.from_square(_squared(table, owner), owner, reading.by_position)
    if (absent := table[chosen[:2]].isna().any(axis=1)).any():
        raise BayesMexError(
            f"{owner} lacks a source or a target in rows {examples(table.index[absent])}. Remove them: a unit "
            "with no link needs no row. If NA is a code, read the file with bm.read_table."
        )
    values = (
        square.numbers(table[chosen[2]], lambda at: f"row {table.index[at]}", owner) if chosen[2:] else None
    )
    others = [name for name, kind in table.dtypes.items() if kind.kind in "biuf" and name not in chosen]
    return _edges(table[chosen[0]], table[chosen[1]], values, chosen, others, owner)


def _neither(names: list[Any], rows: int, owner: object) -> BayesMexError:
    if "geometry" in names:
        return BayesMexError(f"{owner} holds shapes. Make weights from them with Weights.from_geometry.")
    return BayesMexError(
        f"{owner} is not a square matrix ({rows:,} rows, {len(names):,} columns), and an edge list needs the "
        f"columns source and target, and may have weight. It has: {examples(names, 10)}. Rename them, or pass "
        "columns=[source, target, weight]. A list of neighbours needs a column id, or the ids first."
    )


def _edge_columns(names: list[Any], rows: int, columns: Sequence[str] | None, owner: object) -> list[Any]:
    """The columns of the source, the target and any weight, or none if this is no edge list."""
    if columns is not None:
        found = [find_column(names, name) for name in columns]
        if None in found:
            name = columns[found.index(None)]
            raise BayesMexError(f"{owner} has no column {name!r}. {suggestion(name, names)}")
        return found
    folded = set(map(fold, names))
    if len(names) > 20 and len(names) - rows in (0, 1):
        return []  # a matrix, whose units may be called anything
    for pair in _ENDS:
        if folded >= {*pair}:
            third = [name for name in (*_WEIGHTS, *_DISTANCES) if name in folded]
            return [find_column(names, name) for name in (*pair, *third[:1])]
    return []


def _edges_of_grid(grid: Grid, chosen: list[str], options: Options) -> Source:
    if not len(grid):
        raise BayesMexError(f"{grid.file} has a header but no links. Export it again.")
    cells = [grid.columns[grid.names.index(name)] for name in chosen]
    ends = [as_labels(side) for side in cells[:2]]
    for side, ids, name in zip(cells, ends, chosen, strict=False):
        if ids.dtype.kind == "i":
            continue
        numbered = all(is_number(cell) or cell in MISSING for cell in side[:1000].to_pylist())
        for at in np.flatnonzero(ids.isin(MISSING_NUMBERS if numbered else ["", "."]))[:1]:
            raise BayesMexError(
                f"Line {grid.line(at):,} of {grid.file} has no {name}. Remove it: a unit with no link needs no row."
            )
    values = None
    if cells[2:]:
        column = replace(grid, names=chosen[2:], columns=cells[2:]).table(options).iloc[:, 0]
        values = square.numbers(column, lambda at: f"line {grid.line(at):,}", grid.file)
    others = [
        n
        for n, c in zip(grid.names, grid.columns, strict=True)
        if n and n not in chosen and Column(c[:50]).readings
    ]
    return _edges(ends[0], ends[1], values, chosen, others, grid.file)


def _edges(
    sources: Any, targets: Any, values: Any, chosen: list[Any], others: list[Any], owner: object
) -> Source:
    links = from_pairs(sources, targets, values, owner)
    if values is None and others and [fold(name) for name in chosen] in map(list, _ENDS):
        links = links._replace(
            unused=f"{owner} has no column 'weight', so every link has weight 1. If {others[0]!r} holds the "
            f"weights, pass columns={[*chosen, others[0]]}."
        )
    if chosen[2:] and fold(chosen[2]) in _DISTANCES:
        links = links._replace(doubt=f"The column {chosen[2]!r} of the edge list seems to hold distances")
    return links
