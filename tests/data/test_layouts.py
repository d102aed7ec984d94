"""Columbus's neighbours, as other programs lay them out, and weights made from other weights."""

import json
import string

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.csgraph
from numpy.testing import assert_allclose, assert_array_equal

import bayes_mex as bm
from bayes_mex.cli.main import main

MATRIX = bm.Weights(bm.datasets.weights("columbus"), range(1, 50)).sparse.toarray().astype(int)
MATRIX[6], MATRIX[:, 6] = 0, 0  # an island
IDS = bm.datasets.load("columbus")["neigno"].to_numpy()
LISTS = {int(own): IDS[row > 0].tolist() for own, row in zip(IDS, MATRIX, strict=True)}
LETTERS = [first + last for first in ("", "A") for last in string.ascii_uppercase]
SQUARE = pd.DataFrame(MATRIX, IDS, IDS)


def read(source, **options):
    return bm.Weights(source, IDS, **options).sparse.toarray()


def lines(first, entry, mark=" "):
    entries = [entry(own, len(named), mark.join(map(str, named))) for own, named in LISTS.items()]
    return "\n".join([first, *entries, ""])


TEXTS = {
    "inla.graph": lines("49", "{} {} {}".format),
    "inla.txt": lines("49", "{}\t{}\t{}".format).replace("\n", "\r\n"),
    "nlist.txt": lines("49", "{0} {2}".format),
    "named.txt": lines("49 columbus neigno", "{0} {2}".format),
    "gal.txt": lines("0 49 columbus neigno", "{} {}\n{}".format),
    "short_gal.txt": lines("49", "{} {}\n{}".format),
    "counts.csv": lines("id,count,neighbours", "{},{},{}".format, ","),
    "colons.txt": lines("", "{0}: {2}".format, ", "),
    "networkx.adjlist": lines("# a comment", "{0} {2}".format),
    "ragged.csv": lines("id,neighbours", "{0},{2}".format, ","),
    "blanks.csv": lines("id,borders", "{0},{2}".format),
    "ids_last.csv": lines("borders,id", "{2},{0}".format),
    "like_edges.csv": lines("id,neighbor", '{0},"{2}"'.format, ", "),
    "counted.csv": lines("id,n_neighbours,neighbours", '{},{},"[{}]"'.format, ", "),
    "spdep.csv": lines(
        "id,nb", lambda own, count, named: f'{own},"c({named})"' if count else f"{own},0", ", "
    ),
    "wide.csv": pd.DataFrame([dict(enumerate(named)) for named in LISTS.values()], LISTS)
    .add_prefix("nb")
    .rename_axis("id")
    .to_csv(),
    "lists.json": json.dumps(LISTS),
    "weights.json": json.dumps({own: dict.fromkeys(named, 1) for own, named in LISTS.items()}),
    "write_table.csv": SQUARE.to_csv(index_label=False),
    "spmat.txt": "49\n" + SQUARE.to_csv(sep=" ", header=False),
    "dashes.csv": SQUARE.astype(str).mask(np.eye(49, dtype=bool), "-").to_csv(),
    "diagonal.csv": SQUARE.mask(np.eye(49, dtype=bool)).to_csv(),
    "import_delimited.csv": SQUARE.set_axis([f"v{at}" for at in range(2, 51)], axis=1).to_csv(
        index_label="v1"
    ),
    "import_excel.csv": SQUARE.set_axis(LETTERS[1:50], axis=1).to_csv(index_label="A"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_layouts(write, name):
    assert_array_equal(read(write(TEXTS[name], name)), MATRIX)


@pytest.mark.parametrize("name", ["inla.graph", "nlist.txt", "lists.json"])
def test_lists_that_are_cut_short_are_refused(write, name):
    for size in range(20, len(TEXTS[name]) - 1, 7):
        with pytest.raises(bm.BayesMexError):
            read(write(TEXTS[name][:size], name))


def test_a_column_of_lists_and_names_with_spaces(write):
    assert_array_equal(read(pd.DataFrame({"id": IDS, "neighbours": LISTS.values()})), MATRIX)
    states = write("state,borders\nNew York,New Jersey; Vermont\nNew Jersey,New York\nVermont,New York\n")
    assert_array_equal(bm.Weights(states).sparse.toarray(), [[0, 1, 1], [1, 0, 0], [1, 0, 0]])


def test_lettered_columns_go_by_position_when_told(columbus):
    sheet = pd.DataFrame(MATRIX, columns=LETTERS[:49])
    with pytest.raises(bm.BayesMexError, match="by_position=True"):
        bm.MESS("crime ~ inc", columbus, lag=sheet)
    assert_array_equal(read(sheet, by_position=True), MATRIX)


@pytest.mark.parametrize("sparse", [False, True])
def test_version_4_of_matlab(tmp_path, sparse):
    values = scipy.sparse.csc_array(1.0 * MATRIX) if sparse else 1.0 * MATRIX
    scipy.io.savemat(tmp_path / "w.mat", {"W": values}, format="4")
    assert_array_equal(read(tmp_path / "w.mat"), MATRIX)


@pytest.mark.parametrize("suffix", [None, ".csv", ".xlsx"])
@pytest.mark.parametrize(
    ("sheet", "notice"),
    [
        (SQUARE.mask(SQUARE == 0), "empty cells"),
        (SQUARE.assign(Total=MATRIX.sum(axis=1)), "total"),
        (SQUARE.rename_axis("id").reset_index().assign(degree=MATRIX.sum(axis=1)), "total"),
        (pd.concat([SQUARE, SQUARE.sum().to_frame("Sum").T]), "total"),
        (pd.concat([SQUARE, SQUARE.sum().to_frame("All").T]).assign(All=lambda t: t.sum(axis=1)), "total"),
    ],
    ids=["blank zeros", "column", "unnamed column", "row", "both"],
)
def test_spreadsheets(tmp_path, sheet, notice, suffix):
    pytest.importorskip("openpyxl")
    source = sheet if suffix is None else tmp_path / f"w{suffix}"
    if suffix is not None:
        (sheet.to_csv if suffix == ".csv" else sheet.to_excel)(source, index="id" not in sheet)
    with pytest.warns(bm.BayesMexWarning, match=notice):
        assert_array_equal(read(source), MATRIX)


def test_doubtful_matrices_are_refused():
    with pytest.raises(bm.BayesMexError, match="missing or infinite"):
        read(SQUARE.mask(np.eye(49, k=9, dtype=bool)))
    with pytest.raises(bm.BayesMexError, match="sums of the others"):
        bm.Weights(
            np.block([[MATRIX, MATRIX.sum(1)[:, None]], [MATRIX.sum(0), MATRIX.sum()]]), diagonal="drop"
        )


@pytest.mark.parametrize("half", [np.triu, np.tril])
def test_half_a_matrix(half):
    turned = pd.DataFrame(half(MATRIX), IDS, IDS).sample(frac=1, random_state=1)
    for source in (half(MATRIX), scipy.sparse.csr_array(half(MATRIX)), turned):
        with pytest.warns(bm.BayesMexWarning, match="one triangle.*undirected=True"):
            read(source)
        assert_array_equal(read(source, undirected=True), MATRIX)
        assert_array_equal(read(source, undirected=False), half(MATRIX))


def test_rows_in_single_precision_sum_to_one():
    exact = bm.Weights(MATRIX).normalized("row").sparse.toarray()
    for stored in (exact.astype("float32"), exact.round(7)):
        assert bm.Weights(stored).scaling == "row-normalised"
        assert_allclose(read(stored), exact, rtol=1e-14)
    assert_array_equal(read(exact.round(3)), exact.round(3))


def test_subset():
    weights, at = bm.Weights(MATRIX, IDS), np.r_[30:10:-1, 2]
    part = MATRIX[at][:, at]
    assert_array_equal(weights.subset(IDS[at].astype(str)).sparse.toarray(), part)
    assert weights.subset(IDS[at]).ids == IDS[at].tolist()
    scaled = weights.normalized("row").subset(IDS[at]).sparse.toarray()
    assert_allclose(scaled, part / np.maximum(part.sum(axis=1, keepdims=True), 1))
    assert weights.subset(IDS > 1030).ids == IDS[IDS > 1030].tolist()
    assert bm.Weights(MATRIX).subset(at).ids is None
    for units, cause in (
        ([1005, 7], "7 are not in"),
        ([], "no units"),
        (pd.Series(IDS > 1030), "List the ids"),
    ):
        with pytest.raises(bm.BayesMexError, match=cause):
            weights.subset(units)


@pytest.mark.parametrize("order", [1, 2, 3, 40])
def test_higher_orders_are_shortest_paths(order):
    directed = MATRIX * (np.random.default_rng(1).random((49, 49)) < 0.7)
    steps, weights = scipy.sparse.csgraph.shortest_path(directed), bm.Weights(directed).normalized("row")
    assert_array_equal(weights.higher_order(order).sparse.toarray(), steps == order)
    assert_array_equal(
        weights.higher_order(order, inclusive=True).sparse.toarray(), (steps > 0) & (steps <= order)
    )


def test_orders_and_subsets_in_a_specification(columbus, write, capsys):
    write(columbus[:30].to_csv(index=False), "part.csv")
    entry = 'file = "bundled:columbus/contiguity.gal", order = 2, inclusive = true, subset = "id", normalize = "row"'
    file = write(f'formula = "crime ~ inc"\ndata = "part.csv"\nlag = {{ {entry} }}\n', "model.toml")
    steps = scipy.sparse.csgraph.shortest_path(
        bm.Weights(bm.datasets.weights("columbus"), range(1, 50)).sparse
    )
    assert main(["estimate", str(file)]) == 0
    assert (
        f"30 units, {np.isin(steps[:30, :30], (1, 2)).sum()} links, row-normalised" in capsys.readouterr().out
    )
