"""The covariances of the estimators, of (β, φ, σ) in that order.

Each score is linear plus quadratic in the innovations. Its matrix is dense only inside a group, and
equation numbers are those of Yang, Doğan and Taşpınar (2025). They hold for autoregressions too, with the
generators in place of W and M.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.linalg

from bayes_mex.numerics.arrays import Array, covariance_root, is_positive_definite
from bayes_mex.numerics.optimize import jacobian
from bayes_mex.specifications.network.blocks import awaited, product, project, transposed
from bayes_mex.specifications.network.generators import conjugated_lag, generator
from bayes_mex.specifications.network.regression import GroupRegression, Point
from bayes_mex.specifications.network.robust import RobustScores

_UNCORRECTED = (
    "The bias-corrected covariance is not positive definite in this sample, so the standard errors leave "
    "the correction out. Treat them as rough: the groups are too few or too small."
)


@dataclass(frozen=True)
class Covariance:
    root: Array
    problems: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)


def _bread(
    regression: GroupRegression, point: Point, scores: Callable[[Point], Array], spread: Array
) -> Array:
    """The inverse of minus the Jacobian of all scores. `spread` is roughly the standard errors of φ."""
    k, sigma = len(point.coefficients), point.sigma
    solved = functools.lru_cache(maxsize=1)(lambda *phi: regression.at(np.array(phi)))

    def every_score(theta: Array) -> Array:
        best = solved(*theta[k:-1])
        filtered, shift = best.filtered, best.coefficients - theta[:k]
        within, between = best.within + filtered.within @ shift, best.between + filtered.between @ shift
        moved = replace(best, coefficients=theta[:k], within=within, between=between, sigma=theta[-1])
        variance = (within @ within / theta[-1] ** 2 - regression.dof) / sigma
        return np.r_[within @ filtered.within / sigma**2, scores(moved), variance]

    units = np.r_[sigma / np.sqrt(np.diag(point.gram)), spread, sigma / np.sqrt(regression.dof)]
    slopes = jacobian(every_score, np.r_[point.coefficients, point.phi, sigma], 3e-4 * units)
    return _inverse(-slopes, units)


def _inverse(matrix: Array, units: Array) -> Array:
    scaling = np.outer(units, units)
    return np.linalg.inv(matrix * scaling) * scaling


def _root(regression: GroupRegression, bread: Array, meat: Array) -> Array:
    root, k = covariance_root(bread @ meat @ bread.T), len(regression.basis)
    return np.vstack([regression.basis @ root[:k], root[k:]])


def _times(blocks: Array, x: Array) -> Array:
    return (blocks @ x[:, :, None])[:, :, 0]


def _products(left: list[Array], right: list[Array]) -> Array:
    return np.array([[np.vdot(a, b) for b in right] for a in left]).reshape(len(left), len(right))


def homoskedastic(regression: GroupRegression, point: Point, spread: Array, direct: bool) -> Covariance:
    """Theorem 3.2 for the QMLE, and Theorem 4.2 with the correction (4.17) for the direct M-estimate."""
    sample, filtered, sigma = regression.sample, point.filtered, point.sigma
    k, d, (alpha, tau) = len(point.coefficients), len(point.phi), sample.split(point.phi)
    # With innovations of unit variance, the scores are linear' v + v' A v less their means.
    linear, diagonals = np.zeros((2, sample.groups.n, k + d + 1))
    linear[:, :k] = filtered.within / sigma
    traces, bias = np.zeros((2, k + d + 1, k + d + 1))
    fitted, cubes, fourths = (point.outcome - point.within) / sigma, 0.0, 0.0
    for batch in sample.groups.batches():
        q, forms = filtered.direction.q[batch], []
        if sample.lag:
            forms.append(-project(q, conjugated_lag(sample, alpha, tau, batch)))
            linear[batch, k] = _times(forms[0], fitted[batch])
            bias[k, k] += np.sum(_times(forms[0], q) ** 2)
        if sample.error:
            forms.append(-project(q, transposed(project(q, generator(sample, sample.error, tau, batch)))))
        annihilator = np.eye(q.shape[1]) - q[:, :, None] * q[:, None, :]
        squared = annihilator * annihilator
        cubes, fourths = cubes + np.vdot(squared, annihilator), fourths + np.vdot(squared, squared)
        forms.append(annihilator / sigma)
        diagonals[batch, k:] = np.stack([np.einsum("gii->gi", form) for form in forms], axis=-1)
        traces[k:, k:] += _products(forms, [form + transposed(form) for form in forms])

    v, room = point.within / sigma, 1 - filtered.direction.q**2
    # Residuals of pairs are mirror images, and say nothing of skewness.
    skewness = np.sum(v**3) / cubes if cubes > 1e-3 * sample.groups.count else 0.0
    kurtosis = (np.sum(v**4) - 3 * room @ room) / fourths
    normal, mixed = linear.T @ linear + traces, linear.T @ diagonals
    meat = normal + skewness * (mixed + mixed.T) + kurtosis * diagonals.T @ diagonals - bias
    problems = []
    if not is_positive_definite(meat, 1e-14):
        meat, problems = normal, [_UNCORRECTED]
    if direct:
        bread = _bread(regression, point, regression.scores, spread)
    else:
        bread = _inverse(normal, np.diag(normal) ** -0.5)
    details = {"skewness": float(skewness), "excess_kurtosis": float(kurtosis)}
    return Covariance(_root(regression, bread, meat), problems, details)


def _with_sigma(meat: Array, point: Point) -> Array:
    """Add the score of σ, the root of the mean variance, which the paper's robust estimators leave out."""
    room = 1 - point.filtered.direction.q**2
    variance = np.sum(((point.within / point.sigma) ** 2 - room) ** 2 / np.maximum(room, 1e-12))
    return scipy.linalg.block_diag(meat, variance / point.sigma**2)


