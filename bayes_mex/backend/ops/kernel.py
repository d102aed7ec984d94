"""PyTensor operations from plain numba functions, for PyTensor 2 and 3 alike."""

from __future__ import annotations

import functools
import hashlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

_NUMBERS = itertools.count()


def constant(value: Any, dtype: Any = float) -> Any:
    """A number or an array as data of the graph, so that changing it compiles nothing."""
    # nutpie's own compiler, which `pm.sample` may use, needs a different name for each.
    return pytensor.shared(np.array(value, dtype=dtype, order="C"), name=f"constant_{next(_NUMBERS)}")


class KernelOp(Op):
    """A subclass gives `kernel`, the number of dimensions of each of its float outputs, and `pullback`.

    The kernel returns a tuple of arrays, or one array, and calls no other function of ours.
    """

    __props__ = ()
    kernel: ClassVar[Callable[..., Any]]
    dimensions: ClassVar[tuple[int, ...]]

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in self.dimensions]
        return Apply(self, [pt.as_tensor_variable(x) for x in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        results = _callable(type(self).kernel)(*map(np.asarray, inputs))
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> Any:
            return self.pullback(inputs, outputs, cotangents)


@functools.cache
def _callable(kernel: Callable[..., Any]) -> Any:
    """The kernel for PyTensor's back ends other than numba."""
    import numba

    return numba.njit(kernel, cache=True, error_model="numpy")


@register_funcify_default_op_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Apply, **_: Any) -> tuple[Any, int]:
    kernel = type(op).kernel
    # The kernel's code goes into the key of the compile cache, so that a new release never meets a stale one.
    code = kernel.__code__
    digest = hashlib.sha256(code.co_code + repr((code.co_consts, code.co_names)).encode()).hexdigest()
    return numba_njit(kernel, error_model="numpy"), int(digest[:12], 16)
