"""Levels as users give them, and the matching of people, regions and weights by id."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex import conventions
from bayes_mex.components.convolution import Convolution
from bayes_mex.components.effects import dimension_of
from bayes_mex.components.process import PROCESSES
from bayes_mex.data.formula.design import Design
from bayes_mex.data.formula.syntax import random_terms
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
        "sar" is (I − rho_<column> W) b = f, and "mess" is exp(alpha_<column> W) b = f. With "bym2", b has the
        standard deviation sigma_<column>, and the share mixing_<column> of its variance is spatially smooth.
    slopes
        Terms of the formula whose coefficients vary by unit too. Each has sigma_<column>_<term>, and
        cor_<column>_<term> with the intercept. With weights, they follow the same process.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> bm.Level("state", bm.datasets.weights("elect80", "states").normalized("row")).process
    'sar'
    """

    column: str
    weights: Any = None
    process: str = "sar"
    slopes: Sequence[str] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise BayesMexError(
                f"A Level takes the name of a column first, not {type(self.column).__name__}."
            )
        check_choice("process", self.process, ("sar", "mess", "bym2"))
        if self.weights is not None:
            object.__setattr__(self, "weights", Weights(self.weights))
        elif self.process == "bym2":
            raise BayesMexError(f"process='bym2' needs the neighbours of each {self.column}. Pass weights.")
        slopes = [self.slopes] if isinstance(self.slopes, str) else self.slopes
        if not isinstance(slopes, list | tuple) or not all(isinstance(term, str) for term in slopes):
            raise BayesMexError(f"slopes must list terms of the formula, such as ['x'], not {self.slopes!r}.")
        object.__setattr__(self, "slopes", tuple(slopes))


def as_levels(given: Any, in_formula: Sequence[Level]) -> list[Level]:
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
    merged = dict(zip(columns, levels, strict=True))
    for term in in_formula:
        level = merged.get(find_column(list(merged), term.column), term)
        merged[level.column] = replace(level, slopes=tuple(dict.fromkeys([*level.slopes, *term.slopes])))
    return list(merged.values())


def formula_levels(
    formula: str, tables: Sequence[pd.DataFrame]
) -> tuple[list[Level], dict[str, Sequence[str]]]:
    """The levels of the formula's terms, and the columns that those named a:b combine. The tables gain these."""
    levels, combined = [], dict[str, Sequence[str]]()
    for columns, slopes, nested in random_terms(formula):
        name, complete = columns[-1], [t for t in tables if all(adopt_column(t, own) for own in columns)]
        repeats = any(t[list(columns)].dropna().drop_duplicates()[name].duplicated().any() for t in complete)
        if len(columns) > 1 and (repeats or not nested):
            combined[name := ":".join(columns)] = columns
            for table in complete or tables[:1]:
                add_combination(table, name, columns)
        levels.append(Level(name, slopes=slopes))
    return levels, combined


def add_combination(table: pd.DataFrame, name: str, columns: Sequence[str]) -> None:
    for column in columns:
        require_column(table, column, "The level's column")
    first, *others = (table[column].astype(str) for column in columns)
    table[name] = first.str.cat(others, sep=":").where(table[list(columns)].notna().all(axis=1))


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
    """The levels, led by the one with the most regions. With a table of regions, that is one of its columns."""
    table = data if regions is None else regions
    for level in levels:
        if not any([adopt_column(data, level.column), adopt_column(table, level.column)]):
            raise BayesMexError(
                f"The level {level.column!r} is not a column of {'the data' if regions is None else 'regions'}. "
                f"{suggestion(level.column, table.columns)}"
            )
    if not (listed := [level for level in levels if level.column in table.columns]):
        name = levels[0].column
        raise BayesMexError(
            f"The level {name!r} is not a column of regions. {suggestion(name, table.columns)}"
        )
    finest = max(listed, key=lambda level: table[level.column].nunique())
    require_column(data, finest.column, "The finest level's column")
    return [finest, *(level for level in levels if level is not finest)]


def _torn(table: pd.DataFrame, key: str, parent: str) -> pd.Index:
    counts = table.groupby(key, observed=True, sort=False)[parent].nunique()
    return counts.index[counts > 1]


def checked_regions(regions: pd.DataFrame, levels: list[Level], regressors: Sequence[str]) -> pd.DataFrame:
    """The used columns of the table of regions."""
    key, *parents = columns = [level.column for level in levels if level.column in regions.columns]
    table = pd.DataFrame(regions[list(dict.fromkeys([*columns, *regressors]))]).reset_index(drop=True)
    if table[key].isna().any():
        raise BayesMexError(f"{key} is missing in {table[key].isna().sum():,} rows of regions. Remove them.")
    for parent in parents:
        if len(torn := _torn(table, key, parent)):
            raise BayesMexError(
                f"{key} {examples(torn)} has more than one {parent} in regions, but a region must have one parent. "
                f"Correct the rows. If {parent} crosses {key}, give it in the data alone."
            )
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
    key, tiers = levels[0].column, list[Tier]()
    for level in levels:
        column = level.column
        table = regions if regions is not None and column in regions.columns else data
        closed = regions is not None and not tiers
        listed = _plain(table[key]) if closed else _distinct(table[column])
        ids, weights = _units(level, listed, table, "the data" if table is data else "regions", closed)
        of_region, crosses = np.arange(len(ids)), bool(tiers) and len(_torn(table, key, column)) > 0
        if tiers:
            child, parent = locate(table[key], tiers[0].ids), locate(table[column], ids)
            of_region, both = np.full(tiers[0].size, -1), (child >= 0) & (parent >= 0)
            of_region[child[both]] = parent[both]
        law: dict[str, Any] = {}
        if weights is not None and level.process == "bym2":
            law["convolution"] = Convolution(weights.matrix, column)
        elif weights is not None:
            law["process"] = PROCESSES[level.process](weights.matrix, column)
        tiers.append(
            Tier(column, ids.rename(column), dimension_of(column), of_region, weights, crosses, **law)
        )
    placed = np.all([tier.of_region >= 0 for tier in tiers if not tier.crosses], axis=0)
    for tier in tiers:
        # Such a region has no observation, so any parent gives the same likelihood.
        np.maximum(tier.of_region, 0, out=tier.of_region)
    return tiers, placed


def codes(tier: Tier, region: Array, data: pd.DataFrame) -> Array:
    """Each row's unit, given its finest region."""
    return locate(data[tier.column], tier.ids) if tier.crosses else tier.of_region[region]


def notice_near_nesting(design: Design, tiers: Sequence[Tier]) -> None:
    """A level that crosses only a few regions is more often a slip than a design."""
    key = tiers[0].column
    repeated = int((design.data[key].value_counts() > 1).sum())
    for column in (tier.column for tier in tiers if tier.crosses):
        if 0 < len(torn := _torn(design.data, key, column)) <= 0.2 * repeated:
            design.notice(
                f"{key} {examples(torn)} has more than one {column} in the data, so the two levels are taken as "
                f"crossed. If a region must have one parent, correct those rows, or write (1 | {column}/{key}) for "
                "ids that repeat."
            )
