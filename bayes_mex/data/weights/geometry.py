"""Neighbours from polygons and from points."""

from __future__ import annotations

import numbers
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.read.columns import adopt_column, fold
from bayes_mex.data.read.files import optional
from bayes_mex.data.read.ids import as_ids
from bayes_mex.data.read.limits import check_memory
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.read.values import as_numbers, tidy
from bayes_mex.errors import BayesMexError, check_choice, check_count, examples, suggestion, warn
from bayes_mex.numerics.arrays import Array, Sparse

EARTH_RADIUS = 6371.0088  # the mean, in kilometres
_LONGITUDES, _LATITUDES = ("lon", "long", "lng", "longitude"), ("lat", "latitude")
_BYTES_A_LINK = 80


def _table_and_ids(source: Any, id: str | None, ids: Any) -> tuple[pd.DataFrame | None, pd.Index | None]:
    """The source as a table, if it is one, and its ids: those given, a column, or else its index."""
    if id is not None and ids is not None:
        raise BayesMexError("Pass either id=, a column's name, or ids=, the labels themselves.")
    if isinstance(source, pd.Series):
        source = source.to_frame("geometry")
    table = as_table(source) if isinstance(source, str | os.PathLike | pd.DataFrame) else None
    if id is not None:
        if table is None or not adopt_column(table, id):
            hint = "Pass the labels as ids=." if table is None else suggestion(id, table.columns)
            raise BayesMexError(f"id={id!r} is not a column of the shapes or points. {hint}")
        return table, as_ids(table[id], f"column {id!r}")
    if ids is None:
        return table, None if table is None else as_ids(table.index, "the index, which serves without id=")
    labels, count = as_ids(ids, "ids"), len(source if table is None else table)
    if len(labels) != count:
        raise BayesMexError(f"There are {len(labels):,} ids for {count:,} shapes or points.")
    return table, labels


def _shapes(table: pd.DataFrame | None, ids: Any) -> Any:
    """The table's active geometry, or None if it has none."""
    names = [] if table is None else [name for name, kind in table.dtypes.items() if kind.name == "geometry"]
    if table is None or not names:
        return None
    shapes = table[getattr(table, "active_geometry_name", None) or names[0]].array
    if (absent := shapes.isna() | shapes.is_empty).any():
        raise BayesMexError(f"The shapes of {examples(ids[absent])} are missing or empty. Remove those rows.")
    return shapes


def _check_size(name: str, value: Any, positive: bool = False) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 <= float(value) < np.inf
        or (positive and not value)
    ):
        raise BayesMexError(
            f"{name} must be a number {'above' if positive else 'of at least'} 0, not {value!r}."
        )


def contiguous(
    source: Any, contiguity: str, id: str | None, ids: Any, tolerance: float
) -> tuple[Sparse, Any]:
    """Polygons are compared as shapes, so neighbours need not share a vertex, and may overlap."""
    check_choice("contiguity", contiguity, ("queen", "rook"))
    _check_size("tolerance", tolerance)
    shapely = optional("shapely", "geo", "Finding contiguous shapes")
    if isinstance(source, list | tuple | np.ndarray) and all(map(shapely.is_geometry, source)):
        series = optional("geopandas", "geo", "Finding contiguous shapes").GeoSeries(source)
        matrix, labels = contiguous(series, contiguity, id, ids, tolerance)
        return matrix, None if ids is None else labels
    table, labels = _table_and_ids(source, id, ids)
    if (shapes := _shapes(table, labels)) is None or labels is None:
        raise BayesMexError("from_geometry needs polygons: a GeoDataFrame, a GeoSeries or a geographic file.")
    if (flat := shapely.get_dimensions(shapes := np.array(shapes)) < 2).any():
        raise BayesMexError(
            f"The shapes of {examples(labels[flat])} are not polygons. Use Weights.from_points."
        )
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken])
    test = {"predicate": "dwithin", "distance": tolerance} if tolerance else {"predicate": "intersects"}
    rows, columns = shapely.STRtree(shapes).query(shapes, **test)
    rows, columns = rows[rows < columns], columns[rows < columns]
    if contiguity == "rook":
        if tolerance:
            # Grown shapes overlap by at most (2 tolerance)² at a corner, and by more along a border.
            grown = shapely.buffer(shapes, tolerance)
            edge = shapely.area(shapely.intersection(grown[rows], grown[columns])) > 6 * tolerance**2
        else:
            relations = shapely.relate(shapes[rows], shapes[columns])
            edge = np.array([r[0] == "2" or r[4] == "1" for r in relations], dtype=bool)
        rows, columns = rows[edge], columns[edge]
    if not len(rows):
        raise BayesMexError(
            "No two shapes touch. Pass tolerance= to bridge gaps, or use Weights.from_points."
        )
    ends = np.r_[rows, columns].astype(np.int32), np.r_[columns, rows].astype(np.int32)
    return scipy.sparse.csr_array((np.ones(2 * len(rows)), ends), shape=(len(shapes),) * 2), labels


