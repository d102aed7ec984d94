"""PyTensor operations from plain numba functions, for PyTensor 2 and 3 alike."""

from __future__ import annotations

import functools
import hashlib
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numba.extending import register_jitable
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_mex.numerics.compiling import compiled

# Marks a function that kernels call. Keep it in their module, whose source is the key of the compile cache.
helper = register_jitable(error_model="numpy")


class Differentiated(Op):
    """An operation with a hand-written gradient. A derivative that it does not give raises."""

    differentiable: ClassVar[int] = 1  # how many leading outputs have derivatives; the others are gradients
    disconnected: ClassVar[tuple[str, ...]] = ()  # arguments that no gradient passes to

    @property
    def argument_names(self) -> Sequence[str]:
        raise NotImplementedError

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        """By argument, the gradient of the outputs' sum under `weights`. An unused output's weight is None."""
        raise NotImplementedError

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[name not in self.disconnected] * len(node.outputs) for name in self.argument_names]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        weights = [None if isinstance(given.type, DisconnectedType) else given for given in cotangents]
        if any(weight is not None for weight in weights[self.differentiable :]):
            raise NotImplementedError(f"{type(self).__name__} has first derivatives only.")
        given = dict(zip(self.argument_names, inputs, strict=True))
        found = {name: DisconnectedType()() for name in self.disconnected}
        found |= self.gradients(given, outputs, weights[: self.differentiable])
        return [
            found[name] if name in found else grad_not_implemented(self, at, value)
            for at, (name, value) in enumerate(given.items())
        ]

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> Any:
            return self.pullback(inputs, outputs, cotangents)


class KernelOp(Differentiated):
    """A subclass gives `kernel`, the number of dimensions of each of its float outputs, and `gradients`.

    The kernel takes arrays, scalars too as arrays, and returns one array or a tuple of them.
    """

    __props__ = ()
    kernel: ClassVar[Callable[..., Any]]
    dimensions: ClassVar[tuple[int, ...]]

    @classmethod
    def of(cls, **arguments: Any) -> Any:
        """The outputs, from the kernel's arguments by name."""
        return cls()(*inspect.signature(cls.kernel).bind(**arguments).args)

    @property
    def argument_names(self) -> Sequence[str]:
        return list(inspect.signature(type(self).kernel).parameters)

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in self.dimensions]
        return Apply(self, [pt.as_tensor_variable(x) for x in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        results = _callable(type(self).kernel)(*map(np.asarray, inputs))
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result


@functools.cache
def _callable(kernel: Callable[..., Any]) -> Any:
    """The kernel for PyTensor's back ends other than numba."""
    return compiled(kernel)


@functools.cache
def source_key(module: str) -> int:
    """A number that changes with a module's source, so that a new release never meets a stale compiled kernel."""
    source = inspect.getsource(sys.modules[module])
    return int(hashlib.sha256(source.encode()).hexdigest()[:12], 16)


@register_funcify_default_op_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Apply, **_: Any) -> tuple[Any, int]:
    kernel = type(op).kernel
    return numba_njit(kernel, error_model="numpy"), source_key(kernel.__module__)
