"""The conditional likelihood, its maxima, and the roots of the adjusted score (Yang 2022).

Forward orthogonal deviations give the same sums of squares as the paper's first differences weighted
by B⁻¹, so no matrix of order n(T − 1) is needed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_mex.components.process import Process
from bayes_mex.numerics import tall
from bayes_mex.numerics.arrays import Array, Projection, orthonormalize
from bayes_mex.numerics.filters import Path
from bayes_mex.numerics.optimize import Maximum, distinct, grid_peaks, maximize, search
from bayes_mex.numerics.two_way import log_gain
from bayes_mex.specifications.dynamic_panel.adjustment import Adjustment
from bayes_mex.specifications.dynamic_panel.layout import deviations, stacked
from bayes_mex.specifications.dynamic_panel.transition import ERROR, LAG, SPACE_TIME, Transition

Objective = Callable[[Array], tuple[float, Array, Array]]
_DEPTH = 24.5  # a fall in the log-likelihood of seven standard errors


@dataclass(frozen=True)
class Point:
    """The conditional likelihood at one θ, with β and σ solved out. β refers to the orthonormal regressors."""

    theta: Array
    coefficients: Array
    sigma: float
    loglik: float
    score: Array  # in the free elements of θ
    information: Array  # minus the Hessian in (β, free θ, σ)

    @property
    def hessian(self) -> Array:
        """That of the profile likelihood."""
        k, whole = len(self.coefficients), self.information
        rest = [*range(k), len(whole) - 1]
        cross = whole[rest, k:-1]
        return cross.T @ np.linalg.solve(whole[np.ix_(rest, rest)], cross) - whole[k:-1, k:-1]


def _joined(columns: Array, *more: Array) -> Array:
    """Units by periods by columns, with further columns. Piece by piece, the scattered writes stay in the cache."""
    k = columns.shape[2]
    whole = np.empty((*columns.shape[:2], k + len(more)))

    def fill(rows: slice) -> None:
        whole[rows, :, :k] = columns[rows]
        for at, column in enumerate(more, k):
            whole[rows, :, at] = column[rows]

    tall.over_rows(fill, len(whole), tall.width_of(whole, whole))
    return whole


class Likelihood:
    """`y` is units by periods 0 … T, and `regressors` units by periods 1 … T by terms."""

    def __init__(self, y: Array, regressors: Array, transition: Transition) -> None:
        self.transition, self.levels, self.regressors = transition, y, regressors
        self.y, self.before = deviations(y[:, 1:]), deviations(y[:, :-1])
        columns, self.basis = orthonormalize(stacked(deviations(regressors)))
        self.columns = columns.reshape(*self.y.shape, len(self.basis))
        self.copies = self.y.shape[1]
        self._last: Point | None = None
        self.dof = transition.free_units * self.copies
        self.step = np.array([0.25, 0.5, 0.5, 1.0])[transition.free] / transition.scales[transition.free]
        self.bound = np.minimum(transition.bounds, [np.inf, *(12 / transition.scales[1:])])[transition.free]

    @property
    def _determined(self) -> dict[int, Process]:
        """The filters that have a Jacobian, by their place in θ."""
        return {at: own for at, own in self.transition.filters.items() if at != SPACE_TIME}

    def _logdet(self, theta: Array) -> float:
        return self.copies * sum(own.logdet(float(theta[at])) for at, own in self._determined.items())

    def _removed(self, theta: Array) -> Array:
        """What the two-way transformation takes from each log-determinant and its two derivatives."""
        removed = np.zeros((4, 3))
        for at, own in self._determined.items() if self.transition.two_way else ():
            removed[at] = self.copies * log_gain(own, float(theta[at]))
        return removed

    def _profiled(self, theta: Array, squares: float) -> float:
        logdet = self._logdet(theta) - float(self._removed(theta)[:, 0].sum())
        return logdet - self.dof / 2 * (math.log(2 * math.pi * squares / self.dof) + 1)

    def disturbances(self, theta: Array, beta: Array) -> Array:
        """S y − A y₋₁ − X β, in deviations."""
        fitted = self.transition.carry(theta, self.before) + self.columns @ np.linalg.solve(self.basis, beta)
        return self.transition.apply(LAG, theta[LAG], self.y) - fitted

    def exact(self, theta: Array, beta: Array, sigma: float) -> float:
        """The log-density of all deviations, given the period effects in β, as the posterior has it."""
        eps = self.transition.apply(ERROR, theta[ERROR], self.disturbances(theta, beta))
        level = self._logdet(theta) - self.y.size / 2 * math.log(2 * math.pi * sigma**2)
        return level - float(np.vdot(eps, eps)) / (2 * sigma**2)

    def at(self, theta: Array) -> Point:
        """The last is kept, because a search for a root starts where that for a maximum has ended."""
        if (last := self._last) is None or not np.array_equal(last.theta, theta):
            self._last = last = self._point(theta.copy())
        return last

    @cached_property
    def _paths(self) -> dict[int, Path]:
        """In a large network, the lag's path on y and the space-time term's on y₋₁."""
        transition, paths = self.transition, {}
        for which, x in () if transition.small else ((LAG, self.y), (SPACE_TIME, self.before)):
            if own := transition.common or transition.filters.get(which):
                paths[which] = own.path(x, 0.0)
        return paths

    def release(self) -> None:
        """Free the memory that searches have taken."""
        self.__dict__.pop("_paths", None)

    def _filtered(self, which: int, value: float, x: Array) -> tuple[Array, ...]:
        """The filter on its own x, and the two derivatives if the model has that filter."""
        if which in self._paths:
            return self._paths[which].with_derivatives(value)
        filtered, transition = self.transition.apply(which, value, x), self.transition
        return filtered, *(transition.derivatives(which, x, filtered) if which in transition.filters else ())

    def _point(self, theta: Array) -> Point:
        transition, k = self.transition, len(self.basis)
        # An error filter that commutes with the others acts early: its value is added to theirs.
        is_early = transition.error is not None and transition.common is not None
        early = theta[ERROR] * is_early
        before = self._paths[SPACE_TIME](early) if is_early else self.before
        columns = transition.apply(ERROR, early, self.columns) if is_early else self.columns
        lagged, *of_lag = self._filtered(LAG, theta[LAG] + early, self.y)
        moved, *of_move = self._filtered(SPACE_TIME, theta[SPACE_TIME] + early, self.before)
        target = lagged - theta[0] * before - transition.sign * (moved - before)
        slopes, curves = [-before], {}
        for which, derivatives, sign in ((LAG, of_lag, 1), (SPACE_TIME, of_move, -transition.sign)):
            if which in transition.filters:
                curves[k + len(slopes)] = sign * derivatives[1]
                slopes.append(sign * derivatives[0])
        # The columns are the slopes of the disturbances in β and θ, and last the disturbances themselves.
        plain = _joined(-columns, *slopes, target)
        white = plain if is_early else transition.apply(ERROR, theta[ERROR], plain)
        coefficients, residual = Projection(-stacked(white[..., :k])).split(white[..., -1].ravel())
        eps = residual.reshape(self.y.shape)
        size = k + len(transition.free)
        second, first = np.zeros((size, size)), white[..., :-1]
        if curves:
            pull = eps if is_early else transition.apply(ERROR, theta[ERROR], eps, True)
            for at, curve in curves.items():
                second[at, at] = np.vdot(pull, curve)
        if transition.error:
            plain[..., -1], white[..., -1] = target - columns @ coefficients, eps
            # The filter's slope is W R for an exponential and else −W, so one product with W' serves all columns.
            back = transition.error.lag(eps, transpose=True).ravel()
            second[-1] = second[:, -1] = (
                back @ stacked(white) if transition.mess else -(back @ stacked(plain))
            )
            slope = transition.slope(ERROR, plain[..., -1], eps)
            second[-1, -1] = back @ slope.ravel() if transition.mess else 0.0
            first = _joined(first, slope)
        first, variance = stacked(first), max(float(residual @ residual), 1e-300) / self.dof
        sigma, pulls = math.sqrt(variance), residual @ first / variance
        determinants = np.zeros((4, 2))
        for which, own in self._determined.items():
            determinants[which] = own.logdet_derivatives(float(theta[which]))
        determinants = (self.copies * determinants - self._removed(theta)[:, 1:])[transition.free]
        information = np.empty((size + 1, size + 1))
        information[:-1, :-1] = (tall.cross(first, first) + second) / variance
        information[k:-1, k:-1] -= np.diag(determinants[:, 1])
        information[-1] = information[:, -1] = np.r_[-2 * pulls / sigma, 2 * self.dof / variance]
        loglik = self._profiled(theta, self.dof * variance)
        return Point(theta, coefficients, sigma, loglik, determinants[:, 0] - pulls[k:], information)

    def _starts(self) -> list[Array]:
        """The peaks of a grid over the lag and error terms, which can trade places."""
        transition, size = self.transition, 11 if self.dof < 20_000 else 5
        if not (transition.lag and transition.error):
            size = 5
        reach = np.minimum(0.9 * transition.bounds, 2 / transition.scales)
        lags, errors = (
            np.linspace(-reach[at], reach[at], size) if at in transition.filters else np.zeros(1)
            for at in (LAG, ERROR)
        )
        # The space-time term is solved out to first order, so that it needs no grid.
        linear = [self.before, *([transition.space_time.lag(self.before)] if transition.space_time else [])]
        lagged = transition.at_each(LAG, lags, self.y)
        plain = np.concatenate([np.stack([*lagged, *linear], axis=2), self.columns], axis=2)
        count, rounding = len(lagged), np.finfo(float).eps * self.y.size
        values, points = np.empty((count, len(errors))), np.zeros((count, len(errors), 4))
        for j, (error, whole) in enumerate(
            zip(errors, transition.at_each(ERROR, errors, plain), strict=True)
        ):
            white = tall.triangle(stacked(whole))  # it has the columns' lengths and angles, in a few rows
            norms = np.linalg.norm(white[:, count:], axis=0) + 1e-300
            fit = (
                np.linalg.lstsq(white[:, count:] / norms, white[:, :count], rcond=rounding)[0]
                / norms[:, None]
            )
            squares = ((white[:, :count] - white[:, count:] @ fit) ** 2).sum(axis=0) + 1e-300
            points[:, j, 0], points[:, j, LAG], points[:, j, ERROR] = fit[0], lags, error
            if transition.space_time:
                scale = transition.scales[SPACE_TIME]
                points[:, j, SPACE_TIME] = np.arcsinh(fit[1] * scale) / scale if transition.mess else fit[1]
            values[:, j] = list(map(self._profiled, points[:, j], squares))
        return [
            np.clip(points[peak][transition.free], -0.9 * self.bound, 0.9 * self.bound)
            for peak in grid_peaks(values)
        ]

    def _conditional(self, free: Array) -> tuple[float, Array, Array]:
        here = self.at(self.transition.whole(free))
        return here.loglik, here.score, here.hessian

    @cached_property
    def maxima(self) -> list[Maximum]:
        """The distinct ends of searches for the conditional QMLE, highest first."""
        return search(
            self._starts(),
            lambda start, _: maximize(self._conditional, start, 2 * self.step, self.bound),
            self.place,
        )

    def place(self, free: Array) -> Array:
        """The free elements of θ in units that do not depend on the weights' scale."""
        return free / self.step

    def roots(self, adjustment: Adjustment) -> list[Maximum]:
        """The roots that continue from the conditional maxima, provided that the highest maximum has one."""
        best, *others = self.maxima
        first = self.root(adjustment, best) if best.converged else best
        if not first.converged:
            return []
        starts = [start for start in others if start.converged and start.value >= best.value - 30]
        ends = [self.root(adjustment, start) for start in starts]
        return distinct([first, *(end for end in ends if end.converged)], self.place)

    def adjustment_terms(
        self, adjustment: Adjustment, theta: Array, rough: bool = False
    ) -> tuple[float, Array, Array]:
        """The adjustment with its derivatives in the free elements of θ."""
        value, gradient, hessian = adjustment.derivatives(theta, rough)
        free = self.transition.free
        return value, np.pad(gradient, (0, 1))[free], np.pad(hessian, (0, 1))[np.ix_(free, free)]

    def root(self, adjustment: Adjustment, start: Maximum) -> Maximum:
        """Climb the adjusted likelihood from a conditional maximum.

        The adjusted likelihood is unbounded, and its local maximum lies where the conditional one is still
        concave, so within twice its least sum of squares. A climb that passes three times that has no end.
        """

        def objective(free: Array) -> tuple[float, Array, Array]:
            conditional = self._conditional(free)
            if conditional[0] < start.value - self.dof / 2 * math.log(3):
                return math.inf, np.full(len(free), np.nan), conditional[2]
            value, gradient, hessian = self.adjustment_terms(adjustment, self.transition.whole(free), True)
            return conditional[0] + value, conditional[1] + gradient, conditional[2] + hessian

        return maximize(objective, start.point, self.step, self.bound)

    def ceiling(self, adjustment: Adjustment, root: Array) -> float:
        """The adjustment where the root's basin ends: at the saddle beyond it, or seven standard errors out.

        Held below this value the adjustment cannot outgrow the likelihood, so the posterior is proper.
        """
        whole = self.transition.whole
        loglik, _, curvature = self._conditional(root)
        level, gradient, hessian = self.adjustment_terms(adjustment, whole(root))
        top, direction = loglik + level, np.linalg.solve(-curvature - hessian, gradient)
        far = root + direction * math.sqrt(2 * _DEPTH / (gradient @ direction))
        if (np.abs(far) < self.bound).all():
            value = adjustment.value(whole(far))
            if 0.75 * _DEPTH < top - self._conditional(far)[0] - value < 1.15 * _DEPTH:
                return value  # as a quadratic would
        # Follow the valley: the best fit for each value of the adjustment, which a penalty holds in place.
        spread = math.sqrt(abs(gradient @ np.linalg.solve(curvature, gradient)))
        point, height, target = root, top, level

        def held(free: Array) -> tuple[float, Array, Array]:
            fit, score, curve = self._conditional(free)
            value, slope, bend = self.adjustment_terms(adjustment, whole(free), True)
            excess = 4 * (value - target) / spread**2
            curve = curve + (1 - excess) * bend - 4 * np.outer(slope, slope) / spread**2
            return fit + value - excess * (value - target) / 2, score + (1 - excess) * slope, curve

        for count in range(60):
            target = level + spread * 0.5 * 1.15**count
            point = maximize(held, point, self.step, self.bound).point
            value = adjustment.value(whole(point))
            reached = self._conditional(point)[0] + value
            if not reached < height:
                break
            level, height = value, reached
            if height < top - _DEPTH:
                break
        return level
