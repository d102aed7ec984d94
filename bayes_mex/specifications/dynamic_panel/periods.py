"""Whether a panel's period effects are transformed away, and what to say where the weights do not allow it."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from bayes_mex import conventions
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Sparse
from bayes_mex.numerics.two_way import common_row_sum
from bayes_mex.specifications.dynamic_panel.layout import Layout

_HARMFUL = 0.5  # a bias of this many standard errors takes a 95% interval's coverage to 92%


def choose_two_way(layout: Layout, weights: Mapping[str, Weights]) -> bool:
    """Whether the two-way transformation applies. If only the weights prevent it, the design is told."""
    if not (conventions.since(2) and layout.every_period):
        return False
    _refuse_complete_networks(weights)
    unequal = {role: own for role, own in weights.items() if common_row_sum(own.matrix) is None}
    if not unequal:
        return True
    bias = max(_dummy_bias(own.matrix, layout.regressors.shape[1]) for own in weights.values())
    cause = (
        f"The rows of the weights in {examples(unequal)} have unequal sums, so the period effects cannot be "
        "transformed away and are estimated as dummies."
    )
    if bias < _HARMFUL:
        layout.design.notes.append(
            f"{cause} With this many units that biases the spatial parameters little, by roughly {bias:.1g} "
            f"standard errors. {_remedy(unequal)}"
        )
    else:
        layout.design.notice(
            f"{cause} That biases the spatial parameters towards negative dependence, by roughly {bias:.1f} "
            f"standard errors unless the regressors are strong. {_remedy(unequal)}"
        )
    return False


def _refuse_complete_networks(weights: Mapping[str, Weights]) -> None:
    for role, own in weights.items():
        links = own.matrix.data
        if len(links) == own.n * (own.n - 1) and np.ptp(links) <= 1e-9 * abs(links[0]):
            raise BayesMexError(
                f"In the weights of {role}, every unit gives all others the same weight. The period effects then "
                "absorb that term, so it is not identified. Use other weights, or leave out the period effects."
            )


def _dummy_bias(matrix: Sparse, periods: int) -> float:
    """The mean of a spatial parameter's score over its sd, without dependence and without regressors."""
    variance = matrix.multiply(matrix + matrix.T).sum()
    return float(abs(matrix.sum()) / matrix.shape[0] * math.sqrt((periods - 1) / max(variance, 1e-300)))


def _remedy(unequal: Mapping[str, Weights]) -> str:
    islands = list(dict.fromkeys(island for own in unequal.values() for island in own.islands))
    first = f"give the islands ({examples(islands)}) a neighbour or drop them, and " if islands else ""
    return f"To remove the bias, {first}use weights.normalized('row')."
