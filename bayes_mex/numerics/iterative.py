"""The `Factor` of matrix-exponential effects that are too many for a dense matrix.

With K = S⁻¹S⁻ᵀ, the regional means times √N have the covariance σ² C, for C = I + r² √N K √N. Everything
follows from products with C, between sparse triangular matrices G that nearly whiten it. Unlike S'S + r² N, it
stays well conditioned when regions are empty or effects are weak. What G leaves of the log-determinant, and
the diagonal of V, come from fixed probes, so they are smooth in the parameters. This module imports numba.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache

import numpy as np

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.factorisations import Factor, Unsettled, kept_share
from bayes_mex.numerics.filters import BLOCK_WIDTH, Filter
from bayes_mex.numerics.krylov import Iterated, Operator, conjugate_gradients, log_quadratures
from bayes_mex.numerics.probing import Probes, other_signs, random_signs, squared_rows
from bayes_mex.numerics.whitening import earlier_neighbours, whitener

# Of the residuals. The errors of `gram` and `logdet` are about the squares of theirs.
_SMOOTH, _GRAM, _LOGDET, _VARIANCES = 1e-10, 1e-7, 2e-5, 1e-6
_MOST_STEPS = 300  # a usual dependence takes 5 to 30


class Probed:
    """A filter with its probes. A trace needs fewer than a diagonal, because its errors average out."""

    def __init__(self, spatial: Filter) -> None:
        self.filter, matrix = spatial, spatial.matrix
        blocks = int(np.clip(round(matrix.nnz / spatial.n / 8), 1, 4))
        self.for_traces = Probes([matrix], 2 * blocks * BLOCK_WIDTH)
        self.for_diagonals = Probes([matrix], 4 * blocks * BLOCK_WIDTH)
        self.pattern = earlier_neighbours(matrix, 8 + 4 * blocks)
        self._roots: dict[float, Array] = {}

    def rough_root(self, value: float) -> Array:
        """F with F F' near K among neighbours. Sharing the signs of other probes would bias their results."""
        if (root := self._roots.get(value)) is None:
            if len(self._roots) >= 3:
                self._roots.clear()
            blocks = self.for_diagonals.blocks(random_signs(self.filter.n, 2))
            root = self._roots[value] = np.hstack([self.filter.solve(value, block) for block in blocks])
        return root

    def factors(self, counts: Array) -> Callable[[float, float], Factor]:
        """The last few are kept with what they have found, since differences come back to them."""
        return lru_cache(maxsize=12)(lambda ratio, value: Iterative(counts, ratio, value, self))

    def rough_inverses(self, counts: Array) -> Callable[[Array, Array], Operator]:
        """Nearly (S'S + r² N)⁻¹, for a batch of like ratios and values. It preconditions draws of the effects."""

        @lru_cache(maxsize=8)
        def at(log_ratio: float, value: float) -> Operator:
            root = np.hstack([self.filter.apply(value, block, True) for block in self.for_diagonals.blocks()])
            scale = (math.exp(2 * log_ratio) * counts + 1e-6 * np.square(root).sum(axis=1))[:, None] ** -0.5
            lower = whitener(self.pattern, scale * root)
            return lambda columns: scale * (lower.T @ (lower @ (scale * columns)))

        def rounded(values: Array, step: float) -> float:
            return step * round(float(np.median(values)) / step)

        return lambda ratios, values: at(
            rounded(np.log(ratios + 1e-100), 0.2), rounded(values, 0.2 / self.filter.scale)
        )

    def squared_rows(self, value: float, transpose: bool, signs: Array | None = None) -> Array:
        """The diagonal of S S', or with `transpose` of S'S. As a sum of squares, it is positive."""
        blocks = self.for_diagonals.blocks(signs)
        return squared_rows(self.filter.apply(value, block, transpose) for block in blocks)

    def squared_rows_error(self, value: float, transpose: bool) -> float:
        """Its root-mean-square relative error."""
        first, second = (
            self.squared_rows(value, transpose, own) for own in (None, other_signs(self.filter.n))
        )
        return float(np.sqrt(np.mean(np.log(first / second) ** 2) / 2))


