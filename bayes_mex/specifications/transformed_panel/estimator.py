"""Quasi-maximum likelihood (Su and Yang 2018, section 2), on the standardised scale of `columns`.

The parameters are ordered β, σ, the λs, and the point of the components. Newton's method searches over
the last two, which are called φ here.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_mex.components.transformation import Transformation
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.optimize import Maximum, grid_peaks, jacobian, maximize, search
from bayes_mex.specifications.transformed_panel.components import Components
from bayes_mex.specifications.transformed_panel.expansion import gaussian_loglik

_ZERO = 1e-3  # below this, a coordinate in which the likelihood is even has reached its boundary
_LARGEST_T = 14.0  # beyond it, rounding swamps the idiosyncratic error


@dataclass(frozen=True)
class Solution:
    """A maximum. `free` marks the parameters that are neither held nor at a boundary."""

    values: Array
    loglik: float
    hessian: Array
    free: Array
    converged: bool
    ends: tuple[Maximum, ...] = ()  # of all searches, this one first

    def root(self) -> Array:
        """F with F F' the inverse of the observed information, and zero rows where a parameter is not free."""
        root = np.zeros((len(self.values), int(self.free.sum())))
        root[self.free] = np.linalg.inv(np.linalg.cholesky(-self.hessian[np.ix_(self.free, self.free)])).T
        return root


def _place(phi: Array) -> Array:
    """Searches that end within 0.01 of each other, up to signs, have found the same maximum."""
    return np.abs(phi) / 10


