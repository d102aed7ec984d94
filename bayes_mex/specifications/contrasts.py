"""The evidence of a model with flat effects.

A flat prior leaves p(y) undefined. But if the effects only shift the means of some groups of outcomes, the
orthonormal contrasts within those groups have a proper density that is free of them. Its evidence compares among
models that leave out the same means.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayes_mex.components.effects import FixedGroups
from bayes_mex.components.structure import Structure
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array
from bayes_mex.results.evidence import BY_PREDICTION


@dataclass(frozen=True)
class Contrasts:
    """`groups` has, by column, the group of each observation in the table's order.

    With flat priors on the terms `flat`, the sampled likelihood plus `level` is the contrasts' log-density.
    """

    groups: Mapping[str, Array] = field(default_factory=dict)
    flat: Sequence[str] = ()
    level: float = 0.0


def within_groups(structure: Structure) -> Contrasts:
    """Of a model with the fixed effects of groups, or with none."""
    fixed, lag = structure.fixed, structure.lag
    if fixed is None:
        return Contrasts()
    assert isinstance(fixed, FixedGroups)
    sums = np.zeros(len(fixed.codes)) if lag is None else lag.matrix.sum(axis=1)
    if np.abs(fixed.groups.demeaned(sums[:, None])).max() > 1e-9 * np.abs(sums).max():
        raise BayesMexError(
            f"This fit has no evidence: the effects of {fixed.column} have a flat prior, and no deviation from the "
            "groups' means is free of them, because the lag network's rows have unequal sums within a group (as "
            f"where someone names nobody). Pass effects='random'. {BY_PREDICTION}"
        )
    return Contrasts({fixed.column: structure.frame.in_table_order(fixed.codes)})
