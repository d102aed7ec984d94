"""Real data sets that ship with the package.

- "baltimore": 211 house sales, with each one's seven nearest neighbours.
- "columbus": crime in 49 neighbourhoods, with their borders and "shapes.geojson".
- "elect80": turnout in 3,107 US counties in 1980, with their borders and "states.geojson".
- "house": 25,357 house sales in Lucas County, Ohio, with their neighbours.
- "munnell": output of 48 US states from 1970 to 1986, with their borders and "shapes.geojson".
- "sids": sudden infant deaths in 100 counties of North Carolina in two periods, with their borders.

Their sources and licences are in `bundled/README.md`.

>>> import bayes_mex as bm
>>> crime = bm.datasets.load("columbus")
>>> w = bm.datasets.weights("columbus").normalized("row")
"""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from bayes_mex.data.read.files import PREFIX, locate
from bayes_mex.data.read.tables import read_table
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import check_choice

__all__ = ["load", "names", "path", "weights"]

_MAIN_WEIGHTS = {
    "baltimore": "knn7",
    "columbus": "contiguity",
    "elect80": "queen",
    "house": "neighbours",
    "munnell": "contiguity",
    "sids": "contiguity",
}


def names() -> list[str]:
    """The names of the bundled data sets."""
    return list(_MAIN_WEIGHTS)


def path(name: str, file: str) -> Path:
    """Where one of a data set's files lies, such as "shapes.geojson". It is compressed with gzip."""
    check_choice("name", name, _MAIN_WEIGHTS)
    return locate(f"{PREFIX}{name}/{file}")


def load(name: str, table: str = "data") -> pd.DataFrame:
    """A data set's table. "elect80" and "house" also have a table "regions"."""
    return read_table(path(name, f"{table}.csv"))


def weights(name: str, network: str | None = None) -> Weights:
    """A data set's binary neighbours. "elect80" also has "knn4" and "states", and "house" has "cells"."""
    return Weights(path(name, f"{network or _MAIN_WEIGHTS.get(name)}.gal"))
