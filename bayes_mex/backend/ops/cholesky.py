"""A sparse Cholesky factorisation inside a graph, with first derivatives. `numerics/cholesky.py` has the kernels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_mex.backend.ops.kernel import KernelOp
from bayes_mex.backend.symbolic import constant, integers
from bayes_mex.numerics import cholesky
from bayes_mex.numerics.arrays import Array


def _assemble(
    positions: Array, first: Array, second: Array, products: Array, size: Array, factors: Array
) -> Array:
    result = np.zeros(size.item())
    for at in range(len(products)):
        result[positions[at]] += products[at] * factors[first[at]] * factors[second[at]]
    return result


def _assemble_back(
    positions: Array, first: Array, second: Array, products: Array, factors: Array, d_result: Array
) -> Array:
    # Runs of products share their factors, and are summed before they are stored.
    gradient, total = np.zeros(len(factors)), 0.0
    for at in range(len(products)):
        total += products[at] * d_result[positions[at]]
        if at + 1 == len(products) or first[at + 1] != first[at] or second[at + 1] != second[at]:
            gradient[first[at]] += total * factors[second[at]]
            gradient[second[at]] += total * factors[first[at]]
            total = 0.0
    return gradient


class _Vector(KernelOp):
    dimensions = (1,)


class _AssembledBack(_Vector):
    kernel, differentiable = staticmethod(_assemble_back), 0


class _FactorizedBack(_Vector):
    kernel, differentiable = staticmethod(cholesky.factorize_back), 0


class _Outer(_Vector):
    kernel, differentiable = staticmethod(cholesky.outer), 0


class Assembled(_Vector):
    """A vector whose entry `positions[i]` gains `products[i]` times the factors `first[i]` and `second[i]`."""

    kernel = staticmethod(_assemble)

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        arrays = {name: value for name, value in given.items() if name != "size"}
        return {"factors": _AssembledBack.of(**arrays, d_result=weights[0])}


class _Factorized(_Vector):
    kernel = staticmethod(cholesky.factorize)

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        pattern = {name: value for name, value in given.items() if name != "entries"}
        return {"entries": _FactorizedBack.of(**pattern, factor=outputs[0], d_factor=weights[0])}


class _Forward(KernelOp):
    kernel, dimensions = staticmethod(cholesky.forward), (2,)

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        d_x = _Backward.of(**{**given, "x": weights[0]})
        d_factor = _Outer.of(starts=given["starts"], rows=given["rows"], left=-d_x, right=outputs[0])
        return {"x": d_x, "factor": d_factor}


class _Backward(KernelOp):
    kernel, dimensions = staticmethod(cholesky.backward), (2,)

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        d_x = _Forward.of(**{**given, "x": weights[0]})
        d_factor = _Outer.of(starts=given["starts"], rows=given["rows"], left=-outputs[0], right=d_x)
        return {"x": d_x, "factor": d_factor}


def _inputs(arrays: Mapping[str, Array]) -> dict[str, Any]:
    return {name: constant(array, array.dtype) for name, array in arrays.items()}


class GraphFactor:
    """A lower factor L. Vectors are rows, in the pattern's order of elimination.

    L has the `entries`; or with `logs`, those have ones on the diagonal and each column is multiplied by exp(log).
    """

    def __init__(self, pattern: cholesky.Pattern, entries: Any, logs: Any = None) -> None:
        self._arrays = _inputs(pattern.columns) | {"factor": entries}
        self._shrink = 1.0 if logs is None else pt.exp(-logs)
        self.logdet = pt.sum(pt.log(entries[integers(pattern.diagonal)]) if logs is None else logs)

    @classmethod
    def of(cls, pattern: cholesky.Pattern, entries: Any) -> GraphFactor:
        return cls(pattern, _Factorized.of(**_inputs(pattern.columns | pattern.crosswise), entries=entries))

    def forward(self, x: Any) -> Any:
        """L⁻¹ x."""
        return _Forward.of(**self._arrays, x=x) * self._shrink

    def backward(self, x: Any) -> Any:
        """L⁻ᵀ x."""
        return _Backward.of(**self._arrays, x=x * self._shrink)
