"""The TOML forms of tables and weights, and the command `check`."""

import re

import numpy as np
import pandas as pd
import pytest

import bayes_mex as bm
from bayes_mex.cli.main import main
from bayes_mex.cli.specification import Specification
from tests.support import ROOT, expects

COLUMBUS = 'formula = "crime ~ inc + hoval"\nid = "id"\n'
BUNDLED = 'data = "bundled:columbus/data.csv"\n'
GAL = 'lag = { file = "bundled:columbus/contiguity.gal", normalize = "row" }\n'
PANEL = 'formula = "log(gsp) ~ unemp"\nunit = "state"\ntime = "year"\ndata = "table.csv"\n'


@pytest.fixture
def run(capsys):
    def run(*words):
        status = main([str(word) for word in words])
        out, err = capsys.readouterr()
        return status, re.sub(" +", " ", out), err

    return run


def test_an_awkward_file_gives_the_clean_result(run, write, columbus, tmp_path):
    clean = run("estimate", write(COLUMBUS + BUNDLED + GAL, "clean.toml"))
    assert clean[0] == 0 and "-0.479" in clean[1]
    table = columbus.assign(id=columbus["id"].map("{:05}".format), town="Łódź").rename(columns=str.upper)[
        ::-1
    ]
    path = write(("Kriminalität\n\n" + table.to_csv(sep=";", decimal=",", index=False)).encode("cp1250"))
    spec = COLUMBUS + GAL + 'data = { file = "table.csv", encoding = "cp1250" }'
    assert run("estimate", write(spec.encode("utf-16"), "spec.toml")) == clean
    assert run("estimate", tmp_path / "clean.toml", "--data", path, "--encoding", "cp1250") == clean
    links = bm.datasets.weights("columbus").sparse.tocoo()
    pairs = "".join(f"{i + 1} {j + 1} {i + j}\n" for i, j in zip(links.row, links.col, strict=True))
    flags = ["estimate", tmp_path / "clean.toml", "--weights", write("49\n" + pairs, "w.gwt")]
    assert run(*flags)[0] == 2 and run(*flags, "--values", "binary") == clean


def test_weights_from_shapes_points_and_edges(tmp_path, columbus, write):
    pd.concat([columbus.assign(year=year) for year in (1, 2)]).to_csv(tmp_path / "panel.csv")
    write("a,b,c\n1,2,4\n2,3,5\n", "edges.csv")
    reader = Specification({"data": "panel.csv", "unit": "id"}, tmp_path)
    shapes, places = "bundled:columbus/shapes.geojson", "bundled:columbus/data.csv"
    near = bm.Weights.from_points(
        columbus, band=3, min_neighbours=2, coordinates=["x", "y"], degrees=False, id="id"
    )
    edges = bm.Weights({1: {2: 4}, 2: {1: 4, 3: 5}, 3: {2: 5}} | {i: [] for i in range(4, 50)})
    rule = {"band": 3, "min_neighbours": 2, "degrees": False}
    for entry, expected in (
        ({"geometry": shapes, "contiguity": "rook"}, bm.Weights.from_geometry(shapes, "rook", id="id")),
        ({"points": ["x", "y"], "normalize": "row", **rule}, near.normalized("row")),
        ({"points": places, "coordinates": ["x", "y"], **rule}, near),
        ({"file": "edges.csv", "columns": ["a", "b", "c"], "undirected": True, "ids": "id"}, edges),
    ):
        weights = reader.weights(entry, "lag")
        assert weights.ids == expected.ids
        np.testing.assert_array_equal(weights.sparse.toarray(), expected.sparse.toarray())


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (
            BUNDLED + 'lag = { file = "bundled:columbus/contiguity.gal", normalise = "row" }',
            "mean 'normalize'",
        ),
        (BUNDLED + 'lag = { file = "a.gal", geometry = "a.shp" }', "exactly one"),
        (BUNDLED + 'lag = { points = ["x", "z"], k = 3 }', "'z' is not a column"),
        (BUNDLED + 'lag = { points = ["x", "y"], k = "3", degrees = false }', "whole number"),
        (BUNDLED + "lag = 3", "path in quotes"),
        ('data = { file = "bundled:columbus/data.csv", sheat = 1 }', "mean 'sheet'"),
        ('data = "C:\\data\\table.csv"', "single quotes"),
    ],
)
@pytest.mark.parametrize("command", ["estimate", "check"])
def test_a_mistake_is_one_message(run, write, command, keys, cause):
    status, _, err = run(command, write(COLUMBUS + keys, "spec.toml"))
    assert status == 2 and err.startswith("error: ") and err.count("\n") == 1 and cause in err


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_passes_the_check(run, path):
    status, out, _ = run("check", path)
    assert status == 0 and "Missing values:" in out and "No problems" in out


def facts(out, *expected):
    assert [line for line in expected if line not in out] == []


