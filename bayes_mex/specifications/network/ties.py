"""Networks from nomination lists, and the ties that a model of separate groups cannot use."""

from __future__ import annotations

import fnmatch
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.read.foreign import as_pandas
from bayes_mex.data.read.ids import positions
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.weights.matching import require_column, row_ids
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, check_choice, examples, suggestion, warn
from bayes_mex.numerics.arrays import Array

_OUTSIDE, _ACROSS = "involve people outside the table", "cross groups"


def nominations(
    data: Any,
    *,
    id: str | None = None,
    friends: str | Sequence[str] | None = None,
    edges: Any = None,
    group: str | None = None,
    stray: str = "error",
) -> Weights:
    """The network in which row i holds those whom person i names. People who name nobody have empty rows.

    Parameters
    ----------
    data
        A DataFrame or a file's path, with one row for each person.
    id
        The column of the ids that nominations refer to. By default, the table's index.
    friends
        Wide lists: the columns that hold the nominations, or a pattern such as "friend*". Blanks are skipped.
    edges
        Long lists: a table with the columns source and target, and optionally weight.
    group
        The column of groups, if ties across them are to be found here.
    stray
        "drop" leaves out ties across groups, to people outside the table and to oneself, with a warning.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayes_mex as bm
    >>> pupils = pd.DataFrame({"id": [1, 2, 3], "friend1": [2, 1, None], "friend2": [3, None, None]})
    >>> bm.nominations(pupils, id="id", friends="friend*")
    <Weights: 3 units, 3 links, binary, not normalised, 1 island (3)>
    """
    check_choice("stray", stray, ("error", "drop"))
    if (friends is None) == (edges is None):
        raise BayesMexError(
            "Pass either friends=, the columns of wide nomination lists, or edges=, a table of source and target."
        )
    table = as_table(data)
    ids = row_ids(table, id, [])
    ties = _long(edges) if friends is None else _wide(table, ids, friends, (id, group))
    sources, targets = pd.Index(ties["source"]), pd.Index(ties["target"])
    rows, columns = _seats(sources, ids), _seats(targets, ids)
    inside = (rows >= 0) & (columns >= 0)
    kinds = {_OUTSIDE: ~inside, "name oneself": inside & (rows == columns)}
    if group is not None:
        require_column(table, group, "group")
        kinds[_ACROSS] = inside & _apart(pd.factorize(table[group])[0], rows, columns)
    keep = ~_strays(kinds, sources, targets, stray, "nominations")[0]
    values = pd.to_numeric(ties["weight"], errors="coerce") if "weight" in ties else np.ones(len(ties))
    repeated = keep & pd.Index(rows * (len(ids) + 1) + columns).duplicated()
    if repeated.any():
        found = f"{repeated.sum():,} nominations repeat an earlier one ({_pairs(sources, targets, repeated)})"
        if "weight" in ties:
            raise BayesMexError(f"{found}. Keep one row, with one weight, for each tie.")
        warn(f"{found}, and count once.")
    keep &= ~repeated
    links = np.asarray(values, dtype=float)[keep], (rows[keep], columns[keep])
    return Weights(scipy.sparse.csr_array(links, shape=(len(ids), len(ids))), ids=ids, undirected=False)


def _long(edges: Any) -> pd.DataFrame:
    edges = as_pandas(edges)
    if not isinstance(edges, pd.DataFrame | str | os.PathLike):
        raise BayesMexError(f"edges must be a DataFrame or a file's path, not {type(edges).__name__}.")
    table = as_table(edges)
    if not {"source", "target"} <= set(table.columns):
        raise BayesMexError(
            f"edges needs the columns source and target, and may have weight. It has {examples(table.columns, 10)}."
        )
    return table[_filled(table["target"])]  # a blank target is someone who names nobody


