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


def _largest_shift(values: Array, moves: Array) -> float:
    """Of any probability, as the log evidences move by each row of `moves`."""
    return float(np.abs(softmax(values + moves, axis=1) - softmax(values)).max())


class _Width(NamedTuple):
    """A prior's width as logarithms: over the posterior's distance from the prior's centre, and over its sd."""

    name: str
    slack: float
    occam: float
    is_given: bool
    is_term: bool


def _widths(fit: Posterior, flat: tuple[str, ...], one_filter: bool) -> dict[str, _Width]:
    """By role. The parameters of the two processes stand for each other, and with `one_filter` of all filters."""
    structure, widths = fit.model.structure, {}
    draws = structure.on_prior_scale(fit.run.draws)
    for name, parameter in structure.parameters.items():
        (centre, width), values, is_term = parameter.bulk, draws[name], name in structure.terms
        # A standard deviation's prior is judged from zero, where the smaller model lies.
        distance = math.sqrt(((values - (0.0 if parameter.support[0] == 0 else centre)) ** 2).mean())
        role = name if is_term else name.replace("alpha_", "rho_", 1)
        if one_filter and name == structure.filters[0].name:
            role = "rho_lag"
        if name not in flat:
            slack, occam = math.log(width / distance), math.log(width / values.std())
            widths[role] = _Width(name, slack, occam, parameter.given, is_term)
    return widths


def _excess(widths: list[_Width | None]) -> Array:
    """How far each fit's log evidence would rise if one role's prior were narrowed to the data.

    It is zero where the prior is not vague, and where it cancels between the fits.
    """
    present = [own for own in widths if own]
    if len(present) < len(widths):
        are_vague = [
            bool(own and (own.slack > _VAGUE or (own.is_term and not own.is_given))) for own in widths
        ]
        return max(_VAGUE, *(own.slack for own in present)) * np.array(are_vague)
    least = min(own.occam for own in present)
    beyond = np.array([min(own.slack, own.occam - least) for own in present])
    return beyond * (beyond > _VAGUE) * any(own.is_given for own in present)


def _vague_priors(fits: Mapping[str, Posterior], found: Mapping[str, Evidence], values: Array) -> list[str]:
    """Lindley's paradox. Vague priors are narrowed to the data and made ten times wider, singly and together."""
    one_filter = all(len(fit.model.structure.filters) == 1 for fit in fits.values())
    widths = [_widths(fit, found[name]._flat_terms, one_filter) for name, fit in fits.items()]
    roles = list(dict.fromkeys(role for own in widths for role in own))
    excess = np.array([_excess([own.get(role) for own in widths]) for role in roles])
    if not excess.any():
        return []
    vague = [
        [own[roles[at]].name for at in np.flatnonzero(sizes)]
        for own, sizes in zip(widths, excess.T, strict=True)
    ]
    listed = examples(
        [f"{examples(own, 3)} in {name!r}" for name, own in zip(fits, vague, strict=True) if own], 3
    )
    moves = [move for singly in (excess, -_VAGUE * (excess > 0)) for move in (*singly, singly.sum(axis=0))]
    if (shift := _largest_shift(values, np.array(moves))) < _MATTERS:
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
    if (shift := _largest_shift(values, np.vstack([np.diag(reach), -np.diag(reach)]))) >= _MATTERS:
        harm = f"move a probability by {shift:.2f}"
    elif values[best] - values[second] < reach[second]:
        harm = f"put {names[second]!r} before {names[best]!r}"
    else:
        return []
    note = f"The numerical error of the evidence could {harm}. Fit again with more draws, which it then takes too."
    warn(note)
    return [note]
