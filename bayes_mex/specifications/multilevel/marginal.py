"""The Gaussian likelihood with all effects integrated out, from sums by region.

The finest level is integrated out by a `Factor`. The units of the coarser levels are few, and join the
regressors as further columns with a normal prior. Nothing but the constructor depends on the number of people.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from bayes_mex.errors import BayesMexError
from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array, chunks, orthonormalize
from bayes_mex.numerics.factorisations import Factor
from bayes_mex.specifications.multilevel.tiers import Tier

Slice = tuple[Array, float]  # the upper Cholesky factor of the basis's cross-products, and a log-determinant
KEPT_SLICES = 40


@dataclass(frozen=True)
class Hyper:
    """Each level's standard deviation over the residual's, and its spatial parameter (0 if it has none)."""

    ratios: Array
    values: Array


@dataclass(frozen=True)
class Profile:
    """The likelihood's maximum over β and σ. `root` times its transpose is the covariance of β over σ²."""

    loglik: float
    beta: Array
    sigma: float
    root: Array


class Hierarchy:
    """The levels, with the summed weights of each finest region's observations. `units` are the q coarser dummies."""

    def __init__(self, tiers: Sequence[Tier], counts: Array) -> None:
        self.tiers, self.counts = tiers, counts
        units = [tier.members.T.toarray() for tier in tiers[1:]]
        self.units = np.column_stack([np.zeros((len(counts), 0)), *units])
        self.q = self.units.shape[1]
        self._factors = tiers[0].factors(counts)

    def factor(self, ratio: float, value: float) -> Factor:
        return self._factors(float(ratio), float(value))

    def coarse_root(self, hyper: Hyper) -> Array:
        """From standard normal shocks to the coarser levels' effects over σ."""
        root, at = np.zeros((self.q, self.q)), 0
        for tier, ratio, value in zip(self.tiers[1:], hyper.ratios[1:], hyper.values[1:], strict=True):
            root[at : at + tier.size, at : at + tier.size] = ratio * tier.inverse(value)
            at += tier.size
        return root


