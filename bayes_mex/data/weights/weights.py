"""Spatial or network weights."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.read.grid import Options
from bayes_mex.data.read.ids import as_ids, mismatch_hint, positions
from bayes_mex.data.weights import geometry
from bayes_mex.data.weights.links import Source
from bayes_mex.data.weights.weights_sources import read_source
from bayes_mex.data.weights.weights_tables import lists_pairs_once
from bayes_mex.errors import BayesMexError, check_choice, examples, warn
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.filters import spectral_radius

_ROUNDING = 2e-3  # files hold normalised weights to three or four decimals


class Weights:
    """A sparse matrix whose row i holds those whom unit i names. It is used as given, never normalised silently.

    Parameters
    ----------
    source
        A file's path, a square array, a scipy sparse matrix, a libpysal `W` or `Graph`, a networkx
        graph, a dict of each id's neighbours, or a DataFrame: a labelled square matrix, or an edge list
        with the columns source, target and optionally weight. A file may be GAL, GWT, KWT, Matrix
        Market, MATLAB, or either kind of table in any format that `read_table` reads.
    ids
        Labels for the rows of a matrix. For a source with ids of its own, the order in which to put
        them; for an edge list this may include units that have no link.
    values
        What to make of the source's numbers: "weights" takes them as they are, "binary" gives each link
        weight 1, and "inverse" takes their reciprocals. Needed where they may be distances, as in GWT.
    columns
        The source, the target and any weight of an edge list, if they have other names.
    undirected
        True makes each link count in both directions.
    diagonal
        "drop" removes self-links, which are otherwise refused.
    variable
        The matrix to take from a MATLAB file that has several.
    encoding, separator, decimal, header, sheet, labels
        As in `read_table`.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> w = bm.Weights([[0, 1, 1], [1, 0, 0], [0, 0, 0]], ids=["a", "b", "c"]).normalized("row")
    >>> w.islands
    ['c']
    """

    matrix: Sparse
    index: pd.Index | None
    lists_everyone: bool
    normalization: str | None

    def __init__(
        self,
        source: Any,
        ids: Any = None,
        *,
        values: str | None = None,
        columns: Sequence[str] | None = None,
        undirected: bool | None = None,
        diagonal: str = "error",
        variable: str | None = None,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        header: int | None = None,
        sheet: str | int | None = None,
        labels: bool = True,
    ) -> None:
        check_choice("values", values, (None, "weights", "binary", "inverse"))
        check_choice("undirected", undirected, (None, True, False))
        check_choice("diagonal", diagonal, ("error", "drop"))
        if isinstance(source, Weights) and values in (None, "weights") and not undirected:
            self.__dict__.update(source.__dict__)
        else:
            if isinstance(source, Weights):
                links = Source(source.sparse, source.index, source.lists_everyone)
            else:
                options = Options(encoding, separator, decimal, header, sheet, labels=labels)
                links = read_source(source, columns, variable, options)
            self.matrix, self.lists_everyone, self.normalization = links.matrix, links.lists_everyone, None
            self.index = None if links.ids is None else as_ids(links.ids, "the weights")
            if not self.n:
                raise BayesMexError("The weights are empty. Check their source.")
            if self.index is None and ids is not None:
                self._label(ids)  # first, so that messages name them
                ids = None
            self._settle_diagonal(links.kernel, diagonal == "drop")
            self._settle_values(values, links.doubt)
            if links.unused and columns is None and values is None:
                warn(links.unused)
            if undirected:
                self._mirror()
            elif undirected is None and not links.lists_everyone and lists_pairs_once(self.matrix):
                warn(
                    "No link of the edge list is returned, even by a detour. If it lists each pair of neighbours "
                    "once, pass undirected=True; if the links are directed, undirected=False."
                )
        if ids is not None:
            self._label(ids)

    @classmethod
    def from_geometry(
        cls,
        shapes: Any,
        contiguity: str = "queen",
        *,
        id: str | None = None,
        ids: Any = None,
        tolerance: float = 0,
    ) -> Weights:
        """Binary contiguity of polygons. It needs the extra `geo`.

        Parameters
        ----------
        shapes
            A GeoDataFrame, a GeoSeries or the path of a geographic file.
        contiguity
            "queen" links shapes that share a point, and "rook" those that share a border.
        id, ids
            The column that holds the ids, or the ids themselves. By default, the index.
        tolerance
            The widest gap to bridge, in the units of the coordinates.

        Examples
        --------
        >>> import bayes_mex as bm
        >>> bm.Weights.from_geometry("bundled:munnell/shapes.geojson", "rook", id="state").n
        48
        """
        return cls(*geometry.contiguous(shapes, contiguity, id, ids, tolerance))

    @classmethod
    def from_points(
        cls,
        points: Any,
        k: int | None = None,
        *,
        band: float | None = None,
        min_neighbours: int = 0,
        power: float = 0,
        coordinates: Sequence[str] | None = None,
        degrees: bool | None = None,
        id: str | None = None,
        ids: Any = None,
    ) -> Weights:
        """Nearest neighbours, a distance band or inverse distances.

        Parameters
        ----------
        points
            An n × 2 array, a table or its path, or shapes, whose centroids serve.
        k
            Link each point to its k nearest.
        band, min_neighbours
            Link all points within this distance. One that has fewer neighbours than `min_neighbours`
            is linked to that many nearest.
        power
            Give a link the weight distance^-power. Without `k` or `band`, all pairs are linked.
        coordinates
            The table's two columns: x and y, or longitude and latitude.
        degrees
            Whether distances are great-circle kilometres. By default, the shapes' reference system or
            the columns' names decide.
        id, ids
            The column that holds the ids, or the ids themselves. By default, a table's index.

        Examples
        --------
        >>> import bayes_mex as bm
        >>> counties = bm.datasets.load("elect80")
        >>> w = bm.Weights.from_points(counties, band=30, min_neighbours=3, coordinates=["long", "lat"], id="id")
        >>> w.islands
        []
        """
        places, labels, spherical = geometry.locations(points, coordinates, id, ids, degrees)
        return cls(geometry.near(places, labels, spherical, k, band, min_neighbours, power), labels)

    def _label(self, ids: Any) -> None:
        labels = as_ids(ids, "ids")
        if self.index is not None:
            self.matrix = self.matrix_for(labels, "ids")
        elif len(labels) != self.n:
            raise BayesMexError(f"There are {len(labels):,} ids for weights with {self.n:,} rows.")
        self.index, self.lists_everyone = labels, True

    def _owners(self, entries: Array) -> str:
        """The units in whose rows the marked entries stand."""
        rows = np.searchsorted(self.matrix.indptr, np.flatnonzero(entries), side="right") - 1
        return examples(self.labels[np.unique(rows)])

    def _settle_diagonal(self, kernel: bool, drop: bool) -> None:
        matrix = self.matrix
        rows = np.repeat(np.arange(self.n, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
        if not (own := rows == matrix.indices).any():
            return
        if (linked := own & (matrix.data != 0)).any() and not drop:
            if not kernel:
                raise BayesMexError(
                    f"The weights have self-links at {self._owners(linked)}. The diagonal must be zero: remove "
                    "them, or pass diagonal='drop'."
                )
            warn("The kernel's weight of each unit on itself was dropped, since the diagonal must be zero.")
        self.matrix = scipy.sparse.csr_array(
            (matrix.data[~own], (rows[~own], matrix.indices[~own])), matrix.shape
        )

    def _settle_values(self, values: str | None, doubt: str) -> None:
        data = self.matrix.data
        if (bad := ~np.isfinite(data)).any():
            raise BayesMexError(
                f"The weights of {self._owners(bad)} are missing or infinite. Correct them: write 0 for no link. "
                "An inverse distance is infinite where two units share a location."
            )
        if values is None and doubt and not (data == 1).all() and not self._sums_are_one(_ROUNDING):
            raise BayesMexError(
                f"{doubt}; the numbers run from {data.min():g} to {data.max():g}. Pass values='binary' to give each "
                "link weight 1, values='inverse' for inverse distances, or values='weights' to use them as they are."
            )
        if values == "inverse" and (bad := data < 1e-300).any():
            raise BayesMexError(
                f"The distances of {self._owners(bad)} are zero or less, and have no inverse."
            )
        if values == "inverse":
            data[:] = 1 / data
        elif values == "binary":
            data[:] = 1 if doubt else data != 0  # a distance of zero is a link, and a weight of zero is none
        self.matrix.eliminate_zeros()

    def _mirror(self) -> None:
        matrix, back = self.matrix, self.matrix.T.tocsr()
        mutual, returned = matrix.multiply(back != 0), back.multiply(matrix != 0)
        if (rows := np.unique((mutual != returned).nonzero()[0])).size:
            raise BayesMexError(
                f"The links of {examples(self.labels[rows])} have different weights in their two directions, so "
                "they cannot be undirected. Keep one direction of each."
            )
        self.matrix = scipy.sparse.csr_array(matrix + (back - returned))

    @property
    def labels(self) -> pd.Index:
        return pd.RangeIndex(self.n) if self.index is None else self.index

    @property
    def n(self) -> int:
        """The number of units."""
        return int(self.matrix.shape[0])

    @property
    def ids(self) -> list[Any] | None:
        """The label of each row, or None for weights that go by position."""
        return None if self.index is None else self.index.tolist()

    @property
    def sparse(self) -> Sparse:
        """A copy of the matrix, as a scipy CSR array."""
        return self.matrix.copy()

    @property
    def islands(self) -> list[Any]:
        """The ids, or positions, of the units that name nobody."""
        return self.labels[np.diff(self.matrix.indptr) == 0].tolist()

    def normalized(self, kind: str = "row") -> Weights:
        """Divide each row by its sum ("row"; empty rows stay empty) or all by the spectral radius ("spectral")."""
        check_choice("normalization", kind, ("row", "spectral"))
        matrix = self.matrix
        if kind == "row":
            counts, sums = np.diff(matrix.indptr), matrix.sum(axis=1)
            if (bad := (counts > 0) & (sums <= 0)).any():
                raise BayesMexError(
                    f"The weights of {examples(self.labels[bad])} sum to zero or less, so rows cannot be "
                    "normalised. Use 'spectral', or correct the negative weights."
                )
            divisor = np.repeat(sums, counts)
        else:
            divisor = np.asarray(spectral_radius(matrix))
            if divisor <= 1e-9 * np.abs(matrix.data).max(initial=0):
                raise BayesMexError("These weights have no cycle, so their spectral radius is 0. Use 'row'.")
        scaled = scipy.sparse.csr_array((matrix.data / divisor, matrix.indices, matrix.indptr), matrix.shape)
        return self.replaced(matrix=scaled, normalization=kind)

    def replaced(self, **changes: Any) -> Weights:
        changed = copy.copy(self)
        changed.__dict__.update(changes)
        return changed

    def matrix_for(self, ids: pd.Index, owner: str) -> Sparse:
        """The matrix in the order of `ids`, which must be the same units."""
        at = positions(ids, self.labels)
        hits = np.bincount(at[at >= 0], minlength=self.n)
        if (hits > 1).any():
            twins = ids[(at >= 0) & (hits[at] > 1)]
            raise BayesMexError(f"Duplicate ids in {owner}: {examples(twins)} name the same units.")
        problems = []
        if (self.lists_everyone or not hits.all()) and (at < 0).any():
            problems.append(f"{(at < 0).sum():,} in {owner} but not in the weights: {examples(ids[at < 0])}")
        if len(extra := self.labels[hits == 0]):
            problems.append(f"{len(extra):,} in the weights but not in {owner}: {examples(extra)}")
        if problems:
            raise BayesMexError(
                f"The ids do not match. {'; '.join(problems)}.{mismatch_hint(ids[at < 0], extra, self.labels)} "
                "Check that both use the same id column and cover the same units. To leave a unit out, keep its "
                "row with a missing outcome and pass missing='drop'."
            )
        if len(at) == self.n and (at == np.arange(self.n)).all():
            return self.matrix
        place = np.empty(self.n, dtype=self.matrix.indices.dtype)
        place[at[at >= 0]] = np.flatnonzero(at >= 0)
        rows = self.matrix[at[at >= 0]]
        counts = np.zeros(len(ids) + 1, dtype=rows.indptr.dtype)
        counts[1:][at >= 0] = np.diff(rows.indptr)
        parts = (rows.data, place[rows.indices], np.cumsum(counts, dtype=counts.dtype))
        matrix = scipy.sparse.csr_array(parts, shape=(len(ids),) * 2)
        matrix.sort_indices()
        return matrix

    def _subset(self, keep: Array) -> Weights:
        """The weights among the kept units, normalised again if they were normalised."""
        kind = self.normalization or ("row" if self._sums_are_one(_ROUNDING) else None)
        part = self.replaced(matrix=self.matrix[keep][:, keep], index=self.labels[keep])
        return part.normalized(kind) if kind and part.matrix.nnz else part

    @property
    def rows_sum_to_one(self) -> bool:
        """Whether every row that is not empty sums to one."""
        return self._sums_are_one(1e-9)

    def _sums_are_one(self, tolerance: float) -> bool:
        sums = self.matrix.sum(axis=1)[np.diff(self.matrix.indptr) > 0]
        return bool(len(sums) and np.allclose(sums, 1, rtol=0, atol=tolerance))

    @property
    def scaling(self) -> str:
        if self.rows_sum_to_one:
            return "row-normalised"
        if self.normalization == "spectral":
            return "spectral-normalised"
        if self._sums_are_one(_ROUNDING):
            return "row-normalised up to rounding"
        return "binary, not normalised" if (self.matrix.data == 1).all() else "not normalised"

    def __str__(self) -> str:
        islands, kind = self.islands, self.scaling
        alone = f"{len(islands):,} island{'s' * (len(islands) > 1)} ({examples(islands)})"
        return f"{self.n:,} units, {self.matrix.nnz:,} links, {kind}, {alone if islands else 'no islands'}"

    def __repr__(self) -> str:
        return f"<Weights: {self}>"
