"""Find a column by name, whatever the case of its letters and the spaces around it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

from bayes_mex.errors import BayesMexError, examples


def fold(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).split()).casefold()


def is_id_name(name: Any) -> bool:
    """Whether a heading, such as POLYID, geo_code or FIPS, sounds like that of ids."""
    return re.search(r"^id|id\d*$|code$|fips|^(nr|no|key)$", fold(name)) is not None


def find_column(columns: Iterable[Any], name: Any) -> Any:
    """The column with exactly this name, or else the only one that differs in case or spaces, or None."""
    names = list(columns)
    found = [column for column in names if column == name]
    found = found or [column for column in names if fold(column) == fold(name)]
    if len(found) > 1:
        raise BayesMexError(
            f"The data have several columns named {name!r}: {examples([repr(c) for c in found])}. Rename them."
        )
    return found[0] if found else None


def adopt_column(table: pd.DataFrame, name: Any) -> bool:
    """Make `table[name]` work if a column or a level of the index answers to the name.

    This changes the table's headings in place, so it must be the copy that `as_table` returns.
    """
    if not isinstance(name, str):
        return False
    if (column := find_column(table.columns, name)) is not None:
        if column != name:
            table.columns = [name if other == column else other for other in table.columns]
        return True
    levels = list(table.index.names)
    if (level := find_column([other for other in levels if other is not None], name)) is None:
        return False
    values = table.index.get_level_values(levels.index(level))
    # pandas cannot group by a name that is both a level and a column.
    table.index = table.index.set_names([None if other == level else other for other in levels])
    table[name] = values
    return True
