"""A spatial probit's pairwise likelihood (Heagerty and Lele 1998): that of each two linked outcomes, weighted.

A unit's index is its latent mean over its latent sd. A pair's law depends on two indices and one correlation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.special import log_ndtr, ndtr

from bayes_mex.numerics.arrays import Array, chunks, orthonormalize
from bayes_mex.numerics.latent import LatentLaw
from bayes_mex.numerics.optimize import Maximum, maximize

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_GRID = np.linspace(-5.0, 5.0, 11)  # of the filter's parameter, on its link's scale
_STRONGEST = 0.9999  # correlation
_LEAST_RATIO = 1e-9  # of a pair's probability to that under independence; below it no digit is left
_LOG_ROOT = math.log(2 * math.pi) / 2


def mills(x: Array) -> Array:
    """The slope of log Φ."""
    return np.exp(-x * x / 2 - _LOG_ROOT - log_ndtr(x))


def both_positive(a: Array, b: Array, r: Array) -> tuple[Array, Array]:
    """log Φ₂(a, b; r), by Drezner and Wesolowsky's (1990) integral, and its slopes in a, b and r, a row each."""
    independent, angle = log_ndtr(a) + log_ndtr(b), np.arcsin(r)
    squares, product, ratio = (a * a + b * b) / 2, a * b, np.ones(len(a))
    for node, weight in zip((_NODES + 1) / 2, _WEIGHTS / (4 * math.pi), strict=True):
        sine = np.sin(node * angle)
        exponent = (sine * product - squares) / (1 - sine * sine) - independent
        ratio += weight * angle * np.exp(np.minimum(exponent, 600))
    lost = ratio < _LEAST_RATIO
    logs, rest = independent + np.log(np.maximum(ratio, _LEAST_RATIO)), np.sqrt(1 - r * r)
    exponents = [
        log_ndtr((b - r * a) / rest) - a * a / 2 - _LOG_ROOT,
        log_ndtr((a - r * b) / rest) - b * b / 2 - _LOG_ROOT,
        (r * product - squares) / rest**2 - np.log(rest) - 2 * _LOG_ROOT,
    ]
    slopes = np.exp(np.minimum(exponents - logs, 50))
    slopes[:, lost] = mills(a[lost]), mills(b[lost]), np.zeros(lost.sum())
    return logs, slopes


class Penalty(NamedTuple):
    """Normal priors of the coefficients, and the log prior of the filter's parameter."""

    means: Array
    sds: Array
    of_filter: Callable[[float], float]


@dataclass(frozen=True)
class Reduced:
    """The law of the outcomes at one value of the filter's parameter. The indices are columns @ β + offset."""

    columns: Array
    offset: Array
    correlations: Array


@dataclass(frozen=True)
class Scores:
    """The score as a quadratic function of the 0/1 outcomes, and the expected `information`."""

    level: Array
    by_unit: Array
    by_pair: Array
    information: Array


