"""The effects of a column of the data: fixed, with a flat prior, or random.

Arrays of effects have a row for each draw. Residuals have a column for each.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.components.draws import Draws
from bayes_mex.components.priors import Parameter, scale_default
from bayes_mex.components.process import Factors, Process
from bayes_mex.data.frame import Frame
from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.factorisations import Diagonal
from bayes_mex.numerics.filters import across
from bayes_mex.numerics.groups import Groups

_TAKEN = ("chain", "draw", "term", "beta", "sigma", "lambda", "cutpoint", "cutpoints")


def dimension_of(column: str) -> str:
    """The column's own name, unless the draws use that for something else."""
    return column.replace("/", "_") + "_id" * (column in _TAKEN)


@dataclass(eq=False)
class Effects:
    """One effect for each of `ids`. `dimension` names their axis in the draws."""

    column: str
    ids: pd.Index
    dimension: str

    @property
    def size(self) -> int:
        return len(self.ids)

    @property
    def name(self) -> str:
        return f"effect_{self.column}"

    def design(self, frame: Frame) -> Sparse:
        """The dummies: a row for each of the frame's, and a column for each effect."""
        codes = frame.codes[self.column]
        entries = np.ones(len(codes)), codes, np.arange(len(codes) + 1)
        return scipy.sparse.csr_array(entries, shape=(len(codes), self.size))


@dataclass(eq=False)
class Random(Effects):
    """Effects b for which S b is independent normal, with the standard deviation `scale_name`."""

    process: Process | None = field(default=None, kw_only=True)

    @property
    def names(self) -> list[str]:
        """The vectors in the draws: the intercepts, then any slopes."""
        return [self.name]

    @property
    def scale_name(self) -> str:
        return f"sigma_{self.column}"

    @property
    def neighbours(self) -> Sparse | None:
        """The weights along which the effects depend on each other."""
        return self.process.matrix if self.process else None

    def columns(self, frame: Frame) -> Array:
        """What each of `names` multiplies in the frame's rows."""
        return np.ones((len(frame.regressors), 1))

    def defaults(self, spread: float, frame: Frame) -> dict[str, Parameter]:
        """The parameters with their default priors, given the spread of the linear predictor's target."""
        spatial = {self.process.name: self.process.default} if self.process else {}
        return spatial | {self.scale_name: scale_default(spread)}

    def root(self, values: Any, xp: Algebra = NUMERIC) -> list[list[Any]]:
        """The lower root of the covariance of a unit's effects, by rows up to the diagonal."""
        return [[values[self.scale_name]]]

    def spatial_value(self, values: Any) -> Any:
        """The process's parameter among values by name, or zero for independent effects."""
        return values[self.process.name] if self.process else 0.0 * values[self.scale_name]

    def apply(self, value: Any, x: Array, transpose: bool = False) -> Array:
        return self.process.apply(value, x, transpose) if self.process else x

    def solve(self, value: Any, x: Array, transpose: bool = False) -> Array:
        return self.process.solve(value, x, transpose) if self.process else x

    def inverse(self, value: float) -> Array:
        """S⁻¹ in full."""
        return self.process.inverse(value) if self.process else np.eye(self.size)

    def factors(self, counts: Array) -> Factors:
        """What integrates these effects out, given each one's number of observations."""
        if self.process is not None:
            return self.process.factors(counts)
        return lambda ratio, _: Diagonal(counts, ratio)

    def at(self, draws: Draws, codes: Array, rng: np.random.Generator | None) -> Array:
        """The effects at these codes. Those that the draws lack are fresh, or without `rng` zero."""
        known = self._known(draws)
        fresh = np.zeros((self._lacking(known, codes), len(draws)))
        if not fresh.size:
            return known[:, codes]
        if rng is not None:
            shocks = rng.standard_normal(fresh.shape) * draws[self.scale_name]
            fresh = self.solve(self.spatial_value(draws), shocks)
        return np.hstack([known, fresh.T])[:, codes]

    def in_rows(self, draws: Draws, frame: Frame, rng: np.random.Generator | None) -> Array:
        """What the effects add to the predictor, draws by rows."""
        return self.at(draws, frame.codes[self.column], rng)

    def fresh_variances(self, draws: Draws, codes: Array) -> Array | float:
        """The variances of the effects at these codes, where the draws lack them."""
        known = self._known(draws)
        if not (lacking := self._lacking(known, codes)):
            return 0.0
        process = self.process
        gains = process.squared_gains(draws[process.name]) if process else np.ones((len(draws), lacking))
        return np.hstack([0 * known, draws[self.scale_name][:, None] ** 2 * gains])[:, codes]

    def _known(self, draws: Draws) -> Array:
        return draws.vectors.get(self.name, np.zeros((len(draws), 0)))

    def _lacking(self, known: Array, codes: Array) -> int:
        """Codes past the model's own are new levels, which only independent effects can have."""
        return max(self.size, int(codes.max(initial=0)) + 1) - known.shape[1]


@dataclass(eq=False)
class Fixed(Effects, ABC):
    """Effects with a flat prior. They are integrated out, and cost one degree of freedom each."""

    @abstractmethod
    def within(self, columns: Array, frame: Frame) -> Array:
        """Columns of the frame's rows, less the mean over each effect's rows."""


@dataclass(eq=False)
class FixedGroups(Fixed):
    """The effects of groups of units. No tie of the networks may cross a group."""

    codes: Array

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.codes)

    def within(self, columns: Array, frame: Frame) -> Array:
        return self.groups.demeaned(columns)

    def given(self, residuals: Array, error: Process | None, draws: Draws) -> tuple[Array, Array]:
        """The effects' means and standard deviations, given the residuals that hold them."""
        direction = np.ones(residuals.shape)
        if error is not None:
            direction = across(error.apply, draws[error.name], direction)
            residuals = across(error.apply, draws[error.name], residuals)
        lengths = self.groups.total(direction**2)
        means = self.groups.total(direction * residuals) / lengths
        return means.T, (draws["sigma"] / np.sqrt(lengths)).T


@dataclass(eq=False)
class FixedUnits(Fixed):
    """One effect for each unit of a panel."""

    def within(self, columns: Array, frame: Frame) -> Array:
        by_unit = columns.reshape(frame.units, frame.periods, -1)
        return (by_unit - by_unit.mean(axis=1, keepdims=True)).reshape(columns.shape)
