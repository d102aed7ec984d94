"""Maps, groups and tables that several designs simulate on."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.data.weights.weights import Weights
from bayes_mex.numerics.arrays import Array
from bayes_mex.studies.networks import nearest_neighbours

LAGS = {"mess": -0.4, "sar": 0.35}  # of about the same strength
PANEL = {"unit": "unit", "time": "time"}  # the columns of a `long_table`


@functools.cache
def scattered_map(n: int) -> tuple[Array, Weights]:
    """Points in the unit square, each tied to its six nearest."""
    points = np.random.default_rng(0).random((n, 2))
    return points, nearest_neighbours(points, 6)


@functools.cache
def classes(n: int, size: int) -> Weights:
    """Everyone names three others of the same group."""
    rng, person = np.random.default_rng(0), np.arange(n)
    steps = np.array([rng.choice(np.arange(1, size), 3, replace=False) for _ in person])
    named = (person // size * size)[:, None] + (person[:, None] + steps) % size
    return Weights(Weights(dict(enumerate(named.tolist()))).sparse).normalized("row")


def persistent(rng: np.random.Generator, periods: int, n: int, correlation: float) -> Array:
    """Standard normal values, periods by units, that are correlated over time."""
    noise = rng.standard_normal((periods, n))
    for t in range(1, periods):
        noise[t] = correlation * noise[t - 1] + np.sqrt(1 - correlation**2) * noise[t]
    return noise


def long_table(y: Array, x: Array, **by_unit: Array) -> pd.DataFrame:
    """From arrays of periods by units."""
    time, unit = np.indices(y.shape)
    columns: dict[str, Any] = {"y": y, "x": x, "unit": unit, "time": time} | {
        name: v[unit] for name, v in by_unit.items()
    }
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})
