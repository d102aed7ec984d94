from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.special
import scipy.stats

import bayes_mex as bm
from bayes_mex.components.draws import Draws
from bayes_mex.numerics.optimize import jacobian
from bayes_mex.specifications.transformed_panel import table as tables
from tests.support import SHORT_CHAINS, conditional_log_densities, expects
from tests.transformed.dense import CASES, NETWORK, TWO_FAMILIES, Dense, h, panel

MUNNELL = {"unit": "state", "time": "year", "transformed": ["pcap", "pc", "emp"]}
GIVEN = {
    "Intercept": "StudentT(4, 3, 5)",
    "x": "HalfNormal(2)",
    "z": "Normal(0, 1)",
    "lambda": "Normal(0.3, 0.2)",
    "sigma": "HalfNormal(1)",
    "sigma_unit": "HalfNormal(1)",
    "sigma_time": "HalfNormal(1)",
}


def munnell(**options):
    return bm.TransformedPanel(
        "gsp ~ pcap + pc + emp + unemp", bm.datasets.load("munnell"), **MUNNELL | options
    )


@pytest.fixture(scope="module")
def fit():
    return munnell().fit(seed=1, progress=False)


def near_estimate(dense, count=3):
    found = dense.model.estimate()
    shocks = np.random.default_rng(0).multivariate_normal(0 * found.params, found.cov, count)
    return Draws(found.params.to_frame().T.iloc[[0] * count].reset_index(drop=True) + 0.3 * shocks)


def test_munnell_posterior_agrees_with_the_profile_likelihood(fit):
    found = fit.diagnostics
    assert found["divergences"] == 0 and found["max_r_hat"] < 1.01 and found["min_ess_tail"] > 1000
    assert found["table_error"] < 1e-4 and fit.run.record.problems == []
    assert list(fit.summary().loc["lambda", ["lower", "upper"]]) == pytest.approx([0.1716, 0.2575], abs=0.004)
    assert list(fit.summary().index) == list(fit.estimate.params.index)
    assert list(fit.elasticities()["sd"]) == pytest.approx(
        list(fit.estimate.elasticities()["std_error"]), rel=0.1
    )


def evaluator(model, **options):
    """The PyMC model's log-density, gradient and parameters at a flat vector, without compiling the graph."""
    import pytensor
    import pytensor.tensor as pt
    from pytensor.compile.mode import Mode

    from bayes_mex.backend.likelihood import Graph
    from bayes_mex.specifications.plan import Plan

    plan = Plan(model.estimate(**options), options.get("robust", False), fixed=False)
    builder = Graph.of(model.structure, model._table(plan)).builder
    graph, names = builder.model, [name for name in model.priors if name not in model.terms]
    values = [graph.rvs_to_values[graph[name]] for name in builder.seed]
    logp, named = graph.logp(), graph.replace_rvs_by_values([graph[name] for name in ["beta", *names]])
    outputs = [logp, *(pt.concatenate([x.ravel() for x in part]) for part in (pt.grad(logp, values), named))]
    function = pytensor.function(values, outputs, mode=Mode("py", None))
    starts = [start for start, _ in builder.seed.values()]
    centre, spread = (np.concatenate(part, axis=None) for part in zip(*builder.seed.values(), strict=True))

    def at(x):
        parts = np.split(x, np.cumsum([start.size for start in starts])[:-1])
        return function(*(part.reshape(start.shape) for part, start in zip(parts, starts, strict=True)))

    return at, centre, spread


def log_prior(dense, p):
    """On the natural scale. A default prior applies to variables over their root mean square about h(typical value)."""
    model, full, total = dense.model, dense.complete(p), 0.0
    centre, scale = {"Intercept": 0.0}, {"Intercept": 1.0}
    for name, values in (
        ("y", dense.y),
        ("x", dense.data["x"].to_numpy()),
        ("z", dense.data["z"].to_numpy()),
    ):
        typical = values.mean()
        if name != "z":
            kind = dense.kind if name == "y" else dense.x_kind
            power = full.get(f"lambda_{name}", full["lambda"])
            typical = scipy.stats.gmean(np.abs(values))
            if kind == "yeojohnson":
                logs = (np.sign(values) * np.log1p(np.abs(values))).mean()
                typical = np.sign(logs) * np.expm1(abs(logs))
            values, typical = h(kind, values, power), h(kind, np.array([typical]), power)[0]
        centre[name] = typical * ("Intercept" in p)
        scale[name] = np.sqrt(np.mean((values - centre[name]) ** 2))
    for name, value in p.items():
        factor = 1.0
        if "standardised" in model.priors[name]:
            factor = scale.get(name, 1.0) / scale["y"]
            value += (p["x"] * centre["x"] + p["z"] * centre["z"] - centre["y"]) * (name == "Intercept")
        total += model.structure.parameters[name].prior.frozen().logpdf(value * factor) + np.log(factor)
    return total


