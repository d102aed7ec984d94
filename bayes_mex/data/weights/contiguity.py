"""Neighbours from polygons. They are compared as shapes, so they need not share a vertex, and may overlap."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.read.files import optional
from bayes_mex.data.weights.places import check_size, keys_of, shapes_of, table_and_ids
from bayes_mex.errors import BayesMexError, check_choice, examples, warn
from bayes_mex.numerics.arrays import Array, Sparse

# Gaps, as shares of a shape's size: those always snapped, the widest that rounding may explain, and those warned of.
_NOISE, _ROUNDING, _NEAR = 1e-5, 2e-3, 5e-3


def contiguous(
    source: Any, contiguity: str, id: str | None, ids: Any, tolerance: float | None
) -> tuple[Sparse, Any, pd.DataFrame | None]:
    """The links, the ids and the `keys_of` the shapes."""
    check_choice("contiguity", contiguity, ("queen", "rook"))
    if tolerance is not None:
        check_size("tolerance", tolerance)
    shapely = optional("shapely", "geo", "Finding contiguous shapes")
    if isinstance(source, list | tuple | np.ndarray) and all(map(shapely.is_geometry, source)):
        series = optional("geopandas", "geo", "Finding contiguous shapes").GeoSeries(source)
        matrix, labels, _ = contiguous(series, contiguity, id, ids, tolerance)
        return matrix, None if ids is None else labels, None
    table, labels = table_and_ids(source, id, ids)
    if (shapes := shapes_of(table, labels)) is None or labels is None:
        raise BayesMexError("from_geometry needs polygons: a GeoDataFrame, a GeoSeries or a geographic file.")
    if (flat := shapely.get_dimensions(shapes := np.array(shapes)) < 2).any():
        raise BayesMexError(
            f"The shapes of {examples(labels[flat])} are not polygons. Use Weights.from_points."
        )
    step = _rounding_step(shapely.get_coordinates(shapes)) if tolerance is None else 0.0
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken])
    if tolerance is None:
        rows, columns = _snapped(shapes, labels, step, contiguity == "rook")
    else:
        rows, columns = _within(shapes, tolerance, contiguity == "rook")
    if not len(rows):
        raise BayesMexError(
            "No two shapes touch. Pass tolerance= to bridge gaps, or use Weights.from_points."
        )
    ends = np.r_[rows, columns].astype(np.int32), np.r_[columns, rows].astype(np.int32)
    matrix = scipy.sparse.csr_array((np.ones(2 * len(rows)), ends), shape=(len(shapes),) * 2)
    return matrix, labels, keys_of(table, id is not None or ids is not None)


def _pairs(shapes: Array, distance: Any) -> tuple[Array, Array]:
    """Each pair within a distance, once."""
    import shapely

    test = {"predicate": "dwithin", "distance": distance} if np.any(distance) else {"predicate": "intersects"}
    rows, columns = shapely.STRtree(shapes).query(shapes, **test)
    return rows[rows < columns], columns[rows < columns]


def _within(shapes: Array, tolerance: float, rook: bool) -> tuple[Array, Array]:
    import shapely

    rows, columns = _pairs(shapes, tolerance)
    if not rook:
        return rows, columns
    if tolerance:
        # Grown shapes overlap by at most (2 tolerance)² at a corner, and by more along a border.
        grown = shapely.buffer(shapes, tolerance)
        edge = shapely.area(shapely.intersection(grown[rows], grown[columns])) > 6 * tolerance**2
    else:
        relations = shapely.relate(shapes[rows], shapes[columns])
        edge = np.array([r[0] == "2" or r[4] == "1" for r in relations], dtype=bool)
    return rows[edge], columns[edge]


def _rounding_step(coordinates: Array) -> float:
    """The spacing of the values that the coordinates can take, in decimals or in single precision."""
    some = coordinates.ravel()[:: max(1, coordinates.size // 50_000) | 1]
    step = 0.0
    if (some.astype(np.float32) == some).all():
        step = float(np.spacing(np.float32(np.abs(some).max())))
    for decimals in range(10):
        if (np.abs(some - np.round(some, decimals)) <= 4 * np.spacing(np.abs(some))).all():
            return max(step, 10.0**-decimals)
    return step


def _snapped(shapes: Array, labels: pd.Index, step: float, rook: bool) -> tuple[Array, Array]:
    """The pairs that touch but for rounding, with a warning if many more nearly do."""
    import shapely

    sizes = np.sqrt(shapely.area(shapes))
    rows, columns = _pairs(shapes, _NEAR * sizes)
    size = np.minimum(sizes[rows], sizes[columns])
    snap = np.clip(1.5 * step, _NOISE * size, _ROUNDING * size)
    shapely.prepare(shapes := shapely.from_wkb(shapely.to_wkb(shapes)))  # copies: the user's stay unprepared
    gaps, apart = np.zeros(len(rows)), ~shapely.intersects(shapes[rows], shapes[columns])
    gaps[apart] = shapely.distance(shapes[rows[apart]], shapes[columns[apart]])
    touch, near = gaps <= snap, (gaps > snap) & (gaps <= _NEAR * size)
    if (bridged := touch & (gaps > _NOISE * size)).any():
        warn(
            f"{bridged.sum():,} pairs of shapes were linked across gaps of up to {gaps[bridged].max():.2g}, which the "
            "rounding of their coordinates can explain. If those gaps are real, pass tolerance=0."
        )
    if near.sum() > 0.02 * touch.sum() and touch.any():
        pairs = [f"{labels[a]} and {labels[b]}" for a, b in zip(rows[near][:3], columns[near], strict=False)]
        warn(
            f"{near.sum():,} pairs of shapes nearly touch, with gaps of up to {gaps[near].max():.2g}, and are not "
            f"linked (such as {'; '.join(pairs)}). If the gaps are errors of drawing, pass "
            f"tolerance={1.1 * gaps[near].max():.2g}; if they are real, tolerance=0."
        )
    rows, columns, snap, size = rows[touch], columns[touch], snap[touch], size[touch]
    if not rook:
        return rows, columns
    edge = _share_a_border(shapes[rows], shapes[columns], snap, size)
    return rows[edge], columns[edge]


def _share_a_border(first: Array, second: Array, snap: Array, size: Array) -> Array:
    """Rounding can turn a corner into a tiny border, and a border into a gap that is long and thin."""
    import shapely

    shared = shapely.intersection(first, second)
    length = shapely.length(shared) / np.where(shapely.area(shared) > 0, 2, 1)
    edge = length > 2 * snap
    rest = np.flatnonzero(~edge)
    beside = shapely.intersection(
        shapely.boundary(first[rest]), shapely.buffer(second[rest], snap[rest], quad_segs=2)
    )
    edge[rest] = shapely.length(beside) > np.minimum(100 * snap[rest], 0.05 * size[rest])
    return np.asarray(edge)
