"""Seeded properties of the readers: what is written comes back, and damage gives our error."""

import contextlib
import csv

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_mex as bm
from tests.support import expects

IDS = st.one_of(
    st.lists(kind, min_size=4, max_size=9, unique=True)
    for kind in (
        st.integers(0, 40),
        st.integers(10**10, 10**11),
        st.integers(1, 99_999).map("{:05}".format),
        st.text("NAZB", min_size=2, max_size=2),
        st.text("aéŁ北_-", min_size=1, max_size=4),
    )
)


@st.composite
def networks(draw):
    ids, rng = draw(IDS), np.random.default_rng(draw(st.integers(0, 999)))
    n = len(ids)
    linked = (rng.random((n, n)) < 0.3) | np.roll(np.eye(n, dtype=bool), 1, axis=1)
    np.fill_diagonal(linked, False)
    return ids, linked * rng.lognormal(0, 5, (n, n))


def edges(ids, matrix):
    links = [(ids[i], ids[j], matrix[i, j]) for i, j in np.argwhere(matrix)]
    return pd.DataFrame(links, columns=["source", "target", "weight"])


def gal(path, ids, matrix):
    named = ([str(ids[j]) for j in np.flatnonzero(row)] for row in matrix)
    entries = "".join(
        f"{own} {len(others)}\n{' '.join(others)}\n" for own, others in zip(ids, named, strict=True)
    )
    path.write_text(f"0 {len(ids)} layer id\n{entries}", encoding="utf-8")


def gwt(path, ids, matrix):
    body = edges(ids, matrix).to_csv(sep=" ", header=False, index=False, lineterminator="\n")
    path.write_text(f"{len(ids)}\n{body}", encoding="utf-8")


WRITERS = {
    "w.gal": gal,
    "w.gwt": gwt,
    "w.kwt": gwt,
    "w.mtx": lambda path, ids, matrix: scipy.io.mmwrite(path, scipy.sparse.coo_array(matrix)),
    "edges.csv": lambda path, *network: edges(*network).to_csv(path, index=False),
    "german.csv": lambda path, *network: edges(*network).to_csv(
        path, sep=";", decimal=",", encoding="utf-16"
    ),
    "square.csv": lambda path, ids, matrix: pd.DataFrame(matrix, ids, ids).iloc[::-1].to_csv(path),
    "w.mat": lambda path, ids, matrix: scipy.io.savemat(path, {"W": scipy.sparse.csc_array(matrix)}),
    "square.xlsx": lambda path, ids, matrix: pd.DataFrame(matrix, ids, ids).to_excel(path),
    "edges.dta": lambda path, *network: edges(*network).to_stata(path, write_index=False, version=118),
    "edges.parquet": lambda path, *network: edges(*network).to_parquet(path),
}
TEXT = list(WRITERS)[:7]
SPLINTERS = st.one_of(
    st.binary(max_size=3),
    st.sampled_from(
        [b"\n", b'"', b",", b" ", b"-1", b"1e999", b"nan", b"9" * 9, b"9" * 30, b"\n\n", b";", b"0x1"]
    ),
)
DAMAGE = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), SPLINTERS), min_size=1, max_size=3)


def garble(path, damage):
    raw = path.read_bytes()
    for place, length, splinter in damage:
        at = int(place * len(raw))
        raw = raw[:at] + splinter + raw[at + length :]
    path.write_bytes(raw)


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=25)
@given(networks())
def test_weights_that_are_written_come_back(tmp_path, name, network):
    ids, matrix = network
    WRITERS[name](tmp_path / name, ids, matrix)
    read = bm.Weights(tmp_path / name, ids, values="weights").sparse.toarray()
    np.testing.assert_allclose(read, matrix > 0 if name == "w.gal" else matrix, rtol=1e-15)


@pytest.mark.parametrize("name", TEXT)
@settings(max_examples=60)
@given(networks(), DAMAGE)
@expects(".*The file may be cut short", ".* is not UTF-8", "(?s).* left out", ".* empty cells", "No link of")
def test_garbled_weights_are_refused_or_are_valid_weights(tmp_path, name, network, damage):
    WRITERS[name](path := tmp_path / name, *network)
    garble(path, damage)
    with contextlib.suppress(bm.BayesMexError):
        matrix = bm.Weights(path, values="weights").sparse
        assert np.isfinite(matrix.data).all() and not matrix.diagonal().any() and matrix.shape[0] < 100


@pytest.mark.parametrize("name", [*TEXT, "w.mat"])
@expects(".*The file may be cut short", ".* is not UTF-8")
def test_truncation_at_every_byte(tmp_path, name):
    """Formats that state their size refuse any loss of a link. A list can only yield its first links."""
    ids, matrix = [11, 22, 33, 44], np.array([[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]])
    WRITERS[name](path := tmp_path / name, ids, matrix)
    whole = path.read_bytes()
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        with contextlib.suppress(bm.BayesMexError):
            read = bm.Weights(path, ids, values="weights").sparse.toarray()
            is_list = name in ("w.gwt", "w.kwt", "edges.csv", "german.csv")
            assert (read <= matrix).all() if is_list else (read == matrix).all()


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_array])
def test_a_matlab_file_with_any_byte_damaged(tmp_path, form):
    scipy.io.savemat(path := tmp_path / "w.mat", {"W": form(1 - np.eye(3))})
    whole, refused = path.read_bytes(), 0
    for at in range(124, len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 8]) + whole[at + 1 :])
        try:
            assert np.isfinite(bm.Weights(path).sparse.data).all()
        except bm.BayesMexError:
            refused += 1
    assert refused > 40


@st.composite
def tables(draw):
    n = draw(st.integers(1, 12))
    kinds = {
        "count": st.integers(-(10**12), 10**12),
        "share": st.floats(allow_infinity=False).filter(lambda x: x != 0),
        "name": st.text('abé北 ,;"\n', max_size=6).map("k{}z".format),
        "flag": st.booleans(),
    }
    order = draw(st.permutations(list(kinds)))
    return pd.DataFrame({name: draw(st.lists(kinds[name], min_size=n, max_size=n)) for name in order})


FORMS = st.fixed_dictionaries(
    {
        "sep": st.sampled_from(",;\t|"),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
        "decimal": st.sampled_from(".,"),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "na_rep": st.sampled_from(["", "NA", "."]),
    }
)


@settings(max_examples=100)
@given(tables(), FORMS)
def test_tables_that_are_written_come_back(tmp_path, table, form):
    table.to_csv(path := tmp_path / "table.csv", index=False, **form)
    pd.testing.assert_frame_equal(
        bm.read_table(path, decimal=form["decimal"]), table, check_dtype=False, check_exact=True
    )


@settings(max_examples=200)
@given(tables(), FORMS, DAMAGE, st.floats(0, 2))
@expects(
    ".*The file may be cut short", ".* is not UTF-8", "(?s).* was left out", "In column .* taken as missing"
)
def test_garbled_or_truncated_tables_are_refused_or_are_tables(tmp_path, table, form, damage, share):
    table.to_csv(path := tmp_path / "table.csv", index=False, **form)
    garble(path, damage)
    path.write_bytes((raw := path.read_bytes())[: int(share * len(raw))])
    with contextlib.suppress(bm.BayesMexError):
        assert len(bm.read_table(path)) >= 1
