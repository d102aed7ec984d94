"""Turn each accepted source of weights into a sparse matrix and its ids."""

from __future__ import annotations

import gzip
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.files import kind_of, locate
from bayes_mex.data.tables import read_table
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Sparse


class Source(NamedTuple):
    matrix: Sparse
    ids: Any = None
    lists_everyone: bool = True  # an edge list leaves out those with no link


def read_source(source: Any) -> Source:
    if isinstance(source, str | os.PathLike):
        file = locate(source)
        return _read_gal(file) if kind_of(file) == ".gal" else from_edges(read_table(file))
    if isinstance(source, pd.DataFrame):
        return from_edges(source)
    if scipy.sparse.issparse(source):
        return Source(scipy.sparse.csr_array(source, dtype=float, copy=True))
    package = type(source).__module__.partition(".")[0]
    if package == "networkx":
        import networkx

        return Source(networkx.to_scipy_sparse_array(source, dtype=float, format="csr"), list(source))
    if package == "libpysal":
        ids = source.id_order if hasattr(source, "id_order") else source.unique_ids
        return Source(scipy.sparse.csr_array(source.sparse, dtype=float, copy=True), ids)
    try:
        return Source(scipy.sparse.csr_array(np.asarray(source, dtype=float)))
    except (TypeError, ValueError) as error:
        raise BayesMexError(
            f"Weights cannot be made from {type(source).__name__}. Pass a file's path, a square array, "
            "a sparse matrix, a libpysal W or Graph, a networkx graph or an edge list."
        ) from error


def from_edges(edges: pd.DataFrame) -> Source:
    """An edge list, in which `source` names `target`."""
    if not {"source", "target"} <= set(edges.columns):
        raise BayesMexError(
            f"An edge list needs the columns source and target, and may have weight. "
            f"This table has: {examples(edges.columns, 10)}."
        )
    if edges[["source", "target"]].isna().any(axis=None):
        raise BayesMexError("The edge list has rows without a source or a target. Remove them.")
    codes, ids = pd.factorize(pd.concat([edges["source"], edges["target"]]), sort=False)
    rows, columns = codes[: len(edges)], codes[len(edges) :]
    repeated = edges[pd.Index(rows * len(ids) + columns).duplicated()]
    if len(repeated):
        pairs = [f"{a} → {b}" for a, b in zip(repeated["source"], repeated["target"], strict=True)]
        raise BayesMexError(f"The edge list repeats links: {examples(pairs)}. Keep one row for each.")
    values = pd.to_numeric(edges["weight"], errors="coerce") if "weight" in edges else np.ones(len(edges))
    matrix = scipy.sparse.csr_array((np.asarray(values, float), (rows, columns)), shape=(len(ids),) * 2)
    return Source(matrix, ids, lists_everyone=False)


def _read_gal(file: Path) -> Source:
    raw = gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes()
    header, _, body = raw.decode("utf-8-sig", errors="replace").strip().partition("\n")
    words, ids, counts, named, at = body.split(), [], [], [], 0
    try:
        stated = int(header.split()[1] if len(header.split()) > 1 else header)
        while at < len(words):
            ids.append(words[at])
            counts.append(count := int(words[at + 1]))
            named.extend(words[at + 2 : at + 2 + count])
            at += 2 + abs(count)
    except (ValueError, IndexError) as error:
        raise BayesMexError(f"{file} is not a valid GAL file: a count is missing or not a number.") from error
    if len(ids) != stated or len(named) != sum(counts):
        raise BayesMexError(f"{file} states {stated:,} units but lists {len(ids):,}. It may be cut short.")
    index = pd.Index(ids)
    if not index.is_unique:
        raise BayesMexError(f"Duplicate ids in {file}: {examples(index[index.duplicated()])}.")
    columns = index.get_indexer(named)
    if (columns < 0).any():
        unknown = pd.Index(named)[columns < 0].unique()
        raise BayesMexError(f"{file} names neighbours that have no entry of their own: {examples(unknown)}.")
    rows = np.repeat(np.arange(stated), counts)
    matrix = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(stated, stated))
    matrix.data[:] = 1.0
    return Source(matrix, index)
