"""Spatial or network weights."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.ids import as_ids, positions
from bayes_mex.data.weights_sources import read_source
from bayes_mex.errors import BayesMexError, check_choice, examples
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.filters import spectral_radius


class Weights:
    """A sparse matrix whose row i holds those whom unit i names. It is used as given, never normalised silently.

    Parameters
    ----------
    source
        A file's path, a square array, a scipy sparse matrix, a libpysal `W` or `Graph`, a networkx
        graph, or an edge list: a DataFrame with the columns source, target and optionally weight.
    ids
        Labels for the rows of a matrix. For a source with ids of its own, the order in which to put
        them; for an edge list this may include units that have no link.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> w = bm.Weights([[0, 1, 1], [1, 0, 0], [0, 0, 0]], ids=["a", "b", "c"]).normalized("row")
    >>> w.islands
    ['c']
    """

    _matrix: Sparse
    _ids: pd.Index | None
    _lists_everyone: bool
    _normalization: str | None

    def __init__(self, source: Any, ids: Any = None) -> None:
        if isinstance(source, Weights):
            self.__dict__.update(source.__dict__)
        else:
            self._matrix, own, self._lists_everyone = read_source(source)
            self._ids = None if own is None else as_ids(own, "the weights")
            self._normalization = None
        if len(self._matrix.shape) != 2 or self._matrix.shape[0] != self._matrix.shape[1]:
            raise BayesMexError(f"Weights must be square, but their shape is {self._matrix.shape}.")
        if ids is not None:
            labels = as_ids(ids, "ids")
            if self._ids is not None:
                self._matrix = self._matrix_for(labels, "ids")
            elif len(labels) != self.n:
                raise BayesMexError(f"There are {len(labels):,} ids for weights with {self.n:,} rows.")
            self._ids, self._lists_everyone = labels, True
        if not isinstance(source, Weights):
            self._check()

    def _check(self) -> None:
        matrix = self._matrix
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if not np.isfinite(matrix.data).all():
            rows = np.unique(matrix.tocoo().row[~np.isfinite(matrix.data)])
            raise BayesMexError(
                f"The weights of {examples(self._labels[rows])} are missing or infinite. Correct them; "
                "an inverse distance is infinite where two units share a location."
            )
        if (own := matrix.diagonal() != 0).any():
            raise BayesMexError(
                f"The weights have self-links at {examples(self._labels[own])}. "
                "Remove them: the diagonal must be zero."
            )

    @property
    def _labels(self) -> pd.Index:
        return pd.RangeIndex(self.n) if self._ids is None else self._ids

    @property
    def n(self) -> int:
        """The number of units."""
        return int(self._matrix.shape[0])

    @property
    def ids(self) -> list[Any] | None:
        """The label of each row, or None for weights that go by position."""
        return None if self._ids is None else self._ids.tolist()

    @property
    def sparse(self) -> Sparse:
        """A copy of the matrix, as a scipy CSR array."""
        return self._matrix.copy()

    @property
    def islands(self) -> list[Any]:
        """The ids, or positions, of the units that name nobody."""
        return self._labels[np.diff(self._matrix.indptr) == 0].tolist()

    def normalized(self, kind: str = "row") -> Weights:
        """Divide each row by its sum ("row"; empty rows stay empty) or all by the spectral radius ("spectral")."""
        check_choice("normalization", kind, ("row", "spectral"))
        matrix = self._matrix
        if kind == "row":
            counts, sums = np.diff(matrix.indptr), matrix.sum(axis=1)
            if (bad := (counts > 0) & (sums <= 0)).any():
                raise BayesMexError(
                    f"The weights of {examples(self._labels[bad])} sum to zero or less, so rows cannot be "
                    "normalised. Use 'spectral', or correct the negative weights."
                )
            divisor = np.repeat(sums, counts)
        else:
            divisor = np.asarray(spectral_radius(matrix))
            if divisor <= 1e-9 * np.abs(matrix.data).max(initial=0):
                raise BayesMexError("These weights have no cycle, so their spectral radius is 0. Use 'row'.")
        scaled = scipy.sparse.csr_array((matrix.data / divisor, matrix.indices, matrix.indptr), matrix.shape)
        return self._with(_matrix=scaled, _normalization=kind)

    def _with(self, **changes: Any) -> Weights:
        changed = copy.copy(self)
        changed.__dict__.update(changes)
        return changed

    def _matrix_for(self, ids: pd.Index, owner: str) -> Sparse:
        """The matrix in the order of `ids`, which must be the same units."""
        at = positions(ids, self._labels)
        hits = np.bincount(at[at >= 0], minlength=self.n)
        if (hits > 1).any():
            twins = ids[(at >= 0) & (hits[at] > 1)]
            raise BayesMexError(f"Duplicate ids in {owner}: {examples(twins)} name the same units.")
        problems = []
        if self._lists_everyone and (at < 0).any():
            problems.append(f"{(at < 0).sum():,} in {owner} but not in the weights: {examples(ids[at < 0])}")
        if len(extra := self._labels[hits == 0]):
            problems.append(f"{len(extra):,} in the weights but not in {owner}: {examples(extra)}")
        if problems:
            raise BayesMexError(
                f"The ids do not match. {'; '.join(problems)}. Check that both use the same id column and "
                "cover the same units. To leave a unit out, keep its row with a missing outcome and pass "
                "missing='drop'."
            )
        if len(at) == self.n and (at == np.arange(self.n)).all():
            return self._matrix
        place = np.empty(self.n, dtype=self._matrix.indices.dtype)
        place[at[at >= 0]] = np.flatnonzero(at >= 0)
        links = self._matrix.tocoo()
        return scipy.sparse.csr_array((links.data, (place[links.row], place[links.col])), (len(ids),) * 2)

    def _subset(self, keep: Array) -> Weights:
        """The weights among the kept units, normalised again if they were normalised."""
        kind = self._normalization or ("row" if self._rows_sum_to_one else None)
        part = self._with(_matrix=self._matrix[keep][:, keep], _ids=self._labels[keep])
        return part.normalized(kind) if kind else part

    @property
    def _rows_sum_to_one(self) -> bool:
        """Whether every row that is not empty sums to one."""
        sums = self._matrix.sum(axis=1)[np.diff(self._matrix.indptr) > 0]
        return bool(len(sums) and np.allclose(sums, 1, rtol=0, atol=1e-9))

    def __str__(self) -> str:
        if self._rows_sum_to_one:
            kind = "row-normalised"
        elif self._normalization == "spectral":
            kind = "spectral-normalised"
        else:
            kind = "binary, not normalised" if (self._matrix.data == 1).all() else "not normalised"
        islands = self.islands
        alone = f"{len(islands):,} island{'s' * (len(islands) > 1)} ({examples(islands)})"
        return f"{self.n:,} units, {self._matrix.nnz:,} links, {kind}, {alone if islands else 'no islands'}"

    def __repr__(self) -> str:
        return f"<Weights: {self}>"
