"""A column as a formula needs it: as numbers, or as the levels of a factor."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_mex.data.read.cells import MISSING_NUMBERS, Column
from bayes_mex.data.read.ids import as_index
from bayes_mex.errors import BayesMexError, warn

CODES = "bayes_mex_codes"  # the key, in a table's attrs, of the Stata code of each column's labels
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
# A number in any notation, perhaps with a currency sign or a percent sign.
_AMOUNT = re.compile(r"[-+−(]?[$€£¥]?\s*[-+−]?(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£¥]?\)?")


def _distinct(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    try:
        codes, values = pd.factorize(column)
    except TypeError as error:
        raise BayesMexError(
            f"Column {column.name!r} must hold numbers or text, one value in each cell."
        ) from error
    return codes, pd.Series(np.asarray(values, dtype=object), dtype=object)


def _parsed(values: pd.Series) -> np.ndarray:
    """Each value as a float, or NaN."""

    def number(value: Any) -> float:
        try:
            return np.nan if isinstance(value, str) and "_" in value else float(value)
        except (TypeError, ValueError, OverflowError):
            return np.nan

    return np.array([number(value) for value in values], dtype=float)


def tidy(column: pd.Series) -> pd.Series:
    """Numbers that are stored as objects become numbers. Blank text is missing, and so is "." among numbers."""
    if column.dtype.kind != "O" or not (column.dtype == object or isinstance(column.dtype, pd.StringDtype)):
        return column
    if (kind := pd.api.types.infer_dtype(column)) == "boolean":
        return column.astype("boolean")
    if kind in _NUMBERS:
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index, name=column.name)
    codes, values = _distinct(column)
    text = values.map(lambda value: value.strip() if isinstance(value, str) else value)
    marked = text.isin(MISSING_NUMBERS).to_numpy()
    if marked.any() and (marked.all() or np.isnan(_parsed(values[~marked])).any()):
        marked = text.isin([""]).to_numpy()
    return column.mask(np.append(marked, False)[codes]) if marked.any() else column


def without_annotations(column: pd.Series) -> pd.Series:
    """Text that is numbers with dashes or flags becomes those numbers, with a warning."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    codes, values = _distinct(column)
    found = Column(pa.array([str(value).strip() for value in values], pa.large_string())).unannotated()
    if found is None:
        return column
    bare, changes = found
    if any("," in str(value) for value in values):
        raise BayesMexError(
            f"Column {column.name!r} holds numbers as text, with commas and with dashes or flags. Read the file "
            f"with bm.read_table, or convert it. If it holds labels, write factor({column.name})."
        )
    warn(f"In column {column.name!r}, {changes}. If it holds labels, write factor({column.name}).")
    numbers = np.append(bare.numbers(next(iter(bare.readings))), np.nan)
    return pd.Series(numbers[codes], column.index, name=column.name)


def codes_of(table: pd.DataFrame, name: Any, labels: pd.Index) -> np.ndarray | None:
    """The Stata codes of a column's labels, if it still has those labels, in that order."""
    known = table.attrs.get(CODES, {}).get(name, {})
    codes = np.array([known.get(label, np.nan) for label in labels], dtype=float)
    return codes if np.isfinite(codes).all() and (np.diff(codes) > 0).all() else None


def is_numeric(column: pd.Series, name: str, rows: pd.Index) -> bool:
    """Whether a column that stands alone in a formula is a number or a factor. A doubtful one is refused."""
    if column.dtype.kind in "biufc":
        return True
    if isinstance(column.dtype, pd.CategoricalDtype):
        # pandas reads a Stata variable such as age, with 99 labelled "refused", as a categorical.
        words = np.isnan(_parsed(_distinct(column)[1]))
        if (~words).sum() > max(10, 4 * words.sum()):
            as_numbers(column.astype(object), name, rows, f" If it holds labels, write factor({name}).")
        return False
    if column.dtype.kind in "Mm":
        raise BayesMexError(
            f"Column {name!r} holds dates or times. Make it a number, or write factor({name})."
        )
    codes, values = _distinct(column)
    amounts = np.array([bool(_AMOUNT.fullmatch(str(value).strip())) for value in values], dtype=bool)
    numbers, many = _parsed(values), len(values) > max(20, len(column) / 2)
    if not np.isnan(numbers).any():
        if (numbers != np.round(numbers)).any() or not all(isinstance(value, str) for value in values):
            return True
        if many or len(values) > 50:
            raise BayesMexError(
                f"Column {name!r} holds {len(values):,} different whole numbers as text, such as {values[0]!r}. "
                f"Write I({name}) to use it as a number, or factor({name}) to use it as a factor."
            )
        warn(
            f"Column {name!r} holds whole numbers as text, and is taken as a factor with {len(values)} levels. "
            f"Write factor({name}) to confirm that, or I({name}) to use it as a number."
        )
    elif 2 * amounts[codes].mean() >= 1 or amounts.sum() > max(10, len(values) / 2):
        as_numbers(column, name, rows, f" If it holds labels, write factor({name}).")
    elif many:
        raise BayesMexError(
            f"Column {name!r} holds text with {len(values):,} different values in {len(column):,} rows, such as "
            f"{values[0]!r}. Convert it to numbers, or write factor({name}) if it is a factor."
        )
    return False


def as_numbers(column: pd.Series, name: str, rows: pd.Index, remedy: str = "") -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind in "cMm":
        raise BayesMexError(
            f"Column {name!r} holds {column.dtype}, where real numbers are needed. Convert it."
        )
    codes, values = _distinct(column)
    numbers = np.append(_parsed(values), np.nan)[codes]
    if len(bad := np.flatnonzero(np.isnan(numbers) & (codes >= 0))):
        more = f", and {len(bad) - 1:,} more cells that are not numbers" if len(bad) > 1 else ""
        if isinstance(column.dtype, pd.CategoricalDtype):
            remedy = " It is a factor; labels=False reads Stata's codes in place of their labels."
        raise BayesMexError(
            f"Column {name!r} must be numeric, but row {rows[bad[0]]} has {str(column.iloc[bad[0]])[:60]!r}{more}. "
            f"Correct that, or leave the cell empty if the value is missing.{remedy}"
        )
    return numbers


def as_levels(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Codes and levels: in a categorical's own order, or else sorted. Spaces around text do not count."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories()
        return used.cat.codes.to_numpy(), as_index(used.cat.categories)
    if column.dtype.kind != "O":
        codes, levels = pd.factorize(column, sort=True)
        return codes, as_index(levels)
    codes, values = _distinct(column)
    merged, levels = pd.factorize(pd.Index([clean_label(value) for value in values], dtype=object), sort=True)
    return np.append(merged, -1)[codes], levels


def clean_label(value: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", str(value)).split())


def check_lookalikes(labels: Collection[Any], name: str) -> None:
    """Warn of labels that are probably one, typed in two ways."""
    seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str):
            key = clean_label(unicodedata.normalize("NFKC", label)).casefold().rstrip(".")
            key = re.sub(r"^0*(\d+)(\.0*)?$", r"\1", key)
            if (first := seen.setdefault(key, label)) != label:
                warn(
                    f"In {name}, {first!r} and {label!r} count as different. If they are one, spell them alike."
                )
                return
