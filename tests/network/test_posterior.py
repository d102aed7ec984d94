import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import bayes_mex as bm
from bayes_mex.specifications.network import effects
from tests.network.samples import SIZES, draw
from tests.network.test_estimate import CHINA, KOREA, NETWORKS, random_effects_density, village_model
from tests.support import SHORT_CHAINS, conditional_log_densities, expecting, expects

QUIET = {"seed": 1, "progress": False, "chains": 2}


@pytest.fixture(scope="module")
def sample():
    """Binary networks with empty rows, shuffled, with labels for groups."""
    sample = draw(1, **NETWORKS["binary"])
    order = np.random.default_rng(0).permutation(len(sample.w))
    sample.data = sample.data.iloc[order].assign(group=lambda d: d["group"].map("g{:02}".format))
    sample.w, sample.m = sample.w[np.ix_(order, order)], sample.m[np.ix_(order, order)]
    return sample


@pytest.fixture(scope="module")
def fixed(sample):
    with expecting("The posterior of .* may be too narrow"):
        return sample.model().fit(2000, **QUIET)


@pytest.fixture(scope="module")
def random(sample):
    with expecting(SHORT_CHAINS):
        return sample.model(effects="random").fit(400, **QUIET)


@pytest.fixture(params=["fixed", "random"])
def fit(request):
    return request.getfixturevalue(request.param)


def test_the_posterior_matches_integration_on_a_grid(sample, fixed):
    """β and σ integrate out in closed form under priors as flat as the defaults."""
    paper, estimate, names = sample.paper(), fixed.estimate, ["alpha_lag", "alpha_error"]
    centre = estimate.params[names].to_numpy()
    correction = np.trace(paper.at(centre).p @ paper.t)
    axes = centre[:, None] + np.linspace(-5, 5, 15) * estimate.std_errors[names].to_numpy()[:, None]
    points, logs = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2), []
    for point in points:
        columns = paper.at(point).r @ np.column_stack([paper.c, paper.z])
        volume = np.linalg.slogdet(columns.T @ columns)[1]
        logs.append(-volume / 2 - (paper.dof - paper.k - 1) / 2 * np.log(paper.s2) - point[0] * correction)
    weights = np.exp(np.array(logs) - max(logs))
    mean = np.average(points, 0, weights)
    sd, summary = np.sqrt(np.average((points - mean) ** 2, 0, weights)), fixed.summary().loc[names]
    assert_allclose((summary["mean"] - mean) / sd, 0, atol=0.08)
    assert_allclose(summary["sd"], sd, rtol=0.06)
    assert np.abs((mean - centre) / sd).max() < 0.3
    assert fixed.diagnostics["divergences"] == 0 and fixed.diagnostics["table_error"] < 1e-4


def surface_loglik(model, estimate, values):
    surface = model.engine.surface(estimate.params)
    pooling = [model.engine.pooling(values)] if model.structure.random else []
    part = surface.evaluate(np.array([*pooling, *values[model.engine.names]]))
    d = np.r_[1, part.ridge - np.linalg.solve(surface.basis, values[model.terms])] / values["sigma"]
    return part.scalar - surface.dof / 2 * np.log(2 * np.pi * values["sigma"] ** 2) - d @ part.gram @ d / 2


def test_the_sampled_likelihood_is_the_dense_one_for_random_effects(sample, random):
    for _, values in random.draws().iloc[::200].iterrows():
        dense = random_effects_density(sample, values.to_numpy())
        assert surface_loglik(random.model, random.estimate, values) == pytest.approx(dense, abs=1e-7)
    assert random.diagnostics["table_error"] < 1e-4 and random.diagnostics["max_r_hat"] < 1.03
    assert ((random.draws().mean() - random.estimate.params).abs() < random.estimate.std_errors).all()


def test_the_sampled_likelihood_is_the_transformed_one_for_row_normalised_networks():
    sample = draw()
    estimate, paper = sample.model().estimate(), sample.paper().at([0.1, -0.2])
    values = pd.Series(np.r_[paper.values, np.sqrt(paper.s2)], estimate.params.index)
    assert surface_loglik(estimate.model, estimate, values) == pytest.approx(paper.loglik(), abs=1e-8)


