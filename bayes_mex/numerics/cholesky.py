"""Sparse Cholesky factors of many matrices with one pattern, with their derivatives and selected inverses.

No library that installs from wheels differentiates a sparse factorisation, or runs inside a compiled graph.
The kernels serve both arrays and graphs, and call nothing. A factor is stored by columns: column j has the
entries `starts[j]` to `starts[j + 1]`, the diagonal first, in the given `rows`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.sparse_lu import SparseLU


def factorize(starts: Array, rows: Array, by_row: Array, places: Array, ends: Array, entries: Array) -> Array:
    """The lower factor, with NaN if there is none.

    Row j's entries left of the diagonal are `places[by_row[j] : by_row[j + 1]]`, and their columns end at `ends`.
    """
    factor, work = np.empty(len(entries)), np.zeros(len(starts) - 1)
    for j in range(len(work)):
        for at in range(starts[j], starts[j + 1]):
            work[rows[at]] = entries[at]
        for left in range(by_row[j], by_row[j + 1]):
            weight = factor[places[left]]
            for at in range(places[left], ends[left]):
                work[rows[at]] -= weight * factor[at]
        scale = 1 / math.sqrt(work[j]) if work[j] > 0 else math.nan
        for at in range(starts[j], starts[j + 1]):
            factor[at] = work[rows[at]] * scale
    return factor


def factorize_back(
    starts: Array, rows: Array, by_row: Array, places: Array, ends: Array, factor: Array, d_factor: Array
) -> Array:
    """A function's gradient in the lower entries, from that in the factor's (Smith 1995)."""
    gradient, work = d_factor.copy(), np.zeros(len(starts) - 1)
    for j in range(len(work) - 1, -1, -1):
        pivot, along = factor[starts[j]], 0.0
        for at in range(starts[j], starts[j + 1]):
            along += gradient[at] * factor[at]
            gradient[at] /= pivot
        gradient[starts[j]] -= along / (2 * pivot * pivot)
        for at in range(starts[j], starts[j + 1]):
            work[rows[at]] = gradient[at]
        for left in range(by_row[j], by_row[j + 1]):
            weight, total = factor[places[left]], 0.0
            for at in range(places[left], ends[left]):
                gradient[at] -= weight * work[rows[at]]
                total += factor[at] * work[rows[at]]
            gradient[places[left]] -= total
    return gradient


def forward(starts: Array, rows: Array, factor: Array, x: Array) -> Array:
    """L⁻¹ times each row of x."""
    result = x.copy()
    for own in range(len(x)):
        vector = result[own]
        for j in range(len(vector)):
            if vector[j] != 0.0:
                value = vector[j] / factor[starts[j]]
                for at in range(starts[j], starts[j + 1]):
                    vector[rows[at]] -= value * factor[at]
                vector[j] = value
    return result


def backward(starts: Array, rows: Array, factor: Array, x: Array) -> Array:
    """L⁻ᵀ times each row of x."""
    result = np.zeros(x.shape)
    for own in range(len(x)):
        vector = result[own]
        for j in range(len(vector) - 1, -1, -1):
            total = x[own, j]
            for at in range(starts[j], starts[j + 1]):
                total -= factor[at] * vector[rows[at]]
            vector[j] = total / factor[starts[j]]
    return result


def outer(starts: Array, rows: Array, left: Array, right: Array) -> Array:
    """The entries of left' right that the factor has."""
    result = np.zeros(len(rows))
    for own in range(len(left)):
        vector = left[own]
        for j in range(len(vector)):
            value = right[own, j]
            if value != 0.0:
                for at in range(starts[j], starts[j + 1]):
                    result[at] += vector[rows[at]] * value
    return result


def _fill(
    indptr: Array, indices: Array, parent: Array, visited: Array, by_row: Array, columns: Array
) -> None:
    """The columns left of the diagonal in each row of the factor, by walking the elimination tree.

    Those that `columns` has no room for are only counted. Allocating here would triple the time to compile.
    """
    count = 0
    for i in range(len(parent)):
        for at in range(indptr[i], indptr[i + 1]):
            j = indices[at]
            while j < i and visited[j] != i:
                visited[j] = i
                if count < len(columns):
                    columns[count] = j
                count += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        by_row[i + 1] = count


@functools.cache
def compiled_loop(kernel: Callable[..., Any]) -> Any:
    from bayes_mex.numerics.compiling import compiled

    return compiled(kernel, reordered=True)


