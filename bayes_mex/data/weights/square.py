"""A square matrix in a table, as spreadsheets, R and Stata lay it out."""

from __future__ import annotations

import itertools
import re
import string
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.data.read.columns import fold
from bayes_mex.data.read.ids import as_ids, as_index, positions
from bayes_mex.data.read.limits import check_memory
from bayes_mex.data.read.remarks import TOTAL
from bayes_mex.data.weights.links import Source, from_matrix, sums_up
from bayes_mex.errors import BayesMexError, examples, warn
from bayes_mex.numerics.arrays import Array


def numbers(column: pd.Series, place: Callable[[int], str], owner: object) -> Array:
    if column.dtype.kind not in "biuf":
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
        for at in np.flatnonzero(parsed.isna() & column.notna())[:1]:
            raise BayesMexError(
                f"{owner} has {column.iloc[at]!r} in place of a weight, in {place(at)} of column "
                f"{column.name!r}. Correct that cell."
            )
        column = parsed
    return column.to_numpy(dtype=float, na_value=np.nan)


def without_margins(table: pd.DataFrame, owner: object) -> pd.DataFrame:
    """Without a closing column or row of totals. A unit that is called Total has both, and no such sums."""
    if min(table.shape) < 3:
        return table

    def is_total(label: Any) -> bool:
        return TOTAL.fullmatch(str(label)) is not None or fold(label) == "all"

    column, row = is_total(table.columns[-1]), is_total(table.index[-1]) or is_total(table.iloc[-1, 0])
    if (column and row) or (not column and table.shape[1] - len(table) == 2):
        cells = table.iloc[: len(table) - row].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
        column = any(sums_up(cells[:, -1], cells[:, first:-1]) for first in (0, 1))
        row = row and column
    if column or row:
        parts = [f"column {table.columns[-1]!r}"] * column + ["row"] * row
        warn(f"{owner} closes with totals, in its last {' and '.join(parts)}. They were left out.")
    return table.iloc[: len(table) - row, : table.shape[1] - column]


def _without_blanks(matrix: Array, owner: object) -> Array:
    """Empty cells are no links where the table writes no zeros, or leaves a whole triangle empty.

    Among written zeros they are missing values, and stay.
    """
    blank, others = np.isnan(matrix), ~np.eye(len(matrix), dtype=bool)
    if len(matrix) < 3 or not (blank & others).any():
        return matrix
    is_half = any(side[np.triu(others)].all() for side in (blank, blank.T))
    writes_zeros = ((matrix == 0) & others).any()
    if not is_half and (writes_zeros or not (blank.diagonal().all() or 4 * blank.sum() > blank.size)):
        return matrix
    warn(f"{owner} has {(blank & others).sum():,} empty cells off its diagonal, which were taken as no link.")
    return np.where(blank, 0.0, matrix)


def label_column(table: pd.DataFrame) -> int:
    """The first column, unless the last one alone is text or is called id."""
    first, last = table.dtypes.iloc[0], table.dtypes.iloc[-1]
    named = fold(table.columns[-1]) in ("id", "_id") and fold(table.columns[0]) not in (
        "id",
        "_id",
        "column_1",
    )
    return table.shape[1] - 1 if first.kind in "biuf" and (named or last.kind not in "biuf") else 0


def from_square(table: pd.DataFrame, owner: object, by_position: bool) -> Source:
    """A matrix with ids in a column, in its index or in its headings. Columns are put in the rows' order."""
    n, ids = len(table), None
    if table.shape[1] > n:
        at = label_column(table)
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
            [numbers(table.iloc[:, j], lambda at: f"row {rows[at]}", owner) for j in range(n)]
        )
    matrix, counted = _without_blanks(matrix, owner), _counts_columns(headings)
    if ids is None:
        return from_matrix(matrix, None if counted else headings, owner)
    order = _column_order(ids, headings)
    if order is None and (by_position or _are_letters(headings)):
        return from_matrix(matrix, ids, owner)
    if counted and order is not None and (order != np.arange(n)).any():
        # v1, v2, ... may be ids or positions. The diagonal, which is zero, tells.
        by_id, in_order = not matrix[np.arange(n), order].any(), not matrix.diagonal().any()
        if by_id and in_order:
            raise BayesMexError(
                f"The headings of {owner} ({examples(headings, 3)}) may be ids or positions, and the rows are in "
                "another order. Head each column with its bare id."
            )
        order = None if in_order else order
    if order is None and not counted:
        lost = ids[positions(ids, headings) < 0]
        raise BayesMexError(
            f"{owner} looks like a square matrix, but the rows {examples(lost)} have no column of their own "
            f"among {examples(headings)}. Give rows and columns the same ids. An edge list needs the columns "
            "source and target."
        )
    return from_matrix(matrix if order is None else matrix[:, order], ids, owner)


def _counts_columns(headings: pd.Index) -> bool:
    """Whether the headings only count, as V1, V2, ... of R and Stata or 0, 1, ... of pandas."""
    prefix = re.sub(r"\d+$", "", str(headings[0])) if len(headings) else ""
    return any(
        list(map(str, headings)) == [f"{prefix}{at + first}" for at in range(len(headings))]
        for first in ((0, 1, 2) if prefix else (0,))  # from 2 where the ids were the first column
    )


def _are_letters(headings: pd.Index) -> bool:
    """Whether the headings are a sheet's letters after its column of ids: B, C, ..., Z, AA and so on."""
    words = (
        "".join(word) for size in (1, 2, 3) for word in itertools.product(string.ascii_uppercase, repeat=size)
    )
    letters = list(itertools.islice(words, len(headings) + 1))
    return [str(name).upper() for name in headings] in (letters[:-1], letters[1:])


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