def dense_law(sample, values):
    """The mean and covariance of e^{αW} y, the group dummies and the effects' variance. Flat is very wide."""
    c, unfilter = sample.paper().c, expm(-values["alpha_error"] * sample.m)
    variance = values.get("sigma_group", 3e3) ** 2
    mean = values.get("Intercept", 0.0) + sample.z @ values[["x1", "x2", "W_x1", "W_x2"]]
    return mean, values["sigma"] ** 2 * unfilter @ unfilter.T + variance * c @ c.T, c, variance


def assert_conditionals(sample, fit, at):
    values = fit.draws().iloc[at]
    (mean, cov, *_), inverse = dense_law(sample, values), expm(-values["alpha_lag"] * sample.w)
    dense = conditional_log_densities(sample.data["y"].to_numpy(), inverse @ mean, inverse @ cov @ inverse.T)
    assert_allclose(fit.log_likelihood()[0, at], dense, atol=2e-5)


def test_pointwise_densities_match_brute_force_conditioning(sample, fit, monkeypatch):
    monkeypatch.setattr(effects, "_PIECE", 70)
    assert_conditionals(sample, fit, 7)
    assert list(fit.log_likelihood()["observation"]) == list(sample.data.index)


@expects(SHORT_CHAINS, "With the same network for lag and error")
def test_pointwise_densities_on_one_network():
    sample = draw(1, **NETWORKS["binary, one network"])
    sample.m = 0.5 * sample.w
    assert_conditionals(sample, sample.model().fit(20, **QUIET), 3)


@expects("Pareto k", "Some log-likelihoods vary")
def test_loo_and_waic_agree_and_count_the_effects(fit):
    loo, waic = fit.loo(), fit.waic()
    assert loo.elpd == pytest.approx(waic.elpd, abs=1.0)
    assert 3 < loo.p < 20  # the 14 group effects are integrated out, and add nothing


def test_fixed_and_random_effects_are_not_compared(fixed, random):
    with pytest.raises(bm.BayesMexError, match="flat prior"):
        bm.compare({"fixed": fixed, "random": random})


def test_group_effects_follow_their_conditional_law(sample, fit):
    draws, drawn, scores = fit.draws(), fit.run.draws.vectors["effect_group"], []
    for at in range(0, 800, 8):
        mean, cov, c, variance = dense_law(sample, draws.iloc[at])
        residual = expm(draws["alpha_lag"][at] * sample.w) @ sample.data["y"].to_numpy() - mean
        weighted = np.linalg.solve(cov - variance * c @ c.T, c)
        precision = np.diag(c.T @ weighted) + 1 / variance
        scores.append((drawn[at] - residual @ weighted / precision) * np.sqrt(precision))
    assert abs(np.mean(scores)) < 0.1 and np.std(scores) == pytest.approx(1, abs=0.07)
    assert list(fit.effects().index) == sorted(set(sample.data["group"]))


def test_prediction_innovations_and_influence_match_dense_algebra(sample, fit):
    values, c = fit.draws().iloc[0], sample.paper().c
    mean = dense_law(sample, values)[0] + c @ fit.run.draws.vectors["effect_group"][0]
    lag = expm(values["alpha_lag"] * sample.w)
    before = fit.predict(draws=2, noise=False)[0, 0]
    assert_allclose(before, np.linalg.solve(lag, mean), atol=1e-9)
    innovations = expm(values["alpha_error"] * sample.m) @ (lag @ sample.data["y"].to_numpy() - mean)
    assert_allclose(
        fit.model.structure.innovations(fit.run.draws.take(slice(2)))[0],
        innovations / values["sigma"],
        atol=1e-9,
    )

    treated = sample.data.assign(x1=sample.data["x1"] + (np.arange(len(c)) == 5))
    gain = (fit.predict(treated, noise=False) - fit.predict(noise=False)).sum("observation")
    assert_allclose(fit.influence("x1").iloc[5][["mean", "sd"]], [gain.mean(), gain.std(ddof=1)])
    assert fit.influence("x1")["mean"].mean() == pytest.approx(fit.impacts().loc[("x1", "total"), "mean"])
    with pytest.raises(bm.BayesMexError, match="another group"):
        fit.predict(sample.data.assign(group="g01"))


