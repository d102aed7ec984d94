"""SciPy's sparse LU factorisation, set up for networks."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse.linalg

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.awaiting import Awaited

_LONG = 3_000  # from this order on, a tangled network can take a second


class SparseLU:
    """SuperLU's factors of a matrix with a nearly symmetric pattern, in an order that keeps them sparse."""

    def __init__(self, system: Any, pivoting: float) -> None:
        def factorize() -> Any:
            options = {"SymmetricMode": True, "DiagPivotThresh": pivoting}
            # Panels of one column save a quarter of the time on maps, and cost nothing on tangled networks.
            return scipy.sparse.linalg.splu(
                system.tocsc(), permc_spec="MMD_AT_PLUS_A", relax=1, panel_size=1, options=options
            )

        self._factors = Awaited(factorize, system.shape[0] >= _LONG)

    def solve(self, right: Array, transpose: bool = False) -> Array:
        return self._factors.result.solve(right, "T" if transpose else "N")

    @property
    def pivots(self) -> Array:
        return self._factors.result.U.diagonal()

    @property
    def logdet(self) -> float:
        """log |det|."""
        return float(np.log(np.abs(self.pivots)).sum())

    @property
    def column_places(self) -> Array:
        """Each column's place in the order of elimination."""
        return np.array(self._factors.result.perm_c)

    @property
    def entries(self) -> int:
        return int(self._factors.result.nnz)