@pytest.mark.parametrize(
    "name",
    [
        *(c for c in CASES if c not in ("long", "time", "sar unit", *TWO_FAMILIES)),
        *(pytest.param(c, marks=pytest.mark.study) for c in TWO_FAMILIES),
        "given",
        "mixed",
    ],
)
def test_density_is_the_dense_posterior_with_its_gradient(name):
    priors = GIVEN if name == "given" else {"x": "Normal(1, 0.01)", "z": "Laplace(0, 2)"}
    dense = CASES[name]() if name in CASES else Dense(priors=priors)
    at, centre, spread = evaluator(dense.model)
    gaps = []
    for shock in np.random.default_rng(0).uniform(-1, 1, (3, len(centre))):
        x = centre + spread * shock
        logp, gradient, values = at(x)
        slopes = jacobian(lambda x: np.append(*at(x)[::2]), x, 1e-5 * spread)
        assert gradient * spread == pytest.approx(slopes[0] * spread, rel=1e-5, abs=1e-4)
        p = dict(zip(dense.model.priors, values, strict=True))
        gaps.append(logp - dense.loglik(p) - log_prior(dense, p) - np.linalg.slogdet(slopes[1:])[1])
    assert np.ptp(gaps) < 1e-3


@pytest.mark.parametrize("name", CASES)
def test_pointwise_densities_are_conditionals_on_the_scale_of_y(name):
    dense = CASES[name]()
    draws, rows = near_estimate(dense), np.arange(len(dense.y))
    pointwise = dense.model.pointwise(draws)
    for found, (_, p) in zip(pointwise(rows), draws.frame.iterrows(), strict=True):
        values, mean, cov, jacobians = dense.moments(p)
        assert found == pytest.approx(conditional_log_densities(values, mean, cov) + jacobians, abs=1e-5)
    precision = np.linalg.inv(cov)
    expected = precision @ (values - mean) / np.sqrt(np.diag(precision))
    assert pointwise.standardized(rows[5:9])[-1] == pytest.approx(expected[5:9], abs=1e-5)


@pytest.mark.parametrize("name", ["twoway", "unbalanced", "unit", "sar", "mess unbalanced", "sar unit"])
def test_effects_follow_their_exact_conditional_law(name, monkeypatch):
    dense = CASES[name]()
    if name == "sar unit":  # the factorisation that takes over when iteration fails
        monkeypatch.setattr("bayes_mex.specifications.transformed_panel.residuals._ITERATIONS", (1e-9, 2))
    p, levels = dense.model.estimate().params, [level.column for level in dense.model.structure.random]
    residuals = dense.model.engine.residuals(Draws(pd.DataFrame([p] * 4000)))
    effects = residuals.effects(np.random.default_rng(0)) * p["sigma"]
    values, mean, cov, _ = dense.moments(p)
    prior = scipy.linalg.block_diag(*(dense.effect_covariance(p, level) for level in levels))
    cross = prior @ np.hstack([dense.dummies[level] for level in levels]).T
    root = np.linalg.cholesky(prior - cross @ np.linalg.solve(cov, cross.T))
    white = np.linalg.solve(root, (effects - cross @ np.linalg.solve(cov, values - mean)).T)
    assert np.abs(white.mean(axis=1)).max() < 0.07
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 0.09


def test_innovations_are_standard(fit):
    assert fit.model.structure.innovations(fit.run.draws.take(slice(100))).std() == pytest.approx(1, abs=0.02)