def _wide(table: pd.DataFrame, ids: pd.Index, friends: Any, others: Sequence[str | None]) -> pd.DataFrame:
    columns: list[Any] = []
    for name in [friends] if isinstance(friends, str) else friends:
        matching = [c for c in table.columns if c not in others and fnmatch.fnmatchcase(str(c), str(name))]
        if not (found := [name] if name in table.columns else matching):
            raise BayesMexError(
                f"friends lists {name!r}, which matches no column. Give the columns, or a pattern such as "
                f"'friend*'. {suggestion(name, table.columns)}"
            )
        columns += found
    if not columns:
        raise BayesMexError("friends is empty. Give the columns, or a pattern such as 'friend*'.")
    parts = []
    for column in dict.fromkeys(columns):
        filled = _filled(table[column])
        targets = table[column][filled]
        if targets.dtype.kind == "f" and (targets % 1 == 0).all():
            targets = targets.astype("int64")  # blanks made the ids floats
        parts.append(pd.DataFrame({"source": ids[filled], "target": targets.to_numpy(dtype=object)}))
    return pd.concat(parts, ignore_index=True).infer_objects()


def _filled(column: pd.Series) -> Array:
    filled = column.notna().to_numpy()
    return (
        filled if column.dtype.kind in "iuf" else filled & (column.astype(str).str.strip() != "").to_numpy()
    )


def _seats(named: pd.Index, ids: pd.Index) -> Array:
    """The row of each person named, or -1."""
    codes, people = pd.factorize(named)
    return np.r_[positions(pd.Index(people), ids), -1][codes]


def _apart(codes: Array, rows: Array, columns: Array) -> Array:
    """Whether ties join different groups. An unknown group, coded -1, differs from none."""
    return (codes[rows] != codes[columns]) & (codes[rows] >= 0) & (codes[columns] >= 0)


def _pairs(sources: pd.Index, targets: pd.Index, chosen: Array) -> str:
    first = np.flatnonzero(chosen)[:3]
    return "such as " + ", ".join(f"{a} → {b}" for a, b in zip(sources[first], targets[first], strict=True))


def _strays(
    kinds: dict[str, Array], sources: pd.Index, targets: pd.Index, stray: str, what: str
) -> tuple[Array, list[str]]:
    """Refuse stray ties, or mark them for dropping and say so."""
    found = [
        f"{at.sum():,} {kind} ({_pairs(sources, targets, at)})" for kind, at in kinds.items() if at.any()
    ]
    if not found:
        return np.zeros(len(sources), dtype=bool), []
    text = f"Of the {len(sources):,} {what}, {'; '.join(found)}."
    if stray == "error":
        raise BayesMexError(f"{text} Correct them, or pass stray='drop' to leave those ties out.")
    warn(note := f"{text} They were dropped.")
    return np.any(list(kinds.values()), axis=0), [note]


def within_groups(
    weights: Weights, ids: pd.Index, codes: Array, stray: str, role: str
) -> tuple[Weights, list[str]]:
    """The weights without their stray ties, normalised again if they were, and a note of what was dropped.

    `codes` numbers the group of each of `ids`. Whether the ids match otherwise is left to `align`.
    """
    if weights.index is None and weights.n != len(ids):
        return weights, []
    labels = ids if weights.index is None else weights.index
    seat = np.arange(len(ids)) if weights.index is None else positions(labels, ids)
    if (seat < 0).all():
        return weights, []
    links = weights.matrix.tocoo()
    rows, columns = seat[links.row], seat[links.col]
    inside = (rows >= 0) & (columns >= 0)
    kinds = {_OUTSIDE: ~inside, _ACROSS: inside & _apart(codes, rows, columns)}
    dropped, notes = _strays(
        kinds, labels[links.row], labels[links.col], stray, f"ties of the {role} network"
    )
    if not notes and (seat >= 0).all():
        return weights, []
    kind = weights.normalization or ("row" if weights.rows_sum_to_one else None)
    keep, known = ~dropped, seat >= 0
    matrix = scipy.sparse.csr_array((links.data[keep], (links.row[keep], links.col[keep])), links.shape)
    rest = weights.replaced(
        matrix=matrix[known][:, known], index=None if weights.index is None else labels[known]
    )
    return (rest.normalized(kind) if kind and rest.matrix.nnz else rest), notes