def test_simulation_draws_fresh_random_effects(sample, random):
    model, values = random.model, random.estimate.params.copy()
    values["sigma_group"] = 2.0
    rng, lag = np.random.default_rng(0), expm(values["alpha_lag"] * sample.w)
    mean, cov, c, _ = dense_law(sample, values)
    residuals = np.array([lag @ model.simulate(values, seed=rng) - mean for _ in range(150)])
    assert np.linalg.solve(np.linalg.cholesky(cov), residuals.T).var() == pytest.approx(1, abs=0.03)
    assert (residuals @ c).var(axis=0).sum() == pytest.approx(np.trace(c.T @ cov @ c), rel=0.15)
    assert model.with_outcome(model.simulate(seed=1)).estimate().converged


def test_simulation_keeps_fixed_effects(sample, fixed):
    again = sample.model(data=sample.data.assign(y=fixed.model.simulate(seed=2))).estimate().effects()
    assert ((again["estimate"] - fixed.estimate.effects()["estimate"]).abs() < 4 * again["std_error"]).all()


def test_prior_predictive_and_report_tables(fit):
    assert np.isfinite(fit.model.prior_predictive(20, seed=0)).all()
    assert_allclose(fit.own_and_contextual().loc["x2", "contextual_mean"], fit.draws()["W_x2"].mean())
    assert (
        fit.report_extras()["The ten most influential people"]["mean"].iloc[0]
        == fit.influence()["mean"].max()
    )


def test_the_report_holds_the_network_tables(fixed, tmp_path):
    fixed.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Own and contextual effects" in page and "most influential" in page


@expects("Pareto k")
def test_a_saved_fit_comes_back_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    for table in ("summary", "effects", "influence", "own_and_contextual"):
        pd.testing.assert_frame_equal(
            pd.DataFrame(getattr(loaded, table)()), pd.DataFrame(getattr(fit, table)())
        )
    assert loaded.loo().elpd == pytest.approx(fit.loo().elpd)
    assert loaded.estimate.pseudo_r2 == fit.estimate.pseudo_r2


def test_the_robust_posterior_follows_the_robust_estimate(sample):
    fit, estimate = sample.model().fit(2000, robust=True, **QUIET), sample.model().estimate(robust=True)
    assert_allclose((fit.draws().mean() - estimate.params) / estimate.std_errors, 0, atol=0.1)
    assert_allclose(fit.draws().std(), estimate.std_errors, rtol=0.07)


def test_fixed_hyperparameters_give_generalised_least_squares(sample):
    fit = sample.model(effects="random").fit(2000, hyper="fixed", **QUIET)
    values, x = fit.estimate.params, np.column_stack([np.ones(len(sample.z)), sample.z])
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ np.linalg.solve(dense_law(sample, values)[1], x))))
    assert_allclose(fit.draws().std()[:5], errors, rtol=0.06)
    assert_allclose(fit.draws()["sigma_group"], values["sigma_group"])


@expects(SHORT_CHAINS, "With the same network for lag and error", "The posterior of .* may be too narrow")
def test_a_posterior_narrower_than_the_sandwich_says_so():
    model = village_model(*CHINA, ["edges.csv"] * 2)
    assert any("may be too narrow" in note for note in model.fit(50, **QUIET).notes)
    assert not any("may be too narrow" in note for note in draw(0, SIZES * 3).model().fit(50, **QUIET).notes)


@expects(SHORT_CHAINS)
def test_the_korean_villages_fit_by_nuts():
    fit = village_model(*KOREA, ["edges.csv", "edges_talk.csv"]).fit(500, **QUIET)
    assert fit.diagnostics["divergences"] == 0 and fit.diagnostics["max_r_hat"] < 1.02
    assert ((fit.draws().mean() - fit.estimate.params).abs() < 0.4 * fit.estimate.std_errors).all()
