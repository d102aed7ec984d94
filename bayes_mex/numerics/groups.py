"""Sums over groups, and dense blocks of matrices that have no tie across groups."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse

from bayes_mex.numerics.arrays import Array, Sparse, chunks


class Groups:
    """`codes` numbers each person's group from zero, with no gaps. People may come in any order."""

    def __init__(self, codes: Array) -> None:
        self.codes, self.sizes = codes, np.bincount(codes)
        self.n, self.count = len(codes), len(self.sizes)
        self._order = np.argsort(codes, kind="stable")
        ends = np.r_[0, np.cumsum(self.sizes)]
        self._starts = ends[:-1]
        self._members = scipy.sparse.csr_array((np.ones(self.n), self._order, ends), (self.count, self.n))

    def total(self, x: Array) -> Array:
        """The sum of a vector, or of each column, in each group."""
        return self._members @ x

    def demeaned(self, columns: Array) -> Array:
        return columns - (self.total(columns) / self.sizes[:, None])[self.codes]

    def batches(self) -> Iterator[Array]:
        """The people of a few groups of one size at a time, a row for each group."""
        for size in np.unique(self.sizes):
            starts = self._starts[self.sizes == size]
            for part in chunks(len(starts), size * size, 200_000):
                yield self._order[starts[part, None] + np.arange(size)]

    def pieces(self, people: int) -> list[Array]:
        """Whole groups of similar size, about `people` at a time."""
        by_size = np.argsort(self.sizes, kind="stable")
        piece = np.empty(self.count, dtype=int)
        piece[by_size] = (np.cumsum(self.sizes[by_size]) - 1) // people
        return [np.flatnonzero(piece[self.codes] == number) for number in np.unique(piece)]

    @cached_property
    def _seat(self) -> Array:
        """Each person's position in the group."""
        seat = np.empty(self.n, dtype=int)
        seat[self._order] = np.arange(self.n) - np.repeat(self._starts, self.sizes)
        return seat

    def blocks(self, matrix: Sparse, batch: Array) -> Array:
        """The dense diagonal blocks of a batch, stacked."""
        rows, size = matrix[batch.ravel()], batch.shape[1]
        dense = np.zeros((batch.size, size))
        dense[np.repeat(np.arange(batch.size), np.diff(rows.indptr)), self._seat[rows.indices]] = rows.data
        return dense.reshape(-1, size, size)

    def uniform_weights(self, matrix: Sparse) -> Array:
        """The one weight that everyone in a group gives everyone else, or NaN where ties differ."""
        group = np.repeat(self.codes, np.diff(matrix.indptr))
        pairs = np.maximum(self.sizes * (self.sizes - 1), 1)
        mean, square = (np.bincount(group, matrix.data**power, self.count) / pairs for power in (1, 2))
        return np.where(square - mean**2 <= 1e-12 * square, mean, np.nan)


class Direction:
    """Where an effect for each group enters filtered errors: along c = R 1.

    `q` is each group's unit vector, end to end, and `lengths` has the squared lengths |c|².
    """

    def __init__(self, groups: Groups, c: Array) -> None:
        self.groups, self.lengths = groups, groups.total(c * c)
        self.q = c / np.sqrt(np.where(self.lengths > 0, self.lengths, 1.0))[groups.codes]

    def split(self, columns: Array) -> tuple[Array, Array]:
        """The within and between parts of each column."""
        between = self.groups.total(self.q[:, None] * columns)
        return columns - self.q[:, None] * between[self.groups.codes], between

    def along(self, between: Array) -> Array:
        return self.q * between[self.groups.codes]
