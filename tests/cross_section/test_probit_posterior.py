"""The spatial probit's posterior. The quick tests share one compiled graph, that of SAR with a lag."""

import functools
import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.cli.main import main
from bayes_mex.components.draws import Draws
from bayes_mex.numerics.optimize import jacobian
from bayes_mex.results.predictive import binned_shares, share_problems
from bayes_mex.specifications.plan import Sampled
from bayes_mex.studies.designs.probit import SpatialProbit
from tests.cross_section.dense_probit import FORMS, DenseProbit
from tests.plain.support import PlainDensity, watched_fit
from tests.support import ROOT, SHORT_CHAINS, dense_filter, expecting, expects, peer_inputs, peer_name

CASES = json.loads((ROOT / "tests" / "reference" / "probit.json").read_text())
SAR_FIRST = [
    pytest.param(form, marks=pytest.mark.study if at else (), id=str(form)) for at, form in enumerate(FORMS)
]
pytestmark = expects("Pareto k")


@functools.cache
def baltimore(process):
    case = CASES[f"probit_{process}_baltimore"]
    data, weights = peer_inputs(case)
    kind = bm.SAR if process == "sar" else bm.MESS
    model = kind(case["formula"], data, lag=weights, id="id", family="probit")
    with expecting(SHORT_CHAINS):
        return model.fit(600, 2, seed=1, progress=False)


def tiny(form):
    """Ten units, with priors that can be drawn from."""
    dense = DenseProbit.simulated(*form, 10)
    spatial = "Uniform(-0.4, 0.8)" if form[0] == "sar" else "Normal(-0.4, 0.4)"
    names = dense.model().priors
    priors = dict(zip(names, ["Normal(0, 0.5)", "Normal(0.7, 0.5)", "Normal(0, 0.5)", spatial], strict=True))
    return dense, dense.model(priors=priors)


@pytest.mark.parametrize("process", ["sar", pytest.param("mess", marks=pytest.mark.study)])
def test_the_reference_posterior_and_impacts(process):
    fit, result = baltimore(process), CASES[f"probit_{process}_baltimore"]["result"]
    prefix, summary, impacts = "rho" if process == "sar" else "alpha", fit.summary(), fit.impacts()
    pairs = [(summary.loc[f"{prefix}_lag"], result[prefix])]
    pairs += [(summary.loc[peer_name(name)], theirs) for name, theirs in result["beta"].items()]
    pairs += [
        (impacts.loc[t, e], theirs) for t, own in result["impacts"].items() for e, theirs in own.items()
    ]
    assert len(pairs) == 14
    for ours, theirs in pairs:
        assert abs(ours["mean"] - theirs["mean"]) < 0.3 * theirs["sd"]
        assert ours["sd"] == pytest.approx(theirs["sd"], rel=0.2)


@pytest.mark.parametrize("form", SAR_FIRST)
@expects(SHORT_CHAINS, "The estimate did not converge", ".* draws diverged")
def test_the_posterior_and_loo_are_those_of_rejection_sampling(form):
    """Prior draws whose simulated outcomes match all ten are the posterior. Those that match nine are a refit."""
    (dense, model), rng, count = tiny(form), np.random.default_rng(0), 5000
    x, y, kept, near_misses = dense.data["x"].to_numpy(), dense.data["y"].to_numpy(), [], np.zeros(10)
    law = scipy.stats.uniform(-0.4, 1.2) if form[0] == "sar" else scipy.stats.norm(-0.4, 0.4)
    for value in law.ppf((np.arange(300) + 0.5) / 300):
        root = np.linalg.inv(dense_filter(form[0], value, dense.w))
        beta = rng.normal([0, 0.7, 0], 0.5, (count, 3))
        predictor = beta @ [np.ones(10), x, dense.w @ x] + dense.data["o"].to_numpy()
        mean = predictor @ root.T if form[1] == "lag" else predictor
        wrong = (mean + rng.standard_normal((count, 10)) @ root.T > 0) != y
        kept.append(np.column_stack([beta, np.full(count, value)])[~wrong.any(axis=1)])
        near_misses += wrong[wrong.sum(axis=1) == 1].sum(axis=0)
    exact, fit = np.vstack(kept), model.fit(2000, 2, seed=1, progress=False)
    summary = fit.summary()
    errors = exact.std(axis=0) * np.sqrt(1 / len(exact) + 1 / summary["ess_bulk"])
    assert len(exact) > 2000 and (np.abs(summary["mean"] - exact.mean(axis=0)) < 4.5 * errors).all()
    assert_allclose(summary["sd"], exact.std(axis=0), rtol=0.1)
    refits = np.log(len(exact) / (len(exact) + near_misses))
    assert_allclose(fit.loo().elpd_i, refits, atol=0.2)
    assert fit.loo().elpd == pytest.approx(refits.sum(), abs=0.35)


