"""Put weights in the order of a table's units."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.data.read.columns import adopt_column
from bayes_mex.data.read.ids import as_ids, as_index, positions
from bayes_mex.data.weights.pairing import Listing, named_column, paired, places
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, examples, suggestion, warn
from bayes_mex.numerics.arrays import Array


def require_column(data: pd.DataFrame, name: Any, role: str) -> None:
    """Refuse an argument that names neither a column nor a level of the index.

    Afterwards `data[name]` works even if the heading had another case, and its labels have no stray spaces.
    So pass the copy from `as_table`.
    """
    if not adopt_column(data, name):
        raise BayesMexError(f"{role}={name!r} is not a column of the data. {suggestion(name, data.columns)}")
    column = data[name]
    if column.dtype == "float64" and (whole := as_index(column)).dtype == "int64":
        data[name] = whole.to_numpy()  # so that results say 1970, and not 1970.0
    elif column.dtype.kind == "O" and pd.api.types.infer_dtype(column) == "string":
        trimmed = column.str.strip()
        if (blank := trimmed.isin([""])).any() or not trimmed.equals(column):
            data[name] = trimmed.mask(blank)


def id_column(data: pd.DataFrame, id: str | None, weights: Iterable[Weights]) -> str | None:
    """The user's `id`, or else the column that a set of weights names, if it holds their ids."""
    for each in weights if id is None else ():
        column = named_column(data, each)
        if column is None or (positions(as_index(data[column]), each.labels) < 0).mean() > 0.5:
            continue
        by_column, by_index = (places(values, each.labels) for values in (data[column].array, data.index))
        if by_index is None:
            return str(column)
        if by_column is None:
            continue
        if not Listing(data, None).by_row_number and (by_index != by_column).any():
            warn(
                f"Rows were matched by the column {column!r}, which the weights name. The table's index holds the "
                f"same values in another order. Pass id={column!r} to confirm, or the index's name to use that."
            )
        return str(column)
    return id


def row_ids(data: pd.DataFrame, id: str | None, weights: list[Weights]) -> pd.Index:
    """The id of each row: the named column, or else the index."""
    if id is not None and id not in data.columns and id == data.index.name:
        return as_ids(data.index, "the index")
    if id is not None:
        require_column(data, id, "id")
        return as_ids(data[id], f"column {id!r}")
    labelled = [w for w in weights if w.index is not None]
    if not labelled:
        return data.index if data.index.is_unique and data.index.nlevels == 1 else pd.RangeIndex(len(data))
    known, index = labelled[0].labels, as_index(data.index)

    # Row numbers, shuffled or not, can equal the ids by accident, so they serve only if no column says otherwise.
    numbered, own = index.name is None and index.dtype.kind == "i", places(index, known)
    if own is not None and not numbered:
        return as_ids(index, "the index")
    columns = [
        name
        for name, column in data.items()
        if (at := places(column.array, known)) is not None and (own is None or (at != own).any())
    ]
    if not columns and (own is not None or (not numbered and (positions(index, known) >= 0).any())):
        return as_ids(index, "the index")  # where it lacks some ids, `align` names them
    raise BayesMexError(
        f"The weights have ids ({examples(known, 3)}), and rows are matched by id, not position. "
        + _advice(columns, labelled[0], len(data))
    )


def _advice(columns: list[Any], weights: Weights, rows: int) -> str:
    """Several columns can hold the same numbers, and only the user knows which one the weights were made with."""
    if weights.id_column is not None:
        return f"They come from a column {weights.id_column!r}. Add it to the table, or pass its name there as id=."
    if len(columns) == 1:
        return f"Pass id={columns[0]!r}."
    if columns:
        return (
            f"The columns {examples([repr(name) for name in columns])} all hold those values. Pass as id= the one "
            "that the weights were made with."
        )
    in_order = " If both are in one order, say so with Weights(..., by_position=True)." * (rows == weights.n)
    return f"Pass id=, the name of the column that holds them.{in_order}"


def align(
    weights: Any, ids: pd.Index, listing: Listing | None, kept: Array | None = None, role: str = "weights"
) -> Weights:
    """The weights of the units `ids`, in that order, and then of those marked in `kept`.

    Weights without ids are taken to be in that order already. `listing` is the table that the ids come from.
    """
    given = Weights(weights)
    if given.index is None and given.n != len(ids):
        raise BayesMexError(
            f"The {role} have {given.n:,} rows and no ids, but the data have {len(ids):,} units. "
            "Give the weights ids, with Weights(matrix, ids=...), or one row for each unit."
        )
    if listing is not None:
        given = paired(given, ids, listing, role)
    if given.index is None:
        matrix = given.matrix
    else:
        matrix = given.matrix_for(ids, "the data")
        if len(ids) > given.n:
            absent = ids[positions(ids, given.index) < 0]
            warn(
                f"{len(absent):,} units do not occur in the edge list and are taken as islands: "
                f"{examples(absent)}. If that is right, say so with Weights(edges, ids=...)."
            )
    aligned = given.replaced(matrix=matrix, index=ids, lists_everyone=True, by_position=False, keys=None)
    if kept is not None and not kept.all():
        linked = np.diff(matrix.indptr)[kept] > 0
        aligned = aligned.subset(kept)
        if len(made := aligned.labels[linked & (np.diff(aligned.matrix.indptr) == 0)]):
            warn(
                f"Dropping rows left {len(made):,} more island{'s' * (len(made) > 1)} in the {role}: {examples(made)}."
            )
    if aligned.matrix.nnz == 0:
        raise BayesMexError(f"The {role} have no links among these units. Check them, or leave the term out.")
    return aligned


def same_units(data: pd.DataFrame, id: str | None, used: pd.Index, every: pd.Index) -> Array:
    """The row of `data` for each unit that a model uses. Units that it dropped may be there too."""
    ids = row_ids(data, id, [])
    rows, unknown = positions(used, ids), ids[positions(ids, every) < 0]
    if (rows < 0).any() or len(unknown):
        found = f"lack {examples(used[rows < 0])}" if (rows < 0).any() else f"add {examples(unknown)}"
        raise BayesMexError(
            f"Outcomes depend on each other, so the new data must hold the same units as the model, but they "
            f"{found}. Change the regressors in a copy of the whole table."
        )
    warn_of_dropped(ids, rows)
    return rows


def warn_of_dropped(units: pd.Index, used: Array) -> None:
    """New data may hold units that the model left out."""
    if len(lost := units.delete(used)):
        warn(
            f"The fit dropped {len(lost):,} of these {len(units):,} units ({examples(lost)}), so they get no "
            "prediction. Join the results to the table by their labels, not by position."
        )
