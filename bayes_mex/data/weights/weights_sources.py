"""Turn each accepted source of weights into a sparse matrix and its ids."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.read import r_files
from bayes_mex.data.read.files import kind_of, locate
from bayes_mex.data.read.foreign import as_pandas
from bayes_mex.data.read.tables import is_text
from bayes_mex.data.read.text import read_text
from bayes_mex.data.weights import matlab, neighbour_lists, r_objects, weights_files
from bayes_mex.data.weights.links import Source, from_matrix
from bayes_mex.data.weights.weights_tables import Reading, from_table, read_weights_table
from bayes_mex.errors import BayesMexError, collected, warn

_TEXT_FORMATS = {
    ".gal": weights_files.read_gal,
    ".gwt": weights_files.read_gwt,
    ".kwt": weights_files.read_gwt,
    ".mtx": weights_files.read_matrix_market,
}


def read_source(source: Any, reading: Reading) -> Source:
    columns, source = reading.columns, as_pandas(source)
    if columns is not None and not (isinstance(columns, list | tuple) and len(columns) in (2, 3)):
        raise BayesMexError(f"columns must list the source, the target and any weight, not {columns!r}.")
    if isinstance(source, str | os.PathLike):
        return _read_file(locate(source), reading)
    if isinstance(source, pd.Series) and source.index.nlevels == 2:  # the adjacency of a libpysal Graph
        source = source.rename("weight").rename_axis(["source", "target"]).reset_index()
    if isinstance(source, pd.DataFrame):
        return from_table(source, reading)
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
            return neighbour_lists.from_mapping(source)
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


def _read_file(file: Path, reading: Reading) -> Source:
    kind = kind_of(file)
    if kind in _TEXT_FORMATS:
        return _TEXT_FORMATS[kind](file, read_text(file, reading.options.encoding))
    if kind == ".mat":
        return matlab.read_matlab(file, reading.variable)
    if kind in r_files.KINDS:
        return r_objects.read_r(file, reading)
    may_list = is_text(file) and reading.columns is None
    links = None
    if kind == ".json":
        links = _attempt(neighbour_lists.read_json, file, reading)
    elif may_list and kind not in (".csv", ".tsv"):
        links = _attempt(neighbour_lists.read_counted, file, reading)
    try:
        return links or read_weights_table(file, reading)
    except BayesMexError:
        if may_list and (links := _attempt(neighbour_lists.read_ragged, file, reading)):
            return links
        raise


def _attempt(reader: Callable[[Path, bytes], Source | None], file: Path, reading: Reading) -> Source | None:
    """Warn of the file's encoding only if this reader is the one that takes it."""
    with collected() as notices:
        links = reader(file, read_text(file, reading.options.encoding))
    for notice in notices if links else ():
        warn(notice)
    return links


def _from_networkx(graph: Any) -> Source:
    """An edge from u to v stands in row u. The weights of parallel edges add up."""
    import networkx

    try:
        return from_matrix(networkx.to_scipy_sparse_array(graph, dtype=float, format="csr"), list(graph))
    except (TypeError, ValueError) as error:
        raise BayesMexError(f"The graph's edge attribute 'weight' must hold numbers: {error}") from error
