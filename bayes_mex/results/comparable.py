"""Whether two results describe the same observations, so that their criteria compare."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from bayes_mex.components.effects import FixedUnits
from bayes_mex.components.structure import Structure
from bayes_mex.data.read.ids import positions
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Array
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
    ours, theirs = first.model.structure.frame.observed, other.model.structure.frame.observed
    structures = first.model.structure, other.model.structure
    given = [conditioning(each) for each in structures]
    # Flat unit effects are the limit of random ones, so static panels predict from the same information.
    both_static = all(each.frame.periods > 1 and each.carry is None for each in structures)
    if given[0] != given[1] and not both_static:
        raise BayesMexError(
            f"The fits {pair} cannot be compared: one predicts from {given[0]}, and the other "
            f"from {given[1]}. Compare models that condition on the same information."
        )

    def same(order: Array) -> bool:
        return bool(
            np.abs(ours.to_numpy() - theirs.to_numpy()[order]).max() <= 1e-9 * np.ptp(ours.to_numpy())
        )

    order = positions(ours.index, theirs.index)
    if len(ours) == len(theirs) and (order >= 0).all() and same(order):
        return order
    # A model without an id column labels its rows by the table's index, so only their order can match.
    designs = [fit.model.structure.frame.design for fit in (first, other)]
    by_index = any(design.labels.equals(design.data.index) for design in designs)
    if len(ours) == len(theirs) and by_index and same(np.arange(len(ours))):
        return np.arange(len(ours))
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
