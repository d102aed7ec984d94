"""The scale on which a parameter is tabulated, and the interval that a table covers on it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import Table, tabulate

WIDTH = 12.0  # standard errors on each side of the estimate that a table covers at first
_WIDEST = 4.0  # the largest first half-width on a link's scale


class Link(ABC):
    """A map from a parameter's range to the real line, on which a step of one is a strong change."""

    reach: ClassVar[float]  # beyond this, a likelihood has lost most of its digits

    @abstractmethod
    def __call__(self, value: Any, xp: Algebra = NUMERIC) -> Any: ...

    @abstractmethod
    def inverse(self, linked: Any) -> Any: ...

    @abstractmethod
    def slope(self, value: float) -> float: ...

    def inside(self, value: float) -> float:
        """The value, moved off the ends of the range."""
        return value


@dataclass(frozen=True)
class Linear(Link):
    scale: float = 1.0
    reach = 12.0

    def __call__(self, value: Any, xp: Algebra = NUMERIC) -> Any:
        return value * xp.asarray(self.scale)

    def inverse(self, linked: Any) -> Any:
        return linked / self.scale

    def slope(self, value: float) -> float:
        return self.scale


@dataclass(frozen=True)
class Tanh(Link):
    """For a parameter within ± `bound` of `centre`. It moves the poles at the bounds to infinity."""

    bound: float
    centre: float = 0.0
    reach = 9.0

    def __call__(self, value: Any, xp: Algebra = NUMERIC) -> Any:
        return xp.arctanh((value - xp.asarray(self.centre)) / xp.asarray(self.bound))

    def inverse(self, linked: Any) -> Any:
        return self.centre + self.bound * np.tanh(linked)

    def slope(self, value: float) -> float:
        return self.bound / (self.bound**2 - (value - self.centre) ** 2)

    def inside(self, value: float) -> float:
        return float(np.clip(value, self.centre - 0.999 * self.bound, self.centre + 0.999 * self.bound))


@dataclass(frozen=True)
class Axis:
    """The interval from `low` to `high` on a link's scale. It never grows past `floor` and `ceiling`."""

    link: Link
    low: float
    high: float
    floor: float = -math.inf
    ceiling: float = math.inf

    @classmethod
    def between(cls, link: Link, low: float, high: float, floor: float, ceiling: float) -> Axis:
        """The part of an interval that lies within its limits."""
        return cls(link, float(max(low, floor)), float(min(high, ceiling)), floor, ceiling)

    @classmethod
    def around(cls, link: Link, value: float, error: float, width: float = WIDTH) -> Axis:
        """`width` standard errors on each side of an estimate, or a wide interval if it has none."""
        value = link.inside(value)
        centre = float(link(value))
        half = min(width * error * link.slope(value), _WIDEST) if error > 0 else _WIDEST
        limit = max(link.reach, abs(centre) + 2 * _WIDEST)
        return cls(link, centre - half, centre + half, -limit, limit)

    @classmethod
    def at(cls, link: Link, value: float) -> Axis:
        """For a parameter that is held."""
        centre = float(link(value))
        return cls(link, centre - 1e-6, centre + 1e-6)

    @classmethod
    def holding(cls, link: Link, values: Array) -> Axis:
        """The shortest interval with these values, such as posterior draws."""
        return cls(link, float(link(values.min())) - 1e-6, float(link(values.max())) + 1e-6)

    @property
    def centre(self) -> float:
        return (self.low + self.high) / 2

    @property
    def half(self) -> float:
        return (self.high - self.low) / 2

    def covering(self, points: Array, margin: float) -> Axis:
        """This axis if the points, on the link's scale, keep a share `margin` of it from each edge, or a wider one."""
        width = self.high - self.low
        least, most = float(points.min()), float(points.max())
        low, high = self.low, self.high
        # Points beyond an edge were held back by the wall, and would have gone further.
        if least < self.low + margin * width:
            low = least - width if least < self.low else self.low - width / 2
        if most > self.high - margin * width:
            high = most + width if most > self.high else self.high + width / 2
        return replace(self, low=max(low, self.floor), high=min(high, self.ceiling))

    def narrowed(self, points: Array) -> Axis:
        """The part of this axis that lies within half the points' range of them."""
        room = float(np.ptp(points)) / 2
        low = max(float(points.min()) - room, self.low)
        high = min(float(points.max()) + room, self.high)
        return replace(self, low=low, high=high) if high > low else self


def box(axes: Sequence[Axis]) -> tuple[Array, Array]:
    """The centres and half-widths."""
    return np.array([axis.centre for axis in axes]), np.array([axis.half for axis in axes])


def linked(axes: Sequence[Axis], values: Any) -> Array:
    """Each axis's value, or array of values, on its link's scale."""
    return np.array([axis.link(value) for axis, value in zip(axes, values, strict=True)])


def tabulate_on(
    axes: Sequence[Axis], function: Callable[[Array], Array], tolerance: float | Array, **options: Any
) -> Table:
    """Tabulate a function of the parameters themselves over their links' scales."""

    def at(point: Array) -> Array:
        return function(np.array([axis.link.inverse(x) for axis, x in zip(axes, point, strict=True)]))

    return tabulate(at, *box(axes), tolerance, **options)
