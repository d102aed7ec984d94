"""The Gaussian PyMC model, with every effect integrated out.

Coefficients with normal priors are integrated out too, and come back as their conditional mean plus their
conditional spread times a standard normal vector. NUTS thus meets no funnel, and a gradient's cost depends
on neither the people nor the finest regions.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.linalg

from bayes_mex.backend.ops.kernel import constant
from bayes_mex.backend.ops.multilevel import Collapsed
from bayes_mex.backend.ops.table import table_at
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.multilevel.marginal import Hyper
from bayes_mex.specifications.multilevel.table import Box, FinestTable, find_box

if TYPE_CHECKING:
    from bayes_mex.backend.builder import Builder
    from bayes_mex.components.draws import Draws
    from bayes_mex.results.estimate import Estimate
    from bayes_mex.specifications.multilevel.model import Multilevel

_WALL = 200.0
_TABLE_ERROR = 0.01
_MOST_EFFORT = 1.9


def integers(values: Any) -> Any:
    return constant(values, np.int64)


def seed_hyperparameters(model: Multilevel, builder: Builder, estimate: Estimate) -> None:
    """Start away from a variance of zero and a parameter's limit, where the posterior has little mass."""
    values, errors = dict(estimate.params), dict(estimate.std_errors)
    counts, sigma = model._solution.marginal.counts, values.get("sigma", 1.0)
    for tier in () if builder.fix_hyper else model._tiers:
        seen = np.count_nonzero(tier.members @ counts)
        least = 0.7 * sigma * math.sqrt(math.sqrt(seen) / counts.sum())  # the smallest that could be detected
        if not values[tier.scale_name] > 1.5 * errors[tier.scale_name]:
            values[tier.scale_name] = errors[tier.scale_name] = max(values[tier.scale_name], least)
        if tier.filter is not None:
            name, unit = tier.spatial_name, 1 / tier.filter.scale
            if not errors[name] < 0.4 * unit or errors[tier.scale_name] == values[tier.scale_name]:
                values[name], errors[name] = float(np.clip(values[name], -0.4 * unit, 0.4 * unit)), 0.4 * unit
    builder.values, builder.errors = values, errors


def _first_box(model: Multilevel, builder: Builder) -> Box:
    marginal, tier, values = model._solution.marginal, model._tiers[0], builder.values
    hyper = model._hyper(values)
    if builder.fix_hyper:
        point = Box(marginal, 1e-3, np.zeros(2), np.zeros(2)).linked(hyper.ratios[0], hyper.values[0])
        return Box(marginal, 1e-3, point, point)
    names = [tier.scale_name, *([tier.spatial_name] if tier.filter else [])]
    sigma = values["sigma"]
    priors = [functools.cache(builder.parameters[name].prior.frozen().logpdf) for name in names]
    widths = np.array([builder.parameters[term].prior.frozen().std() for term in model.terms])

    def density(ratio: float, value: float) -> float:
        at = marginal.profile(Hyper(np.r_[ratio, hyper.ratios[1:]], np.r_[value, hyper.values[1:]]))
        spread = np.nan_to_num(1 / widths)[:, None] * at.root * at.sigma
        volume = (
            np.linalg.slogdet(at.root)[1] - np.linalg.slogdet(np.eye(len(spread)) + spread.T @ spread)[1] / 2
        )
        own = sum(max(p(x), -1e6) for p, x in zip(priors, (ratio * sigma, value), strict=False))
        return at.loglik + volume + own

    errors = np.array([builder.errors[names[0]] / values[names[0]], builder.errors[names[-1]]])
    return find_box(marginal, hyper.ratios[0], hyper.values[0], errors, density)