class Likelihood:
    def __init__(self, columns: Transformation, components: Components) -> None:
        self.columns, self.components = columns, components
        self.k, self.n = columns.k, columns.n

    def split(self, values: Array) -> tuple[Array, float, Array, Array]:
        """β, σ, the λs and the point."""
        k, end = self.k, self.k + 1 + self.columns.powers
        return values[:k], float(values[k]), values[k + 1 : end], values[end:]

    def loglik(self, values: Array) -> float:
        beta, sigma, powers, point = self.split(values)
        table, covariance = self.columns.at(powers), self.components.at(point)
        residual = np.r_[-beta, 1][None] @ table[:, :-2]
        squares = covariance.gram(residual, self.components.sums(residual)).item()
        return gaussian_loglik(squares, covariance.logdet, sigma, self.n) + self.n * table[-1, -1]

    def concentrate(self, gram: Array) -> tuple[Array, float]:
        """β and σ from the cross-products of (X, y)."""
        k = self.k
        beta = np.linalg.solve(gram[:k, :k], gram[:k, k])
        return beta, math.sqrt(max(gram[k, k] - gram[k, :k] @ beta, 1e-16 * self.n) / self.n)

    def curvature(self, phi: Array) -> tuple[Array, float, Array, Array]:
        """All parameters with β and σ solved out, and the log-likelihood, its gradient and its Hessian there."""
        columns, k, n, m = self.columns, self.k, self.n, len(self.columns.free)
        powers, point = phi[: columns.powers], phi[columns.powers :]
        table = columns.at(powers)
        table = np.concatenate([table, *columns.derivatives(powers, table)])
        rows, covariance = table[:, :-2], self.components.at(point)
        sums = self.components.sums(rows)
        gram = covariance.gram(rows, sums)
        beta, sigma = self.concentrate(gram)

        # The residual is `weights` @ rows, and `slopes` holds the weights of its derivatives.
        size, start = k + 1 + len(phi), k + 1 + len(powers)
        weights, slopes = np.r_[-beta, 1, np.zeros(2 * m)], np.zeros((len(rows), size))
        slopes[range(k), range(k)] = -1
        pulls, bends = gram @ weights, np.zeros((size, size))
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        for row, (at, index) in enumerate(columns.free.items(), k + 1):
            own = k + 1 + index
            slopes[row, own] = weights[at]
            bends[own, own] += weights[at] * pulls[row + m]
            if at < k:
                bends[at, own] = bends[own, at] = -pulls[row]
            else:
                gradient[own], hessian[own, own] = n * table[row, -1], n * table[row + m, -1]

        # Derivatives of u'Ω⁻¹u / 2 go into `rise` and `bends`, and those of the determinant are added at once.
        rise = slopes.T @ pulls
        bends += slopes.T @ gram @ slopes
        first, second = self._differences(point, sums @ weights[:, None], sums @ slopes)
        rise[start:], bends[start:, start:] = first[:, -2], second[:, :, -2]
        bends[start:, :start] = first[:, :start]
        bends[:start, start:] = first[:, :start].T
        gradient[start:], hessian[start:, start:] = -first[:, -1] / 2, -second[:, :, -1] / 2
        gradient -= rise / sigma**2
        hessian -= bends / sigma**2
        hessian[k] = hessian[:, k] = 2 * rise / sigma**3
        hessian[k, k] = -2 * n / sigma**2
        value = gaussian_loglik(n * sigma**2, covariance.logdet, sigma, n) + n * table[k, -1]
        return np.r_[beta, sigma, phi], value, gradient, hessian

    def _differences(self, point: Array, residual: Array, others: Array) -> tuple[Array, Array]:
        """Two derivatives in the point of v'Ω⁻¹u for the `others` v, of u'Ω⁻¹u / 2 and of log det Ω."""
        left = -np.column_stack([others, residual / 2]).T

        def at(shift: Array) -> Array:
            covariance = self.components.at(point + shift)
            return np.append(left @ covariance.effects(residual), covariance.logdet)

        steps = self.components.steps(point)
        shifts, here = np.diag(steps), at(0 * steps)
        above, below = (np.array([at(sign * shift) for shift in shifts]) for sign in (1, -1))
        bends, second = above + below - 2 * here, np.empty((len(point), len(point), len(here)))
        second[range(len(point)), range(len(point))] = bends
        for i, j in itertools.combinations(range(len(point)), 2):
            both = at(shifts[i] + shifts[j]) + at(-shifts[i] - shifts[j]) - 2 * here
            second[i, j] = second[j, i] = (both - bends[i] - bends[j]) / 2
        return (above - below) / (2 * steps[:, None]), second / np.outer(steps, steps)[:, :, None]

    def _starts(self) -> list[Array]:
        """The peaks over a grid of one common λ."""
        columns, components = self.columns, self.components
        point = np.r_[np.full(components.factors, 1.5), np.zeros(components.size - components.factors)]
        if not columns.powers:
            return [point]
        grid = [0.05, 0.25, 0.5, 1, 2] if columns.even.all() else [-2, -1, -0.45, 0.05, 0.5, 1.05, 2]
        grid, covariance, values = [g for g in grid if abs(g) < columns.bound], components.at(point), []
        for power in grid:
            table = columns.at(np.full(columns.powers, power))
            try:
                sigma = self.concentrate(covariance.gram(table[:, :-2], components.sums(table[:, :-2])))[1]
                values.append(table[-1, -1] - math.log(sigma))
            except np.linalg.LinAlgError:
                values.append(-math.inf)
        return [np.r_[np.full(columns.powers, grid[at]), point] for (at,) in grid_peaks(np.array(values), 2)]

    def _climb(self, start: Array, moving: Array) -> Maximum:
        spatial, solved = self.components.spatial, self.k + 1
        counts = [self.columns.powers, self.components.factors, spatial is not None]
        scale = np.repeat([0.5, 1.0, 0.3 / spatial.scale if spatial else 0], counts)
        reach = min(spatial.bound, 6 / spatial.scale) if spatial else 0
        bound = np.repeat([self.columns.bound, _LARGEST_T, reach], counts)

        def placed(x: Array) -> Array:
            phi = start.copy()
            phi[moving] = x
            return phi

        def objective(x: Array) -> tuple[float, Array, Array]:
            try:
                _, value, gradient, hessian = self.curvature(placed(x))
                cross = hessian[:solved, solved:]
                profile = hessian[solved:, solved:] - cross.T @ np.linalg.solve(
                    hessian[:solved, :solved], cross
                )
            except (np.linalg.LinAlgError, ValueError):
                return -math.inf, x * np.nan, np.outer(x, x) * np.nan
            return value, gradient[solved:][moving], profile[np.ix_(moving, moving)]

        if not moving.any():
            return Maximum(start, objective(start[moving])[0], True)
        with np.errstate(all="ignore"):
            found = maximize(objective, start[moving], scale[moving], bound[moving])
        return Maximum(placed(found.point), found.value, found.converged, hessian=found.hessian)

    def maximum(self, held: Mapping[int, float] | None = None, near: Solution | None = None) -> Solution:
        """The highest maximum, or with some λs `held` the one reached from another solution."""
        powers, factors, spatial = self.columns.powers, self.components.factors, self.components.spatial
        even = np.r_[self.columns.even, np.repeat([True, False], [factors, spatial is not None])]
        moving = np.ones(len(even), dtype=bool)
        starts = self._starts() if near is None else [near.values[self.k + 1 :].copy()]
        if near is not None:
            starts[0][even & (starts[0] < 0.05)] = 0.05  # zero is stationary, so no search would leave it
        for index, value in (held or {}).items():
            moving[index] = False
            for start in starts:
                start[index] = value
        best, *others = search(starts, lambda start, _: self._climb(start, moving), _place)
        if (boundary := moving & even & (np.abs(best.point) < _ZERO)).any():
            boundary[-1] |= bool(spatial and boundary[powers])  # effects of no variance have no dependence
            moving &= ~boundary
            best = self._climb(np.where(boundary, 0.0, best.point), moving)
        phi = np.where(even, np.abs(best.point), best.point)
        values, loglik, _, hessian = self.curvature(phi)
        free = np.r_[np.ones(self.k + 1, dtype=bool), moving]
        return Solution(values, loglik, hessian, free, best.converged, (best, *others))

    def reported(self, values: Array, natural: bool) -> Array:
        """β, the λs, the spatial parameter, each factor's standard deviation and σ, on either scale."""
        beta, sigma, powers, point = self.split(values)
        if natural:
            scaling = self.columns.scaling(powers)
            beta, sigma = scaling.natural(beta), sigma * scaling.scale[-1]
        return np.r_[
            beta, powers, point[self.components.factors :], sigma * self.components.ratios(point), sigma
        ]

    def reported_slopes(self, values: Array, natural: bool) -> Array:
        """The Jacobian of `reported`, with the linear part for β written out: differences would cancel."""
        k, (_, sigma, powers, point) = self.k, self.split(values)
        steps = np.r_[sigma, self.columns.steps / 100, self.components.steps(point) / 10]
        rest = jacobian(lambda x: self.reported(np.r_[values[:k], x], natural), values[k:], steps)
        linear = np.eye(len(values), k)
        if natural:
            scaling = self.columns.scaling(powers)
            linear[:k] -= np.outer(scaling.intercept, scaling.centre[:-1])
            linear *= scaling.scale[-1] / scaling.scale[:-1]
        return np.hstack([linear, rest])
