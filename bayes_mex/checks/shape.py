"""The errors' tails and skewness, and the dispersion of counts."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr

from bayes_mex.checks.finding import Finding
from bayes_mex.checks.residuals import Residuals
from bayes_mex.components.draws import Draws
from bayes_mex.components.families import Gaussian
from bayes_mex.components.structure import Structure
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


def overdispersion(structure: Structure, draw: Draws) -> Finding | None:
    """The variance of counts over their mean, within the finest regions (after Dean 1992).

    Given its region's total, a Poisson count is binomial, whatever the region's effect.
    """
    frame = structure.frame
    regions = Groups(np.unique(frame.codes[structure.random[0].column], return_inverse=True)[1])
    rates = np.exp(regions.demeaned(structure.predictor(draw, frame))[:, 0])
    shares = rates / regions.total(rates)[regions.codes]
    means = shares * regions.total(frame.y)[regions.codes]
    weights = 1 / (1 + means)
    if (variance := 2 * (weights * means) ** 2 @ (1 - shares)) < 10:
        return None
    excess = weights @ ((frame.y - means) ** 2 - frame.y * (1 - shares))
    ratio = float(1 + excess / (weights * means @ (1 - shares)))
    consequence = (
        f"The counts are overdispersed: within regions their variance is {ratio:.2g} times the Poisson's, so "
        f"intervals should be about {math.sqrt(abs(ratio)):.2g} times as wide."
    )
    return Finding.tested(
        "overdispersion", ratio, ndtr(-excess / math.sqrt(variance)), ratio > 1.3, consequence
    )
