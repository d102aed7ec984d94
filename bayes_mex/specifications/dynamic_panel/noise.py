"""How much the errors of predicted regressors add to a panel's own errors.

An absent row's error e moves its own predictor by β'e, and its neighbours' by W γ'e. Left out, that would pass for
spatial dependence. Its covariance over σ² depends on the estimate, so the two are found in turn, as in feasible GLS.
β and γ follow their ridge with the lag's parameter. Held still, they would make that parameter seem better known.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse

from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.nuisance import Noise
from bayes_mex.specifications import spatial
from bayes_mex.specifications.dynamic_panel.layout import Layout
from bayes_mex.specifications.integrated import Integrated

_MOST_ROUNDS = 30
_SETTLED = 3e-3


def fitted_noise(plain: Integrated, layout: Layout) -> Noise | None:
    """None if no such error reaches an observed outcome."""
    regression = plain.regression
    if not (len(layout.imputation_errors) and (regression.lag or layout.terms.lagged)):
        return None
    spatial.refuse_exact_fit(plain.plain_sigma, regression.y)
    rows = np.intersect1d(np.flatnonzero(~layout.grid.present), plain.pattern.unseen)
    phi, before, noise = 0 * regression.scale, np.zeros((len(layout.imputation_errors), 2)), None
    for count in range(_MOST_ROUNDS):
        moves = _moves(layout, regression.values(phi)) / regression.sigma(phi)
        sizes = np.linalg.norm(moves, axis=0)
        if not sizes.max() > 1e-8 or (np.linalg.norm(moves - before, axis=0) <= _SETTLED * sizes).all():
            break
        slopes, lag = 0 * moves, float(phi[0]) if regression.lag else 0.0
        if regression.lag:
            step = 1e-4 * regression.scale * np.eye(len(phi))[0]
            slopes = (_moves(layout, regression.values(phi + step)) / regression.sigma(phi) - moves) / step[0]
        # With one regressor the two moves are in proportion, and one error stands for both.
        errors = scipy.linalg.orth(moves[:, sizes > 0] / sizes[sizes > 0], 1e-6).T / np.sqrt(len(moves))
        noise = Noise(
            rows, _spreads(layout, errors @ (moves - lag * slopes)), _spreads(layout, errors @ slopes)
        )
        regression, before = regression.with_noise(noise), moves
        phi = regression.climb(phi if count else regression.starts()[0]).point
    return noise


def _moves(layout: Layout, values: Array) -> Array:
    """β'e and γ'e as columns, for the sample of errors e."""
    own, lagged, errors = list(layout.terms.own), list(layout.terms.lagged), layout.imputation_errors
    beta, gamma = values[: len(own)], values[len(own) : len(own) + len(lagged)]
    return np.column_stack([errors[:, own] @ beta, errors[:, lagged] @ gamma])


def _spreads(layout: Layout, loadings: Array) -> list[Sparse]:
    eye, context = scipy.sparse.eye_array(len(layout.units), format="csr"), layout.terms.context
    return [own * eye if context is None else own * eye + lagged * context for own, lagged in loadings]