@pytest.mark.parametrize("form", SAR_FIRST)
@expects("The estimate did not converge", ".* mixes slowly")
def test_the_sampled_and_the_plain_density_are_the_dense_one(form):
    dense, model = tiny(form)
    found, name = watched_fit(model), list(model.priors)[-1]
    plain, steps = PlainDensity(model.to_pymc()), np.full(14, 1e-5)

    def values(point):
        named = found.density.named_values(point[None])
        return np.r_[named["beta"][0], named[name], named["latent"][0]]

    gaps = []
    for point in found.points[::100]:
        here, (height, gradient) = values(point), found.density(point)
        priors = sum(
            np.log(p.density(x)) for p, x in zip(model.structure.parameters.values(), here, strict=False)
        )
        exact = dense.log_density(here[:4], here[4:]) + priors
        assert ((here[4:] > 0) == dense.data["y"]).all()
        assert plain({"beta": here[:3], name: here[3], "latent": here[4:]}) == pytest.approx(exact, abs=1e-6)
        slopes = jacobian(lambda x: np.array([found.density(x)[0]]), point, steps)[0]
        assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)
        gaps.append(height - np.linalg.slogdet(jacobian(values, point, steps))[1] - exact)
    assert np.ptp(gaps) < 1e-5


def test_a_reopened_fit_has_its_loo_predictions_and_checks(tmp_path):
    fit = baltimore("sar")
    fit.save(tmp_path / "fit.nc")
    again = bm.load(tmp_path / "fit.nc")
    assert again.loo().elpd == fit.loo().elpd
    assert_allclose(again.predict(draws=20, noise=False), fit.predict(draws=20, noise=False))
    pd.testing.assert_frame_equal(pd.DataFrame(again.checks()), pd.DataFrame(fit.checks()))
    assert np.isnan(again.estimate.aic) and "sandwich" not in again.checks().index
    assert again.sensitivity()["likelihood"].isna().all()


@pytest.mark.study
@expects(SHORT_CHAINS, "The fits .* gave warnings", ".* draws diverged")
def test_compare_prefers_the_true_network_whatever_the_order_of_rows():
    fit = baltimore("sar")
    arguments, rng = fit.model.arguments, np.random.default_rng(0)
    ids = arguments["lag"].labels
    wrong = bm.Weights(arguments["lag"].sparse, ids=rng.permutation(ids))
    changes = {
        "shuffled": {"data": arguments["data"].sample(frac=1, random_state=0)},
        "wrong": {"lag": wrong},
    }
    fits = {
        name: bm.SAR(**arguments | own).fit(400, 1, seed=2, progress=False) for name, own in changes.items()
    }
    table = bm.compare({"first": fit, **fits})
    assert table.index[-1] == "wrong" and table.loc["wrong", "elpd_diff"] > 4
    assert abs(table.loc["first", "elpd"] - table.loc["shuffled", "elpd"]) < 3
    gaps = (fits["shuffled"].summary()["mean"] - fit.summary()["mean"]) / fit.summary()["sd"]
    assert gaps.abs().max() < 0.4


@pytest.mark.study
@expects(SHORT_CHAINS, ".* draws diverged", ".* mixes slowly")
def test_a_separated_fit_warns_and_follows_its_prior():
    data = (dense := DenseProbit.simulated("sar", "lag", 60)).data
    data = data.assign(part=data["y"] * (np.arange(60) < 12))
    means = []
    for width in (1, 10):
        model = bm.SAR(
            "y ~ x + part", data, lag=dense.w, family="probit", priors={"part": f"Normal(0, {width})"}
        )
        with pytest.warns(bm.BayesMexWarning, match="separation: the values of part"):
            fit = model.fit(300, 1, seed=1, progress=False)
        assert not fit.checks().loc["separation", "passed"]
        means.append(fit.draws()["part"].mean())
    assert means[1] > 2 * means[0] > 0


