"""What the integrated quantities add to a panel's unit effects.

Random effects are among those quantities. A fixed effect is its unit's mean residual, which missing outcomes move.
"""

from __future__ import annotations

import math

import numpy as np

from bayes_mex.components.draws import Draws
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.nuisance import Nuisance
from bayes_mex.results.conditional import weighted_table
from bayes_mex.specifications.integrated import Integrated

_FEW = 32  # so many factorisations are affordable


def _by_unit(integrated: Integrated, phi: Array, nuisance: Nuisance, coefficients: Array) -> Array:
    """From columns of the nuisance's coefficients. Random effects still lack the factor σ_unit / σ."""
    if integrated.pattern.random:
        return coefficients[-integrated.pattern.units :]
    return -_unfiltered(integrated, phi, nuisance.unit_means(coefficients))


def _unfiltered(integrated: Integrated, phi: Array, x: Array, transpose: bool = False) -> Array:
    error = integrated.structure.error
    return x if error is None else error.solve(float(phi[-1]), x, transpose)


def _means(integrated: Integrated, draws: Draws, phi: Array) -> Array:
    regression, (points, which) = integrated.regression, np.unique(phi, axis=0, return_inverse=True)
    if len(points) > _FEW:
        table, weights = integrated.tabulated(
            draws, lambda p, at: _by_unit(integrated, p, at.nuisance, at.shifts)
        )
        return weighted_table(table, np.arange(integrated.pattern.units), phi, weights)
    means = np.empty((len(draws), integrated.pattern.units))
    coefficients = np.linalg.solve(regression.basis, draws.matrix(integrated.structure.terms).T).T
    for number, point in enumerate(points):
        at, own = regression.solved(point), which.ravel() == number
        weights = np.column_stack([np.ones(own.sum()), at.coefficients - coefficients[own]])
        means[own] = weights @ _by_unit(integrated, point, at.nuisance, at.shifts).T
    return means


def unit_effects(integrated: Integrated, draws: Draws, rng: np.random.Generator | None) -> Array:
    """Draws by units: a draw given the data, or without `rng` the conditional mean.

    The conditional covariance changes slowly with φ, so neighbouring draws share that of their mean.
    """
    phi, pattern = integrated.points(draws), integrated.pattern
    effects, rows = _means(integrated, draws, phi), pattern.units * pattern.periods + pattern.shocks
    order = np.argsort(phi[:, -1]) if phi.shape[1] else np.arange(len(phi))
    for batch in np.array_split(order, min(_FEW, len(phi))) if rng is not None else ():
        assert rng is not None
        centre = phi[batch].mean(axis=0)
        nuisance = integrated.regression.nuisance(centre)
        for part in chunks(len(batch), rows):
            noise = nuisance.fit(rng.standard_normal((rows, part.stop - part.start)))
            effects[batch[part]] += (
                _by_unit(integrated, centre, nuisance, noise) * draws["sigma"][batch[part]]
            ).T
    return effects * np.sinh(phi[:, -1:]) / math.sqrt(pattern.periods) if pattern.random else effects


def variances(integrated: Integrated, draw: Draws) -> Array:
    """Of `unit_effects`, at one draw."""
    pattern, regression, phi = integrated.pattern, integrated.regression, integrated.points(draw)[0]
    nuisance = regression.nuisance(phi)

    def covariance(x: Array) -> Array:
        if pattern.random:
            pulls = np.pad(x, [(len(pattern.cells[0]), 0), (0, 0)]) * regression.ratio(phi) ** 2
        else:
            pulls = -nuisance.unit_pulls(_unfiltered(integrated, phi, x, True))
        return _by_unit(integrated, phi, nuisance, nuisance.solve(pulls))

    return np.asarray(draw["sigma"][0] ** 2 * integrated.diagonal(covariance))
