"""Maximise the Gaussian likelihood of nested intercepts."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.interpolate
import scipy.optimize

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.factorisations import Unsettled
from bayes_mex.numerics.optimize import Maximum, climb, differences, grid_peaks, search
from bayes_mex.specifications.multilevel.marginal import Hyper, Marginal

_STRENGTHS = np.array([0.03, 0.15, 0.35, 0.7, 1.2, 2.0, 3.2, 5.0])
_STEP = 1e-3


@dataclass(frozen=True)
class Found:
    """`modes` has this maximum, and then those with other spatial parameters, in the coordinates of `Search`."""

    hyper: Hyper
    point: Array
    converged: bool
    modes: tuple[Maximum, ...]


class Search:
    """A global search, in coordinates where a variance of zero and a parameter's limit are ordinary points.

    A level has a strength s and an angle t. sinh(s) is its effects' standard deviation over that of a
    unit's mean error, which does not change with the spatial parameter, limit × sin(t).
    """

    def __init__(self, marginal: Marginal) -> None:
        self.marginal, self.tiers = marginal, marginal.tiers
        self.noise = [
            math.sqrt(np.count_nonzero(t.members @ marginal.counts) / marginal.counts.sum())
            for t in self.tiers
        ]
        self.limits = np.array([tier.search_limit for tier in self.tiers])
        self.free = np.array([[True, tier.process is not None] for tier in self.tiers])
        self._gain = functools.cache(lambda at, value: self.tiers[at].gain(value))

    def hyper(self, point: Array) -> Hyper:
        values = self.limits * np.sin(point[:, 1])
        gains = [self._gain(at, float(value)) for at, value in enumerate(values)]
        return Hyper(np.abs(np.sinh(np.clip(point[:, 0], -20, 20))) * self.noise / gains, values)

    def point(self, hyper: Hyper) -> Array:
        gains = [self._gain(at, float(value)) for at, value in enumerate(hyper.values)]
        sines = hyper.values / np.where(self.limits > 0, self.limits, 1.0)
        return np.column_stack([np.arcsinh(hyper.ratios * gains / self.noise), np.arcsin(sines)])

    def value(self, point: Array) -> float:
        return max(self.marginal.value(self.hyper(point)), -1e100)

    def scan(self, point: Array, at: int) -> list[tuple[float, Array]]:
        """The peaks of a grid over one level's parameters, with the others held."""
        spatial = self.tiers[at].process
        grid = (0.0,) if spatial is None else spatial.search_grid
        between = np.linspace(_STRENGTHS[0], _STRENGTHS[-1], 250)

        def highest(angle: float) -> tuple[float, Array]:
            trial, values = point.copy(), []
            for strength in _STRENGTHS:
                trial[at] = strength, angle
                values.append(self.value(trial))
                if values[-1] < max(values) - 30:
                    break
            seen = between[between <= _STRENGTHS[len(values) - 1]]
            curve = scipy.interpolate.CubicSpline(
                _STRENGTHS[: len(values)], np.maximum(values, max(values) - 1e4)
            )
            trial[at, 0] = seen[curve(seen).argmax()]
            return self.value(trial), trial

        angles = np.arcsin(grid).tolist()
        best = _outwards(highest, angles) if spatial and spatial.is_probed else list(map(highest, angles))
        peaks = [best[peak[0]] for peak in grid_peaks(np.array([value for value, _ in best]))]
        return [peak for peak in peaks if peak[0] > peaks[0][0] - 5]

    def climb(self, start: Array) -> Maximum:
        end = climb(lambda x: self.value(self._placed(start, x)), start[self.free], _STEP)
        return Maximum(self._placed(start, end.point), end.value, end.converged)

    def maximum(self) -> Found:
        """The global maximum."""
        point = np.column_stack([np.full(len(self.tiers), 0.5), np.zeros(len(self.tiers))])
        for at in reversed(range(1, len(self.tiers))):
            point = self.scan(point, at)[0][1]
        ends = self._climbed([peak for _, peak in self.scan(point, 0)])
        for _ in range(3 * (len(self.tiers) > 1)):
            best = ends[0]
            ends = self._climbed(self._challengers(best), ends)
            if ends[0].value < best.value + 1e-5:
                break
        return self._settled(ends)

    def _climbed(self, starts: Sequence[Array], known: Sequence[Maximum] = ()) -> list[Maximum]:
        def place(point: Array) -> Array:
            return np.r_[np.abs(point[:, 0]), np.sin(point[:, 1])]

        return search(starts, lambda start, _: self.climb(start), place, known)

    def _challengers(self, best: Maximum) -> list[Array]:
        """The peaks of each level's scan that beat the best end, or lie elsewhere and not far below it."""
        starts = []
        for at in range(len(self.tiers)):
            for height, peak in self.scan(best.point, at):
                apart = np.abs(np.sin(peak[at, 1]) - np.sin(best.point[at, 1])) > 0.3
                if height > best.value + 1e-6 or (apart and height > best.value - 2):
                    starts.append(peak)
        return starts

    def _settled(self, ends: Sequence[Maximum]) -> Found:
        """The best maximum, with variances that add nothing set to exactly zero."""
        best = ends[0]
        point = best.point
        for at in range(len(self.tiers)):
            trial = point.copy()
            trial[at] = 0.0
            if abs(point[at, 0]) < 0.05 and self.value(trial) > best.value - 1e-7:
                point = trial
        rivals = [end for end in ends[1:] if end.converged and are_apart(end.point, point)]
        return Found(self.hyper(point), point, best.converged, self.weighed(best, rivals))

    def weighed(self, best: Maximum, rivals: Sequence[Maximum]) -> tuple[Maximum, ...]:
        """The best end and those rivals in which every level has a variance, each with its width."""

        def with_width(end: Maximum) -> Maximum:
            def value(x: Array) -> float:
                return self.value(self._placed(end.point, x))

            x = end.point[self.free]
            bends = np.abs(np.linalg.eigvalsh(differences(value, x, np.full(len(x), _STEP))[1]))
            # A flat direction is no wider than the coordinates' range.
            return replace(end, volume=-np.log(np.maximum(bends, 1.0)).sum() / 2)

        rivals = [end for end in rivals if (np.abs(end.point[:, 0]) > 0.05).all()]
        return tuple(map(with_width, [best, *rivals])) if rivals else (best,)

    def _placed(self, point: Array, x: Array) -> Array:
        """The point with x as its free coordinates."""
        placed = point.copy()
        placed[self.free] = x
        return placed


