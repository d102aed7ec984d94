"""`process="sar"`, against the dense formulas."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import logm

import bayes_mex as bm
from bayes_mex.components.draws import Draws
from bayes_mex.numerics.optimize import jacobian
from bayes_mex.specifications.network import autoregression, effects
from tests.network.samples import SIZES, draw
from tests.network.test_estimate import ESTIMATORS, assert_matches
from tests.network.test_posterior import QUIET, surface_loglik
from tests.support import SHORT_CHAINS, conditional_log_densities, expects

NAMES = ["rho_lag", "rho_error"]
NETWORKS = {
    "row-normalised": {"alpha": 0.4, "tau": -0.3},
    "empty rows": {"silent": 0.15, "alpha": 0.4, "tau": -0.3},
    "binary": {"normalize": False, "silent": 0.15, "alpha": 0.2, "tau": -0.2},
    "binary, one network": {"normalize": False, "silent": 0.15, "same": True, "alpha": -0.14, "tau": 0.2},
}
ONE_NETWORK = "With the same network for lag and error"
NARROW = "The posterior of .* may be too narrow"


def sar(kind="row-normalised", seed=1, sizes=SIZES, **changes):
    return draw(seed, sizes, process="sar", **NETWORKS[kind] | changes)


def start_near(estimate):
    return estimate.params[NAMES].to_numpy() + 0.01


def test_qmle_matches_the_transformed_model():
    sample = sar()
    model = sample.model()
    estimate, dense = model.estimate("transformation"), sample.paper().solve("qml_scores", [0, 0])
    assert_matches(estimate, dense, dense.qml_cov())
    assert estimate.loglik == pytest.approx(dense.transformed_loglik(), abs=1e-8)
    assert "(I − rho_lag W) y" in model.equation and "(I − rho_error M) u" in model.equation


@pytest.mark.parametrize("groupwise", [False, True])
def test_transformation_robust_estimate_matches_the_dense_formulas(groupwise):
    sample = sar()
    estimate = sample.model().estimate("transformation", robust=True, groupwise=groupwise)
    dense = sample.paper(True, True).solve("transformed_scores", start_near(estimate))
    assert_matches(estimate, dense, dense.transformed_cov(groupwise))


@pytest.mark.parametrize("kind", NETWORKS)
@expects(ONE_NETWORK)
def test_direct_estimates_match_the_dense_formulas(kind):
    sample, normalised = sar(kind), kind == "row-normalised"
    model = sample.model()
    estimate = model.estimate()
    dense = sample.paper().solve("direct_scores", start_near(estimate))
    assert_matches(estimate, dense, dense.direct_cov())
    loglik = dense.integrated_loglik() - dense.adjustment(dense.zeta[0])
    assert estimate.loglik == pytest.approx(loglik, abs=1e-6)
    assert_allclose(estimate.effects()["estimate"], np.linalg.lstsq(dense.rc, dense.full)[0], atol=1e-6)

    robust, level, dense = model.estimate(robust=True), dense.lagged.mean(), sample.paper(normalised, True)
    dense.level = 0.0 if normalised else level
    dense.solve("robust_scores", start_near(robust))
    assert_matches(robust, dense, dense.robust_cov())


@pytest.mark.parametrize("absent", ["lag", "error"])
def test_one_network_alone_solves_its_own_equation(absent):
    sample = sar(seed=3, same=True)
    model, dense = sample.model(**{absent: None}), sample.paper(True, True)
    every = [dense.direct_scores, dense.robust_scores, dense.qml_scores, dense.transformed_scores]
    for choice, scores in zip(ESTIMATORS, every, strict=True):
        estimate = model.estimate(*choice)
        dense.at([estimate.params.get(name, 0.0) for name in NAMES])
        assert abs(scores()[int(absent == "lag")]) < 1e-5
        assert_allclose(estimate.params[:4], dense.beta, atol=1e-9)


def dense_law(sample, values):
    """The mean and covariance of y. A flat prior on the group effects is a very wide one."""
    c, identity = sample.paper().c, np.eye(len(sample.w))
    lag = np.linalg.inv(identity - values["rho_lag"] * sample.w)
    error = np.linalg.inv(identity - values["rho_error"] * sample.m)
    mean = values.get("Intercept", 0.0) + sample.z @ values[["x1", "x2", "W_x1", "W_x2"]]
    cov = values["sigma"] ** 2 * error @ error.T + values.get("sigma_group", 3e3) ** 2 * c @ c.T
    return lag @ mean, lag @ cov @ lag.T


def random_effects_density(sample, values):
    mean, cov = dense_law(sample, values)
    root = scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(cov))
    return scipy.stats.multivariate_normal.logpdf(sample.data["y"], mean, root)


@pytest.mark.parametrize("kind", ["row-normalised", "binary"])
def test_random_effects_maximise_the_dense_likelihood(kind):
    sample = sar(kind, 4, (1, 2, 5, 8, 9, 11, 12, 14))
    estimate = sample.model(effects="random").estimate()
    theta, errors = estimate.params.to_numpy(), estimate.std_errors.to_numpy()
    assert estimate.loglik == pytest.approx(random_effects_density(sample, estimate.params), abs=1e-8)

    def density(point):
        return np.array([random_effects_density(sample, pd.Series(point, estimate.params.index))])

    def gradient(point):
        return jacobian(density, point, 1e-3 * errors)[0]

    assert np.abs(gradient(theta) * errors).max() < 1e-4
    cov, scale = np.linalg.inv(-jacobian(gradient, theta, 1e-3 * errors)), np.outer(errors, errors)
    assert_allclose(estimate.cov / scale, cov / scale, atol=1e-3)


@pytest.mark.parametrize("group_effects", ["fixed", "random"])
@pytest.mark.parametrize("kind", ["row-normalised", "binary", "binary, one network"])
@expects(ONE_NETWORK)
def test_the_sampled_likelihood_and_the_pointwise_densities_are_the_dense_ones(
    kind, group_effects, monkeypatch
):
    monkeypatch.setattr(effects, "_PIECE", 70)
    sample = sar(kind)
    model = sample.model(effects=group_effects)
    estimate = model.estimate()
    shocks = np.random.default_rng(0).uniform(-1, 1, (250, len(estimate.params)))
    draws = pd.DataFrame(shocks, columns=estimate.params.index) * estimate.std_errors + estimate.params
    values, y = draws.iloc[7], sample.data["y"].to_numpy()
    pointwise = model.pointwise(Draws(draws))(np.arange(len(y)))[7]
    assert_allclose(pointwise, conditional_log_densities(y, *dense_law(sample, values)), atol=2e-5)

    if group_effects == "random":
        loglik = random_effects_density(sample, values)
    else:
        dense = sample.paper().at(estimate.params[NAMES].to_numpy())
        loglik = -dense.adjustment(values["rho_lag"])
        loglik += dense.at(
            values[NAMES].to_numpy(), values.to_numpy()[:4], values["sigma"] ** 2
        ).integrated_loglik()
    assert surface_loglik(model, estimate, values) == pytest.approx(loglik, abs=1e-7)


@pytest.mark.parametrize("kind", ["empty rows", "binary"])
def test_the_logarithm_of_the_filter_holds_over_the_whole_range(kind):
    sample = sar(kind, sizes=SIZES[:8])
    lag = sample.model().structure.lag
    for rho in (0.999 * lag.lower, 0.5 * lag.lower, 0.0, 0.7 * lag.bound, 0.999 * lag.bound):
        assert_allclose(lag.log_gains(rho), logm(np.eye(lag.n) - rho * sample.w).real.sum(axis=1), atol=1e-8)


def test_large_groups_take_their_determinants_from_sparse_factors(monkeypatch):
    sample = sar("binary")
    base = sample.model().estimate()
    monkeypatch.setattr(autoregression, "DENSE_EIGENVALUES", 10)
    other = sample.model().estimate()
    assert other.model.structure.lag.eigenvalues is None
    assert_allclose((other.params - base.params) / base.std_errors, 0, atol=1e-5)
    assert_allclose(other.std_errors, base.std_errors, rtol=1e-4)


def test_impacts_and_influence_match_the_dense_multiplier():
    sample = sar("binary")
    estimate = sample.model().estimate()
    p, n = estimate.params, len(sample.w)
    inverse = np.linalg.inv(np.eye(n) - p["rho_lag"] * sample.w)
    assert_allclose(estimate.influence()["estimate"], inverse.sum(axis=0))
    slope = np.abs((inverse @ inverse @ sample.w).sum(axis=0))
    assert_allclose(estimate.influence()["std_error"], slope * estimate.std_errors["rho_lag"], atol=1e-6)
    effect = inverse @ (p["x1"] * np.eye(n) + p["W_x1"] * sample.w)
    assert_allclose(estimate.influence("x1")["estimate"], effect.sum(axis=0))
    impacts = estimate.impacts().loc["x1", "estimate"]
    assert_allclose(impacts[["direct", "total"]], [np.trace(effect) / n, effect.sum() / n])


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(ESTIMATORS), st.integers(-6, 6), st.floats(-1e4, 1e4))
def test_order_labels_units_and_origins_change_nothing(seed, choice, power, origin):
    sample, rng, unit = sar(seed=6), np.random.default_rng(seed), 10.0**power
    base = sample.model().estimate(*choice)
    ids = [f"p{i}" for i in rng.permutation(len(sample.w))]
    data = sample.data.assign(id=ids, group=[f"g{(7 * g) % 17}" for g in sample.data["group"]])
    data = data.assign(y=(data["y"] + origin) * unit, x1=data["x1"] - origin).sample(frac=1, random_state=rng)
    networks = {"lag": bm.Weights(sample.w, ids=ids), "error": bm.Weights(sample.m, ids=ids)}
    other = sample.model(data=data, id="id", **networks).estimate(*choice)
    scale = np.where(base.params.index.isin(NAMES), 1.0, unit)
    assert_allclose((other.params / scale - base.params) / base.std_errors, 0, atol=1e-5)
    assert_allclose(other.std_errors / scale, base.std_errors, rtol=1e-5)


@pytest.mark.parametrize("robust", [False, True])
def test_a_lagged_intercept_absorbs_the_origin_of_the_outcome(robust):
    sample, terms = sar("binary"), ["Intercept", "x1", "x2"]
    base, moved = (
        sample.model(data=sample.data.assign(y=sample.data["y"] + shift), contextual=terms).estimate(
            robust=robust
        )
        for shift in (0, 100)
    )
    assert_allclose(moved.params.drop("W_Intercept"), base.params.drop("W_Intercept"), atol=1e-7)
    assert_allclose(moved.std_errors.drop("W_Intercept"), base.std_errors.drop("W_Intercept"), rtol=1e-5)
    assert "origin" not in repr(base) and "changes rho_lag" in repr(sample.model().estimate())


def test_the_range_reaches_below_minus_one_as_that_of_sar():
    sample = sar(sizes=SIZES[5:], alpha=-1.1)
    sample.w = sample.paper().c @ sample.paper().c.T * (np.random.default_rng(0).random(sample.w.shape) < 0.5)
    np.fill_diagonal(sample.w, 0)
    sample.w /= sample.w.sum(axis=1, keepdims=True)
    model = sample.model(error=None)
    truth = {"x1": 1.2, "x2": 0.6, "W_x1": 0.8, "W_x2": -0.5, "rho_lag": -1.4, "sigma": 0.3}
    estimate = model.with_outcome(model.simulate(truth, seed=0)).estimate()
    assert estimate.params["rho_lag"] == pytest.approx(-1.4, abs=4 * estimate.std_errors["rho_lag"])
    assert estimate.converged and estimate.conf_int().loc["rho_lag", "upper"] < -1
    plain = bm.SAR("y ~ x1", sample.data, lag=bm.Weights(sample.w, by_position=True))
    assert model.priors["rho_lag"] == plain.priors["rho_lag"]


@expects(ONE_NETWORK, "The likelihood has a second maximum")
def test_the_mirrored_maximum_on_one_network_is_found():
    sample = sar(same=True, alpha=0.0, tau=0.7, sizes=SIZES * 2)
    data = sample.data.assign(
        y=np.linalg.solve(
            np.eye(len(sample.w)) - 0.7 * sample.w, np.random.default_rng(0).standard_normal(len(sample.w))
        )
    )
    estimate = sample.model("y ~ x1", data, contextual=False).estimate()
    (rival,) = estimate.details["rivals"]
    assert_allclose([rival["values"][name] for name in NAMES], estimate.params[NAMES[::-1]], atol=0.05)
    assert not estimate.checks().loc["rival_modes", "passed"]


def test_a_maximum_at_the_end_of_the_range_is_named():
    with pytest.warns(bm.BayesMexWarning, match="end of the range of rho_lag.*process='mess'"):
        assert not sar(alpha=1.1).model(error=None).estimate().converged


def test_what_is_not_built_is_refused_by_name():
    with pytest.raises(bm.BayesMexError, match="'mess', 'sar'"):
        sar().model(process="car")
    with pytest.raises(
        bm.BayesMexError, match="M = W.*rho_lag and rho_error trade places.*approach='direct'"
    ):
        sar(same=True).model().estimate("transformation", robust=True)


@pytest.mark.study
@expects(NARROW)
@pytest.mark.parametrize("likelihood", ["table", "direct"])
def test_the_posterior_matches_integration_on_a_grid(likelihood):
    """β and σ integrate out in closed form under priors as flat as the defaults."""
    sample = sar("binary")
    fit, dense = sample.model().fit(2000, likelihood=likelihood, **QUIET), sample.paper()
    centre, errors = fit.estimate.params[NAMES].to_numpy(), fit.estimate.std_errors[NAMES].to_numpy()
    axes = centre[:, None] + np.linspace(-4.5, 4.5, 15) * errors[:, None]
    adjustments = {rho: dense.at(centre).adjustment(rho) for rho in axes[0]}
    points, logs = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2), []
    for point in points:
        volume = np.linalg.slogdet(dense.at(point).qz.T @ dense.qz)[1] - (dense.k + 1) * np.log(dense.s2)
        logs.append(dense.integrated_loglik() - volume / 2 - adjustments[point[0]])
    error = fit.model.structure.error
    weights = np.exp(np.array(logs) - max(logs)) * (error.lower < points[:, 1]) * (points[:, 1] < error.bound)
    mean = np.average(points, 0, weights)
    sd, summary = np.sqrt(np.average((points - mean) ** 2, 0, weights)), fit.summary().loc[NAMES]
    assert_allclose((summary["mean"] - mean) / sd, 0, atol=0.08)
    assert_allclose(summary["sd"], sd, rtol=0.06)
    assert fit.diagnostics["divergences"] == 0 and fit.diagnostics["table_error"] < 1e-4


@pytest.mark.study
@expects(SHORT_CHAINS, NARROW, "Pareto k", "The fits mess, sar gave warnings")
@pytest.mark.parametrize("group_effects", ["fixed", "random"])
def test_a_fit_predicts_compares_and_reports(group_effects, tmp_path):
    sample = sar("binary", sizes=SIZES * 3, alpha=0.3)
    fits = {
        kind: sample.model(effects=group_effects, process=kind).fit(400, **QUIET) for kind in ("mess", "sar")
    }
    fit, values = fits["sar"], fits["sar"].draws().iloc[0]
    assert bm.compare(fits).index[0] == "sar"
    lag = np.eye(len(sample.w)) - values["rho_lag"] * sample.w
    shift = np.linalg.solve(lag, sample.paper().c @ fit.run.draws.vectors["effect_group"][0])
    assert_allclose(fit.predict(draws=2, noise=False)[0, 0], dense_law(sample, values)[0] + shift, atol=1e-9)
    assert fit.influence("x1")["mean"].mean() == pytest.approx(fit.impacts().loc[("x1", "total"), "mean"])
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "rho_lag" in page and "most influential" in page and "alpha_lag" not in page


@pytest.mark.study
def test_the_robust_posterior_follows_the_robust_estimate():
    model = sar("binary").model()
    fit, estimate = model.fit(2000, robust=True, **QUIET), model.estimate(robust=True)
    assert_allclose((fit.draws().mean() - estimate.params) / estimate.std_errors, 0, atol=0.1)
    assert_allclose(fit.draws().std(), estimate.std_errors, rtol=0.07)
