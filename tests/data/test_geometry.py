"""Neighbours from shapes and points, against libpysal and brute force."""

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist

import bayes_mex as bm
from tests.support import expects

POINTS = np.random.default_rng(1).uniform(0, 1000, (60, 2))
DISTANCES = cdist(POINTS, POINTS) + np.diag(np.full(60, np.inf))


def nearest(distances, k):
    return distances <= np.sort(distances, axis=1)[:, [k - 1]]


def dense(weights):
    return weights.sparse.toarray()


@pytest.mark.parametrize("rule", ["queen", "rook"])
def test_contiguity_matches_libpysal(rule):
    path = libpysal.examples.get_path("columbus.shp")
    shapes = geopandas.read_file(path).set_index("POLYID")
    theirs = libpysal.graph.Graph.build_contiguity(shapes, rook=rule == "rook")
    for ours in (
        bm.Weights.from_geometry(path, rule, id="polyid"),
        bm.Weights.from_geometry(shapes.geometry[::-1], rule),
    ):
        np.testing.assert_array_equal(dense(bm.Weights(ours, shapes.index)), theirs.sparse.toarray())


def test_borders_without_a_shared_vertex_and_gaps():
    boxes = [(0, 0, 3, 1), (1, 1, 2, 2), (3, 1, 4, 2), (0, -1.01, 3, -0.01)]
    shapes = [shapely.box(*box) for box in boxes]

    def links(*rule, **gap):
        return np.argwhere(np.triu(dense(bm.Weights.from_geometry(shapes, *rule, **gap)))).tolist()

    assert links() == [[0, 1], [0, 2]]
    assert links("rook") == [[0, 1]]
    assert links("queen", tolerance=0.02) == [[0, 1], [0, 2], [0, 3]]
    assert links("rook", tolerance=0.02) == [[0, 1], [0, 3]]


def test_nearest_band_and_inverse_distance():
    np.testing.assert_array_equal(dense(bm.Weights.from_points(POINTS, 4)), nearest(DISTANCES, 4))
    np.testing.assert_array_equal(dense(bm.Weights.from_points(POINTS, band=120)), DISTANCES <= 120)
    np.testing.assert_allclose(dense(bm.Weights.from_points(POINTS, power=2)), DISTANCES**-2.0)
    np.testing.assert_allclose(
        dense(bm.Weights.from_points(POINTS, band=200, power=1)), (DISTANCES <= 200) / DISTANCES
    )


def test_a_band_with_a_least_number_of_neighbours():
    few = (DISTANCES <= 130).sum(axis=1, keepdims=True) < 3
    assert 5 < few.sum() < 55
    expected = np.where(few, nearest(DISTANCES, 3), DISTANCES <= 130)
    np.testing.assert_array_equal(dense(bm.Weights.from_points(POINTS, band=130, min_neighbours=3)), expected)


def test_degrees_give_great_circles():
    rng = np.random.default_rng(2)
    places = pd.DataFrame(
        {"Lat": rng.uniform(55, 85, 50), "Lon": (rng.uniform(140, 220, 50) + 180) % 360 - 180}
    )
    lat, lon = np.radians(places.to_numpy()).T
    haversine = (
        np.sin((lat[:, None] - lat) / 2) ** 2
        + np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    )
    km = 2 * 6371.0088 * np.arcsin(np.sqrt(haversine)) + np.diag(np.full(50, np.inf))
    series = geopandas.GeoSeries.from_xy(places.Lon, places.Lat, crs=4326)
    for points, options in (
        (places, {}),
        (series, {}),
        (places[["Lon", "Lat"]].to_numpy(), {"degrees": True}),
    ):
        np.testing.assert_array_equal(dense(bm.Weights.from_points(points, 3, **options)), nearest(km, 3))
        np.testing.assert_allclose(
            dense(bm.Weights.from_points(points, band=700, power=1, **options)), (km <= 700) / km
        )
    with pytest.warns(bm.BayesMexWarning, match="could be degrees"):
        bm.Weights.from_points(places.to_numpy(), 3)
    with pytest.raises(bm.BayesMexError, match="longitude, then latitude"):
        bm.Weights.from_points(places.to_numpy(), 3, degrees=True)


def test_the_centre_of_a_shape_across_the_date_line():
    split = shapely.MultiPolygon([shapely.box(178, -18, 180, -16), shapely.box(-180, -18, -178, -16)])
    shapes = geopandas.GeoSeries(
        [split, shapely.box(0, -18, 2, -16), shapely.box(170, -18, 172, -16)], crs=4326
    )
    assert dense(bm.Weights.from_points(shapes, 1))[0].tolist() == [0, 0, 1]


def test_ties_are_reported_and_do_not_depend_on_the_order_of_rows():
    grid = pd.DataFrame([(x, y) for x in range(5) for y in range(5)] + [(2, 2)] * 6) * 100
    with pytest.warns(bm.BayesMexWarning, match="tied"):
        first, second = (
            bm.Weights.from_points(rows, 2) for rows in (grid, grid.sample(frac=1, random_state=1))
        )
    assert (dense(first).sum(axis=1) == 2).all()
    np.testing.assert_array_equal(dense(bm.Weights(second, first.ids)), dense(first))


