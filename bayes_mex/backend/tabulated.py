"""Likelihoods whose gradient costs the same at any n, because their statistics are polynomials over a range.

The range, the wall around it and the check against the exact likelihood are all here. An engine supplies the
exact statistics and a kernel.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import pytensor.tensor as pt

from bayes_mex.backend.builder import Builder
from bayes_mex.backend.symbolic import AS_INPUTS, constant
from bayes_mex.components.draws import Draws
from bayes_mex.components.start import Start
from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.axes import Axis

WALL = 200.0  # outside its range, a log-likelihood falls by this times the squared excess in half-widths
TOLERATED = 0.01  # an error in the log-likelihood far below what thousands of draws can resolve

Tables = TypeVar("Tables")


class Tabulated(ABC, Generic[Tables]):
    most_refinements: ClassVar[int] = 1
    margin: ClassVar[float] = (
        0.05  # the share of an axis, at each end, in which a draw counts as near the edge
    )

    def __init__(self, start: Start, axes: Sequence[Axis]) -> None:
        self.start, self.axes = start, list(axes)
        self.refinements = 0  # how often the tables were found too coarse
        self._tables: Tables | None = None

    # What an engine supplies.

    @abstractmethod
    def place(self, values: Any, xp: Algebra) -> Sequence[Any]:
        """What each axis stands for, from parameters by name: an estimate's, `Draws`, or a `Builder`."""

    @abstractmethod
    def tabulate(self) -> Tables:
        """The statistics over `axes`, more accurately with each of the `refinements`."""

    @abstractmethod
    def build(self, builder: Builder) -> Any:
        """As `Likelihood.build`. Kernels get `WALL`."""

    @abstractmethod
    def error(self, draw: Draws) -> float:
        """How far the tabulated log-density lies from the exact one at one draw."""

    # What all share.

    @property
    def tables(self) -> Tables:
        if self._tables is None:
            self._tables = self.tabulate()
        return self._tables

    def linked(self, values: Any, xp: Algebra = NUMERIC) -> list[Any]:
        return [axis.link(value, xp) for axis, value in zip(self.axes, self.place(values, xp), strict=True)]

    def point(self, builder: Builder) -> Any:
        """Where the graph's parameters lie on the axes."""
        return pt.stack(self.linked(builder, AS_INPUTS)) if self.axes else constant(np.zeros(0))

    def directions(self, points: Array) -> Array:
        """The quantities, a row each, at whose extremes the tables are checked."""
        return points

    def check(self, draws: Draws) -> tuple[float, Self | None]:
        """Widen the range if draws came near its edge, or else refine the tables if they erred."""
        points = np.reshape(self.linked(draws), (len(self.axes), len(draws)))
        directions = self.directions(points)
        extreme = {0, *directions.argmin(axis=1), *directions.argmax(axis=1)}
        error = float(np.max([self.error(draws.take(slice(at, at + 1))) for at in extreme]))
        if self.start.fixed:
            return error, None
        wider = [axis.covering(own, self.margin) for axis, own in zip(self.axes, points, strict=True)]
        if wider != self.axes:
            return error, self.over(wider)
        if error <= TOLERATED or self.refinements == self.most_refinements:
            return error, None
        return error, self.refined(points)

    def refined(self, points: Array) -> Self:
        # A table is accurate relative to its largest value, so refining includes dropping unused ranges.
        finer = self.over([axis.narrowed(own) for axis, own in zip(self.axes, points, strict=True)])
        finer.refinements += 1
        return finer

    def over(self, axes: Sequence[Axis]) -> Self:
        """The same likelihood over another range."""
        other = copy.copy(self)
        other.axes, other._tables = list(axes), None
        return other
