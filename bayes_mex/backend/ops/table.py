"""Evaluate a polynomial table inside a PyTensor graph.

The table's numbers and sizes are all data, so one compiled graph serves every data set and formula.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_mex.backend.ops.kernel import KernelOp
from bayes_mex.backend.symbolic import constant, integers
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import Table


def _evaluate(
    coefficients: Array, centre: Array, half: Array, sizes: Array, wall: Array, point: Array
) -> tuple[Array, Array]:
    """The value and its slopes. Plain loops in one function compile fastest, and every fit compiles this.

    Outside the box the polynomial is held at its edge, and its first element falls by `wall` times the
    squared excess.
    """
    terms, width = coefficients.shape
    axes = len(point)
    basis = np.empty((axes + 1, terms))  # each term's derivative in each parameter, then its value
    out = np.empty((axes + 1, width))
    for row in range(axes + 1):
        basis[row, 0] = 1.0
        for cell in range(width):
            out[row, cell] = 0.0
    filled = 1
    for axis in range(axes - 1, -1, -1):
        raw = (point[axis] - centre[axis]) / half[axis]
        x = 1.0 if raw > 1.0 else (-1.0 if raw < -1.0 else raw)
        excess = raw - x
        out[axes, 0] -= wall.item() * excess * excess
        out[axis, 0] -= 2.0 * wall.item() * excess / half[axis]
        chain = 1.0 / half[axis] if excess == 0.0 else 0.0
        value, value_before = 1.0, x
        slope, slope_before = 0.0, 1.0
        for degree in range(1, sizes[axis]):
            slope, slope_before = 2.0 * value + 2.0 * x * slope - slope_before, slope
            value, value_before = 2.0 * x * value - value_before, value
            for row in range(axes + 1):
                factor = slope * chain if row == axis else value
                for term in range(filled):
                    basis[row, degree * filled + term] = basis[row, term] * factor
        for term in range(filled):
            basis[axis, term] = 0.0
        filled *= sizes[axis]
    for term in range(terms):
        for row in range(axes + 1):
            weight = basis[row, term]
            for cell in range(width):
                out[row, cell] += weight * coefficients[term, cell]
    return out[axes], out[:axes]


class TableValue(KernelOp):
    kernel = staticmethod(_evaluate)
    dimensions = (1, 2)

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        return {"point": pt.dot(outputs[1], weights[0])}


def table_with_slopes(table: Table, point: Any, wall: float = 0.0) -> tuple[Any, Any]:
    """The table's value at a symbolic vector, flattened, and its derivative in each parameter."""
    return TableValue.of(
        coefficients=constant(table.flat.reshape(len(table.flat), -1)),
        centre=constant(table.centre),
        half=constant(table.half),
        sizes=integers(table.sizes),
        wall=constant(wall),
        point=point,
    )


def table_at(table: Table, point: Any, wall: float = 0.0) -> Any:
    """The value alone, which has a gradient in the point."""
    return table_with_slopes(table, point, wall)[0]
