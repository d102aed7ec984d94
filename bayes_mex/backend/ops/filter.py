"""Spatial filters and their inverses inside a PyTensor graph, at a cost of O(links) a step."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType

from bayes_mex.backend.ops.kernel import KernelOp
from bayes_mex.backend.ops.table import TableValue
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import interpolate, nodes
from bayes_mex.numerics.filters import Filter

_REACH, _NODES = 8.0, 193  # the log-determinant's table covers ρ to within 2e-7 of its bound


def _filter(links: Array, weights: Array, mode: Array, values: Array, x: Array) -> tuple[Array, Array]:
    """Filter each row of x at its own value. Also W times the result, or for I − ρW, W times x.

    `links` has the rows and the columns of W's `weights`. `mode` says: exponential, inverse, transposed.
    (I − ρW)⁻¹ is applied by BiCGSTAB (van der Vorst 1992). What cannot be computed is NaN.
    """
    rows, columns = links[mode[2]], links[1 - mode[2]]
    count, n, size = len(x), x.shape[1], len(weights)
    result, lagged, work = np.empty((count, n)), np.zeros((count, n)), np.zeros((5, n))
    r, shadow, p, v, t = work[0], work[1], work[2], work[3], work[4]
    norm = 0.0
    if mode[0]:
        for e in range(size):
            t[links[0, e]] += abs(weights[e])
            norm = max(norm, t[links[0, e]])
    for at in range(count):
        y, value, solved, start = result[at], values[at], True, 0.0
        for i in range(n):
            y[i] = x[at, i]
            start += y[i] * y[i]
        if mode[0]:
            solved = abs(value) * norm < 2000.0
            steps = int(abs(value) * norm / 3.0) + 1 if solved else 0
            for _ in range(steps):
                for i in range(n):
                    p[i] = y[i]
                for power in range(1, 60):
                    for i in range(n):
                        v[i] = 0.0
                    for e in range(size):
                        v[rows[e]] += weights[e] * p[columns[e]]
                    factor, added, whole = (1 - 2 * mode[1]) * value / (steps * power), 0.0, 0.0
                    for i in range(n):
                        p[i] = factor * v[i]
                        y[i] += p[i]
                        added += p[i] * p[i]
                        whole += y[i] * y[i]
                    if not added > 1e-32 * whole:
                        break
        elif mode[1]:
            before, alpha, omega, left, solved = 0.0, 1.0, 1.0, start, False
            for i in range(n):
                r[i], y[i] = y[i], 0.0
            for step in range(1000 + 10 * n):
                if not left > 1e-26 * start:
                    solved = left <= 1e-26 * start
                    break
                inner = 0.0
                for i in range(n):
                    inner += shadow[i] * r[i]
                if step == 0 or inner * inner < 1e-24 * left * left or omega == 0.0:
                    inner = 0.0
                    for i in range(n):
                        shadow[i], p[i] = r[i] * (1.0 + 0.5 * math.sin(i + step + 1.0)), r[i]
                        inner += shadow[i] * r[i]
                else:
                    beta = inner / before * alpha / omega
                    for i in range(n):
                        p[i] = r[i] + beta * (p[i] - omega * v[i])
                for i in range(n):
                    v[i] = p[i]
                for e in range(size):
                    v[rows[e]] -= value * weights[e] * p[columns[e]]
                along = 0.0
                for i in range(n):
                    along += shadow[i] * v[i]
                before, alpha = inner, inner / along
                for i in range(n):
                    r[i] -= alpha * v[i]
                    t[i] = r[i]
                for e in range(size):
                    t[rows[e]] -= value * weights[e] * r[columns[e]]
                along, length, left = 0.0, 0.0, 0.0
                for i in range(n):
                    along += t[i] * r[i]
                    length += t[i] * t[i]
                omega = along / length if length > 0.0 else 0.0
                for i in range(n):
                    y[i] += alpha * p[i] + omega * r[i]
                    r[i] -= omega * t[i]
                    left += r[i] * r[i]
        for e in range(size):
            lagged[at, rows[e]] += weights[e] * y[columns[e]]
        for i in range(n):
            if not solved:
                y[i] = math.nan
            elif not (mode[0] or mode[1]):
                y[i] -= value * lagged[at, i]
    return result, lagged


class Filtered(KernelOp):
    __props__ = ("exponential", "inverse", "transposed")  # type: ignore[assignment]
    kernel = staticmethod(_filter)
    dimensions = (2, 2)

    def __init__(self, exponential: bool, inverse: bool, transposed: bool = False) -> None:
        self.exponential, self.inverse, self.transposed = exponential, inverse, transposed

    def of(self, links: Any, weights: Any, values: Any, x: Any) -> Any:
        mode = np.array([self.exponential, self.inverse, self.transposed], dtype=np.int64)
        return self(links, weights, mode, values, x)[0]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            raise NotImplementedError("The spatial filters have first derivatives only.")
        links, weights, mode, values, _ = inputs
        adjoint = Filtered(self.exponential, self.inverse, not self.transposed)
        d_x = adjoint.of(links, weights, values, cotangents[0])
        d_values = pt.sum(
            outputs[1] * (d_x if self.inverse and not self.exponential else cotangents[0]), axis=1
        )
        zeros = [pt.zeros_like(x, dtype="float64") for x in (links, weights, mode)]
        return [*zeros, -d_values if self.inverse == self.exponential else d_values, d_x]


class Network(NamedTuple):
    """A filter's arrays, as variables of a graph."""

    links: Any
    weights: Any
    bound: Any
    logdets: Any  # Chebyshev coefficients in artanh(ρ / bound)

    @classmethod
    def of(cls, spatial: Filter, wrap: Callable[[Array], Any], logdets: bool = True) -> Network:
        entries = spatial.matrix.tocoo()
        values = np.zeros((1, 1))
        if logdets and math.isfinite(spatial.bound):
            points = spatial.bound * np.tanh(nodes(0.0, _REACH, _NODES))
            values = np.array([[spatial.logdet(float(point))] for point in points])
        table = interpolate(values, np.zeros(1), np.array([_REACH])).trimmed(1e-11)
        links = np.array([entries.row, entries.col], dtype=np.int64)
        return cls(
            *map(wrap, (links, entries.data.astype(float), np.array(spatial.bound), table.coefficients))
        )

    def filter(self, exponential: bool, value: Any, x: Any, inverse: bool = False) -> Any:
        """S x or S⁻¹ x along the last axis of x. `value` broadcasts against the other axes."""
        op, value = Filtered(exponential, inverse), pt.cast(value, "float64")
        if x.ndim == 1 and value.ndim == 0:
            return op.of(self.links, self.weights, value[None], x[None, :])[0]
        x, values = pt.broadcast_arrays(x, value[..., None])
        flat = op.of(self.links, self.weights, values[..., 0].ravel(), x.reshape((-1, x.shape[-1])))
        return flat.reshape(x.shape, ndim=x.ndim)

    def logdet(self, rho: Any) -> Any:
        """log det (I − ρW), elementwise."""
        linked, size = pt.arctanh(rho / self.bound), self.logdets.shape[0]
        if linked.ndim == 0:
            box = pt.stack([0.0, _REACH, pt.cast(size, "float64"), 0.0])[None, :]
            return TableValue()(self.logdets, box, linked[None])[0][0]
        angles = pt.arccos(pt.clip(linked / _REACH, -1 + 1e-12, 1 - 1e-12))
        return pt.sum(pt.cos(angles[..., None] * pt.arange(size)) * self.logdets[:, 0], axis=-1)
