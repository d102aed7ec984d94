"""The compiled loop of a sparse product. Kept apart because it imports numba."""

from __future__ import annotations

import numpy as np

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.compiling import compiled


@compiled
def fill_rows(
    first: int, last: int, starts: Array, links: Array, weights: Array,
    x: Array, factors: Array, base: Array, out: Array,
) -> None:  # fmt: skip
    """Some rows of out = base + factors × (W @ x). Matrices are flat, by rows, and `base` may be empty.

    Four columns at a time stay in registers. Unsigned positions spare the test for negative ones.
    """
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    width = np.uint64(len(factors))
    for row in range(first, last):
        column, place = np.uint64(0), np.uint64(row) * width
        while column + four <= width:
            a = b = c = d = 0.0
            for at in range(starts[row], starts[row + 1]):
                weight, cell = weights[at], links[at] * width + column
                a += weight * x[cell]
                b += weight * x[cell + one]
                c += weight * x[cell + two]
                d += weight * x[cell + three]
            for total in (a, b, c, d):
                out[place + column] = factors[column] * total + (base[place + column] if len(base) else 0.0)
                column += one
        while column < width:
            total = 0.0
            for at in range(starts[row], starts[row + 1]):
                total += weights[at] * x[links[at] * width + column]
            out[place + column] = factors[column] * total + (base[place + column] if len(base) else 0.0)
            column += one
