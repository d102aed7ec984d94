import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.backend import density, regression
from bayes_mex.components.priors import FAMILIES, as_prior
from bayes_mex.results.diagnostics import convergence, sampler_problems
from tests.plain.models import HEAVY, LAG
from tests.support import SHORT_CHAINS, expects

QUIET = {"seed": 1, "progress": False}


def test_a_seed_gives_the_same_draws(columbus_model, columbus_fit, capsys):
    pd.testing.assert_frame_equal(columbus_model.fit(seed=1).draws(), columbus_fit.draws())
    assert "Compiling" in capsys.readouterr().err
    assert not columbus_model.fit(seed=2, progress=False).draws().equals(columbus_fit.draws())
    assert capsys.readouterr().err == ""


def test_the_draws_are_the_same_for_any_number_of_cores(columbus_model, columbus_fit, monkeypatch):
    used, original = [], nutpie.sample
    monkeypatch.setattr(nutpie, "sample", lambda *a, **k: (used.append(k["cores"]), original(*a, **k))[1])
    for cores in (1, 3, 8):
        fit = columbus_model.fit(cores=cores, **QUIET)
        pd.testing.assert_frame_equal(fit.draws(), columbus_fit.draws(), check_exact=True)
        assert fit.run.cores == cores
    assert used == [1, 3, 4]


def test_another_formula_and_data_set_compile_nothing(columbus_fit):
    before, w = len(density._GRAPHS), bm.datasets.weights("baltimore").normalized("row")
    for formula in ("log(price) ~ 1", "log(price) ~ age + sqft + patio + lotsz"):
        bm.MESS(formula, bm.datasets.load("baltimore"), lag=w, id="id").fit(**QUIET)
    assert len(density._GRAPHS) == before


def test_a_warning_of_the_estimate_points_at_the_line_that_fits():
    with pytest.warns(bm.BayesMexWarning, match="Failed check 'tails'") as caught:
        bm.MESS("y ~ x", HEAVY, lag=LAG, id="unit").fit(**QUIET)
    assert {warning.filename for warning in caught if warning.category is bm.BayesMexWarning} == {__file__}


def test_summary_and_intervals(columbus_fit):
    summary, draws = columbus_fit.summary(0.9), columbus_fit.draws()
    assert list(summary) == ["mean", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]
    assert list(summary.index) == list(draws) == list(columbus_fit.estimate.params.index)
    assert_allclose(summary[["lower", "upper"]].T, draws.quantile([0.05, 0.95]))
    ordered = np.sort(draws["sigma"])
    shortest = columbus_fit.summary(0.9, "hdi").loc["sigma"]
    assert shortest["upper"] - shortest["lower"] == pytest.approx((ordered[3600:] - ordered[:400]).min())
    assert_allclose(draws["alpha_lag"][1000:2000], columbus_fit.idata["posterior"]["alpha_lag"][1])
    assert "row-normalised" in str(summary)


def test_too_few_draws_warn(columbus_model):
    with pytest.warns(bm.BayesMexWarning) as caught:
        fit = columbus_model.fit(draws=30, **QUIET)
    assert any("effective sample size" in str(warning.message) for warning in caught)
    assert "effective sample size" in " ".join(fit.notes)


def test_divergences_and_disagreeing_chains_are_named():
    values = np.random.default_rng(0).normal(size=(4000, 2))
    values[:1000, 1] += 1
    statistics = xr.Dataset({"diverging": ("draw", np.arange(4000) < 3)})
    divergences, r_hat, _ = sampler_problems(convergence(values, ["fine", "stuck"], 4), statistics)
    assert divergences.startswith("3 of 4,000 draws diverged")
    assert "stuck" in r_hat
    assert "fine" not in r_hat


def test_an_inaccurate_table_is_refined(columbus_model, monkeypatch):
    exact, tolerances = regression.tabulate_surface, []

    def coarse_at_first(surface, axes, anchor, tolerance):
        tolerances.append(tolerance)
        return exact(surface, axes, anchor, 1.0 if len(tolerances) == 1 else tolerance)

    monkeypatch.setattr(regression, "tabulate_surface", coarse_at_first)
    assert columbus_model.fit(**QUIET).diagnostics["table_error"] < 1e-6
    assert len(tolerances) > 1
    monkeypatch.setattr(
        regression, "tabulate_surface", lambda surface, axes, anchor, _: exact(surface, axes, anchor, 1.0)
    )
    with pytest.warns(bm.BayesMexWarning, match="tabulated log-likelihood is off"):
        columbus_model.fit(**QUIET)


def test_users_can_extend_the_model(columbus_model, columbus_fit):
    def earlier_study(model):
        pm.Normal("earlier", model["alpha_lag"], 0.1, observed=0.0)
        pm.Deterministic("multiplier", pm.math.exp(-model["alpha_lag"]))

    draws, before = (
        columbus_model.fit(extend=earlier_study, **QUIET).draws(),
        columbus_fit.draws()["alpha_lag"],
    )
    assert_allclose(draws["multiplier"], np.exp(-draws["alpha_lag"]))
    reweighted = np.average(before, weights=scipy.stats.norm.pdf(before, 0, 0.1))
    assert draws["alpha_lag"].mean() == pytest.approx(reweighted, abs=0.02)


