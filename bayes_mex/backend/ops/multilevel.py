"""The two likelihoods of multilevel models, each one PyTensor operation with its gradient."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType

from bayes_mex.backend.ops.kernel import KernelOp
from bayes_mex.numerics.arrays import Array


def _collapsed(
    loadings: Array, coordinates: Array, prior: Array, network: Array, units: Array, n: Array,
    weights: Array, hyper: Array, target: Array, z: Array, d_beta: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:  # fmt: skip
    """(log-density, coefficients), and the gradient in (weights, hyper, target, z).

    The gradient is the log-density's, or, if `d_beta` is not empty, that of d_beta @ coefficients.
    `weights` @ `loadings` is the packed triangle T. With C = [coordinates of the q coarse units times their
    covariance's root, of the regressors, `target`], the normal equations are (TC)'(TC) / σ² + `prior` = LL'.
    The coefficients are their conditional mean plus their conditional spread times z.
    `hyper` starts with σ. For each coarse unit, `units` has where `hyper` holds its level's standard
    deviation and spatial parameter, and whether its process is exponential; `network` has all their weights.
    """
    r, p, q, k, sigma = len(coordinates), coordinates.shape[1], len(units), len(z), hyper[0]
    logp, beta, d_z = np.empty(()), np.zeros(k), np.zeros(k)
    d_hyper, d_target = np.zeros(len(hyper)), np.zeros(r)
    packed, triangle, cell = np.dot(weights, loadings), np.zeros((r, r)), 0
    for i in range(r):
        pivot = math.exp(packed[cell]) / sigma
        for j in range(i, r):
            triangle[i, j] = pivot * packed[cell] if j > i else pivot
            cell += 1

    # (I − ρW)⁻¹ by Gauss-Jordan steps, and exp(−αW) by scaling and squaring, each on its own blocks.
    inverse, power, signed, root = np.zeros((q, q)), np.zeros((q, q)), np.zeros((q, q)), np.zeros((q, q))
    reach = 0.0
    for i in range(q):
        value, total = hyper[units[i, 1]], 0.0
        for j in range(q):
            if units[i, 2]:
                signed[i, j], power[i, j] = -network[i, j], -value * network[i, j]
                total += abs(power[i, j])
            else:
                signed[i, j], inverse[i, j] = network[i, j], -value * network[i, j]
        inverse[i, i], root[i, i], reach = 1.0, 1.0, max(reach, total)
    for i in range(q):
        pivot, inverse[i, i] = 1.0 / inverse[i, i], 1.0
        for j in range(q):
            inverse[i, j] *= pivot
        for row in range(q):
            factor = inverse[row, i]
            if row != i and factor != 0.0:
                inverse[row, i] = 0.0
                for j in range(q):
                    inverse[row, j] -= factor * inverse[i, j]
    if reach > 0.0:
        squarings = int(math.log(1.0 + 4.0 * min(reach, 1e6)) / math.log(2.0)) + 1
        for order in range(12, 0, -1):
            root = np.dot(power, root)
            for i in range(q):
                for j in range(q):
                    root[i, j] /= order * 2.0**squarings
                root[i, i] += 1.0
        for _ in range(squarings):
            root = np.dot(root, root)
    root, own, columns = np.dot(inverse, root), np.empty((r, q)), np.empty((r, p + 1))
    for i in range(q):
        for j in range(q):
            root[i, j] *= hyper[units[j, 0]]
    for i in range(r):
        for j in range(q):
            own[i, j] = coordinates[i, j]
    spread = np.dot(own, root)
    for i in range(r):
        for j in range(p):
            columns[i, j] = spread[i, j] if j < q else coordinates[i, j]
        columns[i, p] = target[i]
    design = np.dot(triangle, columns)

    # U = L', by rows, and beside it L⁻¹.
    upper, solved = np.dot(design.T, design), np.zeros((p + 1, p + 1))
    for i in range(p + 1):
        solved[i, i] = 1.0
        for j in range(p + 1):
            upper[i, j] = upper[i, j] + prior[i, j] if j >= i else 0.0
    total = weights[0] - n.item() * math.log(sigma * math.sqrt(2 * math.pi))
    for i in range(p + 1):
        pivot, here, known = math.sqrt(upper[i, i]), upper[i], solved[i]
        total -= math.log(pivot) if i < p else 0.5 * pivot * pivot
        for j in range(p + 1):
            here[j] /= pivot
            known[j] /= pivot
        for row in range(i + 1, p + 1):
            factor, later, source, unknown = here[row], upper[row, row:], here[row:], solved[row]
            for j in range(len(later)):
                later[j] -= factor * source[j]
            for j in range(i + 1):
                unknown[j] -= factor * known[j]
    for i in range(k):
        total -= 0.5 * z[i] * z[i]
        for j in range(i + 1):
            beta[j] += solved[q + i, q + j] * (upper[q + i, p] + z[i])
    logp[()] = total

    # The adjoint of a Cholesky factorisation (Murray 2016): L⁻ᵀ Φ L⁻¹, with Φ the symmetrised L' dL.
    if len(d_beta):
        d_lower = np.zeros((p + 1, p + 1))
        for j in range(k):
            for i in range(j + 1):
                d_z[j] += solved[q + j, q + i] * d_beta[i]
            d_lower[p, q + j] = d_z[j]
            for i in range(j, k):
                d_lower[q + i, q + j] = -beta[i] * d_z[j]
        middle = np.dot(upper, d_lower)
        for i in range(p + 1):
            for j in range(i):
                middle[j, i] = middle[i, j]
        middle = np.dot(middle, solved)
    else:
        middle, d_hyper[0] = np.empty((p + 1, p + 1)), -n.item() / sigma
        for i in range(p + 1):
            factor = -1.0 if i < p else -upper[p, p] * upper[p, p]
            for j in range(p + 1):
                middle[i, j] = factor * solved[i, j]
        for i in range(k):
            d_z[i] = -z[i]
    d_design = np.dot(design, np.dot(solved.T, middle))
    d_triangle, d_columns, cell = np.dot(d_design, columns.T), np.dot(triangle.T, d_design), 0
    for i in range(r):
        first, total = cell, 0.0
        for j in range(i, r):
            packed[cell] = d_triangle[i, j] * triangle[i, i]
            total += d_triangle[i, j] * triangle[i, j]
            cell += 1
        packed[first], d_target[i] = total, d_columns[i, p]
        d_hyper[0] -= total / sigma
    d_weights, moved = np.dot(loadings, packed), np.dot(own, np.dot(np.dot(inverse, signed), root))
    d_weights[0] = 0.0 if len(d_beta) else 1.0
    for i in range(r):
        for j in range(q):
            d_hyper[units[j, 0]] += d_columns[i, j] * spread[i, j] / hyper[units[j, 0]]
            d_hyper[units[j, 1]] += d_columns[i, j] * moved[i, j]
    return logp, beta, d_weights, d_hyper, d_target, d_z


class Collapsed(KernelOp):
    kernel = staticmethod(_collapsed)
    dimensions = (0, 1, 1, 1, 1, 1)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        parts = []
        if not isinstance(cotangents[0].type, DisconnectedType):
            parts.append([cotangents[0] * gradient for gradient in outputs[2:]])
        if not isinstance(cotangents[1].type, DisconnectedType):
            # A trailing zero keeps the argument from being empty where no coefficient is integrated out.
            parts.append(self(*inputs[:10], pt.concatenate([cotangents[1], pt.zeros(1)]))[2:])
        zeros = [pt.zeros_like(x, dtype="float64") for x in inputs]
        return [*zeros[:6], *(sum(both[1:], both[0]) for both in zip(*parts, strict=True)), zeros[10]]


def _observed(
    family: Array, y: Array, regressors: Array, offset: Array, region: Array, units: Array,
    beta: Array, effects: Array, extra: Array,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """The log-likelihood given the effects, less its constant, and its gradient in the last three arguments.

    `units` has, for each region, where `effects` holds its own of each level. The families are: 0 Gaussian,
    with σ in `extra`; 1 Bernoulli; 2 Poisson; 3 ordinal, with y counted from 0 and the cutpoints in `extra`.
    """
    code, total, pulls = family.item(), 0.0, np.dot(regressors, beta)
    sums, d_sums, sizes = np.zeros(len(units)), np.zeros(len(units)), np.zeros(len(extra) + 1)
    logp, d_effects, d_extra = np.empty(()), np.zeros(len(effects)), np.zeros(len(extra))
    for at in range(len(units)):
        for level in range(units.shape[1]):
            sums[at] += effects[units[at, level]]
    for i in range(len(y)):
        predictor, pull = pulls[i] + offset[i] + sums[region[i]], 0.0
        if code == 0:
            residual = (y[i] - predictor) / extra[0]
            total, pull = total - 0.5 * residual * residual, residual / extra[0]
            d_extra[0] += (residual * residual - 1.0) / extra[0]
        elif code == 2:
            rate = math.exp(predictor)
            total, pull = total + y[i] * predictor - rate, y[i] - rate
        else:
            category = int(y[i])
            for side in range(2):  # the logit of lying above the lower cutpoint, then below the upper one
                cut, sign = category - 1 + side, 1.0 - 2.0 * side
                if 0 <= cut < max(len(extra), 1):
                    x = sign * (predictor - (extra[cut] if code == 3 else 0.0))
                    small = math.exp(-abs(x))
                    total += min(x, 0.0) - math.log(1.0 + small)
                    slope = sign * (small if x > 0.0 else 1.0) / (1.0 + small)
                    pull += slope
                    if code == 3:
                        d_extra[cut] -= slope
            if code == 3:
                sizes[category] += 1.0
        pulls[i] = pull
        d_sums[region[i]] += pull
    for cut in range(1, len(extra)):
        gap = extra[cut] - extra[cut - 1]
        total += sizes[cut] * math.log(-math.expm1(-gap))
        d_extra[cut] += sizes[cut] / math.expm1(gap)
        d_extra[cut - 1] -= sizes[cut] / math.expm1(gap)
    for at in range(len(units)):
        for level in range(units.shape[1]):
            d_effects[units[at, level]] += d_sums[at]
    logp[()] = total - (len(y) * math.log(extra[0]) if code == 0 else 0.0)
    return logp, np.dot(pulls, regressors), d_effects, d_extra


class Observed(KernelOp):
    kernel = staticmethod(_observed)
    dimensions = (0, 1, 1, 1)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        zeros = [pt.zeros_like(x, dtype="float64") for x in inputs[:6]]
        return [*zeros, *(cotangents[0] * gradient for gradient in outputs[1:])]
