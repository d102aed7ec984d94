"""A latent normal law as a sequence of regressions, each on a few earlier neighbours (Vecchia 1988).

Kept apart because it imports numba.
"""

from __future__ import annotations

import numpy as np

from bayes_mex.numerics.arrays import Array, Sparse, chunks
from bayes_mex.numerics.compiling import compiled
from bayes_mex.numerics.latent import LatentLaw


@compiled
def _search(
    indptr: Array, indices: Array, ranks: Array, parents: Array, visited: Array, queue: Array
) -> None:
    count = parents.shape[1]
    for unit in range(len(ranks)):
        queue[0], visited[unit] = unit, unit
        head, tail, found = 0, 1, 0
        while head < tail and found < count and tail < 8 * count:
            current = queue[head]
            head += 1
            for link in range(indptr[current], indptr[current + 1]):
                other = indices[link]
                if visited[other] != unit and found < count:
                    visited[other], queue[tail] = unit, other
                    tail += 1
                    if ranks[other] < ranks[unit]:
                        parents[unit, found] = other
                        found += 1


def earlier_neighbours(matrix: Sparse, order: Array, count: int) -> Array:
    """For each unit, the first `count` that a search along the strongest links meets and that precede it in `order`.

    Where there are fewer, the unit itself fills the row.
    """
    graph, n = (abs(matrix) + abs(matrix).T).tocsr(), len(order)
    strongest_first = np.lexsort((-graph.data, np.repeat(np.arange(n), np.diff(graph.indptr))))
    parents = np.repeat(np.arange(n, dtype=np.int64)[:, None], count, axis=1)
    visited, queue = np.full((2, n), -1, dtype=np.int64)
    indptr, indices = graph.indptr.astype(np.int64), graph.indices[strongest_first].astype(np.int64)
    _search(indptr, indices, np.argsort(order).astype(np.int64), parents, visited, queue)
    return parents


def regressions(law: LatentLaw, value: float, parents: Array, columns: Array) -> Array:
    """Each unit's law given its `parents`, if the predictor is `columns` times some coefficients.

    A row has the slopes of the conditional mean in the parents' values and in the coefficients, both over the
    conditional sd, and then that sd's logarithm.
    """
    n, count = parents.shape
    members = np.column_stack([parents, np.arange(n)])
    covariances = np.zeros((n, count + 1, count + 1))
    for root in map(np.ascontiguousarray, law.roots(value)):
        for part in chunks(n, root.shape[1] * (count + 1), 200_000):
            rows = root[members[part]]
            covariances[part] += rows @ rows.transpose(0, 2, 1)
    real = np.column_stack([parents != members[:, -1:], np.ones(n, dtype=bool)])
    diagonal = np.arange(count + 1)
    variances = covariances[:, diagonal, diagonal]
    covariances *= real[:, :, None] & real[:, None, :]
    covariances[:, diagonal, diagonal] = variances * (1 + 1e-10)  # smooth fields are singular to rounding
    precisions = np.linalg.solve(covariances, np.eye(count + 1)[None, :, -1:])[..., 0]
    innovation = precisions / np.sqrt(precisions[:, -1:])
    means = law.mean(value, columns)
    shifts = sum(innovation[:, [at]] * means[members[:, at]] for at in range(count + 1))
    return np.column_stack([-innovation[:, :-1], shifts, -np.log(innovation[:, -1])])
