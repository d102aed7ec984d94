"""Every source of weights gives the same matrix, and bad ones are refused by name."""

import h5py
import libpysal
import networkx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import bayes_mex as bm

IDS = [30, 10, 20, 40]
W = np.array([[0, 2, 0.5, 0], [1, 0, 0, 0], [0, 3, 0, 4], [5, 0, 0, 0]])
LINKS = [(IDS[i], IDS[j], W[i, j]) for i, j in np.argwhere(W)]
EDGES = pd.DataFrame(LINKS, columns=["source", "target", "weight"])
SQUARE = pd.DataFrame(W, IDS, IDS)
LINES = "".join(f"{a} {b} {value}\n" for a, b, value in LINKS)
GAL = "30 2\n10 20\n10 1\n30\n20 2\n10 40\n40 1\n30\n"
NEIGHBOURS = {a: {b: v for source, b, v in LINKS if source == a} for a in IDS}


def dense(source, ids=IDS, **options):
    return bm.Weights(source, ids, **options).sparse.toarray()


def digraph():
    graph = networkx.DiGraph()
    graph.add_weighted_edges_from(LINKS[::-1])
    return graph


OBJECTS = {
    "array": lambda: W,
    "lists": W.tolist,
    "csc": lambda: scipy.sparse.csc_matrix(W),
    "coo": lambda: scipy.sparse.coo_array(W),
    "edge list": lambda: EDGES[::-1],
    "other headings": lambda: EDGES.set_axis([" From", "TO", "Weight"], axis=1),
    "ids spelled in two ways": lambda: EDGES.assign(
        source=EDGES.source.map("{:04}".format), target=EDGES.target * 1.0
    ),
    "labelled frame": lambda: SQUARE.iloc[[2, 0, 3, 1], ::-1],
    "bare frame": lambda: pd.DataFrame(W),
    "dict": lambda: NEIGHBOURS,
    "networkx": digraph,
    "libpysal W": lambda: libpysal.weights.W(
        {a: list(b) for a, b in NEIGHBOURS.items()}, {a: list(b.values()) for a, b in NEIGHBOURS.items()}
    ),
    "libpysal Graph": lambda: libpysal.graph.Graph.from_weights_dict(NEIGHBOURS),
    "adjacency": lambda: libpysal.graph.Graph.from_weights_dict(NEIGHBOURS).adjacency,
    "Weights": lambda: bm.Weights(EDGES),
}


@pytest.mark.parametrize("kind", OBJECTS)
def test_objects(kind):
    np.testing.assert_array_equal(dense(OBJECTS[kind]()), W)


FILES = {
    "edges.csv": lambda path: EDGES.to_csv(path, index=False),
    "indexed.csv": lambda path: EDGES.to_csv(path, sep=";", decimal=","),
    "edges.xlsx": lambda path: EDGES.to_excel(path, index=False),
    "edges.parquet": EDGES.to_parquet,
    "edges.dta": lambda path: EDGES.to_stata(path, write_index=False),
    "square.csv": SQUARE.iloc[:, ::-1].to_csv,
    "cornered.csv": SQUARE.rename_axis("fips").to_csv,
    "from_r.csv": SQUARE.add_prefix("X").iloc[::-1].to_csv,
    "headed.csv": lambda path: SQUARE.iloc[::-1, ::-1].to_csv(path, index=False),
    "bare.csv": lambda path: np.savetxt(path, W, delimiter=","),
    "bare.txt": lambda path: np.savetxt(path, W),
    "spmat.txt": lambda path: path.write_text(
        "4\n" + SQUARE[::-1].iloc[:, ::-1].to_csv(sep=" ", header=False)
    ),
    "square.xlsx": SQUARE.iloc[::-1].to_excel,
    "square.dta": SQUARE.add_prefix("m").iloc[::-1].to_stata,
    "counted.dta": SQUARE.set_axis(["v1", "v2", "v3", "v4"], axis=1).to_stata,
    "coordinate.mtx": lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_array(W)),
    "array.mtx": lambda path: scipy.io.mmwrite(path, W),
    "dense.mat": lambda path: scipy.io.savemat(path, {"W": W, "n": 4, "y": np.ones((4, 1)), "about": "text"}),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"W": scipy.sparse.csc_array(W)}, do_compression=True),
    "plain.kwt": lambda path: path.write_text("0 4 layer id\n" + LINES),
}


