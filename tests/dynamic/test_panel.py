import datetime

import numpy as np
import pandas as pd
import pytest

import bayes_mex as bm
from bayes_mex.data.panel import Panel, order_periods
from tests.dynamic.dense import dynamic, simulated

RUNS = [
    [1998, 1999, 2000, 2001, 2002],
    [1990, 1995, 2000, 2005, 2010],
    ["8", "9", "10", "11", "12"],
    [2011.75, 2011.833, 2011.917, 2012.0, 2012.083],
    [201110, 201111, 201112, 201201, 201202],
    [20113, 20114, 20121, 20122, 20123],
    [20240227, 20240228, 20240229, 20240301, 20240302],
    ["2011Q3", "2011Q4", "2012Q1", "2012Q2", "2012Q3"],
    ["Q3 2011", "Q4 2011", "Q1 2012", "Q2 2012", "Q3 2012"],
    ["3Q99", "4Q99", "1Q00", "2Q00", "3Q00"],
    ["2011m10", "2011m11", "2011m12", "2012m1", "2012m2"],
    ["2011-10", "2011-11", "2011-12", "2012-01", "2012-02"],
    ["Oct-11", "Nov-11", "Dec-11", "Jan-12", "Feb-12"],
    ["October 2011", "November 2011", "December 2011", "January 2012", "February 2012"],
    ["01/10/2023", "01/11/2023", "01/12/2023", "01/01/2024", "01/02/2024"],
    ["12/30/2023", "12/31/2023", "01/01/2024", "01/02/2024", "01/03/2024"],
    ["2020-W51", "2020-W52", "2020-W53", "2021-W01", "2021-W02"],
    ["2009/10", "2010/11", "2011/12", "2012/13", "2013/14"],
    ["FY98", "FY99", "FY00", "FY01", "FY02"],
    ["wave 8", "wave 9", "wave 10", "wave 11", "wave 12"],
    ["Mar", "Apr", "May", "Jun", "Jul"],
    list(pd.date_range("2023-12-31", periods=5, freq="ME")),
    list(pd.date_range("2024-01-04", periods=5, freq="B")),
    list(pd.date_range("2024-03-29", periods=5, tz="Europe/Berlin")),
    list(pd.period_range("2011Q3", periods=5, freq="Q")),
    [datetime.date(year, 7, 1) for year in range(2010, 2015)],
]


def panel_of(periods):
    return Panel(pd.DataFrame({"unit": 0, "t": periods}), "unit", "t")


@pytest.mark.parametrize("run", RUNS, ids=lambda run: str(run[0]))
def test_periods_are_ordered_and_a_missing_one_is_found(run):
    panel = panel_of([run[at] for at in (3, 0, 4, 2, 1)])
    assert list(panel.periods) == run and not panel.skipped()
    try:
        short = panel_of([run[at] for at in (3, 0, 4, 1)])
    except bm.BayesMexError as error:
        assert "more than one order" in str(error)
    else:
        assert list(short.periods) == run[:2] + run[3:]
        assert len(short.skipped()) == 1 and f"between {run[1]} and {run[3]}" in short.skipped()[0]


@pytest.mark.parametrize("labels", [["pre", "post", "late"], ["01/02/2024", "02/01/2024", "03/05/2024"]])
def test_labels_of_unknown_order_are_refused_unless_it_is_given_or_does_not_matter(labels):
    with pytest.raises(bm.BayesMexError, match="ordered Categorical"):
        order_periods(pd.Series(labels))
    assert list(order_periods(pd.Series(pd.Categorical(labels, labels, ordered=True)))) == labels
    data, weights = simulated(15, 2, 0)
    named = data.assign(t=np.array(labels)[data["t"]])
    one, two = (
        bm.StaticPanel("y ~ x", d, unit="unit", time="t", lag=weights[0]).estimate() for d in (data, named)
    )
    np.testing.assert_allclose(one.params, two.params, atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(index=33), r"gaps.*\(3, 2\).*missing='drop'.*14 of 15"),
        (lambda d: d[d["t"] != 2], r"missing for every unit, 2 \(between 1 and 3\)"),
        (lambda d: pd.concat([d, d.iloc[[33]]]), r"duplicate.*\(3, 2\)"),
        (lambda d: d[d["t"] < 2], r"too few periods: 2 \(0, 1\)"),
        (lambda d: d.assign(y=d["y"].mask(d.index == 33)), r"missing values in y \(rows 3, 2\)"),
        (lambda d: d.assign(y=d["unit"] * 1.0), "never changes within a unit"),
        (lambda d: d.assign(z=d["x"] + d["unit"]), "collinear: z"),
        (lambda d: d.assign(z=d.groupby("unit")["y"].shift()), "lagged outcome"),
    ],
)
def test_bad_panels_are_refused_by_name(change, message):
    data, weights = simulated(15, 4, 0)
    with pytest.raises(bm.BayesMexError, match=message):
        dynamic(change(data), weights)


def test_the_balanced_part_is_the_panel_without_those_units():
    data, weights = simulated(30, 4, 1)
    holed = data.drop(index=33).assign(x=lambda d: d["x"].mask(d.index == 70))
    with pytest.warns(bm.BayesMexWarning):
        found = dynamic(holed, weights, missing="drop").estimate()
    keep = ~np.isin(np.arange(30), [3, 10])
    rest = [bm.Weights(w[keep][:, keep]).normalized("row") for w in weights]
    expected = dynamic(data[keep[data["unit"]]], rest).estimate()
    pd.testing.assert_series_equal(found.params, expected.params)
    assert "dropped: 3, 10" in " ".join(found.model.structure.frame.design.notes)


def test_regressors_of_the_initial_period_may_be_missing():
    data, weights = simulated(20, 3, 2)
    found = dynamic(data.assign(x=data["x"].where(data["t"] > 0)), weights).estimate()
    pd.testing.assert_series_equal(found.params, dynamic(data, weights).estimate().params)


def test_absorbed_regressors_are_named():
    data, weights = simulated(20, 3, 2)
    with pytest.warns(bm.BayesMexWarning, match="time-invariant.*area"):
        model = dynamic(data.assign(area=data["unit"] * 0.1), weights, "y ~ x + area")
    assert model.terms == ["x"]
    with pytest.warns(bm.BayesMexWarning, match="alike in all units.*oil"):
        model = dynamic(data.assign(oil=data["t"] ** 2), weights, "y ~ x + oil", time_effects=True)
    assert model.terms == ["x", "t[2]", "t[3]"]
