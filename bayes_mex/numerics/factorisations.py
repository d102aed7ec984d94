"""The factorisations that integrate one set of random effects out of a Gaussian likelihood.

With S the effects' filter, r their innovations' standard deviation over the residual's and N each effect's
number of observations, the effects given the data have the covariance σ² V, with V = r² (S'S + r² N)⁻¹.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from scipy.linalg import lapack

from bayes_mex.errors import BayesMexError
from bayes_mex.numerics import blas
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.awaiting import LONG_DENSE, Awaited
from bayes_mex.numerics.filters import Filter
from bayes_mex.numerics.sparse_lu import SparseLU

_SMALLEST_BLOCK = 64
WIDEST_BANDS = 20_000_000  # with more cells than this, sparse LU is faster and far smaller


class Unsettled(BayesMexError):
    """An iterative `Factor` did not converge at its parameters."""


class Factor(ABC):
    """V at one pair of parameters. `logdet` is that of the observations' covariance over σ²."""

    logdet: float
    counts: Array

    @abstractmethod
    def smooth(self, columns: Array) -> Array:
        """V @ columns."""

    @abstractmethod
    def variances(self) -> Array:
        """The diagonal of V."""

    @abstractmethod
    def gram(self, columns: Array) -> Array:
        """c' (I − √N V √N) c, for columns c of regional means times √N."""

    def logdet_error(self, seed: int) -> float:
        """A draw of the error that probes leave in `logdet`. Like that error, it is smooth in the parameters."""
        return 0.0

    def variance_error(self) -> float:
        """The root-mean-square relative error that probes leave in `variances`."""
        return 0.0


def kept_share(counts: Array, ratio: float | Array) -> Array:
    """The share of the squared mean residual of its observations that an independent effect leaves."""
    return 1 / (1 + ratio**2 * counts)


class Diagonal(Factor):
    """For independent effects."""

    def __init__(self, counts: Array, ratio: float) -> None:
        self.counts, self._share = counts, kept_share(counts, ratio)
        self._variances, self.logdet = ratio**2 * self._share, float(np.log1p(ratio**2 * counts).sum())

    def smooth(self, columns: Array) -> Array:
        return self._variances[:, None] * columns

    def variances(self) -> Array:
        return self._variances

    def gram(self, columns: Array) -> Array:
        return columns.T @ (self._share[:, None] * columns)


def spectrum(inverse: Array, counts: Array) -> tuple[Array, Array]:
    """The eigenvalues of S⁻ᵀ N S⁻¹, and S⁻¹ times its eigenvectors: what `Spectral` needs for any ratio."""

    def decompose() -> tuple[Array, Array]:
        seen = np.sqrt(counts[counts > 0, None]) * inverse[counts > 0]
        precisions, vectors = np.linalg.eigh(seen.T @ seen)
        return np.maximum(precisions, 0), inverse @ vectors

    return Awaited(decompose, len(inverse) >= LONG_DENSE).result


class Spectral(Factor):
    """For a dense filter, from its `spectrum`."""

    def __init__(self, counts: Array, ratio: float, precisions: Array, modes: Array) -> None:
        self.counts, self._modes, self._ratio = counts, modes, ratio
        self._share = kept_share(precisions[:, None], ratio)
        self.logdet = float(np.log1p(ratio**2 * precisions).sum())

    def smooth(self, columns: Array) -> Array:
        return self._modes @ (self._ratio**2 * self._share * (self._modes.T @ columns))

    def variances(self) -> Array:
        return self._ratio**2 * np.einsum("ij,ij,j->i", self._modes, self._modes, self._share[:, 0])

    def gram(self, columns: Array) -> Array:
        root = np.sqrt(self.counts)[:, None]
        shocks = self._ratio * self._share * (self._modes.T @ (root * columns))
        return _squares(columns - self._ratio * root * (self._modes @ shocks), shocks)


class Bands:
    """An order of the regions in which S'S is block tridiagonal, so that dense BLAS can factorise it."""

    def __init__(self, matrix: Sparse) -> None:
        n = matrix.shape[0]
        reach = abs(matrix) + scipy.sparse.eye_array(n)
        pattern = (reach.T @ reach).tocsr()
        self.order = order = scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
        pattern = pattern[order][:, order]
        furthest = np.maximum.accumulate(np.maximum.reduceat(pattern.indices, pattern.indptr[:-1])) + 1
        edges = [0]
        while edges[-1] < n:
            end = max(edges[-1] + _SMALLEST_BLOCK, int(furthest[edges[-1] - 1]) if edges[-1] else 0)
            edges.append(n if end + _SMALLEST_BLOCK > n else end)
        self.blocks = [slice(*pair) for pair in itertools.pairwise(edges)]
        # Block i is stored by columns, as its square and then the rectangle below it.
        starts, sizes = np.array(edges), np.append(np.diff(edges), 0)
        self.sizes, self.offsets = sizes, np.r_[0, np.cumsum(sizes[:-1] * (sizes[:-1] + sizes[1:]))]

        def cells(part: Any) -> tuple[Array, Array]:
            part = scipy.sparse.tril(part.tocsr()[order][:, order]).tocoo()
            own, block = (np.searchsorted(starts, at, side="right") - 1 for at in (part.row, part.col))
            within = (part.col - starts[block]) * sizes[own] + part.row - starts[own]
            return self.offsets[block] + (own > block) * sizes[block] ** 2 + within, part.data

        self.linear, self.square = cells(matrix + matrix.T), cells(matrix.T @ matrix)
        self.diagonal = np.sort(cells(scipy.sparse.eye_array(n))[0])

    def cholesky(self, rho: float, added: Array) -> tuple[list[Array], list[Array]]:
        """The diagonal and lower blocks of the factor of S'S + diag(added)."""
        cells = np.zeros(self.offsets[-1])
        cells[self.diagonal] = 1 + added[self.order]
        cells[self.linear[0]] -= rho * self.linear[1]
        cells[self.square[0]] += rho**2 * self.square[1]
        squares: list[Array] = []
        below: list[Array] = []
        for start, size, following in zip(self.offsets, self.sizes[:-1], self.sizes[1:], strict=False):
            square = cells[start : start + size**2].reshape(size, size, order="F")
            if below:
                blas.subtract_square(square, below[-1])
            blas.cholesky(square)
            squares.append(square)
            if following:
                below.append(cells[start + size**2 :][: size * following].reshape(following, size, order="F"))
                blas.divide(below[-1], square, transpose=True)
        return squares, below


