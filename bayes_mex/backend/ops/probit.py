"""From nearly standard normal coordinates to a probit's latent values, one unit after another.

Each value is a quantile of its normal law given earlier ones, cut at zero on the side that the outcome shows: the
recursion of the GHK simulator (Geweke 1991; Hajivassiliou and McFadden 1998; Keane 1994), as a change of variables.

`order` has the unit of each step, and `standard`, `parents` and `signs` go by step. `table` has, for each Chebyshev
polynomial of `place` and each step, the signed conditional mean over its sd, as slopes in the parents' values and in
`beta` and a level; and then the logarithm of that sd.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_mex.backend.ops.kernel import KernelOp, helper
from bayes_mex.numerics.arrays import Array

_LOWEST = -25.0  # a mean further on the wrong side of zero is taken for this one, before its tail underflows

# The rational functions of Wichura (1988), numerator and denominator, from the highest power down.
_CENTRE = (
    (2.5090809287301226727e3, 5.2264952788528545610e3),
    (3.3430575583588128105e4, 2.8729085735721942674e4),
    (6.7265770927008700853e4, 3.9307895800092710610e4),
    (4.5921953931549871457e4, 2.1213794301586595867e4),
    (1.3731693765509461125e4, 5.3941960214247511077e3),
    (1.9715909503065514427e3, 6.8718700749205790830e2),
    (1.3314166789178437745e2, 4.2313330701600911252e1),
    (3.3871328727963666080e0, 1.0),
)
_TAIL = (
    (7.74545014278341407640e-4, 1.05075007164441684324e-9),
    (2.27238449892691845833e-2, 5.47593808499534494600e-4),
    (2.41780725177450611770e-1, 1.51986665636164571966e-2),
    (1.27045825245236838258e0, 1.48103976427480074590e-1),
    (3.64784832476320460504e0, 6.89767334985100004550e-1),
    (5.76949722146069140550e0, 1.67638483018380384940e0),
    (4.63033784615654529590e0, 2.05319162663775882187e0),
    (1.42343711074968357734e0, 1.0),
)
_FAR_TAIL = (
    (2.01033439929228813265e-7, 2.04426310338993978564e-15),
    (2.71155556874348757815e-5, 1.42151175831644588870e-7),
    (1.24266094738807843860e-3, 1.84631831751005468180e-5),
    (2.65321895265761230930e-2, 7.86869131145613259100e-4),
    (2.96560571828504891230e-1, 1.48753612908506148525e-2),
    (1.78482653991729133580e0, 1.36929880922735805310e-1),
    (5.46378491116411436990e0, 5.99832206555887937690e-1),
    (6.65790464350110377720e0, 1.0),
)
_RATIONALS = np.array([_CENTRE, _TAIL, _FAR_TAIL])


@helper
def _quantile(below: float, above: float) -> float:
    """The standard normal value with these probabilities on either side, of which the smaller has all digits."""
    gap = (below - above) / 2
    if abs(gap) <= 0.425:
        which, x, factor = 0, 0.180625 - gap * gap, gap
    else:
        root = math.sqrt(-np.log(min(below, above)))
        which, x = (1, root - 1.6) if root <= 5.0 else (2, root - 5.0)
        factor = math.copysign(1.0, gap)
    top, bottom = 0.0, 0.0
    for power in range(8):
        top = top * x + _RATIONALS[which, power, 0]
        bottom = bottom * x + _RATIONALS[which, power, 1]
    return factor * top / bottom


@helper
def _shares(x: float) -> tuple[float, float]:
    """Φ(x) and Φ(−x)."""
    tail = 0.5 * math.erfc(abs(x) * math.sqrt(0.5))
    return (1.0 - tail, tail) if x > 0 else (tail, 1.0 - tail)


@helper
def _series(table: Array, place: float, slope: bool) -> Array:
    """The table's Chebyshev series at `place`, or its slope there. It is constant outside ±1."""
    x, total = min(max(place, -1.0), 1.0), np.zeros(table.shape[1])
    rise = 1.0 if x == place else 0.0
    before, value, d_before, d_value = x, 1.0, rise, 0.0
    for degree in range(len(table)):
        factor = d_value if slope else value
        if factor != 0.0:
            for at in range(len(total)):
                total[at] += factor * table[degree, at]
        d_before, d_value = d_value, 2 * (rise * value + x * d_value) - d_before
        before, value = value, 2 * x * value - before
    return total


