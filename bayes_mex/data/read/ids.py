"""Match the ids of two sources, which may spell them differently."""

from __future__ import annotations

import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_mex.data.read.cells import cast, some, to_numpy
from bayes_mex.data.read.foreign import as_pandas
from bayes_mex.errors import BayesMexError, examples


def as_index(values: Any) -> pd.Index:
    """Ids as a flat index. Whole numbers that were stored as floats become integers again."""
    values = as_pandas(values)
    ids = pd.Index(values if hasattr(values, "dtype") else list(values), tupleize_cols=False).to_flat_index()
    if isinstance(ids.dtype, pd.CategoricalDtype) and not ids.hasnans:
        ids = ids.astype(ids.dtype.categories.dtype)
    if ids.dtype.kind in "iuf" and not ids.hasnans and ids.dtype != "int64":
        numbers = ids.to_numpy()
        if (np.abs(numbers) < 2**63).all() and (numbers == np.round(numbers)).all():
            return pd.Index(numbers.astype("int64"), name=ids.name)
    return ids


def as_ids(values: Any, owner: str) -> pd.Index:
    """Ids as an index, refused if any is missing or repeated."""
    try:
        if isinstance(values, str | set | frozenset):  # a set has no order
            raise TypeError
        ids = as_index(values)
        unique = not has_repeats(ids)
    except (TypeError, ValueError) as error:
        raise BayesMexError(f"The ids in {owner} must be a list or a column of numbers or text.") from error
    if ids.hasnans:
        rows = np.flatnonzero(ids.isna()) + 1
        namibia = " pandas.read_csv takes the code NA for missing; bm.read_table does not."
        raise BayesMexError(
            f"{len(rows):,} ids are missing in {owner} (rows {examples(rows)}, counting from 1). Give every "
            f"row an id.{namibia if any(isinstance(x, str) and len(x) == 2 for x in ids[:3]) else ''}"
        )
    if not unique:
        repeated = ids[ids.duplicated()].unique()
        rounded = ids.dtype.kind == "i" and (
            getattr(values, "dtype", None) == "float32" or (repeated % 10_000 == 0).all()
        )
        cause = " They look rounded: store long ids as text." if rounded and repeated.min() > 2**24 else ""
        raise BayesMexError(
            f"Duplicate ids in {owner}: {examples(repeated)}. Each id must occur once.{cause}"
        )
    return ids


def has_repeats(ids: pd.Index) -> bool:
    numbers = ids if ids.dtype == "int64" else _as_codes(ids)
    if numbers is None or isinstance(ids, pd.RangeIndex):
        return not ids.is_unique
    return bool((np.diff(np.sort(numbers.to_numpy())) == 0).any())


def _as_codes(ids: pd.Index) -> pd.Index | None:
    """Text of digits alone, such as tract ids, as numbers that are equal just where the text is."""
    if not isinstance(ids.dtype, pd.StringDtype) or len(ids) < 1000:
        return None
    text = pa.array(ids.array, pa.large_string())
    lengths = pc.binary_length(text)
    if text.null_count or not pc.all(pc.ascii_is_decimal(text)).as_py() or pc.max(lengths).as_py() > 17:
        return None
    return pd.Index(to_numpy(pc.cast(text, pa.int64())) * 32 + to_numpy(lengths), copy=False)


def positions(wanted: pd.Index, known: pd.Index) -> np.ndarray:
    """Where each wanted id stands among the unique known ids, or -1.

    Ids that are spelled alike match. So do 06037, 6037 and 6037.0, unless two known ids are that number.
    """
    wanted, known = as_index(wanted), as_index(known)
    if not len(wanted) or not len(known):
        return np.full(len(wanted), -1)
    numeric = [ids.dtype.kind in "iuf" for ids in (wanted, known)]
    if all(numeric):
        return _lookup(wanted, known)
    if any(numeric):
        text = _keys(known if numeric[0] else wanted)
        whole = (wanted if numeric[0] else known).dtype.kind != "f"
        numbers = cast(text, pa.int64()) if whole and pc.all(pc.ascii_is_decimal(text)).as_py() else None
        if numbers is not None and not numbers.null_count:
            other = pd.Index(to_numpy(numbers))
        elif whole:
            return _lookup(*(pd.Index(_keys(ids).to_pandas()) for ids in (wanted, known)))
        else:
            other = pd.Index(pd.to_numeric(text.to_pandas(), errors="coerce"))
        return _lookup(wanted, other) if numeric[0] else _lookup(other, known)
    codes = _as_codes(known)
    named = None if codes is None else _as_codes(wanted)
    at = _lookup(wanted, known) if named is None else _lookup(named, codes)
    if (rest := at < 0).any():
        at[rest] = _lookup(*(pd.Index(_keys(ids).to_pandas()) for ids in (wanted[rest], known)))
    return at


