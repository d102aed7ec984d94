"""The objects in R's .rds and .RData files, and the data frames among them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mex.data.read.files import kind_of, optional, read_bytes, reading
from bayes_mex.data.read.grid import Options
from bayes_mex.errors import BayesMexError, examples, suggestion

KINDS = (".rds", ".rda", ".rdata")


class Neighbours(NamedTuple):
    """spdep's nb, or with `weights` its listw. `lists` count units from 1, and a lone 0 means none."""

    lists: list[Any]
    ids: Any
    weights: list[Any] | None = None


_CLASSES = {
    "nb": lambda lists, attributes: Neighbours(
        list(lists.values() if isinstance(lists, dict) else lists), attributes.get("region.id")
    ),
    "listw": lambda parts, _: parts["neighbours"]._replace(weights=parts["weights"]),
    "Date": lambda days, _: pd.to_datetime(np.ma.filled(np.ma.asarray(days, dtype=float), np.nan), unit="D"),
    "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s", utc=True),
}


def read_objects(file: Path) -> dict[str, Any]:
    """By name. Reading runs none of R's code."""
    rdata, content = optional("rdata", "r", "Reading R's files"), read_bytes(file)
    with reading(file, "a file of R"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes, such as tibbles, that need no handling of their own
        parsed = rdata.parser.parse_data(content, extension=".rds" if kind_of(file) == ".rds" else ".rda")
        found = rdata.conversion.convert(parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES})
        objects = {file.stem: found} if kind_of(file) == ".rds" else found
        return {
            str(name): _plain(item) if isinstance(item, pd.DataFrame) else item
            for name, item in objects.items()
        }


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    """In NumPy's types, and without row names that only count."""
    table = table.rename(columns=str)
    for at, kind in enumerate(table.dtypes):
        column = table.iloc[:, at]
        if kind.kind in "iu":
            table.isetitem(at, column.astype(float if column.hasnans else "int64"))
        elif isinstance(kind, pd.StringDtype):
            table.isetitem(at, column.to_numpy(dtype=object, na_value=None))
    return table.reset_index(drop=True) if table.index.equals(pd.RangeIndex(1, len(table) + 1)) else table


def choose(
    file: Path,
    objects: Mapping[str, Any],
    suits: Callable[[Any], bool],
    chosen: str | None,
    role: tuple[str, str],
) -> Any:
    """The chosen object, or the only one that suits. `role` is what is wanted, and the argument that names it."""
    (wanted, argument), names = role, [name for name, item in objects.items() if suits(item)]
    if not names:
        raise BayesMexError(
            f"{file} holds no {wanted}. It has: {examples(objects, 10)}. Save one with saveRDS."
        )
    if chosen is not None and chosen not in names:
        raise BayesMexError(f"{file} has no {wanted} named {chosen!r}. {suggestion(chosen, names)}")
    if chosen is None and len(names) > 1:
        raise BayesMexError(f"{file} holds {examples(names, 20)}. Choose one with {argument}=.")
    return objects[chosen or names[0]]


def read_data_frame(file: Path, options: Options) -> pd.DataFrame:
    return choose(
        file,
        read_objects(file),
        lambda item: isinstance(item, pd.DataFrame),
        options.layer,
        ("data frame", "layer"),
    )
