"""Dependence that a model leaves in its residuals: over its networks, and over time."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr

from bayes_mex.checks.finding import Finding
from bayes_mex.checks.links import Links
from bayes_mex.checks.residuals import Residuals
from bayes_mex.data.frame import role_label
from bayes_mex.numerics.serial import serial_terms


def residual_dependence(
    residuals: Residuals, networks: Mapping[str, Links], errors: Mapping[str, float]
) -> Finding | None:
    """Moran's test on each of the model's networks that has no error term yet.

    The statistic is the SAR coefficient that one step towards such a term would give, for row sums of one.
    """
    structure, found = residuals.structure, []
    free = residuals.count / (residuals.stretch @ residuals.stretch)  # the share that the effects leave
    for role, links in networks.items():
        if role == "error":
            continue
        moment, variance = links.moment(residuals.values, robust=True)
        moment -= _expected(residuals, links)
        information = links.information * residuals.count / len(residuals.values)
        # A lag on the same network has taken up a share of the moment (Anselin 1988).
        taken = (
            free * information * errors[structure.lag.name] ** 2 if role == "lag" and structure.lag else 0.0
        )
        left = 1 - min(taken, 0.7) if math.isfinite(taken) else 1.0
        score = moment / math.sqrt(left * max(variance, information / free))
        strength = moment / (left * information) * np.abs(links.matrix.data).sum() / links.units
        found.append((2 * ndtr(-abs(score)), strength, role))
    if not found:
        return None
    p_value, strength, role = min(found)
    consequence = (
        f"The residuals of neighbours in the {role_label(role)} still depend on each other, as with an error "
        f"coefficient near {np.clip(strength, -1, 1):.2g}. That biases the spatial terms and the impacts."
    )
    p_value = min(1.0, len(found) * p_value)
    return Finding.tested("residual_dependence", strength, p_value, abs(strength) > 0.1, consequence)


def _expected(residuals: Residuals, links: Links) -> float:
    """The moment's mean without dependence: minus the form's trace over all that was projected out."""
    stretch = residuals.stretch
    trace = links.form(stretch[:, None] * residuals.basis)
    if links.periods == 1:  # ties stay within a group, and never join a unit's own periods
        trace += sum(links.form(stretch * direction.q) for direction in residuals.effects)
    if residuals.gaps is not None:
        trace += residuals.gaps(lambda x: stretch[:, None] * links.lag(stretch[:, None] * x))
    return -trace


def serial_correlation(residuals: Residuals) -> Finding | None:
    """The statistic is the correlation of successive residuals, beyond what removing the unit's mean causes."""
    if (places := residuals.structure.frame.unit_and_period) is None:
        return None
    table = np.full((places[1].max() + 1, places[0].max() + 1), np.nan)
    table[places[1], places[0]] = np.where(residuals.used, residuals.values, np.nan)
    terms, scale = serial_terms(table)
    if not scale > 0:
        return None
    correlation, score = terms.sum() / scale, terms.sum() / math.sqrt(terms @ terms + 1e-300)
    harm = "biases the persistence" if residuals.structure.carry else "makes intervals too narrow or too wide"
    consequence = f"A unit's errors are serially correlated (by about {correlation:.2g}), which {harm}."
    return Finding.tested(
        "serial_correlation", correlation, 2 * ndtr(-abs(score)), abs(correlation) > 0.1, consequence
    )
