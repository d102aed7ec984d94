"""The posterior probabilities of some fits, from their evidence, and what could overturn them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_mex.errors import BayesMexError, examples, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.results.evidence import Evidence, log_evidence
from bayes_mex.results.naming import each_named
from bayes_mex.results.posterior import Posterior

_MATTERS = 0.05  # a change in a probability
_VAGUE = math.log(10)  # a prior that is so much wider than the data ask for


def probabilities(fits: Mapping[str, Posterior], orders: list[Array]) -> tuple[pd.DataFrame, list[str]]:
    """A row for each fit, and notes, of which it warns where they matter. `orders` align the fits' observations."""
    found = each_named(fits, lambda fit: log_evidence(fit, None))
    _refuse_other_contrasts(found, orders)
    values, errors = np.transpose([(each.value, each.error) for each in found.values()])
    table = pd.DataFrame(
        {"log_evidence": values, "error": errors, "log_bayes_factor": values - values.max()}, list(fits)
    )
    notes = [*_vague_priors(fits, found, values), *_numerical_error(list(fits), values, errors)]
    if columns := next(iter(found.values()))._without_means:
        notes.append(
            f"The evidence is that of the outcome's deviations from its means by {' and '.join(columns)}."
        )
    return table.assign(probability=softmax(values)), notes


def _refuse_other_contrasts(found: Mapping[str, Evidence], orders: list[Array]) -> None:
    """Flat effects cancel only between fits that have the same ones."""

    def partitions(evidence: Evidence, order: Array) -> set[bytes]:
        return {pd.factorize(codes[order])[0].tobytes() for codes in evidence._without_means.values()}

    (first, ours), *others = found.items()
    for (name, theirs), order in zip(others, orders[1:], strict=True):
        if partitions(ours, orders[0]) != partitions(theirs, order):
            one, other = (" and ".join(each._without_means) or "nothing" for each in (ours, theirs))
            raise BayesMexError(
                f"The fits {first!r} and {name!r} cannot be compared by evidence: one has flat priors on the effects "
                f"of {one}, and the other on those of {'other groups' if one == other else other}, so the Bayes "
                "factor is arbitrary. Give both the same fixed and period effects, or compare by criterion='loo'."
            )


def _largest_shift(values: Array, down: Array, up: Array) -> float:
    """Of any probability, as one fit's log evidence moves down or up."""
    moved = values + np.vstack([np.diag(up), -np.diag(down)])
    return float(np.abs(softmax(moved, axis=1) - softmax(values)).max())


class _Width(NamedTuple):
    """A prior's width as logarithms: over the posterior's distance from the prior's centre, and over its sd."""

    name: str
    slack: float
    occam: float
    is_given: bool
    is_term: bool


def _widths(fit: Posterior, flat: tuple[str, ...]) -> dict[str, _Width]:
    """By role. A matrix exponential's parameter and an autoregression's stand for each other."""
    structure, widths = fit.model.structure, {}
    draws = structure.on_prior_scale(fit.run.draws)
    for name, parameter in structure.parameters.items():
        if name in flat:
            continue
        (centre, width), values, is_term = parameter.bulk, draws[name], name in structure.terms
        # A standard deviation's prior is judged from zero, where the smaller model lies.
        distance = math.sqrt(((values - (0.0 if parameter.support[0] == 0 else centre)) ** 2).mean())
        role = name if is_term else name.replace("alpha_", "rho_", 1)
        widths[role] = _Width(
            name, math.log(width / distance), math.log(width / values.std()), parameter.given, is_term
        )
    return widths


def _vague_priors(fits: Mapping[str, Posterior], found: Mapping[str, Evidence], values: Array) -> list[str]:
    """Lindley's paradox. Each vague prior that does not cancel is narrowed to the data, and made ten times wider."""
    widths = [_widths(fit, found[name]._flat_terms) for name, fit in fits.items()]

    def excess(role: str, own: _Width) -> float:
        """How far the log evidence would rise under a narrower prior, or zero if this one is harmless."""
        if any(role not in other for other in widths):
            is_vague = own.slack > _VAGUE or (own.is_term and not own.is_given)
            return max(own.slack, _VAGUE) * is_vague
        if not any(other[role].is_given for other in widths):
            return 0.0
        beyond = min(own.slack, own.occam - min(other[role].occam for other in widths))
        return beyond * (beyond > _VAGUE)

    vague = [{own.name: size for role, own in each.items() if (size := excess(role, own))} for each in widths]
    if not any(vague):
        return []
    listed = examples(
        [f"{examples(own, 3)} in {name!r}" for name, own in zip(fits, vague, strict=True) if own], 3
    )
    down, up = np.transpose([(_VAGUE * len(own), sum(own.values())) for own in vague])
    if (shift := _largest_shift(values, down, up)) < _MATTERS:
        return [
            f"The Bayes factors depend on the width of vague priors that the fits do not share ({listed}). Other "
            f"widths would move no probability by {_MATTERS:g}."
        ]
    note = (
        f"Vague priors that the fits do not share decide this comparison ({listed}): other widths would move a "
        f"probability by up to {shift:.2f}, as the evidence charges a parameter for its prior's width (Lindley's "
        "paradox). Give them priors that you can defend with priors=, or use criterion='loo' or by='stacking'."
    )
    warn(note)
    return [note]


def _numerical_error(names: list[str], values: Array, errors: Array) -> list[str]:
    best, second = np.argsort(-values, kind="stable")[:2]
    reach = 2 * np.hypot(errors, errors[best])
    reach[best] = 0.0
    if (shift := _largest_shift(values, reach, reach)) >= _MATTERS:
        harm = f"move a probability by {shift:.2f}"
    elif values[best] - values[second] < reach[second]:
        harm = f"put {names[second]!r} before {names[best]!r}"
    else:
        return []
    note = f"The numerical error of the evidence could {harm}. Fit again with more draws, which it then takes too."
    warn(note)
    return [note]
