"""The checks of what random effects and absent rows add to a panel's assumptions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from bayes_mex.checks.finding import Finding
from bayes_mex.data.formula.rank import combinations
from bayes_mex.errors import examples
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.optimize import jacobian
from bayes_mex.specifications.dynamic_panel.layout import Layout, stacked
from bayes_mex.specifications.integrated import Integrated

_BIAS = 0.5  # standard errors, at which a 95% interval covers 92%


def mundlak(integrated: Integrated, layout: Layout) -> Finding | None:
    """The likelihood ratio for adding each unit's means of the regressors (Mundlak 1978)."""
    regression, best, names = integrated.regression, integrated.maximum(), layout.terms.names
    own = [at for at, name in enumerate(names) if name not in layout.terms.folded]
    if not (layout.random and own):
        return None
    shares = layout.seen + 1e-12 * ~layout.seen.any(axis=1, keepdims=True)
    means = np.einsum("it,itk->ik", shares / shares.sum(axis=1, keepdims=True), layout.regressors[..., own])
    columns = np.column_stack([regression.regressors, np.repeat(means, layout.seen.shape[1], axis=0)])
    columns = np.delete(columns, list(combinations(columns[layout.seen.ravel()])), axis=1)
    if (added := columns.shape[1] - len(names)) < 1 or len(means) < len(own) + 5:
        return None
    wider = replace(regression, regressors=columns)
    end = wider.climb(best.point)
    ratio = max(2 * (end.value - best.value), 0.0)
    errors = np.linalg.norm(regression.root(best), axis=1)[own]
    shifts = np.abs(wider.values(end.point)[own] - regression.values(best.point)[own]) / errors
    shifts *= np.ptp(layout.regressors[..., own], axis=1).max(axis=0) > 1e-9 * np.abs(means).max(axis=0)
    consequence = (
        "The unit effects are correlated with the regressors, which biases "
        f"{examples(np.array(names)[own][shifts > _BIAS])} by up to {shifts.max():.1f} standard errors."
    )
    return Finding.tested("mundlak", ratio, chdtrc(added, ratio), bool(shifts.max() > _BIAS), consequence)


def imputation(integrated: Integrated, layout: Layout) -> Finding | None:
    """The statistic is the bias, in standard errors, that the errors of predicted regressors cause.

    They leave the outcomes' means right, and add a little covariance among an absent row's neighbours. Adding
    such errors once more moves the spatial parameters by about as much again.
    """
    regression, best = integrated.regression, integrated.maximum()
    if not (regression.filters and len(layout.imputation_errors)):
        return None
    assert best.hessian is not None
    added = regression.centred(_added_outcomes(integrated, layout))

    def change(phi: Array) -> Array:
        filtered = regression.apply(regression.error, phi, regression.apply(regression.lag, phi, added))
        squares = (regression.nuisance(phi).split(filtered)[1] ** 2).sum() / added.shape[1]
        return np.array([-regression.dof / 2 * np.log1p(squares / regression.slice(phi).gram[0, 0])])

    covariance = np.linalg.inv(-best.hessian)
    shifts = covariance @ jacobian(change, best.point, regression.steps(best.point))[0]
    biases = np.abs(shifts / np.sqrt(np.diag(covariance)))[: len(regression.filters)]
    consequence = (
        "The regressors of the absent rows cannot be predicted well enough, which biases "
        f"{integrated.names[biases.argmax()]} by about {biases.max():.1f} standard errors."
    )
    return Finding.measured("imputation", biases.max(), bool(biases.max() > _BIAS), consequence)


def _added_outcomes(integrated: Integrated, layout: Layout) -> Array:
    """Columns of what resampled errors of the predicted regressors would add to the outcomes."""
    regression, phi, terms = integrated.regression, integrated.maximum().point, layout.terms
    beta = regression.values(phi)[: len(terms.names) - len(terms.periods)]
    absent, rng, columns = ~layout.grid.present, np.random.default_rng(0), []
    for _ in range(int(np.clip(5_000 // absent.sum(), 2, 20))):
        errors = np.zeros((*absent.shape, layout.imputation_errors.shape[1]))
        errors[absent] = rng.choice(layout.imputation_errors, absent.sum())
        columns.append(terms.regressors(stacked(errors)) @ beta)
    added = np.column_stack(columns)
    if regression.lag is None:
        return added
    return regression.lag.solve(float(phi[0]), added.reshape(len(absent), -1)).reshape(added.shape)