@pytest.mark.filterwarnings("ignore:Some log-likelihoods vary")
def test_a_fixed_lambda_compares_with_a_free_one(fit):
    logged = munnell(power=0).fit(seed=1, progress=False)
    assert "lambda" not in logged.summary().index
    table = bm.compare({"free": fit, "log": logged})
    assert table.index[0] == "free" and 15 < table.loc["log", "elpd_diff"] < 80
    assert fit.waic().elpd == pytest.approx(fit.loo().elpd, abs=0.5)
    assert fit.log_likelihood().shape == (4, 1000, 816)


def test_predictions_are_on_the_original_scale(fit):
    data = bm.datasets.load("munnell")
    low, high = fit.predict(draws=100, seed=0).quantile([0.05, 0.95], ("chain", "draw")).to_numpy()
    assert 0.87 < data["gsp"].between(low, high).mean() < 0.95
    rows = data.iloc[[400, 3]]
    known = fit.predict(rows, noise=False, draws=20).to_numpy()
    assert known == pytest.approx(fit.predict(noise=False, draws=20).to_numpy()[:, :, [400, 3]])
    new = rows.assign(state="new", year=1990)
    fresh = fit.predict(new, seed=0)
    assert (fresh.std(("chain", "draw")) > 2 * fit.predict(rows, seed=0).std(("chain", "draw"))).all()
    assert np.corrcoef(fresh.to_numpy().reshape(-1, 2).T)[0, 1] > 0.8  # they share the new effects
    means = fit.predict(new, noise=False).mean(("chain", "draw")).to_numpy()
    assert means == pytest.approx(fresh.mean(("chain", "draw")).to_numpy(), rel=0.007)
    with pytest.raises(bm.BayesMexError, match="emp is zero or negative"):
        fit.predict(rows.assign(emp=0.0))
    with pytest.raises(bm.BayesMexError, match="need the column 'year'"):
        fit.predict(rows.drop(columns="year"))


@pytest.mark.filterwarnings("ignore:Some log-likelihoods vary")
def test_a_saved_fit_answers_as_before(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    for method in ("summary", "elasticities", "impacts"):
        pd.testing.assert_frame_equal(getattr(loaded, method)(), getattr(fit, method)())
    assert loaded.effects("state").loc["CA"].equals(fit.effects("state").loc["CA"])
    rows = bm.datasets.load("munnell").tail(3)
    assert loaded.predict(rows, seed=0).equals(fit.predict(rows, seed=0))
    assert loaded.waic().elpd == pytest.approx(fit.waic().elpd)
    assert list(loaded.report_extras()) == ["Elasticities", "Tests of functional form", "Transformation"]


@expects(SHORT_CHAINS)
def test_units_of_measurement_do_not_move_the_posterior(fit):
    data = bm.datasets.load("munnell").assign(gsp=lambda d: d.gsp * 1e6, emp=lambda d: d.emp / 1e3)
    other = bm.TransformedPanel(fit.model.structure.frame.design.formula.text, data, **MUNNELL).fit(
        500, 2, 1, progress=False
    )
    assert other.draws()["lambda"].mean() == pytest.approx(fit.draws()["lambda"].mean(), abs=0.002)
    assert list(other.elasticities()["mean"]) == pytest.approx(list(fit.elasticities()["mean"]), abs=0.003)


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_a_table_that_is_too_narrow_is_widened(fit, monkeypatch):
    first = tables._power_axes

    def tenth(anchor):
        return [replace(a, low=a.centre - a.half / 10, high=a.centre + a.half / 10) for a in first(anchor)]

    monkeypatch.setattr(tables, "_power_axes", tenth)
    narrow = munnell().fit(500, 2, seed=1, progress=False)
    assert narrow.draws()["lambda"].std() == pytest.approx(fit.draws()["lambda"].std(), rel=0.12)
    assert narrow.diagnostics["table_error"] < 1e-4


def test_an_unidentified_lambda_keeps_its_prior_and_is_warned_of():
    data = panel().assign(y=lambda d: 1000 + d.y / 100)
    with pytest.warns(bm.BayesMexWarning) as caught:
        found = bm.TransformedPanel("y ~ x + z", data, unit="unit", time="time").fit(
            500, 2, 1, progress=False
        )
    assert any("say little about the transformation of y" in str(w.message) for w in caught)
    assert list(found.summary().loc["lambda", ["mean", "sd"]]) == pytest.approx([0.5, 1], abs=0.12)


def test_the_robust_posterior_has_the_bootstraps_spread():
    robust = munnell().fit(seed=1, robust=True, progress=False)
    found = robust.estimate
    assert robust.draws()["lambda"].std() == pytest.approx(found.std_errors["lambda"], rel=0.07)
    assert robust.draws()["lambda"].mean() == pytest.approx(found.params["lambda"], abs=0.003)
    assert list(robust.elasticities()["sd"]) == pytest.approx(
        list(found.elasticities()["std_error"]), rel=0.07
    )
    # A normal law on the natural scale would lose the curved ridge between λ and β, and the fit with it.
    assert robust.model.structure.innovations(robust.run.draws.take(slice(100))).std() < 1.05


def test_fixed_hyperparameters_give_generalised_least_squares():
    dense = Dense()
    fixed = dense.model.fit(1000, 2, seed=1, hyper="fixed", progress=False)
    p, table = fixed.estimate.params, fixed.summary()
    x = np.column_stack([np.ones(len(dense.y)), h("boxcox", dense.data["x"], p["lambda"]), dense.data["z"]])
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ np.linalg.solve(dense.moments(p)[2], x))))
    assert list(table["sd"]) == pytest.approx([*errors, 0, 0, 0, 0], rel=0.08)
    assert (np.abs(table["mean"] - p) <= 0.1 * table["sd"]).all()


