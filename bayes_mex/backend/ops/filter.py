"""Spatial filters and their inverses inside a PyTensor graph, at a cost of O(links) a step.

W has the `entries` at `rows` and `columns`. Each row of x is filtered at its own value, and what cannot be
computed is NaN. Every gradient is made of the same three operations, so all higher derivatives are right.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_mex.backend.ops.kernel import KernelOp, helper
from bayes_mex.components.process import LOGDET_REACH, Autoregression, Process
from bayes_mex.numerics.algebra import Algebra
from bayes_mex.numerics.arrays import Array


@helper
def _add_product(rows: Array, columns: Array, entries: Array, factor: float, x: Array, out: Array) -> None:
    """out += factor · W x."""
    for link in range(len(entries)):
        out[rows[link]] += factor * entries[link] * x[columns[link]]


@helper
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@helper
def _assign(out: Array, factor: float, x: Array) -> None:
    """out = factor · x."""
    for i in range(len(out)):
        out[i] = factor * x[i]


def _multiply(rows: Array, columns: Array, entries: Array, x: Array) -> Array:
    result = np.zeros(x.shape)
    for at in range(len(x)):
        _add_product(rows, columns, entries, 1.0, x[at], result[at])
    return result


@helper
def _taylor_step(rows: Array, columns: Array, entries: Array, value: float, y: Array) -> None:
    """y = exp(value · W) y, for a value at which the series loses few digits."""
    term, following = y.copy(), np.zeros(len(y))
    for power in range(1, 60):
        _add_product(rows, columns, entries, value / power, term, following)
        for i in range(len(y)):
            term[i] = following[i]
            y[i] += following[i]
            following[i] = 0.0
        if not _dot(term, term) > 1e-32 * _dot(y, y):
            return


def _exponentiate(rows: Array, columns: Array, entries: Array, norm: Array, values: Array, x: Array) -> Array:
    """`norm` bounds the sums of W's rows, or of its columns."""
    result = x.copy()
    for at in range(len(x)):
        reach = abs(values[at]) * norm.item()
        if not reach < 2000.0:
            _assign(result[at], math.nan, result[at])
            continue
        steps = int(reach / 3.0) + 1
        for _ in range(steps):
            _taylor_step(rows, columns, entries, values[at] / steps, result[at])
    return result


@helper
def _bicgstab(rows: Array, columns: Array, entries: Array, rho: float, residual: Array, y: Array) -> bool:
    """Add (I − ρW)⁻¹ residual to y (van der Vorst 1992), and say whether that converged."""
    n = len(y)
    shadow, direction, moved, pushed = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    left = _dot(residual, residual)
    tolerance = 1e-26 * left
    last_overlap, step, damping = 0.0, 1.0, 0.0
    for iteration in range(1000 + 10 * n):
        if not left > tolerance:
            return left <= tolerance
        overlap = _dot(shadow, residual)
        if (
            damping == 0.0 or overlap * overlap < 1e-24 * left * left
        ):  # start, or start again after a breakdown
            for i in range(n):
                shadow[i] = residual[i] * (1.0 + 0.5 * math.sin(i + iteration + 1.0))
                direction[i] = residual[i]
            overlap = _dot(shadow, residual)
        else:
            memory = overlap / last_overlap * step / damping
            for i in range(n):
                direction[i] = residual[i] + memory * (direction[i] - damping * moved[i])
        last_overlap = overlap

        _assign(moved, 1.0, direction)
        _add_product(rows, columns, entries, -rho, direction, moved)
        step = overlap / _dot(shadow, moved)
        for i in range(n):
            residual[i] -= step * moved[i]

        _assign(pushed, 1.0, residual)
        _add_product(rows, columns, entries, -rho, residual, pushed)
        length = _dot(pushed, pushed)
        damping = _dot(pushed, residual) / length if length > 0.0 else 0.0
        for i in range(n):
            y[i] += step * direction[i] + damping * residual[i]
            residual[i] -= damping * pushed[i]
        left = _dot(residual, residual)
    return False


def _solve(rows: Array, columns: Array, entries: Array, values: Array, x: Array) -> Array:
    result, residuals = np.zeros(x.shape), x.copy()
    for at in range(len(x)):
        if not _bicgstab(rows, columns, entries, values[at], residuals[at], result[at]):
            _assign(result[at], math.nan, result[at])
    return result


