"""Give columns of text their types: numbers in either notation, codes, labels and missing values."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_mex.errors import examples

Cells = Any  # a pyarrow array of text, in one piece or in chunks

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>")
# Among labels these can mean something, as "None" does.
MISSING_NUMBERS = (*MISSING, "..", "na", "n.a.", "NAN", "null", "None", "#NULL!")
MISSING_NUMBERS += tuple(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")  # type: ignore[assignment]


def _notation(mark: str, group: str) -> str:
    whole = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}|\d+"
    return rf"^[-+]?(?:(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity))$"


_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}  # by decimal mark
# What agencies print in place of a number, and after one. The letters are Eurostat's flags.
_PLACEHOLDER = r"^(?:[-–—−‒‐_:*?…·]+|\.{3,}|[(\[][A-Za-z]{1,2}[)\]]|: ?[a-z]{1,3})$"
_FLAG = r"(\d)(?: [bcdefnprsuz]{1,3}| ?[*†‡]+| ?[(\[][a-z]{1,3}[)\]])$"
_NUMBER = re.compile("|".join(_NOTATIONS.values()), re.ASCII)


def is_number(cell: str) -> bool:
    """Whether a cell is a number in either notation."""
    return bool(_NUMBER.match(cell if cell.isascii() else re.sub(r"\s", " ", cell).replace("−", "-")))


def every(cells: Cells, pattern: str) -> bool:
    """Whether all cells that are not null match. The first few settle most columns."""
    return all(
        pc.all(pc.match_substring_regex(part, pattern), min_count=0).as_py() for part in (cells[:50], cells)
    )


def some(flags: Any) -> bool:
    return bool(pc.any(flags, min_count=0).as_py())


def cast(cells: Cells, kind: Any) -> Any:
    """The cells as numbers of a pyarrow type, or None if one is not such a number."""
    try:
        pc.cast(cells[:50], kind)
        return pc.cast(cells, kind)
    except pa.ArrowInvalid:
        return None


def to_numpy(values: Any) -> Any:
    return values.to_numpy(zero_copy_only=False)


def plain_integers(cells: Cells) -> Any:
    """Cells of digits alone as int64. None if they are not, or if a leading zero or a digit would be lost."""
    if not pc.all(pc.ascii_is_decimal(cells)).as_py():
        return None
    if some(pc.greater(pc.binary_length(cells.filter(pc.starts_with(cells, "0"))), 1)):
        return None
    return cast(cells, pa.int64())


def as_labels(cells: Cells) -> Any:
    """Ids from a file: whole numbers where nothing is lost by that, and otherwise text. A list serves too."""
    if isinstance(cells, list):
        cells = pa.array(cells, pa.large_string())
    integers = plain_integers(cells)
    return pd.Index(cells.to_pandas() if integers is None else to_numpy(integers), copy=False)


def without(cells: Cells, markers: Collection[str]) -> Cells:
    """The cells, with null for each of the markers."""
    found = pc.is_in(cells, pa.array(list(markers), cells.type))
    return pc.if_else(found, pa.scalar(None, cells.type), cells) if some(found) else cells


def without_codes(numbers: pd.Series, markers: Collection[Any]) -> pd.Series:
    """Numbers with NaN for those among the markers, so that -999 also stands for -999.0."""
    codes = pd.to_numeric(pd.Series([str(marker).replace(",", ".") for marker in markers]), errors="coerce")
    values, is_code = numbers.to_numpy(dtype=float, na_value=np.nan), np.zeros(len(numbers), dtype=bool)
    for code in codes.dropna():
        if abs(code) > 1e18:  # the limits of floats are printed with any number of digits
            is_code |= np.isclose(values, code, rtol=1e-5)
            continue
        is_code |= values == code
        if numbers.dtype.kind == "f":  # the file may have stored it in single precision
            is_code |= values == float(np.float32(code))
    return numbers.mask(is_code)


@dataclass
class Column:
    """Trimmed cells, and the user's own markers of missing values."""

    cells: Cells
    markers: tuple[str, ...] = ()

    @cached_property
    def present(self) -> Cells:
        """The cells with null for the missing, and with plain spaces, apostrophes and minus signs."""
        cells = without(self.cells, (*MISSING_NUMBERS, *self.markers))
        if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
            for odd, plain in (("[\u00a0\u202f\u2009]", " "), ("’", "'"), ("^[−–]", "-")):
                cells = pc.replace_substring_regex(cells, odd, plain)
            if some(wide := pc.match_substring_regex(cells, "^[０-９．，－]+$")):
                cells = pc.if_else(wide, pc.utf8_normalize(cells, "NFKC"), cells)
        return cells

    @cached_property
    def _is_digits(self) -> bool:
        return bool(pc.all(pc.ascii_is_decimal(self.present)).as_py())

    @cached_property
    def readings(self) -> dict[str, Any]:
        """The numbers under each decimal mark that fits. The key is "" where the mark does not matter."""
        cells = self.present
        if self._is_digits:
            integers = plain_integers(cells)
            exact = integers is not None and (not cells.null_count or pc.max(integers).as_py() < 2**53)
            return {"": integers} if exact else {}  # codes with leading zeros, and very long ones, stay text
        point = cast(cells, pa.float64())
        if point is None and every(cells, _NOTATIONS["."]):
            point = cast(_plain(cells, "."), pa.float64())
        comma = cast(_plain(cells, ","), pa.float64()) if every(cells, _NOTATIONS[","]) else None
        if point is not None and comma is not None and point.equals(comma):
            integers = cast(_plain(cells, "."), pa.int64()) if cells.null_count < len(cells) else None
            return {"": point if integers is None else integers}
        return {mark: values for mark, values in ((".", point), (",", comma)) if values is not None}

    def unannotated(self) -> tuple[Column, str] | None:
        """A column of numbers without its dashes and flags, and what was done. None for any other column."""
        if self._is_digits:
            return None
        for cells in (self.present[:50], self.present):
            absent = pc.fill_null(pc.match_substring_regex(cells, _PLACEHOLDER), False)
            bare = pc.if_else(absent, "", pc.replace_substring_regex(cells, _FLAG, r"\1"))
            column = Column(pc.fill_null(bare, ""), self.markers)
            if not every(column.present, _NUMBER.pattern):
                return None
        if column.present.null_count == len(cells) or not column.readings:
            return None
        changes = []
        if some(absent):
            shown = examples([repr(cell) for cell in pc.unique(self.cells.filter(absent)).to_pylist()], 3)
            changes.append(f"{shown} is taken as missing (if it means zero, write 0)")
        if len(flagged := cells.filter(pc.match_substring_regex(cells, _FLAG))):
            changes.append(f"{len(flagged):,} numbers, such as {flagged[0].as_py()!r}, lose their flags")
        return (column, " and ".join(changes)) if changes else None

    def numbers(self, mark: str) -> Any:
        """The numbers under one of `readings`. They are integers if no cell has the mark."""
        if mark and not any(
            some(pc.match_substring(part, mark)) for part in (self.present[:50], self.present)
        ):
            integers = cast(_plain(self.present, mark), pa.int64())
            return to_numpy(self.readings[mark] if integers is None else integers)
        return to_numpy(self.readings[mark])

    def doubtful_cell(self) -> int:
        """The first row whose number depends on the decimal mark."""
        return int(pc.index(pc.not_equal(self.readings["."], self.readings[","]), True).as_py())

    def looks_grouped(self) -> bool:
        """Whether cells such as 1.250 stand beside 987. A writer of decimals would give 1.25, or 987.000."""
        return all(some(pc.match_substring_regex(self.present, p)) for p in (r"[.,]\d\d0$", r"^-?[1-9]\d*$"))

    @cached_property
    def _fitting(self) -> tuple[str, Any]:
        """The decimal mark that fits most cells, and which cells those are."""
        fits = {mark: pc.match_substring_regex(self.present, pattern) for mark, pattern in _NOTATIONS.items()}
        return max(fits.items(), key=lambda item: pc.sum(item[1], min_count=0).as_py())

    def stray_rows(self) -> Any:
        """The rows of the few words in a column of numbers. Codes such as 01, 2A and 2B have none."""
        if self._is_digits:
            return np.zeros(0, dtype=int)
        fits = self._fitting[1]
        words = np.flatnonzero(to_numpy(pc.fill_null(pc.invert(fits), False)))
        numbers = self.present.filter(fits)
        if len(words) >= len(numbers) or len(words) > max(1, len(numbers) // 4):
            return words[:0]
        coded = every(numbers, r"^\d+$") and (
            some(pc.match_substring_regex(numbers, r"^0\d"))
            or every(self.present.take(words), r"^[A-Z\d]*\d[A-Z\d]*$")
        )
        return words[:0] if coded else words

    def labels(self) -> Any:
        """The column as truth values or text. The numbers beside stray words are put in plain notation."""
        cells = self.cells
        if every(self.present, "^(?i:true|false)$"):
            return pc.equal(pc.utf8_lower(self.present), "true").to_pandas()
        if self._is_digits:
            return self.present.to_pandas()
        if len(self.stray_rows()):
            mark, fits = self._fitting
            return pc.if_else(fits, _plain(self.present, mark), self.present).to_pandas()
        markers = {*MISSING} - ({"NA"} if _na_is_a_label(cells) else set())
        return without(cells, markers | {*self.markers}).to_pandas()


def _plain(cells: Cells, mark: str) -> Cells:
    bare = pc.replace_substring_regex(cells, "[, ']" if mark == "." else "[. ']", "")
    return bare if mark == "." else pc.replace_substring(bare, ",", ".")


def _na_is_a_label(cells: Cells) -> bool:
    """NA is Namibia or North America among two-letter codes, and an id where all ids occur equally often."""
    if not some(pc.equal(cells, "NA")):
        return False
    counts = pc.value_counts(without(cells, ("",)).drop_null())
    values, times = counts.field("values"), to_numpy(counts.field("counts"))
    return len(values) > 1 and (every(values, "^[A-Z]{2}$") or (len(values) >= 10 and np.ptp(times) == 0))
