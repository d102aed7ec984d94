"""The dynamic panel's density as PyTensor operations whose cost does not depend on n."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_mex.backend.ops.kernel import KernelOp
from bayes_mex.numerics.arrays import Array


def _conditional(gram: Array, numbers: Array, x: Array) -> tuple[Array, Array]:
    """The log-likelihood without determinants, and its gradient in x = (θ, σ, standardised β).

    The disturbances are fixed columns times c = (1, persistence, powers of the lag and space-time
    parameters, β), with θ as shares of its box. `gram` holds their cross-products' Chebyshev coefficients
    in the error parameter. `numbers` is θ's centre and half-width, the two counts of powers, and the dof.
    """
    degrees, width = gram.shape[0], gram.shape[1]
    c, slope, owner = np.empty(width), np.empty(width), np.empty(width, np.int64)
    c[0], slope[0], owner[0], filled = 1.0, 0.0, 0, 1
    for axis in range(3):
        share, power = (x[axis] - numbers[axis]) / numbers[4 + axis], 1.0
        for order in range(1, 2 if axis == 0 else int(numbers[7 + axis]) + 1):
            slope[filled], owner[filled] = order * power / numbers[4 + axis], axis
            power *= share
            c[filled] = power
            filled += 1
    for at in range(filled, width):
        c[at], slope[at], owner[at] = x[5 + at - filled], 1.0, 5 + at - filled
    gradient, result = np.empty(len(x)), np.empty(())
    for at in range(len(x)):
        gradient[at] = 0.0
    raw = (x[3] - numbers[3]) / numbers[7]
    share = 1.0 if raw > 1.0 else (-1.0 if raw < -1.0 else raw)
    precision, squares = 1.0 / (x[4] * x[4]), 0.0
    value, before, rate, rate_before = 1.0, share, 0.0, 1.0
    for degree in range(degrees):
        form = 0.0
        for i in range(width):
            row = 0.0
            for j in range(width):
                row += gram[degree, i, j] * c[j]
            form += c[i] * row
            gradient[owner[i]] -= precision * value * row * slope[i]
        squares += value * form
        if raw == share:
            gradient[3] -= 0.5 * precision * rate * form / numbers[7]
        rate, rate_before = 2.0 * value + 2.0 * share * rate - rate_before, rate
        value, before = 2.0 * share * value - before, value
    gradient[3] -= 400.0 * (raw - share) / numbers[7]
    gradient[4] = (squares * precision - numbers[10]) / x[4]
    level = -numbers[10] * (math.log(x[4]) + 0.5 * math.log(2 * math.pi))
    result[()] = level - 0.5 * squares * precision - 200.0 * (raw - share) * (raw - share)
    return result, gradient


def _spectral(rule: Array, numbers: Array, x: Array) -> tuple[Array, Array]:
    """The adjustment and its gradient in x = (θ, …).

    `rule` has a row for each node, with its real and imaginary parts and those of its weight. `numbers`
    is 1 for exponentials and 0 otherwise, and then the weights of Φ⁰, Φ¹, ….
    """
    gradient, result, total = np.empty(len(x)), np.empty(()), 0.0
    for at in range(len(x)):
        gradient[at] = 0.0
    for node in range(len(rule)):
        z, weight = complex(rule[node, 0], rule[node, 1]), complex(rule[node, 2], rule[node, 3])
        if numbers[0] > 0:
            inverse, moved = cmath.exp(-x[1] * z), cmath.exp(x[2] * z)
            carry, lag_rate, carry_rate = x[0] + moved - 1.0, -z, z * moved
        else:
            lag = 1.0 - x[1] * z
            inverse = lag.conjugate() * (1.0 / (lag.real * lag.real + lag.imag * lag.imag))
            carry, lag_rate, carry_rate = x[0] + x[2] * z, z * inverse, z
        phi, level, slope = carry * inverse, 0j, 0j
        for power in range(len(numbers) - 1, 0, -1):
            slope = slope * phi + level
            level = level * phi + numbers[power]
        total += (weight * level).real
        gradient[0] += (weight * slope * inverse).real
        gradient[1] += (weight * slope * lag_rate * phi).real
        gradient[2] += (weight * slope * carry_rate * inverse).real
    result[()] = total
    return result, gradient


class _WithGradient(KernelOp):
    """A scalar function of the last input, whose kernel also gives the gradient."""

    dimensions = (0, 1)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [*(pt.zeros_like(x) for x in inputs[:-1]), cotangents[0] * outputs[1]]


class ConditionalLikelihood(_WithGradient):
    kernel = staticmethod(_conditional)


class SpectralTraces(_WithGradient):
    kernel = staticmethod(_spectral)