class _SparseOp(KernelOp):
    dimensions = (2,)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        input_shapes = arguments[-1]
        return [input_shapes[-1]]

    def _transposed(self, given: Mapping[str, Any], x: Any) -> Any:
        """The same operation with W' on x."""
        return self.of(**{**given, "rows": given["columns"], "columns": given["rows"], "x": x})

    @staticmethod
    def _lagged(given: Mapping[str, Any], x: Any) -> Any:
        return Multiplied.of(rows=given["rows"], columns=given["columns"], entries=given["entries"], x=x)


class Multiplied(_SparseOp):
    """W x."""

    kernel = staticmethod(_multiply)

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        return {"x": self._transposed(given, weights[0])}


class Exponentiated(_SparseOp):
    """exp(value · W) x."""

    kernel = staticmethod(_exponentiate)

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        d_values = pt.sum(weights[0] * self._lagged(given, outputs[0]), axis=1)
        return {"x": self._transposed(given, weights[0]), "values": d_values}


class Solved(_SparseOp):
    """(I − value · W)⁻¹ x."""

    kernel = staticmethod(_solve)

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        d_x = self._transposed(given, weights[0])
        return {"x": d_x, "values": pt.sum(d_x * self._lagged(given, outputs[0]), axis=1)}


class Network(NamedTuple):
    """A process's arrays, as variables of a graph."""

    rows: Any
    columns: Any
    entries: Any
    norm: Any
    bound: Any  # half the width of ρ's range
    logdets: Any  # Chebyshev coefficients in artanh(ρ / bound)

    @classmethod
    def of(cls, process: Process, xp: Algebra, logdets: bool = True) -> Network:
        """An autoregression's table of `logdets` takes many factorisations, so ask for it only to use it."""
        links = process.matrix.tocoo()
        tabulated = logdets and isinstance(process, Autoregression)
        coefficients = process.logdet_table.coefficients if tabulated else np.zeros(1)  # type: ignore[attr-defined]
        norm = float(abs(process.matrix).sum(axis=1).max())
        arrays = (
            links.row,
            links.col,
            links.data.astype(float),
            norm,
            (process.bound - process.lower) / 2,
            coefficients,
        )
        return cls(*map(xp.asarray, arrays))

    def filter(self, exponential: bool, value: Any, x: Any, inverse: bool = False) -> Any:
        """S x or S⁻¹ x along the last axis of x. `value` broadcasts against the other axes."""
        value = pt.cast(value, "float64")
        if x.ndim == 1 and value.ndim == 0:
            return self._filter_rows(exponential, value[None], x[None, :], inverse)[0]
        x, values = pt.broadcast_arrays(x, value[..., None])
        flat = self._filter_rows(exponential, values[..., 0].ravel(), x.reshape((-1, x.shape[-1])), inverse)
        return flat.reshape(x.shape, ndim=x.ndim)

    def _filter_rows(self, exponential: bool, values: Any, x: Any, inverse: bool) -> Any:
        links = {"rows": self.rows, "columns": self.columns, "entries": self.entries}
        if exponential:
            return Exponentiated.of(**links, norm=self.norm, values=-values if inverse else values, x=x)
        if inverse:
            return Solved.of(**links, values=values, x=x)
        return x - values[:, None] * Multiplied.of(**links, x=x)

    def logdet(self, rho: Any) -> Any:
        """log det (I − ρW), elementwise, with ρ counted from the middle of its range."""
        share = pt.arctanh(rho / self.bound) / LOGDET_REACH
        angles = pt.arccos(pt.clip(share, -1 + 1e-12, 1 - 1e-12))
        degrees = pt.arange(self.logdets.shape[0])
        return pt.sum(pt.cos(angles[..., None] * degrees) * self.logdets, axis=-1)


class GraphProcess:
    """A process with its parameter's value in a graph."""

    def __init__(self, process: Process, value: Any, xp: Algebra, logdets: bool = True) -> None:
        self._exponential, self._value = process.exponential, value
        self._network = Network.of(process, xp, logdets)
        self._middle = 0.0 if process.exponential else xp.asarray((process.bound + process.lower) / 2)

    def apply(self, x: Any) -> Any:
        return self._network.filter(self._exponential, self._value, x)

    def solve(self, x: Any) -> Any:
        return self._network.filter(self._exponential, self._value, x, inverse=True)

    @property
    def logdet(self) -> Any:
        return 0.0 if self._exponential else self._network.logdet(self._value - self._middle)
