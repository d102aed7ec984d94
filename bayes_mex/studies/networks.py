"""Simulated networks that several designs use."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.spatial

from bayes_mex.data.weights.weights import Weights
from bayes_mex.numerics.arrays import Array, Sparse


def nearest_neighbours(points: Array, count: int) -> Weights:
    """Row-normalised weights that go by position."""
    nearest = scipy.spatial.KDTree(points).query(points, count + 1)[1][:, 1:]
    links = np.arange(len(points)).repeat(count), nearest.ravel()
    return Weights(scipy.sparse.csr_array((np.ones(nearest.size), links), (len(points),) * 2)).normalized(
        "row"
    )


def _path(length: int) -> Sparse:
    return scipy.sparse.diags_array([np.ones(length - 1)] * 2, offsets=[-1, 1], format="csr")


def rook(rows: int, columns: int) -> Weights:
    """Binary contiguity of the cells of a lattice that share a side. Cells are numbered row by row."""
    return Weights(scipy.sparse.kronsum(_path(columns), _path(rows), format="csr"))


def queen(rows: int, columns: int) -> Weights:
    """The same for cells that share a side or a corner."""
    corners = scipy.sparse.kron(_path(rows), _path(columns), format="csr")
    return Weights(rook(rows, columns).matrix + corners)
