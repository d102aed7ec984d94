"""The tabulated regression's density as one PyTensor operation.

Numba's time goes with the number of nodes in a graph, and written in PyTensor's own algebra this
density takes three times as long to compile.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_mex.backend.ops.kernel import KernelOp
from bayes_mex.backend.ops.table import table_with_slopes
from bayes_mex.backend.symbolic import constant, integers
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import join
from bayes_mex.numerics.regression_table import RegressionTable


def _density(
    table: Array, slopes: Array, spread: Array, unit: Array, dof: Array, unscaled: Array, log_volume: Array,
    point: Array, sigma: Array, x: Array, d_likelihood: Array, d_jacobian: Array, d_beta: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:  # fmt: skip
    """(likelihood, Jacobian, β), and the gradient in (point, σ, x) of their sum weighted by the d's.

    `table` is the scalar, the ridge and the Gram matrix of a `RegressionTable`, end to end. The first
    `unscaled` elements of x are its z, and the others z times the root of their conditional precision.
    """
    k, scale, first_scaled = len(x), sigma.item(), unscaled.item()
    width = k + 1  # of the Gram matrix, which also starts there
    weight, volume_weight = d_likelihood.item(), d_jacobian.item()
    likelihood, jacobian, beta = np.empty(()), np.empty(()), np.empty(k)
    d_point, d_sigma, d_x = np.empty(len(point)), np.empty(()), np.empty(k)
    d_table = np.empty(len(table))

    # The sum of squares over σ² is c' gram c, with c = (unit / σ, −z).
    c = np.empty(width)
    c[0] = unit.item() / scale
    volume = log_volume.item() + (k - first_scaled) * math.log(scale)
    for i in range(k):
        precision = table[width + (i + 1) * (width + 1)] if i >= first_scaled else 1.0
        volume -= 0.5 * math.log(precision)
        c[i + 1] = -x[i] / math.sqrt(precision)

    d_scale = (volume_weight * (k - first_scaled) - weight * dof.item()) / scale
    for i in range(k):
        shift = 0.0
        for j in range(k):
            shift -= spread[i, j] * c[j + 1]
        beta[i] = table[1 + i] + scale * shift
        d_table[1 + i] = d_beta[i] if len(d_beta) else 0.0
        d_scale += d_table[1 + i] * shift

    squares = 0.0
    for i in range(width):
        product = 0.0
        for j in range(width):
            product += table[width + i * width + j] * c[j]
            d_table[width + i * width + j] = -0.5 * weight * c[i] * c[j]
        squares += c[i] * product
        if i == 0:
            d_scale += weight * product * c[0] / scale
            continue
        d_z = weight * product
        for j in range(k):
            d_z += scale * spread[j, i - 1] * d_table[1 + j]
        d_x[i - 1] = d_z
        if i > first_scaled:
            diagonal = width + i * (width + 1)
            d_x[i - 1] = d_z / math.sqrt(table[diagonal])
            d_table[diagonal] += 0.5 * (d_z * c[i] - volume_weight) / table[diagonal]

    d_table[0] = weight
    for axis in range(len(point)):
        total = 0.0
        for cell in range(len(table)):
            total += slopes[axis, cell] * d_table[cell]
        d_point[axis] = total
    likelihood[()] = table[0] - dof.item() * (math.log(scale) + 0.5 * math.log(2 * math.pi)) - 0.5 * squares
    jacobian[()] = volume
    d_sigma[()] = d_scale
    return likelihood, jacobian, beta, d_point, d_sigma, d_x


class RegressionDensity(KernelOp):
    kernel = staticmethod(_density)
    dimensions = (0, 0, 1, 1, 0, 1)
    differentiable = 3
    disconnected = ("table", "slopes")  # the kernel carries their share of the gradient to the point itself

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        named = zip(("d_likelihood", "d_jacobian", "d_beta"), weights, strict=True)
        used = {name: weight for name, weight in named if weight is not None}
        return dict(zip(("point", "sigma", "x"), self.of(**{**given, **used})[3:], strict=True))


def regression_density(
    table: RegressionTable, own: list[int], point: Any, sigma: Any, x: Any, wall: float
) -> tuple[Any, Any, Any]:
    """The log-likelihood, the log-Jacobian of x ↦ β, and β. The coefficients `own` set the first elements of x."""
    free = np.delete(table.spread, own, axis=0)[:, len(own) :]
    values, slopes = table_with_slopes(join(table.scalar, table.ridge, table.gram), point, wall)
    return RegressionDensity.of(
        table=values,
        slopes=slopes,
        spread=constant(table.spread),
        unit=constant(table.unit),
        dof=constant(table.surface.dof),
        unscaled=integers(len(own)),
        log_volume=constant(np.linalg.slogdet(free)[1]),
        point=point,
        sigma=sigma,
        x=x,
        d_likelihood=constant(0.0),
        d_jacobian=constant(0.0),
        d_beta=constant(np.zeros(0)),
    )[:3]