class Marginal(Hierarchy):
    """With `weights`, the residual variances are their reciprocals and σ is 1.

    Coefficients are worked with as c, where β = start + basis @ c. [units, X @ basis, y − X @ start] has
    the coordinates `coordinates` in an orthonormal basis that begins with the constant and ends with y.
    """

    def __init__(
        self,
        tiers: Sequence[Tier],
        region: Array,
        regressors: Array,
        y: Array,
        weights: Array | None = None,
    ) -> None:
        self.n, self.k, self.known_scale = len(y), regressors.shape[1], weights is not None
        n, k, size = self.n, self.k, tiers[0].size
        weights = np.ones(n) if weights is None else weights
        sums = scipy.sparse.csr_array((weights, (region, np.arange(n))), (size, n))
        super().__init__(tiers, np.bincount(region, weights, size))
        totals = np.column_stack([sums @ regressors, sums @ y])
        self.means = totals / np.where(self.counts > 0, self.counts, 1.0)[:, None]
        within = np.zeros((k + 1, k + 1))
        for part in chunks(n, k + 1, 100_000):
            centred = np.column_stack([regressors[part], y[part]]) - self.means[region[part]]
            within = np.asarray(
                np.linalg.qr(np.vstack([within, np.sqrt(weights[part, None]) * centred]), "r")
            )
        root = np.sqrt(self.counts)[:, None]
        reduced = np.vstack([within, root * self.means])
        columns, self.basis = orthonormalize(reduced[:, :k])
        fitted = columns.T @ reduced[:, k]
        self.start, residual = self.basis @ fitted, reduced[:, k] - columns @ fitted

        between = np.pad(root * np.column_stack([np.ones(size), self.units]), ((k + 1, 0), (0, 0)))
        spanning = np.column_stack([between, columns])
        spanning /= np.maximum(np.linalg.norm(spanning, axis=0), 1e-300)
        constant, rest = spanning[:, :1], spanning[:, 1:]
        vectors, sizes, _ = np.linalg.svd(rest - constant @ (constant.T @ rest), full_matrices=False)
        basis = np.linalg.qr(np.column_stack([constant, vectors[:, sizes > 1e-9], residual]))[0]
        self.coordinates = basis.T @ np.column_stack([between[:, 1:], columns, residual])
        if not self.known_scale:
            self._check_error(within, float(np.linalg.norm(reduced[:, k])))
        self._within, self._between = basis[: k + 1].T @ basis[: k + 1], np.ascontiguousarray(basis[k + 1 :])
        self._slices: dict[tuple[float, float], Slice] = {}

    def _check_error(self, within: Array, size: float) -> None:
        spare = self.n - np.count_nonzero(self.counts) > self.k
        if abs(self.coordinates[-1, -1]) <= 1e-13 * size or (spare and abs(within[-1, -1]) <= 1e-13 * size):
            raise BayesMexError(
                "The regressors and regions explain the outcome exactly, so there is no error to model. Remove "
                "the terms that it was computed from; an outcome that is constant within regions needs one row "
                "for each region, and MESS or SAR."
            )

    def slice(self, ratio: float, value: float) -> Slice:
        """The cross-products with the finest level integrated out."""
        return self.slices([(ratio, value)])[0]

    def slices(self, pairs: Iterable[Sequence[float]]) -> list[Slice]:
        """At several ratios and values, which the cores may share. The newest `KEPT_SLICES` are kept."""

        def computed(key: tuple[float, float]) -> Slice:
            factor = self.factor(*key)
            return np.linalg.cholesky(self._within + factor.gram(self._between)).T, factor.logdet

        keys, process = [(abs(float(ratio)), float(value)) for ratio, value in pairs], self.tiers[0].process
        new = [key for key in dict.fromkeys(keys) if key not in self._slices]
        if len(new) > 1 and process is not None and process.has_concurrent_factors:
            process.logdets(value for _, value in new)
            self._slices.update(zip(new, threads.mapped(computed, new), strict=True))
        else:
            self._slices.update(zip(new, map(computed, new), strict=True))
        found = [self._slices[key] for key in keys]
        for key in list(self._slices)[:-KEPT_SLICES]:
            del self._slices[key]
        return found

    def system(self, hyper: Hyper, given: Slice | None = None) -> tuple[Array, float]:
        """The normal equations of (coarse shocks, c, y) over σ², and the finest level's log-determinant."""
        triangle, logdet = given or self.slice(hyper.ratios[0], hyper.values[0])
        columns = triangle @ self.coordinates
        columns[:, : self.q] = columns[:, : self.q] @ self.coarse_root(hyper)
        matrix = columns.T @ columns
        matrix[np.arange(self.q), np.arange(self.q)] += 1
        return matrix, logdet

    def _reduced(self, hyper: Hyper, given: Slice | None = None) -> tuple[Array, float]:
        """The lower Cholesky factor of [X, y]' Ω⁻¹ [X, y], and log det Ω."""
        matrix, logdet = self.system(hyper, given)
        lower = np.linalg.cholesky(matrix)
        return lower[self.q :, self.q :], logdet + 2 * float(np.log(lower.diagonal()[: self.q]).sum())

    def _concentrated(self, squares: float, logdet: float) -> float:
        if self.known_scale:
            return -0.5 * (logdet + squares)
        return -0.5 * (logdet + self.n * (math.log(2 * math.pi * squares / self.n) + 1))

    def value(self, hyper: Hyper) -> float:
        """The concentrated log-likelihood."""
        try:
            lower, logdet = self._reduced(hyper)
        except np.linalg.LinAlgError:
            return -math.inf
        return self._concentrated(lower[-1, -1] ** 2, logdet)

    def profile(self, hyper: Hyper) -> Profile:
        lower, logdet = self._reduced(hyper)
        root = self.basis @ scipy.linalg.solve_triangular(lower, np.eye(self.k + 1), lower=True)[:-1, :-1].T
        squares = lower[-1, -1] ** 2
        sigma = 1.0 if self.known_scale else math.sqrt(squares / self.n)
        return Profile(self._concentrated(squares, logdet), self.start + root @ lower[-1, :-1], sigma, root)

    def loglik(self, hyper: Hyper, beta: Array, sigma: float, given: Slice | None = None) -> float:
        lower, logdet = self._reduced(hyper, given)
        residual = np.append(np.linalg.solve(self.basis, self.start - beta), 1.0) @ lower / sigma
        return float(-0.5 * (logdet + self.n * math.log(2 * math.pi * sigma**2) + residual @ residual))

    def residual_means(self, beta: Array) -> Array:
        """The regions' mean residuals, a column for each column of β if it has several."""
        return (self.means[:, -1] - (self.means[:, :-1] @ beta).T).T


class Smoother:
    """The law of the effects given the data and all parameters, in units of σ."""

    def __init__(self, levels: Hierarchy, hyper: Hyper) -> None:
        self.counts = levels.counts[:, None]
        self.factor, self.root = levels.factor(hyper.ratios[0], hyper.values[0]), levels.coarse_root(hyper)
        self.loadings = levels.units @ self.root
        # What a coarse shock adds to each region's total once the finest effects have made room for it.
        self.net = self.loadings - self.factor.smooth(self.counts * self.loadings)
        self.shocks = np.linalg.inv(np.eye(levels.q) + self.loadings.T @ (self.counts * self.net))

    @property
    def logdet(self) -> float:
        """log det Ω."""
        return float(self.factor.logdet - np.linalg.slogdet(self.shocks)[1])

    def total(self, means: Array) -> Array:
        """The expected sum of each region's effects, for columns of mean residuals."""
        sums = self.counts * means
        return self.factor.smooth(sums) + self.net @ (self.shocks @ (self.net.T @ sums))

    def pull(self, means: Array) -> Array:
        """J' Ω⁻¹ J @ means."""
        return self.counts * (means - self.total(means))

    def total_variances(self) -> Array:
        return self.factor.variances() + ((self.net @ self.shocks) * self.net).sum(axis=1)
