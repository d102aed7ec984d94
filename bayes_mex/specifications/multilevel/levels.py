"""Levels as users give them, and the matching of people, regions and weights by id."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex import conventions
from bayes_mex.components.effects import dimension_of
from bayes_mex.components.process import PROCESSES
from bayes_mex.data.read.columns import adopt_column, find_column
from bayes_mex.data.read.ids import positions
from bayes_mex.data.weights.matching import align, require_column
from bayes_mex.data.weights.pairing import Listing
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, check_choice, examples, suggestion
from bayes_mex.numerics.arrays import Array
from bayes_mex.results.encoding import storable
from bayes_mex.specifications.multilevel.tiers import Tier


@storable
@dataclass(frozen=True)
class Level:
    """One set of random effects b of a `Multilevel` model, with innovations f ~ N(0, sigma_<column>²).

    Parameters
    ----------
    column
        The column that holds the level's ids.
    weights
        Anything that `Weights` accepts. Without weights the effects are independent: b = f.
    process
        "sar" is (I − rho_<column> W) b = f, and "mess" is exp(alpha_<column> W) b = f.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> bm.Level("state", bm.datasets.weights("elect80", "states").normalized("row")).process
    'sar'
    """

    column: str
    weights: Any = None
    process: str = "sar"

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise BayesMexError(
                f"A Level takes the name of a column first, not {type(self.column).__name__}."
            )
        check_choice("process", self.process, ("sar", "mess"))
        if self.weights is not None:
            object.__setattr__(self, "weights", Weights(self.weights))


def as_levels(given: Any, in_formula: Sequence[str]) -> list[Level]:
    """From one or several levels or names of columns, and from the formula's terms (1 | g)."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    if not (items or in_formula) or not all(isinstance(item, Level | str) for item in items):
        raise BayesMexError(
            "levels must list at least one Level, such as "
            "[bm.Level('city', weights)], or the formula have a term (1 | city)."
        )
    levels = [Level(item) if isinstance(item, str) else item for item in items]
    columns = [level.column for level in levels]
    if twice := sorted({name for name in columns if columns.count(name) > 1}):
        raise BayesMexError(f"levels lists {examples(twice)} twice. Give each level a column of its own.")
    return levels + [Level(name) for name in dict.fromkeys(in_formula) if find_column(columns, name) is None]


def locate(values: pd.Series, known: pd.Index) -> Array:
    """Where each value stands among the known ids; -1 if it is unknown or missing."""
    codes, distinct = pd.factorize(values)
    return np.append(positions(_plain(distinct), known), -1)[codes]


def _plain(values: Any) -> pd.Index:
    """Ids as an ordinary index. Whole numbers that a missing value has made floats are whole again."""
    ids = pd.Index(np.asarray(values)).infer_objects()
    return ids.astype("int64") if ids.dtype.kind == "f" and (ids == np.round(ids)).all() else ids


