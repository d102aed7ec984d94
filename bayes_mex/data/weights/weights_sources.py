"""Turn each accepted source of weights into a sparse matrix and its ids."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.read.files import kind_of, locate
from bayes_mex.data.read.grid import Options
from bayes_mex.data.read.ids import as_ids, as_index, positions
from bayes_mex.data.read.text import read_text
from bayes_mex.data.weights import matlab, weights_files
from bayes_mex.data.weights.links import Source, assemble, from_matrix
from bayes_mex.data.weights.weights_tables import from_table, read_weights_table
from bayes_mex.errors import BayesMexError, examples

_TEXT_FORMATS = {
    ".gal": weights_files.read_gal,
    ".gwt": weights_files.read_gwt,
    ".kwt": weights_files.read_gwt,
    ".mtx": weights_files.read_matrix_market,
}


def read_source(source: Any, columns: Sequence[str] | None, variable: str | None, options: Options) -> Source:
    if columns is not None and not (isinstance(columns, list | tuple) and len(columns) in (2, 3)):
        raise BayesMexError(f"columns must list the source, the target and any weight, not {columns!r}.")
    if isinstance(source, str | os.PathLike):
        return _read_file(locate(source), columns, variable, options)
    if isinstance(source, pd.Series) and source.index.nlevels == 2:  # the adjacency of a libpysal Graph
        source = source.rename("weight").rename_axis(["source", "target"]).reset_index()
    if isinstance(source, pd.DataFrame):
        return from_table(source, columns)
    if scipy.sparse.issparse(source):
        return from_matrix(source)
    packages = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if "networkx" in packages and hasattr(source, "adj") and len(source):
        return _from_networkx(source)
    if "libpysal" in packages and hasattr(source, "sparse"):
        return from_matrix(
            source.sparse, source.id_order if hasattr(source, "id_order") else source.unique_ids
        )
    try:
        if isinstance(source, Mapping):
            return _from_neighbours(source)
        array = np.ma.filled(source, 0) if np.ma.isMaskedArray(source) else np.asarray(source)
        array = array if array.dtype.kind in "biufc" else array.astype(float)
        if array.ndim == 0:
            raise TypeError
    except BayesMexError:
        raise
    except (TypeError, ValueError) as error:
        raise BayesMexError(
            f"Weights cannot be made from this {type(source).__name__}. Pass a file's path, a square array of "
            "numbers, a sparse matrix, a libpysal W or Graph, a networkx graph, an edge list, or a dict of "
            "each id's neighbours."
        ) from error
    return from_matrix(array.astype(float) if array.dtype == np.float16 else array)


def _read_file(file: Path, columns: Sequence[str] | None, variable: str | None, options: Options) -> Source:
    kind = kind_of(file)
    if kind in _TEXT_FORMATS:
        return _TEXT_FORMATS[kind](file, read_text(file, options.encoding))
    if kind == ".mat":
        return matlab.read_matlab(file, variable)
    return read_weights_table(file, options, columns)


def _from_networkx(graph: Any) -> Source:
    """An edge from u to v stands in row u. The weights of parallel edges add up."""
    import networkx

    try:
        return from_matrix(networkx.to_scipy_sparse_array(graph, dtype=float, format="csr"), list(graph))
    except (TypeError, ValueError) as error:
        raise BayesMexError(f"The graph's edge attribute 'weight' must hold numbers: {error}") from error


def _from_neighbours(neighbours: Mapping[Any, Any]) -> Source:
    """From each id to a list of its neighbours, or to a dict of their weights."""
    if any(isinstance(named, str) for named in neighbours.values()):
        raise TypeError
    ids, named = as_ids(list(neighbours), "the dict"), as_index([x for xs in neighbours.values() for x in xs])
    values = [xs[x] if isinstance(xs, Mapping) else 1 for xs in neighbours.values() for x in xs]
    if ((columns := positions(named, ids)) < 0).any():
        unknown = examples(named[columns < 0].unique())
        raise BayesMexError(f"The dict names neighbours that are not among its keys: {unknown}. Add them.")
    rows = np.repeat(np.arange(len(ids)), [len(xs) for xs in neighbours.values()])
    return Source(assemble(rows, columns, np.array(values, dtype=float), ids, "The dict"), ids)