class Pattern:
    """Where the factor of a symmetric matrix with these `links` can have entries.

    Index i is eliminated in the place `place[i]`. The last `trailing` indices, which are tied to most others,
    stay last. `work` counts a factorisation's multiplications.
    """

    def __init__(self, links: Any, trailing: int = 0) -> None:
        self.size = n = links.shape[0]
        both = abs(scipy.sparse.csr_array(links)) > 0
        both = (both + both.T).astype(float)
        leading = both[: n - trailing][:, : n - trailing]
        dominant = leading + scipy.sparse.diags_array(leading.sum(axis=1) + 1)
        first: Any = SparseLU(dominant, pivoting=0.0).column_places if n > trailing else []
        self.place = np.r_[first, np.arange(n - trailing, n)].astype(np.int64)
        self.order = np.argsort(self.place)
        ordered = scipy.sparse.csr_array(both[self.order][:, self.order])
        indptr, indices = ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64)
        by_row = np.zeros(n + 1, np.int64)
        for _ in range(2):  # the first walk counts the entries
            columns = np.empty(by_row[-1], np.int64)
            compiled_loop(_fill)(indptr, indices, *np.full((2, n), -1), by_row, columns)
        keys = columns * n + np.repeat(np.arange(n), np.diff(by_row))
        self._keys = np.sort(np.r_[keys, np.arange(n) * (n + 1)])
        starts = np.searchsorted(self._keys, np.arange(n + 1) * n)
        self.diagonal, self.count = starts[:-1], len(self._keys)
        self.work = float((np.diff(starts).astype(float) ** 2).sum() / 2)
        # Unsigned indices spare the kernels a test for negative ones.
        self.columns = {"starts": starts.astype(np.uint64), "rows": (self._keys % n).astype(np.uint32)}
        self.crosswise = {
            "by_row": by_row.astype(np.uint64),
            "places": np.searchsorted(self._keys, keys).astype(np.uint64),
            "ends": starts[columns + 1].astype(np.uint64),
        }

    def positions(self, rows: Array, columns: Array) -> Array:
        """Where the entries at these indices, or their mirror images, are stored."""
        one, other = self.place[rows], self.place[columns]
        keys = np.minimum(one, other) * self.size + np.maximum(one, other)
        found = np.searchsorted(self._keys, keys)
        assert (self._keys[found] == keys).all(), "an entry lies outside the pattern"
        return found

    def entries(self, symmetric: Any, start: int = 0) -> Array:
        """Those of a matrix whose first row and column are `start`."""
        lower = scipy.sparse.tril(symmetric, format="coo")
        lower.eliminate_zeros()
        return np.bincount(self.positions(start + lower.row, start + lower.col), lower.data, self.count)

    def halves(self, matrix: Any) -> Array:
        """The entries of any matrix with these links: those of its lower triangle, and of its transpose's."""
        links = scipy.sparse.coo_array(matrix, copy=True)
        links.eliminate_zeros()
        at, rise = self.positions(links.row, links.col), self.place[links.row] - self.place[links.col]
        return np.array([np.bincount(at, links.data * side, self.count) for side in (rise >= 0, rise <= 0)])


class Cholesky:
    """A factorised matrix. Vectors are columns, in the matrix's own order."""

    def __init__(self, pattern: Pattern, entries: Array) -> None:
        self.pattern = pattern
        self.factor = compiled_loop(factorize)(**pattern.columns, **pattern.crosswise, entries=entries)
        self.logdet = 2 * float(np.log(self.factor[pattern.diagonal]).sum())
        if not math.isfinite(self.logdet):
            raise np.linalg.LinAlgError("The effects' precision is singular.")

    def _substitute(self, kernel: Callable[..., Any], x: Array) -> Array:
        return compiled_loop(kernel)(**self.pattern.columns, factor=self.factor, x=np.ascontiguousarray(x))

    def solve(self, columns: Array) -> Array:
        return self.colour(self._substitute(forward, columns[self.pattern.order].T).T)

    def colour(self, shocks: Array) -> Array:
        """Standard normal columns get the inverse as their covariance."""
        return self._substitute(backward, shocks.T).T[self.pattern.place]

    @functools.cached_property
    def inverse(self) -> Array:
        """The inverse's entries in the pattern, which are the gradient of the log-determinant."""
        pattern, slopes = self.pattern, np.zeros(len(self.factor))
        slopes[pattern.diagonal] = 1 / self.factor[pattern.diagonal]
        entries = compiled_loop(factorize_back)(
            **pattern.columns, **pattern.crosswise, factor=self.factor, d_factor=slopes
        )
        entries[pattern.diagonal] *= 2
        return entries

    @property
    def variances(self) -> Array:
        """The inverse's diagonal."""
        return self.inverse[self.pattern.diagonal[self.pattern.place]]
