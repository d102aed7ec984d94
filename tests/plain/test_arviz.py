import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.results import run
from tests.plain.models import CROSS, MODELS
from tests.plain.support import fitted, watched_fit
from tests.support import expects


@expects("Pareto k", "The fits .* gave warnings")
def test_arviz_summarises_and_compares():
    fits = {name: fitted(name).fit for name in ("mess", "sar")}
    exported = {name: fit.to_arviz(seed=0) for name, fit in fits.items()}
    summary = az.summary(exported["mess"], round_to="none")
    assert summary.loc["alpha_lag", "mean"] == pytest.approx(fits["mess"].draws()["alpha_lag"].mean())
    assert list(az.compare(exported).index) == list(bm.compare(fits).index)


@pytest.mark.parametrize("name", ["mess", "poisson"])
def test_arviz_plots_the_predictions(name):
    import matplotlib
    import matplotlib.pyplot as plt

    matplotlib.use("agg")
    exported = fitted(name).fit.to_arviz(draws=50, seed=0)
    assert exported["posterior_predictive"]["y"].dtype.kind == ("i" if name == "poisson" else "f")
    (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(exported)
    assert plt.gcf().axes[0].has_data()
    plt.close("all")


def test_a_large_fit_is_thinned_and_says_so(monkeypatch):
    fit = fitted("mess").fit
    monkeypatch.setattr(run, "MOST_CELLS", 2 * 40 * len(CROSS))
    with pytest.warns(bm.BayesMexWarning, match="thinned to 40 of the 300"):
        exported = fit.to_arviz()
    for group in ("posterior", "sample_stats", "log_likelihood", "posterior_predictive"):
        assert exported[group].sizes["draw"] == 40
    kept = np.linspace(0, 299, 40).round().astype(int)
    assert_allclose(exported["posterior"]["sigma"], fit.idata["posterior"]["sigma"][:, kept])
    assert_allclose(exported["log_likelihood"]["y"], fit.log_likelihood()[:, kept], atol=1e-6)
    assert fit.to_arviz(draws=300)["posterior"].sizes["draw"] == 300


def test_the_export_shares_nothing_with_the_fit():
    fit = fitted("mess").fit
    fit.to_arviz()["posterior"]["sigma"].values[:] = 0
    assert fit.idata["posterior"]["sigma"].min() > 0


def test_held_parameters_are_constant_data():
    fit = watched_fit(MODELS["mess"](), hyper="fixed").fit
    exported = fit.to_arviz(seed=0)
    assert float(exported["constant_data"]["sigma"]) == fit.estimate.params["sigma"]
    assert list(exported["posterior"].data_vars) == list(exported["prior"].data_vars) == ["beta"]


def test_a_flat_prior_has_no_draws():
    closed_form = MODELS["multilevel"]().fit(hyper="fixed", seed=1, progress=False)
    assert not hasattr(closed_form.to_arviz(draws=20), "prior")
    assert not hasattr(fitted("static").fit.to_arviz(draws=20), "prior_predictive")
