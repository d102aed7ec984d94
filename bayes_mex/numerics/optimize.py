"""Maximisation and root finding in a few parameters."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import scipy.ndimage
import scipy.optimize

from bayes_mex.numerics.arrays import Array, is_positive_definite


@dataclass(frozen=True)
class Maximum:
    """Where a search ended. Only a converged one is a local maximum.

    `hessian` is the curvature there, and `volume` the log of the width in any parameters that were solved out.
    """

    point: Array
    value: float
    converged: bool
    hessian: Array | None = field(default=None, kw_only=True)
    volume: float = field(default=0.0, kw_only=True)

    @property
    def log_mass(self) -> float:
        """Laplace's approximation of the integral around the maximum, up to a constant."""
        width = 0.0 if self.hessian is None else -np.linalg.slogdet(self.hessian)[1] / 2
        return float(self.value + width + self.volume)


End = TypeVar("End", bound=Maximum)


def search(
    starts: Iterable[Array],
    climb: Callable[[Array, Sequence[End]], End],
    place: Callable[[Array], Array],
    known: Sequence[End] = (),
    bonus: float = 0.0,
) -> list[End]:
    """Climb from each start, and return the distinct ends, best first, with those already `known`.

    `climb` also receives the ends so far. Two ends are the same if `place` puts their points within
    0.001 of each other. A converged end outranks one that stalled up to `bonus` higher.
    """
    ends = list(known)
    for start in starts:
        ends.append(climb(start, ends))
        ends.sort(key=lambda end: -end.value - bonus * end.converged)
        ends = distinct(ends, place)
    return ends


def distinct(ends: Sequence[End], place: Callable[[Array], Array]) -> list[End]:
    """The ends without those that repeat an earlier one. Of two at one place, a converged one stays."""
    kept: list[End] = []
    for end in ends:
        twins = [at for at, other in enumerate(kept) if same_place(end.point, other.point, place)]
        if not twins:
            kept.append(end)
        elif end.converged and not kept[twins[0]].converged:
            kept[twins[0]] = end
    return kept


def same_place(one: Array, other: Array, place: Callable[[Array], Array]) -> bool:
    return bool((np.abs(place(one) - place(other)) < 1e-3).all())


def maximize(
    objective: Callable[[Array], tuple[float, Array, Array]],
    start: Array,
    scale: Array,
    bound: Array,
    centre: Array | float = 0.0,
) -> Maximum:
    """Newton's method on a log-likelihood that returns its value, gradient and Hessian.

    No step is longer than `scale`, and the point stays strictly within ± `bound` of `centre`.
    """
    point = np.array(start, dtype=float)
    value, gradient, hessian = objective(point)
    for _ in range(100):
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            break
        size = np.sqrt(np.abs(np.diag(hessian))) + 1e-300
        curvatures, directions = np.linalg.eigh(hessian / np.outer(size, size))
        step = directions @ (directions.T @ (gradient / size) / np.maximum(np.abs(curvatures), 1e-12)) / size
        gain = float(gradient @ step)
        if gain < 1e-9:  # within 3e-5 standard errors; the last step squares that
            inside = bool((np.abs(point + step - centre) < bound).all())
            converged = inside and is_positive_definite(-hessian)
            return Maximum(point + step * inside, value, converged, hessian=hessian)
        room = np.minimum(scale, 0.8 * (bound - (point - centre) * np.sign(step)))
        if (room < 1e-7 * scale).any():
            break
        step /= max(1.0, float(np.max(np.abs(step) / room)))
        for _ in range(30):
            trial = objective(point + step)
            # Close to the maximum, rounding in the value can exceed the gain.
            if trial[0] >= value or (gain < 1e-4 and np.isfinite(trial[0])):
                break
            step /= 3
        else:
            break
        point = point + step
        value, gradient, hessian = trial
    return Maximum(point, value, False)


