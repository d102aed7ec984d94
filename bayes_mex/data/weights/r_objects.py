"""Weights in R's files: spdep's nb and listw, matrices, and the Matrix package's sparse ones."""

from __future__ import annotations

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.read import r_files
from bayes_mex.data.read.cells import as_labels
from bayes_mex.data.read.files import reading
from bayes_mex.data.read.ids import as_ids, positions
from bayes_mex.data.read.limits import check_units
from bayes_mex.data.weights.links import Source, from_lists, from_matrix
from bayes_mex.data.weights.weights_tables import Reading, from_table
from bayes_mex.errors import BayesMexError

_SPARSE = ("dgCMatrix", "lgCMatrix", "ngCMatrix", "dsCMatrix", "lsCMatrix", "nsCMatrix")


def read_r(file: Path, options: Reading) -> Source:
    objects = r_files.read_objects(file)
    # A table serves as an edge list only where nothing else is weights, or where it is asked for.
    takes_tables = options.variable is not None or not any(map(_is_weights, objects.values()))

    def suits(item: Any) -> bool:
        return _is_weights(item) or (takes_tables and isinstance(item, pd.DataFrame))

    item = r_files.choose(
        file, objects, suits, options.variable, ("nb, listw, matrix or edge list", "variable")
    )
    with reading(file, "weights of R"):
        if isinstance(item, r_files.Neighbours):
            return _from_neighbours(item, file)
        if _sparse_class(item):
            return _from_sparse(item, file)
        if isinstance(item, np.ndarray):
            return from_matrix(np.ma.filled(np.ma.asarray(item, dtype=float), np.nan), owner=file)
        if not isinstance(item, pd.DataFrame):
            rows, columns = (
                _labels(item[side].to_numpy()) if side in item.coords else None for side in item.dims
            )
            item = pd.DataFrame(item.to_numpy(), rows, columns)
        return from_table(item, options, file)


def _sparse_class(item: Any) -> str:
    is_s4 = isinstance(item, SimpleNamespace)
    return next((str(name) for name in getattr(item, "class", ()) if name in _SPARSE), "") if is_s4 else ""


def _is_weights(item: Any) -> bool:
    shape: Any = () if isinstance(item, pd.DataFrame) else getattr(item, "shape", ())
    is_square = len(shape) == 2 and shape[0] == shape[1] > 1
    return isinstance(item, r_files.Neighbours) or is_square or bool(_sparse_class(item))


def _labels(names: Any) -> pd.Index:
    """R keeps ids as text even where they are numbers."""
    return as_labels(names.tolist()) if names.dtype.kind in "UO" else pd.Index(names)


def _from_neighbours(item: r_files.Neighbours, file: Path) -> Source:
    lists = [named[named > 0] for named in item.lists]
    values = None if item.weights is None else np.concatenate([w for w in item.weights if w is not None])
    numbers = pd.RangeIndex(1, len(lists) + 1)
    links = from_lists(
        numbers, [len(named) for named in lists], pd.Index(np.concatenate(lists)), values, file
    )
    return links._replace(ids=None if item.ids is None else _labels(item.ids))


def _from_sparse(item: Any, file: Path) -> Source:
    check_units(int(item.Dim.max()), file)
    values = np.asarray(getattr(item, "x", np.ones(len(item.i))), dtype=float)
    matrix = scipy.sparse.csc_array((values, item.i, item.p), shape=tuple(item.Dim))
    matrix.check_format(full_check=True)
    if _sparse_class(item)[1] == "s":  # a symmetric matrix stores one triangle
        matrix = matrix + matrix.T - scipy.sparse.diags_array(matrix.diagonal())
    names = item.Dimnames.values() if isinstance(item.Dimnames, dict) else item.Dimnames
    sides = [as_ids(_labels(side), str(file)) for side in names if side is not None]
    if len(sides) == 2:
        if ((order := positions(*sides)) < 0).any():
            raise BayesMexError(
                f"The rows and the columns of the matrix in {file} have other names. Make them alike."
            )
        matrix = matrix[:, order]
    return from_matrix(matrix, sides[0] if sides else None, file)