def test_slow_mixing_is_warned_of():
    fit, rng = baltimore("sar"), np.random.default_rng(0)
    for walk in (False, True):
        posterior, shocks = fit.idata["posterior"].to_dataset().copy(deep=True), rng.standard_normal((2, 600))
        posterior["rho_lag"][:] = shocks.cumsum(axis=1) if walk else shocks
        sampled = Sampled(posterior, fit.idata["sample_stats"].to_dataset().assign(joint_log_likelihood=0.0))
        fit.model.engine.complete(sampled)
        assert ["rho_lag mixes slowly" in problem for problem in sampled.problems] == [True] * walk


def test_the_predictive_check_groups_units_by_their_probability():
    probabilities, observed, replicated = binned_shares(baltimore("sar").run)
    assert (np.diff(probabilities) > 0).all() and len(observed) == 10
    assert_allclose(replicated.mean(axis=0), probabilities, atol=0.12)
    assert not share_problems(replicated[0], replicated) and share_problems(1 - observed, replicated)


@pytest.mark.study
def test_the_command_writes_a_fit_and_its_report(tmp_path):
    assert main(["fit", str(ROOT / "models" / "probit.toml"), "--out", str(tmp_path), "--quiet"]) == 0
    page, fit = (tmp_path / "report.html").read_text(encoding="utf-8"), bm.load(tmp_path / "posterior.nc")
    assert "the probability that" in page and "grouped by their probability" in page
    exported = fit.to_arviz()
    theirs = az.loo(exported)
    elpd = theirs.elpd_loo if az.__version__.startswith("0.") else theirs.elpd
    assert elpd == pytest.approx(fit.loo().elpd, abs=0.1)
    assert set(np.unique(exported["posterior_predictive"]["y"])) == {0, 1}


@pytest.mark.study
@pytest.mark.parametrize("process", ["sar", "mess"])
def test_pymc_samples_and_predicts_from_the_plain_model(process):
    fit = baltimore(process)
    graph, summary, options = fit.model.to_pymc(), fit.summary(), {"random_seed": 1, "progressbar": False}
    trace = pm.sample(2000, model=graph, chains=2, cores=1, nuts_sampler="nutpie", **options)
    theirs = Draws.from_posterior(trace["posterior"]).frame[summary.index]
    assert ((theirs.mean() - summary["mean"]).abs() < 0.3 * summary["sd"]).all()
    drawn = pm.sample_posterior_predictive(fit.idata["posterior"].to_dataset(), model=graph, **options)
    shares, over = drawn["posterior_predictive"]["y"], ("chain", "draw")
    assert_allclose(shares.mean(over), fit.predict(noise=False).mean(over), atol=5 * 0.5 / 1200**0.5)
    prior = pm.sample_prior_predictive(20, model=graph, random_seed=1)["prior_predictive"]["y"]
    assert set(np.unique(prior)) == {0, 1}


@pytest.mark.study
@expects(SHORT_CHAINS, "The fits .* gave warnings")
def test_a_held_lag_and_no_lag():
    model = baltimore("sar").model
    held, estimate = model.fit(500, 2, 1, hyper="fixed", progress=False), model.estimate()
    assert (held.draws()["rho_lag"] == estimate.params["rho_lag"]).all()
    assert "rho_lag" not in [variable.name for variable in model.to_pymc(hyper="fixed").free_RVs]
    plain = bm.SAR(**model.arguments | {"lag": None})
    fit, estimate = plain.fit(500, 2, 1, progress=False), plain.estimate()
    assert ((fit.summary()["mean"] - estimate.params).abs() < 0.4 * estimate.std_errors).all()
    beta, priors = estimate.params.to_numpy(), plain.structure.parameters.values()
    level = sum(np.log(prior.density(value)) for prior, value in zip(priors, beta, strict=True))
    assert PlainDensity(plain.to_pymc())({"beta": beta}) == pytest.approx(estimate.loglik + level)
    assert bm.compare({"plain": fit, "lag": baltimore("sar")}).index[0] == "lag"


@pytest.mark.study
@expects(SHORT_CHAINS)
def test_a_strong_matrix_exponential_mixes_and_its_loo_warns():
    model = SpatialProbit("mess", -1.6, n=900).sample(np.random.default_rng(0))[0]
    fit = model.fit(500, 2, seed=1, progress=False)
    assert fit.diagnostics["min_ess_bulk"] > 250
    with pytest.warns(bm.BayesMexWarning, match="tend to be too high"):
        fit.loo()
