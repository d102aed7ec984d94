"""Codes, dashes, flags, footers and labels, as agencies and other programs write them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_mex as bm
from bayes_mex.data.read.sentinels import sentinels

RNG = np.random.default_rng(1)
INCOMES, AGES, RATINGS = (
    RNG.lognormal(10, 0.7, 300).round(),
    RNG.integers(18, 91, 300),
    RNG.integers(1, 6, 300),
)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (INCOMES, [-666666666]),
        (INCOMES, [-999999999, -888888888, -222222222]),
        (INCOMES, [-9999, 9999998, 9999999]),
        (INCOMES, [-8, -1]),
        (AGES, [998, 999]),
        (AGES, [-99]),
        (RATINGS, [77, 88, 99]),
        (RATINGS, [8, 9]),
        (RNG.normal(size=300), [float(np.float32(-999.9))]),
        (RNG.normal(size=300), [-32768]),
        (RNG.normal(size=300), [float(np.finfo("float32").min), 9.96921e36]),
    ],
)
def test_codes_for_missing_values_are_found(values, codes):
    assert sentinels(np.r_[values, codes, codes].astype(float)) == codes


@pytest.mark.parametrize(
    "values",
    [np.r_[AGES, 98, 99, 99], np.arange(1000), np.arange(-9, 10).repeat(2), [-1, 1] * 9, [-1, 0, 1, 2] * 9,
     [0, 1, 4, 9] * 9, [-5, -3, -1, 1, 3, 5] * 9, INCOMES * 1e20, np.r_[INCOMES, 5e6]],
)  # fmt: skip
def test_ordinary_values_are_no_codes(values):
    assert sentinels(np.asarray(values, dtype=float)) == []


def test_skewed_counts_seldom_pass_for_codes():
    samples = (
        RNG.negative_binomial(size, size / (size + mean), n)
        for size in (0.3, 1, 20)
        for mean in (1, 3, 20, 200)
        for n in (50, 500)
        for _ in range(40)
    )
    assert np.mean([bool(sentinels(sample.astype(float))) for sample in samples]) < 0.01


def test_a_model_names_a_code_and_its_remedy(columbus, tmp_path):
    absent, file = columbus["id"].isin([4, 20]), tmp_path / "tracts.csv"
    columbus.assign(inc=columbus["inc"].mask(absent, -666666666)).to_csv(file, index=False)
    with pytest.warns(bm.BayesMexWarning, match=r"inc is -666666666 in 2 rows \(4, 20\).*na=\[-666666666\]"):
        assert "-666666666" in str(bm.MESS("crime ~ inc", file, id="id").estimate())
    assert_array_equal(bm.read_table(file, na=[-666666666])["inc"].isna(), absent)
    bm.MESS("crime ~ hoval", file)
    with pytest.warns(bm.BayesMexWarning, match="inc is -666666666"):
        bm.MESS("crime ~ inc", pd.read_csv(file, dtype=str))


@pytest.mark.parametrize("code", [-999.9, -3.4028235e38, -3.40282e38])
@pytest.mark.parametrize("suffix", [".dta", ".parquet"])
def test_codes_in_single_precision(tmp_path, suffix, code):
    table, file = pd.DataFrame({"rain": np.float32([1.5, code, 2.5])}), tmp_path / f"rain{suffix}"
    table.to_stata(file) if suffix == ".dta" else table.to_parquet(file)
    assert_array_equal(bm.read_table(file, na=[code])["rain"], [1.5, np.nan, 2.5])


@pytest.mark.parametrize("mark", ["-", "–", "—", "--", ":", ": c", "...", "(X)", "**"])
def test_marks_among_numbers_are_missing(columbus, write, mark):
    rooms, absent = (columbus["hoval"] // 15 + 2).astype(int), columbus["id"] <= 27
    expected = np.polyfit(rooms[~absent], columbus["crime"][~absent], 1)[::-1]
    table = columbus.assign(rooms=rooms.astype(str).mask(absent, mark))
    for data in (table, write(table.to_csv(index=False))):
        with pytest.warns(bm.BayesMexWarning) as notices:
            assert_allclose(bm.MESS("crime ~ rooms", data, missing="drop").estimate().params[:2], expected)
        assert f"{mark!r} is taken as missing" in str(notices[0].message)
    assert len(bm.MESS("crime ~ factor(rooms)", table).terms) == table["rooms"].nunique()


def test_flags_leave_their_numbers(write):
    file = write("geo;rate;code\nDE1;7,5;1\nDE2;1.012,3 p;-\nDE3;:;2\nDE4;9,1 be;3\nDE5;4*;4\nDE6;5 (e);5\n")
    with pytest.warns(
        bm.BayesMexWarning, match="':' is taken as missing.*4 numbers, such as '1.012,3 p', lose their flags"
    ):
        table = bm.read_table(file, text=["code"])
    assert_array_equal(table["rate"], [7.5, 1012.3, np.nan, 9.1, 4, 5])
    assert table["code"][1] == "-"
    with pytest.raises(bm.BayesMexError, match="Remove the flag, footnote or unit") as refusal:
        bm.read_table(write("a,b\n1,2\n1,250000+\n1,3\n1,4\n1,5\n"))
    assert "na=" not in str(refusal.value)


@pytest.mark.parametrize("ids", ["1 2 3 4", "Ada Bay Cole Dale"])
@pytest.mark.parametrize(
    "footer",
    [
        "\nSource:,City planning office,\nNotes:,Thousands of dollars,",
        "\nNotes\n1. Income in thousands\n2. Provisional",
        "Source: City planning office,,\nLast updated 2020,,",
        "Last updated:,2020,\nSource: Census, tables 1, 2, 3 and 4",
        "Special value,,\n:,not available,\nAvailable flags:,,\np,provisional,",
        "Total,10,26\n* Estimated,,",
    ],
)
def test_footers_are_left_out(write, ids, footer):
    rows = "".join(f"{name},{at},{at + 4}\n" for at, name in enumerate(ids.split(), 1))
    with pytest.warns(bm.BayesMexWarning, match="left out"):
        assert bm.read_table(write(f"id,a,b\n{rows}{footer}\n"))["b"].tolist() == [5, 6, 7, 8]


def test_last_rows_without_values_are_data(write):
    assert bm.read_table(write("id,a,b\nAda,1,2\nBay,3,4\nNew York,,\nDale,,\n"))["id"].tolist()[2:] == [
        "New York",
        "Dale",
    ]


@pytest.fixture(scope="module")
def answers():
    rng = np.random.default_rng(1)
    region, x = rng.integers(0, 20, 600), rng.normal(size=600)
    latent = x + rng.normal(0, 0.7, 20)[region] + rng.logistic(size=600)
    rating = np.array([0, 2, 5])[np.digitize(latent, [-1, 1])]
    return pd.DataFrame({"region": region, "x": x, "rating": rating, "vote": 1 * (latent > 0)})


def estimate(outcome, data, family):
    return bm.Multilevel(f"{outcome} ~ x + (1 | region)", data, family=family).estimate()


@pytest.mark.parametrize(
    ("outcome", "family", "note"),
    [
        ("rating", "ordinal", "coded 0 = poor, 2 = fair, 5 = good"),
        ("rating", "gaussian", "coded 0 = poor, 2 = fair, 5 = good"),
        ("vote", "bernoulli", "1 for 'leave' and 0 for 'remain'"),
    ],
)
def test_labelled_stata_outcomes_are_their_codes(answers, tmp_path, outcome, family, note):
    labels = {"rating": {0: "poor", 2: "fair", 5: "good"}, "vote": {0: "remain", 1: "leave"}}
    answers.to_stata(file := tmp_path / "survey.dta", value_labels=labels)
    found = estimate(outcome, file, family)
    pd.testing.assert_series_equal(found.params, estimate(outcome, answers, family).params)
    assert note in str(found)
    assert_array_equal(bm.read_table(file, na=[5])["rating"].isna(), answers["rating"] == 5)


def test_the_order_of_an_ordinal_outcome_must_be_stated(answers):
    expected = estimate("rating", answers, "ordinal").params.to_numpy()
    text = answers.assign(rating=answers["rating"].map({0: "poor", 2: "fair", 5: "good"}))
    for kind in (pd.CategoricalDtype(["poor", "fair", "good"], ordered) for ordered in (True, False)):
        assert_allclose(estimate("rating", text.astype({"rating": kind}), "ordinal").params, expected)
    assert_allclose(
        estimate("factor(rating, levels=c('poor', 'fair', 'good'))", text, "ordinal").params, expected
    )
    grades = answers.assign(rating=pd.Categorical(5 - answers["rating"], [5, 3, 0], ordered=True))
    assert_allclose(estimate("rating", grades, "ordinal").params, expected)
    with pytest.warns(bm.BayesMexWarning, match="redundant given the cutpoints"):
        bm.Multilevel("rating ~ 0 + factor(x > 0) + (1 | region)", answers, family="ordinal")
    for data in (text, text.astype({"rating": "category"})):
        with pytest.raises(bm.BayesMexError, match="in no stated order"):
            estimate("rating", data, "ordinal")


@pytest.mark.parametrize("family", ["bernoulli", "gaussian"])
def test_two_valued_text_says_which_value_is_one(answers, family):
    expected, text = (
        estimate("vote", answers, family).params,
        answers.assign(vote=np.where(answers["vote"], "Yes", "no")),
    )
    with pytest.warns(bm.BayesMexWarning, match="1 for 'Yes' and 0 for 'no'"):
        assert_allclose(estimate("vote", text, family).params, expected)
    assert_allclose(estimate("I(vote == 'Yes')", text, family).params, expected)
    with pytest.warns(bm.BayesMexWarning, match="1 for 'no' and 0 for 'Yes'"):
        estimate("vote", text.astype({"vote": pd.CategoricalDtype(["Yes", "no"])}), family)


def test_tables_of_polars_and_arrow(columbus, contiguity):
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    data = columbus.assign(zone=np.where(columbus["cp"] == 1, "core", "rim"), rich=columbus["inc"] > 13)[::-1]
    links = contiguity.sparse.tocoo()
    edges = pd.DataFrame({"source": links.row + 1, "target": links.col + 1, "weight": links.data})

    def params(table, weights):
        return bm.SAR("crime ~ zone + hoval:rich", table, lag=weights, id="id").estimate().params

    expected = params(data, contiguity)
    for convert in (
        polars.from_pandas,
        lambda table: polars.from_pandas(table).lazy(),
        lambda table: arrow.Table.from_pandas(table, preserve_index=False),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    ):
        pd.testing.assert_series_equal(params(convert(data), convert(edges)), expected, atol=1e-7)
    table = polars.from_pandas(data)
    assert "zone[T.rim]" in params(table.cast({"zone": polars.Categorical}), contiguity)
    assert "zone[T.core]" in params(table.cast({"zone": polars.Enum(["rim", "core"])}), contiguity)
    for ids in (table["id"], arrow.array(data["id"])):
        assert bm.Weights(contiguity, ids).ids == data["id"].tolist()
