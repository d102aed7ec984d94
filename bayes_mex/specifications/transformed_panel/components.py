"""The error components' covariance σ² Ω, with Ω = I + Z Φ Z' and Z the dummies of the units and periods.

Everything follows from C = (Z'Z + Φ⁻¹)⁻¹, since Ω⁻¹ = I − Z C Z'. The first factor is eliminated by
division, or by one factorisation if it is spatial. In a balanced panel what remains for the second has two
distinct eigenvalues, which is the spectral decomposition of Su and Yang (2018, eq. 4). Otherwise it is a
dense matrix of the second factor's order.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from bayes_mex.components.effects import Random
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.factorisations import kept_share
from bayes_mex.numerics.krylov import Operator


class Components:
    """One or two crossed factors, by each row's level. Only the first can have a process, `spatial`.

    A `point` has a coordinate t for each factor, then the spatial parameter. The ratio of the factor's
    standard deviation to σ is sinh(t) / √(rows per level): t is like a logarithm for large ratios, and
    makes a variance at zero an ordinary stationary point.
    """

    def __init__(self, levels: Sequence[Random], codes: Sequence[Array]) -> None:
        self.levels, self.codes, self.spatial = levels, codes, levels[0].process
        self.sizes = sizes = [level.size for level in levels]
        self.n, self.factors = len(codes[0]), len(codes)
        self.counts = [np.bincount(c, minlength=size) for c, size in zip(codes, sizes, strict=True)]
        self.balanced = self.factors == 2 and self.n == sizes[0] * sizes[1]
        self.typical = np.sqrt(self.n / np.array(sizes))
        self.first_factors = levels[0].factors(self.counts[0])
        self.size = self.factors + (self.spatial is not None)
        stacked = np.column_stack([c + sizes[0] * at for at, c in enumerate(codes)]).ravel()
        self.dummies = scipy.sparse.csr_array(
            (np.ones(len(stacked)), stacked, self.factors * np.arange(self.n + 1)), shape=(self.n, sum(sizes))
        )

    def sums(self, rows: Array) -> Array:
        """Z'u for each row u, as columns."""
        return self.dummies.T @ rows.T

    def ratios(self, point: Array) -> Array:
        return np.sinh(point[..., : self.factors]) / self.typical

    def point(self, ratios: Array, spatial: Array) -> Array:
        return np.concatenate([np.arcsinh(ratios * self.typical), spatial], axis=-1)

    def steps(self, point: Array) -> Array:
        """For central differences."""
        room = [min(1 / f.scale, f.bound - abs(point[-1])) for f in [self.spatial] if f]
        return 5e-4 * np.r_[np.ones(self.factors), room]

    @cached_property
    def incidence(self) -> Sparse:
        """Which levels of the first factor (rows) meet which of the second."""
        return scipy.sparse.csr_array((np.ones(self.n), tuple(self.codes)), shape=tuple(self.sizes))

    @cached_property
    def meetings(self) -> Sparse:
        """Z'Z."""
        return (self.dummies.T @ self.dummies).tocsr()

    @cached_property
    def classes(self) -> tuple[Array, Array]:
        """The distinct row counts of the first factor's levels, and each level's place among them."""
        return np.unique(self.counts[0], return_inverse=True)

    @cached_property
    def class_overlaps(self) -> Array:
        counts, member = self.classes
        parts = (self.incidence[np.flatnonzero(member == at)] for at in range(len(counts)))
        return np.array([(part.T @ part).toarray() for part in parts])

    @cached_property
    def rough_inverses(self) -> Callable[[Array, Array], Operator | None]:
        assert self.spatial is not None
        return self.spatial.rough_inverses(self.counts[0])

    def at(self, point: Array) -> Covariance:
        return Covariance(self, point)


