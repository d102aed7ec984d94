"""Where a dynamic panel's posterior lies, and which prior makes it proper.

The adjustment grows without bound. Where the score has a root, the adjustment turns down at its ceiling,
where that root's basin ends. Where it has none, the process is restricted to be stationary.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property

import numpy as np

from bayes_mex.components.draws import Draws
from bayes_mex.components.start import Start
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.dynamic_panel.engine import DynamicEngine
from bayes_mex.specifications.dynamic_panel.excess import excess_variance
from bayes_mex.specifications.plan import Plan

CAPPED = "adjustment_capped"  # the variable that is positive where a draw lies beyond the ceiling


class Anchor:
    """`point` is the root, or else the conditional maximum. Near it β is `beta` + `spread` @ (standard normals)."""

    def __init__(self, engine: DynamicEngine, plan: Plan) -> None:
        likelihood, terms = engine.likelihood, engine.structure.terms
        if plan.fixed and not terms:
            raise BayesMexError("hyper='fixed' leaves nothing to sample in a model without regressors.")
        self.engine = engine
        self.adjusted = plan.estimate.details["estimator"] == "m"
        self.stationary = self.adjusted and not plan.estimate.converged
        self.limit = 1.0  # on the spectral radius, under the stationarity prior
        self._at_root = self.adjusted and not self.stationary
        end = engine.roots[0] if self._at_root else likelihood.maxima[0]
        self.point = point = likelihood.at(engine.transition.whole(end.point))
        self.beta = likelihood.basis @ point.coefficients
        information = point.information[: len(terms), : len(terms)]
        self.spread = likelihood.basis @ np.linalg.inv(np.linalg.cholesky(information)).T
        self.errors = self._errors() if end.converged else np.full(len(end.point), np.nan)

        values = dict(zip(terms, self.beta, strict=True)) | engine.named(end.point) | {"sigma": point.sigma}
        errors = np.r_[
            np.linalg.norm(self.spread, axis=1), self.errors, point.sigma / math.sqrt(2 * likelihood.dof)
        ]
        self.start = Start(values, dict(zip(values, errors, strict=True)), plan.fixed)

    @cached_property
    def _information(self) -> Array:
        """Of the free elements of θ."""
        engine, curvature = self.engine, self.point.hessian
        if self._at_root:
            curvature = curvature + engine.likelihood.adjustment_terms(engine.adjustment, self.point.theta)[2]
        return -curvature

    def _errors(self) -> Array:
        return np.sqrt(np.diag(np.linalg.inv(self._information)))

    @cached_property
    def widening(self) -> Array | None:
        """F such that the curvature less F F' is the sandwich's precision."""
        if not (self._at_root and self.engine.widens) or self.start.fixed:
            return None
        excess = excess_variance(
            self.engine.transition, self.point.theta, self.engine.structure.frame.periods
        )
        root = np.linalg.cholesky(self._information)
        shares, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, excess).T))
        shares = np.maximum(shares, 0.0)
        return np.asarray(root @ axes * np.sqrt(shares / (1 + shares)))

    @property
    def ceiling(self) -> float:
        return self.engine.ceiling if self._at_root and not self.start.fixed else 1e300

    def tightened(self, draws: Draws) -> Anchor | None:
        """With two matrices the interval of stationarity is approximate, and shrinks if many draws lie outside."""
        if not self.stationary or self.engine.transition.shared:
            return None
        radius = float(np.quantile(self.engine.radius(draws), 0.7))
        if radius < 1:
            return None
        tighter = copy.copy(self)
        tighter.limit /= 1.005 * radius
        return tighter
