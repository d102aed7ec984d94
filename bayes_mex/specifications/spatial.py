"""What the specifications with a lag filter and an error filter share: results, tables and impacts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.data.formula.design import INTERCEPT
from bayes_mex.errors import BayesMexError, examples, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import Table, tabulate_over
from bayes_mex.numerics.filters import Filter
from bayes_mex.numerics.optimize import Maximum, rivals
from bayes_mex.numerics.probing import Probes
from bayes_mex.numerics.regression_table import Axis, Surface
from bayes_mex.numerics.spatial_regression import SpatialRegression
from bayes_mex.numerics.spatial_sandwich import Sandwich
from bayes_mex.results.conditional import Conditionals
from bayes_mex.results.estimate import Estimate

if TYPE_CHECKING:
    from bayes_mex.specifications.model import Model


def estimate_regression(
    model: Model, regression: SpatialRegression, names: Sequence[str], robust: bool
) -> Estimate:
    """The QML or robust estimate. `names` are those of the filters' parameters."""
    maxima = regression.maxima()
    at, converged, problems = regression.profile(maxima[0].point), maxima[0].converged, []
    if at.sigma <= 1e-13 * np.abs(regression.y).max():
        raise BayesMexError(
            "The regressors explain the outcome exactly, so there is no error to model. "
            "Remove the terms that the outcome was computed from."
        )
    sandwich, details = Sandwich(regression), {}
    if not converged:
        problems.append(
            f"The estimate did not converge: the likelihood has no clear maximum in {examples(names)}, which "
            "these data and weights do not identify. Do not report it; drop a term or use other weights."
        )
    elif robust:
        at, converged = sandwich.robust_estimate(at)
        details["probing_error"] = error = sandwich.probing_error(at.phi)
        if not converged:
            problems.append(
                "The robust equations have no root near the QML estimate. Do not report this estimate."
            )
        if error > 1e-3:
            problems.append(
                f"The robust equations use diagonals that are approximate, with errors of {error:.2g}."
            )
    problems += rival_maxima(maxima, names)
    size = len(model.terms) + len(names) + 1
    root = np.full((size, size), np.nan)
    if converged:
        root = sandwich.robust(at) if robust else sandwich.quasi_likelihood(at)
    values = np.r_[regression.basis @ at.coefficients, at.phi, at.sigma]
    method = "QML, with a sandwich for non-normal errors"
    return model._estimate_class._of(
        model,
        dict(zip([*model.terms, *names, "sigma"], values, strict=True)),
        root,
        loglik=at.loglik,
        method="M-estimate, with a sandwich for unknown heteroskedasticity" if robust else method,
        converged=converged,
        problems=problems,
        details=details,
    )


def rival_maxima(maxima: Sequence[Maximum], names: Sequence[str]) -> list[str]:
    """A warning for each other maximum that the data do not rule out."""
    return [
        "The likelihood has a second maximum at "
        + ", ".join(f"{name} = {value:.3g}" for name, value in zip(names, rival.point, strict=True))
        + f", only {gap:.2g} lower. These parameters are weakly identified, and Wald "
        "intervals understate that."
        for rival, gap in rivals(maxima)
    ]


def filter_axes(filters: Mapping[str, Filter], estimate: Estimate) -> list[Axis]:
    """The table's interval for each filter's parameter."""
    errors = estimate.std_errors
    return [
        Axis.around(name, estimate.params[name], errors[name], f.scale, f.bound)
        for name, f in filters.items()
    ]


def regression_surface(regression: SpatialRegression, names: Sequence[str], estimate: Estimate) -> Surface:
    axes = filter_axes(dict(zip(names, regression.filters, strict=True)), estimate)
    return Surface(
        axes, regression.slices(estimate.params[list(names)].to_numpy()), regression.basis, regression.n
    )


def precision_diagonal(lag: Filter | None, error: Filter | None, phi: Array, n: int) -> Table:
    """diag(S'R'R S) as a table over the draws φ, with a warning if the network is too tangled to probe."""
    filters = [f for f in (lag, error) if f is not None]
    if not filters:
        return tabulate_over(lambda _: np.ones(n), phi, 1.0)
    probes = Probes([f.matrix for f in filters], colours=128)

    def precision(point: Array) -> Any:
        def times(x: Array) -> Array:
            for f, value in zip(filters, point, strict=True):
                x = f.apply(value, x)
            for f, value in zip(filters[::-1], point[::-1], strict=True):
                x = f.apply(value, x, transpose=True)
            return x

        return times

    if (probing := probes.relative_error(precision(phi.mean(axis=0)))) > 1e-3:
        warn(f"In this large, tangled network the leave-one-out variances are approximate, to {probing:.2%}.")
    return tabulate_over(lambda point: probes.diagonal(precision(point)), phi, 1e-8)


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


def impact_draws(
    draws: Draws, own_terms: Sequence[str], contextual: Sequence[str], averages: Array
) -> pd.DataFrame:
    """Each regressor's impacts from `multipliers`. `contextual` lists the own terms that have a W_ twin."""
    columns: dict[tuple[str, str], Array] = {}
    for term in own_terms:
        if term != INTERCEPT:
            both = draws[term][:, None] * averages[:, 0]
            if term in contextual:
                both = both + draws[f"W_{term}"][:, None] * averages[:, 1]
            direct, total = both.T
            columns |= {(term, "direct"): direct, (term, "indirect"): total - direct, (term, "total"): total}
    if not columns:
        raise BayesMexError("The model has no regressors, so there are no impacts.")
    return pd.DataFrame(columns).rename_axis(columns=["term", "effect"])
