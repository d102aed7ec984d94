"""Polynomials in a sparse matrix, applied to fixed columns."""

from __future__ import annotations

import numpy as np

from bayes_mex.numerics import tall
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.sparse_products import product

_BLOCK = 8  # powers that lie side by side in memory


class Powers:
    """(W / norm)^j x, each computed when it is first needed."""

    def __init__(self, matrix: Sparse, norm: float, x: Array) -> None:
        self._matrix, self._factor, self._shape = matrix, 1 / (norm or 1.0), x.shape
        self._blocks, self._count = [np.empty((_BLOCK, x.size))], 1
        self[0][...] = x

    def __getitem__(self, power: int) -> Array:
        return self._blocks[power // _BLOCK][power % _BLOCK].reshape(self._shape)

    def _grow(self, count: int) -> None:
        for power in range(self._count, count):
            if power == _BLOCK * len(self._blocks):
                self._blocks.append(np.empty_like(self._blocks[0]))
            product(self._matrix, self[power - 1], self._factor, out=self[power])
            self._count = power + 1

    def combined(self, coefficients: Array) -> Array:
        """The polynomial of each row of coefficients, along a new first axis."""
        count, terms = coefficients.shape
        self._grow(terms)
        result = np.empty((count, self._blocks[0].shape[1]))
        shares = [coefficients[:, first : first + _BLOCK] for first in range(0, terms, _BLOCK)]

        def fill(cells: slice) -> None:
            np.matmul(shares[0], self._blocks[0][: shares[0].shape[1], cells], out=result[:, cells])
            for own, block in zip(shares[1:], self._blocks[1:], strict=False):
                result[:, cells] += own @ block[: own.shape[1], cells]

        tall.over_rows(fill, result.shape[1], count + terms)
        return result.reshape(count, *self._shape)
