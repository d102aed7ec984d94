"""The tabulated regression's density as one PyTensor operation.

Numba's time goes with the number of nodes in a graph, and written in PyTensor's own algebra this
density takes three times as long to compile.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_grad

from bayes_mex.backend.ops.kernel import KernelOp, constant
from bayes_mex.backend.ops.table import table_with_slopes
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import join
from bayes_mex.numerics.regression_table import RegressionTable

_WALL = 200.0  # outside its table, the log-likelihood falls faster than a normal 12 sd from its centre


def _density(
    table: Array, slopes: Array, numbers: Array, point: Array, sigma: Array, x: Array,
    d_likelihood: Array, d_jacobian: Array, d_beta: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:  # fmt: skip
    """(likelihood, Jacobian, β), and the gradient in (point, σ, x) of their sum weighted by the d's.

    `table` is the scalar, the ridge and the Gram matrix; `numbers` is the unit, the degrees of freedom,
    the count m of coordinates that are not rescaled, the Jacobian's constant, and the spread matrix.
    """
    k, s = len(x), sigma.item()
    unit, dof, m = numbers[0] / s, numbers[1], int(numbers[2])
    gram, width = k + 1, k + 1  # where the Gram matrix starts, and its row length
    c, beta, d_x, d_point = np.empty(width), np.empty(k), np.empty(k), np.empty(len(point))
    d_table = np.empty(len(table))
    likelihood, jacobian, d_sigma = np.empty(()), np.empty(()), np.empty(())
    a, b = d_likelihood.item(), d_jacobian.item()

    volume, c[0] = numbers[3] + (k - m) * math.log(s), unit
    for i in range(k):
        precision = table[gram + (i + 1) * (width + 1)] if i >= m else 1.0
        volume -= 0.5 * math.log(precision)
        c[i + 1] = -x[i] / math.sqrt(precision)
    pull_sigma, squares = (b * (k - m) - a * dof) / s, 0.0
    for i in range(k):
        shift = 0.0
        for j in range(k):
            shift -= numbers[4 + i * k + j] * c[j + 1]
        beta[i] = table[1 + i] + s * shift
        d_table[1 + i] = d_beta[i] if len(d_beta) else 0.0
        pull_sigma += d_table[1 + i] * shift
    for i in range(width):
        row = 0.0
        for j in range(width):
            row += table[gram + i * width + j] * c[j]
            d_table[gram + i * width + j] = -0.5 * a * c[i] * c[j]
        squares += c[i] * row
        if i == 0:
            pull_sigma += a * row * unit / s
            continue
        pull_z = a * row
        for j in range(k):
            pull_z += s * numbers[4 + j * k + i - 1] * d_table[1 + j]
        d_x[i - 1] = pull_z
        if i > m:
            cell = gram + i * (width + 1)
            d_x[i - 1] = pull_z / math.sqrt(table[cell])
            d_table[cell] += 0.5 * (pull_z * c[i] - b) / table[cell]
    d_table[0] = a
    for axis in range(len(point)):
        total = 0.0
        for cell in range(len(table)):
            total += slopes[axis, cell] * d_table[cell]
        d_point[axis] = total
    likelihood[()] = table[0] - dof * (math.log(s) + 0.5 * math.log(2 * math.pi)) - 0.5 * squares
    jacobian[()], d_sigma[()] = volume, pull_sigma
    return likelihood, jacobian, beta, d_point, d_sigma, d_x


class RegressionDensity(KernelOp):
    kernel = staticmethod(_density)
    dimensions = (0, 0, 1, 1, 0, 1)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        weights = [
            zero if isinstance(given.type, DisconnectedType) else given
            for given, zero in zip(cotangents[:3], inputs[6:], strict=True)
        ]
        gradients = self(*inputs[:6], *weights)[3:]
        zeros = [pt.zeros_like(x) for x in inputs]
        return [*zeros[:3], *gradients, *zeros[6:]]


def regression_density(
    table: RegressionTable, own: list[int], point: Any, sigma: Any, x: Any
) -> tuple[Any, Any, Any]:
    """The log-likelihood, the log-Jacobian of x ↦ β, and β.

    The first len(own) elements of x are the table's z. The others are z times their conditional precision's root.
    """
    free = np.delete(table.spread, own, axis=0)[:, len(own) :]
    numbers = np.r_[table.unit, table.surface.dof, len(own), np.linalg.slogdet(free)[1], table.spread.ravel()]
    # The gradient reaches the point through the slopes, so the table itself is treated as fixed.
    values = table_with_slopes(join(table.scalar, table.ridge, table.gram), disconnected_grad(point), _WALL)
    unweighted = constant(0.0), constant(0.0), constant(np.zeros(0))
    return RegressionDensity()(*values, constant(numbers), point, sigma, x, *unweighted)[:3]
