"""Read tables."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from bayes_mex.data.files import locate
from bayes_mex.errors import BayesMexError


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV file."""
    file = locate(path)
    try:
        return pd.read_csv(file)
    except (ValueError, OSError) as error:
        raise BayesMexError(f"{file} cannot be read as CSV: {error}") from error


def as_table(data: Any, name: str = "data") -> pd.DataFrame:
    """A DataFrame from what a user passed as a table."""
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if not isinstance(data, pd.DataFrame):
        raise BayesMexError(f"{name} must be a pandas DataFrame or a file's path, not {type(data).__name__}.")
    return data