def _hadamard_inverse(q: Array) -> Array:
    """The generalised inverse of Q ⊙ Q = diag(1 − 2q²) + q² q²', which is singular for pairs."""
    squares, identity = q * q, np.eye(q.shape[1])
    diagonal = 1 - 2 * squares
    if diagonal.min() < 0.1:
        whole = diagonal[:, :, None] * identity + squares[:, :, None] * squares[:, None, :]
        return awaited(np.linalg.pinv, whole, 1e-10, hermitian=True)
    solved = squares / diagonal
    scaled = solved / (1 + np.sum(squares * solved, axis=1, keepdims=True))
    return identity / diagonal[:, :, None] - solved[:, :, None] * scaled[:, None, :]


def direct_robust(scores: RobustScores, point: Point, spread: Array) -> Covariance:
    """Theorem 4.5, with the variances (4.35) and both corrections of (4.36).

    Theorem 4.7 holds with A ⊙ B', not the printed A ⊙ B. Estimated variances may be negative, and the
    correction assumes that they are not clipped.
    """
    regression, sample, filtered = scores.regression, scores.sample, point.filtered
    k, d, v = len(point.coefficients), len(point.phi), point.within
    # A score is −v' (instrument), and the instrument less A v is its part that does not depend on v.
    instruments = filtered.direction.split(scores.instruments(point))[0]
    linear = np.column_stack([filtered.within / point.sigma**2, -instruments / scores.constant])
    variances, plain = np.empty(len(v)), v * v / np.maximum(1 - filtered.direction.q**2, 1e-12)
    corrected, uncorrected = np.zeros((2, k + d, k + d))
    for batch in sample.groups.batches():
        q, inverse = filtered.direction.q[batch], _hadamard_inverse(filtered.direction.q[batch])
        variances[batch] = own = _times(inverse, v[batch] ** 2)
        residual_cov = project(q, transposed(project(q, own[:, :, None] * np.eye(q.shape[1]))))
        # An unbiased estimate of each product of two variances.
        pairs = own[:, :, None] * own[:, None, :] - 2 * product(product(inverse, residual_cov**2), inverse)
        forms = [form / scores.constant for form in scores.forms(point, batch)]
        symmetric, leaks = [form + transposed(form) for form in forms], [_times(form, q) for form in forms]
        for at, form in enumerate(forms):
            linear[batch, k + at] += _times(form, v[batch])
        leak_weights = _times(pairs, q * q)
        corrected[k:, k:] += _products([form * pairs for form in forms], symmetric)
        corrected[k:, k:] -= _products([leak * leak_weights for leak in leaks], leaks)
        plain_pairs = plain[batch][:, :, None] * plain[batch][:, None, :]
        uncorrected[k:, k:] += _products([form * plain_pairs for form in forms], symmetric)
    meat, problems = linear.T @ (variances[:, None] * linear) + corrected, []
    if not is_positive_definite(meat, 1e-14):
        meat, problems = linear.T @ (plain[:, None] * linear) + uncorrected, [_UNCORRECTED]
    bread = _bread(regression, point, scores, spread)
    return Covariance(_root(regression, bread, _with_sigma(meat, point)), problems)


