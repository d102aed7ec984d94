"""log |det(I − ρW)| of a sparse W, at many values of ρ."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import scipy.sparse

from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.cholesky import Pattern, compiled_loop
from bayes_mex.numerics.sparse_lu import SparseLU

FEWEST_UNITS = 10_000  # below this, SuperLU takes less time than compiling, or starting threads
THIN = 24  # entries a unit in both factors, up to which SuperLU spends its time on bookkeeping
_PIVOTING = 0.01  # the smallest pivot, as a share of the largest entry below it


def autoregressive_lu(matrix: Sparse, value: float) -> SparseLU:
    """SuperLU's factors of I − ρW."""
    return SparseLU(scipy.sparse.eye_array(matrix.shape[0]) - value * matrix, _PIVOTING)


def _eliminate(
    starts: Array, rows: Array, by_row: Array, places: Array, ends: Array, factors: Array, work: Array
) -> float:
    """`cholesky.factorize` for L U = I + the entries in `factors`, in place and without pivoting.

    The two rows of `factors` become L below its diagonal, and U'. Returns the largest such entry of L.
    """
    largest = 0.0
    for j in range(len(starts) - 1):
        for at in range(starts[j], starts[j + 1]):
            work[0, rows[at]], work[1, rows[at]] = factors[0, at], factors[1, at]
        for left in range(by_row[j], by_row[j + 1]):
            beside, above = factors[0, places[left]], factors[1, places[left]]
            for at in range(places[left], ends[left]):
                work[0, rows[at]] -= above * factors[0, at]
                work[1, rows[at]] -= beside * factors[1, at]
        work[1, j] += 1
        for at in range(starts[j], starts[j + 1]):
            factors[0, at], factors[1, at] = work[0, rows[at]] / work[1, j], work[1, rows[at]]
            if rows[at] != j and abs(factors[0, at]) > largest:
                largest = abs(factors[0, at])
    return largest


class _Elimination:
    """The order and the pattern of the factors, which are the same for every ρ."""

    def __init__(self, matrix: Sparse) -> None:
        self.pattern = Pattern(matrix)
        self.halves = self.pattern.halves(matrix)

    def logdet(self, value: float) -> float:
        """NaN where a pivot is too small to trust."""
        pattern, factors, work = self.pattern, -value * self.halves, np.empty((2, self.pattern.size))
        largest = compiled_loop(_eliminate)(
            **pattern.columns, **pattern.crosswise, factors=factors, work=work
        )
        pivots = np.abs(factors[1].take(pattern.diagonal))
        return float(np.log(pivots).sum()) if largest * _PIVOTING <= 1 and pivots.all() else math.nan


class Determinants:
    """Each value is factorised once. Filters on the same weights can share them."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self.n = matrix, matrix.shape[0]
        self._known: dict[float, float] = {0.0: 0.0}

    @cached_property
    def _elimination(self) -> _Elimination | None:
        if self.n < FEWEST_UNITS or self.matrix.nnz > THIN * self.n / 2:
            return None
        links = abs(self.matrix) + abs(self.matrix.T)
        factors = autoregressive_lu(links, 0.5 / (links.sum(axis=1).max() or 1.0))
        return _Elimination(self.matrix) if factors.entries <= THIN * self.n else None

    def __call__(self, values: Iterable[float], factorize: Callable[[float], SparseLU]) -> list[float]:
        """`factorize` is the caller's own `autoregressive_lu`, which may keep its result for solving."""
        wanted = [float(value) for value in values]
        new = [value for value in dict.fromkeys(wanted) if value not in self._known]
        if len(new) > 1 and self.n >= FEWEST_UNITS and self._elimination is None:
            # SuperLU's memory belongs to the thread that asked for it, so these factors are not kept.
            found = threads.mapped(lambda value: autoregressive_lu(self.matrix, value).logdet, new)
            self._known.update(zip(new, found, strict=True))
        for value in new:
            if value not in self._known:
                quick = self._elimination.logdet(value) if self._elimination else math.nan
                self._known[value] = quick if math.isfinite(quick) else factorize(value).logdet
        return [self._known[value] for value in wanted]
