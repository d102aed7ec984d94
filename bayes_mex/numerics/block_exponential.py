"""The matrix exponential's action on many columns of a large network. Kept apart because it imports numba."""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np
import scipy.sparse.csgraph

from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.compiling import compiled
from bayes_mex.numerics.filters import BLOCK_WIDTH, LONGEST_STEP, Exponential, taylor_terms

_REMAINDER = 1e-10  # of the series; the iterations that use it stop earlier than this


@partial(compiled, reordered=True)
def _add_lag(
    starts: Array, links: Array, weights: Array, x: Array, lagged: Array, factors: Array, out: Array
) -> None:
    """out = x + factors × (W @ lagged), for rows whose links come in threes."""
    width = x.shape[1]
    for row in range(len(x)):
        for at in range(starts[row], starts[row + 1], 3):
            a, b, c = links[at], links[at + 1], links[at + 2]
            p, q, r = weights[at], weights[at + 1], weights[at + 2]
            if at == starts[row]:
                for j in range(width):
                    out[row, j] = x[row, j] + factors[j] * (
                        p * lagged[a, j] + q * lagged[b, j] + r * lagged[c, j]
                    )
            else:
                for j in range(width):
                    out[row, j] += factors[j] * (p * lagged[a, j] + q * lagged[b, j] + r * lagged[c, j])


def _in_threes(matrix: Sparse) -> tuple[Array, Array, Array]:
    """The compressed rows, each filled up to a positive multiple of three links with weights of zero."""
    sizes = np.diff(matrix.indptr)
    filled = 3 * np.maximum(-(-sizes // 3), 1)
    starts = np.r_[0, np.cumsum(filled)]
    links, weights = np.repeat(np.arange(len(sizes), dtype=np.uint32), filled), np.zeros(starts[-1])
    places = np.arange(matrix.nnz) + np.repeat(starts[:-1] - matrix.indptr[:-1], sizes)
    links[places], weights[places] = matrix.indices, matrix.data
    return starts, links, weights


class BlockExponential(Exponential):
    """Horner's rule on a few columns at a time, in an order of the units that keeps neighbours in the cache."""

    @cached_property
    def _order(self) -> Array:
        return scipy.sparse.csgraph.reverse_cuthill_mckee(self.matrix)

    @cached_property
    def _rows(self) -> list[tuple[Array, Array, Array]]:
        ordered = self.matrix[self._order][:, self._order]
        return [_in_threes(ordered.tocsr()), _in_threes(ordered.T.tocsr())]

    def apply(self, value: float | Array, x: Array, transpose: bool = False) -> Array:
        columns = x.reshape(self.n, -1) if x.ndim == 1 else x
        values, result = np.broadcast_to(value, columns.shape[1]), np.empty(columns.shape)
        for first in range(0, len(values), BLOCK_WIDTH):
            part = slice(first, first + BLOCK_WIDTH)
            block = np.ascontiguousarray(columns[self._order, part], dtype=float)
            result[self._order, part] = self._series(values[part], block, transpose)
        return result.reshape(x.shape)

    def _series(self, values: Array, block: Array, transpose: bool) -> Array:
        reach = float(np.abs(values).max()) * self.norm
        steps = max(1, math.ceil(reach / LONGEST_STEP))
        for _ in range(steps):
            total, spare = block, np.empty((2, *block.shape))
            for power in range(taylor_terms(reach / steps, _REMAINDER), 0, -1):
                _add_lag(*self._rows[transpose], block, total, values / (steps * power), spare[power % 2])
                total = spare[power % 2]
            block = total
        return block
