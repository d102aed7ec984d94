"""SciPy's sparse LU factorisation, set up for networks."""

from __future__ import annotations

from typing import Any

import scipy.sparse.linalg


def sparse_lu(system: Any, pivoting: float) -> Any:
    """SuperLU's factors of a matrix with a nearly symmetric pattern, in an order that keeps them sparse."""
    options = {"SymmetricMode": True, "DiagPivotThresh": pivoting}
    # Panels of one column save a quarter of the time on maps, and cost nothing on tangled networks.
    return scipy.sparse.linalg.splu(
        system.tocsc(), permc_spec="MMD_AT_PLUS_A", relax=1, panel_size=1, options=options
    )
