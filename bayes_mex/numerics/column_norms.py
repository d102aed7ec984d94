"""The squared lengths of a matrix exponential's columns, from the walks that end at each unit.

Where few units lie within reach of those walks, this is exact, and far cheaper than probes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.compiling import compiled
from bayes_mex.numerics.filters import LONGEST_STEP, Exponential, taylor_terms

_MOST_REACHED = 600  # units in one column, beyond which probes are faster
_REMAINDER = 1e-12  # of the Taylor series


@compiled
def _fill_series(starts: Array, links: Array, weights: Array, first: int, series: Array) -> bool:
    """Row i gets the coefficients of |Σ αᵏ Wᵏ e / k!|² for unit `first` + i. False if a column is too full.

    W is given by compressed columns. A column's entries are numbered as they are reached, so its terms are short.
    """
    powers = (series.shape[1] + 1) // 2
    terms, sizes = np.zeros((powers, _MOST_REACHED)), np.ones(powers, np.int64)
    reached, places = np.empty(_MOST_REACHED, np.int64), np.full(len(starts) - 1, -1)
    for row in range(len(series)):
        reached[0], places[first + row], terms[0, 0], size = first + row, 0, 1.0, 1
        for power in range(1, powers):
            for at in range(sizes[power - 1]):
                value = terms[power - 1, at] / power
                for link in range(starts[reached[at]], starts[reached[at] + 1]):
                    other = links[link]
                    if places[other] < 0:
                        if size == _MOST_REACHED:
                            return False
                        reached[size], places[other] = other, size
                        size += 1
                    terms[power, places[other]] += weights[link] * value
            sizes[power] = size
        for low in range(powers):
            for high in range(low, powers):
                product = 0.0
                for at in range(sizes[low]):
                    product += terms[low, at] * terms[high, at]
                series[row, low + high] += product if low == high else 2 * product
        for at in range(size):
            places[reached[at]], terms[:, at] = -1, 0.0
    return True


def squared_columns(exponential: Exponential, largest: float) -> Callable[[Array], Array] | None:
    """(α,) ↦ diag(S'S) for |α| up to `largest`; or None if the walks reach too far."""
    n, norm = exponential.n, exponential.norm
    if not 0 < largest * norm <= LONGEST_STEP:
        return None
    matrix = (exponential.matrix / norm).tocsc()
    starts, links = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    series = np.zeros((n, 2 * taylor_terms(largest * norm, _REMAINDER) + 1))

    def fill(part: slice) -> bool:
        return _fill_series(starts, links, matrix.data, part.start, series[part])

    if not all(threads.mapped(fill, chunks(n, 1, max(2000, n // 64)))):
        return None
    return lambda point: series @ (point[0] * norm) ** np.arange(series.shape[1])