def locations(
    source: Any, coordinates: Sequence[str] | None, id: str | None, ids: Any, degrees: bool | None
) -> tuple[Array, Any, bool]:
    """The points as (x, y) or (longitude, latitude), their ids, and which of the two they are."""
    check_choice("degrees", degrees, (None, True, False))
    table, labels = _table_and_ids(source, id, ids)
    if coordinates is None and (shapes := _shapes(table, labels)) is not None:
        if degrees is None and shapes.crs is not None:
            degrees = shapes.crs.is_geographic
        source = _centres(np.array(shapes), bool(degrees))
    elif table is not None:
        names = _coordinate_columns(table, coordinates)
        if fold(names[0]) in _LATITUDES and fold(names[1]) in _LONGITUDES:
            names = names[::-1]
        if degrees is None and fold(names[0]) in _LONGITUDES and fold(names[1]) in _LATITUDES:
            degrees = True
        source = np.column_stack([as_numbers(tidy(table[name]), name, labels) for name in names])
    try:
        points = np.array(source, dtype=float)
    except (TypeError, ValueError) as error:
        raise BayesMexError(f"Coordinates must be numbers: {error}.") from error
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2:
        raise BayesMexError(
            f"Points need two or more rows and two columns, but their shape is {points.shape}."
        )
    shown = pd.RangeIndex(len(points)) if labels is None else labels
    if (absent := ~np.isfinite(points).all(axis=1)).any():
        raise BayesMexError(
            f"The coordinates of {examples(shown[absent])} are missing or infinite. Fill them in."
        )
    outside = (np.abs(points[:, 0]) > 360) | (np.abs(points[:, 1]) > 90)
    if degrees and outside.any():
        raise BayesMexError(
            f"The coordinates of {examples(shown[outside])} are not degrees of longitude, then latitude. "
            "Check their order, or pass degrees=False."
        )
    if degrees is None and np.abs(points).max() <= 180:
        warn(
            "The coordinates could be degrees, and were taken as planar. Pass degrees=True or degrees=False."
        )
    return points, labels, bool(degrees)


def _coordinate_columns(table: pd.DataFrame, coordinates: Sequence[str] | None) -> list[Any]:
    if coordinates is not None:
        if not isinstance(coordinates, list | tuple) or len(coordinates) != 2:
            raise BayesMexError(
                f"coordinates must name two columns, such as ['x', 'y'], not {coordinates!r}."
            )
        for name in coordinates:
            if not adopt_column(table, name):
                raise BayesMexError(f"The points have no column {name!r}. {suggestion(name, table.columns)}")
        return list(coordinates)
    if table.shape[1] != 2:
        raise BayesMexError(
            f"Pass coordinates=, the names of two of these columns: {examples(table.columns, 20)}."
        )
    return list(table.columns)


def _centres(shapes: Array, degrees: bool) -> Array:
    """Centroids. In degrees the parts of a shape are averaged on the sphere, for those across the date line."""
    import shapely

    centres = shapely.get_coordinates(shapely.centroid(shapes))
    several = np.flatnonzero((shapely.get_num_geometries(shapes) > 1) & (shapely.area(shapes) > 0))
    if degrees and len(several) and np.abs(centres[:, 1]).max() <= 90:
        parts, owner = shapely.get_parts(shapes[several], return_index=True)
        filled = ~shapely.is_empty(parts)
        own = shapely.get_coordinates(shapely.centroid(parts[filled]))
        area = shapely.area(parts[filled]) * np.cos(np.radians(own[:, 1]))
        x, y, z = (np.bincount(owner[filled], area * axis) for axis in _on_sphere(own).T)
        centres[several] = np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
    return centres


def _on_sphere(points: Array) -> Array:
    longitude, latitude = np.radians(points).T
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )


def near(
    points: Array, ids: Any, degrees: bool, k: int | None, band: float | None, least: int, power: float
) -> Sparse:
    """Links to the k nearest, to those within the band, or to all, with weight distance^-power."""
    from scipy.spatial import KDTree

    _check_rule(len(points), k, band, least, power)
    n, labels = len(points), pd.RangeIndex(len(points)) if ids is None else ids
    # The tree sees the points in an order of their own, so that ties do not depend on the order of rows.
    order = np.lexsort((labels.astype(str).to_numpy(dtype=str), points[:, 1], points[:, 0]))
    space = _on_sphere(points[order]) if degrees else points[order]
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
    _check_size("power", power)
    if k is not None:
        check_count("k", k)
    if band is not None:
        _check_size("band", band, positive=True)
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
