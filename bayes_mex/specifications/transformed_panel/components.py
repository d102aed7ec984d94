"""The error components' covariance σ² Ω, with Ω = I + Z Φ Z' and Z the dummies of the units and periods.

Everything follows from C = (Z'Z + Φ⁻¹)⁻¹, since Ω⁻¹ = I − Z C Z'. The first factor is eliminated by
division, or by one factorisation if it is spatial. In a balanced panel what remains for the second has two
distinct eigenvalues, which is the spectral decomposition of Su and Yang (2018, eq. 4). Otherwise it is a
dense matrix of the second factor's order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from bayes_mex.numerics.arrays import Array, Sparse, chunks
from bayes_mex.numerics.filters import Exponential, Filter

LARGEST_EXPONENTIAL = 2000  # units; e^{αW} has no sparse factorisation
_SMALL = 200  # units, up to which dense algebra is faster


class Components:
    """One or two crossed factors, by each row's level. `spatial` filters the first one's effects.

    A `point` has a coordinate t for each factor, then the spatial parameter. The ratio of the factor's
    standard deviation to σ is sinh(t) / √(rows per level): t is like a logarithm for large ratios, and
    makes a variance at zero an ordinary stationary point.
    """

    def __init__(self, codes: Sequence[Array], sizes: Sequence[int], spatial: Filter | None) -> None:
        self.codes, self.sizes, self.spatial = codes, sizes, spatial
        self.n, self.factors = len(codes[0]), len(codes)
        self.counts = [np.bincount(c, minlength=size) for c, size in zip(codes, sizes, strict=True)]
        self.balanced = self.factors == 2 and self.n == sizes[0] * sizes[1]
        self.typical = np.sqrt(self.n / np.array(sizes))
        self._last: tuple[float, Any, Any] | None = None
        self.size = self.factors + (spatial is not None)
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

    def spatial_matrices(self, value: float) -> tuple[Any, Any]:
        """S and S'S: dense for a small network or an exponential. Tables ask for one value many times over."""
        last, f = self._last, self.spatial
        assert f is not None
        if last is None or last[0] != value:
            if isinstance(f, Exponential):
                matrix = f.apply(value, np.eye(f.n))
            else:
                matrix = scipy.sparse.eye_array(f.n) - value * f.matrix
                matrix = matrix.toarray() if f.n <= _SMALL else matrix
            last = self._last = value, matrix, matrix.T @ matrix
        return last[1:]

    def at(self, point: Array) -> Covariance:
        return Covariance(self, point)


class Independent:
    """F = (D + I / φ)⁻¹ for the first factor, with D its row counts, and log det(I + φ Z Z')."""

    def __init__(self, components: Components, phi: float) -> None:
        self._components, self._phi = components, phi
        self._diagonal = phi / (1 + phi * components.counts[0])

    @property
    def logdet(self) -> float:
        return float(np.log1p(self._phi * self._components.counts[0]).sum())

    def solve(self, x: Array) -> Array:
        return self._diagonal[:, None] * x

    def diagonal(self) -> Array:
        return self._diagonal

    def noise(self, rng: np.random.Generator) -> Array:
        """A column with covariance F."""
        return (np.sqrt(self._diagonal) * rng.standard_normal(len(self._diagonal)))[:, None]

    def overlap(self) -> Array:
        """M'F M for the incidence M."""
        shrinkage = self._phi / (1 + self._phi * self._components.classes[0])
        return np.tensordot(shrinkage, self._components.class_overlaps, 1)