def transformed_robust(scores: RobustScores, point: Point, spread: Array, groupwise: bool) -> Covariance:
    """Theorem 3.4, and with `groupwise` the variances of Remark 1.

    The scores also have a term that is linear in the innovations, with the group effects as its weights.
    Equation (3.26) omits it, which makes intervals too short unless those effects are small. It is
    included here, and the errors without it are kept as a detail.
    """
    regression, groups, filtered = scores.regression, scores.sample.groups, point.filtered
    k, d, variances = len(point.coefficients), len(point.phi), point.within**2
    if groupwise:
        variances = (groups.total(variances) / (groups.sizes - 1))[groups.codes]
    effects, quadratic = scores.levels(point)[1], np.zeros((k + d, k + d))
    linear = np.column_stack([filtered.within / point.sigma**2, np.zeros((groups.n, d))])
    for batch in groups.batches():
        own, forms = variances[batch], [form / scores.constant for form in scores.forms(point, batch)]
        symmetric, pairs = [form + transposed(form) for form in forms], own[:, :, None] * own[:, None, :]
        quadratic[k:, k:] += _products([form * pairs for form in forms], symmetric)
        for at, form in enumerate(symmetric):
            linear[batch, k + at] = -_times(form, effects[batch])
    bread, meat = _bread(regression, point, scores, spread), linear.T @ (variances[:, None] * linear)
    printed = scipy.linalg.block_diag(meat[:k, :k], quadratic[k:, k:])
    errors = np.linalg.norm(_root(regression, bread, _with_sigma(printed, point)), axis=1)
    root = _root(regression, bread, _with_sigma(meat + quadratic, point))
    return Covariance(root, details={"printed_std_errors": errors.tolist()})


def random_effects(regression: GroupRegression, point: Point, spread: Array) -> Covariance:
    """The inverse of the observed information, with σ_λ in place of x and after σ."""
    k, d, sigma = len(point.coefficients), len(point.phi), point.sigma

    def profile(phi: Array) -> Array:
        there = regression.at(phi)
        return np.r_[regression.scores(there), there.coefficients, there.sigma]

    hessian, coefficient_slopes, sigma_slopes = np.split(
        jacobian(profile, point.phi, 1e-3 * spread), [d, d + k]
    )
    root = covariance_root(_inverse(-(hessian + hessian.T) / 2, spread))
    conditional = sigma * covariance_root(np.linalg.inv(point.gram))
    coefficients = regression.basis @ np.column_stack([coefficient_slopes @ root, conditional, np.zeros(k)])
    phi = np.column_stack([root, np.zeros((d, k + 1))])
    residual = np.r_[sigma_slopes[0] @ root, np.zeros(k), sigma / np.sqrt(2 * regression.dof)]
    x = point.phi[-1]
    between = (np.sinh(x) * residual + sigma * np.cosh(x) * phi[-1]) / regression.sample.pooling_scale
    return Covariance(np.vstack([coefficients, phi[:-1], residual, between]))
