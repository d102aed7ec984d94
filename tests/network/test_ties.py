import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_mex as bm
from bayes_mex.cli.main import main
from bayes_mex.studies.designs.network import simulated_schools
from tests.network.samples import draw
from tests.support import ROOT, data_file

WIDE = pd.DataFrame(
    {
        "id": [11, 12, 13, 21, 22],
        "school": list("aaabb"),
        "friend1": [12, 13, None, 22, 21],
        "friend2": [13, None, None, None, None],
    }
)
LONG = pd.DataFrame({"source": [11, 11, 12, 21, 22], "target": [12, 13, 13, 22, 21]})
MATRIX = [[0, 1, 1, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 0, 0], [0, 0, 0, 0, 1], [0, 0, 0, 1, 0]]


@pytest.mark.parametrize(
    "lists",
    [
        {"friends": "friend*"},
        {"friends": ["friend2", "friend1"]},
        {"edges": LONG},
        {"edges": LONG.astype(str)},
    ],
)
def test_wide_and_long_lists_give_one_network(lists):
    weights = bm.nominations(WIDE, id="id", group="school", **lists)
    assert_array_equal(weights.sparse.toarray(), MATRIX)
    assert weights.ids == list(WIDE["id"]) and weights.islands == [13]


def test_names_serve_as_ids_and_blanks_are_skipped():
    people = pd.DataFrame({"first": ["Bo", "Al", " "], "second": ["Cy", "", None]}, index=["Al", "Bo", "Cy"])
    assert_array_equal(
        bm.nominations(people, friends=["first", "second"]).sparse.toarray(),
        [[0, 1, 1], [1, 0, 0], [0, 0, 0]],
    )


def test_stray_nominations_are_counted_and_shown_or_dropped():
    table = WIDE.assign(friend3=[21, 99, 13, 98, None])
    message = "2 involve people outside.*12 → 99, 21 → 98.*1 name oneself.*13 → 13.*1 cross groups.*11 → 21"
    with pytest.raises(bm.BayesMexError, match=f"Of the 9 .*{message}.*stray='drop'"):
        bm.nominations(table, id="id", friends="friend*", group="school")
    with pytest.warns(bm.BayesMexWarning, match=message):
        weights = bm.nominations(table, id="id", friends="friend*", group="school", stray="drop")
    assert_array_equal(weights.sparse.toarray(), MATRIX)


def test_repeats_count_once_and_weights_are_kept():
    with pytest.warns(bm.BayesMexWarning, match="4 nominations repeat"):
        weights = bm.nominations(WIDE.assign(friend3=WIDE["friend1"]), id="id", friends="friend*")
    assert_array_equal(weights.sparse.toarray(), MATRIX)
    weighted = LONG.assign(weight=[1, 2, 3, 4, 5])
    assert_array_equal(bm.nominations(WIDE, id="id", edges=weighted).sparse.data, [1, 2, 3, 4, 5])
    with pytest.raises(bm.BayesMexError, match="one weight"):
        bm.nominations(WIDE, id="id", edges=pd.concat([weighted] * 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either friends="),
        ({"friends": "friend*", "edges": LONG}, "either friends="),
        ({"friends": "pal*"}, "matches no column"),
        ({"friends": []}, "empty"),
        ({"edges": WIDE}, "source and target"),
        ({"edges": LONG, "stray": "keep"}, "'error', 'drop'"),
    ],
)
def test_bad_lists_are_explained(options, message):
    with pytest.raises(bm.BayesMexError, match=message):
        bm.nominations(WIDE, id="id", **options)


def test_the_model_refuses_or_drops_stray_ties_and_normalises_again():
    sample = draw()
    n = len(sample.w)
    wider = np.pad(np.sign(sample.w), (0, 1))
    wider[0, 50] = wider[60, 3] = wider[7, n] = 1
    lag = bm.Weights(wider, ids=range(n + 1)).normalized("row")
    data = sample.data.assign(id=range(n))
    with pytest.raises(
        bm.BayesMexError, match=f"lag network, 1 involve.*7 → {n}.*2 cross groups.*0 → 50, 60 → 3"
    ):
        sample.model(data=data, lag=lag, id="id")
    with pytest.warns(bm.BayesMexWarning, match="were dropped"):
        estimate = sample.model(data=data, lag=lag, id="id", stray="drop").estimate("transformation")
    assert_allclose(estimate.params, sample.model().estimate().params, atol=1e-8)
    assert "2 cross groups" in " ".join(repr(estimate).split())


def test_real_ties_between_villages_are_counted():
    data = bm.read_table(data_file("external/china_insurance/data.csv"))
    files = [data_file(f"external/china_insurance/{name}.csv") for name in ("edges", "edges_between")]
    with pytest.raises(bm.BayesMexError, match="750 cross groups"):
        bm.nominations(data, id="id", group="group", edges=pd.concat(map(pd.read_csv, files)))


def test_the_example_data_are_those_of_their_generator():
    made = simulated_schools(np.random.default_rng(1)).astype(float)
    assert_allclose(pd.read_csv(ROOT / "models" / "network_simulated.csv"), made)


@pytest.mark.parametrize(
    ("name", "shown"), [("network", "direct robust"), ("network_random", "sigma_school")]
)
def test_the_examples_run(name, shown, capsys):
    assert main(["estimate", str(ROOT / "models" / f"{name}.toml")]) == 0
    assert shown in capsys.readouterr().out


def test_a_specification_reads_edge_lists(tmp_path, capsys):
    sample = draw()
    sample.data.rename_axis("id").to_csv(tmp_path / "people.csv")
    for name, matrix in (("w", sample.w), ("m", sample.m)):
        pd.DataFrame(np.argwhere(matrix), columns=["source", "target"]).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    (tmp_path / "model.toml").write_text(
        'model = "network"\nformula = "y ~ x1 + x2"\ndata = "people.csv"\nid = "id"\ngroup = "group"\n'
        'lag = { edges = "w.csv", normalize = "row" }\nerror = { file = "m.csv", normalize = "row" }\n'
        '[estimate]\napproach = "transformation"\n'
    )
    assert main(["estimate", str(tmp_path / "model.toml")]) == 0
    assert f"{sample.model().estimate().loglik:,.3f}" in capsys.readouterr().out
