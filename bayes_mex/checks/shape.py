"""The errors' tails and skewness, and the dispersion of counts."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import expit, ndtr

from bayes_mex.checks.finding import Finding
from bayes_mex.checks.residuals import Residuals
from bayes_mex.components.draws import Draws
from bayes_mex.components.families import Gaussian
from bayes_mex.components.structure import Structure
from bayes_mex.data.frame import Frame
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.groups import Groups


def tails(residuals: Residuals) -> Finding | None:
    """The statistic is the excess kurtosis. That of a Student-t with 10 degrees of freedom is 1."""
    if not isinstance(residuals.structure.family, Gaussian):
        return None
    squares = residuals.values**2
    kurtosis = squares @ squares / residuals.count
    score = _kurtosis_score(kurtosis, residuals.count / residuals.inflation(4))
    consequence = (
        f"The errors have heavy tails (excess kurtosis {kurtosis - 3:.2g}). Outliers then carry much of the weight, "
        "the posterior of sigma is too narrow, and predictive intervals have the wrong width."
    )
    return Finding.tested("tails", kurtosis - 3, ndtr(-score), kurtosis > 4, consequence)


def _kurtosis_score(kurtosis: float, n: float) -> float:
    """Anscombe and Glynn (1983). SciPy's test takes no effective sample size."""
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    standard = (kurtosis - 3 * (n - 1) / (n + 1)) / math.sqrt(variance)
    skew = (
        6
        * (n * n - 5 * n + 2)
        / ((n + 7) * (n + 9))
        * math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    )
    dof = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    ratio = (1 - 2 / dof) / max(1 + standard * math.sqrt(2 / (dof - 4)), 1e-12)
    return float((1 - 2 / (9 * dof) - ratio ** (1 / 3)) / math.sqrt(2 / (9 * dof)))


def skewness(residuals: Residuals) -> Finding:
    """The test takes its variance from the data, so that heavy tails alone do not fail it."""
    z = residuals.values[residuals.used]
    z = z - z.mean()
    squares = z * z
    terms = z * (squares - 3 * squares.mean())
    skew, score = (
        terms.mean() / squares.mean() ** 1.5,
        terms.mean() / (terms.std() + 1e-300) * math.sqrt(len(z)),
    )
    transformation = residuals.structure.transformation
    consequence, harmful = (
        "Predictive intervals lie off centre, and the posterior's spread can be wrong.",
        0.5,
    )
    if transformation is not None and transformation.k in transformation.free:
        consequence, harmful = (
            "That biases lambda, which moves to make them symmetric, and all that rests on it.",
            0.1,
        )
    consequence = f"The errors are skewed (skewness {skew:.2g}). {consequence}"
    return Finding.tested("skewness", skew, 2 * ndtr(-abs(score)), abs(skew) > harmful, consequence)


def _given_totals(frame: Frame, regions: Groups, predictor: Array) -> tuple[Array, Array | float]:
    """Each count's mean when its region's effect fits the region's total, and its chance in each trial."""
    totals = regions.total(frame.y)
    if frame.trials is None:
        rates = np.exp(regions.demeaned(predictor[:, None])[:, 0])
        return rates * (totals / regions.total(rates))[regions.codes], 0.0
    for _ in range(30):
        means = frame.trials * expit(predictor)
        steps = (totals - regions.total(means)) / (regions.total(means * expit(-predictor)) + 1e-300)
        predictor = predictor + np.clip(steps, -1, 1)[regions.codes]
    return frame.trials * expit(predictor), expit(predictor)


def overdispersion(structure: Structure, draw: Draws) -> Finding | None:
    """The variance of counts over the Poisson's or the binomial's, within the finest regions (after Dean 1992).

    Given its region's total, a count does not depend on the region's effect.
    """
    frame = structure.frame
    regions = Groups(np.unique(frame.codes[structure.random[0].column], return_inverse=True)[1])
    means, chances = _given_totals(frame, regions, structure.predictor(draw, frame)[:, 0])
    variances, errors = means * (1 - chances), frame.y - means
    shares = variances / (regions.total(variances) + 1e-300)[regions.codes]
    room = 1.0 if frame.trials is None else 1 - 1 / np.maximum(frame.trials, 1)  # one trial tells nothing
    weights = 1 / (1 + variances)
    if (variance := 2 * (room * (weights * variances) ** 2) @ (1 - shares)) < 10:
        return None
    expected = variances * (1 - room * shares) + (1 - shares) * (1 - 2 * chances) * errors
    excess = (weights * (room > 0)) @ (errors**2 - expected)
    ratio = float(1 + excess / (weights * (room > 0) * variances @ (1 - shares)))
    law = "Poisson" if frame.trials is None else "binomial"
    consequence = (
        f"The counts are overdispersed: within regions their variance is {ratio:.2g} times the {law}'s, so "
        f"intervals should be about {math.sqrt(abs(ratio)):.2g} times as wide."
    )
    return Finding.tested(
        "overdispersion", ratio, ndtr(-excess / math.sqrt(variance)), ratio > 1.3, consequence
    )