def build(model: Multilevel, builder: Builder, estimate: Estimate) -> None:
    seed_hyperparameters(model, builder, estimate)
    state, (finest, *coarse) = builder.state, model._tiers
    if "table" not in state:
        state["table"] = FinestTable.of(state.get("box") or _first_box(model, builder))
    table, marginal = state["table"], state["table"].box.marginal
    names = [name for name in builder.parameters if name not in model.terms]
    given = {name: builder.parameter(name) for name in names}

    ratio, linked = given[finest.scale_name] / given["sigma"], constant(0.0)
    if (spatial := finest.filter) is not None:
        value = given[finest.spatial_name]
        exponential = math.isinf(spatial.bound)
        linked = (
            value * constant(spatial.scale / 2)
            if exponential
            else pt.arctanh(value / constant(spatial.bound))
        )
    point = pt.stack([0.5 * pt.log(ratio * ratio + constant(table.box.floor**2)), linked])
    order = ["sigma", *(name for tier in coarse for name in (tier.scale_name, tier.spatial_name) if name)]
    units = [
        [
            order.index(t.scale_name),
            order.index(t.spatial_name or "sigma"),
            t.spatial_name.startswith("alpha"),
        ]
        for t in coarse
        for _ in range(t.size)
    ]
    blocks = [t.filter.matrix.toarray() if t.filter else np.zeros((t.size, t.size)) for t in coarse]

    # β = start + directions @ (integrated coefficients) + (own coefficients' distances from the start).
    terms, q, start = model.terms, marginal.q, marginal.start
    own = [
        at
        for at, p in enumerate(builder.parameters[term] for term in terms)
        if p.prior.family != "Normal" or (builder.fix_hyper and p.role == "hyper")
    ]
    free = [at for at in range(len(terms)) if at not in own]
    natural = marginal.coordinates[:, q:-1] @ np.linalg.inv(marginal.basis)
    columns, triangle = np.linalg.qr(natural[:, free])
    directions = np.eye(len(terms))[:, free] @ np.linalg.inv(triangle)
    means, widths = np.reshape([builder.parameters[terms[at]].prior.values for at in free], (-1, 2)).T
    rows = np.column_stack([directions[free], means - start[free]]) / widths[:, None]
    target, centre = constant(marginal.coordinates[:, -1]), constant(start)
    if own:
        builder.hidden.update(labels := [f"beta_{at}" for at in own])
        shifts = pt.stack([_own(builder, terms[at], label) for at, label in zip(own, labels, strict=True)])
        shifts = shifts - constant(start[own])
        target = target - pt.dot(constant(natural[:, own]), shifts)
        centre = centre + pt.dot(constant(np.eye(len(terms))[:, own]), shifts)
    logp, coefficients, *_ = Collapsed()(
        constant(table.loadings),
        constant(np.column_stack([marginal.coordinates[:, :q], columns])),
        constant(scipy.linalg.block_diag(np.eye(q), rows.T @ rows)),
        constant(scipy.linalg.block_diag(np.zeros((0, 0)), *blocks)),
        integers(np.reshape(units, (-1, 3))),
        constant(marginal.n),
        table_at(table.weights, point, _WALL),
        pt.stack([given[name] for name in order]),
        target,
        builder.coordinates("beta_standard", len(free)) if free else constant(np.zeros(0)),
        constant(np.zeros(0)),
    )
    pm.Potential("marginal_density", logp)
    if terms:
        builder.model.add_coord("term", terms)
        pm.Deterministic("beta", centre + pt.dot(constant(directions), coefficients), dims="term")


def _own(builder: Builder, term: str, label: str) -> Any:
    """A coefficient with a variable of its own, or its estimate if it is among the fixed hyperparameters."""
    if builder.fix_hyper and builder.parameters[term].role == "hyper":
        return constant(builder.values[term])
    return builder.parameter(term, label)


def check(model: Multilevel, draws: Draws, state: dict[str, Any]) -> tuple[float, bool]:
    """The table's error at the extreme draws, and whether `state` now asks for a better one."""
    table, hyper, beta = state["table"], model._hyper(draws), draws.matrix(model.terms)
    box, points = table.box, table.box.linked(hyper.ratios[0], hyper.values[0])
    corners: Array = np.vstack([points, points.sum(axis=0), points[0] - points[1]])
    error = 0.0
    for at in {0, *corners.argmin(axis=1), *corners.argmax(axis=1)}:
        own = (Hyper(hyper.ratios[:, at], hyper.values[:, at]), beta[at], draws["sigma"][at])
        tabulated = table.slice(hyper.ratios[0, at], hyper.values[0, at])
        error = max(error, abs(box.marginal.loglik(*own, tabulated) - box.marginal.loglik(*own)))
    better = box.covering(points)
    if better is box and error > _TABLE_ERROR and box.effort < _MOST_EFFORT:
        better = box.refined()
    if better is not box:
        del state["table"]
        state["box"] = better
    return error, better is not box
