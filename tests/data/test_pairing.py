"""Each row meets its own neighbours, or the user is told that it may not."""

import numpy as np
import pandas as pd
import pytest

import bayes_mex as bm

CRIME, OUTPUT = "crime ~ inc + hoval", "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
COLUMBUS_RHO = pytest.approx(0.40389, abs=1e-5)  # spatialreg's lagsarlm
MUNNELL_RHO = pytest.approx(0.27469, abs=1e-5)  # splm's within estimator


def model(data, weights, **options):
    return bm.SAR(CRIME, data, lag=bm.Weights(weights).normalized("row"), **options)


def rho(data, weights, **options):
    return model(data, weights, **options).estimate().params["rho_lag"]


def panel(data, weights):
    return bm.StaticPanel(OUTPUT, data, unit="state", time="year", lag=weights, process="sar")


@pytest.fixture
def matrix(contiguity):
    return bm.Weights(contiguity, ids=range(1, 50)).sparse.toarray()


@pytest.fixture
def renumbered(columbus):
    """In another order. OBJECTID counts the rows, and POLYID is the id of the weights."""
    table = columbus.sample(frac=1, random_state=1, ignore_index=True).rename(columns={"id": "POLYID"})
    return table.assign(OBJECTID=np.arange(1, 50))


@pytest.fixture
def gal(write, matrix):
    def gal(header, first=1):
        named = [np.flatnonzero(row) + first for row in matrix]
        entries = [f"{at} {len(row)}\n{' '.join(map(str, row))}\n" for at, row in enumerate(named, first)]
        return write("".join([f"{header}\n", *entries]), "w.gal")

    return gal


@pytest.fixture(scope="module")
def states():
    """The panel, and a matrix without ids in the order of its rows, which is not the alphabet's."""
    data = bm.datasets.load("munnell")
    ids = data["state"].unique()
    assert list(ids) != sorted(ids)
    return data, bm.Weights(bm.datasets.weights("munnell"), ids=ids).normalized("row").sparse


@pytest.mark.parametrize("header", ["0 49 columbus POLYID", '0 49 "my layer" polyid'])
def test_the_column_that_a_file_names_is_used(renumbered, gal, header):
    made = model(renumbered, gal(header))
    assert made.estimate().params["rho_lag"] == COLUMBUS_RHO
    assert "paired by id, with column 'POLYID'" in repr(made)
    test = bm.moran_test(CRIME, renumbered, weights=bm.Weights(gal(header)).normalized("row"))
    assert test.statistic == pytest.approx(4.611, abs=1e-3)


def test_another_column_or_index_than_the_named_one_is_pointed_out(renumbered, gal):
    file = gal("0 49 columbus POLYID")
    with pytest.warns(bm.BayesMexWarning, match="matched by the column 'POLYID'.*index"):
        assert rho(renumbered.set_index("OBJECTID"), file) == COLUMBUS_RHO
    with pytest.warns(bm.BayesMexWarning, match="come from the column 'POLYID'.*'OBJECTID'"):
        model(renumbered, file, id="OBJECTID")
    with pytest.warns(bm.BayesMexWarning, match="come from the column 'POLYID'.*'OBJECTID'"):
        bm.Multilevel(CRIME, pd.concat([renumbered] * 2), levels=[bm.Level("OBJECTID", file)])
    assert rho(renumbered.assign(copy=renumbered["POLYID"]), file, id="copy") == COLUMBUS_RHO


def test_a_named_column_that_the_table_lacks(renumbered, gal):
    table = renumbered.drop(columns="POLYID")
    with pytest.raises(bm.BayesMexError, match="come from a column 'POLYID'") as refusal:
        model(table, gal("0 49 columbus POLYID"))
    assert "OBJECTID" not in str(refusal.value)
    with pytest.warns(bm.BayesMexWarning, match="'POLYID', which the table lacks.*row numbers"):
        model(table, gal("0 49 columbus POLYID", first=0))


@pytest.mark.parametrize("header", ["49", "0 49 unknown unknown"])
def test_a_column_is_advised_only_if_it_has_no_rival(renumbered, gal, header):
    with pytest.raises(bm.BayesMexError, match="columns 'POLYID', 'OBJECTID' all hold"):
        model(renumbered, gal(header))
    with pytest.raises(bm.BayesMexError, match="Pass id='POLYID'"):
        model(renumbered.drop(columns="OBJECTID"), gal(header))


def test_by_position_is_said_in_the_summary(columbus, matrix, gal):
    assert "paired by position, with the table's rows" in repr(model(columbus, matrix))
    assert rho(columbus.drop(columns="id"), bm.Weights(gal("49"), by_position=True)) == COLUMBUS_RHO
    relabelled = bm.Weights(gal("49"), ids=columbus["neigno"], by_position=True)
    assert rho(columbus[::-1], relabelled, id="neigno") == COLUMBUS_RHO
    with pytest.raises(bm.BayesMexError, match="edge list has no order"):
        bm.Weights(pd.DataFrame({"source": [1, 2], "target": [2, 1]}), by_position=True)