@pytest.mark.parametrize("name", FILES)
def test_files(tmp_path, name):
    FILES[name](tmp_path / name)
    np.testing.assert_array_equal(dense(tmp_path / name), W)


@pytest.mark.parametrize("header", ["4", "0 4 my layer fips", "\n4"])
def test_gal_with_either_header(write, header):
    weights = bm.Weights(write(f"{header}\n{GAL}".replace("\n", " \r\n").encode("utf-16"), "w.GAL"))
    assert weights.ids == IDS
    np.testing.assert_array_equal(weights.sparse.toarray(), W > 0)


def test_gal_islands_wrapped_lines_and_spelling(write):
    weights = bm.Weights(write("5\n01 0\n\nNA 0\n1e+05 2\n01\nNA\n7 1\n100000\n8 0", "w.gal"))
    assert weights.islands == ["01", "NA", "8"]
    assert np.argwhere(weights.sparse.toarray()).tolist() == [[2, 0], [2, 1], [3, 2]]


@pytest.mark.parametrize(("name", "header"), [("w.gwt", "0 4 layer id\n"), ("w.gwt", "4\n"), ("w.dat", "")])
def test_a_third_column_may_hold_distances(write, name, header):
    with pytest.raises(bm.BayesMexError, match="distances.*values='binary'"):
        bm.Weights(path := write(header + LINES, name))
    np.testing.assert_array_equal(dense(path, values="weights"), W)
    np.testing.assert_array_equal(dense(path, values="binary"), W > 0)
    np.testing.assert_array_equal(dense(path, values="inverse"), np.divide(1, W, where=W > 0, out=0 * W))


def test_gwt_that_leaves_no_doubt_or_has_islands_or_zero_distances(write):
    assert dense(write("3\n1 2 0.5\n1 3 0.5\n2 1 1\n3 1 1\n", "w.gwt"), [1, 2, 3])[0].tolist() == [
        0,
        0.5,
        0.5,
    ]
    path = write("3\n1 2 0\n2 1 0\n", "w.gwt")
    assert dense(path, [1, 2, 3], values="binary").tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    with pytest.raises(bm.BayesMexError, match="distances of 1, 2 are zero"):
        bm.Weights(path, values="inverse")


def test_a_kernel_loses_its_diagonal(write):
    with pytest.warns(bm.BayesMexWarning, match="on itself"):
        np.testing.assert_array_equal(dense(write("4\n10 10 1\n" + LINES, "w.kwt")), W)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
def test_symmetric_matrix_market(tmp_path, form):
    scipy.io.mmwrite(tmp_path / "w.mtx", form(W + W.T), symmetry="symmetric")
    np.testing.assert_array_equal(dense(tmp_path / "w.mtx"), W + W.T)


def test_matlab_variables_and_version_73(tmp_path):
    scipy.io.savemat(path := tmp_path / "w.mat", {"A": W.T, "B": W})
    with pytest.raises(bm.BayesMexError, match=r"A \(4 × 4\), B.*variable="):
        bm.Weights(path)
    np.testing.assert_array_equal(dense(path, variable="B"), W)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["full"], columns = W.T, scipy.sparse.csc_array(W)
        file["thin/data"], file["thin/ir"], file["thin/jc"] = columns.data, columns.indices, columns.indptr
        file["thin"].attrs["MATLAB_sparse"] = 4
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for variable in ("full", "thin"):
        np.testing.assert_array_equal(dense(path, variable=variable), W)


