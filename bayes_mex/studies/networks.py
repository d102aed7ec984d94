"""Simulated networks that several designs use."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.spatial

from bayes_mex.data.weights.weights import Weights
from bayes_mex.numerics.arrays import Array


def nearest_neighbours(points: Array, count: int) -> Weights:
    """Row-normalised weights that go by position."""
    nearest = scipy.spatial.KDTree(points).query(points, count + 1)[1][:, 1:]
    links = np.arange(len(points)).repeat(count), nearest.ravel()
    return Weights(scipy.sparse.csr_array((np.ones(nearest.size), links), (len(points),) * 2)).normalized(
        "row"
    )
