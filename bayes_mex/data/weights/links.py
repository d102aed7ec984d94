"""Links as a source gives them, before they are checked and become a matrix."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.read.ids import as_index, positions
from bayes_mex.data.read.limits import check_units
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Array, Sparse


class Source(NamedTuple):
    matrix: Sparse  # it may store zeros: two units at one place are linked at a distance of zero
    ids: Any = None
    lists_everyone: bool = True  # an edge list leaves out those with no link
    doubt: str = ""  # why the numbers may be distances and not weights
    kernel: bool = False  # the format puts a weight on the diagonal
    unused: str = ""  # a notice of a column that may hold the weights
    id_column: str | None = None  # the column that the source says its ids come from


def from_matrix(matrix: Any, ids: Any = None, owner: object = "The matrix") -> Source:
    """A dense or sparse matrix of real numbers."""
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise BayesMexError(
            f"Weights must be square, but their shape is {matrix.shape}. For coordinates use "
            "Weights.from_points, and for links a table with the columns source and target."
        )
    check_units(matrix.shape[0], owner)
    if matrix.dtype.kind == "c":
        raise BayesMexError(f"{owner} holds complex numbers. Weights must be real.")
    if isinstance(matrix, np.ndarray) and has_margins(matrix):
        raise BayesMexError(
            f"{owner} ends with a row and a column that hold the sums of the others. Remove these totals."
        )
    sparse = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
    sparse.sum_duplicates()
    sparse.eliminate_zeros()
    return Source(sparse, ids)


def sums_up(last: Array, others: Array) -> bool:
    """Whether a column holds the row sums of the others, up to rounding. Blanks count as zero."""
    return bool(np.any(last) and np.allclose(last, np.nansum(others, axis=1), rtol=2e-3, atol=0))


def has_margins(matrix: Array) -> bool:
    """A hub that is linked to pairs has the same sums, but they are all equal, and its own cell is zero."""
    if len(matrix) < 5 or not (matrix[-1, -1] != 0 or np.ptp(matrix[:-1, -1].astype(float)) > 0):
        return False
    first_row_adds_up = np.isclose(float(matrix[0, -1]), np.nansum(matrix[0, :-1]), rtol=2e-3)
    return bool(first_row_adds_up) and all(
        sums_up(side[:-1, -1], side[:-1, :-1]) for side in (matrix, matrix.T)
    )


def assemble(rows: Array, columns: Array, values: Array | None, labels: pd.Index, owner: object) -> Sparse:
    """The matrix of links between positions in `labels`, none of which may be repeated."""
    n = len(labels)
    data = np.ones(len(rows), dtype=bool) if values is None else np.asarray(values, dtype=float)
    rows, columns = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
    matrix = scipy.sparse.csr_array((data, (rows, columns)), shape=(n, n))
    if matrix.nnz < len(rows):
        again = np.flatnonzero(pd.Index(rows.astype(np.int64) * n + columns).duplicated())
        pairs = [f"{labels[rows[at]]} → {labels[columns[at]]}" for at in again[:5]]
        raise BayesMexError(
            f"{owner} repeats {len(again):,} link{'s' * (len(again) > 1)}: {examples(pairs)}. "
            "Keep one of each, or add up their weights."
        )
    matrix.data = matrix.data.astype(float, copy=False)
    return matrix


def from_lists(ids: pd.Index, counts: Any, named: pd.Index, values: Array | None, owner: object) -> Source:
    """Each of the ids names the next so many of `named`. R writes a lone 0 for none."""
    rows, columns = np.repeat(np.arange(len(ids), dtype=np.int32), counts), positions(named, ids)
    if (unknown := columns < 0).any():
        unknown[unknown] = (named[unknown].astype(str) != "0") | (np.asarray(counts)[rows[unknown]] > 1)
        if unknown.any():
            raise BayesMexError(
                f"{owner} names neighbours that have no entry of their own: {examples(named[unknown].unique())}. "
                "Add an entry for each."
            )
        known = columns >= 0
        rows, columns, values = rows[known], columns[known], None if values is None else values[known]
    return Source(assemble(rows, columns, values, ids, owner), ids)


def from_pairs(sources: Any, targets: Any, values: Array | None, owner: object) -> Source:
    """Links from each source to its target. The two columns may spell a number differently."""
    (rows, ids), (codes, named) = (_factorize(as_index(side)) for side in (sources, targets))
    at = positions(named, ids)
    if (shared := (at >= 0) & (np.bincount(at + 1)[at + 1] > 1)).any():  # "01" and "1" are both targets
        at[shared] = ids.get_indexer(named[shared])
    if (new := at < 0).any():
        at[new] = len(ids) + np.arange(new.sum())
        ids = ids.append(named[new])
    columns = at.astype(np.int32)[codes]
    return Source(assemble(rows, columns, values, ids, owner), ids, lists_everyone=False)


def _factorize(ids: pd.Index) -> tuple[Array, pd.Index]:
    """Codes and distinct ids. Whole numbers come in ascending order, and others as they first appear."""
    if ids.dtype == "int64" and len(ids):
        values = ids.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values):
            low = 0 if 0 <= low < len(values) else low  # which spares a copy
            seen, offsets = np.zeros(high - low + 1, dtype=bool), values - low if low else values
            seen[offsets] = True
            return (np.cumsum(seen, dtype=np.int32) - 1)[offsets], pd.Index(np.flatnonzero(seen) + low)
    codes, distinct = ids.factorize(sort=ids.dtype == "int64")
    return codes, distinct.rename(None)