@pytest.mark.filterwarnings("ignore:::libpysal")
@pytest.mark.parametrize(
    "name", ["virginia_queen.gal", "baltim_k4.gwt", "juvenile.gwt", "wmat.mtx", "stl.gal"]
)
def test_files_of_geoda_and_pysal_read_as_in_libpysal(name):
    path = libpysal.examples.get_path(name)
    theirs = libpysal.io.open(path).read()
    ours = dense(path, theirs.id_order, values="weights")
    np.testing.assert_allclose(ours, theirs.sparse.toarray())


def test_names_that_r_and_stata_change(write):
    path = write("id,new_york,NA,St..Louis\nSt. Louis,3,0,0\nNew York,0,1,2\nNA,1,0,0\n")
    assert dense(path, ["New York", "NA", "St. Louis"]).tolist() == [[0, 1, 2], [1, 0, 0], [3, 0, 0]]


def test_edge_lists_with_namibia_or_without_a_header(write):
    for header in ("source,target\n", "", "Borders\n\norigin,destination\n"):
        path = write(header + "NA,ZA\nZA,NA\nNA,BW\nBW,NA\nBW,ZA\n")
        assert dense(path, ["NA", "ZA", "BW", "MG"]).sum(axis=1).tolist() == [2, 1, 2, 0]


def test_a_column_that_may_hold_weights_is_not_ignored_silently():
    edges = EDGES.rename(columns={"weight": "trade"})
    with pytest.warns(bm.BayesMexWarning, match="'trade'"):
        np.testing.assert_array_equal(dense(edges), W > 0)
    np.testing.assert_array_equal(dense(edges, columns=["target", "source", "trade"]), W.T)
    with pytest.raises(bm.BayesMexError, match="distances"):
        bm.Weights(EDGES.rename(columns={"weight": "distance"}))


def test_pairs_that_are_listed_once(contiguity):
    upper = scipy.sparse.triu(contiguity.sparse).tocoo()
    edges = pd.DataFrame({"source": upper.row, "target": upper.col})
    with pytest.warns(bm.BayesMexWarning, match="undirected=True"):
        bm.Weights(edges)
    assert bm.Weights(edges, undirected=False).sparse.nnz == 115
    np.testing.assert_array_equal(dense(edges, range(49), undirected=True), contiguity.sparse.toarray() > 0)
    with pytest.raises(bm.BayesMexError, match="30, 10 have different weights"):
        bm.Weights(W, IDS, undirected=True)


def test_islands_of_graphs_are_kept():
    graph = networkx.Graph([("a", "b")])
    graph.add_node("c")
    for source in (graph, libpysal.graph.Graph.from_dicts({"a": ["b"], "b": ["a"], "c": []})):
        weights = bm.Weights(source)
        assert weights.islands == ["c"] and weights.sparse.nnz == 2
        assert str(weights) == "3 units, 2 links, row-normalised, 1 island (c)"


def test_normalising_changes_no_source():
    given = scipy.sparse.csr_array(W)
    weights = bm.Weights(given)
    np.testing.assert_allclose(weights.normalized("row").sparse.toarray(), W / W.sum(axis=1, keepdims=True))
    radius = np.abs(np.linalg.eigvals(W)).max()
    np.testing.assert_allclose(weights.normalized("spectral").sparse.toarray(), W / radius)
    bm.Weights(given, values="inverse"), bm.Weights(weights, values="binary")
    for matrix in (given, weights.sparse):
        np.testing.assert_array_equal(matrix.toarray(), W)
    assert weights.ids is None


def test_self_links():
    with pytest.raises(bm.BayesMexError, match="self-links at 10, 40.*diagonal='drop'"):
        bm.Weights(W + np.diag([0, 1, 0, 1]), IDS)
    np.testing.assert_array_equal(dense(W + np.diag([np.inf, 1, 0, np.nan]), diagonal="drop"), W)


