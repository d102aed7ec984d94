"""The dynamic panel's M-estimate for variances that differ between units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.dynamic_panel.covariance import reweighting
from bayes_mex.specifications.dynamic_panel.engine import DynamicEngine
from bayes_mex.specifications.dynamic_panel.estimator import Point

_MOST_STEPS = 40


class Reweighted(NamedTuple):
    """A root, with each unit's `reweighting` there and the slope of their sum in the free elements of θ."""

    point: Point
    terms: Array
    slope: Array


def robust_root(engine: DynamicEngine, start: Point) -> Reweighted | None:
    """Newton steps from the usual root. The reweighting is small and costly, so its slope is seldom renewed."""
    likelihood, transition = engine.likelihood, engine.transition

    def curvature(at: Point) -> Array:
        return at.hessian + likelihood.adjustment_terms(engine.adjustment, at.theta, True)[2]

    errors = np.sqrt(np.diag(np.linalg.inv(-curvature(start))))

    def slope_at(at: Point, terms: Array) -> Array:
        moved = (likelihood.at(at.theta + transition.whole(step)) for step in np.diag(1e-4 * errors))
        return np.column_stack([(reweighting(likelihood, p) - terms).sum(axis=0) for p in moved]) / (
            1e-4 * errors
        )

    at, slope = start, np.zeros((len(errors),) * 2)
    for count in range(_MOST_STEPS):
        terms = reweighting(likelihood, at)
        if count % 5 == 4:
            slope = slope_at(at, terms)
        score = (
            at.score + likelihood.adjustment_terms(engine.adjustment, at.theta, True)[1] + terms.sum(axis=0)
        )
        step = np.linalg.solve(-curvature(at) - slope, score)
        if (length := np.abs(step / errors).max()) < 1e-5:
            slope = slope_at(at, terms)
            is_maximum = (
                np.linalg.eigvals((curvature(at) + slope) * np.outer(errors, errors)).real < 0
            ).all()
            return Reweighted(at, terms, slope) if is_maximum else None
        free = at.theta[transition.free] + step / max(1.0, length / 2)
        if not (np.abs(free) < likelihood.bound).all():
            return None
        at = likelihood.at(transition.whole(free))
    return None