def _forward(
    standard: Array, beta: Array, place: Array, table: Array, order: Array, parents: Array, signs: Array
) -> tuple[Array, Array, Array, Array]:
    """The latent values and the log-Jacobian; then the table at `place` and the local slopes, for `_backward`."""
    n, count = parents.shape
    width, rows = count + len(beta) + 2, _series(table, place.item(), False)
    latent, local, total, product = np.zeros(n), np.empty((n, 4)), 0.0, 1.0
    for step in range(n):
        first, v = step * width, standard[step]
        mean, log_sd = rows[first + width - 2], rows[first + width - 1]
        for at in range(count):
            mean += rows[first + at] * latent[parents[step, at]]
        for at in range(len(beta)):
            mean += rows[first + count + at] * beta[at]
        free = 1.0 if mean > _LOWEST else 0.0
        mean = max(mean, _LOWEST)
        allowed, cut = _shares(mean)
        below, above = _shares(v)
        shock, scale = _quantile(cut + allowed * below, allowed * above), signs[step] * math.exp(log_sd)
        latent[order[step]] = scale * (mean + shock)
        stretch = (shock * shock - v * v) / 2
        total += log_sd + stretch
        product *= allowed
        if product < 1e-100:  # one logarithm serves many units
            total, product = total + math.log(product), 1.0

        # The slopes of the value and of the log-Jacobian in v, and then of both in the mean.
        height = math.exp(-mean * mean / 2)
        by_v, by_mean = allowed * math.exp(stretch), -above * height * math.exp(shock * shock / 2)
        local[step, 0], local[step, 1] = scale * by_v, shock * by_v - v
        local[step, 2] = free * scale * (1.0 + by_mean)
        local[step, 3] = free * (shock * by_mean + height / (allowed * math.sqrt(2 * math.pi)))
    log_jacobian = np.empty(())
    log_jacobian[()] = total + math.log(product)
    return latent, log_jacobian, rows, local


def _backward(
    d_latent: Array,
    d_jacobian: Array,
    latent: Array,
    rows: Array,
    local: Array,
    beta: Array,
    place: Array,
    table: Array,
    order: Array,
    parents: Array,
) -> tuple[Array, Array, Array]:
    """The gradients in `standard`, `beta` and `place`, from the last step to the first."""
    n, count = parents.shape
    width, weight, slopes = count + len(beta) + 2, d_jacobian.item(), _series(table, place.item(), True)
    from_later, d_standard, d_beta, total = np.zeros(n), np.zeros(n), np.zeros(len(beta)), 0.0
    for step in range(n - 1, -1, -1):
        first, unit = step * width, order[step]
        pull, moved = d_latent[unit] + from_later[unit], slopes[first + width - 2]
        d_standard[step] = pull * local[step, 0] + weight * local[step, 1]
        d_mean = pull * local[step, 2] + weight * local[step, 3]
        for at in range(count):
            from_later[parents[step, at]] += d_mean * rows[first + at]
            moved += slopes[first + at] * latent[parents[step, at]]
        for at in range(len(beta)):
            d_beta[at] += d_mean * rows[first + count + at]
            moved += slopes[first + count + at] * beta[at]
        total += d_mean * moved + (pull * latent[unit] + weight) * slopes[first + width - 1]
    d_place = np.empty(())
    d_place[()] = total
    return d_standard, d_beta, d_place


class _Backward(KernelOp):
    kernel = staticmethod(_backward)
    dimensions = (1, 1, 0)
    differentiable = 0


class Latent(KernelOp):
    kernel = staticmethod(_forward)
    dimensions = (1, 0, 1, 2)
    differentiable = 2

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        d_latent, d_jacobian = (
            pt.zeros_like(output) if weight is None else weight
            for output, weight in zip(outputs[:2], weights, strict=True)
        )
        found = _Backward.of(
            d_latent=d_latent,
            d_jacobian=d_jacobian,
            latent=outputs[0],
            rows=outputs[2],
            local=outputs[3],
            **{name: given[name] for name in ("beta", "place", "table", "order", "parents")},
        )
        return dict(zip(("standard", "beta", "place"), found, strict=True))
