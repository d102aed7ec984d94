"""The standardised columns' polynomials in λ, as one PyTensor operation."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_mex.backend.ops.kernel import KernelOp, helper
from bayes_mex.backend.symbolic import constant, integers
from bayes_mex.components.transformation import Scaling
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.transformed_panel.expansion import Expansion


@helper
def _box_cox(logs: float, power: float) -> tuple[float, float]:
    """(exp(power · logs) − 1) / power, and its derivative in the power."""
    exponent = logs * power
    if abs(exponent) < 1e-5:
        return logs * (1.0 + exponent / 2 + exponent * exponent / 6), logs * logs * (0.5 + exponent / 3)
    ratio = math.expm1(exponent) / exponent
    return logs * ratio, logs * logs * (math.exp(exponent) - ratio) / exponent


def _series(
    power_at: Array, box_centre: Array, box_half: Array, sizes: Array, wall: Array,
    fixed_centre: Array, reference: Array, share: Array, shift: Array,
    log_scales: Array, log_jacobians: Array, powers: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:  # fmt: skip
    """The series' weights followed by the log-Jacobian, the log scales, the centres, and the slopes of all three.

    Each column has the index of its λ, or −1, and its table's box and size. Its centre is `fixed_centre`,
    or h(`reference`) as the mixture (`share`, `shift`) of `BoxCox.mixture`. `log_scales` and `log_jacobians`
    have a coefficient for each weight.
    """
    width, last, count = len(power_at), len(log_scales), len(powers)
    weights, log_scale, centre = np.zeros(last + 1), np.zeros(width), np.zeros(width)
    d_weights, d_log_scale, d_centre = (
        np.zeros((count, last + 1)),
        np.zeros((count, width)),
        np.zeros((count, width)),
    )
    row = 0
    for column in range(width):
        index, x, chain = max(power_at[column], 0), 0.0, 0.0
        centre[column] = fixed_centre[column]
        if power_at[column] >= 0:
            raw = (powers[index] - box_centre[column]) / box_half[column]
            x = 1.0 if raw > 1.0 else (-1.0 if raw < -1.0 else raw)
            excess = raw - x
            weights[last] -= wall.item() * excess * excess
            d_weights[index, last] -= 2.0 * wall.item() * excess / box_half[column]
            held = box_centre[column] + x * box_half[column]
            first, first_slope = _box_cox(reference[column], shift[column] + held)
            second, second_slope = _box_cox(reference[column], shift[column] - held)
            centre[column] = share[column] * first + (1.0 - share[column]) * second
            if excess == 0.0:
                chain = 1.0 / box_half[column]
                d_centre[index, column] = share[column] * first_slope - (1.0 - share[column]) * second_slope
        value, value_before = 1.0, x
        slope, slope_before = 0.0, 1.0
        for _ in range(sizes[column]):
            weights[row] = value
            d_weights[index, row] = slope * chain
            log_scale[column] += value * log_scales[row]
            d_log_scale[index, column] += slope * chain * log_scales[row]
            weights[last] += value * log_jacobians[row]
            d_weights[index, last] += slope * chain * log_jacobians[row]
            slope, slope_before = 2.0 * value + 2.0 * x * slope - slope_before, slope
            value, value_before = 2.0 * x * value - value_before, value
            row += 1
    return weights, log_scale, centre, d_weights, d_log_scale, d_centre


class ColumnSeries(KernelOp):
    kernel = staticmethod(_series)
    dimensions = (1, 1, 1, 2, 2, 2)
    differentiable = 3

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        pairs = zip(outputs[3:], weights, strict=True)
        first, *others = (pt.dot(slopes, weight) for slopes, weight in pairs if weight is not None)
        return {"powers": sum(others, first)}


def column_series(expansion: Expansion, powers: Sequence[Any], wall: float) -> tuple[Any, Scaling]:
    """The symbolic twin of `Expansion.evaluate`: the weights followed by the log-Jacobian, and the scaling."""
    columns, tables = expansion.columns, expansion.tables
    weights, scaling, jacobian = expansion.evaluate(expansion.centre[None])
    intercept = constant(columns.intercept)
    if not powers:
        fixed = Scaling(constant(scaling.centre[0]), constant(scaling.scale[0]), intercept)
        return constant(np.append(weights, jacobian)), fixed
    every = range(columns.k + 1)
    references = [columns.reference.get(at, 0.0) for at in every]
    shares, shifts = zip(*(columns.family(at).mixture(references[at]) for at in every), strict=True)
    log_scales, log_slopes = np.concatenate([table.coefficients[:, -2:] for table in tables]).T
    series, log_scale, centre, *_ = ColumnSeries.of(
        power_at=integers([columns.free.get(at, -1) for at in every]),
        box_centre=constant([table.centre[0] for table in tables]),
        box_half=constant([table.half[0] for table in tables]),
        sizes=integers([table.sizes[0] for table in tables]),
        wall=constant(wall),
        fixed_centre=constant(scaling.centre[0]),
        reference=constant(references),
        share=constant(shares),
        shift=constant(shifts),
        log_scales=constant(log_scales),
        log_jacobians=constant(log_slopes * columns.n * (expansion.owner == columns.k)),
        powers=pt.stack(powers),
    )
    return series, Scaling(centre, pt.exp(log_scale), intercept)