class Banded(Factor):
    """For an autoregression, by a Cholesky factorisation of its `Bands`."""

    def __init__(self, counts: Array, ratio: float, rho: float, spatial: Filter, bands: Bands) -> None:
        self.counts, self._ratio, self._rho, self._filter, self._bands = counts, ratio, rho, spatial, bands
        self._squares, self._below = bands.cholesky(rho, ratio**2 * counts)
        pivots = np.concatenate([square.diagonal() for square in self._squares])
        self.logdet = 2 * (float(np.log(pivots).sum()) - spatial.logdet(rho))

    def _forward(self, columns: Array) -> list[Array]:
        """L⁻¹ columns, block by block and transposed."""
        ordered = np.ascontiguousarray(columns[self._bands.order], dtype=float)
        parts = [ordered[block].T for block in self._bands.blocks]
        for at, part in enumerate(parts):
            if at:
                part -= (self._below[at - 1] @ parts[at - 1].T).T
            blas.divide(part, self._squares[at], transpose=True)
        return parts

    def _solve(self, columns: Array) -> Array:
        result = np.empty(columns.shape)
        if not columns.size:
            return result
        parts = self._forward(columns)
        for at in reversed(range(len(parts))):
            if at < len(self._below):
                parts[at] -= (self._below[at].T @ parts[at + 1].T).T
            blas.divide(parts[at], self._squares[at], transpose=False)
            result[self._bands.order[self._bands.blocks[at]]] = parts[at].T
        return result

    def smooth(self, columns: Array) -> Array:
        return self._ratio**2 * self._solve(columns)

    def variances(self) -> Array:
        result, later = np.empty(len(self.counts)), np.zeros((0, 0))
        for at in reversed(range(len(self._squares))):
            inverse = lapack.dtrtri(self._squares[at], lower=1)[0]
            own = inverse.T @ inverse
            if at < len(self._below):
                link = self._below[at] @ inverse
                own += link.T @ later @ link
            result[self._bands.order[self._bands.blocks[at]]], later = own.diagonal(), own
        return self._ratio**2 * result

    def gram(self, columns: Array) -> Array:
        scaled = (self._ratio * np.sqrt(self.counts))[:, None]
        room = 1 - abs(self._rho) / self._filter.bound
        if room > 1e-3 * math.sqrt(1 + scaled.max() ** 2):
            return columns.T @ columns - sum(part @ part.T for part in self._forward(scaled * columns))
        # Near the bound that difference cancels, and this sum of squares does not.
        solved = self._solve(scaled * columns)
        return _squares(columns - scaled * solved, self._filter.apply(self._rho, solved))


class SparseFactor(Factor):
    """For an autoregression whose bands are too wide."""

    def __init__(self, counts: Array, ratio: float, rho: float, spatial: Filter, bands: Bands) -> None:
        self.counts, self._ratio, self._rho, self._filter, self._bands = counts, ratio, rho, spatial, bands
        matrix = scipy.sparse.eye_array(spatial.n) - rho * spatial.matrix
        system = matrix.T @ matrix + scipy.sparse.diags_array(ratio**2 * counts)
        self._lu = SparseLU(system, pivoting=0.0)
        pivots = self._lu.pivots
        if not (pivots > 0).all():
            raise np.linalg.LinAlgError("The effects' precision is singular.")
        self.logdet = float(np.log(pivots).sum()) - 2 * spatial.logdet(rho)

    def smooth(self, columns: Array) -> Array:
        return self._ratio**2 * self._lu.solve(columns)

    def variances(self) -> Array:
        return Banded(self.counts, self._ratio, self._rho, self._filter, self._bands).variances()

    def gram(self, columns: Array) -> Array:
        scaled = (self._ratio * np.sqrt(self.counts))[:, None]
        solved = self._lu.solve(scaled * columns)
        return _squares(columns - scaled * solved, self._filter.apply(self._rho, solved))


def _squares(residual: Array, shocks: Array) -> Array:
    """`Factor.gram` as a sum of squares, in which nothing cancels."""
    return residual.T @ residual + shocks.T @ shocks