@expects(SHORT_CHAINS)
def test_the_name_of_an_extension_does_not_make_it_a_likelihood(columbus_model):
    def joint(name):
        fit = columbus_model.fit(
            50, 1, extend=lambda model: pm.Potential(name, -(model["alpha_lag"] ** 2)), **QUIET
        )
        return fit.idata["sample_stats"]["joint_log_likelihood"]

    assert_allclose(joint("my_likelihood"), joint("my_prior"))


def test_a_robust_fit_has_no_direct_form(columbus_model):
    with pytest.raises(bm.BayesMexError, match="no direct form"):
        columbus_model.fit(robust=True, likelihood="direct")
    assert not columbus_model.to_pymc(robust=True).observed_RVs


def test_a_bounded_prior_on_a_coefficient(columbus, contiguity, columbus_fit):
    fit = bm.MESS(
        "crime ~ inc + hoval", columbus, lag=contiguity, id="id", priors={"hoval": "Uniform(-0.25, 0)"}
    ).fit(**QUIET)
    assert fit.diagnostics["divergences"] == 0
    truncated = columbus_fit.draws().query("-0.25 < hoval < 0")
    assert (np.abs(fit.draws().mean() - truncated.mean()) < 0.15 * truncated.std()).all()


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "PC"])  # which PyMC lacks
def test_every_spelling_of_a_prior_means_what_pymc_means(family):
    values = (
        (0.5, 2.0, -1.0, 3.0)[: len(FAMILIES[family].arguments)] if family != "StudentT" else (4.0, 0.5, 2.0)
    )
    named = dict(zip(FAMILIES[family].arguments, values, strict=True))
    prior, distribution = as_prior(f"{family}{values}", "x"), getattr(pm, family).dist(**named)
    assert as_prior({"dist": family.lower(), **named}, "x") == prior
    assert_allclose(as_prior(distribution, "x").values, values)
    points, frozen = np.array([0.6, 0.9]), prior.frozen()
    mass = np.diff(frozen.cdf(prior.support))[0]
    assert_allclose(
        frozen.logpdf(points) - np.log(mass),
        pm.logp(distribution, points).eval(mode="FAST_COMPILE"),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"alpha_lga": "Normal(0, 1)"}, "Did you mean 'alpha_lag'"),
        ({"sigma": "Normal(0, -1)"}, "invalid arguments"),
        ({"sigma": "Uniform(-2, -1)"}, "outside its range"),
        ({"inc": "Nromal(0, 1)"}, "Did you mean 'Normal'"),
        ({"inc": 3}, "cannot be read"),
        ({"inc": "Normal(print(1), 1)"}, "cannot be read"),
    ],
)
def test_bad_priors(columbus, contiguity, priors, message):
    with pytest.raises(bm.BayesMexError, match=message):
        bm.MESS("crime ~ inc", columbus, lag=contiguity, id="id", priors=priors)


@pytest.mark.parametrize(
    "options", [{"draws": 0}, {"hyper": "free"}, {"seed": -1}, {"robust": "yes"}, {"chain": 2}]
)
def test_bad_options(columbus_model, options):
    with pytest.raises(bm.BayesMexError, match=next(iter(options))):
        columbus_model.fit(progress=False, **options)


def test_prior_prediction_follows_the_priors(columbus, contiguity):
    priors = {"Intercept": "Normal(5, 2)", "alpha_lag": "Normal(0, 1e-6)", "sigma": "Uniform(0.99, 1.01)"}
    values = bm.MESS("crime ~ 1", columbus, lag=contiguity, id="id", priors=priors).prior_predictive(
        4000, seed=0
    )
    assert values.shape == (1, 4000, 49)
    assert (float(values.mean()), float(values.var())) == pytest.approx((5, 5), rel=0.06)


def test_power_scaling_tells_a_conflicting_prior_from_a_weak_one(columbus, contiguity, columbus_fit):
    weak = columbus_fit.sensitivity()
    assert (weak["prior"] < 0.02).all()
    assert (weak["likelihood"] > 0.05).all()
    priors = {"alpha_lag": "Normal(0.3, 0.1)"}
    tight = bm.MESS("crime ~ inc + hoval", columbus, lag=contiguity, id="id", priors=priors).fit(**QUIET)
    assert "conflict" in tight.sensitivity().loc["alpha_lag", "diagnosis"]


@pytest.mark.parametrize("model", [bm.MESS, bm.SAR])
def test_spillovers_add_up_to_the_total_impact(columbus, contiguity, model):
    fit = model("crime ~ inc + hoval", columbus, lag=contiguity, contextual=["inc"], id="id").fit(**QUIET)
    totals = fit.spillovers(orders=150)["mean"].groupby("term", sort=False).sum()
    assert_allclose(totals, fit.impacts()["mean"].xs("total", level="effect"), rtol=1e-6)