def _outwards(
    highest: Callable[[float], tuple[float, Array]], angles: list[float]
) -> list[tuple[float, Array]]:
    """From zero to each side, until the likelihood has fallen far. Beyond that, iterations are long or fail."""
    found = {0.0: highest(0.0)}
    for side in ([a for a in reversed(angles) if a < 0], [a for a in angles if a > 0]):
        with contextlib.suppress(Unsettled):  # the climb meets it again if the maximum lies there
            for angle in side:
                found[angle] = highest(angle)
                if found[angle][0] < max(value for value, _ in found.values()) - 30:
                    break
    return [found[angle] for angle in sorted(found)]


def are_apart(one: Array, other: Array) -> bool:
    """Whether a level with a variance at the first point has another spatial parameter at the second."""
    return bool(((np.abs(np.sin(one[:, 1]) - np.sin(other[:, 1])) > 0.1) & (np.abs(one[:, 0]) > 0.05)).any())


@dataclass(frozen=True)
class Solution:
    """The estimate, with the Gaussian model (for other families, the working one) that it maximises."""

    marginal: Marginal
    found: Found
    loglik: float
    settled: bool = True
    of_family: Mapping[str, float] = field(default_factory=dict)


def maximum_likelihood(marginal: Marginal) -> Solution:
    found = Search(marginal).maximum()
    return Solution(marginal, found, marginal.value(found.hyper))
