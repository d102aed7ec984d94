"""The Gaussian multilevel density with every effect integrated out, as one PyTensor operation."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_mex.backend.ops.kernel import KernelOp, helper
from bayes_mex.numerics.arrays import Array


@helper
def _unpack(packed: Array, order: int, sigma: float) -> Array:
    """T / σ, from the logarithms of T's diagonal and its rows over that diagonal."""
    triangle, cell = np.zeros((order, order)), 0
    for i in range(order):
        pivot = math.exp(packed[cell]) / sigma
        for j in range(i, order):
            triangle[i, j] = pivot * packed[cell] if j > i else pivot
            cell += 1
    return triangle


@helper
def _unpack_backwards(triangle: Array, d_triangle: Array, d_packed: Array) -> float:
    """Fill in the gradient in the packed triangle, and return that in −log σ."""
    order, cell, total = len(triangle), 0, 0.0
    for i in range(order):
        diagonal, d_log_pivot = cell, 0.0
        for j in range(i, order):
            d_packed[cell] = d_triangle[i, j] * triangle[i, i]
            d_log_pivot += d_triangle[i, j] * triangle[i, j]
            cell += 1
        d_packed[diagonal] = d_log_pivot
        total += d_log_pivot
    return total


@helper
def _invert(matrix: Array) -> None:
    """In place, by Gauss-Jordan steps. I − ρW needs no pivoting."""
    size = len(matrix)
    for i in range(size):
        pivot = 1.0 / matrix[i, i]
        matrix[i, i] = 1.0
        for j in range(size):
            matrix[i, j] *= pivot
        for row in range(size):
            factor = matrix[row, i]
            if row != i and factor != 0.0:
                matrix[row, i] = 0.0
                for j in range(size):
                    matrix[row, j] -= factor * matrix[i, j]


@helper
def _exponential(exponent: Array, norm: float) -> Array:
    """By scaling and squaring."""
    size = len(exponent)
    result = np.zeros((size, size))
    for i in range(size):
        result[i, i] = 1.0
    squarings = int(math.log(1.0 + 4.0 * min(norm, 1e6)) / math.log(2.0)) + 1
    for order in range(12, 0, -1):
        result = np.dot(exponent, result)
        for i in range(size):
            for j in range(size):
                result[i, j] /= order * 2.0**squarings
            result[i, i] += 1.0
    for _ in range(squarings):
        result = np.dot(result, result)
    return result


@helper
def _coarse_root(
    network: Array, exponential: Array, scale_at: Array, value_at: Array, hyper: Array
) -> tuple[Array, Array]:
    """The root of the coarse effects' covariance, and K: each block's derivative in its parameter is root @ K."""
    size, norm = len(network), 0.0
    autoregression, exponent, signed = np.zeros((size, size)), np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        value, row_sum = hyper[value_at[i]], 0.0
        for j in range(size):
            if exponential[i]:
                signed[i, j] = -network[i, j]
                exponent[i, j] = -value * network[i, j]
                row_sum += abs(exponent[i, j])
            else:
                signed[i, j] = network[i, j]
                autoregression[i, j] = -value * network[i, j]
        autoregression[i, i] = 1.0
        norm = max(norm, row_sum)
    _invert(autoregression)
    root = np.dot(autoregression, _exponential(exponent, norm)) if norm else autoregression.copy()
    for i in range(size):
        for j in range(size):
            root[i, j] *= hyper[scale_at[j]]
    return root, np.dot(autoregression, signed)


@helper
def _factorize(upper: Array, prior: Array) -> Array:
    """Overwrite `upper` with U, where U'U is its sum with `prior`, and return U⁻ᵀ.

    Row i of [U, U⁻ᵀ] is zero but for the columns i to size + i. It is found from four earlier rows at a time.
    """
    size = len(upper)
    rows, row, inverse = np.zeros((size + 3, 2 * size)), np.empty(size + 1), np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            row[j] = upper[i, i + j] + prior[i, i + j] if i + j < size else 0.0
        row[size] = 1.0
        for k in range(0, i, 4):
            a, b, c, d = rows[k, i:], rows[k + 1, i:], rows[k + 2, i:], rows[k + 3, i:]
            of_a, of_b, of_c, of_d = a[0], b[0], c[0], d[0]
            for j in range(size + 1):
                row[j] -= of_a * a[j] + of_b * b[j] + of_c * c[j] + of_d * d[j]
        scale, found = 1.0 / math.sqrt(row[0]), rows[i, i:]
        for j in range(size + 1):
            found[j] = scale * row[j]
        for j in range(size):
            upper[i, j], inverse[i, j] = rows[i, j], rows[i, size + j]
    return inverse


@helper
def _density_adjoint(upper: Array, inverse: Array) -> Array:
    """Φ U⁻ᵀ for the log-density, where U⁻¹ Φ U⁻ᵀ is twice its gradient in U'U (Murray 2016)."""
    last = len(upper) - 1
    adjoint = np.empty((last + 1, last + 1))
    for i in range(last + 1):
        factor = -1.0 if i < last else -upper[last, last] * upper[last, last]
        for j in range(last + 1):
            adjoint[i, j] = factor * inverse[i, j]
    return adjoint