@expects(SHORT_CHAINS)
def test_spatial_effects_reach_a_unit_without_rows(tmp_path):
    data = panel().assign(y=lambda d: d.y.mask(d.unit == 3))
    with pytest.warns(bm.BayesMexWarning, match="dropped"):
        model = Dense(data, weights=NETWORK, missing="drop").model
    found = model.fit(600, 2, seed=1, progress=False)
    assert found.diagnostics["table_error"] < 1e-3
    assert found.effects("unit")["sd"].idxmax() == 3
    found.save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").predict(data[data.unit == 3], draws=5).shape == (2, 5, 6)
    with pytest.raises(bm.BayesMexError, match="not in the weights"):
        found.predict(data.assign(unit=99))


@pytest.mark.filterwarnings("ignore:The model puts")
def test_prior_draws_are_on_the_natural_scale():
    dense = Dense(priors={"x": "Normal(1, 0.1)"})
    frame = dense.model.structure.prior_draws(400, np.random.default_rng(0)).frame
    typical = scipy.stats.gmean(dense.data[["y", "x"]])
    centres = scipy.special.boxcox(typical, frame[["lambda"]].to_numpy())
    values = scipy.special.boxcox(dense.y, frame[["lambda"]].to_numpy())
    scale = np.sqrt(((values - centres[:, :1]) ** 2).mean(axis=1))
    level = (
        frame["Intercept"] + frame["x"] * centres[:, 1] + frame["z"] * dense.data["z"].mean() - centres[:, 0]
    )
    for name, standard in {
        "sigma": frame["sigma"] / scale,
        "Intercept": level / scale,
        "x": frame["x"],
    }.items():
        assert (
            scipy.stats.kstest(standard, dense.model.structure.parameters[name].prior.frozen().cdf).pvalue
            > 0.001
        )
    assert np.isfinite(dense.model.prior_predictive(50, seed=0)).all()
    simulated = dense.model.with_outcome(dense.model.simulate(seed=0)).estimate()
    assert list(simulated.params.index) == list(frame.columns)


def test_power_scaling_uses_the_scale_of_the_default_priors(fit):
    prior = fit.model.structure.prior_draws(500, np.random.default_rng(0))
    stated = fit.model.structure.on_prior_scale(prior)
    for name, parameter in fit.model.structure.parameters.items():
        assert scipy.stats.kstest(stated[name], parameter.prior.frozen().cdf).pvalue > 0.001, name
    assert (fit.sensitivity()["prior"] < 0.05).all()


@expects(SHORT_CHAINS)
def test_a_robust_fit_bootstraps_with_its_own_seed():
    model = munnell()
    errors = [
        model.fit(50, 1, seed, robust=True, progress=False).estimate.std_errors["lambda"] for seed in (1, 2)
    ]
    assert errors == [model.estimate(robust=True, seed=seed).std_errors["lambda"] for seed in (1, 2)]
    assert errors[0] != errors[1]
