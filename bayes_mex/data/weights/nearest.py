"""Neighbours from points: the nearest, a distance band, or all by inverse distance."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.read.limits import check_memory
from bayes_mex.data.weights.places import check_size, on_sphere
from bayes_mex.errors import BayesMexError, check_count, examples, warn
from bayes_mex.numerics.arrays import Array, Sparse

EARTH_RADIUS = 6371.0088  # the mean, in kilometres
_BYTES_A_LINK = 80


def near(
    points: Array, ids: Any, degrees: bool, k: int | None, band: float | None, least: int, power: float
) -> Sparse:
    """Links to the k nearest, to those within the band, or to all, with weight distance^-power."""
    from scipy.spatial import KDTree

    _check_rule(len(points), k, band, least, power)
    n, labels = len(points), pd.RangeIndex(len(points)) if ids is None else ids
    # The tree sees the points in an order of their own, so that ties do not depend on the order of rows.
    order = np.lexsort((labels.astype(str).to_numpy(dtype=str), points[:, 1], points[:, 0]))
    space = on_sphere(points[order]) if degrees else points[order]
    tree = KDTree(space)
    if k is not None:
        rows, columns = _nearest(tree, np.arange(n), k, labels[order])
    elif band is None:
        check_memory(_BYTES_A_LINK * n**2, f"Linking all pairs of {n:,} points", "Pass band= or k= too.")
        rows, columns = np.nonzero(~np.eye(n, dtype=bool))
    else:
        radius = (2 * np.sin(min(band / EARTH_RADIUS, np.pi) / 2) if degrees else band) * (1 + 1e-9)
        some = space[:: max(1, n // 500)]
        links = n * tree.query_ball_point(some, radius, return_length=True).mean()
        check_memory(
            _BYTES_A_LINK * links, f"A band of {band:g}, with about {links:,.0f} links,", "Narrow it."
        )
        pairs = tree.query_pairs(radius, output_type="ndarray")
        rows, columns = pairs.T.ravel(), pairs.T[::-1].ravel()
        if (few := np.bincount(rows, minlength=n) < least).any():
            more = _nearest(tree, np.flatnonzero(few), least, labels[order])
            rows, columns = np.r_[rows[~few[rows]], more[0]], np.r_[columns[~few[rows]], more[1]]
        if not len(rows):
            raise BayesMexError(
                f"No two points lie within {band:g}{' km' * degrees} of each other. Widen the band."
            )
    values = np.ones(len(rows))
    if power:
        distances = np.sqrt(sum((axis[rows] - axis[columns]) ** 2 for axis in space.T))
        if len(twins := np.unique(rows[distances == 0])):
            raise BayesMexError(
                f"{examples(labels[order][twins])} share a location with another unit, so their inverse distance "
                "is infinite. Merge or move them, or leave out power=."
            )
        values = (
            2 * EARTH_RADIUS * np.arcsin(np.minimum(distances / 2, 1)) if degrees else distances
        ) ** -power
    place = order.astype(np.int32)
    return scipy.sparse.csr_array((values, (place[rows], place[columns])), shape=(n, n))


def _check_rule(n: int, k: int | None, band: float | None, least: int, power: float) -> None:
    check_count("min_neighbours", least, 0)
    check_size("power", power)
    if k is not None:
        check_count("k", k)
    if band is not None:
        check_size("band", band, positive=True)
    if (k is None and band is None and not power) or (k is not None and band is not None):
        raise BayesMexError(
            "Pass k= for nearest neighbours, band= for a distance band (with min_neighbours= for a least number), "
            "or power= alone for inverse distances between all pairs."
        )
    if least and band is None:
        raise BayesMexError("min_neighbours applies to a distance band. Pass band= too, or use k=.")
    if (most := max(k or 0, least)) >= n:
        raise BayesMexError(f"{n:,} points cannot have {most:,} neighbours each. Ask for fewer.")


def _nearest(tree: Any, rows: Array, k: int, labels: pd.Index) -> tuple[Array, Array]:
    check_memory(
        _BYTES_A_LINK * len(rows) * k, f"Finding {k:,} neighbours of {len(rows):,} points", "Ask for fewer."
    )
    distances, found = tree.query(tree.data[rows], k + 2)
    own = found == rows[:, None]
    own[~own.any(axis=1), -1] = True  # among many at one location, a point may not find itself
    distances, found = (part[~own].reshape(len(rows), k + 1) for part in (distances, found))
    if len(tied := rows[distances[:, k] <= distances[:, k - 1] * (1 + 1e-9)]):
        warn(
            f"For {len(tied):,} points ({examples(labels[tied])}) the last of the {k} nearest neighbours is tied "
            "with the next. Other software may pick the other; a distance band has no ties."
        )
    return np.repeat(rows, k), found[:, :k].ravel()