def _lookup(wanted: pd.Index, known: pd.Index) -> np.ndarray:
    """Positions of equal values. A value that is known twice, or is missing, is not found."""
    if wanted.dtype == known.dtype == "int64":
        low, high = int(known.min()), int(known.max())
        if high - low < 8 * len(known) <= 64 * len(wanted):  # a plain table is faster than hashing
            table, offsets = np.full(high - low + 2, -1, dtype=np.int32), known.to_numpy() - low
            table[offsets] = np.arange(len(known), dtype=np.int32)
            if np.count_nonzero(table >= 0) == len(known):
                values = wanted.to_numpy()
                return table[np.where((values < low) | (values > high), -1, values - low)].astype(np.intp)
        elif len(wanted) > 1000:  # and sorting beats it once the hash table outgrows the cache
            order, turns = np.argsort(known.to_numpy()), np.argsort(wanted.to_numpy())
            ranked, values = known.to_numpy()[order], wanted.to_numpy()[turns]
            if np.diff(ranked).all():
                near, at = np.searchsorted(ranked[:-1], values), np.empty(len(values), dtype=np.intp)
                at[turns] = np.where(ranked[near] == values, order[near], -1)
                return at
    if known.is_unique and not known.hasnans:
        return np.array(known.get_indexer(wanted))
    single = np.flatnonzero(~known.duplicated(keep=False) & ~known.isna())
    return np.append(single, -1)[known[single].get_indexer(wanted)]


def _keys(ids: pd.Index) -> Any:
    """Ids as text in one spelling: trimmed, accents composed, and whole numbers as plain digits."""
    text = pa.array(ids.astype(str).array, pa.large_string(), from_pandas=True)
    text = pc.utf8_trim_whitespace(text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text)
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pa.array(
            [x and " ".join(unicodedata.normalize("NFC", x).split()) for x in text.to_pylist()], text.type
        )
    if pc.all(pc.ascii_is_decimal(text)).as_py():
        return pc.ascii_lpad(pc.ascii_ltrim(text, "0"), 1, "0")
    powers = pc.fill_null(pc.match_substring_regex(text, r"^\d(\.\d+)?[eE]\+\d\d?$"), False)
    if some(powers):  # R writes 100000 as 1e+05
        plain = [format(Decimal(x), "f") for x in text.filter(powers).to_pylist()]
        text = pc.replace_with_mask(text, powers, pa.array(plain, text.type))
    return pc.replace_substring_regex(text, r"^(-?)0*(\d+)(?:\.0*)?$", r"\1\2")


def mismatch_hint(lost: pd.Index, extra: pd.Index, known: pd.Index) -> str:
    """A sentence on the likely cause, when `lost` are not among the `known` ids and `extra` are left over."""
    if not len(lost) or not len(extra):
        return ""
    keys = pd.Index(_keys(known).to_pandas())
    if len(twins := known[keys.duplicated(keep=False)]):
        return f" The ids {examples([repr(x) for x in twins], 4)} are the same number, so spelling matters."
    if {str(x).casefold() for x in lost[:1000]} & {str(x).casefold() for x in extra[:1000]}:
        return " Some differ only in the case of their letters."
    if known.dtype.kind == "i" and known.min() in (0, 1) and known.max() - known.min() == len(known) - 1:
        return f" The weights' ids may be row numbers from {known.min()}: make them again with the id column."
    if (lost.dtype.kind in "iuf") != (extra.dtype.kind in "iuf"):
        return " One side has numbers and the other text; labels=False reads Stata's codes, not their labels."
    return ""
