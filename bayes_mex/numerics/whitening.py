"""A sparse triangular G with G C G' ≈ I, for C = I + F F' (Vecchia 1988; Kolotilina and Yeremin 1993).

Each row of G is a unit's standardised error of regression on a few nearby units that precede it. Kept apart
because it imports numba.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse

from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.compiling import compiled


@compiled
def _search(indptr: Array, indices: Array, near: Array, visited: Array, queue: Array) -> None:
    for unit in range(len(near)):
        queue[0], visited[unit] = unit, unit
        head, tail, found = 0, 1, 0
        while head < tail:
            current = queue[head]
            head += 1
            for link in range(indptr[current], indptr[current + 1]):
                other = indices[link]
                if visited[other] != unit and tail < len(queue) and found < near.shape[1] - 1:
                    visited[other], queue[tail] = unit, other
                    tail += 1
                    if other < unit:
                        near[unit, found] = other
                        found += 1
        near[unit, found] = unit


def earlier_neighbours(matrix: Sparse, count: int) -> Sparse:
    """The pattern of G: in each row, up to `count` earlier units that a breadth-first search meets, then the unit."""
    graph, n = (abs(matrix) + abs(matrix.T)).tocsr(), matrix.shape[0]
    near = np.full((n, count + 1), -1)
    indptr, indices = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    _search(indptr, indices, near, np.full(n, -1), np.empty(3 * count, dtype=np.int64))
    used = near >= 0
    return scipy.sparse.csr_array(
        (np.ones(used.sum()), near[used], np.r_[0, used.sum(axis=1).cumsum()]), (n, n)
    )


@partial(compiled, reordered=True)
def _regress(indptr: Array, indices: Array, root: Array, lower: Array, out: Array) -> None:
    """Each row is the last of the inverse Cholesky factor of C among its units."""
    for unit in range(len(root)):
        first, size = indptr[unit], indptr[unit + 1] - indptr[unit]
        for i in range(size):
            a = indices[first + i]
            for j in range(i + 1):
                b, total = indices[first + j], 0.0
                for k in range(root.shape[1]):
                    total += root[a, k] * root[b, k]
                for k in range(j):
                    total -= lower[i, k] * lower[j, k]
                lower[i, j] = total / lower[j, j] if j < i else np.sqrt(1.0 + max(total, 0.0))
        for i in range(size - 1, -1, -1):
            total = 1.0 if i == size - 1 else 0.0
            for k in range(i + 1, size):
                total -= lower[k, i] * out[first + k]
            out[first + i] = total / lower[i, i]


def whitener(pattern: Sparse, root: Array) -> Sparse:
    """G for F = `root`, on a pattern of `earlier_neighbours`."""
    entries, widest = np.empty(pattern.nnz), int(np.diff(pattern.indptr).max())
    _regress(pattern.indptr, pattern.indices, root, np.empty((widest, widest)), entries)
    return scipy.sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
