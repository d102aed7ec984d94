"""Whether a table and its weights agree on who is who, beyond the ids that were used to match them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.data.read.columns import find_column, is_id_name
from bayes_mex.data.read.ids import as_index, has_repeats, positions
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, examples, warn
from bayes_mex.numerics.arrays import Array


@dataclass(frozen=True)
class Listing:
    """A table with the column that names its units. Without a column, each row is a unit that its index names."""

    table: pd.DataFrame
    column: str | None

    @cached_property
    def units(self) -> pd.DataFrame:
        """Each unit's first row."""
        if self.column is None or self.column not in self.table.columns:
            return self.table
        own = self.table[self.column]
        return self.table[(own.notna() & ~own.duplicated()).to_numpy()]

    @cached_property
    def ids(self) -> pd.Index:
        """The units, in the order in which the table first lists them."""
        return as_index(self.units[self.column] if self.column in self.table.columns else self.table.index)

    @property
    def by_row_number(self) -> bool:
        """Whether an index names the units that may only count rows, as pandas does from 0 and R from 1."""
        index = self.table.index
        if self.column is not None or index.name is not None or index.dtype.kind != "i":
            return False
        return _counts(index) or (index.min() == 0 and index.max() == len(index) - 1)

    @property
    def is_orderly(self) -> bool:
        """Whether the rows go unit by unit, or through the units again and again. Shuffled rows suggest no order."""
        steps = np.diff(pd.factorize(self.table[self.column])[0])
        return bool(np.isin(steps, (0, 1)).mean() >= 0.6) if len(steps) else True

    @property
    def name(self) -> str:
        if self.column is not None:
            return f"column {self.column!r}"
        return "the table's row numbers" if self.by_row_number else "the table's index"


def places(values: Any, known: pd.Index) -> Array | None:
    """Where the values stand among the known ids, if they hold every one of those once."""
    try:
        if values.dtype.name == "geometry" or (positions(pd.Index(values[:1000]), known) < 0).all():
            return None
        at = positions(pd.Index(values), known)
        return at if (at >= 0).sum() == len(known) and not has_repeats(pd.Index(values)) else None
    except TypeError:  # cells that cannot be ids, such as lists
        return None


def named_column(table: pd.DataFrame, weights: Weights) -> Any:
    """The table's column that the weights' source names as that of its ids, or None."""
    if weights.id_column is None:
        return None
    try:
        return find_column(table.columns, weights.id_column)
    except BayesMexError:  # several
        return None


def paired(weights: Weights, ids: pd.Index, listing: Listing, role: str) -> Weights:
    """The weights with the words for their pairing, and with ids if the user has asked to go by position.

    `ids` are the units in the model's order, which weights without ids otherwise take.
    """
    if weights.index is not None:
        _check_named_column(weights, listing, role)
        _check_keys(weights, listing, role)
        return weights.replaced(pairing=f"by id, with {listing.name}")
    is_one_row_each = len(listing.units) == len(listing.table)
    listed = np.arange(len(ids)) if listing.column is None else positions(listing.ids, ids)
    is_as_listed = np.array_equal(listed, np.arange(len(ids)))
    as_listed = "by position, with the " + (
        "table's rows" if is_one_row_each else "units as the table lists them"
    )
    if weights.by_position:
        return weights.replaced(index=None if is_as_listed else ids[listed], pairing=as_listed)
    if not is_as_listed:
        if listing.is_orderly or not _counts(ids):
            _warn_of_order(role, ids, f"the table lists them as {examples(listing.ids, 3)}")
        return weights.replaced(pairing=f"by position, with the units in the order {examples(ids, 3)}")
    if doubt := _other_order(listing) if is_one_row_each else _counting_order(ids):
        _warn_of_order(role, ids, doubt)
    return weights.replaced(pairing=as_listed)


def _warn_of_order(role: str, ids: pd.Index, doubt: str) -> None:
    warn(
        f"The {role} have no ids, so their rows were paired by position with the units {examples(ids, 3)}. But "
        f"{doubt}. If the weights have another order, every unit has the wrong neighbours. State it with "
        "Weights(matrix, ids=...), or take the table's with Weights(matrix, by_position=True)."
    )


