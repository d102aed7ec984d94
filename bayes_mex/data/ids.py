"""Match the ids of two sources, which may spell them differently."""

from __future__ import annotations

from typing import Any

import pandas as pd

from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Array


def as_ids(values: Any, owner: str) -> pd.Index:
    """Ids as an index, refused if any is missing or repeated."""
    ids = pd.Index(values if hasattr(values, "dtype") else list(values), tupleize_cols=False)
    if ids.hasnans:
        raise BayesMexError(f"{int(ids.isna().sum()):,} ids are missing in {owner}. Give every row an id.")
    if not ids.is_unique:
        repeated = ids[ids.duplicated()].unique()
        raise BayesMexError(f"Duplicate ids in {owner}: {examples(repeated)}. Each id must occur once.")
    return ids


def positions(wanted: pd.Index, known: pd.Index) -> Array:
    """Where each wanted id stands among the unique known ids, or -1."""
    if wanted.dtype.kind in "iuf" and known.dtype.kind in "iuf":
        return known.get_indexer(wanted)
    numbers = [pd.to_numeric(pd.Series(ids.astype(object)), errors="coerce") for ids in (wanted, known)]
    if not any(n.hasnans for n in numbers) and numbers[1].is_unique:
        return pd.Index(numbers[1]).get_indexer(numbers[0])
    return known.astype(str).get_indexer(wanted.astype(str))
