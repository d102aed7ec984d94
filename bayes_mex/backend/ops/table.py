"""Evaluate a polynomial table inside a PyTensor graph.

The table's numbers and sizes are all data, so one compiled graph serves every data set and formula.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented

from bayes_mex.backend.ops.kernel import KernelOp, constant
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import Table


def _evaluate(coefficients: Array, box: Array, point: Array) -> tuple[Array, Array]:
    """The value and its slopes. Plain loops compile fastest.

    `box` has a row for each parameter: centre, half-width, number of terms, and the stiffness of a
    penalty for leaving the box, outside which the polynomial is held at its edge.
    """
    terms, width = coefficients.shape
    d = len(box)
    weights = np.empty((d + 1, terms))  # each term's derivative in each parameter, then its value
    out = np.empty((d + 1, width))
    for row in range(d + 1):
        weights[row, 0] = 1.0
        for cell in range(width):
            out[row, cell] = 0.0
    filled = 1
    for axis in range(d - 1, -1, -1):
        raw = (point[axis] - box[axis, 0]) / box[axis, 1]
        x = 1.0 if raw > 1.0 else (-1.0 if raw < -1.0 else raw)
        out[d, 0] -= box[axis, 3] * (raw - x) * (raw - x)
        out[axis, 0] -= 2.0 * box[axis, 3] * (raw - x) / box[axis, 1]
        chain = 1.0 / box[axis, 1] if raw == x else 0.0
        value, before, slope, slope_before = 1.0, x, 0.0, 1.0
        size = int(box[axis, 2])
        for degree in range(1, size):
            slope, slope_before = 2.0 * value + 2.0 * x * slope - slope_before, slope
            value, before = 2.0 * x * value - before, value
            for row in range(d + 1):
                factor = slope * chain if row == axis else value
                for term in range(filled):
                    weights[row, degree * filled + term] = weights[row, term] * factor
        for term in range(filled):
            weights[axis, term] = 0.0
        filled *= size
    for term in range(terms):
        for row in range(d + 1):
            weight = weights[row, term]
            for cell in range(width):
                out[row, cell] += weight * coefficients[term, cell]
    return out[d], out[:d]


class TableValue(KernelOp):
    kernel = staticmethod(_evaluate)
    dimensions = (1, 2)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        fixed = [grad_not_implemented(self, at, inputs[at]) for at in range(2)]
        return [*fixed, pt.dot(outputs[1], cotangents[0])]


def table_with_slopes(table: Table, point: Any, wall: float = 0.0) -> tuple[Any, Any]:
    """The table's value at a symbolic vector, flattened, and its derivative in each parameter.

    Outside the table's box the first element falls by `wall` times the squared excess, in half-widths.
    """
    box = np.column_stack([table.centre, table.half, table.sizes, np.full(len(table.half), wall)])
    return TableValue()(constant(table.flat.reshape(len(table.flat), -1)), constant(box), point)


def table_at(table: Table, point: Any, wall: float = 0.0) -> Any:
    """The value alone, which has a gradient in the point."""
    return table_with_slopes(table, point, wall)[0]
