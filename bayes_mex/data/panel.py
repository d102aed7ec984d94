"""The unit and period of each row of a panel."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.data.matching import require_column
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Array


class Panel:
    """Units in sorted order, periods in time order, and each row's place among them."""

    def __init__(self, data: pd.DataFrame, unit: str, time: str) -> None:
        for role, name in (("unit", unit), ("time", time)):
            require_column(data, name, role)
            if data[name].hasnans:
                rows = examples(data.index[data[name].isna()])
                raise BayesMexError(f"The {role} column {name!r} is missing in rows {rows}. Fill it in.")
        if unit == time:
            raise BayesMexError(f"unit and time are both {unit!r}. Name two different columns.")
        self.units = pd.Index(sorted(data[unit].unique(), key=lambda u: (isinstance(u, str), u)))
        self.periods = order_periods(data[time])
        self.unit_codes: Array = self.units.get_indexer(data[unit])
        self.period_codes: Array = self.periods.get_indexer(data[time])
        self.labels = pd.Index(data[unit].astype(str) + ", " + data[time].astype(str))
        repeated = pd.Index(self.unit_codes * len(self.periods) + self.period_codes).duplicated()
        if repeated.any():
            pairs = [f"({label})" for label in self.labels[repeated].unique()]
            raise BayesMexError(
                f"The panel has duplicate rows for ({unit}, {time}) = {examples(pairs)}. Keep one of each."
            )

    @property
    def balanced(self) -> bool:
        return len(self.unit_codes) == len(self.units) * len(self.periods)

    def grid(self) -> Array:
        """The row of each unit (first axis) and period, or -1 where there is none."""
        rows = np.full((len(self.units), len(self.periods)), -1)
        rows[self.unit_codes, self.period_codes] = np.arange(len(self.unit_codes))
        return rows

    def gaps(self) -> list[str]:
        """The (unit, period) pairs that have no row."""
        return [f"({self.units[i]}, {self.periods[t]})" for i, t in np.argwhere(self.grid() < 0)]


def order_periods(column: pd.Series) -> pd.Index:
    """The distinct periods in order: numbers and dates by value, labels by the numbers in them."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return pd.Index(column.cat.remove_unused_categories().cat.categories)

    def natural(period: Any) -> Any:
        if not isinstance(period, str):
            return period
        return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", period))]

    return pd.Index(sorted(column.unique(), key=natural))


def helmert(periods: int) -> Array:
    """The orthonormal forward-differencing matrix, (T − 1) × T, that removes unit effects."""
    left = periods - 1 - np.arange(periods - 1.0)
    matrix = np.eye(periods - 1, periods) - np.triu(np.ones((periods - 1, periods)), 1) / left[:, None]
    return np.sqrt(left / (left + 1))[:, None] * matrix
