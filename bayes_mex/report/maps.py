"""Maps of effects and residuals, drawn with matplotlib alone."""

from __future__ import annotations

import gzip
import json
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path

from bayes_mex.data.read.files import locate
from bayes_mex.data.read.ids import as_ids, positions
from bayes_mex.errors import BayesMexError, examples, suggestion, warn
from bayes_mex.numerics.arrays import Array

_COORDINATES = (("x", "y"), ("long", "lat"), ("lon", "lat"), ("longitude", "latitude"))
_EMPTY = "no observation"


def _features(shapes: Any) -> list[Any]:
    if isinstance(shapes, str | os.PathLike):
        content = locate(shapes).read_bytes()
        try:
            shapes = json.loads(gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content)
        except (ValueError, OSError, EOFError) as error:
            raise BayesMexError(
                f"{shapes} is not GeoJSON. Read other formats with geopandas.read_file, and pass the result."
            ) from error
    shapes = getattr(shapes, "__geo_interface__", shapes)
    if not isinstance(shapes, Mapping) or "features" not in shapes:
        raise BayesMexError(
            "shapes must be a GeoJSON feature collection, a GeoDataFrame or a table of points."
        )
    return [feature for feature in shapes["features"] if feature.get("geometry")]


def _rings(geometry: Mapping[str, Any]) -> Iterator[Array]:
    """Outlines anticlockwise and holes clockwise, which is how matplotlib tells them apart."""
    for part in geometry.get("geometries", ()):
        yield from _rings(part)
    if geometry["type"].endswith("Polygon"):
        for polygon in (
            geometry["coordinates"] if geometry["type"] != "Polygon" else [geometry["coordinates"]]
        ):
            for number, ring in enumerate(polygon):
                points = np.array(ring, dtype=float)[:, :2]
                x, y = (points - points[0]).T
                anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]
                yield points if anticlockwise == (number == 0) else points[::-1]


def _geometries(shapes: Any, id: str) -> pd.Series:
    """A matplotlib path or a point for each id."""
    if isinstance(shapes, pd.DataFrame) and not hasattr(shapes, "__geo_interface__"):
        table = shapes.reset_index() if id == shapes.index.name and id not in shapes else shapes
        pairs = [list(pair) for pair in _COORDINATES if set(pair) <= set(table.columns)]
        if not pairs or id not in table.columns:
            raise BayesMexError(f"A table of points needs the columns {id!r} and x and y, or long and lat.")
        table = table.dropna(subset=pairs[0])
        return pd.Series(list(table[pairs[0]].to_numpy(dtype=float)), as_ids(table[id], "shapes"))
    if isinstance(shapes, pd.DataFrame) and id == shapes.index.name and id not in shapes:
        shapes = shapes.reset_index()
    features = _features(shapes)
    properties = [{"id": feature.get("id"), **(feature.get("properties") or {})} for feature in features]
    if not properties or id not in properties[0]:
        known = suggestion(id, properties[0] if properties else [])
        raise BayesMexError(f"The shapes have no property {id!r}. Name the one with the ids in id=. {known}")
    found = np.empty(len(features), dtype=object)
    for at, geometry in enumerate(feature["geometry"] for feature in features):
        if geometry["type"] == "Point":
            found[at] = np.array(geometry["coordinates"][:2], dtype=float)
        else:
            found[at] = Path.make_compound_path(*(Path(ring, closed=True) for ring in _rings(geometry)))
    if len({type(item) for item in found}) > 1 or any(isinstance(p, Path) and not len(p) for p in found):
        raise BayesMexError("The shapes must be all polygons or all points. Remove the others.")
    return pd.Series(found, as_ids([own.get(id) for own in properties], "shapes"))


