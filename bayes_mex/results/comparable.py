"""Whether two results describe the same observations in the same way, so that their criteria compare."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from bayes_mex.components.effects import FixedGroups, FixedUnits
from bayes_mex.components.structure import Structure
from bayes_mex.data.read.ids import positions
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Array, are_equal
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.model import Specification


class Result(Protocol):
    """An `Estimate` or a `Posterior`."""

    @property
    def model(self) -> Specification: ...


def conditioning(structure: Structure) -> str:
    """What the pointwise densities take as given. Fits are compared only if this is equal."""
    given = "the other observations"
    if isinstance(structure.fixed, FixedUnits):
        return f"{given}, with flat unit effects" + " and the initial period" * (structure.carry is not None)
    if structure.fixed is not None:
        return f"{given}, with a flat prior on the effects of {structure.fixed.column}"
    return given + ", for the probabilities of a discrete outcome" * structure.family.discrete


def matching_order(first: Result, other: Result, pair: str) -> Array:
    """Where each of the first fit's observations stands in the other's."""
    if not _predict_alike(first.model.structure, other.model.structure):
        given = [conditioning(each.model.structure) for each in (first, other)]
        raise BayesMexError(
            f"The fits {pair} cannot be compared: one predicts from {given[0]}, and the other "
            f"from {given[1]}. Compare models that condition on the same information."
        )
    if (order := _same_outcomes(first, other)) is not None:
        return order
    ours, theirs = first.model.structure.frame.observed, other.model.structure.frame.observed
    order = positions(ours.index, theirs.index)
    if len(ours) != len(theirs) or (order < 0).any():
        odd = [*ours.index[order < 0], *theirs.index[np.setdiff1d(np.arange(len(theirs)), order)]]
        raise BayesMexError(
            f"The fits {pair} use different observations ({len(ours):,} and {len(theirs):,}; only one has "
            f"{examples(odd)}). Fit both to the same rows."
        )
    raise BayesMexError(
        f"The fits {pair} have different outcomes ({ours.name} and {theirs.name}, with other values). "
        "Densities compare only for the same outcome on the same scale."
    )


def predictive_obstacle(first: Result, other: Result) -> str | None:
    """Why the ELPDs of two fits do not compare, as a clause. It is None if `matching_order` accepts them."""
    if obstacle := _data_obstacle(first, other):
        return obstacle
    if _predict_alike(first.model.structure, other.model.structure):
        return None
    return _conditioning_obstacle(first.model.structure, other.model.structure)


def likelihood_obstacle(first: Estimate, other: Estimate) -> str | None:
    """Why the log-likelihoods of two estimates do not compare, as a clause, or else None.

    It asks more than LOO does, because a likelihood counts only what removing fixed effects leaves.
    """
    ours, theirs = first.model.structure, other.model.structure
    if obstacle := _data_obstacle(first, other):
        return obstacle
    if first.details.get("composite") or other.details.get("composite"):
        return "a pairwise likelihood is composite, and not that of the model"
    if conditioning(ours) != conditioning(theirs):
        return _conditioning_obstacle(ours, theirs)
    if is_two_way(first.model) != is_two_way(other.model):
        return "a likelihood with the period effects transformed away counts fewer observations"
    if (_is_adjusted(ours) or _is_adjusted(theirs)) and not _same_filters(ours, theirs):
        return "with fixed group effects and rows that do not all sum to one, a likelihood is adjusted to its networks"
    return None


def is_two_way(model: Specification) -> bool:
    """Whether a panel's likelihood is that of the two-way transformation (Lee and Yu 2010)."""
    return bool(getattr(getattr(model.engine, "transition", None), "two_way", False))


def _predict_alike(ours: Structure, theirs: Structure) -> bool:
    # Flat unit effects are the limit of random ones, so static panels predict from the same information.
    both_static = all(each.frame.periods > 1 and each.carry is None for each in (ours, theirs))
    return both_static or conditioning(ours) == conditioning(theirs)


def _same_outcomes(first: Result, other: Result) -> Array | None:
    """The order that makes the other's outcomes equal to the first's, if there is one."""
    ours, theirs = first.model.structure.frame.observed, other.model.structure.frame.observed
    if len(ours) != len(theirs):
        return None
    orders = [order] if ((order := positions(ours.index, theirs.index)) >= 0).all() else []
    # A model without an id column labels its rows by the table's index, so only their order can match.
    designs = [result.model.structure.frame.design for result in (first, other)]
    if any(design.labels.equals(design.data.index) for design in designs):
        orders.append(np.arange(len(ours)))
    for order in orders:
        if np.abs(ours.to_numpy() - theirs.to_numpy()[order]).max() <= 1e-9 * np.ptp(ours.to_numpy()):
            return order
    return None


def _data_obstacle(first: Result, other: Result) -> str | None:
    if _same_outcomes(first, other) is not None:
        return None
    ours, theirs = first.model.structure.frame.observed, other.model.structure.frame.observed
    same_rows = len(ours) == len(theirs) and (positions(ours.index, theirs.index) >= 0).all()
    return "the outcomes differ" if same_rows or ours.name != theirs.name else "the observations differ"


def _conditioning_obstacle(ours: Structure, theirs: Structure) -> str:
    if ours.family.discrete != theirs.family.discrete:
        return "the probabilities of a discrete outcome are not on the scale of densities"
    return "the models condition on different fixed effects or initial values"


def _is_adjusted(structure: Structure) -> bool:
    """Whether the likelihood has a bias adjustment that is no Jacobian of the deviations from group means."""
    sums = [process.matrix.sum(axis=1) for process in structure.filters]
    return isinstance(structure.fixed, FixedGroups) and not all(np.allclose(own, 1) for own in sums)


def _same_filters(ours: Structure, theirs: Structure) -> bool:
    names = [[process.name for process in each.filters] for each in (ours, theirs)]
    return names[0] == names[1] and all(
        are_equal(one.matrix, other.matrix) for one, other in zip(ours.filters, theirs.filters, strict=True)
    )