@pytest.mark.parametrize(
    ("arrange", "options", "doubt"),
    [
        (lambda d: d, {}, "not in the order of the table's row numbers"),
        (lambda d: d.reset_index(drop=True), {}, "column 'id' numbers them"),
        (lambda d: d.reset_index(drop=True), {"id": "id"}, "not in the order of column 'id'"),
    ],
)
def test_a_sorted_table_does_not_meet_a_bare_matrix_in_silence(columbus, matrix, arrange, options, doubt):
    table = columbus.sort_values("crime")
    with pytest.warns(bm.BayesMexWarning, match=doubt):
        model(arrange(table), matrix, **options)
    alike = bm.Weights(matrix[table.index][:, table.index], by_position=True)
    assert rho(arrange(table), alike, **options) == COLUMBUS_RHO


@pytest.mark.parametrize("order", [["year"], []])
def test_units_of_a_panel_by_position(states, order):
    data, matrix = states
    data = data.sort_values(order, kind="stable")
    with pytest.warns(bm.BayesMexWarning, match="units AL, AR, AZ.*lists them as AL, AZ, AR"):
        panel(data, matrix)
    made = panel(data, bm.Weights(matrix, by_position=True))
    assert made.estimate().params["rho_lag"] == MUNNELL_RHO and "as the table lists them" in repr(made)
    stated = data.assign(state=pd.Categorical(data["state"], data["state"].unique()))
    assert panel(stated, matrix).estimate().params["rho_lag"] == MUNNELL_RHO


def test_numbered_units(states):
    data, matrix = states
    numbers = pd.factorize(data["state"])[0] + 1
    shuffled = data.assign(state=numbers).sample(frac=1, random_state=1)
    assert panel(shuffled, matrix).estimate().params["rho_lag"] == MUNNELL_RHO
    with pytest.warns(bm.BayesMexWarning, match="sorted as text"):
        panel(data.assign(state=[f"unit{number}" for number in numbers]).sort_values("state"), matrix)


def test_levels_and_spatial_effects_by_position(states):
    data, matrix = states

    def logliks(weights):
        spatial = bm.TransformedPanel(
            "gsp ~ emp", data, unit="state", time="year", weights=weights, power=0.5
        )
        return spatial.estimate().loglik, bm.Multilevel(
            OUTPUT, data, levels=bm.Level("state", weights)
        ).estimate().loglik

    assert logliks(bm.Weights(matrix, by_position=True)) == pytest.approx(
        logliks(bm.Weights(matrix, data["state"].unique()))
    )
    with pytest.warns(bm.BayesMexWarning, match="weights of state have no ids"):
        bm.Multilevel(OUTPUT, data, levels=bm.Level("state", matrix))


def test_places_without_ids_must_have_the_order_of_the_table(columbus):
    pytest.importorskip("geopandas")
    shuffled = columbus.sample(frac=1, random_state=1)
    shapes = bm.Weights.from_geometry("bundled:columbus/shapes.geojson")
    points = bm.Weights.from_points(columbus.drop(columns="id"), 4, coordinates=["x", "y"], degrees=False)
    for weights, remedy in ((shapes, "id='id'"), (points, "id=, a column")):
        assert rho(shuffled, weights) == pytest.approx(rho(columbus, weights))
        with pytest.raises(bm.BayesMexError, match=f"table has another order. Pass {remedy}"):
            model(shuffled.reset_index(drop=True), weights)


def test_stated_order_of_periods(states):
    data, matrix = states
    data, weights = data[data["year"] < 1976], bm.Weights(matrix, by_position=True)

    def estimate(labels, **options):
        time = pd.Categorical.from_codes(data["year"] - 1970, labels)
        made = bm.DynamicPanel(
            OUTPUT,
            data.assign(year=time.reorder_categories(**options) if options else time),
            unit="state",
            time="year",
            lag=weights,
        )
        return made.estimate("cqml").params

    expected = estimate(range(6))
    for labels in (
        ["Oct", "Nov", "Dec", "Jan", "Feb", "Mar"],
        ["base", "pilot", "launch", "mid", "end", "after"],
    ):
        pd.testing.assert_series_equal(estimate(labels), expected)
    months = [f"2011m{month}" for month in range(7, 13)]
    pd.testing.assert_series_equal(estimate(months, new_categories=months[::-1]), expected)
    with pytest.warns(bm.BayesMexWarning) as notices:
        estimate(months, new_categories=sorted(months), ordered=True)
    assert "that of the alphabet" in str(notices[0].message)
