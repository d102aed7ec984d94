"""Leave-one-out densities of a Gaussian model with dependent observations.

With precision P and g = P (y − mean), y_i given the rest is normal with residual g_i / P_ii and
variance 1 / P_ii (Bürkner, Gabry and Vehtari 2021).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import CACHED_CELLS, Array, chunks
from bayes_mex.numerics.chebyshev import Table

_MOST_DRAWS = 1000  # in a piece of work, so that a default fit has a piece for each of four cores


class Conditionals:
    """Pointwise log-densities, from a function that gives (g, diag P) as draws by the requested rows.

    Unlike a plain pointwise function, it can also give each draw's leave-one-out residual.
    """

    def __init__(self, moments: Callable[[Array], tuple[Array, Array]]) -> None:
        self.moments = moments

    def __call__(self, rows: Array) -> Array:
        g, precision = np.broadcast_arrays(*self.moments(rows))
        densities = np.empty(g.shape, order="F")

        def fill(block: slice) -> None:
            own, squares = precision[:, block], np.square(g[:, block], dtype=float)
            squares /= own
            squares += math.log(2 * math.pi)
            filled = np.log(own, out=densities[:, block])
            filled -= squares
            filled *= 0.5

        threads.mapped(fill, chunks(g.shape[1], len(g), CACHED_CELLS))
        return densities

    def standardized(self, rows: Array) -> Array:
        g, precision = self.moments(rows)
        return g / np.sqrt(precision)

    @staticmethod
    def from_tables(
        pulls: Table, diagonal: Table, points: Array, weights: Array, sigma: Array
    ) -> Conditionals:
        """σ² g = pulls(φ) @ weights and σ² diag P = diagonal(φ), with φ and the weights a row for each draw.

        `pulls` has values of shape (n, columns), and `diagonal` of shape (n,).
        """
        inverse = sigma[:, None] ** -2
        return TabulatedConditionals(points, (pulls, weights * inverse), (diagonal, inverse))


class TabulatedConditionals(Conditionals):
    """Each of the two moments is a table and its weights, as in `weighted_table`."""

    def __init__(self, points: Array, *tables: tuple[Table, Array]) -> None:
        def moments(rows: Array) -> tuple[Array, Array]:
            g, precision = (weighted_table(table, rows, points, weights) for table, weights in tables)
            return g, precision

        super().__init__(moments)
        self._points, self._tables = points, tables

    def of_draws(self, some: Array) -> Conditionals:
        """Those of some draws, from the same tables."""
        return TabulatedConditionals(
            self._points[some], *((table, weights[some]) for table, weights in self._tables)
        )


def weighted_table(table: Table, rows: Array, points: Array, weights: Array) -> Array:
    """table(point)[rows] @ weights, as draws by rows. `points` and `weights` have a row for each draw."""
    chosen = table.flat[:, rows].reshape(len(table.flat), len(rows), -1)
    coefficients = np.moveaxis(chosen, 1, 0).reshape(len(rows), -1)
    by_row = np.empty((len(rows), len(points)))  # LOO reads a row's draws together
    width = coefficients.shape[1]

    def fill(part: slice) -> None:
        joint = table.basis(points[part])[:, :, None] * weights[part, None, :]
        np.matmul(coefficients, joint.reshape(len(joint), -1).T, out=by_row[:, part])

    threads.mapped(fill, chunks(len(points), width, min(_MOST_DRAWS * width, 4_000_000)))
    return by_row.T