class Covariance:
    """Ω at one point."""

    def __init__(self, components: Components, point: Array) -> None:
        self.components = c = components
        ratios = np.abs(c.ratios(point))
        self._ratio, self._value = float(ratios[0]), float(point[-1]) if c.spatial else 0.0
        self.first = c.first_factors(self._ratio, self._value)
        self._phi = float(ratios[-1]) ** 2
        if c.balanced:
            self._through = self.first.smooth(np.ones((c.sizes[0], 1)))
            self._contrast = 1 + self._phi * c.sizes[0]
            self._level = 1 + self._phi * (c.sizes[0] - c.sizes[1] * float(self._through.sum()))
        elif c.factors == 2:
            self._root = np.linalg.cholesky(
                np.diag(1 + self._phi * c.counts[1]) - self._phi * self._overlap()
            )

    @property
    def logdet(self) -> float:
        c = self.components
        if c.balanced:
            return self.first.logdet + (c.sizes[1] - 1) * math.log(self._contrast) + math.log(self._level)
        return self.first.logdet + (2 * float(np.log(np.diag(self._root)).sum()) if c.factors == 2 else 0.0)

    def _overlap(self) -> Array:
        """M'V M, for the incidence M and the first factor's V."""
        c = self.components
        if c.spatial:
            return c.incidence.T @ self.first.smooth(c.incidence.toarray())
        return np.tensordot(self._ratio**2 * kept_share(c.classes[0], self._ratio), c.class_overlaps, 1)

    def _noise(self, rng: np.random.Generator) -> Array:
        """A column with covariance V."""
        c, first = self.components, self.first
        shocks = rng.standard_normal((c.sizes[0], 1))
        if c.spatial is None or self._ratio == 0:
            return np.sqrt(first.variances())[:, None] * shocks
        from_data = np.sqrt(c.counts[0])[:, None] * rng.standard_normal(shocks.shape)
        return first.smooth(from_data + c.spatial.apply(self._value, shocks, transpose=True) / self._ratio)

    def _second(self, x: Array, half: bool = False) -> Array:
        """The second factor's block of C, or a root of it, times x."""
        power = 0.5 if half else 1.0
        if self.components.balanced:
            mean = x.sum(axis=0) / len(x)
            return (x - mean) * (self._phi / self._contrast) ** power + mean * (
                self._phi / self._level
            ) ** power
        if half:
            return self._phi**power * scipy.linalg.solve_triangular(self._root.T, x, check_finite=False)
        return self._phi * scipy.linalg.cho_solve((self._root, True), x, check_finite=False)

    def effects(self, sums: Array, rng: np.random.Generator | None = None) -> Array:
        """C Z'u, the effects' conditional mean. With `rng`, a draw of them for one column u / σ."""
        c = self.components
        first = self.first.smooth(sums[: c.sizes[0]])
        noise = self._noise(rng) if rng else 0.0
        if c.factors == 1:
            return first + noise
        second = self._second(
            sums[c.sizes[0] :] - (first.sum(axis=0) if c.balanced else c.incidence.T @ first)
        )
        if rng:
            second += self._second(rng.standard_normal(second.shape), half=True)
        first -= self._through * second.sum(axis=0) if c.balanced else self.first.smooth(c.incidence @ second)
        return np.concatenate([first + noise, second])

    def gram(self, rows: Array, sums: Array) -> Array:
        """u'Ω⁻¹v for each pair of rows."""
        return rows @ rows.T - sums.T @ self.effects(sums)

    def precision_diagonal(self) -> Array:
        """diag Ω⁻¹: for each row, or for each level of the first factor if the second makes no difference."""
        c, own = self.components, 1 - self.first.variances()
        if c.factors == 1:
            return own
        if c.balanced:
            q = c.sizes[1]
            level = (1 - q * self._through[:, 0]) ** 2 / self._level
            return own - self._phi * ((q - 1) / self._contrast + level) / q
        block, through = self._second(np.eye(c.sizes[1])), self.first.smooth(c.incidence.toarray())
        cross, (i, t) = through @ block, c.codes
        return (own - (cross * through).sum(axis=1))[i] + 2 * cross[i, t] - np.diag(block)[t]
