"""What the specifications with a lag filter and an error filter share: estimates, tables and LOO."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bayes_mex.checks.modes import rival_details
from bayes_mex.checks.remedies import Remedy
from bayes_mex.errors import BayesMexError, check_choice, examples, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import Table, tabulate_over
from bayes_mex.numerics.filters import Exponential, Filter
from bayes_mex.numerics.optimize import Maximum
from bayes_mex.numerics.probing import TOLERATED, Probes, moved_errors
from bayes_mex.numerics.regression_table import Surface, coefficient_volume
from bayes_mex.numerics.spatial_regression import Profile, SpatialRegression
from bayes_mex.numerics.spatial_sandwich import Sandwich
from bayes_mex.results.conditional import Conditionals
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications.clusters import Clusters, Inference
from bayes_mex.specifications.model import Model
from bayes_mex.specifications.plan import Plan

if TYPE_CHECKING:
    from bayes_mex.backend.likelihood import Likelihood

QuasiLikelihood = Callable[
    [Sandwich, Profile, Array | None], Array
]  # a covariance's root, given the probes' signs

_QML = "QML, with a sandwich for non-normal errors"
_ROBUST = "M-estimate, with a sandwich for unknown heteroskedasticity"


class RegressionModel(Model):
    """A model that is a regression once the parameters of its filters are fixed."""

    @abstractmethod
    def _surface(self, estimate: Estimate) -> Surface:
        """The exact cross-products near the estimate."""

    def _table(self, plan: Plan) -> Likelihood:
        from bayes_mex.backend.regression import RobustRegression, TabulatedRegression

        regression = self._surface(plan.estimate), self.terms, self.structure.filters
        if plan.robust:
            return RobustRegression(self._robust_law(plan), *regression)
        return TabulatedRegression(plan.start, *regression)

    def _rival_tables(self, plan: Plan) -> list[Likelihood]:
        return [self._table(rival) for rival in plan.rivals]

    @property
    def remedies(self) -> Mapping[str, Remedy]:
        return {
            "rival_modes": Remedy(
                "The default fit() samples each mode in proportion to its mass, given enough draws."
            )
        }


def estimate_regression(
    model: Model,
    regression: SpatialRegression,
    robust: bool,
    quasi_likelihood: QuasiLikelihood = Sandwich.quasi_likelihood,
    clusters: Clusters | None = None,
) -> Estimate:
    """The QML or robust estimate."""
    check_choice("robust", robust, (False, True))
    names = [process.name for process in model.structure.filters]
    maxima = regression.maxima()
    best = maxima[0]
    profile, converged = regression.profile(best.point), best.converged
    refuse_exact_fit(profile.sigma, regression.y)
    sandwich = Sandwich(regression)
    if not converged:
        found = Inference(profile, None, _ROBUST if robust else _QML, [no_maximum(names)], {})
    elif clusters is not None:
        found = clusters.inference(sandwich, profile, robust, names)
    else:
        found = (
            _robust(sandwich, profile) if robust else _quasi_likelihood(sandwich, profile, quasi_likelihood)
        )
    profile = found.profile
    if len(maxima) > 1:
        maxima = [_with_volume(regression, end) for end in maxima]
    values = np.r_[regression.basis @ profile.coefficients, profile.phi, profile.sigma]
    return model.estimate_class.of(
        model,
        dict(zip([*model.terms, *names, "sigma"], values, strict=True)),
        np.full((len(values),) * 2, np.nan) if found.root is None else found.root,
        loglik=profile.loglik,
        method=found.method,
        converged=found.root is not None,
        robust=robust,
        problems=found.problems,
        details=found.details | rival_details(maxima, names),
    )


def refuse_exact_fit(sigma: float, y: Array) -> None:
    if sigma <= 1e-13 * np.abs(y).max():
        raise BayesMexError(
            "The regressors explain the outcome exactly, so there is no error to model. "
            "Remove the terms that the outcome was computed from."
        )


def no_maximum(names: Sequence[str]) -> str:
    return (
        f"The estimate did not converge: the likelihood has no clear maximum in {examples(names)}, which "
        "these data and weights do not identify. Do not report it; drop a term or use other weights."
    )


def _with_volume(regression: SpatialRegression, end: Maximum) -> Maximum:
    at = regression.profile(end.point)
    return replace(end, volume=coefficient_volume(at.projection.gram, at.sigma))


def _quasi_likelihood(sandwich: Sandwich, profile: Profile, covariance: QuasiLikelihood) -> Inference:
    root, error = covariance(sandwich, profile, None), sandwich.probing_error(profile.phi)
    problems = moved_errors(root, error, partial(covariance, sandwich, profile), sandwich.regression.n)
    return Inference(profile, root, _QML, problems, {"probing_error": error})


def _robust(sandwich: Sandwich, start: Profile) -> Inference:
    profile, solved = sandwich.robust_estimate(start)
    error, problems = sandwich.probing_error(profile.phi), []
    if not solved:
        problems.append(
            "The robust equations have no root near the QML estimate. Do not report this estimate."
        )
    if error > TOLERATED:
        problems.append(
            f"The robust equations use diagonals that are approximate, with errors of {error:.2g}."
        )
    root = sandwich.robust(profile) if solved else None
    return Inference(profile, root, _ROBUST, problems, {"probing_error": error})


def regression_surface(regression: SpatialRegression, estimate: Estimate) -> Surface:
    anchor = estimate.params[[process.name for process in estimate.model.structure.filters]].to_numpy()
    return Surface(regression.slices(anchor), regression.basis, regression.n)


def settle_at_zero(params: dict[str, float], name: str) -> tuple[str, ...]:
    """Set the sd of random effects to zero if it is negligible, and say so."""
    if params[name] >= 1e-5 * params["sigma"]:
        return ()
    params[name] = 0.0
    return (
        f"{name} is estimated at zero, the edge of its range, where its Wald interval does not hold. fit() gives a "
        "valid one.",
    )


def warn_of_probed_variances(error: float) -> None:
    if error > TOLERATED:
        warn(f"In this large, tangled network the leave-one-out variances are approximate, to {error:.2%}.")


def precision_diagonal(lag: Filter | None, error: Filter | None, phi: Array, n: int) -> Table:
    """diag(S'R'R S) as a table over the draws φ, with a warning if the network is too tangled to probe."""
    filters = [f for f in (lag, error) if f is not None]
    if not filters:
        return tabulate_over(lambda _: np.ones(n), phi, 1.0)
    if len(filters) == 1 and isinstance(filters[0], Exponential):
        from bayes_mex.numerics.column_norms import squared_columns  # it imports numba

        if exact := squared_columns(filters[0], float(np.abs(phi).max())):
            return tabulate_over(exact, phi, 1e-8)
    probes = Probes([f.matrix for f in filters], colours=128)

    def precision(point: Array, x: Array) -> Array:
        for f, value in zip(filters, point, strict=True):
            x = f.apply(value, x)
        for f, value in zip(filters[::-1], point[::-1], strict=True):
            x = f.apply(value, x, transpose=True)
        return x

    warn_of_probed_variances(probes.relative_error(partial(precision, phi.mean(axis=0))))
    return tabulate_over(lambda point: probes.diagonal(partial(precision, point), concurrent=True), phi, 1e-8)


def regression_conditionals(
    regression: SpatialRegression, phi: Array, beta: Array, sigma: Array
) -> Conditionals:
    """The leave-one-out densities of a spatial regression, for draws of its parameters."""
    lag, unit = regression.lag, float(sigma.mean())
    residual_at, size = regression.residual_path(phi.mean(axis=0)), np.sqrt(regression.n)
    ridge = tabulate_over(lambda point: residual_at(regression.split(point)[0])[0], phi, 1e-9 * unit)

    def pulls(point: Array) -> Array:
        alpha, tau = regression.split(point)
        columns = np.column_stack([residual_at(alpha)[1] / unit, regression.columns])
        columns = regression.whiten(tau, regression.whiten(tau, columns), transpose=True)
        return lag.apply(alpha, columns, transpose=True) if lag else columns

    offsets = ridge(phi) - np.linalg.solve(regression.basis, beta.T).T
    tolerance = np.r_[1e-8, np.full(len(regression.basis), 1e-7 / size)]
    return Conditionals.from_tables(
        tabulate_over(pulls, phi, tolerance),
        precision_diagonal(lag, regression.error, phi, regression.n),
        phi,
        np.column_stack([np.full(len(phi), unit), offsets]),
        sigma,
    )
