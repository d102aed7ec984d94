"""Results survive failing writes, damaged fits are named as such, and text stays text."""

import csv
import errno
import io
import os
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import bayes_mex as bm
from bayes_mex.data.read.output import csv_text, write_text
from bayes_mex.results import storage
from bayes_mex.results.encoding import decode, encode
from tests.support import expects


@pytest.fixture(scope="module")
def saved(columbus_fit, tmp_path_factory):
    columbus_fit.save(path := tmp_path_factory.mktemp("saved") / "fit.nc")
    return path.read_bytes()


@pytest.mark.parametrize("share", [0, 0.001, 0.1, 0.5, 0.999])
def test_a_truncated_fit(saved, write, share):
    with pytest.raises(bm.BayesMexError, match="damaged, or is not a saved fit"):
        bm.load(write(saved[: int(share * len(saved))], "fit.nc"))


def test_a_fit_with_one_damaged_bit_is_never_loaded(saved, write):
    path = write(saved, "fit.nc")
    with h5py.File(path) as file:
        names = ["posterior/beta", "posterior/sigma", "bayes_mex/manifest", "bayes_mex/array_1"]
        places = [file[name].id.get_chunk_info(0).byte_offset + 9 for name in names]
    places += [saved.index(b"Intercept"), *range(0, len(saved) - 100, len(saved) // 50)]
    for at in places:
        path.write_bytes(saved[:at] + bytes([saved[at] ^ 4]) + saved[at + 1 :])
        with pytest.raises(bm.BayesMexError, match="damaged"):
            bm.load(path)


def test_a_later_format_and_other_files(saved, write):
    with h5py.File(path := write(saved, "fit.nc"), "r+") as file:
        file.attrs["bayes_mex_format_version"] = storage.FORMAT_VERSION + 1
    with pytest.raises(bm.BayesMexError, match=f"format version {storage.FORMAT_VERSION + 1}.*Upgrade"):
        bm.load(path)
    with h5py.File(path, "r+") as file:
        del file.attrs["bayes_mex_format_version"]
    with pytest.raises(bm.BayesMexError, match="not a fit saved by bayes_mex"):
        bm.load(path)
    with pytest.raises(bm.BayesMexError, match="not a saved fit"):
        bm.load(write("a,b\n1,2\n"))


def test_a_stored_formula_runs_no_code(columbus_fit, tmp_path, monkeypatch):
    trace = tmp_path / "trace"
    monkeypatch.setitem(columbus_fit.model.arguments, "formula", f"crime ~ open('{trace.as_posix()}', 'w')")
    columbus_fit.save(tmp_path / "fit.nc")
    with pytest.raises(bm.BayesMexError, match=r"calls open\(\)"):
        bm.load(tmp_path / "fit.nc")
    assert not trace.exists()


@pytest.mark.parametrize("stage", ["write", "flush", "rename"])
@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failing_write_leaves_earlier_results(columbus_fit, tmp_path, monkeypatch, stage, fault):
    def fail(*arguments, **_):
        if stage == "write":
            with open(arguments[0], "wb") as partial:
                partial.write(b"half")
        raise fault

    writers = {"fit.nc": columbus_fit.save, "summary.csv": lambda path: write_text(path, "new")}
    for name in writers:
        (tmp_path / name).write_text("earlier")
    owner, *names = {
        "write": (Path, "open", "write_text"),
        "flush": (os, "fsync"),
        "rename": (Path, "replace"),
    }[stage]
    for name in names:
        monkeypatch.setattr(owner, name, fail)
    for name, writer in writers.items():
        with (
            pytest.raises(bm.BayesMexError, match="No space.*unchanged")
            if fault.args
            else pytest.raises(KeyboardInterrupt)
        ):
            writer(tmp_path / name)
    monkeypatch.undo()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(writers, "earlier")


def test_names_never_become_spreadsheet_formulas():
    names = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=A1"]
    table = pd.DataFrame({"=head": names, "mean": -1.5}, index=pd.Index(names, name="=index"))
    header, *rows = csv.reader(io.StringIO(csv_text(table)))
    assert header == ["'=index", "'=head", "mean"]
    assert rows == [[f"'{name}", f"'{name}", "-1.5"] for name in names]


@pytest.mark.parametrize("index", [None, "ID", ["ID", "CP"]])
@expects(".* rows have missing values")
def test_stored_arguments_resolve_as_the_originals(columbus, contiguity, index):
    data = columbus.rename(columns=str.upper).assign(
        ID=columbus["id"].map("{:05}".format),
        INC=columbus["inc"].astype(str).mask(columbus["id"] == 9, "."),
        HOVAL=columbus["hoval"].astype(object),
        ZONE=pd.Categorical(["b", "a"] * 24 + ["a"], ["b", "a"]),
        FLAG=pd.array([True, False, False] * 16 + [None], dtype="boolean"),
        CODE=pd.Series([1994, 1995, 1995, 1996] * 12 + [1994], dtype=object),
    )
    formula = "crime ~ inc + hoval + zone + flag + factor(code)"
    model = bm.MESS(
        formula, data.set_index(index) if index else data, lag=contiguity, id="id", missing="drop"
    )
    again = bm.MESS(**decode(encode(model.arguments, arrays := {}), arrays))
    assert again.terms == model.terms and model.terms[-1] == "factor(code)[T.1996]"
    np.testing.assert_array_equal(again.structure.frame.regressors, model.structure.frame.regressors)
    assert (again.structure.lag.matrix != model.structure.lag.matrix).nnz == 0 and len(
        again.structure.frame.design.y
    ) == 47
