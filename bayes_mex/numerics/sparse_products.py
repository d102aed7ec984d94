"""A sparse matrix times dense columns. The cores share the rows of a large product."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.tall import even_slices

BAND_PRODUCTS = 1_000_000  # a band takes about as long as so many links times one vector


def band(matrix: Sparse, rows: slice) -> Sparse:
    """Some rows, in the matrix's own memory. Slicing would copy them, and so would SciPy's constructor."""
    if rows.stop - rows.start == matrix.shape[0]:
        return matrix
    part = scipy.sparse.csr_array((rows.stop - rows.start, matrix.shape[1]))
    first, last = matrix.indptr[rows.start], matrix.indptr[rows.stop]
    part.data, part.indices = matrix.data[first:last], matrix.indices[first:last]
    part.indptr = matrix.indptr[rows.start : rows.stop + 1] - first
    return part


def bands(matrix: Sparse, width: int = 1) -> list[slice]:
    """The rows of a product with so many columns, in an even number of bands or in one."""
    products = matrix.data.size * (1 if width == 1 else 3 + width // 4)
    if products < 2 * BAND_PRODUCTS or matrix.format != "csr":
        return [slice(0, matrix.shape[0])]
    return even_slices(matrix.shape[0], 2 * (products // (2 * BAND_PRODUCTS)))


def product(
    matrix: Sparse,
    x: Array,
    factors: float | Array | None = None,
    base: Array | None = None,
    out: Array | None = None,
) -> Array:
    """base + factors × (matrix @ x), where an array of factors has one for each column."""

    def fill(rows: slice, place: Array | None) -> Array:
        result = band(matrix, rows) @ x
        if factors is not None or place is not None:
            result = np.multiply(
                result, 1 if factors is None else factors, out=result if place is None else place
            )
        return result if base is None else np.add(result, base[rows], out=result)

    parts = bands(matrix, x.size // max(len(x), 1))
    if len(parts) == 1:
        return fill(parts[0], out)
    x = np.ascontiguousarray(x)
    whole = np.empty((matrix.shape[0], *x.shape[1:]), np.result_type(matrix.dtype, x)) if out is None else out
    threads.mapped(lambda rows: fill(rows, whole[rows]), parts)
    return whole
