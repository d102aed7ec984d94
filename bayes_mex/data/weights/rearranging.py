"""Sparse matrices made from others: in another order of units, or over longer paths."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from bayes_mex.data.read.limits import check_memory
from bayes_mex.numerics.arrays import Array, Sparse


def reordered(links: Sparse, at: Array) -> Sparse:
    """The units in the order `at`, which holds each of them once, and -1 for any new island."""
    n = links.shape[0]
    if len(at) == n and (at == np.arange(n)).all():
        return links
    place = np.empty(n, dtype=links.indices.dtype)
    place[at[at >= 0]] = np.flatnonzero(at >= 0)
    rows = links[at[at >= 0]]
    counts = np.zeros(len(at) + 1, dtype=rows.indptr.dtype)
    counts[1:][at >= 0] = np.diff(rows.indptr)
    parts = (rows.data, place[rows.indices], np.cumsum(counts, dtype=counts.dtype))
    matrix = scipy.sparse.csr_array(parts, shape=(len(at),) * 2)
    matrix.sort_indices()
    return matrix


def at_distance(links: Sparse, order: int, inclusive: bool) -> Sparse:
    """Binary links over shortest paths of `order` steps, or with `inclusive` of at most so many."""
    n = links.shape[0]
    step, own = links != 0, scipy.sparse.eye_array(n, dtype=bool, format="csr")
    degrees, newest, reached = np.diff(step.indptr), step, step + own
    for _ in range(order - 1):
        if not newest.nnz:
            break
        paths = min(float(degrees[newest.indices].sum(dtype=float)), float(n) ** 2)
        check_memory(20 * paths, f"Finding neighbours of order {order}", "Ask for a lower order.")
        newest = (newest @ step) > reached
        reached = reached + newest
    matrix = scipy.sparse.csr_array(reached > own if inclusive else newest, dtype=float)
    matrix.sort_indices()
    return matrix