def grid_peaks(values: Array, most: int = 3) -> list[tuple[int, ...]]:
    """The indices of the highest local maxima of values on a grid, best first."""
    values = np.where(np.isfinite(values), values, -np.inf)
    cross = scipy.ndimage.generate_binary_structure(values.ndim, 1)
    peaks = np.argwhere(values >= scipy.ndimage.maximum_filter(values, footprint=cross, mode="nearest"))
    return sorted((tuple(peak) for peak in peaks), key=lambda peak: -values[peak])[:most]


def jacobian(function: Callable[[Array], Array], point: Array, steps: Array) -> Array:
    """Central differences, a column for each coordinate."""
    shifts = np.diag(steps)
    return np.column_stack(
        [(function(point + h) - function(point - h)) / (2 * s) for h, s in zip(shifts, steps, strict=True)]
    )


def differences(function: Callable[[Array], float], point: Array, steps: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian, by central differences."""
    shifts, here = np.diag(steps), function(point)
    above, below = (np.array([function(point + sign * shift) for shift in shifts]) for sign in (1, -1))
    bends = above + below - 2 * here
    hessian = np.diag(bends)
    for i, j in zip(*np.triu_indices(len(point), 1), strict=True):
        both = function(point + (shifts[i] + shifts[j])) + function(point - (shifts[i] + shifts[j]))
        hessian[i, j] = hessian[j, i] = (both - 2 * here - bends[i] - bends[j]) / 2
    return (above - below) / (2 * steps), hessian / np.outer(steps, steps)


def climb(function: Callable[[Array], float], start: Array, step: float | Array) -> Maximum:
    """Trust-region Newton steps on differences, in coordinates whose scale is about one."""
    steps = np.full(len(start), step)
    cost = functools.cache(lambda x: -function(np.array(x)))
    slopes = functools.cache(lambda x: differences(lambda at: cost(tuple(at)), np.array(x), steps))

    def gain(x: Array) -> float:
        gradient, hessian = slopes(tuple(x))
        curvatures, directions = np.linalg.eigh(hessian)
        if curvatures[0] < -1e-2:
            return math.inf
        return float(((gradient @ directions) ** 2 / np.maximum(np.abs(curvatures), 1e-3)).sum())

    def stop(x: Array) -> None:
        # Differences are exact only to the square of their step, and so is the maximum that they find.
        if gain(x) < 10 * steps.max() ** 4:
            raise StopIteration

    x = scipy.optimize.minimize(
        lambda x: cost(tuple(x)),
        start,
        jac=lambda x: slopes(tuple(x))[0],
        hess=lambda x: slopes(tuple(x))[1],
        method="trust-exact",
        callback=stop,
        options={"initial_trust_radius": 0.3, "max_trust_radius": 1.5, "gtol": 1e-8, "maxiter": 60},
    ).x
    return Maximum(x, -cost(tuple(x)), gain(x) < 1e-4, hessian=-slopes(tuple(x))[1])


def find_root(
    function: Callable[[Array], Array], start: Array, spread: Array, bound: Array, centre: Array | float = 0.0
) -> tuple[Array, bool]:
    """Damped Newton steps on estimating equations. `spread` is roughly the standard errors.

    Returns the last point and whether it is a root.
    """
    point = np.array(start, dtype=float)
    value = function(point)
    for _ in range(50):
        slope = jacobian(function, point, 1e-3 * np.minimum(spread, bound - np.abs(point - centre)))
        if not np.isfinite(slope).all() or np.linalg.cond(slope * np.outer(spread, spread)) > 1e12:
            break
        step = -np.linalg.solve(slope, value)
        length = float(np.max(np.abs(step) / spread))
        if length < 1e-5:
            return point + step, True
        step /= max(1.0, length / 10)
        for _ in range(12):
            if (np.abs(point + step - centre) < bound).all():
                trial = function(point + step)
                if np.max(np.abs(np.linalg.solve(slope, trial)) / spread) < length:
                    break
            step /= 2
        else:
            break
        point, value = point + step, trial
    return point, False