def _narrow(columns: Array) -> Iterator[Array]:
    """Blocks that fit in the cache."""
    for first in range(0, max(columns.shape[1], 1), BLOCK_WIDTH):
        yield columns[:, first : first + BLOCK_WIDTH]


class Iterative(Factor):
    """Nothing is solved before it is asked for."""

    def __init__(self, counts: Array, ratio: float, value: float, probed: Probed) -> None:
        self.counts, self._ratio, self._value, self._probed = counts, ratio, value, probed
        root = probed.rough_root(value)
        self._gains = np.einsum("ij,ij->i", root, root)[:, None]  # nearly the diagonal of K
        self._share = kept_share(counts[:, None] * self._gains, ratio)  # and the reciprocal of C's
        self._loading = ratio * np.sqrt(counts)[:, None]
        self._whitener = whitener(probed.pattern, self._loading * root)

    def _prior(self, columns: Array) -> Array:
        """K @ columns."""
        spatial = self._probed.filter
        return spatial.solve(self._value, spatial.solve(self._value, columns, transpose=True))

    def _times(self, columns: Array) -> Array:
        """G C G' @ columns."""
        spread = self._whitener.T @ columns
        spread += self._loading * self._prior(self._loading * spread)
        return self._whitener @ spread

    def _settled(self, found: Iterated) -> Array:
        if not found.settled.all():
            raise Unsettled(
                f"The {len(self.counts):,} matrix-exponential effects cannot be integrated out at alpha = "
                f"{self._value:.3g}: so strong a dependence is beyond the iterations that this size needs. Use "
                "process='sar'. If estimate() succeeds, so may fit(likelihood='direct') or a tighter prior on alpha."
            )
        return found.values

    def _solve(self, right: Array, tolerance: float) -> Array:
        found = (
            conjugate_gradients(self._times, part, None, tolerance, 0.0, _MOST_STEPS)
            for part in _narrow(right)
        )
        return np.hstack([self._settled(part) for part in found])

    def _smooth(self, columns: Array, tolerance: float) -> Array:
        """V c = r² K (a + √N C⁻¹ (b − r² √N K a)) if c = a + √N b. With a as below, nothing large cancels."""
        kept = self._share * columns
        right = self._whitener @ (self._loading * (self._gains * kept - self._prior(kept)))
        solved = self._whitener.T @ self._solve(right, tolerance)
        return self._ratio**2 * self._prior(kept + self._loading * solved)

    def smooth(self, columns: Array) -> Array:
        return self._smooth(columns, _SMOOTH)

    def gram(self, columns: Array) -> Array:
        right = self._whitener @ columns
        solved = self._solve(right, _GRAM)
        # In this form the error is of second order in that of the solution.
        crossed = right.T @ solved
        return crossed + crossed.T - solved.T @ self._times(solved)

    def _logdet(self, signs: Array | None = None) -> float:
        parts = (part for block in self._probed.for_traces.blocks(signs) for part in _narrow(block))
        logs = (
            self._settled(log_quadratures(self._times, part, _LOGDET, _MOST_STEPS)).sum() for part in parts
        )
        return float(sum(logs) - 2 * np.log(self._whitener.diagonal()).sum())

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        return self._logdet()

    def logdet_error(self, seed: int) -> float:
        if self._probed.for_traces.exact:
            return 0.0
        return (self._logdet(random_signs(len(self.counts), seed)) - self.logdet) / math.sqrt(2)

    def _balanced(self, columns: Array) -> Array:
        """V scaled to a diagonal near r², so that an uncertain effect does not swamp the probe of a precise one."""
        spread = np.sqrt(self._share * self._gains)
        return self._smooth(columns / spread, _VARIANCES) / spread

    @cached_property
    def _variances(self) -> Array:
        return self._probed.for_diagonals.diagonal(self._balanced) * (self._share * self._gains)[:, 0]

    def variances(self) -> Array:
        return self._variances

    def variance_error(self) -> float:
        return self._probed.for_diagonals.relative_error(self._balanced)
