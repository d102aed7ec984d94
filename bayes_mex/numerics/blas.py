"""SciPy's BLAS and LAPACK without the interpreter lock, which its Python wrappers keep.

Matrices hold floats, are stored by columns, and are overwritten.
"""

from __future__ import annotations

import ctypes
import functools
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from bayes_mex.numerics.arrays import Array

_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
capsule_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@functools.cache
def _routine(module: Any, name: str) -> Any:
    capsule = module.__pyx_capi__[name]
    return ctypes.CFUNCTYPE(None)(capsule_address(capsule, _name(capsule)))


def _integer(value: int) -> Any:
    # On a little-endian machine, this suits builds with 32-bit integers and with 64-bit ones.
    return ctypes.byref(ctypes.c_int64(value))


def _number(value: float) -> Any:
    return ctypes.byref(ctypes.c_double(value))


def _matrix(array: Array) -> tuple[Any, Any]:
    """Its address, and the distance of its columns."""
    if array.dtype != float or not array.flags.f_contiguous:
        raise ValueError("BLAS needs floats, stored by columns.")
    return ctypes.c_void_p(array.ctypes.data), _integer(max(len(array), 1))


def cholesky(square: Array) -> None:
    """Replace the lower triangle by its factor L."""
    failed = ctypes.c_int64(0)
    _routine(cython_lapack, "dpotrf")(b"L", _integer(len(square)), *_matrix(square), ctypes.byref(failed))
    if failed.value:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")


def divide(rows: Array, lower: Array, transpose: bool) -> None:
    """Replace `rows` by its product with L⁻¹, or with L⁻ᵀ."""
    flags = b"R", b"L", b"T" if transpose else b"N", b"N"
    sizes = map(_integer, rows.shape)
    _routine(cython_blas, "dtrsm")(*flags, *sizes, _number(1.0), *_matrix(lower), *_matrix(rows))


def subtract_square(square: Array, rows: Array) -> None:
    """Subtract rows @ rows.T from the lower triangle."""
    given = *map(_integer, rows.shape), _number(-1.0), *_matrix(rows), _number(1.0), *_matrix(square)
    _routine(cython_blas, "dsyrk")(b"L", b"N", *given)
