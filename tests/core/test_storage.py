import io
import json
import pickle
import subprocess
import sys

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.results.encoding import decode, encode
from bayes_mex.specifications import KINDS
from tests.support import ROOT, SHORT_CHAINS, expects

SAVED = sorted((ROOT / "tests" / "saved").glob("format-*/*.nc"))
WITH_OPTIONS = sorted((ROOT / "tests" / "saved").glob("format-*/options/*.nc"))


@expects(".* rows have missing values", "The fit dropped 1 of these 49", "Pareto k", SHORT_CHAINS)
def test_a_saved_fit_answers_as_the_original(columbus, contiguity, tmp_path):
    names = {str(i): f"tract/{i}é" for i in contiguity.ids}
    data = columbus.assign(
        id=columbus["id"].astype(str).map(names), cp=pd.Categorical(columbus["cp"], [1, 0])
    )
    data.loc[3, "inc"] = np.nan
    w = bm.Weights(contiguity.sparse, ids=list(names.values()))
    model = bm.MESS(
        "crime ~ I(inc/hoval) + scale(hoval) + cp", data, lag=w, contextual=True, id="id", missing="drop"
    )
    fit = model.fit(200, seed=1, progress=False)
    fit.save(tmp_path / "fit.nc")
    again = bm.load(tmp_path / "fit.nc")
    assert (str(again), str(again.estimate), again.notes) == (str(fit), str(fit.estimate), fit.notes)
    pd.testing.assert_frame_equal(again.impacts(), fit.impacts())
    assert again.loo().elpd == pytest.approx(fit.loo().elpd)
    changed = data.assign(hoval=data["hoval"] + 1)
    xr.testing.assert_allclose(again.predict(changed, seed=1), fit.predict(changed, seed=1))
    again.save(tmp_path / "fit.nc")
    assert_allclose(
        arviz.from_netcdf(tmp_path / "fit.nc").posterior["alpha_lag"], fit.idata["posterior"]["alpha_lag"]
    )
    assert [file.name for file in tmp_path.iterdir()] == ["fit.nc"]


def test_any_flipped_bit_is_noticed(columbus_fit, tmp_path):
    columbus_fit.save(file := tmp_path / "fit.nc")
    content = file.read_bytes()
    for at in np.linspace(0, len(content) - 17, 100).astype(int):
        file.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
        with pytest.raises(bm.BayesMexError, match="damaged"):
            bm.load(file)


def test_every_type_of_column_survives():
    dates = pd.date_range("2020-01-01", periods=3)
    table = pd.DataFrame(
        {
            "big": [36061000100, 2, 2**60 + 1],
            "flag": [True, False, True],
            "unsure": pd.array([True, None, False], dtype="boolean"),
            "text": ["NA", None, "007"],
            "ordered": pd.Categorical(["low", "high", "low"], ["low", "high"], ordered=True),
            "date": dates,
            "zoned": dates.tz_localize("Europe/Paris"),
            "quarter": pd.period_range("2011Q3", periods=3, freq="Q"),
        },
        index=pd.Index(["a", "b", "c"], name="key"),
    )
    arrays = {}
    pd.testing.assert_frame_equal(decode(encode(table, arrays), arrays), table, check_index_type=False)


def test_a_model_can_be_sent_to_another_process(columbus_model):
    assert pickle.loads(pickle.dumps(columbus_model)).estimate().loglik == columbus_model.estimate().loglik


def test_every_model_has_a_saved_file_to_keep_readable():
    assert {file.stem for file in SAVED} >= set(KINDS)


@pytest.mark.parametrize("file", SAVED + WITH_OPTIONS, ids=lambda file: f"{file.parent.name}/{file.stem}")
@expects("Some log-likelihoods vary")
def test_files_of_every_released_format_open(file):
    fit, expected = bm.load(file), pd.read_csv(io.StringIO(file.with_suffix(".csv").read_text()), index_col=0)
    assert_allclose(fit.summary()["mean"], expected["mean"][:-1], rtol=1e-9)
    assert fit.waic().elpd == pytest.approx(expected["mean"]["waic"], rel=1e-6)
    assert np.isfinite(fit.predict(draws=2)).all()


def test_a_fit_opens_in_a_process_that_has_not_used_its_model():
    code = "import sys, bayes_mex as bm; print(*(bm.load(file).model.kind for file in sys.argv[1:]))"
    opened = subprocess.run([sys.executable, "-c", code, *SAVED], capture_output=True, text=True, check=True)
    assert opened.stdout.split() == [file.stem for file in SAVED]


@expects("Pareto k")
@pytest.mark.parametrize(
    ("kind", "elpd"),
    [("network", -195.5020897), ("multilevel", 131.4107609), ("transformed_panel", -2428.2424158)],
)
def test_files_of_format_1_keep_their_loo(kind, elpd):
    assert bm.load(ROOT / "tests" / "saved" / "format-1" / f"{kind}.nc").loo().elpd == pytest.approx(
        elpd, abs=1e-6
    )


@pytest.mark.parametrize("name", ["formula", "panel", "ordinal"])
@expects("Some log-likelihoods vary")
def test_files_of_format_1_keep_what_their_arguments_meant(name, tmp_path):
    folder = ROOT / "tests" / "saved" / "format-1" / "conventions"
    expected, fit = json.loads((folder / "expected.json").read_text())[name], bm.load(folder / f"{name}.nc")
    fit.save(tmp_path / "again.nc")
    for each in (fit, bm.load(tmp_path / "again.nc")):
        assert each.model.terms == pickle.loads(pickle.dumps(each.model)).terms == expected["terms"]
        assert each.waic().elpd == pytest.approx(expected["waic"], rel=1e-7)
        first = each.predict(noise=False).mean(("chain", "draw"))[0]
        assert float(first) == pytest.approx(expected["first_prediction"], rel=1e-9)


def test_a_large_fit_is_saved_in_pieces(columbus_fit, tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_mex.results.storage._PIECE", 1000)
    columbus_fit.save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").draws().equals(columbus_fit.draws())
