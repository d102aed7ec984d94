"""Spatial or network weights."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.read.foreign import as_pandas
from bayes_mex.data.read.grid import Options
from bayes_mex.data.read.ids import as_ids, as_index, mismatch_hint, positions
from bayes_mex.data.weights import nearest, places
from bayes_mex.data.weights.contiguity import contiguous
from bayes_mex.data.weights.links import Source
from bayes_mex.data.weights.rearranging import at_distance, reordered
from bayes_mex.data.weights.settling import ROUNDING, distance_from_one, settled
from bayes_mex.data.weights.weights_sources import read_source
from bayes_mex.data.weights.weights_tables import Reading
from bayes_mex.errors import BayesMexError, check_choice, check_count, examples, warn
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.filters import spectral_radius
from bayes_mex.progress import announced


class Weights:
    """A sparse matrix whose row i holds those whom unit i names. It is used as given, never normalised silently.

    Parameters
    ----------
    source
        A file's path, a square array, a scipy sparse matrix, a libpysal `W` or `Graph`, a networkx
        graph, a dict of each id's neighbours, or a DataFrame: a labelled square matrix, or an edge list
        with the columns source, target and optionally weight. A file may be GAL, GWT, KWT, Matrix
        Market, MATLAB, R, an INLA graph, a list of neighbours, or such a table in any format that
        `read_table` reads. Tables of polars and Arrow serve too.
    ids
        Labels for the rows of a matrix. For a source with ids of its own, the order in which to put
        them; for an edge list this may include units that have no link.
    by_position
        True ignores any ids of the source. Row i is then the i-th of `ids`, or without those the i-th unit
        that a model's table lists.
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
        The matrix to take from a MATLAB or R file that has several.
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
    normalization: str | None = None
    by_position: bool = False
    id_column: str | None = None  # the column that the source names as that of its ids
    keys: pd.DataFrame | None = None  # of shapes or points whose ids are only row numbers
    pairing: str = ""  # how a model matched its rows to these weights

    @announced("Reading the weights")
    def __init__(
        self,
        source: Any,
        ids: Any = None,
        *,
        by_position: bool = False,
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
        check_choice("by_position", by_position, (False, True))
        if isinstance(source, Weights):
            self.__dict__.update(source.__dict__)
            is_settled = values in (None, "weights") and not undirected
            links = None if is_settled else Source(source.sparse, source.index, source.lists_everyone)
            undirected = bool(undirected)
        else:
            options = Options(encoding, separator, decimal, header, sheet, labels=labels)
            links = read_source(source, Reading(options, columns, variable, by_position))
            self.matrix, self.lists_everyone = links.matrix, links.lists_everyone
            self.id_column = links.id_column
            self.index = None if links.ids is None else as_ids(links.ids, "the weights")
            if not self.n:
                raise BayesMexError("The weights are empty. Check their source.")
        if by_position:
            self._forget_ids()
        if self.index is None and ids is not None:
            self._label(ids)  # first, so that messages name them
            ids = None
        if links is not None:
            self.matrix = settled(links, self.labels, values, undirected, diagonal == "drop")
            self.normalization = None
            if links.unused and columns is None and values is None:
                warn(links.unused)
        if ids is not None:
            self._label(ids)

    @classmethod
    @announced("Finding the neighbours")
    def from_geometry(
        cls,
        shapes: Any,
        contiguity: str = "queen",
        *,
        id: str | None = None,
        ids: Any = None,
        tolerance: float | None = None,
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
            The widest gap to bridge, in the units of the coordinates. By default, gaps that come from
            rounding are bridged.

        Examples
        --------
        >>> import bayes_mex as bm
        >>> bm.Weights.from_geometry("bundled:munnell/shapes.geojson", "rook", id="state").n
        48
        """
        matrix, labels, keys = contiguous(shapes, contiguity, id, ids, tolerance)
        return cls(matrix, labels).replaced(keys=keys, id_column=id)

    @classmethod
    @announced("Finding the neighbours")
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
            The table's two columns: x and y, or longitude and latitude, which their names may tell apart.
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
        found = places.locations(points, coordinates, id, ids, degrees)
        matrix = nearest.near(found.points, found.ids, found.degrees, k, band, min_neighbours, power)
        return cls(matrix, found.ids).replaced(keys=found.keys, id_column=id)

    def _forget_ids(self) -> None:
        if not self.lists_everyone:
            raise BayesMexError(
                "An edge list has no order of its units, so it cannot go by position. Match it by id, or give it "
                "an order first: Weights(Weights(edges, ids=...), by_position=True)."
            )
        self.index, self.by_position, self.id_column, self.keys = None, True, None, None

    def _label(self, ids: Any) -> None:
        labels = as_ids(ids, "ids")
        if self.index is not None:
            self.matrix = self.matrix_for(labels, "ids")
        elif len(labels) != self.n:
            raise BayesMexError(f"There are {len(labels):,} ids for weights with {self.n:,} rows.")
        self.index, self.lists_everyone, self.by_position = labels, True, False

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

    @announced("Normalising the weights")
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
                + self._remedy(at)
            )
        return reordered(self.matrix, at)

    def _remedy(self, at: Array) -> str:
        """For ids that do not match, given where the wanted ones stand."""
        if (at >= 0).all():
            return "To leave those units out, use weights.subset(ids). Otherwise, check the id column."
        remedy = "Check that both use the same id column and cover the same units."
        if (at < 0).all() and len(at) == self.n and self.lists_everyone:
            remedy += " If both are in one order, say so with Weights(..., by_position=True)."
        return remedy

    def subset(self, units: Any) -> Weights:
        """The weights among some units, normalised again if they were normalised.

        `units` lists their ids, or for weights without ids their positions from 0. It may also be a truth
        value for each row of the weights.

        Examples
        --------
        >>> import bayes_mex as bm
        >>> bm.datasets.weights("munnell").subset(["CA", "OR", "WA"])
        <Weights: 3 units, 4 links, binary, not normalised, no islands>
        """
        at = self._places(as_pandas(units))
        kind = self.normalization or ("row" if distance_from_one(self.matrix) <= ROUNDING else None)
        matrix = self.matrix[at][:, at]
        matrix.sort_indices()
        part = self.replaced(matrix=matrix, index=None if self.index is None else self.index[at])
        return part.normalized(kind) if kind and matrix.nnz else part

    def _places(self, units: Any) -> Array:
        if isinstance(units, set | frozenset):
            units = sorted(units, key=str)
        wanted = as_index([units] if np.isscalar(units) else units)
        if wanted.dtype.kind == "b":
            if len(wanted) != self.n or (isinstance(units, pd.Series) and self.index is not None):
                raise BayesMexError(
                    f"Truth values must follow the {self.n:,} rows of the weights, which a table's need not. List "
                    "the ids to keep, as in weights.subset(table.loc[keep, 'id'])."
                )
            at = np.flatnonzero(wanted)
        else:
            at = positions(wanted := wanted.unique(), self.labels)
        if (at < 0).any():
            hint = " If they have no link, list them first: Weights(edges, ids=...)." * (
                not self.lists_everyone
            )
            raise BayesMexError(f"{examples(wanted[at < 0])} are not in the weights. Check those ids.{hint}")
        if not len(at):
            raise BayesMexError("The subset has no units. List the ids to keep.")
        return pd.unique(at)

    @announced("Finding the neighbours")
    def higher_order(self, order: int, *, inclusive: bool = False) -> Weights:
        """Binary links to the units whose shortest path has `order` steps, or with `inclusive` at most so many.

        Examples
        --------
        >>> import bayes_mex as bm
        >>> bm.Weights({"a": ["b"], "b": ["a", "c"], "c": ["b"]}).higher_order(2).islands
        ['b']
        """
        check_count("order", order)
        check_choice("inclusive", inclusive, (False, True))
        matrix = at_distance(self.matrix, order, inclusive)
        return self.replaced(matrix=matrix, normalization=None)

    @property
    def rows_sum_to_one(self) -> bool:
        """Whether every row that is not empty sums to one."""
        return distance_from_one(self.matrix) <= 1e-9

    @property
    def scaling(self) -> str:
        if self.rows_sum_to_one:
            return "row-normalised"
        if self.normalization == "spectral":
            return "spectral-normalised"
        if distance_from_one(self.matrix) <= ROUNDING:
            return "row-normalised up to rounding"
        return "binary, not normalised" if (self.matrix.data == 1).all() else "not normalised"

    def __str__(self) -> str:
        islands, kind = self.islands, self.scaling
        alone = f"{len(islands):,} island{'s' * (len(islands) > 1)} ({examples(islands)})"
        facts = f"{self.n:,} units, {self.matrix.nnz:,} links, {kind}, {alone if islands else 'no islands'}"
        return f"{facts}; paired {self.pairing}" if self.pairing else facts

    def __repr__(self) -> str:
        return f"<Weights: {self}>"
