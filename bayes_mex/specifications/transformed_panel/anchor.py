"""Where a transformed panel's posterior lies, on the standardised scale, on which β and σ hardly depend on λ."""

from __future__ import annotations

import math

import numpy as np

from bayes_mex.components.priors import Parameter
from bayes_mex.components.start import Start
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.plan import Plan
from bayes_mex.specifications.transformed_panel.engine import TransformedEngine


def _informed(parameter: Parameter, value: float, error: float) -> tuple[float, float]:
    """Roughly the posterior's centre and spread, which the prior sets where the data say little."""
    below, centre, above = parameter.quantile([0.16, 0.5, 0.84])
    spread = (above - below) / 2
    share = spread**2 / (spread**2 + error**2) if error > 0 else 0.0
    centre = float(np.clip(centre + share * (value - centre), *parameter.support))
    return centre, spread * math.sqrt(1 - share)


class Anchor:
    """`values` is the standardised estimate and `root` a root of its covariance, both in the order of results.

    `searched_errors` are the standard errors in the order of the estimator's own parameters.
    """

    def __init__(self, engine: TransformedEngine, plan: Plan) -> None:
        self.engine, likelihood, solution = engine, engine.likelihood, engine.solution
        self.values = likelihood.reported(solution.values, natural=False)
        root = solution.root() if solution.converged else np.zeros((len(self.values), 1))
        if plan.robust:
            root = np.linalg.solve(
                likelihood.reported_slopes(solution.values, natural=True), plan.estimate.cov_root
            )
        self.root = likelihood.reported_slopes(solution.values, natural=False) @ root
        self.searched_errors: Array = np.linalg.norm(root, axis=1)

        names = list(engine.structure.parameters)
        values = dict(zip(names, self.values, strict=True))
        errors = dict(zip(names, np.linalg.norm(self.root, axis=1), strict=True))
        if not plan.fixed:
            self._move_inside(values, errors)
        self.scaling = engine.columns.scaling(np.array([values[name] for name in engine.power_names]))
        for name, factor in self._natural_factors(plan.fixed).items():
            values[name], errors[name] = factor * values[name], factor * errors[name]
        if plan.fixed:  # exactly, and not to the rounding of two changes of scale
            values |= {name: plan.estimate.params[name] for name in engine.sigma_names}
        self.start = Start(values, errors, plan.fixed)

    def _move_inside(self, values: dict[str, float], errors: dict[str, float]) -> None:
        engine, components = self.engine, self.engine.components
        for name in engine.power_names + engine.spatial_names:
            values[name], errors[name] = _informed(
                engine.structure.parameters[name], values[name], errors[name]
            )
        # A variance at zero starts where its posterior lies: at what the data could just detect.
        detectable = values["sigma"] / components.typical / np.power(components.sizes, 0.25)
        for name, least in zip(engine.sigma_names[:-1], detectable, strict=True):
            values[name] = max(values[name], least)

    def _natural_factors(self, fixed: bool) -> dict[str, float]:
        """For the parameters that start on the natural scale: those with a prior of the user's, or held."""
        structure, parameters = self.engine.structure, self.engine.structure.parameters
        slopes = zip(structure.terms, self.scaling.factors, strict=True)
        factors = {term: float(factor) for term, factor in slopes if not parameters[term].standardized}
        scales = [name for name in self.engine.sigma_names if fixed or not parameters[name].standardized]
        return factors | dict.fromkeys(scales, float(self.scaling.unit))