def _distinct(values: pd.Series) -> pd.Index:
    """In a categorical's order, or else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype) and conventions.since(2):
        return _plain(values.cat.remove_unused_categories().cat.categories)
    ids = _plain(values.dropna().unique())
    return ids[np.argsort(ids.astype(str) if ids.dtype == object else ids)]


def finest_first(levels: list[Level], data: pd.DataFrame, regions: pd.DataFrame | None) -> list[Level]:
    """The levels, led by the one with the most regions."""
    table = data if regions is None else regions
    for level in levels:
        adopt_column(data, level.column)
        if not adopt_column(table, level.column):
            raise BayesMexError(
                f"The level {level.column!r} is not a column of {'the data' if regions is None else 'regions'}. "
                f"{suggestion(level.column, table.columns)}"
            )
    finest = max(levels, key=lambda level: table[level.column].nunique())
    require_column(data, finest.column, "The finest level's column")
    return [finest, *(level for level in levels if level is not finest)]


def _refuse_two_parents(table: pd.DataFrame, key: str, parent: str, where: str) -> None:
    counts = table.groupby(key, observed=True, sort=False)[parent].nunique()
    if len(torn := counts.index[counts > 1]):
        raise BayesMexError(
            f"{key} {examples(torn)} has more than one {parent} in {where}, but a region must have one parent. "
            f"Correct the rows, or, if ids repeat across {parent}, make them unique."
        )


def checked_regions(regions: pd.DataFrame, levels: list[Level], regressors: Sequence[str]) -> pd.DataFrame:
    """The used columns of the table of regions."""
    key, *parents = columns = [level.column for level in levels]
    table = pd.DataFrame(regions[list(dict.fromkeys([*columns, *regressors]))]).reset_index(drop=True)
    if table[key].isna().any():
        raise BayesMexError(f"{key} is missing in {table[key].isna().sum():,} rows of regions. Remove them.")
    for parent in parents:
        _refuse_two_parents(table, key, parent, "regions")
    if len(twice := table[key][table[key].duplicated()].unique()):
        raise BayesMexError(
            f"regions lists {key} {examples(twice)} more than once. Give each region one row."
        )
    for name in table.columns[table.isna().any()]:
        raise BayesMexError(
            f"{name} is missing in regions for {key} {examples(table[key][table[name].isna()])}. Every region "
            "needs its parents and regressors, with or without observations. Fill them in."
        )
    return table


def merge_regions(data: pd.DataFrame, regions: pd.DataFrame, levels: list[Level]) -> pd.DataFrame:
    """The data with each row's regional columns. Where the data have such a column too, it must agree."""
    key, *parents = (level.column for level in levels)
    at, named = locate(data[key], _plain(regions[key])), data[key].notna().to_numpy()
    if len(unknown := data[key][named & (at < 0)].unique()):
        raise BayesMexError(
            f"{key} {examples(unknown)} occurs in the data but is missing from regions. Add a row for each."
        )
    added = {name: regions[name].array[at] for name in regions.columns if name != key}
    for name in [name for name in added if name in data.columns]:
        own, listed = data[name], pd.Series(added[name])
        if name not in parents and own.dtype.kind in "biuf" and listed.dtype.kind in "biuf":
            numbers = own.to_numpy(dtype=float, na_value=np.nan), listed.to_numpy(dtype=float)
            differs = ~np.isclose(*numbers, rtol=1e-6, atol=1e-9 * np.abs(numbers[1]).max(initial=0))
        else:
            known = _distinct(regions[name])
            differs = locate(own, known) != locate(listed, known)
        if len(torn := data[key][differs & named & own.notna().to_numpy()].unique()):
            if name in parents:
                raise BayesMexError(
                    f"{key} {examples(torn)} has more than one {name}: the data and regions disagree, but a "
                    "region must have one parent. Correct one of the tables."
                )
            raise BayesMexError(
                f"{name} is a column of regions, so it is a region regressor, but in the data it varies within "
                f"{key} {examples(torn)} or differs from regions. Remove it from one of the tables."
            )
    return data.assign(**added)


def _units(
    level: Level, listed: pd.Index, table: pd.DataFrame, owner: str, closed: bool
) -> tuple[pd.Index, Weights | None]:
    """A level's ids, with any that only its weights have unless the list is `closed`, and its weights."""
    weights = level.weights
    if weights is None:
        return listed, None
    if weights.index is not None:
        at = positions(listed, weights.index)
        if weights.lists_everyone and (at < 0).any():
            raise BayesMexError(
                f"{level.column} {examples(listed[at < 0])} occurs in {owner} but is missing from the weights. "
                "Add each to the weights, as an island if it has no neighbour."
            )
        if len(extra := weights.index.delete(at[at >= 0])):
            if closed:
                raise BayesMexError(
                    f"{level.column} {examples(extra)} occurs in the weights but is missing from regions. Add a "
                    "row for each: regions without observations stay in the model."
                )
            numbers = pd.to_numeric(pd.Series(extra.astype(object)), errors="coerce")
            whole = listed.dtype.kind in "iuf" and not numbers.hasnans
            listed = _distinct(pd.Series([*listed, *(numbers if whole else extra.astype(str))]))
    return listed, align(weights, listed, Listing(table, level.column), role=f"weights of {level.column}")


def build_tiers(
    levels: list[Level], data: pd.DataFrame, regions: pd.DataFrame | None
) -> tuple[list[Tier], Array]:
    """The levels with their ids and filters, and which of the finest regions have known parents."""
    key, table = levels[0].column, data if regions is None else regions
    owner = "the data" if regions is None else "regions"
    tiers: list[Tier] = []
    for level in levels:
        closed = regions is not None and not tiers
        listed = _plain(table[key]) if closed else _distinct(table[level.column])
        ids, weights = _units(level, listed, table, owner, closed)
        if tiers:
            _refuse_two_parents(table, key, level.column, owner)
            child, parent = locate(table[key], tiers[0].ids), locate(table[level.column], ids)
            of_region, both = np.full(tiers[0].size, -1), (child >= 0) & (parent >= 0)
            of_region[child[both]] = parent[both]
        else:
            of_region = np.arange(len(ids))
        column = level.column
        process = None if weights is None else PROCESSES[level.process](weights.matrix, column)
        tiers.append(
            Tier(column, ids.rename(column), dimension_of(column), of_region, weights, process=process)
        )
    placed = np.all([tier.of_region >= 0 for tier in tiers], axis=0)
    for tier in tiers:
        # Such a region has no observation, so any parent gives the same likelihood.
        np.maximum(tier.of_region, 0, out=tier.of_region)
    return tiers, placed
