"""Fitted values and residuals against dense formulas, and their plots."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from scipy.special import expit

import bayes_mex as bm
from tests.effects.support import ROWS, UNITS, dense_filter, dense_mean, dense_predictor
from tests.plain.models import ERROR, LAG, MODELS, OVER_TIME, PERIODS, M, N, W

POINTS = pd.DataFrame({"unit": np.arange(N), "x": np.arange(N) % 8, "y": np.arange(N) // 8})


def given_the_others(y, mean, covariance):
    """By conditioning the normal law, one outcome at a time."""
    found = []
    for at in range(len(y)):
        rest = np.arange(len(y)) != at
        found.append(
            mean[at]
            + covariance[at, rest] @ np.linalg.solve(covariance[np.ix_(rest, rest)], (y - mean)[rest])
        )
    return np.array(found)


@pytest.mark.parametrize("kind", [bm.MESS, bm.SAR])
@pytest.mark.parametrize("options", [{}, {"family": "student"}, {"missing": "integrate"}])
def test_a_cross_section(kind, options):
    seen = (np.arange(N) % 7 > 0) | ("missing" not in options)
    y = UNITS["y"].to_numpy() + 8 * (np.arange(N) % 12 == 0) * ("family" in options)
    table = UNITS.assign(y=np.where(seen, y, np.nan)).sample(frac=1, random_state=0)
    model = kind("y ~ x", table, lag=LAG, error=ERROR, id="unit", **options)
    found, ids = model.estimate(), np.flatnonzero(seen)
    whitener = dense_filter(found.params, "error", M) @ dense_filter(found.params, "lag", W)
    trend, covariance = dense_mean(model, found.params, W)(UNITS), np.linalg.inv(whitener.T @ whitener)
    neighbours = given_the_others(y[seen], trend[seen], covariance[np.ix_(seen, seen)])
    filled = covariance[:, seen] @ np.linalg.solve(covariance[np.ix_(seen, seen)], (y - trend)[seen])
    assert list(found.fitted().index) == list(table.dropna()["unit"])
    np.testing.assert_allclose(found.fitted().loc[ids], np.column_stack([trend[seen], neighbours]), atol=1e-6)
    right = np.column_stack([(y - trend)[seen], y[seen] - neighbours, (whitener @ filled)[seen]])
    np.testing.assert_allclose(found.residuals().loc[ids], right, atol=1e-6)
    np.testing.assert_allclose(
        found.r2()[["trend", "neighbours"]], 1 - (right[:, :2] ** 2).mean(0) / y[seen].var(), atol=1e-6
    )


def test_a_dynamic_panel_takes_the_observed_previous_period():
    model = bm.DynamicPanel("y ~ x", ROWS, lag=LAG, space_time=ERROR, process="sar", **OVER_TIME)
    found, y = model.estimate(), ROWS["y"].to_numpy().reshape(N, -1)
    values, lag = found.params, dense_filter(found.params, "lag", W)
    carried = (values["persistence"] * np.eye(N) + values["rho_space_time"] * M) @ y[:, :-1]
    errors = lag @ y[:, 1:] - carried - dense_predictor(model, values, ROWS, W)[:, 1:]
    errors -= errors.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(found.residuals()["error"], errors.ravel(), atol=1e-8)
    np.testing.assert_allclose(found.residuals()["trend"], np.linalg.solve(lag, errors).ravel(), atol=1e-8)
    within = 1 - np.linalg.solve(lag, errors).var() / y[:, 1:].var(axis=1).mean()
    assert found.r2()["trend_within"] == pytest.approx(within)
    colours = found.map_residuals(POINTS, "error", period=2).axes[0].collections[0].get_array()
    np.testing.assert_allclose(colours, errors[:, 1], atol=1e-8)
    with pytest.raises(bm.BayesMexError, match="no outcomes in period 0"):
        found.map_residuals(POINTS, period=0)


@pytest.mark.parametrize("transformed", [False, True])
def test_random_effects_are_integrated_out(transformed):
    if transformed:
        found = bm.TransformedPanel(
            "level ~ x", ROWS, effects="unit", weights=LAG, power=0, **OVER_TIME
        ).estimate()
    else:
        found = bm.Multilevel("y ~ x", ROWS, levels=[bm.Level("unit", LAG)]).estimate()
    values, y = found.params, np.log(ROWS["level"].to_numpy()) if transformed else ROWS["y"].to_numpy()
    spatial = next(name for name in values.index if name.startswith(("rho_", "alpha_")))
    root = (
        np.linalg.inv(dense_filter(values, spatial.partition("_")[2], W))[ROWS["unit"]] * values["sigma_unit"]
    )
    covariance = root @ root.T + values["sigma"] ** 2 * np.eye(len(y))
    mean, precision = values["Intercept"] + values["x"] * ROWS["x"].to_numpy(), np.linalg.inv(covariance)
    right = np.column_stack([mean, given_the_others(y, mean, covariance)])
    np.testing.assert_allclose(found.fitted(), np.exp(right) if transformed else right, atol=1e-6)
    np.testing.assert_allclose(
        found.residuals()["error"], values["sigma"] ** 2 * precision @ (y - mean), atol=1e-6
    )


def test_a_binary_outcome_in_regions():
    found = bm.Multilevel("yes ~ x", ROWS, levels="unit", family="bernoulli").estimate()
    index = found.params["Intercept"] + found.params["x"] * ROWS["x"].to_numpy()
    own = found.effects("unit")["mean"].to_numpy().repeat(PERIODS)
    np.testing.assert_allclose(found.fitted(), expit(np.column_stack([index, index + own])), atol=1e-8)
    assert list(found.residuals()) == ["trend", "neighbours"]


def test_a_probit_given_the_others_is_a_ratio_of_orthant_probabilities():
    """In pairs of neighbours, with the parameters held by their priors."""
    rng, pairs = np.random.default_rng(0), np.kron(np.eye(N // 2), [[0, 1], [1, 0]])
    inverse = np.linalg.inv(np.eye(N) - 0.5 * pairs)
    mean = inverse @ (0.5 * UNITS["x"].to_numpy())
    table = UNITS.assign(yes=(mean + inverse @ rng.standard_normal(N) > 0).astype(int))
    priors = {"Intercept": "Normal(0, 0.001)", "x": "Normal(0.5, 0.001)", "rho_lag": "Normal(0.5, 0.001)"}
    model = bm.SAR(
        "yes ~ x", table, lag=bm.Weights(pairs, ids=np.arange(N)), family="probit", id="unit", priors=priors
    )
    fit, covariance, right = model.fit(seed=1, progress=False), (inverse @ inverse.T)[:2, :2], []
    for at in range(N):
        signs = np.array([1, 2 * table["yes"][at ^ 1] - 1])
        both = scipy.stats.multivariate_normal.cdf(
            signs * mean[[at, at ^ 1]], cov=np.outer(signs, signs) * covariance
        )
        right.append(both / scipy.stats.norm.cdf(signs[1] * mean[at ^ 1] / np.sqrt(covariance[1, 1])))
    assert np.abs(fit.fitted()["neighbours"] - right).mean() < 0.02
    assert np.abs(fit.fitted()["trend"] - right).mean() > 0.1
    assert list(fit.estimate.fitted()) == ["trend"]


@pytest.mark.parametrize("name", MODELS)
def test_every_model_has_them(name):
    found = MODELS[name]().estimate()
    fitted, residuals, observed = found.fitted(), found.residuals(), found.model.structure.frame.observed
    np.testing.assert_allclose(fitted + residuals[["trend", "neighbours"]], np.column_stack([observed] * 2))
    assert (found.r2()[["trend", "neighbours"]] > 0.1).all()
    variable = found.marginal_effects().index[0][0]
    for figure in (found.map_residuals(POINTS), found.map_effects(POINTS, variable)):
        assert np.isfinite(figure.axes[0].collections[0].get_array()).sum() > 0.8 * N


def test_a_posterior_averages_over_its_draws(columbus_fit):
    means = columbus_fit.predict(noise=False).mean(["chain", "draw"]).to_numpy()
    np.testing.assert_allclose(columbus_fit.fitted()["trend"], means, atol=0.02 * means.std())
    np.testing.assert_allclose(columbus_fit.r2(), columbus_fit.estimate.r2(), atol=0.02)


def test_the_slope_of_the_moran_plot_is_morans_i(columbus_fit):
    matrix = columbus_fit.model.structure.frame.weights["lag"].sparse
    for axes, kind in zip(columbus_fit.plot("moran").axes, ["trend", "error"], strict=True):
        centred = (residuals := columbus_fit.residuals()[kind].to_numpy()) - residuals.mean()
        x, y = axes.lines[-1].get_data()
        assert np.diff(y) / np.diff(x) == pytest.approx(centred @ matrix @ centred / (centred @ centred))
