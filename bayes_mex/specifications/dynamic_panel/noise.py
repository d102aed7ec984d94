"""How much the errors of predicted regressors add to a panel's own errors.

An absent row's error e moves its own predictor by β'e, and its neighbours' by W γ'e. Left out, that would pass for
spatial dependence. Its covariance over σ² depends on the estimate, so the two are found in turn, as in feasible GLS.
β and γ follow their ridge with the lag's parameter. Held still, they would make that parameter seem better known.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.marginal_regression import MarginalRegression
from bayes_mex.numerics.nuisance import Noise
from bayes_mex.numerics.optimize import jacobian
from bayes_mex.specifications import spatial
from bayes_mex.specifications.dynamic_panel.layout import Layout
from bayes_mex.specifications.integrated import Integrated

_MOST_ROUNDS = 30
_SETTLED = 3e-3
_POOLING = 1.5
_STEP = 1e-3  # standard errors; with a longer step, the arbitrary signs of a root would show


class Start(NamedTuple):
    loglik: float
    phi: Array
    regression: MarginalRegression


def fitted_noise(plain: Integrated, layout: Layout) -> tuple[Noise | None, list[Start]]:
    """None if no such error reaches an observed outcome. With it come the starts that were tried."""
    regression = plain.regression
    if not (len(layout.imputation_errors) and (regression.lag or layout.terms.lagged)):
        return None, []
    spatial.refuse_exact_fit(plain.plain_sigma, regression.y)
    if not np.abs(_moves(regression, layout, regression.values(0 * regression.scale))).max() > 1e-8:
        return None, []
    starts = _starts(regression, layout)
    (_, phi, regression), before = (
        max(starts, key=lambda start: start.loglik),
        np.zeros((len(layout.imputation_errors), 2)),
    )
    for _ in range(_MOST_ROUNDS):
        moves = _moves(regression, layout, regression.values(phi))
        if (np.linalg.norm(moves - before, axis=0) <= _SETTLED * np.linalg.norm(moves, axis=0)).all():
            break
        noise, before = _noise(regression, layout, regression.values(phi), _ridge(regression, phi)), moves
        regression = regression.with_noise(noise)
        phi = regression.climb(phi).point
    return regression.pattern.noise, starts


def distant_lag(starts: list[Start], loglik: float, lag: float, error: float) -> list[str]:
    """A consequence and a remedy if, with a noise of its own, a lag far outside the interval fits about as well."""
    rivals = [
        start.phi[0] for start in starts if start.loglik > loglik - 3 and abs(start.phi[0] - lag) > 3 * error
    ]
    if not rivals:
        return []
    return [
        f"With the absent rows' regressors unknown, a lag of {rivals[0]:.2g} fits about as well as the estimate, so "
        "its interval and its posterior are too narrow.",
        "Add those rows with their regressors; the outcome may stay missing.",
    ]


def _starts(plain: MarginalRegression, layout: Layout) -> list[Start]:
    """A few lags, each with its own noise. From a distant lag the rounds can settle on a wrong one."""
    lag, found = plain.lag, []
    for share in np.linspace(-1, 1, 7) if lag else [0.0]:
        regression, phi = plain, 0 * plain.scale
        if lag is not None:
            phi[0] = share * min(0.8 * lag.bound, 1.5 / lag.scale)
        if plain.pattern.random:
            phi[-1] = _POOLING
        for _ in range(4):
            values = regression.values(phi)
            regression = plain.with_noise(_noise(plain, layout, values, 0 * values))
        found.append(Start(regression.loglik(phi), phi, regression))
    return found


def root_with_feedback(integrated: Integrated, layout: Layout) -> Array:
    """The covariance's root, given that an error in the estimate moves the noise, which moves the estimate again."""
    regression, best = integrated.regression, integrated.maximum()
    values, root = regression.values(best.point), regression.root(best)
    if regression.pattern.noise is None or best.hessian is None or not len(best.point):
        return root
    ridge, covariance = _ridge(regression, best.point), np.linalg.inv(-best.hessian)

    def estimate(assumed: Array) -> Array:
        other = regression.with_noise(_noise(regression, layout, assumed, ridge))
        score = jacobian(
            lambda phi: np.array([other.loglik(phi)]), best.point, 1e-2 * np.sqrt(np.diag(covariance))
        )
        return other.values(best.point + covariance @ score[0])

    centre = estimate(values)
    moved = np.column_stack([(estimate(values + _STEP * column) - centre) / _STEP for column in root.T])
    sizes = np.linalg.norm(root, axis=1, keepdims=True) + 1e-300
    feedback = np.linalg.lstsq(root / sizes, moved / sizes, rcond=1e-10)[0]
    return np.asarray(root @ np.linalg.inv(np.eye(len(root)) - feedback))


def _ridge(regression: MarginalRegression, phi: Array) -> Array:
    """How the values follow the lag's parameter, but for σ, in whose units the noise is."""
    if regression.lag is None:
        return 0 * regression.values(phi)
    step = 1e-4 * regression.scale * np.eye(len(phi))[0]
    ridge = (regression.values(phi + step) - regression.values(phi)) / step[0]
    ridge[len(regression.basis) :] = 0.0
    return np.asarray(ridge)


def _noise(regression: MarginalRegression, layout: Layout, values: Array, ridge: Array) -> Noise:
    moves = _moves(regression, layout, values)
    slopes = _moves(regression, layout, values + ridge) - moves
    sizes, lag = np.linalg.norm(moves, axis=0), values[len(regression.basis)] if regression.lag else 0.0
    # With one regressor the two moves are in proportion, and one error stands for both.
    errors = scipy.linalg.orth(moves[:, sizes > 0] / sizes[sizes > 0], 1e-6).T / np.sqrt(len(moves))
    rows = np.intersect1d(np.flatnonzero(~layout.grid.present), regression.pattern.unseen)
    return Noise(rows, _spreads(layout, errors @ (moves - lag * slopes)), _spreads(layout, errors @ slopes))


def _moves(regression: MarginalRegression, layout: Layout, values: Array) -> Array:
    """β'e / σ and γ'e / σ as columns, for the sample of errors e."""
    own, lagged, errors = list(layout.terms.own), list(layout.terms.lagged), layout.imputation_errors
    beta, gamma = values[: len(own)], values[len(own) : len(own) + len(lagged)]
    sigma = values[len(regression.basis) + len(regression.filters)]
    return np.asarray(np.column_stack([errors[:, own] @ beta, errors[:, lagged] @ gamma]) / sigma)


def _spreads(layout: Layout, loadings: Array) -> list[Sparse]:
    eye, context = scipy.sparse.eye_array(len(layout.units), format="csr"), layout.terms.context
    return [own * eye if context is None else own * eye + lagged * context for own, lagged in loadings]