def test_check_describes_a_cross_section_that_is_refused(run, write):
    write("id,y,x\n1,1,\n2,2,inf\n3,NA,4\n3,4,5\n5,5,6\n9,6,7\n")
    write("6\n1 2\n1 2\n2 2\n1 3\n3 0\n4 1\n5\n5 1\n4\n6 0\n", "w.gal")
    spec = write('formula = "y ~ x"\ndata = "table.csv"\nid = "id"\nlag = "w.gal"', "spec.toml")
    status, out, err = run("check", spec)
    assert status == 2 and "self-links at 1" in err
    facts(
        out, "in 2 of 6 rows (y 1, x 1)", "Infinite values: x 1", "Duplicate ids: 1 (3)", "Islands: 2 (3, 6)"
    )
    facts(out, "Components: 3, the largest of 3", "1 of 5 links are not returned", "Matches: 4 of 5")
    facts(out, "Only in data: 1 (9)", "Only in weights: 2 (4, 6)")


@pytest.mark.parametrize("model", ["static_panel", "dynamic_panel"])
def test_check_describes_an_unbalanced_panel(run, write, model):
    table = bm.datasets.load("munnell")
    write(pd.concat([table.drop(index=[1, 2]), table.tail(1)]).to_csv(index=False))
    spec = write(PANEL + f'model = "{model}"\nlag = "bundled:munnell/contiguity.gal"', "spec.toml")
    status, out, _ = run("check", spec)
    assert status == 2
    facts(out, "48 units, 17 periods", "2 rows absent, such as AL in 1971, AL in 1972", "1 (WY in 1986)")
    facts(out, "Symmetry: symmetric", "Matches: 48 of 48")


def test_check_describes_groups_and_levels(run, write):
    write("id,class,y,f1\n1,a,1,2\n2,a,3,3\n3,b,2,4\n4,b,5,3\n5,c,4,\n")
    write("source,target\n1,2\n2,3\n3,4\n", "edges.csv")
    write("3\na 1\nb\nb 1\na\nd 0\n", "w.gal")
    start = 'formula = "y ~ 1"\ndata = "table.csv"\n'
    network = start + 'model = "network"\nid = "id"\ngroup = "class"\n'
    status, out, _ = run("check", write(network + 'lag = "edges.csv"', "spec.toml"))
    assert status == 2
    facts(out, "3 groups with rows: 1 to 2", "Across groups: 1 links", "1 (5), taken as islands")
    facts(run("check", write(network + 'lag = { friends = ["f1"] }', "spec.toml"))[1], "5 units, 3 links")
    levels = start + 'model = "multilevel"\nlevels = [{ column = "class", weights = "w.gal" }]'
    status, out, _ = run("check", write(levels, "spec.toml"))
    assert status == 2
    facts(out, "Weights: level class", "Only in data: 1 (c)", "Only in weights: 1 (d)")


MODELS = {
    "Network": ("log(pc_turnout) ~ pc_income", "elect80", {"group": "state", "id": "id", "stray": "drop"}),
    "StaticPanel": ("log(gsp) ~ unemp", "munnell", {"unit": "state", "time": "year"}),
    "DynamicPanel": ("log(gsp) ~ unemp", "munnell", {"unit": "state", "time": "year"}),
    "TransformedPanel": ("gsp ~ unemp", "munnell", {"unit": "state", "time": "year"}),
    "Multilevel": ("log(pc_turnout) ~ pc_income", "elect80", {"levels": ["state", "division"]}),
}


@pytest.mark.parametrize("name", MODELS)
@expects(".* ties of the lag network")
def test_every_model_takes_other_headings_and_an_index(name):
    formula, dataset, options = MODELS[name]
    if name not in ("TransformedPanel", "Multilevel"):
        options = options | {"lag": bm.datasets.weights(dataset).normalized("row")}
    clean = bm.datasets.load(dataset)
    awkward = clean.rename(columns=lambda column: f"{column.upper()} ")
    awkward["STATE "] = awkward["STATE "].mask(awkward.index % 3 == 0, awkward["STATE "] + " ")
    awkward = awkward.astype({"YEAR ": float} if "year" in clean else {})
    models = [
        getattr(bm, name)(formula, data, **options)
        for data in (clean, awkward, clean.set_index(list(clean)[:2]))
    ]
    for model in models[1:]:
        assert repr(model) == repr(models[0]) and model.terms == models[0].terms
        np.testing.assert_array_equal(
            model.structure.frame.design.matrix, models[0].structure.frame.design.matrix
        )


def test_regions_and_the_moran_test_take_other_headings():
    counties, regions = bm.datasets.load("elect80"), bm.datasets.load("elect80", "regions")
    levels = [bm.Level("state", bm.datasets.weights("elect80", "states")), bm.Level("division")]
    panel, borders = bm.datasets.load("munnell"), bm.datasets.weights("munnell")
    results = [
        (
            repr(
                bm.Multilevel(
                    "pc_turnout ~ pc_income", counties, levels=levels, regions=regions.rename(columns=case)
                )
            ),
            bm.moran_test(
                "gsp ~ emp", panel.rename(columns=case), weights=[borders], unit="state", time="year"
            ).statistic,
        )
        for case in (str.lower, str.upper)
    ]
    assert results[0] == results[1]
