"""The dynamic panel's density as PyTensor operations whose cost does not depend on n."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_mex.backend.ops.kernel import KernelOp
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.dynamic_panel.transition import ERROR, LAG, PERSISTENCE, SPACE_TIME


def _conditional(
    gram: Array, centre: Array, half: Array, powers: Array, dof: Array, wall: Array,
    theta: Array, sigma: Array, z: Array,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """The log-likelihood without determinants, and its gradient in θ, σ and the standardised β, z.

    The disturbances are fixed columns times the weights 1, then `powers` of the persistence, the lag and the
    space-time parameter, each as a share of its box `centre` ± `half`, then z. `gram` holds the Chebyshev
    coefficients, in the error parameter, of those columns' cross-products.
    """
    degrees, width = gram.shape[0], gram.shape[1]
    weights, slopes, d_weights = np.empty(width), np.empty(width), np.empty(width)
    weights[0] = 1.0
    filled = 1
    for axis in range(ERROR):
        share = (theta[axis] - centre[axis]) / half[axis]
        power = 1.0
        for order in range(1, powers[axis] + 1):
            slopes[filled] = order * power / half[axis]
            power *= share
            weights[filled] = power
            filled += 1
    for at in range(width):
        d_weights[at] = 0.0
        if at >= filled:
            weights[at] = z[at - filled]

    raw = (theta[ERROR] - centre[ERROR]) / half[ERROR]
    share = 1.0 if raw > 1.0 else (-1.0 if raw < -1.0 else raw)
    excess = raw - share
    precision = 1.0 / (sigma.item() * sigma.item())
    squares, squares_slope = 0.0, 0.0
    value, value_before = 1.0, share
    slope, slope_before = 0.0, 1.0
    for degree in range(degrees):
        form = 0.0
        for i in range(width):
            product = 0.0
            for j in range(width):
                product += gram[degree, i, j] * weights[j]
            form += weights[i] * product
            d_weights[i] -= precision * value * product
        squares += value * form
        squares_slope += slope * form
        slope, slope_before = 2.0 * value + 2.0 * share * slope - slope_before, slope
        value, value_before = 2.0 * share * value - value_before, value

    loglik, d_theta, d_sigma = np.empty(()), np.empty(len(theta)), np.empty(())
    level = -dof.item() * (math.log(sigma.item()) + 0.5 * math.log(2 * math.pi))
    loglik[()] = level - 0.5 * squares * precision - wall.item() * excess * excess
    d_sigma[()] = (squares * precision - dof.item()) / sigma.item()
    d_share = -0.5 * precision * squares_slope if excess == 0.0 else -2.0 * wall.item() * excess
    d_theta[ERROR] = d_share / half[ERROR]
    filled = 1
    for axis in range(ERROR):
        d_theta[axis] = 0.0
        for _ in range(powers[axis]):
            d_theta[axis] += d_weights[filled] * slopes[filled]
            filled += 1
    return loglik, d_theta, d_sigma, d_weights[filled:]


def _spectral(
    nodes: Array, shares: Array, series: Array, exponential: Array, theta: Array
) -> tuple[Array, Array]:
    """The adjustment, Σ_j series[j] tr Φ^j, and its gradient in θ.

    A trace is the real part of the sum over `nodes`, weighted by `shares`. Both have a row for each
    complex number, with its real and its imaginary part.
    """
    total, d_persistence, d_lag, d_space_time = 0.0, 0.0, 0.0, 0.0
    for at in range(len(nodes)):
        node = complex(nodes[at, 0], nodes[at, 1])
        share = complex(shares[at, 0], shares[at, 1])
        # Φ = carry · inverse. The slope of log(inverse) is `lag_rate`, and that of the carry `carry_rate`.
        if exponential.item():
            inverse = cmath.exp(-theta[LAG] * node)
            moved = cmath.exp(theta[SPACE_TIME] * node)
            carry = theta[PERSISTENCE] + moved - 1.0
            lag_rate, carry_rate = -node, node * moved
        else:
            lag = 1.0 - theta[LAG] * node
            inverse = lag.conjugate() * (1.0 / (lag.real * lag.real + lag.imag * lag.imag))
            carry = theta[PERSISTENCE] + theta[SPACE_TIME] * node
            lag_rate, carry_rate = node * inverse, node
        phi = carry * inverse
        level, slope = 0j, 0j
        for power in range(len(series) - 1, -1, -1):
            slope = slope * phi + level
            level = level * phi + series[power]
        total += (share * level).real
        d_persistence += (share * slope * inverse).real
        d_lag += (share * slope * lag_rate * phi).real
        d_space_time += (share * slope * carry_rate * inverse).real
    value, d_theta = np.empty(()), np.empty(len(theta))
    value[()] = total
    d_theta[PERSISTENCE], d_theta[LAG], d_theta[SPACE_TIME], d_theta[ERROR] = (
        d_persistence,
        d_lag,
        d_space_time,
        0.0,
    )
    return value, d_theta


class ConditionalLikelihood(KernelOp):
    kernel = staticmethod(_conditional)
    dimensions = (0, 1, 0, 1)

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        return {
            name: weights[0] * slope for name, slope in zip(("theta", "sigma", "z"), outputs[1:], strict=True)
        }


class SpectralTraces(KernelOp):
    kernel = staticmethod(_spectral)
    dimensions = (0, 1)

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        return {"theta": weights[0] * outputs[1]}
