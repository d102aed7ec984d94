"""From links as a source gives them to weights: the diagonal, the values, and one direction or both."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.csgraph

from bayes_mex.data.weights.links import Source
from bayes_mex.errors import BayesMexError, examples, warn
from bayes_mex.numerics.arrays import Array, Sparse

ROUNDING = 2e-3  # files hold normalised weights to three or four decimals
_SINGLE_PRECISION = 1e-5


def settled(
    links: Source, labels: pd.Index, values: str | None, undirected: bool | None, drop: bool
) -> Sparse:
    """`drop` removes self-links. The other options are those of `Weights`."""
    matrix = _without_diagonal(links.matrix, labels, links.kernel, drop)
    _settle_values(matrix, labels, values, links.doubt)
    if undirected:
        return _mirrored(matrix, labels)
    if undirected is None and _never_leads_back(matrix, 8 if links.lists_everyone else 20):
        source = "matrix" if links.lists_everyone else "edge list"
        half = (
            "is one triangle of a symmetric one"
            if links.lists_everyone
            else "lists each pair of neighbours once"
        )
        warn(
            f"No link of the {source} is returned, even by a detour. If it {half}, pass undirected=True; if the "
            "links are directed, undirected=False."
        )
    return matrix


def distance_from_one(matrix: Sparse) -> float:
    """How far the sums of the rows that are not empty lie from one."""
    sums = matrix.sum(axis=1)[np.diff(matrix.indptr) > 0]
    return float(np.abs(sums - 1).max()) if len(sums) else np.inf


def _owners(matrix: Sparse, labels: pd.Index, entries: Array) -> str:
    """The units in whose rows the marked entries stand."""
    rows = np.searchsorted(matrix.indptr, np.flatnonzero(entries), side="right") - 1
    return examples(labels[np.unique(rows)])


def _without_diagonal(matrix: Sparse, labels: pd.Index, kernel: bool, drop: bool) -> Sparse:
    rows = np.repeat(np.arange(len(labels), dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    if not (own := rows == matrix.indices).any():
        return matrix
    if (linked := own & (matrix.data != 0) & ~np.isnan(matrix.data)).any() and not drop:
        if not kernel:
            raise BayesMexError(
                f"The weights have self-links at {_owners(matrix, labels, linked)}. The diagonal must be zero: "
                "remove them, or pass diagonal='drop'."
            )
        warn("The kernel's weight of each unit on itself was dropped, since the diagonal must be zero.")
    return scipy.sparse.csr_array((matrix.data[~own], (rows[~own], matrix.indices[~own])), matrix.shape)


def _settle_values(matrix: Sparse, labels: pd.Index, values: str | None, doubt: str) -> None:
    data = matrix.data
    if (bad := ~np.isfinite(data)).any():
        raise BayesMexError(
            f"The weights of {_owners(matrix, labels, bad)} are missing or infinite. Correct them: write 0 for no "
            "link. An inverse distance is infinite where two units share a location."
        )
    if values is None and doubt and not (data == 1).all() and distance_from_one(matrix) > ROUNDING:
        raise BayesMexError(
            f"{doubt}; the numbers run from {data.min():g} to {data.max():g}. Pass values='binary' to give each "
            "link weight 1, values='inverse' for inverse distances, or values='weights' to use them as they are."
        )
    if values == "inverse" and (bad := data < 1e-300).any():
        raise BayesMexError(
            f"The distances of {_owners(matrix, labels, bad)} are zero or less, and have no inverse."
        )
    if values == "inverse":
        data[:] = 1 / data
    elif values == "binary":
        data[:] = 1 if doubt else data != 0  # a distance of zero is a link, and a weight of zero is none
    matrix.eliminate_zeros()
    # Rows that were normalised and then stored with six or seven digits get their lost digits back.
    if (matrix.data[:1000] != 1).any() and 1e-12 < distance_from_one(matrix) < _SINGLE_PRECISION:
        matrix.data /= np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))


def _mirrored(matrix: Sparse, labels: pd.Index) -> Sparse:
    back = matrix.T.tocsr()
    mutual, returned = matrix.multiply(back != 0), back.multiply(matrix != 0)
    if (rows := np.unique((mutual != returned).nonzero()[0])).size:
        raise BayesMexError(
            f"The links of {examples(labels[rows])} have different weights in their two directions, so "
            "they cannot be undirected. Keep one direction of each."
        )
    return scipy.sparse.csr_array(matrix + (back - returned))


def _never_leads_back(matrix: Sparse, least: int) -> bool:
    """As when each pair of an undirected network is given once. Fewer than `least` links may do so by chance."""
    if matrix.nnz < least or np.diff(matrix.indptr).all():
        return False
    return bool(scipy.sparse.csgraph.connected_components(matrix, connection="strong")[0] == matrix.shape[0])