@pytest.mark.parametrize(
    ("source", "ids", "cause"),
    [
        (np.ones((4, 2)), None, "square.*from_points"),
        (np.zeros((0, 0)), None, "empty"),
        ([[0, 1], [1]], None, "cannot be made"),
        (None, None, "cannot be made"),
        (W * 1j, None, "complex"),
        (np.where(W == 3, np.nan, W), IDS, "weights of 20 are missing or infinite"),
        (np.where(W == 5, np.inf, W), IDS, "weights of 40 are missing or infinite"),
        (W, [1, 2, 3], "3 ids for weights with 4 rows"),
        (W, [1, 2, 2, 3], "Duplicate ids in ids: 2"),
        (W, [1, 2, None, 3], "missing"),
        (W, "abcd", "list or a column"),
        (EDGES, [10, 20, 30], "in the weights but not in ids: 40"),
        (pd.concat([EDGES, EDGES.tail(1)]), None, "repeats 1 link: 40 → 30"),
        (EDGES.assign(weight=[1, 2, "high", 4, 5, 6]), None, "'high'.*row 2"),
        (EDGES.assign(target=[10, None, 30, 10, 40, 30]), None, "lacks a source or a target in rows 1"),
        (EDGES.set_axis(["a", "b", "c"], axis=1), None, "source and target.*a, b, c"),
        (SQUARE.rename(columns={40: 41}), None, "rows 40 have no column"),
        ({"a": ["b"]}, None, "no entry of their own: b"),
    ],
)
def test_bad_objects(source, ids, cause):
    with pytest.raises(bm.BayesMexError, match=cause):
        bm.Weights(source, ids)


MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("w.gal", GAL.replace("30 2", "id n"), "first line"),
        ("w.gal", "5\n" + GAL, "states 5 units but lists 4"),
        ("w.gal", "4\n" + GAL.replace("10 20", "10"), "Line 2 .* announces 2"),
        ("w.gal", "4\n" + GAL.replace("10 40", "10 50"), "no entry of their own: 50"),
        ("w.gal", "4\n" + GAL.replace("40 1\n30", "10 1\n30"), "Duplicate ids.*10"),
        ("w.gal", "4\n" + GAL.replace("10 40", "40 40"), "repeats 1 link: 20 → 40"),
        ("w.gal", "4\n" + GAL.replace("10 40", "20 40"), "self-links at 20"),
        ("w.gal", "2\nNew York 1\nOhio\nOhio 1\nNew York\n", "Line 2 .* no space inside the id"),
        ("w.gal", "4\n1 1\n2\n2 2\n1 12\n12 2\n2 3\n3 1\n1", "without a line break"),
        ("w.gwt", "3\n" + LINES, "states 3 units but names 4"),
        ("w.gwt", "4\n" + LINES[:-5], "Line 7 .* 2 fields"),
        ("w.gwt", "4\n" + LINES.replace("0.5", "far"), "Line 3 .* 'far'"),
        ("w.mtx", MARKET + "2 2 3\n1 2 1\n", "states 3 entries but has 1"),
        ("w.mtx", MARKET + "%\n2 2 1\n0 1 1\n", "Line 4 .* outside 1 to 2"),
        ("w.mtx", MARKET + "2 3 0\n", "square"),
        ("w.mat", "MATLAB 5.0 MAT-file", "cut short"),
        ("w.csv", "source,target\n1,2\n2,NA\n", "Line 3 .* no target"),
        ("w.csv", "source,target,weight\n1,2,1\n\n2,1,x\n", "'x'.*line 4"),
        ("w.csv", ",a,b\na,0,1\nb,,0\n", "weights of b are missing"),
        ("w.csv", "id,v1,v2,v3\n2,0,0,1\n1,0,0,1\n3,1,1,0\n", "ids or positions"),
    ],
)
def test_bad_files(write, name, content, cause):
    with pytest.raises(bm.BayesMexError, match=cause):
        bm.Weights(write(content, name))