def _by_number(label: Any) -> list[Any]:
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", str(label)))]


def _counting_order(ids: pd.Index) -> str:
    """A doubt about text that is sorted as unit1, unit10, unit2."""
    if ids.dtype.kind != "O" or not ids.is_monotonic_increasing or list(ids) == sorted(ids, key=_by_number):
        return ""
    return "they are sorted as text, and their numbers give another order"


def _other_order(listing: Listing) -> str:
    """Why the rows of a cross-section may no longer be in the order that a matrix was made in."""
    ids, table = listing.ids, listing.table
    is_stated = listing.column in table.columns and isinstance(
        table[listing.column].dtype, pd.CategoricalDtype
    )
    if is_stated:
        in_order = table[listing.column].cat.codes.is_monotonic_increasing
        return "" if in_order else f"the rows are not in the order of the categories of {listing.name}"
    if doubt := _counting_order(ids):
        return doubt
    is_sorted = ids.is_monotonic_increasing or (
        ids.dtype.kind == "O" and list(ids) == sorted(ids, key=_by_number)
    )
    if not is_sorted:
        return f"the rows are not in the order of {listing.name}"
    for name, column in table.items() if listing.column is None else ():
        if (
            is_id_name(name)
            and column.dtype.kind in "iuf"
            and _counts(column.sort_values())
            and not _counts(column)
        ):
            return f"column {name!r} numbers them in another order"
    return ""


def _counts(column: pd.Series | pd.Index) -> bool:
    """Whether a column runs 1, 2, 3 and so on, or from 0."""
    if column.dtype.kind not in "iuf" or column.hasnans:
        return False
    values = column.to_numpy(dtype=float)
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _check_named_column(weights: Weights, listing: Listing, role: str) -> None:
    column = named_column(listing.table, weights)
    if column is None and weights.id_column is not None and listing.by_row_number:
        warn(
            f"The ids of the {role} come from a column {weights.id_column!r}, which the table lacks, and were "
            "matched with its row numbers. Unless those are the same, every unit has the wrong neighbours. Keep "
            "that column in the table, or pass Weights(..., by_position=True)."
        )
    if column is None or column == listing.column:
        return
    theirs = places(listing.units[column].array, weights.labels)
    if theirs is not None and (theirs != positions(listing.ids, weights.labels)).any():
        warn(
            f"The ids of the {role} come from the column {column!r}, but rows were matched with {listing.name}, "
            f"which pairs them otherwise. Unless that is meant, name {column!r} as the column of ids."
        )


def _check_keys(weights: Weights, listing: Listing, role: str) -> None:
    """Refuse to pair by row numbers if a column that both tables have shows another order."""
    keys = weights.keys
    if keys is None or not keys.columns.is_unique or not listing.table.columns.is_unique:
        return
    shared = {
        name: own for name in keys.columns if (own := find_column(listing.table.columns, name)) is not None
    }
    if not shared or ((at := positions(listing.ids, keys.index)) < 0).any() or len(at) != len(keys):
        return
    differing = []
    for name, own in shared.items():
        ours, theirs = listing.units[own], keys[name].iloc[at]
        if ours.hasnans or theirs.hasnans:
            continue
        if np.array_equal(ours.to_numpy(), theirs.to_numpy()):
            if not _counts(ours) and ours.is_unique:  # two counters agree whatever the order
                return
        elif theirs.is_unique and (found := places(ours.array, pd.Index(theirs))) is not None:
            differing += [name] if (found != np.arange(len(found))).any() else []
    if differing:
        named = [name for name in differing if keys[name].dtype.kind != "f" or is_id_name(name)]
        remedy = f"id={named[0]!r}" if len(named) == 1 else "id=, a column of ids,"
        raise BayesMexError(
            f"The {role} were made without id=, so row numbers name their shapes or points. But the column "
            f"{differing[0]!r} shows that the table has another order. Pass {remedy} to from_geometry or "
            "from_points, and name the same column in the model."
        )