class Pairwise:
    """Each unit counts once: through its pairs by their `weights`, and by itself for the rest, `alone`."""

    def __init__(self, law: LatentLaw, y: Array, regressors: Array, offset: Array | None) -> None:
        self.law, self.y, self.signs, n = law, y, 2 * y - 1, len(y)
        self._columns = np.column_stack([regressors, np.zeros(n) if offset is None else offset])
        links = scipy.sparse.csr_array((n, n)) if law.filter is None else abs(law.filter.matrix)
        links = links + links.T
        pairs, totals = scipy.sparse.triu(links, 1).tocoo(), links @ np.ones(n)
        self.first, self.second = pairs.row, pairs.col
        self.weights = pairs.data / np.maximum(totals[self.first], totals[self.second])
        self.alone = np.maximum(1 - self._by_unit(self.weights, self.weights), 0)

    def _by_unit(self, of_first: Array, of_second: Array) -> Array:
        n = len(self.y)
        return np.bincount(self.first, of_first, n) + np.bincount(self.second, of_second, n)

    def reduced(self, value: float) -> Reduced:
        sds, correlations = self.law.moments(value, self.first, self.second)
        means = self.law.mean(value, self._columns) / sds[:, None]
        return Reduced(means[:, :-1], means[:, -1], np.clip(correlations, -_STRONGEST, _STRONGEST))

    def _in_indices(self, indices: Array, correlations: Array, columns: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, with its gradient and Hessian along `columns` of changes to the indices."""
        signs, first, second, weights = self.signs, self.first, self.second, self.weights
        x, agree = signs * indices, signs[first] * signs[second]
        a, b, r, own = x[first], x[second], agree * correlations, mills(x)
        logs, (in_a, in_b, in_r) = both_positive(a, b, r)
        slopes = self.alone * own + self._by_unit(weights * in_a, weights * in_b)
        bends = self.alone * own * (x + own) + self._by_unit(
            weights * (in_a * (a + in_a) + r * in_r), weights * (in_b * (b + in_b) + r * in_r)
        )
        across = columns[first].T @ ((weights * agree * (in_r - in_a * in_b))[:, None] * columns[second])
        hessian = across + across.T - columns.T @ (bends[:, None] * columns)
        return float(self.alone @ log_ndtr(x) + weights @ logs), columns.T @ (signs * slopes), hessian

    def coefficients(self, reduced: Reduced, near: Array, penalty: Penalty | None) -> Maximum:
        """The best β, from a start whose indices are close to `near`."""
        if not (k := reduced.columns.shape[1]):
            return Maximum(
                np.zeros(0), self._in_indices(reduced.offset, reduced.correlations, reduced.columns)[0], True
            )
        size = math.sqrt(len(near))
        columns, basis = (size * part for part in orthonormalize(reduced.columns))

        def objective(point: Array) -> tuple[float, Array, Array]:
            value, gradient, hessian = self._in_indices(
                columns @ point + reduced.offset, reduced.correlations, columns
            )
            if penalty is None:
                return value, gradient, hessian
            root, gaps = basis / penalty.sds[:, None], (basis @ point - penalty.means) / penalty.sds
            return value - float(gaps @ gaps) / 2, gradient - root.T @ gaps, hessian - root.T @ root

        start = columns.T @ (near - reduced.offset) / size**2
        found = maximize(objective, start, np.full(k, 3.0), np.abs(start) + 50)
        return Maximum(basis @ found.point, found.value, found.converged)

    def maximum(self, penalty: Penalty | None = None) -> Maximum:
        """Its point has β and then any filter's parameter, which is searched for over its whole range."""
        own, near = self.law.filter, np.zeros(len(self.y))
        if own is None:
            return self.coefficients(self.reduced(0.0), near, penalty)
        tried: dict[float, tuple[Maximum, Array]] = {}

        def cost(linked: float) -> float:
            value = float(own.link.inverse(linked))
            reduced = self.reduced(value)
            start = tried[min(tried, key=lambda other: abs(other - linked))][1] if tried else near
            found = self.coefficients(reduced, start, penalty)
            height = found.value + (0.0 if penalty is None else penalty.of_filter(value))
            tried[linked] = (
                Maximum(np.r_[found.point, value], height, found.converged),
                reduced.columns @ found.point + reduced.offset if found.converged else near,
            )
            return -height

        costs = np.full(len(_GRID), np.inf)
        middle = len(_GRID) // 2
        for side in (range(middle, len(_GRID)), range(middle - 1, -1, -1)):
            for at in side:
                costs[at] = cost(_GRID[at])
                if costs[at] > costs.min() + 20 + 0.02 * len(
                    near
                ):  # far down a slope, where filters are dear
                    break
        best = int(costs.argmin())
        bounds = _GRID[max(best - 1, 0)], _GRID[min(best + 1, len(_GRID) - 1)]
        end = scipy.optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-6}).x
        found, clear = tried[end][0], min(costs[0], costs[-1]) + tried[end][0].value > 1e-3
        return Maximum(found.point, found.value, found.converged and clear)

    def directions(self, point: Array) -> tuple[Array, Array, Array, Array]:
        """The indices and the correlations at a point, and then the slopes of each in every parameter."""
        k, own = self._columns.shape[1] - 1, self.law.filter
        beta, value = point[:k], float(point[k:].sum())
        here = self.reduced(value)
        of_indices, of_correlations = here.columns, np.zeros((len(self.first), k))
        if own is not None:
            step = 1e-4 / own.link.slope(value)
            above, below = self.reduced(value + step), self.reduced(value - step)
            change = (above.columns - below.columns) @ beta + above.offset - below.offset
            of_indices = np.column_stack([of_indices, change / (2 * step)])
            of_correlations = np.column_stack(
                [of_correlations, (above.correlations - below.correlations) / (2 * step)]
            )
        return here.columns @ beta + here.offset, here.correlations, of_indices, of_correlations

    def scores(
        self, indices: Array, correlations: Array, of_indices: Array, of_correlations: Array
    ) -> Scores:
        """For any parameters that move the indices and the correlations by these slopes."""
        first, second, weights = self.first, self.second, self.weights[:, None]
        up, down = mills(indices), mills(-indices)
        level = -(self.alone * down) @ of_indices
        by_unit = (self.alone * (up + down))[:, None] * of_indices
        information = of_indices.T @ ((self.alone * up * down)[:, None] * of_indices)
        cells = {}
        for s, t in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            logs, slopes = both_positive(s * indices[first], t * indices[second], s * t * correlations)
            in_a, in_b, in_r = slopes[:, :, None]
            score = (
                s * in_a * of_indices[first] + t * in_b * of_indices[second] + s * t * in_r * of_correlations
            )
            cells[s, t] = weights * score
            information += cells[s, t].T @ (np.exp(logs)[:, None] * score)
        np.add.at(by_unit, first, cells[1, -1] - cells[-1, -1])
        np.add.at(by_unit, second, cells[-1, 1] - cells[-1, -1])
        by_pair = cells[1, 1] - cells[1, -1] - cells[-1, 1] + cells[-1, -1]
        return Scores(level + cells[-1, -1].sum(axis=0), by_unit, by_pair, information)

    def score_of(self, scores: Scores, ones: Array) -> Array:
        """A row for each column of outcomes, which are booleans."""
        return (
            scores.level + ones.T @ scores.by_unit + (ones[self.first] & ones[self.second]).T @ scores.by_pair
        )

    def simulated_scores(self, scores: Scores, point: Array, count: int) -> Array:
        """The scores of outcomes that are drawn from the model at a point, a row each."""
        k, n, rng = self._columns.shape[1] - 1, len(self.y), np.random.default_rng(0)
        value = float(point[k:].sum())
        means = self.law.mean(value, self._columns @ np.r_[point[:k], 1.0])
        # Units get their shocks by rank, so that the order of the rows does not matter, short of ties.
        keys = self.law.noise(value, self.signs).round(6), self.signs, ndtr(means).round(6)
        ranks = np.argsort(np.lexsort(keys))
        rows = []
        for part in chunks(count, n + len(self.first), 1_000_000):
            shocks = rng.standard_normal((part.stop - part.start, n)).T[ranks]
            rows.append(self.score_of(scores, means[:, None] + self.law.noise(value, shocks) > 0))
        return np.vstack(rows)
