"""Tables that are not text: Excel, Stata, Parquet and geographic files."""

from __future__ import annotations

import datetime
import io
import unicodedata
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.data.read.columns import find_column
from bayes_mex.data.read.files import check_size, kind_of, optional, read_bytes, reading
from bayes_mex.data.read.grid import Grid, Options, find_header
from bayes_mex.data.read.limits import check_memory
from bayes_mex.data.read.values import CODES
from bayes_mex.errors import BayesMexError, examples, suggestion, warn

_MOST_CODES = 101  # an outcome has no more labels, and pandas copies a table's attrs at every step


def read_excel(file: Path, options: Options) -> Grid:
    engine = "xlrd" if kind_of(file) == ".xls" else "openpyxl"
    optional(engine, "excel", "Reading Excel files")
    content = io.BytesIO(read_bytes(file))
    with reading(file, "an Excel workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other parts that hold no data
        if engine == "openpyxl":
            check_size(sum(part.file_size for part in zipfile.ZipFile(content).infolist()), file)
        with pd.ExcelFile(content, engine=engine) as book:
            sheets = book.sheet_names
            if options.sheet is not None:
                sheet = _choose(sheets, options.sheet, "sheet", file)
            else:
                shapes = {name: pd.read_excel(book, name, header=None, nrows=50).shape for name in sheets}
                filled = [name for name in sheets if min(shapes[name]) > 1] or sheets  # not a cover sheet
                sheet = filled[0]
                if len(filled) > 1:
                    warn(
                        f"{file} has the sheets {examples(filled)}. The first was read; sheet= picks another."
                    )
            cells = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False).to_numpy()
    rows = [[_as_text(cell) for cell in row] for row in cells]
    first = next((at for at in range((options.header or 1) - 1, len(rows)) if any(rows[at])), None)
    if first is None:
        raise BayesMexError(f"The sheet {sheet!r} of {file} has no table. Check sheet= and header=.")
    start = first if options.header else first + find_header(rows[first : first + 150], options.expected)
    return Grid.of_rows(file, rows[start:], range(start + 1, len(rows) + 1)).trimmed()


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(cell, float):  # a true number, whose point must not pass for a thousands separator
        return f"{cell}0" if str(cell)[-4:-3] == "." and "e" not in str(cell) else str(cell)
    return unicodedata.normalize("NFC", str(cell)).strip()


def _choose(names: list[str], chosen: Any, role: str, file: Path) -> str:
    """A sheet or a layer, by its name or by its number from 1."""
    if (found := find_column(names, chosen)) is not None:
        return str(found)
    if str(chosen).isdecimal() and 1 <= int(chosen) <= len(names):
        return names[int(chosen) - 1]
    raise BayesMexError(f"{file} has no {role} {chosen!r}. {suggestion(chosen, names)}")


def read_stata(file: Path, options: Options) -> pd.DataFrame:
    """A variable whose values all have labels becomes a factor of those, in the order of its codes."""
    content = io.BytesIO(read_bytes(file))
    with reading(file, "a Stata file"), pd.read_stata(content, iterator=True) as reader:
        table = reader.read(convert_categoricals=False, preserve_dtypes=False)
        sets = reader.value_labels()
        # pandas offers no public map from variables to their sets of labels.
        labelled = {name: sets[key] for name, key in zip(table, reader._lbllist, strict=True) if key in sets}
    codes_by_column = {}
    for name, labels in labelled.items() if options.labels else ():
        column = table[name]
        codes: Any = np.sort(column.dropna().unique()) if column.dtype.kind in "iuf" else []
        named = {code: labels[code].strip() for code in codes if code in labels}
        if named and len(named) == len(codes):
            times = Counter(named.values())
            levels = [text if times[text] == 1 else f"{text} ({code:.0f})" for code, text in named.items()]
            table[name] = pd.Categorical.from_codes(pd.Index(codes).get_indexer(column), levels, ordered=True)
            if len(levels) <= _MOST_CODES:
                codes_by_column[name] = dict(zip(levels, map(float, codes), strict=True))
        elif named:
            shown = examples([f"{code:.0f} = {text}" for code, text in named.items()], 3)
            warn(
                f"Only some values of {name!r} in {file} have labels ({shown}), so it stays numeric. "
                "If those codes mean a missing value, list them in na=."
            )
    if codes_by_column:
        table.attrs[CODES] = codes_by_column
    return table


def read_parquet(file: Path, options: Options) -> pd.DataFrame:
    import pyarrow.parquet

    content = io.BytesIO(read_bytes(file))
    with reading(file, "a Parquet file"):
        about = pyarrow.parquet.read_metadata(content)
        size = 16 * about.num_rows * about.num_columns
        check_memory(size, f"Reading the {about.num_rows:,} rows of {file}", "Keep fewer rows or columns.")
        if b"geo" in (about.metadata or {}):
            return optional("geopandas", "geo", "Reading GeoParquet").read_parquet(content)
        return pd.read_parquet(content, use_threads=False)


def read_geographic(file: Path, options: Options) -> pd.DataFrame:
    geopandas = optional("geopandas", "geo", "Reading geographic files")
    # A shapefile has companions, so it is opened where it lies.
    source: Any = read_bytes(file) if file.suffix.lower() == ".gz" else file.absolute()
    parts = (".dbf", ".shx") if kind_of(file) == ".shp" else ()
    if absent := [p for p in parts if not any(file.with_suffix(s).exists() for s in (p, p.upper()))]:
        raise BayesMexError(
            f"{file} lacks its {' and '.join(absent)}. Keep a shapefile's parts in one folder."
        )
    with reading(file, "a geographic file"):
        layers = list(geopandas.list_layers(source)["name"])
        if options.layer is None and len(layers) > 1:
            raise BayesMexError(f"{file} has the layers {examples(layers, 20)}. Choose one with layer=.")
        layer = None if options.layer is None else _choose(layers, options.layer, "layer", file)
        table = geopandas.read_file(source, layer=layer, encoding=options.encoding)
        # A GeoPackage keeps its primary key apart from the columns. One with the default name only counts rows.
        key = optional("pyogrio", "geo", "Reading geographic files").read_info(source, layer=layer)[
            "fid_column"
        ]
        if key and key not in table.columns and (key != "fid" or not options.strict):
            keys = geopandas.read_file(
                source, layer=layer, columns=[], ignore_geometry=True, fid_as_index=True
            )
            table.insert(0, key, keys.index.to_numpy())
        return table