def effect_map(
    shapes: Any,
    table: pd.DataFrame,
    empty: pd.Series,
    title: str,
    id: str,
    chances: pd.Series | None = None,
    centre: float | None = None,
    ratios: bool = False,
    one_sign: bool = False,
) -> Figure:
    """Panels for the `mean` and any `sd` of `table`, and for `chances`. Colours diverge from `centre`, or the median.

    With `ratios`, half and twice the centre are equally far from it. Values of `one_sign` get one hue.
    """
    known = _geometries(shapes, id)
    at = positions(table.index, known.index)
    if (at < 0).all():
        raise BayesMexError(
            f"No region ({examples(table.index)}) is among the shapes' {id!r} ({examples(known.index)}). Pass id=."
        )
    if (at < 0).any():
        warn(f"The map leaves out {examples(table.index[at < 0])}, which the shapes lack.")
    drawn, table, hollow = list(known.iloc[at[at >= 0]]), table[at >= 0], empty.to_numpy()[at >= 0]
    polygons = isinstance(drawn[0], Path)
    points = np.vstack([path.vertices for path in drawn] if polygons else drawn)
    degrees = bool((np.abs(points) <= [180, 90]).all())
    stretch = 1 / max(np.cos(np.radians(points[:, 1].mean())), 0.2) if degrees else 1.0
    width, height = np.maximum(np.ptp(points, axis=0), 1e-12) * [1, stretch]

    middle = float(table["mean"].median()) if centre is None else centre
    if ratios:
        reach = float(np.exp(np.abs(np.log(table["mean"] / middle)).max()))
        diverging: Normalize = LogNorm(middle / reach, middle * reach)
    else:
        reach = float((table["mean"] - middle).abs().max()) or 1.0
        diverging = Normalize(middle - reach, middle + reach)
    panels = [(title, table["mean"], "RdBu_r", diverging)]
    if one_sign:
        panels = [(title, table["mean"], "Reds" if table["mean"].min() > 0 else "Blues_r", Normalize())]
    if "sd" in table:
        panels.append(("Standard deviation", table["sd"], "YlGnBu", Normalize()))
    if chances is not None:
        panels.append((str(chances.name), chances[at >= 0], "PuOr_r", Normalize(0, 1)))
    tall = float(np.clip(4.2 * height / width, 1.5, 6))
    figure = Figure(figsize=(4.4 * len(panels), tall + 1.3), layout="constrained")
    for axes, (heading, values, colours, norm) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        style = {"cmap": colours, "norm": norm}
        if polygons:
            layer = PathCollection(drawn, array=values.to_numpy(), edgecolors="0.5", linewidths=0.3, **style)
            axes.add_collection(layer)
            marked = [path for path, mark in zip(drawn, hollow, strict=True) if mark]
            axes.add_collection(
                PathCollection(marked, facecolors="none", edgecolors="0.15", lw=0.6, hatch="////")
            )
        else:
            size = float(np.clip(7_000 * tall / len(points), 2, 120))
            layer = axes.scatter(
                *points.T, c=values.to_numpy(), s=size, edgecolors="0.8", linewidths=0.2, **style
            )
            axes.scatter(*points[hollow].T, s=size / 10, c="black", linewidths=0)
        axes.autoscale_view()
        axes.set(aspect=stretch, title=heading)
        axes.set_axis_off()
        bar = figure.colorbar(layer, ax=axes, orientation="horizontal", shrink=0.8, pad=0.02)
        if isinstance(norm, LogNorm):
            ticks = middle * reach ** np.linspace(-0.9, 0.9, 5)
            bar.set_ticks(ticks, labels=[f"{tick:.{2 + (reach < 1.5)}g}" for tick in ticks])
            bar.minorticks_off()
    if hollow.any():
        hatched = Patch(facecolor="none", edgecolor="0.15", hatch="////", label=_EMPTY)
        dotted = Line2D([], [], linestyle="", marker=".", color="black", label=_EMPTY)
        figure.legend(handles=[hatched if polygons else dotted], loc="outside lower center", frameon=False)
    return figure