@pytest.mark.parametrize(
    ("points", "options", "cause"),
    [
        (POINTS, {}, "Pass k="),
        (POINTS, {"k": 3, "band": 5}, "Pass k="),
        (POINTS, {"k": 60}, "60 points cannot have 60"),
        (POINTS, {"k": 2.5}, "whole number"),
        (POINTS, {"band": "30 km"}, "band must be a number"),
        (POINTS, {"band": 0.01}, "Widen"),
        (POINTS, {"k": 3, "min_neighbours": 2}, "applies to a distance band"),
        (POINTS, {"k": 3, "ids": [1, 2]}, "2 ids for 60"),
        (np.r_[POINTS, POINTS[:1]], {"power": 1}, "0, 60 share a location"),
        (np.r_[POINTS, [[np.nan, 1]]], {"k": 1}, "coordinates of 60 are missing"),
        (pd.DataFrame(np.ones((5, 3))), {"k": 1}, "Pass coordinates="),
        (
            pd.DataFrame(POINTS, columns=["east", "north"]),
            {"k": 1, "coordinates": ["easst", "north"]},
            "mean 'east'",
        ),
    ],
)
def test_bad_points(points, options, cause):
    with pytest.raises(bm.BayesMexError, match=cause):
        bm.Weights.from_points(points, **options)


@pytest.mark.parametrize(
    ("shapes", "cause"),
    [
        (geopandas.GeoSeries([shapely.box(0, 0, 1, 1), None], index=["a", "b"]), "shapes of b are missing"),
        (geopandas.GeoSeries.from_xy([0, 1], [0, 1]), "not polygons"),
        ([shapely.box(0, 0, 1, 1), shapely.box(2, 2, 3, 3)], "No two shapes touch"),
        (pd.DataFrame(POINTS), "needs polygons"),
    ],
)
def test_bad_shapes(shapes, cause):
    with pytest.raises(bm.BayesMexError, match=cause):
        bm.Weights.from_geometry(shapes)


def field(distort):
    """12 by 10 plots, turned, whose corners are each computed and distorted apart. Also their rook and queen links."""
    shapely = pytest.importorskip("shapely")
    row, column = np.divmod(np.arange(120), 12)
    corners = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
    points = np.c_[25.1 * column, 33.0 * row][:, None] + corners * [25.1, 33.0]
    steps = np.abs(row - row[:, None]), np.abs(column - column[:, None])
    turned = points @ np.array([[0.8, 0.6], [-0.6, 0.8]]) * 1.0123 + 4000
    return list(shapely.polygons(distort(turned))), {
        "rook": sum(steps) == 1,
        "queen": np.maximum(*steps) == 1,
    }


def jitter(size):
    return lambda points: points + np.random.default_rng(1).uniform(-size, size, points.shape)


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
@pytest.mark.parametrize(
    "distort",
    [
        jitter(0),
        jitter(1e-6),
        lambda p: jitter(2e-3)(p).round(2),
        lambda p: jitter(1e-4)(p).astype("float32"),
    ],
    ids=["arithmetic", "noise", "centimetres", "single precision"],
)
@expects(".* were linked across gaps")
def test_borders_that_differ_by_rounding_touch(contiguity, distort):
    shapes, links = field(distort)
    np.testing.assert_array_equal(
        bm.Weights.from_geometry(shapes, contiguity).sparse.toarray(), links[contiguity]
    )


def test_wider_gaps_are_pointed_out():
    with pytest.warns(bm.BayesMexWarning, match="linked across gaps of up to 0.01.*tolerance=0"):
        bm.Weights.from_geometry(field(lambda points: jitter(2e-3)(points).round(2))[0])
    shapes, links = field(jitter(0.02))
    with pytest.warns(bm.BayesMexWarning, match="nearly touch.*tolerance="):
        bm.Weights.from_geometry(shapes)
    np.testing.assert_array_equal(
        bm.Weights.from_geometry(shapes, tolerance=0.07).sparse.toarray(), links["queen"]
    )
    assert bm.Weights.from_geometry(shapes, tolerance=0).sparse.nnz < links["queen"].sum()


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (("INTPTLAT", "INTPTLON"), {}),
        (("lat_dd", "lon_dd"), {"degrees": True}),
        (("Latitud", "Longitud"), {}),
        (("centroidLat", "centroidLng"), {}),
        (("POINT_Y", "POINT_X"), {"degrees": True}),
        (("INTPTLAT20", "INTPTLON20"), {"coordinates": None}),
    ],
)
def test_coordinates_are_read_by_their_names(names, options):
    counties = bm.datasets.load("elect80").query("long > -80")
    expected = bm.Weights.from_points(counties[["long", "lat"]].to_numpy(), 4, degrees=True).sparse
    renamed = counties.rename(columns=dict(zip(("lat", "long"), names, strict=True)))
    assert (
        bm.Weights.from_points(renamed, 4, **{"coordinates": names} | options).sparse != expected
    ).nnz == 0


@pytest.mark.parametrize("key", ["tract", "fid"])
def test_the_key_of_a_geopackage_is_a_column(tmp_path, key):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    squares = [shapely.box(at, 0, at + 1, 1) for at in range(3)]
    geopandas.GeoDataFrame({key: [30, 10, 20]}, geometry=squares, crs=3857).to_file(
        tmp_path / "t.gpkg", FID=key
    )
    weights = bm.Weights(bm.Weights.from_geometry(tmp_path / "t.gpkg", id=key), [10, 20, 30])
    np.testing.assert_array_equal(weights.sparse.toarray(), [[0, 1, 1], [1, 0, 0], [1, 0, 0]])
