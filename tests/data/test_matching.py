"""Rows meet weights by id, and bad input is refused by name."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_mex as bm
from bayes_mex.data.read.ids import positions

FORMULA = "crime ~ inc + hoval"
SPELLINGS = {
    "int": int,
    "float": float,
    "text": str,
    "padded": "{:012}".format,
    "point": " {}.0 ".format,
    "nullable": int,
    "category": "{:012}".format,
}


def spelled(numbers, kind):
    return pd.Index(
        [SPELLINGS[kind](x) for x in numbers], dtype={"nullable": "Int64", "category": "category"}.get(kind)
    )


def alpha(data, weights, formula=FORMULA, **options):
    return bm.MESS(formula, data, lag=weights, **options).estimate().params["alpha_lag"]


@pytest.fixture(scope="module")
def clean(columbus, contiguity):
    return pytest.approx(alpha(columbus, contiguity, id="id"), abs=1e-7)


@pytest.mark.parametrize("ours", SPELLINGS)
@pytest.mark.parametrize("theirs", SPELLINGS)
@pytest.mark.parametrize("numbers", [[6037, 0, 36061000100, 1001], 7919 * np.arange(2000), np.arange(2000)])
def test_spellings_of_a_number_match(ours, theirs, numbers):
    found = positions(spelled([*numbers[::-1], 99_999_999, numbers[0]], ours), spelled(numbers, theirs))
    assert found.tolist() == [*range(len(numbers))[::-1], -1, 0]


def test_spelling_matters_where_it_tells_ids_apart():
    known = pd.Index(["01", "1", "02", "2A", "1.10", "Zu\u0308rich"])
    assert positions(pd.Index(["1", "01", "001", "2", "2A", "1.1", "Zürich"]), known).tolist() == [
        1,
        0,
        -1,
        2,
        3,
        -1,
        5,
    ]
    assert positions(pd.Index([1, 2]), known).tolist() == [-1, 2]
    assert positions(pd.Index([2**53 + 1]), pd.Index([str(2**53), str(2**53 + 1)])).tolist() == [1]
    many = pd.Index([*map(str, range(1500)), "07"])
    assert positions(many[::-1], many).tolist() == list(range(1501))[::-1]


@given(st.permutations(range(49)), st.sampled_from(list(SPELLINGS)), st.sampled_from(list(SPELLINGS)))
def test_order_and_spelling_change_no_estimate(columbus, contiguity, clean, order, ours, theirs):
    tracts = columbus["id"] + 6037101100
    weights = bm.Weights(contiguity.sparse, spelled(np.array(contiguity.ids) + 6037101100, theirs))
    assert alpha(columbus.assign(id=spelled(tracts, ours)).iloc[order], weights, id="id") == clean


def test_an_index_serves_when_it_holds_the_ids(columbus, contiguity, clean):
    shuffled = columbus.sample(frac=1, random_state=1)
    assert alpha(shuffled.set_index("id"), contiguity) == clean
    assert alpha(shuffled.set_index("id").rename_axis(None), contiguity) == clean
    assert alpha(shuffled.set_index("id"), contiguity, id="id") == clean
    assert alpha(both := shuffled.set_index(["cp", "id"]), contiguity, id="id") == clean
    assert both.index.names == ["cp", "id"] and "id" not in both


def test_weights_with_ids_are_never_matched_by_position(columbus, contiguity):
    contiguity = bm.Weights(contiguity.sparse, contiguity.ids)  # the file would name its column
    with pytest.raises(bm.BayesMexError, match="not position. Pass id='id'"):
        bm.MESS(FORMULA, columbus, lag=contiguity)
    with pytest.raises(bm.BayesMexError, match="Pass id='id'"):
        bm.MESS(FORMULA, columbus.set_index("cp"), lag=contiguity)
    # The row numbers equal the ids, but a column says otherwise.
    numbered = columbus.assign(id=np.arange(49)[::-1])
    for data in (numbered, numbered.sample(frac=1, random_state=1)):
        with pytest.raises(bm.BayesMexError, match="Pass id='id'"):
            bm.MESS(FORMULA, data, lag=bm.Weights(contiguity.sparse, range(49)))


def test_case_and_spaces_in_headings(columbus, contiguity, clean):
    data = columbus.rename(columns=lambda name: f" {name.upper()}")
    model = bm.MESS(FORMULA, data, lag=contiguity, id="id", contextual=["INC"])
    assert model.terms == ["Intercept", "inc", "hoval", "W_inc"]
    assert alpha(data, contiguity, id="id") == clean
    assert data.columns[0] == " ID"
    assert alpha(columbus.assign(INC=columbus["x"]), contiguity, id="id") == clean
    with pytest.raises(bm.BayesMexError, match="several columns named 'Inc'"):
        bm.MESS("crime ~ Inc", columbus.assign(INC=1))


@pytest.mark.parametrize("kind", ["row", "spectral", "none", "by hand", "rounded"])
def test_dropped_rows_leave_the_weights_too(columbus, kind):
    binary = bm.datasets.weights("columbus")
    full = binary.sparse.toarray()
    by_row = full / full.sum(axis=1, keepdims=True)
    given = {"none": binary, "by hand": by_row, "rounded": by_row.round(4)}.get(kind)
    keep = full[0] == 0  # all but the first unit's neighbours
    data = columbus.assign(inc=columbus["inc"].where(keep))
    with pytest.warns(bm.BayesMexWarning) as notices:
        model = bm.MESS(
            FORMULA, data, lag=binary.normalized(kind) if given is None else given, id="id", missing="drop"
        )
    assert [str(notice.message) for notice in notices] == [
        "2 of 49 rows have missing values in inc (rows 2, 3) and were dropped. Their neighbours lose those links, "
        "which biases the spatial terms towards zero. missing='integrate' keeps the rows that lack only the outcome.",
        "Dropping rows left 1 more island in the lag weights: 1.",
    ]
    part = full[keep][:, keep]
    divisor = {"none": 1, "spectral": np.linalg.eigvalsh(part)[-1]}.get(
        kind, np.maximum(part.sum(axis=1, keepdims=True), 1)
    )
    np.testing.assert_allclose(model.structure.lag.matrix.toarray(), part / divisor)
    summary = str(model.estimate().summary())
    assert "1 island (1)" in summary and "2 of 49 rows" in summary


def test_units_outside_an_edge_list_are_islands(columbus, contiguity):
    links = contiguity.sparse.tocoo()
    edges = pd.DataFrame({"source": links.row + 1, "target": links.col + 1}).query(
        "source != 7 and target != 7"
    )
    with pytest.warns(bm.BayesMexWarning, match="taken as islands: 7"):
        assert "1 island (7)" in repr(bm.MESS(FORMULA, columbus, lag=edges, id="id"))
    assert "1 island (7)" in repr(bm.MESS(FORMULA, columbus, lag=bm.Weights(edges, columbus["id"]), id="id"))


BAD = {
    "in the weights but not in the data: 49": lambda d: d[:48],
    "in the data but not in the weights: 77": lambda d: pd.concat([d, d[:1].assign(id=77)]),
    "the data but not in the weights: 50; .* not in the data: 1\\.": lambda d: d.assign(id=d.id + 1),
    "Duplicate ids in column 'id': 5": lambda d: d.replace({"id": {6: 5}}),
    "Duplicate ids in the data: 5, 05": lambda d: d.assign(id=d.id.astype(str).replace("6", "05")),
    "look rounded": lambda d: d.assign(id=(d.id + 36061000100).astype("float32")),
    r"1 ids are missing in column 'id' \(rows 3": lambda d: d.assign(id=d.id.where(d.id != 3)),
    r"missing values in inc \(rows 3\).*missing='drop'": lambda d: d.assign(inc=d.inc.where(d.id != 3)),
    r"missing values in hoval \(rows 4\)": lambda d: d.assign(
        hoval=d.hoval.astype(str).where(d.id != 4, ".")
    ),
    "inc is infinite or undefined in rows 3": lambda d: d.assign(inc=d.inc.where(d.id != 3, np.inf)),
    "crime is infinite": lambda d: d.assign(crime=d.crime.where(d.id != 3, -np.inf)),
    "collinear: hoval is a combination of Intercept, inc": lambda d: d.assign(hoval=3 - 1e6 * d.inc),
    "collinear: inc is a combination of Intercept": lambda d: d.assign(inc=2.5),
    "inc is too large": lambda d: d.assign(inc=d.inc * 1e200),
    "inc is zero in every row": lambda d: d.assign(inc=0),
    "outcome crime is constant": lambda d: d.assign(crime=7),
    "several columns named 'inc'": lambda d: d.rename(columns={"open": "inc"}),
    "id='id' is not a column": lambda d: d.drop(columns="id"),
    "DataFrame or a file's path": lambda d: d.to_numpy(),
}


@pytest.mark.parametrize("cause", BAD)
@pytest.mark.parametrize("model", ["MESS", "SAR"])
def test_bad_input(columbus, contiguity, model, cause):
    with pytest.raises(bm.BayesMexError, match=cause):
        getattr(bm, model)(FORMULA, BAD[cause](columbus), lag=contiguity, id="id")


def test_other_mismatches(columbus, contiguity):
    with pytest.raises(bm.BayesMexError, match="48 rows and no ids"):
        bm.MESS(FORMULA, columbus, lag=contiguity.sparse[:48, :48])
    with pytest.raises(bm.BayesMexError, match="not in the data: 49"):
        bm.MESS(FORMULA, columbus[:48].set_index("id"), lag=contiguity)
    with pytest.raises(bm.BayesMexError, match="row numbers from 0"):
        bm.MESS(
            FORMULA, columbus, lag=bm.Weights.from_points(columbus[["x", "y"]], 3, degrees=False), id="id"
        )
    with pytest.raises(bm.BayesMexError, match="case of their letters"):
        bm.Weights({"AL": ["GA"], "GA": []}, ["al", "GA"])
