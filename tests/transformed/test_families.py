"""Regressors whose family is not the outcome's. The dense likelihood's own tests have such cases too."""

import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats

import bayes_mex as bm
from bayes_mex.cli.main import main
from bayes_mex.components.draws import Draws
from tests.support import ROOT, SHORT_CHAINS, expects
from tests.transformed.dense import CASES, Dense, h, panel


def test_the_default_is_the_outcomes_family():
    plain, named = (
        Dense(transform="dualpower", **options).model.estimate()
        for options in ({}, {"regressor_transform": "dualpower"})
    )
    assert str(named) == str(plain)
    pd.testing.assert_frame_equal(named.cov, plain.cov)


def test_only_a_lambda_that_serves_dual_powers_alone_is_bounded():
    data = panel().assign(x=lambda d: 1 / d.x)  # its Box-Cox lambda is -0.4
    options = {"transform": "dualpower", "regressor_transform": "boxcox"}
    separate, common = Dense(data, power="separate", **options).model, Dense(data, **options).model
    assert separate.priors["lambda"].startswith("HalfNormal")
    assert separate.priors["lambda_x"].startswith("Normal") and common.priors["lambda"].startswith("Normal")
    found = separate.estimate()
    assert found.profile_interval(name="lambda_x")[1] < 0 < found.profile_interval()[0]
    assert common.estimate().profile_interval()[1] < 0


@pytest.mark.parametrize(
    ("name", "forms", "laws"),
    [
        ("signed regressor", ["log", "linear"], {2: 1}),
        ("dual outcome", ["log"], {1: 0.5, 2: 0.5}),
        ("dual regressor, common", ["log"], {1: 1}),
    ],
)
def test_form_tests_refer_to_the_law_of_their_families(name, forms, laws):
    dense = CASES[name]()
    found = dense.model.estimate()
    tests, logged = found.form_tests(), Dense(dense.data, **dense.options | {"power": 0}).model.estimate()
    statistic = 2 * (found.loglik - logged.loglik)
    expected = sum(share * scipy.stats.chi2.sf(statistic, df) for df, share in laws.items())
    assert list(tests.index) == forms
    assert tests.loc["log", "p_value"] == pytest.approx(expected, rel=1e-5, abs=0)


def test_new_rows_are_transformed_by_the_regressors_family():
    dense = CASES["signed regressor"]()
    structure, p = dense.model.structure, dense.model.estimate().params.copy()
    p[["sigma", "sigma_unit", "sigma_time"]] = 1e-9
    rows = pd.DataFrame({"unit": 99, "time": [0, 1, 2], "x": [-1.5, 0.0, 4.0], "z": 0.0})
    means = structure.simulate(Draws(p.to_frame().T), structure.frame.changed(rows), None)[0]
    values = p["Intercept"] + p["x"] * h("yeojohnson", rows["x"].to_numpy(), p["lambda_x"])
    assert means == pytest.approx(scipy.special.inv_boxcox(values, p["lambda"]), rel=1e-6)
    positive = Dense(transform="yeojohnson", regressor_transform="boxcox").model
    with pytest.raises(bm.BayesMexError, match="Box-Cox.*x is zero or negative in 2 rows"):
        positive.structure.frame.changed(rows)


def test_the_command_takes_the_key(tmp_path, capsys):
    text = (ROOT / "models" / "transformed.toml").read_text()
    (file := tmp_path / "model.toml").write_text(f'regressor_transform = "yeojohnson"\n{text}')
    assert main(["estimate", str(file)]) == 0
    assert "Box-Cox of gsp; Yeo-Johnson of pcap, pc, emp" in capsys.readouterr().out


@pytest.mark.study
@expects(SHORT_CHAINS, "Pareto k", "Some log-likelihoods vary")
def test_a_fit_is_compared_saved_and_reported(tmp_path):
    dense = CASES["signed regressor"]()
    fit = dense.model.fit(500, 2, seed=1, progress=False)
    assert fit.diagnostics["table_error"] < 1e-3
    for name, truth in {"lambda": 0.4, "lambda_x": 0.6}.items():
        assert abs(fit.draws()[name].mean() - truth) < 3 * fit.draws()[name].std()
    assert list(fit.elasticities()["mean"]) == pytest.approx(
        list(fit.estimate.elasticities()["estimate"]), abs=fit.elasticities()["sd"].min()
    )
    robust = dense.model.fit(500, 2, seed=1, robust=True, rescale=True, progress=False)
    assert robust.draws()["lambda_x"].std() == pytest.approx(robust.estimate.std_errors["lambda_x"], rel=0.15)
    logged = Dense(dense.data, **dense.options | {"power": {"lambda_x": 0}}).model
    assert bm.compare({"log": logged.fit(500, 2, seed=1, progress=False), "free": fit}).index[0] == "free"

    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.impacts(), fit.impacts())
    assert np.array_equal(loaded.predict(dense.data[:5], seed=0), fit.predict(dense.data[:5], seed=0))
    loaded.report(tmp_path / "report.html")
    assert "Box-Cox of y; Yeo-Johnson of x" in (tmp_path / "report.html").read_text()