@helper
def _solution_adjoint(upper: Array, inverse: Array, solution: Array, d_solution: Array, d_z: Array) -> Array:
    """The same for d_solution @ solution, whose gradient in z is added to `d_z`."""
    last, k = len(upper) - 1, len(d_z)
    first = last - k
    d_lower = np.zeros((last + 1, last + 1))
    for j in range(k):
        for i in range(j + 1):
            d_z[j] += inverse[first + j, first + i] * d_solution[i]
        d_lower[last, first + j] = d_z[j]
        for i in range(j, k):
            d_lower[first + i, first + j] = -solution[i] * d_z[j]
        d_lower[first + j, first + j] += d_solution[k] / upper[first + j, first + j]
    middle = np.dot(upper, d_lower)
    for i in range(last + 1):
        for j in range(i):
            middle[j, i] = middle[i, j]
    return np.dot(middle, inverse)


def _collapsed(
    loadings: Array, coarse: Array, regressors: Array, prior: Array, n: Array,
    network: Array, exponential: Array, scale_at: Array, value_at: Array,
    weights: Array, hyper: Array, target: Array, z: Array, d_solution: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:  # fmt: skip
    """(log-density, solution), and a gradient in (weights, hyper, target, z).

    The gradient is the log-density's, or, if `d_solution` is not empty, that of d_solution @ solution.
    `weights` @ `loadings` is the packed triangle T. With C = [`coarse` times the root of the coarse effects'
    covariance, `regressors`, `target`], the normal equations are (TC)'(TC) / σ² + `prior` = U'U.
    The solution is the coefficients, their conditional mean plus their conditional spread times z, and last
    the log-Jacobian of the map from them to z.
    `hyper` starts with σ. Each coarse unit has a row of `network`, a flag for an `exponential` process, and
    the places in `hyper` of its level's standard deviation and spatial parameter.
    """
    order, units, k, sigma = len(target), len(network), len(z), hyper[0]
    last = units + k
    packed = np.dot(weights, loadings)
    triangle = _unpack(packed, order, sigma)
    root, rates = _coarse_root(network, exponential, scale_at, value_at, hyper)
    spread = np.dot(coarse, root)
    columns = np.empty((order, last + 1))
    for i in range(order):
        for j in range(last):
            columns[i, j] = spread[i, j] if j < units else regressors[i, j - units]
        columns[i, last] = target[i]
    design = np.dot(triangle, columns)
    upper = np.dot(design.T, design)
    coarse_products = upper[:units].copy()
    inverse = _factorize(upper, prior)

    logp, solution = np.empty(()), np.zeros(k + 1)
    total = weights[0] - n.item() * math.log(sigma * math.sqrt(2 * math.pi)) - 0.5 * upper[last, last] ** 2
    for i in range(last):
        total -= math.log(upper[i, i])
    for i in range(k):
        total -= 0.5 * z[i] * z[i]
        solution[k] += math.log(upper[units + i, units + i])
        for j in range(i + 1):
            solution[j] += inverse[units + i, units + j] * (upper[units + i, last] + z[i])
    logp[()] = total

    d_hyper, d_target, d_z = np.zeros(len(hyper)), np.zeros(order), np.zeros(k)
    if len(d_solution):
        adjoint = _solution_adjoint(upper, inverse, solution, d_solution, d_z)
    else:
        adjoint = _density_adjoint(upper, inverse)
        d_hyper[0] = -n.item() / sigma
        for i in range(k):
            d_z[i] = -z[i]
    d_products = np.dot(inverse.T, adjoint)
    d_design = np.dot(design, d_products)
    d_hyper[0] -= _unpack_backwards(triangle, np.dot(d_design, columns.T), packed) / sigma
    d_weights = np.dot(loadings, packed)
    d_weights[0] = 0.0 if len(d_solution) else 1.0
    for i in range(order):
        for j in range(i, order):
            d_target[j] += triangle[i, j] * d_design[i, last]
    d_mixing = np.dot(
        coarse_products, d_products[:units].T
    )  # in a matrix that multiplies the root from the right
    for j in range(units):
        d_hyper[scale_at[j]] += d_mixing[j, j] / hyper[scale_at[j]]
        for i in range(units):
            d_hyper[value_at[j]] += d_mixing[i, j] * rates[i, j]
    return logp, solution, d_weights, d_hyper, d_target, d_z


class Collapsed(KernelOp):
    kernel = staticmethod(_collapsed)
    dimensions = (0, 1, 1, 1, 1, 1)
    differentiable = 2

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        d_logp, d_solution = weights
        parts = []
        if d_logp is not None:
            parts.append([d_logp * gradient for gradient in outputs[2:]])
        if d_solution is not None:
            parts.append(self.of(**{**given, "d_solution": d_solution})[2:])
        totals = [pt.add(*both) if len(both) > 1 else both[0] for both in zip(*parts, strict=True)]
        return dict(zip(("weights", "hyper", "target", "z"), totals, strict=True))
