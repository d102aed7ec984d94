"""What the weights and the terms do to an estimate, whatever the errors."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from bayes_mex.checks.finding import Finding
from bayes_mex.checks.links import Links
from bayes_mex.checks.residuals import Residuals, within_basis, without
from bayes_mex.components.draws import Draws
from bayes_mex.components.effects import FixedUnits
from bayes_mex.components.structure import Structure
from bayes_mex.data.formula.design import INTERCEPT
from bayes_mex.data.weights.settling import ROUNDING, distance_from_one
from bayes_mex.errors import examples
from bayes_mex.numerics.arrays import orthonormalize

_BIAS = 0.5  # standard errors, at which a 95% interval covers 92%


def islands(residuals: Residuals, draw: Draws) -> Finding | None:
    """The statistic is their number. Adding a constant to y adds S 1 to the errors, unless the terms absorb it."""
    structure = residuals.structure
    lag = structure.lag
    if lag is None or isinstance(structure.fixed, FixedUnits) or distance_from_one(lag.matrix) > ROUNDING:
        return None
    alone = np.diff(lag.matrix.indptr) == 0
    if not alone.any() or not (INTERCEPT in structure.terms or residuals.effects):
        return Finding.measured("islands", alone.sum(), False, "")
    frame, moved = structure.frame, lag.lag(np.column_stack([np.ones(lag.n), ~alone]))
    if frame.periods > 1:  # random effects would take the islands' level only in part
        moved, basis = np.repeat(moved, frame.periods, axis=0), orthonormalize(frame.regressors)[0]
    else:
        moved, basis = (
            without(residuals.effects, structure.apply(structure.error, draw, moved)),
            residuals.basis,
        )
    left = moved - basis @ (basis.T @ moved)
    lacks_intercept, are_named = np.abs(left).max(axis=0) > 0.01  # of W 1 and W² 1, beyond rounded weights
    consequence = (
        f"The lag's weights have {alone.sum():,} island{'s' * int(alone.sum() > 1)} "
        f"({examples(frame.weights['lag'].labels[alone])}), whose lag is zero whatever the outcome's level. So adding "
        f"a constant to {structure.frame.design.outcome} changes {lag.name}."
    )
    if are_named and lag.exponential and not lacks_intercept:
        remedy = "Others name these islands, which no intercept mends in a matrix exponential. Give them neighbours."
        return Finding("islands", float(alone.sum()), math.nan, False, consequence, remedy)
    return Finding.measured("islands", alone.sum(), lacks_intercept, consequence)


def group_dummies(residuals: Residuals, draw: Draws, errors: Mapping[str, float]) -> Finding | None:
    """The statistic is the bias in standard errors. Fitting columns with the projection P shifts a score by tr(W P)."""
    structure, frame = residuals.structure, residuals.structure.frame
    is_dummy = np.zeros(len(structure.terms), dtype=bool)
    is_dummy[: len(frame.terms.own)] = frame.design.dummies[list(frame.terms.own)]
    is_dummy &= ~np.isin(structure.terms, frame.terms.folded)  # the panels see to those
    if not (structure.filters and is_dummy.any()):
        return None
    others = within_basis(
        structure, draw, residuals.effects, frame.regressors[:, ~is_dummy], INTERCEPT in structure.terms
    )
    biases = {}
    for process in structure.filters:
        links = Links(process.matrix, frame.periods)
        biases[process.name] = abs(links.form(residuals.basis) - links.form(others)) * errors[process.name]
    name = max(biases, key=lambda key: biases[key])
    consequence = (
        f"Ties lie within the groups that {is_dummy.sum():,} dummies stand for, so these absorb dependence, which "
        f"biases {name} by about {biases[name]:.1f} standard errors."
    )
    return Finding.measured("group_dummies", biases[name], biases[name] > _BIAS, consequence)


def identification(structure: Structure, errors: Mapping[str, float]) -> Finding | None:
    """The statistic is the largest standard error, as a share of the one at which Wald intervals fail.

    For a process or a power, an interval then spans all likely values. For the persistence the limit is
    lower, because a shallow root of the adjusted score lies off the truth.
    """
    processes = [*structure.filters, *(effects.process for effects in structure.random if effects.process)]
    limits = {p.name: min(1 / p.scale, p.bound / 2) for p in processes}
    if structure.transformation is not None:
        limits |= dict.fromkeys(structure.transformation.names, 0.5)
    if structure.carry is not None:
        limits[structure.carry.name] = 0.1
    shares = {name: errors[name] / limit for name, limit in limits.items() if math.isfinite(errors[name])}
    if not shares:
        return None
    weak = [f"{name} (standard error {errors[name]:.2g})" for name, share in shares.items() if share > 1]
    consequence = f"These data only weakly identify {examples(weak)}, so Wald intervals are not reliable."
    return Finding.measured("identification", max(shares.values()), bool(weak), consequence)
