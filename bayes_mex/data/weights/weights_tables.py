"""Weights in a table: an edge list or a square matrix."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import scipy.sparse.csgraph

from bayes_mex.data.read.cells import MISSING, MISSING_NUMBERS, Column, as_labels, is_number, some
from bayes_mex.data.read.columns import find_column, fold
from bayes_mex.data.read.grid import Grid, Options
from bayes_mex.data.read.ids import as_ids, as_index, positions
from bayes_mex.data.read.limits import check_memory
from bayes_mex.data.read.tables import checked, read_content
from bayes_mex.data.weights.links import Source, from_matrix, from_pairs
from bayes_mex.errors import BayesMexError, examples, suggestion
from bayes_mex.numerics.arrays import Array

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


def read_weights_table(file: Path, options: Options, columns: Sequence[str] | None) -> Source:
    expected = {name for pair in _ENDS for name in pair} if columns is None else set(map(fold, columns))
    content = read_content(file, options := checked(replace(options, expected=expected)))
    if not isinstance(content, Grid):
        return from_table(content, columns, file)
    if chosen := _edge_columns(content.names, len(content), columns, file):
        return _edges_of_grid(content.without_second_header(options), chosen, options)
    names = content.names
    if len(names) in (2, 3) and len(content) > 3 and _is_link(content):
        grid = content.with_header_as_row()
        doubt = f"The third column of {file} has no heading, and may hold distances or weights"
        return _edges_of_grid(grid, grid.names, options)._replace(doubt=doubt)
    if all(map(is_number, names[1:])) and len(names) - len(content) == 2:  # no header, but an id in each row
        content = content.with_header_as_row()
        content = replace(content, names=["id", *content.names[:-1]])
    elif all(map(is_number, names)) and len(names) - len(content) == 1:
        content = content.with_header_as_row()
    if len(content.names) - len(content) not in (0, 1):
        raise _neither(content.names, len(content), file)
    table = content.table(options)
    if len(content.names) > len(content):
        at = _label_column(table)
        table.isetitem(at, as_labels(content.columns[at]))
    return _from_square(table, file)


def _is_link(grid: Grid) -> bool:
    """Whether the first row is a link and not a header."""
    ends = grid.names[:2]
    known = any(some(pc.equal(cells, name)) for name in ends for cells in grid.columns[:2])
    return all(ends) and all(map(is_number, grid.names[2:])) and (known or all(map(is_number, ends)))


def from_table(table: pd.DataFrame, columns: Sequence[str] | None, owner: object = "The table") -> Source:
    if table.index.nlevels == 2 and None not in table.index.names:
        table = table.reset_index()
    chosen = _edge_columns(list(table.columns), len(table), columns, owner)
    if not chosen:
        if table.shape[1] - len(table) not in (0, 1):
            raise _neither(list(table.columns), len(table), owner)
        return _from_square(table, owner)
    if (absent := table[chosen[:2]].isna().any(axis=1)).any():
        raise BayesMexError(
            f"{owner} lacks a source or a target in rows {examples(table.index[absent])}. Remove them: a unit "
            "with no link needs no row. If NA is a code, read the file with bm.read_table."
        )
    values = _numbers(table[chosen[2]], lambda at: f"row {table.index[at]}", owner) if chosen[2:] else None
    others = [name for name, kind in table.dtypes.items() if kind.kind in "biuf" and name not in chosen]
    return _edges(table[chosen[0]], table[chosen[1]], values, chosen, others, owner)


def _neither(names: list[Any], rows: int, owner: object) -> BayesMexError:
    if "geometry" in names:
        return BayesMexError(f"{owner} holds shapes. Make weights from them with Weights.from_geometry.")
    return BayesMexError(
        f"{owner} is not a square matrix ({rows:,} rows, {len(names):,} columns), and an edge list needs the "
        f"columns source and target, and may have weight. It has: {examples(names, 10)}. Rename them, or pass "
        "columns=[source, target, weight]."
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
        values = _numbers(column, lambda at: f"line {grid.line(at):,}", grid.file)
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


def lists_pairs_once(matrix: Any) -> bool:
    """Whether links never lead back, as when each pair of an undirected network has one row."""
    if matrix.nnz < 20 or np.diff(matrix.indptr).all():
        return False
    return bool(scipy.sparse.csgraph.connected_components(matrix, connection="strong")[0] == matrix.shape[0])


def _numbers(column: pd.Series, place: Callable[[int], str], owner: object) -> Array:
    if column.dtype.kind not in "biuf":
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        for at in np.flatnonzero(numbers.isna() & column.notna())[:1]:
            raise BayesMexError(
                f"{owner} has {column.iloc[at]!r} in place of a weight, in {place(at)} of column "
                f"{column.name!r}. Correct that cell."
            )
        column = numbers
    return column.to_numpy(dtype=float, na_value=np.nan)


def _label_column(table: pd.DataFrame) -> int:
    """The first column, unless the last one alone is text or is called id."""
    first, last = table.dtypes.iloc[0], table.dtypes.iloc[-1]
    named = fold(table.columns[-1]) in ("id", "_id") and fold(table.columns[0]) not in (
        "id",
        "_id",
        "column_1",
    )
    return table.shape[1] - 1 if first.kind in "biuf" and (named or last.kind not in "biuf") else 0


def _from_square(table: pd.DataFrame, owner: object) -> Source:
    """A matrix with ids in a column, in its index or in its headings. Columns are put in the rows' order."""
    n, ids = len(table), None
    if table.shape[1] > n:
        at = _label_column(table)
        ids, table = table.iloc[:, at], table.iloc[:, np.arange(n + 1) != at]
    elif not table.index.equals(pd.RangeIndex(n)):
        ids = table.index
    check_memory(24 * n**2, f"A full {n:,} × {n:,} matrix", "Give the weights as an edge list.")
    ids = None if ids is None else as_ids(ids, f"the rows of {owner}".replace("The ", "the "))
    headings, rows = as_index(table.columns), pd.RangeIndex(1, n + 1) if ids is None else ids
    if all(kind.kind in "biuf" for kind in table.dtypes):
        matrix = table.to_numpy(dtype=float, na_value=np.nan)
    else:
        matrix = np.column_stack(
            [_numbers(table.iloc[:, j], lambda at: f"row {rows[at]}", owner) for j in range(n)]
        )
    counted = _counts_columns(headings)
    if ids is None:
        return from_matrix(matrix, None if counted else headings)
    order = _column_order(ids, headings)
    if counted and order is not None and (order != np.arange(n)).any():
        # v1, v2, ... may be ids or positions. The diagonal, which is zero, tells.
        by_id, by_position = not matrix[np.arange(n), order].any(), not matrix.diagonal().any()
        if by_id and by_position:
            raise BayesMexError(
                f"The headings of {owner} ({examples(headings, 3)}) may be ids or positions, and the rows are in "
                "another order. Head each column with its bare id."
            )
        order = None if by_position else order
    if order is None and not counted:
        lost = ids[positions(ids, headings) < 0]
        raise BayesMexError(
            f"{owner} looks like a square matrix, but the rows {examples(lost)} have no column of their own "
            f"among {examples(headings)}. Give rows and columns the same ids. An edge list needs the columns "
            "source and target."
        )
    return from_matrix(matrix if order is None else matrix[:, order], ids)


def _counts_columns(headings: pd.Index) -> bool:
    """Whether the headings only count, as V1, V2, ... of R and Stata or 0, 1, ... of pandas."""
    prefix = re.sub(r"\d+$", "", str(headings[0])) if len(headings) else ""
    return any(
        list(map(str, headings)) == [f"{prefix}{at + first}" for at in range(len(headings))]
        for first in ((0, 1) if prefix else (0,))
    )


def _column_order(ids: pd.Index, headings: pd.Index) -> Array | None:
    """Each row's column. R and Stata put a letter before a number, and replace spaces and capitals."""

    def bare(names: pd.Index) -> pd.Index:
        return pd.Index([re.sub(r"[\W_]", "", fold(name)) for name in names])

    text = [str(name) for name in headings]
    stripped = pd.Index([re.sub(r"^\D+(?=\d)", "", name) for name in text])
    for wanted, known in ((ids, headings), (ids, stripped), (bare(ids), bare(headings))):
        if known.is_unique and len({*(order := positions(wanted, known))} - {-1}) == len(ids):
            return order
    return None
