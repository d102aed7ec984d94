"""Read shapes and coordinates, with their ids."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mex.data.read.columns import adopt_column, fold, is_id_name
from bayes_mex.data.read.foreign import as_pandas
from bayes_mex.data.read.ids import as_ids
from bayes_mex.data.read.sentinels import suspects
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.read.values import as_numbers, tidy
from bayes_mex.errors import BayesMexError, check_choice, examples, suggestion, warn
from bayes_mex.numerics.arrays import Array

# Among all of a table's columns a name must be plain. Between two that are known to be coordinates, a part will do.
_PLAIN = {
    "longitude": r"(.*[_. ]|intpt)?(lon|long|lng|longitude?)(\d*|[_. ].*)",
    "latitude": r"(.*[_. ]|intpt)?(lat|latitude?)(\d*|[_. ].*)",
}
_PARTS = {
    "longitude": "lon|lng|l(ä|ae)nge",
    "latitude": "lat|breite",
    "x": "(^|[^a-z])x|x$|east",
    "y": "(^|[^a-z])y|y$|north",
}


def table_and_ids(source: Any, id: str | None, ids: Any) -> tuple[pd.DataFrame | None, pd.Index | None]:
    """The source as a table, if it is one, and its ids: those given, a column, or else its index."""
    if id is not None and ids is not None:
        raise BayesMexError("Pass either id=, a column's name, or ids=, the labels themselves.")
    source = as_pandas(source)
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


def shapes_of(table: pd.DataFrame | None, ids: Any) -> Any:
    """The table's active geometry, or None if it has none."""
    names = [] if table is None else [name for name, kind in table.dtypes.items() if kind.name == "geometry"]
    if table is None or not names:
        return None
    shapes = table[getattr(table, "active_geometry_name", None) or names[0]].array
    if (absent := shapes.isna() | shapes.is_empty).any():
        raise BayesMexError(f"The shapes of {examples(ids[absent])} are missing or empty. Remove those rows.")
    return shapes


def check_size(name: str, value: Any, positive: bool = False) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 <= float(value) < np.inf
        or (positive and not value)
    ):
        raise BayesMexError(
            f"{name} must be a number {'above' if positive else 'of at least'} 0, not {value!r}."
        )


def keys_of(
    table: pd.DataFrame | None, is_named: bool, coordinates: Sequence[Any] = ()
) -> pd.DataFrame | None:
    """Where only row numbers name the places, the columns that can show whether another table has their order."""
    if table is None or is_named or table.index.name is not None or table.index.dtype.kind != "i":
        return None

    def tells(name: Any, column: pd.Series) -> bool:
        if column.dtype.kind in "iuf":
            return is_id_name(name) or name in coordinates
        return column.dtype.name != "geometry" and pd.api.types.infer_dtype(column) == "string"

    telling = [tells(name, column) for name, column in table.items()]
    return pd.DataFrame(table.loc[:, telling])


class Locations(NamedTuple):
    points: Array  # (x, y), or (longitude, latitude)
    ids: pd.Index | None
    degrees: bool
    keys: pd.DataFrame | None


def locations(
    source: Any, coordinates: Sequence[str] | None, id: str | None, ids: Any, degrees: bool | None
) -> Locations:
    check_choice("degrees", degrees, (None, True, False))
    table, labels = table_and_ids(source, id, ids)
    names: list[Any] = []
    if coordinates is None and (shapes := shapes_of(table, labels)) is not None:
        if degrees is None and shapes.crs is not None:
            degrees = shapes.crs.is_geographic
        source = _centres(np.array(shapes), bool(degrees))
    elif table is not None:
        names = _coordinate_columns(table, coordinates)
        axes = [_axis(name) for name in names]
        if axes[0] in ("latitude", "y") and axes[1] in ("longitude", "x"):
            is_geographic = degrees or axes[0] == "latitude"  # on a plane the order changes no distance
            names = names[::-1] if is_geographic else names
        source = np.column_stack([as_numbers(tidy(table[name]), name, labels) for name in names])
        for name, values in zip(names, source.T, strict=True):
            if np.isfinite(values).all() and (found := suspects(values, name, labels)):
                warn(found)
        is_plain = all(re.fullmatch("lon|long|lng|longitude|lat|latitude", fold(name)) for name in names)
        if (
            degrees is None
            and set(axes) == {"longitude", "latitude"}
            and (is_plain or _could_be_degrees(source))
        ):
            degrees = True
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
    return Locations(points, labels, bool(degrees), keys_of(table, id is not None or ids is not None, names))


def _could_be_degrees(points: Array) -> bool:
    return not (np.abs(points) > [360, 90]).any()


def _axis(name: Any) -> str:
    """What a coordinate's name says of it: "longitude", "latitude", "x", "y" or nothing."""
    for pair in (("longitude", "latitude"), ("x", "y")):
        if len(found := [axis for axis in pair if re.search(_PARTS[axis], fold(name))]) == 1:
            return found[0]
    return ""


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
    named = [[name for name in table.columns if re.fullmatch(form, fold(name))] for form in _PLAIN.values()]
    if table.shape[1] > 2 and all(len(names) == 1 for names in named):
        return [names[0] for names in named]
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
        x, y, z = (np.bincount(owner[filled], area * axis) for axis in on_sphere(own).T)
        centres[several] = np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
    return centres


def on_sphere(points: Array) -> Array:
    longitude, latitude = np.radians(points).T
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
