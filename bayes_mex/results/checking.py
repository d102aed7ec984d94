"""Run the checks that apply to a result, and give each failed one its remedy."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_mex.checks import dependence, design, modes, shape, variances
from bayes_mex.checks.finding import Finding
from bayes_mex.checks.links import Links
from bayes_mex.checks.remedies import USUAL
from bayes_mex.components.draws import Draws
from bayes_mex.components.structure import Structure
from bayes_mex.numerics.arrays import are_equal
from bayes_mex.results.model import Specification

_OPTIONS = {"robust": "robust=True", "cluster": "cluster="}


def of_estimate(
    model: Specification, params: pd.Series, errors: Mapping[str, float], details: Mapping[str, Any]
) -> list[Finding]:
    """`details` may hold the model's own judgement of a weak identification, as a consequence and a remedy.

    It may also hold `findings` that took the estimator itself to make, each as the fields of a `Finding`.
    """
    structure, draw = model.structure, Draws.at(params)
    found: list[Finding | None] = []
    if (residuals := model.residuals_at(draw)) is not None:
        networks = _networks(structure)
        found += [
            shape.tails(residuals),
            shape.skewness(residuals),
            variances.unequal_variances(residuals, next(iter(networks.values()), None)),
            variances.changing_variance(residuals),
            dependence.residual_dependence(residuals, networks, errors),
            dependence.serial_correlation(residuals),
            design.islands(residuals, draw),
            design.group_dummies(residuals, draw, errors),
        ]
    if structure.family.equidispersed:
        found.append(shape.overdispersion(structure, model.with_effects(draw)))
    found += [Finding(*fields) for fields in details.get("findings", ())]
    identified = design.identification(structure, errors)
    if weak := details.get("weak_identification"):
        identified = Finding(
            "identification", identified.statistic if identified else math.nan, math.nan, False, *weak
        )
    return with_remedies(model, [*found, identified, modes.rival_modes(details)], details)


def _networks(structure: Structure) -> dict[str, Links]:
    """By role, the distinct networks that tie the rows of one period. The error's comes first."""
    frame, networks = structure.frame, dict[str, Links]()
    for role in (
        sorted(frame.weights, key=lambda role: role != "error") if not structure.transformation else ()
    ):
        matrix = frame.weights[role].matrix
        if not any(are_equal(matrix, known.matrix) for known in networks.values()):
            networks[role] = Links(matrix, frame.periods)
    return networks


def with_remedies(
    model: Specification, findings: Iterable[Finding | None], details: Mapping[str, Any]
) -> list[Finding]:
    """A check that passed has no consequence. One that the estimate's options allow for passes too."""
    options = {option: spelling for option, spelling in _OPTIONS.items() if details.get(option)}
    if len(options) == 2 and model.structure.frame.periods == 1:
        options["robust clusters"] = "cluster= with robust=True"
    remedies, result = {**USUAL, **model.remedies}, []
    for finding in filter(None, findings):
        remedy = remedies[finding.name]
        if finding.passed:
            finding = replace(finding, consequence="")
        elif used := [options[option] for option in remedy.options if option in options]:
            finding = replace(
                finding, passed=True, consequence=f"The assumption fails, and {used[0]} allows for that."
            )
        else:
            finding = replace(finding, remedy=finding.remedy or remedy.text)
        result.append(finding)
    return result
