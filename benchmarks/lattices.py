"""Row-normalised lattices from SciPy alone, so that the released package can run the same jobs."""

from __future__ import annotations

import scipy.sparse

import bayes_mex as bm


def lattice(rows: int, columns: int, corners: bool = False) -> bm.Weights:
    """Rook contiguity, or with `corners` queen contiguity."""
    down, across = (
        scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n)) for n in (rows, columns)
    )
    links = scipy.sparse.kronsum(across, down, format="csr")
    return bm.Weights(links + scipy.sparse.kron(down, across, format="csr") if corners else links).normalized(
        "row"
    )
