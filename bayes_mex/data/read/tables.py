"""Read tables."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_mex.data.read import formats, r_files
from bayes_mex.data.read.cells import is_number, without_codes
from bayes_mex.data.read.delimited import read_delimited
from bayes_mex.data.read.files import kind_of, locate
from bayes_mex.data.read.foreign import as_pandas
from bayes_mex.data.read.grid import Grid, Options
from bayes_mex.data.read.values import CODES
from bayes_mex.errors import BayesMexError, check_choice, check_count
from bayes_mex.progress import announced

_EXCEL = (".xlsx", ".xlsm", ".xls")
_TYPED = {".dta": formats.read_stata, ".parquet": formats.read_parquet, ".pq": formats.read_parquet}
_TYPED |= dict.fromkeys((".geojson", ".json", ".gpkg", ".shp", ".dbf", ".zip"), formats.read_geographic)
_TYPED |= dict.fromkeys(r_files.KINDS, r_files.read_data_frame)
# Formats that are not read, each with any further way to export it.
_FOREIGN = dict.fromkeys((".sav", ".sas7bdat", ".ods", ".pkl", ".pickle", ".swm", ".npy", ".npz"), "")
_FOREIGN |= {".stswm": ", or with Stata's spmatrix export", ".spmat": ", or with Stata's spmat export"}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    layer: str | None = None,
    labels: bool = True,
    text: Sequence[str] = (),
    na: Sequence[Any] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Stata, R, Parquet, GeoJSON, GeoPackage or a shapefile.

    The encoding, the separator, the decimal mark and the header's line are found from the file. Where
    it leaves a doubt, an error or a warning names the option that settles it.

    Parameters
    ----------
    encoding
        Such as "cp1250", for text that is neither UTF-8 nor UTF-16.
    separator, decimal
        The character between fields (" " for any blanks), and "." or ",".
    header
        The line or sheet row that names the columns, from 1.
    sheet, layer
        The part of a workbook; of a GeoPackage, or an R workspace's data frame.
    labels
        False keeps Stata's codes in place of their value labels.
    text
        Columns of a text or Excel file to keep exactly as they are written.
    na
        Further values that mean "missing", such as [-999, "refused"].

    Examples
    --------
    >>> import bayes_mex as bm
    >>> bm.read_table("bundled:columbus/data.csv").shape
    (49, 11)
    """
    return load_table(
        locate(path), Options(encoding, separator, decimal, header, sheet, layer, labels, text, na, True)
    )


@announced("Reading the table")
def load_table(file: Path, options: Options) -> pd.DataFrame:
    options = checked(options)
    content = read_content(file, options)
    if not isinstance(content, Grid):
        return content
    if len(content.names) > 1 and all(map(is_number, content.names)) and options.header is None:
        raise BayesMexError(
            f"{file} has no header: line {content.line(-1):,} holds only numbers. Add a line that names the "
            "columns, or pass header= if these are the names."
        )
    return content.without_second_header(options).table(options)


def checked(options: Options) -> Options:
    """Refuse options of the wrong kind, and make a list of a single name or marker."""
    check_choice("decimal", options.decimal, (None, ".", ","))
    check_choice("labels", options.labels, (True, False))
    if options.header is not None:
        check_count("header", options.header)
    mark = options.separator
    if mark is not None and not (
        isinstance(mark, str) and len(mark) == 1 and mark.isascii() and mark not in '"\n\r\0'
    ):
        raise BayesMexError(f"separator must be one character, such as ';', not {mark!r}.")
    lists: dict[str, Any] = {"text": options.text, "na": options.na}
    lists = {
        name: list(given) if pd.api.types.is_list_like(given) else [given] for name, given in lists.items()
    }
    return replace(options, **lists)


def is_text(file: Path) -> bool:
    """Whether a file's extension leaves it to be read as text."""
    return kind_of(file) not in (*_EXCEL, *_TYPED, *_FOREIGN)


def read_content(file: Path, options: Options) -> Grid | pd.DataFrame:
    """The cells of a file that has no types, or the table of one that has."""
    kind = kind_of(file)
    if kind in _FOREIGN:
        raise BayesMexError(
            f"{file} is of a format that is not read ({kind}). Export it as CSV or Parquet{_FOREIGN[kind]}."
        )
    if options.sheet is not None and kind not in _EXCEL:
        raise BayesMexError(f"sheet= is for Excel workbooks, and {file} is not one. Leave it out.")
    if kind in _EXCEL:
        return formats.read_excel(file, options)
    if kind not in _TYPED:
        return read_delimited(file, options)
    table = _TYPED[kind](file, options)
    if not len(table):
        raise BayesMexError(f"{file} has no rows of data. Export it again.")
    table.columns = [" ".join(name.split()) if isinstance(name, str) else name for name in table.columns]
    for at in range(table.shape[1]):
        column = table.iloc[:, at]
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = table.attrs.get(CODES, {}).get(column.name, {})
            absent = [x for x in column.cat.categories if x in options.na or codes.get(x, x) in options.na]
            table.isetitem(at, column.cat.remove_categories(absent))
        elif column.dtype.kind == "O" and pd.api.types.infer_dtype(column) == "string":
            trimmed = {cell: unicodedata.normalize("NFC", cell).strip() for cell in column.dropna().unique()}
            column = column.map(trimmed)
            table.isetitem(at, column.mask(column.isin(["", *map(str, options.na)])))
        elif options.na and column.dtype.kind in "iuf":
            table.isetitem(at, without_codes(column, options.na))
    return table


def as_table(data: Any, name: str = "data") -> pd.DataFrame:
    """A DataFrame from what a user passed as a table. It is a shallow copy, whose headings may be changed."""
    if isinstance(data, str | os.PathLike):
        return load_table(locate(data), Options())
    data = as_pandas(data)
    if not isinstance(data, pd.DataFrame):
        raise BayesMexError(
            f"{name} must be a pandas, polars or Arrow DataFrame or a file's path, not {type(data).__name__}."
        )
    if data.columns.nlevels > 1:
        raise BayesMexError(f"The columns of {name} have several levels. Give each column one name.")
    return data.copy(deep=False)
