"""Labelled facts about tables and weights. Nothing here refuses what it describes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse.csgraph

from bayes_mex.data.read.ids import as_index, positions
from bayes_mex.data.read.values import tidy
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import examples

Facts = Iterator[tuple[str, str]]


def _listed(items: Any) -> str:
    return f"{len(items):,} ({examples(items)})" if len(items) else "none"


def _spread(counts: Any) -> str:
    return f"{np.min(counts):,} to {np.max(counts):,}, mean {np.mean(counts):,.1f}" if len(counts) else "none"


def values(table: pd.DataFrame, used: Sequence[Any]) -> Facts:
    """Missing and infinite values, and columns of text."""
    columns = [
        (name, tidy(column))
        for name, column in table.items()
        if name in used and column.dtype.name != "geometry"
    ]
    yield "Columns", examples([name for name, _ in columns], 20) or "none used"
    absent = [(name, column.isna().to_numpy()) for name, column in columns if column.hasnans]
    if absent:
        rows = np.count_nonzero(np.any([flags for _, flags in absent], axis=0))
        counts = examples([f"{name} {flags.sum():,}" for name, flags in absent], 10)
        yield "Missing values", f"in {rows:,} of {len(table):,} rows ({counts})"
    else:
        yield "Missing values", "none"
    infinite = {name: int(np.isinf(column).sum()) for name, column in columns if column.dtype.kind == "f"}
    if any(infinite.values()):
        yield (
            "Infinite values",
            examples([f"{name} {count:,}" for name, count in infinite.items() if count], 10),
        )
    if text := [
        f"{name} ({column.nunique():,} values)" for name, column in columns if column.dtype.kind == "O"
    ]:
        yield "Text", examples(text, 10)


def ids(column: pd.Series) -> Facts:
    present = as_index(column.dropna())
    yield "Ids", f"{present.nunique():,} in column {column.name!r}"
    yield "Duplicate ids", _listed(present[present.duplicated()].unique())


def balance(unit: pd.Series, time: pd.Series) -> Facts:
    known = unit.notna() & time.notna()
    (rows, units), (columns, periods) = pd.factorize(unit[known]), pd.factorize(time[known])
    cells, times = np.unique(rows.astype(np.int64) * len(periods) + columns, return_counts=True)
    yield "Panel", f"{len(units):,} units, {len(periods):,} periods"

    def pairs(codes: Any) -> list[str]:
        return [f"{units[code // len(periods)]} in {periods[code % len(periods)]}" for code in codes]

    gaps = len(units) * len(periods) - len(cells)
    if gaps:
        first = np.setdiff1d(np.arange(len(cells) + min(gaps, 3)), cells)[:3]
        counts = _spread(np.bincount(cells // len(periods)))
        yield (
            "Balance",
            f"unbalanced: {gaps:,} rows absent, such as {examples(pairs(first))}; periods of a unit: {counts}",
        )
    else:
        yield "Balance", "balanced"
    if (times > 1).any():
        yield "Duplicate rows", _listed(pairs(cells[times > 1]))


def groups(column: pd.Series) -> Facts:
    sizes = column.value_counts().loc[lambda counts: counts > 0]
    yield (
        f"By {column.name}",
        f"{len(sizes):,} groups with rows: {_spread(sizes)}; {(sizes == 1).sum():,} of one row",
    )


def network(weights: Weights) -> Facts:
    matrix = weights.matrix
    yield "Size", f"{weights.n:,} units, {matrix.nnz:,} links, {weights.scaling}"
    yield "Neighbours", _spread(np.diff(matrix.indptr))
    if matrix.nnz:
        yield "Values", f"{matrix.data.min():.4g} to {matrix.data.max():.4g}"
    yield "Islands", _listed(weights.islands)
    count, labels = scipy.sparse.csgraph.connected_components(matrix, connection="weak")
    yield (
        "Components",
        f"{count:,}" + (f", the largest of {np.bincount(labels).max():,} units" if count > 1 else ""),
    )
    linked = matrix != 0
    if single := (linked != linked.T).nnz // 2:
        yield "Symmetry", f"asymmetric: {single:,} of {matrix.nnz:,} links are not returned"
    elif matrix.nnz and abs(matrix - matrix.T).max() > 1e-12 * abs(matrix).max():
        yield "Symmetry", "every link is returned, but with another weight"
    else:
        yield "Symmetry", "symmetric"


def matches(weights: Weights, units: pd.Index, owner: str) -> Facts:
    if weights.index is None:
        yield "Matches", f"no ids, so by position: {weights.n:,} rows for {len(units):,} units in the {owner}"
        return
    at = positions(units := as_index(units), weights.index)
    yield "Matches", f"{(at >= 0).sum():,} of {len(units):,} ids in the {owner}"
    if (at < 0).any():
        yield (
            f"Only in {owner}",
            _listed(units[at < 0]) + ("" if weights.lists_everyone else ", taken as islands"),
        )
    if len(extra := weights.index.delete(at[at >= 0])):
        yield "Only in weights", _listed(extra)


def links_between(weights: Weights, units: pd.Index, group: pd.Series) -> Facts:
    if weights.index is None and weights.n != len(units):
        return
    rows = np.arange(weights.n) if weights.index is None else positions(weights.index, units)
    codes, links = np.append(pd.factorize(group)[0], -1)[rows], weights.matrix.tocoo()
    own, other = codes[links.row], codes[links.col]
    yield "Across groups", f"{np.count_nonzero((own != other) & (own >= 0) & (other >= 0)):,} links"
