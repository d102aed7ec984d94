"""A sparse matrix times dense columns. The cores share the rows of a large product."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import scipy.sparse

from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.tall import even_slices

BAND_PRODUCTS = 1_000_000  # a band takes about as long as so many links times one vector
FEWEST_COMPILED = 500_000  # links times columns. Small models should not wait for a compilation
_ARE_COMPILED: ContextVar[bool] = ContextVar("are_compiled", default=False)


@contextmanager
def many_products() -> Iterator[None]:
    """Inside, large products use a faster loop. Loading it takes half a second, which only many of them repay."""
    token = _ARE_COMPILED.set(True)
    try:
        yield
    finally:
        _ARE_COMPILED.reset(token)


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

    if (
        _ARE_COMPILED.get()
        and matrix.format == "csr"
        and matrix.data.size * x.size >= FEWEST_COMPILED * len(x) > 0
    ):
        return _compiled_product(matrix, x, factors, base, out)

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


def _compiled_product(
    matrix: Sparse, x: Array, factors: float | Array | None, base: Array | None, out: Array | None
) -> Array:
    from bayes_mex.numerics.sparse_loop import fill_rows  # it imports numba

    def flat(array: Array) -> Array:
        return np.ascontiguousarray(array, dtype=float).reshape(-1)

    shape, width = (matrix.shape[0], *x.shape[1:]), x.size // len(x)
    whole = out if out is not None and out.flags.c_contiguous else np.empty(shape)
    links = (own.view(f"u{own.itemsize}") for own in (matrix.indptr, matrix.indices))
    scales = np.full(shape[1:], 1.0 if factors is None else factors).ravel()
    given = (
        *links,
        flat(matrix.data),
        flat(x),
        scales,
        np.zeros(0) if base is None else flat(base),
        flat(whole),
    )
    threads.mapped(lambda rows: fill_rows(rows.start, rows.stop, *given), bands(matrix, (width + 1) // 2))
    if out is not None and out is not whole:
        out[...] = whole
    return whole if out is None else out
