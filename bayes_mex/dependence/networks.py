"""Candidate networks, which may change over time, matched to a table's units and periods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.panel import helmert
from bayes_mex.data.read.ids import positions
from bayes_mex.data.weights.matching import align
from bayes_mex.data.weights.pairing import Listing
from bayes_mex.data.weights.weights import Weights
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
        cls,
        name: str,
        candidate: Candidate,
        units: pd.Index,
        listing: Listing,
        kept: Array | None,
        periods: pd.Index | None,
    ) -> Network:
        role = f"weights {name}"
        if isinstance(candidate, Weights):
            aligned = align(candidate, units, listing, kept, role)
            return cls([aligned.matrix] * (1 if periods is None else len(periods)), str(aligned))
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
            align(sources[i], units, listing, kept, f"{role} of {period}")
            for i, period in zip(at, periods, strict=True)
        ]
        return cls([w.matrix for w in each], f"changing; in {periods[0]}, {each[0]}")

    def lag(self, values: Array) -> Array:
        return np.stack([matrix @ block for matrix, block in zip(self.matrices, values, strict=True)])

    def quadratic(self, weighting: str) -> Sparse:
        """The symmetric block-diagonal matrix of the quadratic moment, for transformed residuals."""
        count, first = len(self.matrices), self.matrices[0]
        if weighting == "initial" or all(matrix is first for matrix in self.matrices):
            return block_diagonal([_symmetric(first)] * max(count - 1, 1))
        *earlier, later = map(_symmetric, self.matrices)
        if weighting == "average":
            return block_diagonal([sum(earlier, later) / count] * (count - 1))
        shares, blocks = helmert(count) ** 2, []
        for t in range(count - 2, -1, -1):
            blocks.append(shares[t, t] * earlier[t] + shares[t, -1] * later)
            later = later + earlier[t] if t else later
        return block_diagonal(blocks[::-1])


def _symmetric(matrix: Sparse) -> Sparse:
    return (matrix + matrix.T) / 2


def block_diagonal(blocks: Sequence[Sparse]) -> Sparse:
    """Of square blocks of one size. scipy's own version sorts every link again, which dominates a large test."""
    n, starts = blocks[0].shape[0], np.cumsum([0, *(block.nnz for block in blocks)])
    kind = scipy.sparse.get_index_dtype(maxval=max(int(starts[-1]), n * len(blocks)))
    indices = np.concatenate([block.indices.astype(kind) + at * n for at, block in enumerate(blocks)])
    ends = [block.indptr[1:] + start for block, start in zip(blocks, starts, strict=False)]
    arrays = (
        np.concatenate([block.data for block in blocks]),
        indices,
        np.concatenate([[0], *ends]).astype(kind),
    )
    return scipy.sparse.csr_array(arrays, shape=(n * len(blocks),) * 2)


def remove_unit_effects(values: Array) -> Array:
    """The Helmert transformation, stacked period after period. A cross-section stays as it is."""
    transformed = values[0] if len(values) == 1 else np.tensordot(helmert(len(values)), values, 1)
    return transformed.reshape(max(len(values) - 1, 1) * values.shape[1], values.shape[2])
