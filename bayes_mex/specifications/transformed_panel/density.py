"""The standardised columns and the likelihood as two PyTensor operations, written as numba loops."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented

from bayes_mex.backend.ops.kernel import KernelOp, constant
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.transformed_panel.columns import Expansion
from bayes_mex.specifications.transformed_panel.strata import Strata

WALL = 200.0  # outside a table, the log-likelihood falls by this times the squared excess in half-widths


def _series(layout: Array, scalars: Array, powers: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The series' weights followed by the log-Jacobian, the log scales, the centres, and the slopes of all three.

    `layout` has a row for each column: its λ's index or −1, its table's centre, half-width and size, the wall,
    a constant centre, and the reference with its mixture. `scalars` has the series of the log scale and the Jacobian.
    """
    width, p, d = len(layout), len(scalars), len(powers)
    weights, log_scale, centre = np.zeros(p + 1), np.zeros(width), np.zeros(width)
    d_weights, d_log_scale, d_centre = np.zeros((d, p + 1)), np.zeros((d, width)), np.zeros((d, width))
    row = 0
    for at in range(width):
        index, x, chain = int(layout[at, 0]), 0.0, 0.0
        centre[at] = layout[at, 5]
        if index >= 0:
            raw = (powers[index] - layout[at, 1]) / layout[at, 2]
            x = 1.0 if raw > 1.0 else (-1.0 if raw < -1.0 else raw)
            chain = 1.0 / layout[at, 2] if raw == x else 0.0
            weights[p] -= layout[at, 4] * (raw - x) * (raw - x)
            d_weights[index, p] -= 2.0 * layout[at, 4] * (raw - x) / layout[at, 2]
            logs, held = layout[at, 6], layout[at, 1] + x * layout[at, 2]
            for side in range(2):
                share, sign = (layout[at, 7], 1.0) if side == 0 else (1.0 - layout[at, 7], -1.0)
                z = logs * (sign * held + layout[at, 8])
                ratio = 1.0 + z / 2 + z * z / 6 if abs(z) < 1e-5 else math.expm1(z) / z
                rise = 0.5 + z / 3 if abs(z) < 1e-5 else (math.exp(z) - ratio) / z
                centre[at] += share * logs * ratio
                d_centre[index, at] += share * sign * logs * logs * rise * chain * layout[at, 2]
        index = max(index, 0)
        value, before, slope, slope_before = 1.0, x, 0.0, 1.0
        for _ in range(int(layout[at, 3])):
            weights[row], d_weights[index, row] = value, slope * chain
            log_scale[at] += value * scalars[row, 0]
            d_log_scale[index, at] += slope * chain * scalars[row, 0]
            weights[p] += value * scalars[row, 1]
            d_weights[index, p] += slope * chain * scalars[row, 1]
            slope, slope_before = 2.0 * value + 2.0 * x * slope - slope_before, slope
            value, before = 2.0 * x * value - before, value
            row += 1
    return weights, log_scale, centre, d_weights, d_log_scale, d_centre


class ColumnSeries(KernelOp):
    kernel = staticmethod(_series)
    dimensions = (1, 1, 1, 2, 2, 2)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        pairs = zip(outputs[3:], cotangents[:3], strict=True)
        parts = [
            pt.dot(slopes, given) for slopes, given in pairs if not isinstance(given.type, DisconnectedType)
        ]
        return [*(grad_not_implemented(self, at, inputs[at]) for at in range(2)), sum(parts[1:], parts[0])]