class Spatial:
    """The same with F = (D + S'S / φ)⁻¹, for effects μ whose S μ is independent."""

    def __init__(self, components: Components, phi: float, value: float) -> None:
        assert components.spatial is not None
        self._components, self._phi, self._value, self._spatial = components, phi, value, components.spatial
        counts, (self._filter, precision) = components.counts[0], components.spatial_matrices(value)
        if isinstance(precision, np.ndarray):
            factor = scipy.linalg.cho_factor(precision + np.diag(phi * counts))
            self._pivots = np.diag(factor[0]) ** 2
            self._solve = lambda x: scipy.linalg.cho_solve(factor, x, check_finite=False)
        else:
            system = (precision + scipy.sparse.diags_array(phi * counts)).tocsc()
            options = {"SymmetricMode": True, "DiagPivotThresh": 0.0}
            lu = scipy.sparse.linalg.splu(system, permc_spec="MMD_AT_PLUS_A", options=options)
            self._pivots, self._solve = lu.U.diagonal(), lu.solve

    @property
    def logdet(self) -> float:
        return float(np.log(self._pivots).sum() - 2 * self._spatial.logdet(self._value))

    def solve(self, x: Array) -> Array:
        return self._phi * self._solve(x)

    def diagonal(self) -> Array:
        n = self._spatial.n
        diagonal = np.empty(n)
        for part in chunks(n, n):
            diagonal[part] = np.diag(self.solve(np.eye(n, part.stop - part.start, -part.start))[part])
        return diagonal

    def noise(self, rng: np.random.Generator) -> Array:
        own, filtered = rng.standard_normal((2, self._spatial.n))
        shock = np.sqrt(self._phi * self._components.counts[0]) * own + self._filter.T @ filtered
        return math.sqrt(self._phi) * self._solve(shock[:, None])

    def overlap(self) -> Array:
        incidence = self._components.incidence
        return incidence.T @ self.solve(incidence.toarray())


class Covariance:
    """Ω at one point."""

    def __init__(self, components: Components, point: Array) -> None:
        self.components = c = components
        phi = c.ratios(point) ** 2
        self.first = Spatial(c, phi[0], float(point[-1])) if c.spatial else Independent(c, phi[0])
        self._phi = float(phi[-1])
        if c.balanced:
            self._through = self.first.solve(np.ones((c.sizes[0], 1)))
            self._contrast = 1 + self._phi * c.sizes[0]
            self._level = 1 + self._phi * (c.sizes[0] - c.sizes[1] * float(self._through.sum()))
        elif c.factors == 2:
            self._root = np.linalg.cholesky(
                np.diag(1 + self._phi * c.counts[1]) - self._phi * self.first.overlap()
            )

    @property
    def logdet(self) -> float:
        c = self.components
        if c.balanced:
            return self.first.logdet + (c.sizes[1] - 1) * math.log(self._contrast) + math.log(self._level)
        return self.first.logdet + (2 * float(np.log(np.diag(self._root)).sum()) if c.factors == 2 else 0.0)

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
        first = self.first.solve(sums[: c.sizes[0]])
        noise = self.first.noise(rng) if rng else 0.0
        if c.factors == 1:
            return first + noise
        second = self._second(
            sums[c.sizes[0] :] - (first.sum(axis=0) if c.balanced else c.incidence.T @ first)
        )
        if rng:
            second += self._second(rng.standard_normal(second.shape), half=True)
        first -= self._through * second.sum(axis=0) if c.balanced else self.first.solve(c.incidence @ second)
        return np.concatenate([first + noise, second])

    def gram(self, rows: Array, sums: Array) -> Array:
        """u'Ω⁻¹v for each pair of rows."""
        return rows @ rows.T - sums.T @ self.effects(sums)

    def precision_diagonal(self) -> Array:
        """diag Ω⁻¹: for each row, or for each level of the first factor if the second makes no difference."""
        c, own = self.components, 1 - self.first.diagonal()
        if c.factors == 1:
            return own
        if c.balanced:
            q = c.sizes[1]
            level = (1 - q * self._through[:, 0]) ** 2 / self._level
            return own - self._phi * ((q - 1) / self._contrast + level) / q
        block, through = self._second(np.eye(c.sizes[1])), self.first.solve(c.incidence.toarray())
        cross, (i, t) = through @ block, c.codes
        return (own - (cross * through).sum(axis=1))[i] + 2 * cross[i, t] - np.diag(block)[t]
