import numpy as np
import pandas as pd
import pytest
import scipy.special

import bayes_mex as bm
from bayes_mex.cli.main import main
from bayes_mex.components.draws import Draws
from bayes_mex.specifications.plan import Sampled
from tests.dynamic.dense import ROLES, arrays, dynamic, operators, simulated, widening
from tests.support import PEERS, ROOT, conditional_log_densities, expects, peer_inputs

pytestmark = pytest.mark.filterwarnings(
    "ignore:The (effective sample size|chains disagree)", "ignore:Pareto k", "ignore:Some log-likelihoods"
)
QUICK = {"draws": 500, "chains": 2, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def panel():
    return simulated(40, 4, 3)


@pytest.fixture(scope="module")
def fit(panel):
    return dynamic(*panel).fit(**QUICK)


def test_posterior_with_three_matrices_sits_at_the_m_estimate(fit):
    summary, hessian = fit.summary(), fit.model.estimate(covariance="hessian")
    assert list(summary.index) == list(hessian.params.index)
    assert (np.abs(summary["mean"] - hessian.params) < 0.7 * hessian.std_errors).all()
    np.testing.assert_allclose(summary["sd"], hessian.std_errors, rtol=0.2)
    biased = fit.model.estimate(method="cqml").params["persistence"]
    assert summary.loc["persistence", "mean"] - biased > 1.5 * summary.loc["persistence", "sd"]
    assert 0 < fit.diagnostics["table_error"] < 0.01 and fit.diagnostics["divergences"] == 0


def test_robust_posterior_has_the_opmd_spread(fit):
    summary = fit.model.fit(**QUICK, robust=True).summary()
    np.testing.assert_allclose(summary["sd"], fit.estimate.std_errors, rtol=0.1)
    assert (np.abs(summary["mean"] - fit.estimate.params) < 0.15 * summary["sd"]).all()


def grid_posterior(data, w, persistence, lag, keep, basin):
    """Means and sds of (persistence, rho_lag) on a grid, with flat priors on β and σ integrated out."""
    y, x = arrays(data)
    count, n = len(y) - 1, len(w)
    now, before, regressors = (v - v.mean(axis=0) for v in (y[1:], y[:-1], x[1:]))
    columns = np.column_stack([now.ravel(), (now @ w.T).ravel(), before.ravel()])
    regressors = regressors.reshape(-1, 2)
    columns -= regressors @ np.linalg.lstsq(regressors, columns, rcond=None)[0]
    p, rho = np.meshgrid(persistence, lag)
    c = np.stack([np.ones_like(p), -rho, -p], axis=-1)
    lagged = 1 - rho[..., None] * np.linalg.eigvals(w)
    phi = p[..., None] / lagged
    density = -(n * (count - 1) - 3) / 2 * np.log(((c @ (columns.T @ columns)) * c).sum(axis=-1))
    density += (count - 1) * np.log(np.abs(lagged)).sum(axis=-1) - (p - 0.5) ** 2 / (2 * 2.5**2)
    traces = sum((count - j) / (count * j) * (phi**j).sum(axis=-1).real for j in range(1, count))
    weights = scipy.special.softmax(
        density + keep(traces, np.abs(phi).max(axis=-1), np.stack([p, rho], axis=-1))
    )
    if basin:  # near rho_lag = 1 one eigenvalue of Φ explodes, which makes a separate mode
        weights[np.where(lag > 0, weights.sum(axis=1), 1).argmin() :] = 0
    weights /= weights.sum()
    means = np.array([(weights * v).sum() for v in (p, rho)])
    return means, np.sqrt([(weights * (v - m) ** 2).sum() for v, m in zip((p, rho), means, strict=True)])


def rootless(wanted):
    """The first weakly identified panel that has no root, or that has one."""
    for seed in range(40):
        data, weights = simulated(25, 3, seed, "sar", (0.7, 0.2, 0, 0), signal=0.2)
        if bool((model := dynamic(data, weights, roles=["lag"], process="sar")).engine.roots) != wanted:
            return model, data, weights[0]


@pytest.mark.parametrize("without_root", [False, True])
@expects(".* draws diverged", "The adjusted score has no root", "Without a root")
def test_weak_panels_match_brute_force_integration_and_say_what_bounds_them(without_root):
    model, data, w = rootless(without_root)
    fit = model.fit(**QUICK | {"draws": 2000})

    def keep(traces, radius, points):
        if without_root:
            return np.where(radius < 1, traces, -np.inf)
        return model.engine.ceiling - np.abs(traces - model.engine.ceiling) + widening(model, points)

    means, sds = grid_posterior(
        data, w, np.linspace(-1, 2.5, 500), np.linspace(-0.9, 0.95, 120), keep, not without_root
    )
    summary = fit.summary().loc[["persistence", "rho_lag"]]
    assert (np.abs(summary["mean"] - means) < 4 * sds / np.sqrt(summary["ess_bulk"])).all()
    np.testing.assert_allclose(summary["sd"], sds, rtol=0.12)
    problems = " ".join(fit.run.record.problems)
    assert ("stationarity prior" in problems) == without_root and "shallow" not in problems
    if without_root:
        assert fit.stationary_probability == 1 and fit.estimate.params.isna().all()
        with pytest.raises(bm.BayesMexError, match="no root"):
            model.fit(robust=True)


@pytest.mark.parametrize("lost_chain", [False, True])
def test_draws_that_are_not_stationary_are_replaced_with_their_statistics(fit, lost_chain):
    def rows(sampled):
        densities = [sampled.statistics[name].to_numpy().ravel() for name in ("lp", "joint_log_likelihood")]
        return np.column_stack([sampled.draws.frame, *densities]).reshape(2, 500, -1)

    sampled = Sampled(*(fit.idata[group].to_dataset() for group in ("posterior", "sample_stats")))
    before, good = rows(sampled), (sampled.posterior["tau"] < sampled.posterior["tau"].median()).to_numpy()
    good[1] &= not lost_chain
    sampled.keep_only(good.ravel(), np.random.default_rng(0))
    after = rows(sampled)
    np.testing.assert_array_equal(after[good], before[good])
    for chain, source in enumerate([0, 0 if lost_chain else 1]):
        assert {*map(tuple, after[chain])} <= {*map(tuple, before[source][good[source]])}


def test_the_ceiling_is_the_adjustment_at_the_saddle():
    model = dynamic(*simulated(25, 3, 1, theta=(0.6, 0, 0, 0), signal=0.4), roles=())
    thetas = np.outer(np.linspace(model.engine.roots[0].point[0], 3, 300), [1, 0, 0, 0])
    values = np.array([model.engine.adjustment.value(theta) for theta in thetas])
    heights = values + [model.engine.likelihood.at(theta).loglik for theta in thetas]
    assert 0 < heights.argmin() < 299 and heights[0] - heights.min() < 20
    assert np.interp(model.engine.ceiling, values, heights) == pytest.approx(heights.min(), abs=0.1)


def some_draws(model, count=4):
    found, rng = model.estimate(), np.random.default_rng(0)
    values = found.params.to_numpy() + rng.normal(size=(count, found.cov_root.shape[1])) @ found.cov_root.T
    return Draws(pd.DataFrame(values, columns=found.params.index))


def joint_normal(model, data, weights, process, row):
    """Mean and covariance of all modelled outcomes, period by period, with a very wide prior on unit effects."""
    (y, x), n = arrays(data), len(weights[0])
    theta = model.engine.theta(Draws(row.to_frame().T))[0]
    lag, carry, error = operators(process, theta, weights)
    count = len(y) - model.engine.layout.initial
    system = np.kron(np.eye(count), lag) - np.kron(np.eye(count, k=-1), carry)
    level = (x[model.engine.layout.initial :] @ row[["x", "z"]].to_numpy()).ravel()
    level[:n] += carry @ y[0]
    noise = row["sigma"] ** 2 * np.kron(np.eye(count), np.linalg.inv(error.T @ error))
    noise += 1e7 * np.kron(np.ones((count, count)), np.eye(n))
    inverse = np.linalg.inv(system)
    return y[model.engine.layout.initial :].ravel(), inverse @ level, inverse @ noise @ inverse.T


@pytest.mark.parametrize("kind", [bm.DynamicPanel, bm.StaticPanel])
@pytest.mark.parametrize("process", ["mess", "sar"])
@pytest.mark.parametrize("roles", [ROLES, ()])
def test_pointwise_densities_match_brute_force_conditioning(kind, process, roles):
    data, weights = simulated(14, 3, 5, process, signal=3)
    given = {r: w for r, w in zip(ROLES, weights, strict=True) if r in roles and r in kind.weights_arguments}
    shuffled = data.sample(frac=1, random_state=0)
    model = kind("y ~ x + z", shuffled, unit="unit", time="t", process=process, **given)
    draws = some_draws(model)
    order = shuffled.index[shuffled["t"] >= model.engine.layout.initial] - 14 * model.engine.layout.initial
    found = model.pointwise(draws)(np.arange(len(order)))
    for at, (_, row) in enumerate(draws.frame.iterrows()):
        expected = conditional_log_densities(*joint_normal(model, data, weights, process, row))
        np.testing.assert_allclose(found[at], expected[order], atol=1e-4)


def test_criteria_and_residuals(fit):
    assert fit.log_likelihood().shape == (2, 500, 160)
    assert fit.loo().elpd == pytest.approx(fit.waic().elpd, abs=1)
    assert np.var(fit.model.structure.innovations(fit.run.draws)) == pytest.approx(1, abs=0.05)


def test_stationarity_and_the_long_run_match_each_draws_dense_matrices(fit, panel):
    radii, long = [], []
    for theta, beta in zip(fit.model.engine.theta(fit.run.draws), fit.run.draws["x"], strict=True):
        lag, carry, _ = operators("mess", theta, panel[1])
        radii.append(np.abs(np.linalg.eigvals(np.linalg.solve(lag, carry))).max())
        long.append(beta * np.trace(np.linalg.inv(lag - carry)) / 40)
    stationary = np.array(radii) < 1
    assert 0.5 < fit.stationary_probability == stationary.mean() < 1
    with pytest.warns(bm.BayesMexWarning, match="only for the"):
        found = fit.impacts().loc[("x", "long_run_direct"), ["lower", "upper"]]
    np.testing.assert_allclose(found, np.quantile(np.array(long)[stationary], [0.025, 0.975]), rtol=0.01)


def test_an_explosive_posterior_has_no_long_run():
    fit = dynamic(*simulated(40, 4, 10, theta=(1.4, -0.2, 0.2, 0))).fit(**QUICK)
    assert fit.draws()["persistence"].mean() == pytest.approx(1.4, abs=0.1)
    assert fit.stationary_probability == 0 and len(fit.impacts()) == 6
    with pytest.raises(bm.BayesMexError, match="stationary with probability 0.000"):
        fit.impacts(horizon="long")


def test_responses_are_what_a_changed_regressor_does_to_predictions(fit, panel):
    data = panel[0]
    raised = data.assign(x=data["x"] + (data["t"] == 2))
    change = (fit.predict(raised, noise=False) - fit.predict(noise=False)).mean(["chain", "draw"])
    expected = fit.responses(2).loc[("x", "total"), "mean"]
    np.testing.assert_allclose(change.to_numpy().reshape(4, 40).mean(axis=1), [0, *expected], atol=1e-4)
    assert len(fit.report_extras()["Impulse responses"].axes) == 6


def test_forecasts_have_the_models_mean_and_variance(fit, panel):
    (y, x), data = arrays(panel[0]), panel[0]
    future = data[data["t"].isin([1, 2])].assign(t=lambda d: d["t"] + 4).drop(columns="y")
    row = fit.draws().iloc[0]
    lag, carry, error = operators("mess", fit.model.engine.theta(fit.run.draws)[0], panel[1])
    beta, path = row[["x", "z"]].to_numpy(), [y[-1]]
    effects = (y[1:] @ lag.T - y[:-1] @ carry.T - x[1:] @ beta).mean(axis=0)
    for t in (1, 2):
        path.append(np.linalg.solve(lag, carry @ path[-1] + x[t] @ beta + effects))
    means = fit.forecast(future.sample(frac=1, random_state=0), noise=False)
    np.testing.assert_allclose(means[0, 0].T, path[1:], atol=1e-9)
    np.testing.assert_allclose(fit.predict(future, noise=False)[0, 0], np.ravel(path[1:]), atol=1e-9)
    lag, _, error = operators("mess", fit.model.engine.theta(fit.run.draws).mean(axis=0), panel[1])
    variance = fit.draws()["sigma"].mean() ** 2 * (1 + 1 / 4) * (np.linalg.inv(error @ lag) ** 2).sum() / 40
    assert float((fit.forecast(seed=1) - fit.forecast(noise=False)).var()) == pytest.approx(
        variance, rel=0.06
    )
    with pytest.raises(bm.BayesMexError, match="right after 4"):
        fit.forecast(future.assign(t=future["t"] + 1))


@pytest.mark.parametrize("process", ["mess", "sar"])
def test_simulated_panels_give_their_parameters_back(process):
    data, weights = simulated(150, 4, 6, process, shared=True)
    model = dynamic(data.sample(frac=1, random_state=0), weights, process=process, time_effects=True)
    truth = dict(zip(model.terms, [1, 2, 0.5, -0.5, 1], strict=True)) | {"persistence": 0.3, "sigma": 0.5}
    truth |= dict(zip(model.engine.names[-3:], [0.3, -0.2, 0.4], strict=True))
    outcome = model.simulate(truth, seed=1)
    np.testing.assert_array_equal(outcome.sort_index().iloc[:150], data["y"][:150])
    found = model.with_outcome(outcome).estimate()
    assert (np.abs(found.params[list(truth)] - pd.Series(truth)) < 3.5 * found.std_errors[list(truth)]).all()
    assert model.prior_predictive(5, seed=1).shape == (1, 5, 600)


def test_a_prior_on_persistence_is_one_on_tau(panel):
    means = [
        dynamic(*panel, priors={name: f"Normal({centre}, 0.01)"}).fit(**QUICK).draws()["persistence"].mean()
        for name, centre in (("persistence", 0.3), ("tau", -0.7))
    ]
    assert means[0] == pytest.approx(means[1], abs=0.002) and means[0] == pytest.approx(0.3, abs=0.015)


def test_fixed_hyperparameters_stay_at_the_estimate(fit):
    draws = fit.model.fit(**QUICK, hyper="fixed").draws()
    np.testing.assert_allclose(draws.iloc[:, 2:], np.tile(fit.estimate.params[2:], (1000, 1)))
    assert draws["x"].mean() == pytest.approx(fit.estimate.params["x"], abs=0.02)


def test_the_pymc_model_names_its_parts(fit):
    assert {"beta", "tau", "alpha_lag", "likelihood", "adjustment"} <= set(fit.model.to_pymc().named_vars)
    assert "adjustment" not in fit.model.to_pymc(method="cqml").named_vars


@expects("Dropping rows left", "The panel has gaps")
def test_a_saved_fit_of_the_balanced_part_comes_back(panel, tmp_path):
    data = panel[0].assign(t=lambda d: pd.period_range("2011Q3", periods=5, freq="Q")[d["t"]]).drop(index=50)
    fit = dynamic(data, panel[1], missing="drop").fit(**QUICK)
    fit.save(tmp_path / "fit.nc")
    again = bm.load(tmp_path / "fit.nc")
    assert repr(again) == repr(fit) and repr(again.estimate) == repr(fit.estimate)
    np.testing.assert_array_equal(again.forecast(steps=2, seed=1), fit.forecast(steps=2, seed=1))


@pytest.mark.parametrize("name", ["mess_static_produc", "mess_static_cigar"])
@pytest.mark.parametrize("kind", [bm.DynamicPanel, bm.StaticPanel])
@expects("The adjusted likelihood has only a shallow")
def test_real_panels_with_period_effects(kind, name, tmp_path):
    case = PEERS[name]
    data, w = peer_inputs(case)
    given = {role: w for role in ROLES if role in kind.weights_arguments}
    model = kind(case["formula"], data, unit="state", time="year", time_effects=True, **given)
    fit = model.fit(**QUICK, target_accept=0.95)
    summary = fit.summary()
    assert (
        fit.estimate.converged and fit.diagnostics["divergences"] == 0 and fit.diagnostics["max_r_hat"] < 1.05
    )
    gaps = ((summary["mean"] - fit.estimate.params) / summary["sd"]).drop("sigma")
    assert gaps.abs().max() < 1, gaps
    fit.save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").predict(draws=5).shape == (
        2,
        5,
        len(fit.model.structure.frame.observed),
    )


@pytest.mark.parametrize("name", ["dynamic", "dynamic_sar", "static"])
def test_example_specifications(name, capsys):
    assert main(["estimate", str(ROOT / "models" / f"{name}.toml")]) == 0
    assert "log(emp)" in capsys.readouterr().out


@pytest.mark.study
def test_a_real_panel_with_a_shallow_maximum_says_so():
    """A few percent of this posterior lie at the basin's edge. It takes many draws to tell that from 1%."""
    case = PEERS["mess_static_produc"]
    data, w = peer_inputs(case)
    options = {"unit": "state", "time": "year", "lag": w, "space_time": w, "error": w, "time_effects": True}
    with pytest.warns(bm.BayesMexWarning) as notices:
        bm.DynamicPanel(case["formula"], data, **options).fit(**QUICK | {"draws": 8000})
    assert any("shallow maximum" in str(notice.message) for notice in notices)
