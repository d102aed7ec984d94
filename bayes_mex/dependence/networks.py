"""Candidate networks, which may change over time, matched to a table's units and periods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.ids import positions
from bayes_mex.data.matching import align
from bayes_mex.data.panel import helmert
from bayes_mex.data.weights import Weights
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Array, Sparse

Candidate = Weights | dict[Any, Weights]


def read_candidates(weights: Any, periods: pd.Index | None) -> dict[str, Candidate]:
    """Name the candidates. A dict is one changing network if its keys are periods, and otherwise gives names."""
    if isinstance(weights, Mapping) and (
        periods is None or (positions(pd.Index(list(weights)), periods) < 0).all()
    ):
        named = {str(name): source for name, source in weights.items()}
    else:
        listed = weights if isinstance(weights, list | tuple) else [weights]
        named = {f"W{at}": source for at, source in enumerate(listed, 1)}
    if not named:
        raise BayesMexError("weights is empty. Give at least one candidate network.")
    return {
        name: {key: Weights(w) for key, w in source.items()}
        if isinstance(source, Mapping)
        else Weights(source)
        for name, source in named.items()
    }


class Network:
    """One matrix for each period. Arrays have the axes period, unit, column."""

    def __init__(self, matrices: Sequence[Sparse], description: str) -> None:
        self.matrices, self.description = list(matrices), description

    @classmethod
    def matched(
        cls, name: str, candidate: Candidate, units: pd.Index, kept: Array | None, periods: pd.Index | None
    ) -> Network:
        role = f"weights {name}"
        if isinstance(candidate, Weights):
            aligned = align(candidate, units, kept, role)
            return cls([aligned._matrix] * (1 if periods is None else len(periods)), str(aligned))
        if periods is None:
            raise BayesMexError(
                f"The {role} change over time, but the data are a cross-section. Pass unit and time."
            )
        at, sources = positions(periods, pd.Index(list(candidate))), list(candidate.values())
        if (at < 0).any():
            raise BayesMexError(
                f"The {role} lack the periods {examples(periods[at < 0])}. Give one for each."
            )
        each = [
            align(sources[i], units, kept, f"{role} of {period}")
            for i, period in zip(at, periods, strict=True)
        ]
        return cls([w._matrix for w in each], f"changing; in {periods[0]}, {each[0]}")

    def lag(self, values: Array) -> Array:
        return np.stack([matrix @ block for matrix, block in zip(self.matrices, values, strict=True)])

    def quadratic(self, weighting: str) -> Sparse:
        """The symmetric block-diagonal matrix of the quadratic moment, for transformed residuals."""
        count, first = len(self.matrices), self.matrices[0]
        if weighting == "initial" or all(matrix is first for matrix in self.matrices):
            blocks = [first] * max(count - 1, 1)
        elif weighting == "average":
            blocks = [sum(self.matrices[1:], first) / count] * (count - 1)
        else:
            shares, later, blocks = helmert(count) ** 2, self.matrices[-1], []
            for t in range(count - 2, -1, -1):
                blocks.insert(0, shares[t, t] * self.matrices[t] + shares[t, -1] * later)
                later = later + self.matrices[t]
        return scipy.sparse.block_diag([(block + block.T) / 2 for block in blocks], format="csr")


def remove_unit_effects(values: Array) -> Array:
    """The Helmert transformation, stacked period after period. A cross-section stays as it is."""
    transformed = values[0] if len(values) == 1 else np.tensordot(helmert(len(values)), values, 1)
    return transformed.reshape(max(len(values) - 1, 1) * values.shape[1], values.shape[2])