def column_series(expansion: Expansion, powers: Sequence[Any]) -> tuple[Any, Any, Any]:
    """The symbolic twin of `Expansion.evaluate`: weights and log-Jacobian, log scales, centres."""
    columns = expansion.columns
    weights, scaling, jacobian = expansion.evaluate(expansion.centre[None])
    if not powers:
        return (
            constant(np.append(weights, jacobian)),
            constant(np.log(scaling.scale[0])),
            constant(scaling.centre[0]),
        )
    layout = np.zeros((columns.k + 1, 9))
    for at, table in enumerate(expansion.tables):
        layout[at, :5] = columns.free.get(at, -1), table.centre[0], table.half[0], table.sizes[0], WALL
        if at in columns.free:
            layout[at, 6:] = columns.reference[at], *columns.transform.mixture(columns.reference[at])
        else:
            layout[at, 5] = scaling.centre[0, at]
    scalars = np.concatenate([table.coefficients[:, -2:] for table in expansion.tables])
    scalars[:, 1] *= columns.n * (expansion.owner == columns.k)
    return tuple(ColumnSeries()(constant(layout), constant(scalars), pt.stack(powers))[:3])


def _density(
    grams: Array, loadings: Array, places: Array, series: Array, tabled: Array, sds: Array, x: Array,
    d_outputs: Array, d_given: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:  # fmt: skip
    """(log-likelihood, log-Jacobian of x ↦ β) and β, and the gradient of their sum weighted by the d's.

    `places` is the number of rows, of extra columns and of coefficients that x gives directly, then the
    position of each row of a Gram matrix among (extra, X, y), then the term at each position of X. `sds` is σ
    and the two factors'. The other elements of x are distances from the conditional mean, over the
    conditional spread, which one Cholesky factor gives.
    """
    n, q, k, strata = places[0], int(places[1]), len(x), len(loadings)
    loose, p, last = k - int(places[2]), q + len(series) - 1, q + k
    sigma, first, second = sds[0], sds[1] / sds[0], sds[2] / sds[0]
    outputs, beta, ordered, shocks = np.zeros(2), np.zeros(k), np.zeros(k), np.zeros(k)
    d_series, d_tabled, d_sds, d_x = np.zeros(len(series)), np.zeros(len(tabled)), np.zeros(3), np.zeros(k)
    w, m, root = np.zeros(len(grams)), np.zeros(p), np.zeros((last + 1, last + 1))
    total = series[p - q] + tabled[0] - n * (math.log(sigma) + 0.5 * math.log(2 * math.pi))
    for s in range(len(grams)):
        if s < strata:
            w[s] = 1.0 / (1.0 + loadings[s, 0] * first * first + loadings[s, 1] * second * second)
            total += 0.5 * loadings[s, 2] * math.log(w[s])
        else:
            w[s] = tabled[s - strata + 1]
    gram = np.dot(w, grams)
    for i in range(p):
        m[i] = second if i < q else series[i - q]
    for i in range(p):
        a = int(places[3 + i])
        for j in range(p):
            root[a, int(places[3 + j])] += m[i] * m[j] * gram[i * p + j]
        if i < q:
            root[i, i] += 1.0
    for i in range(last + 1):
        for j in range(i + 1):
            value = root[i, j]
            for c in range(j):
                value -= root[i, c] * root[j, c]
            root[i, j] = math.sqrt(value) if i == j else value / root[j, j]
        if i < q:
            total -= math.log(root[i, i])
    squares = root[last, last] * root[last, last]
    for i in range(k - 1, -1, -1):
        u, rest = q + i, -root[last, q + i]
        for j in range(i + 1, k):
            rest += root[q + j, u] * ordered[j]
        if i < loose:
            shocks[i] = sigma * x[i]
            ordered[i] = (shocks[i] - rest) / root[u, u]
            outputs[1] += math.log(sigma / root[u, u])
        else:
            ordered[i], shocks[i] = x[i], root[u, u] * x[i] + rest
        squares += shocks[i] * shocks[i]
        beta[int(places[3 + p + i])] = ordered[i]
    outputs[0] = total - 0.5 * squares / (sigma * sigma)
    if len(d_outputs) == 0:
        return outputs, beta, d_series, d_tabled, d_sds, d_x

    # The same steps backwards.
    like, volume = d_outputs[0], d_outputs[1]
    d_root, d_beta, d_gram, d_m = np.zeros((last + 1, last + 1)), np.zeros(k), np.zeros(p * p), np.zeros(p)
    d_sigma, d_first, d_second = like * (squares / (sigma * sigma) - n) / sigma, 0.0, 0.0
    d_root[last, last] = -like * root[last, last] / (sigma * sigma)
    for i in range(k):
        u, d_shock = q + i, -like * shocks[i] / (sigma * sigma)
        pull = d_beta[i] + (d_given[int(places[3 + p + i])] if len(d_given) else 0.0)
        if i < loose:
            d_rest = -pull / root[u, u]
            d_x[i] = sigma * (d_shock - d_rest)
            d_sigma += x[i] * (d_shock - d_rest) + volume / sigma
            d_root[u, u] = d_rest * ordered[i] - volume / root[u, u]
        else:
            d_rest, d_x[i], d_root[u, u] = d_shock, pull + d_shock * root[u, u], d_shock * x[i]
        d_root[last, u] = -d_rest
        for j in range(i + 1, k):
            d_root[q + j, u] = d_rest * ordered[j]
            d_beta[j] += d_rest * root[q + j, u]
    for i in range(last, -1, -1):
        if i < q:
            d_root[i, i] -= like / root[i, i]
        for j in range(i, -1, -1):
            value = d_root[i, j] / root[j, j]
            if i == j:
                value *= 0.5
            else:
                d_root[j, j] -= value * root[i, j]
            d_root[i, j] = value
            for c in range(j):
                d_root[i, c] -= value * root[j, c]
                d_root[j, c] -= value * root[i, c]
    for i in range(p):
        a = int(places[3 + i])
        for j in range(p):
            value = d_root[a, int(places[3 + j])]
            d_gram[i * p + j] = value * m[i] * m[j]
            d_m[i] += value * m[j] * gram[i * p + j]
            d_m[j] += value * m[i] * gram[i * p + j]
    for i in range(p):
        if i < q:
            d_second += d_m[i]
        else:
            d_series[i - q] = d_m[i]
    d_w = np.dot(grams, d_gram)
    for s in range(len(grams)):
        if s < strata:
            value = -w[s] * (2.0 * d_w[s] * w[s] + like * loadings[s, 2])
            d_first += value * loadings[s, 0] * first
            d_second += value * loadings[s, 1] * second
        else:
            d_tabled[s - strata + 1] = d_w[s]
    d_series[p - q], d_tabled[0] = like, like
    d_sds[0] = d_sigma - (d_first * first + d_second * second) / sigma
    d_sds[1], d_sds[2] = d_first / sigma, d_second / sigma
    return outputs, beta, d_series, d_tabled, d_sds, d_x


class PanelDensity(KernelOp):
    kernel = staticmethod(_density)
    dimensions = (1, 1, 1, 1, 1, 1)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        d_beta = inputs[8] if isinstance(cotangents[1].type, DisconnectedType) else cotangents[1]
        zeros = [pt.zeros_like(x) for x in inputs]
        return [*zeros[:3], *self(*inputs[:7], cotangents[0], d_beta)[2:], *zeros[7:]]


def panel_density(
    strata: Strata, own: list[int], series: Any, tabled: Any, sds: Any, x: Any
) -> tuple[Any, Any]:
    """The log-likelihood with the log-Jacobian of x ↦ β, and the standardised β. x ends with the terms `own`."""
    k, q = strata.expansion.columns.k, strata.extra
    order = [at for at in range(k) if at not in own] + own
    position = np.argsort([*order, k])[strata.expansion.owner]
    places = np.r_[strata.components.n, q, len(own), np.arange(q), q + position, order]
    data = strata.grams.reshape(len(strata.grams), -1), strata.loadings, places
    nothing = constant(np.zeros(0))
    return tuple(PanelDensity()(*map(constant, data), series, tabled, sds, x, nothing, nothing)[:2])
