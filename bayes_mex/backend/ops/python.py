"""Python functions inside a graph, for what is written once in NumPy and is not on a fast path."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_funcify, numba_njit

from bayes_mex.backend.ops.kernel import Differentiated
from bayes_mex.numerics.arrays import Array


class PythonCall(Differentiated):
    """A function of one vector that returns vectors of known lengths. It has no derivative."""

    differentiable = 0
    argument_names = ("point",)

    def __init__(self, function: Callable[[Array], Any], *lengths: int) -> None:
        self.function, self.lengths = function, lengths

    def make_node(self, point: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(length,)) for length in self.lengths]
        return Apply(self, [pt.as_tensor_variable(point).astype("float64")], outputs)

    def results(self, point: Array) -> tuple[Array, ...]:
        found = self.function(np.array(point))
        return tuple(
            np.array(each, dtype=float).ravel() for each in (found if len(self.lengths) > 1 else [found])
        )

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        for output, result in zip(outputs, self.results(inputs[0]), strict=True):
            output[0] = result


class _WithGradient(PythonCall):
    differentiable = 1

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        return {"point": weights[0][0] * outputs[1]}


class _Condition(PythonCall):
    disconnected = ("point",)


def holds(condition: Callable[[Array], Any], point: Sequence[Any]) -> Any:
    """Whether a condition on some scalars is met."""
    return _Condition(condition, 1)(pt.stack(point))[0] > 0


def with_gradient(function: Callable[[Array], tuple[float, Array]], point: Sequence[Any]) -> Any:
    """The value of a function that returns its gradient too. It takes some scalars and vectors as one vector."""
    parts = [pt.atleast_1d(part) for part in point]
    length = sum(part.type.shape[0] for part in parts)
    return _WithGradient(function, 1, length)(pt.concatenate(parts))[0][0]


@numba_funcify.register(PythonCall)
def _funcify(op: PythonCall, **_: Any) -> Any:
    """As PyTensor's own fallback, which would warn of a slow path at every compilation."""
    vector = numba.types.float64[::1]
    signature = vector if len(op.lengths) == 1 else numba.types.UniTuple(vector, len(op.lengths))

    def evaluate(point: Array) -> Any:
        return op.results(point) if len(op.lengths) > 1 else op.results(point)[0]

    @numba_njit
    def call(point: Array) -> Any:
        with numba.objmode(result=signature):
            result = evaluate(point)
        return result

    return call
