"""The parts of a panel's prior that belong to no single parameter, for the plain and the tabulated graph."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_mex.backend.builder import Builder, log_prior
from bayes_mex.backend.ops.filter import GraphProcess
from bayes_mex.backend.ops.table import table_at
from bayes_mex.backend.symbolic import AS_INPUTS, constant
from bayes_mex.components.process import LOGDET_REACH, Process
from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.axes import Axis, tabulate_on
from bayes_mex.numerics.two_way import log_gain, row_sum
from bayes_mex.specifications.dynamic_panel.adjustment import SpectralAdjustment
from bayes_mex.specifications.dynamic_panel.anchor import CAPPED, Anchor
from bayes_mex.specifications.dynamic_panel.engine import DynamicEngine, PanelEngine
from bayes_mex.specifications.dynamic_panel.kernels import SpectralTraces
from bayes_mex.specifications.dynamic_panel.transition import LAG, SPACE_TIME

_MOST_WIDENING = 3.0  # in the log-density


def add_period_prior(engine: PanelEngine, values: Any, xp: Algebra, axes: Sequence[Axis] = ()) -> None:
    """Scale the period effects' wide prior, so that integrating them out does not pull the spatial parameters.

    That integral has the factor 1 / |R 1| for each period, which the two-way transformation's likelihood has
    too. It lacks 1 / s, where S 1 = s 1, so this is the prior. Without the transformation the prior is |R 1|, as
    by Jeffreys's rule, which keeps the posterior at the estimate. With a table's `axes`, it is tabulated.
    """
    two_way, count = engine.transition.two_way, engine.structure.frame.periods - (not engine.layout.random)
    process = engine.structure.lag if two_way else engine.structure.error
    if process is None or not engine.layout.every_period:
        return
    value, log_scale = values[process.name], _inverse_gain if two_way else _filtered_length

    def exact(point: Array) -> Array:
        return np.array([count * log_scale(process, point[0], NUMERIC)])

    if axes:
        axis = axes[engine.names.index(process.name)]
        prior = table_at(tabulate_on([axis], exact, 1e-6), pt.stack([axis.link(value, xp)]))[0]
    else:
        prior = xp.asarray(float(count)) * log_scale(process, value, xp)
    pm.Potential("period_effects_prior", prior)


def _inverse_gain(lag: Process, value: Any, xp: Algebra) -> Any:
    """−log s."""
    if xp is NUMERIC:
        return -log_gain(lag, value)[0]
    reach = value * xp.asarray(row_sum(lag))
    # A graph's log-determinant stops falling at the end of its table, so this must stop rising there.
    return -reach if lag.exponential else -pt.log1p(-pt.minimum(reach, math.tanh(LOGDET_REACH)))


def _filtered_length(error: Process, value: Any, xp: Algebra) -> Any:
    """log |R 1|, less its value at R = I."""
    ones = np.ones(error.n)
    if xp is NUMERIC:
        filtered = error.apply(value, ones)
    else:
        filtered = GraphProcess(error, value, xp, logdets=False).apply(xp.asarray(ones))
    return xp.log((filtered * filtered).mean()) / 2


def whole_theta(engine: DynamicEngine, values: Any, xp: Algebra) -> list[Any]:
    """θ in a graph, with zero for an absent term."""
    free = dict(zip(engine.transition.free, engine.free_theta(values, xp), strict=True))
    return [free[at] if at in free else xp.asarray(0.0) for at in range(4)]


def spectral_adjustment(adjustment: SpectralAdjustment, theta: Any, xp: Algebra) -> Any:
    nodes, shares = adjustment.rule.nodes, adjustment.rule.weights
    return SpectralTraces.of(
        nodes=xp.asarray(np.column_stack([nodes.real, nodes.imag])),
        shares=xp.asarray(np.column_stack([shares.real, shares.imag])),
        series=xp.asarray(adjustment.weights),
        exponential=xp.asarray(float(adjustment.transition.mess)),
        theta=theta,
    )[0]


def add_adjustment(anchor: Anchor, value: Any, xp: Algebra, watched: bool) -> None:
    """The adjustment as a prior, mirrored at its ceiling. A `watched` one records where draws pass that."""
    ceiling = xp.asarray(anchor.ceiling)
    if watched:
        pm.Deterministic(CAPPED, value - ceiling)
    pm.Potential("adjustment", pt.minimum(value, 2 * ceiling - value))


def add_widening(anchor: Anchor, values: Any, xp: Algebra) -> None:
    """Flatten the posterior around its root to the score's own variance. The term levels off, so tails stay."""
    if (root := anchor.widening) is None:
        return
    free = pt.stack(anchor.engine.free_theta(values, xp))
    distances = pt.dot(
        xp.asarray(root.T), free - xp.asarray(anchor.point.theta[anchor.engine.transition.free])
    )
    pm.Potential("widening", _MOST_WIDENING * pt.tanh(pt.sum(distances * distances) / (2 * _MOST_WIDENING)))


def stationary_interval(
    engine: DynamicEngine, values: Any, xp: Algebra, limit: float = 1.0
) -> tuple[Any, Any]:
    """Where the free time coefficient keeps |persistence + D| below `limit` · |S| at every eigenvalue."""
    filters = engine.transition.filters
    lag, space_time = (
        values[filters[at].name] if at in filters else xp.asarray(0.0) for at in (LAG, SPACE_TIME)
    )
    (lag_real, lag_imag), (moved_real, moved_imag) = (
        (value * xp.asarray(roots.real), value * xp.asarray(roots.imag))
        for value, roots in zip((lag, space_time), engine.dynamics.outlines, strict=True)
    )
    if engine.transition.mess:
        squared_gain, growth = pt.exp(2 * lag_real), pt.exp(moved_real)
        moved_real, moved_imag = growth * pt.cos(moved_imag) - 1, growth * pt.sin(moved_imag)
    else:
        squared_gain = (1 - lag_real) ** 2 + lag_imag**2
    room = pt.sqrt(pt.maximum(xp.asarray(limit**2) * squared_gain - moved_imag * moved_imag, 1e-300))
    middle = -moved_real - xp.asarray(engine.offset)
    return pt.max(middle - room), pt.min(middle + room)


def add_stationary_coefficient(engine: DynamicEngine, builder: Builder, limit: float) -> None:
    """Define the time coefficient, sampled as a share of its `stationary_interval`."""
    name = engine.names[0]
    parameter = builder.parameters[name]
    low, high = stationary_interval(engine, builder, AS_INPUTS, limit)
    low = pt.maximum(low, constant(parameter.support[0]))
    width = pt.maximum(pt.minimum(high, constant(parameter.support[1])) - low, 1e-300)
    logit = builder.coordinates("stationary_share", 1, start=2.0, spread=0.5)[0]
    value = pm.Deterministic(name, low + width * pt.sigmoid(logit))
    log_jacobian = pt.log(width) - pt.softplus(logit) - pt.softplus(-logit)
    pm.Potential("stationarity_prior", log_prior(parameter.prior, value, AS_INPUTS) + log_jacobian)
