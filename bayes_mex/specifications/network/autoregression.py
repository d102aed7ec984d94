"""The autoregression I − ρW on a network that falls into groups."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse.csgraph

from bayes_mex.components.process import WholeAutoregression
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.chebyshev import Table, tabulate
from bayes_mex.numerics.filters import DENSE_EIGENVALUES
from bayes_mex.numerics.groups import Groups


class GroupAutoregression(WholeAutoregression):
    def __init__(self, matrix: Sparse, role: str = "") -> None:
        super().__init__(matrix, role)
        self._pieces: dict[int, Table] = {}

    @cached_property
    def eigenvalues(self) -> Array | None:
        """Those of the connected parts, if all are small."""
        ties = self.matrix.copy()
        ties.eliminate_zeros()
        parts = Groups(scipy.sparse.csgraph.connected_components(ties, directed=False)[1])
        if parts.sizes.max() > DENSE_EIGENVALUES:
            return None
        return np.concatenate([np.linalg.eigvals(parts.blocks(ties, at)).ravel() for at in parts.batches()])

    @cached_property
    def _common_sum(self) -> float | None:
        sums = self.lag(np.ones(self.n))
        return float(sums[0]) if np.ptp(sums) < 1e-12 * self.norm else None

    def log_gains(self, value: float) -> Array:
        """log(S) 1, with the logarithm of the matrix."""
        if self._common_sum is not None:
            return np.full(self.n, np.log1p(-value * self._common_sum))
        place = float(self.link(value) - self.link(0.0))
        return self._piece(round(place))(np.array([place]))

    def log_gain_slopes(self, value: float) -> Array:
        """Their derivative, the generator's row sums."""
        if self._common_sum is not None:
            return np.full(self.n, -self._common_sum / (1 - value * self._common_sum))
        return self.generator(value, np.ones(self.n))

    def _piece(self, centre: int) -> Table:
        """`log_gains` within ½ of a whole distance from zero on the link's scale, by integrating their slopes.

        Eigenvectors would not serve: a network of nominations seldom has a full set.
        """
        if centre not in self._pieces:
            link = self.link

            def slopes(place: Array) -> Array:
                value = float(link.inverse(place[0] + link(0.0)))
                return self.log_gain_slopes(value) / link.slope(value)

            table = tabulate(slopes, np.array([float(centre)]), np.array([0.5]), 1e-11)
            outward = int(np.sign(centre))
            integral = np.polynomial.chebyshev.chebint(table.coefficients, lbnd=-outward, scl=0.5)
            if outward:
                integral[0] += self._piece(centre - outward)(np.array([centre - outward / 2]))
            self._pieces[centre] = table.with_coefficients(integral)
        return self._pieces[centre]
