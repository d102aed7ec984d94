"""What a tape can call: NumPy's and SciPy's own loops, the package's kernels, and Python."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from bayes_mex.backend import compat
from bayes_mex.backend.ops.kernel import source_key
from bayes_mex.backend.tape import native
from bayes_mex.numerics.arrays import Array

_WORDS = ctypes.POINTER(ctypes.c_int64)
_LOOP = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64, _WORDS, _WORDS, _WORDS, ctypes.c_int64)
_REORDERED = {
    "arcp",
    "contract",
    "afn",
    "reassoc",
    "nsz",
}  # sums may be vectorised, and NaN keeps its meaning
KERNEL_FAILED = "A compiled kernel failed, most likely for lack of memory. Free some, or use fewer cores."


class Untranslatable(Exception):
    """A graph has an operation that no tape can hold."""


@dataclass(frozen=True)
class Function:
    """`owner` keeps the code alive. One that runs Python has a list of `errors`, for what it raised."""

    address: int
    owner: Any
    context: int = 0
    extra: int = 0
    success: int = 0  # what it returns unless it fails
    errors: list[BaseException] | None = field(default=None, compare=False)

    def __call__(self, addresses: Sequence[int], sizes: Sequence[int], strides: Sequence[int]) -> list[int]:
        """Call it now. Kernels answer with their results' shapes, in the strides' place."""
        given = [(ctypes.c_int64 * len(words))(*words) for words in (addresses, sizes, strides)]
        if _LOOP(self.address)(self.context, *given, self.extra) != self.success:
            raise self.errors.pop() if self.errors else MemoryError(KERNEL_FAILED)
        return list(given[-1])


def builtin(name: str, context: int) -> Function:
    own = native.compiled(name)
    return Function(own.address, own, context)


@functools.cache
def of_ufunc(ufunc: np.ufunc) -> Function:
    if (loop := compat.strided_loop(ufunc)) is None:
        raise Untranslatable(ufunc.__name__)
    return Function(loop.function, loop, loop.context, loop.extra)


def of_python(
    function: Callable[..., Sequence[Any]],
    given: Sequence[tuple[int, ...]],
    returned: Sequence[tuple[int, ...]],
) -> Function:
    """A function of float arrays with the `given` shapes."""
    errors: list[BaseException] = []

    def view(address: int, shape: tuple[int, ...]) -> Array:
        memory = (ctypes.c_double * int(np.prod(shape))).from_address(address)
        return np.ctypeslib.as_array(memory).reshape(shape)

    def loop(context: int, addresses: Any, sizes: Any, strides: Any, extra: int) -> int:
        try:
            arrays = [view(addresses[at], shape) for at, shape in enumerate([*given, *returned])]
            results = function(*(array.copy() for array in arrays[: len(given)]))
            for target, result in zip(arrays[len(given) :], results, strict=True):
                target[...] = result
        except BaseException as error:  # it cannot pass through C, so the caller raises it
            errors.append(error)
            return native.FAILED
        return 0

    callback = _LOOP(loop)
    return Function(ctypes.cast(callback, ctypes.c_void_p).value or 0, callback, errors=errors)


@intrinsic
def _store(_: Any, result: Any, address: Any) -> Any:
    """Copy a contiguous array to an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = context.make_array(result)(context, builder, arguments[0])
        target = builder.inttoptr(arguments[1], array.data.type)
        cgutils.raw_memcpy(builder, target, array.data, array.nitems, 8)

    suits = isinstance(result, numba.types.Array) and result.is_c_contig and result.dtype == numba.float64
    return (numba.none(result, numba.int64), generate) if suits else None


@functools.cache
def of_kernel(
    kernel: Callable[..., Any], given: tuple[tuple[str, int], ...], dimensions: tuple[int, ...]
) -> Function:
    """A `KernelOp`'s kernel, for arguments with the `given` dtypes and numbers of dimensions.

    The sizes are the arguments' shapes, end to end, and the strides are the results'. With a null address
    for a result, its shape is written there instead.
    """
    body = _entry_body(given, dimensions)
    identity = body, kernel.__qualname__, *map(source_key, (kernel.__module__, __name__, native.__name__))
    # All entries have one signature, so only their names keep their cached symbols apart.
    name = f"entry_{hashlib.sha256(repr(identity).encode()).hexdigest()[:24]}"
    source = "\n    ".join([f"def {name}(context, addresses, sizes, shapes, extra):", *body])
    options = {"error_model": "numpy", "fastmath": _REORDERED}
    known = {
        "__name__": __name__,
        "np": np,
        "carray": numba.carray,
        "untyped": native.untyped,
        "store": _store,
        "kernel": numba.njit(kernel, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options),
    }
    function = compat.cached_function(source, name, known)
    entry = numba.cfunc(native.LOOP, cache=compat.caches_on_disk(), **options)(function)
    return Function(entry.address, entry, success=1)  # numba returns zero after an exception


def _entry_body(given: Sequence[tuple[str, int]], dimensions: Sequence[int]) -> list[str]:
    """The lines of a function that calls `kernel` on the arrays at some addresses, and stores its results."""
    sizes, shapes = (map(f"{name}[{{}}]".format, itertools.count()) for name in ("sizes", "shapes"))

    def shape(words: Iterator[str], length: int) -> str:
        return "(" + "".join(f"{word}, " for word in itertools.islice(words, length)) + ")"

    arguments = [
        f"carray(untyped(addresses[{at}]), {shape(sizes, ndim)}, np.{np.dtype(dtype).type.__name__})"
        for at, (dtype, ndim) in enumerate(given)
    ]
    names = [f"result_{at}" for at in range(len(dimensions))]
    lines = [f"{', '.join(names)} = kernel({', '.join(arguments)})"]
    for at, (name, ndim) in enumerate(zip(names, dimensions, strict=True), len(given)):
        address, expected = f"addresses[{at}]", shape(shapes, ndim)
        if ndim:
            lines += [
                f"if not {address}: {expected} = {name}.shape",
                f"if {expected} != {name}.shape: return 0",
            ]
        lines.append(f"if {address}: store({name}, {address})")
    return [*lines, "return 1"]
