"""The machine code that runs a tape. It is compiled once for all models, and never takes the interpreter lock.

Every function on a tape has the signature of NumPy's strided loops: a context, the operands' addresses, their
sizes, their strides in bytes, and a second context. It returns a status.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bayes_mex.numerics.compiling import cached_if_possible

_WORDS, _DOUBLES = types.CPointer(types.int64), types.CPointer(types.float64)
LOOP = types.int32(types.int64, _WORDS, _WORDS, _WORDS, types.int64)


def _record(*names: str) -> np.dtype:
    return np.dtype([(name, np.int64) for name in names], align=True)


CALL = _record("function", "context", "operands", "addresses", "sizes", "strides", "extra", "success")
# A thread's own copy of the calls, and the places in its own memory of the argument and the results.
WORKER = _record("busy", "calls", "scratch", "point", "value", "vector")
PROGRAM = _record("stopped", "workers", "worker_count", "call_count", "vector_size")

LESS, AT_MOST, EQUAL = range(3)  # the contexts of `choose`
SET, ADD = range(2)  # those of `move`
# nutpie rejects a step at a positive status. It would crash at a negative one, so a program that fails stops itself.
FINITE, FAILED, NOT_FINITE = 0, 2, 3


def _pointer(kind: Any) -> Any:
    """A function from an address to a pointer of that kind."""

    def cast(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(kind))

        return kind(types.int64), generate

    return intrinsic(cast)


untyped, words, _doubles = _pointer(types.voidptr), _pointer(_WORDS), _pointer(_DOUBLES)


@intrinsic
def _exchange(_: Any, address: Any, new: Any) -> Any:
    """Store a word and return the one that it replaces, as one step for all threads."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], context.get_value_type(_WORDS))
        return builder.atomic_rmw("xchg", pointer, arguments[1], "seq_cst")

    return types.int64(types.int64, types.int64), generate


@intrinsic
def _invoke(_: Any, function: Any, context: Any, addresses: Any, sizes: Any, strides: Any, extra: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [ir.IntType(64)] * 5)
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.int32(*[types.int64] * 6), generate


def _move(how: int, addresses: Any, sizes: Any, strides: Any, extra: int) -> int:
    """target[to[i]] = source[origin[i]], or +=."""
    source, origin, to = _doubles(addresses[0]), words(addresses[1]), words(addresses[2])
    target = _doubles(addresses[3])
    for i in range(sizes[0]):
        target[to[i]] = source[origin[i]] + target[to[i]] if how == ADD else source[origin[i]]
    return 0


def _choose(relation: int, addresses: Any, sizes: Any, strides: Any, extra: int) -> int:
    """The third operand where the first stands in that relation to the second, and elsewhere the fourth."""
    target = _doubles(addresses[4])
    for i in range(sizes[0]):
        left, right = _doubles(addresses[0] + i * strides[0])[0], _doubles(addresses[1] + i * strides[1])[0]
        holds = ((left < right) & (relation != EQUAL)) | ((left == right) & (relation != LESS))
        chosen = 3 - holds
        target[i] = _doubles(addresses[chosen] + i * strides[chosen])[0]
    return 0


def _run(size: int, point: Any, vector: Any, value: Any, address: int) -> int:
    """Run the program at that address, in the memory of the first worker that is free."""
    program = numba.carray(untyped(address), 1, PROGRAM)[0]
    place = 0
    while _exchange(program.workers + place * _WORKER_BYTES, 1):
        place = place + 1 if place + 1 < program.worker_count else 0
    worker = numba.carray(untyped(program.workers + place * _WORKER_BYTES), 1, WORKER)[0]
    calls, scratch = numba.carray(untyped(worker.calls), program.call_count, CALL), words(worker.scratch)

    for i in range(size):
        _doubles(worker.point)[i] = point[i]
    status = FINITE
    for step in range(program.call_count):
        call = calls[step]
        for i in range(call.operands):  # some of NumPy's loops advance the addresses that they are given
            scratch[i] = words(call.addresses)[i]
        if program.stopped or call.success != _invoke(
            call.function, call.context, worker.scratch, call.sizes, call.strides, call.extra
        ):
            status, program.stopped = FAILED, 1
            break

    value[0] = _doubles(worker.value)[0]
    finite = math.isfinite(value[0])
    for i in range(program.vector_size):
        vector[i] = _doubles(worker.vector)[i]
        finite &= math.isfinite(vector[i])
    _exchange(program.workers + place * _WORKER_BYTES, 0)
    return status if finite or status == FAILED else NOT_FINITE


def _copy(size: int, same_size: int, source: Any, target: Any, unused: int) -> int:
    """What nutpie stores of a draw."""
    for i in range(size):
        target[i] = source[i]
    return 0


_WORKER_BYTES = WORKER.itemsize
_FUNCTIONS = {
    "move": (_move, LOOP),
    "choose": (_choose, LOOP),
    "run": (_run, types.int64(types.int64, _DOUBLES, _DOUBLES, _DOUBLES, types.int64)),
    "copy": (_copy, types.int64(types.int64, types.int64, _DOUBLES, _DOUBLES, types.int64)),
}


@functools.cache
def compiled(name: str) -> Any:
    function, signature = _FUNCTIONS[name]
    return cached_if_possible(functools.partial(numba.cfunc, signature, error_model="numpy"), function)
