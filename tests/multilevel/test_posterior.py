from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.stats

import bayes_mex as bm
from bayes_mex.cli.main import main
from bayes_mex.components.draws import Draws
from bayes_mex.numerics.optimize import jacobian
from bayes_mex.specifications.multilevel import collapsed, effects
from tests.multilevel.dense import Case
from tests.support import ROOT, SHORT_CHAINS, conditional_log_densities, expects

CASE = Case(("sar",), people=120)
QUICK = pytensor.compile.Mode(linker="py", optimizer="fast_compile")


@pytest.fixture(scope="module")
def fit():
    return CASE.model().fit(1000, 2, seed=1, progress=False)


def graph_function(pymc_model, names):
    """From a flat vector to the log-density without transforms' Jacobians, its gradient and named variables."""
    variables = pymc_model.value_vars
    logp = pymc_model.logp(jacobian=False)
    named = pymc_model.replace_rvs_by_values([pymc_model[name] for name in names])
    function = pytensor.function(variables, [logp, *pt.grad(logp, variables), *named], mode=QUICK)
    dims = [pymc_model.named_vars_to_dims.get(v.name) for v in variables]
    shapes = [(len(pymc_model.coords[d[0]]),) if d else () for d in dims]
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])

    def at(x):
        out = function(*[part.reshape(s) for part, s in zip(np.split(x, ends[:-1]), shapes, strict=True)])
        gradient = np.concatenate(out[1 : 1 + len(variables)], axis=None)
        return float(out[0]), gradient, dict(zip(names, out[1 + len(variables) :], strict=True))

    return at, ends[-1]


def log_prior(model, values):
    return sum(p.prior.frozen().logpdf(values[name]) for name, p in model.structure.parameters.items())


@pytest.mark.parametrize(
    ("processes", "priors"),
    [
        (("sar", "mess"), {"z": "Normal(1, 0.1)"}),
        (("mess", "sar"), {"z": "StudentT(4, 0, 1)"}),
        ((None, None), {}),
    ],
)
def test_the_pymc_model_is_the_dense_posterior(processes, priors):
    case, rng = Case(processes), np.random.default_rng(0)
    model = case.model(priors=priors)
    pymc_model, scalars = (
        model.to_pymc(likelihood="table"),
        [name for name in model.priors if name not in model.terms],
    )
    with pymc_model:  # a term in beta, as a user's extension has, needs the gradient through the coefficients
        pm.Potential("extension", pymc_model["beta"] @ np.array([1.0, 2.0, 3.0]))
    at, size = graph_function(pymc_model, ["beta", *scalars])
    gaps, steps = [], np.full(size, 1e-5)
    for _ in range(3):
        x = 0.15 * rng.standard_normal(size) - 0.2
        logp, gradient, named = at(x)
        slopes = jacobian(lambda x: np.r_[(out := at(x))[0], out[2]["beta"]], x, steps)
        np.testing.assert_allclose(gradient, slopes[0], rtol=1e-5, atol=1e-5)
        values = dict(zip(model.terms, named["beta"], strict=True)) | {
            name: float(named[name]) for name in scalars
        }
        dense = case.loglik(values) + log_prior(model, values) + named["beta"] @ [1, 2, 3]
        gaps.append(logp - dense - np.linalg.slogdet(slopes[1:, -3:])[1])
    assert np.ptp(gaps) < 2e-3


def test_posterior_matches_brute_force_integration(fit):
    y, model = CASE.data["y"].to_numpy(), fit.model
    widths = np.array([model.structure.parameters[term].prior.values[1] for term in model.terms])
    rows, sigmas = [], np.linspace(0.6, 1.3, 18)
    for rho in np.cos(np.pi * (np.arange(30) + 0.5) / 30):
        for scale in np.linspace(0.05, 2.8, 28):
            level = CASE.loadings({"rho_city": rho, "sigma_city": scale, "sigma": 1.0})[1]
            vectors, sizes, _ = np.linalg.svd(np.column_stack([level, CASE.x * widths]), full_matrices=False)
            along, variances = vectors.T @ y, sizes**2 + sigmas[:, None] ** 2
            logp = -0.5 * (np.log(variances) + along**2 / variances).sum(axis=1)
            logp -= (len(y) - len(sizes)) * np.log(sigmas) + (y @ y - along @ along) / (2 * sigmas**2)
            logp += np.log(1 - rho**2) / 2 - (scale**2 + sigmas**2) / (2 * (2.5 * y.std()) ** 2)
            slope = (along / variances) @ (vectors.T @ CASE.x[:, 1]) + (y - vectors @ along) @ CASE.x[
                :, 1
            ] / sigmas**2
            rows += [
                (p, rho, scale, s, b * widths[1] ** 2) for p, s, b in zip(logp, sigmas, slope, strict=True)
            ]
    grid = pd.DataFrame(rows, columns=["logp", "rho_city", "sigma_city", "sigma", "x"])
    weights, table = np.exp(grid["logp"] - grid.pop("logp").max()), fit.summary()
    for name in grid:
        mean, own = np.average(grid[name], weights=weights), table.loc[name]
        assert own["mean"] == pytest.approx(mean, abs=4 * own["sd"] / np.sqrt(own["ess_bulk"]))
        if name != "x":
            assert own["sd"] == pytest.approx(
                np.average((grid[name] - mean) ** 2, weights=weights) ** 0.5, rel=0.1
            )
    assert fit.diagnostics["divergences"] == 0
    assert fit.diagnostics["table_error"] < 0.01


@expects(SHORT_CHAINS)
def test_a_table_that_is_too_narrow_is_rebuilt(fit, monkeypatch):
    def narrow(*arguments):
        ratio, spatial = first(*arguments)
        return [replace(ratio, low=-0.5, high=-0.3), replace(spatial, low=0.0, high=0.3)]

    first = collapsed._first_axes
    monkeypatch.setattr(collapsed, "_first_axes", narrow)
    again = CASE.model().fit(500, 1, seed=2, progress=False)
    assert again.diagnostics["table_error"] < 0.01
    assert again.draws()["rho_city"].std() == pytest.approx(fit.draws()["rho_city"].std(), rel=0.2)


@pytest.mark.parametrize("processes", [("sar",), ("sar", "mess"), ("mess", None), (None, "sar")])
def test_closed_form_is_gaussian_conditioning(processes):
    case = Case(processes)
    fixed = case.model().fit(3000, 2, seed=1, hyper="fixed", progress=False)
    expected = case.conditioned(fixed.estimate.params, flat=True)
    mean, variance = expected.pop("x")
    assert fixed.draws()["x"].mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / 6000))
    assert fixed.draws()["x"].var() == pytest.approx(variance, rel=0.08)
    assert (fixed.summary()["sd"].drop("x") == 0).all()
    for name, (mean, cov) in expected.items():
        level, sd = None if name == "d" else name, np.sqrt(np.diag(cov))
        table = fixed.effects(level) if level else fixed.total_effects()
        np.testing.assert_allclose(table[["mean", "sd"]].T, [mean, sd], atol=1e-9)
        np.testing.assert_allclose(
            fixed.exceedance(0.5, level), scipy.stats.norm.sf(0.5, mean, sd), atol=1e-9
        )
        white = np.linalg.solve(np.linalg.cholesky(cov), (fixed._effect_draws(level) - mean).T)
        np.testing.assert_allclose(white @ white.T / 6000, np.eye(len(cov)), atol=0.08)


@pytest.mark.parametrize("tiled", [False, True])
def test_pointwise_densities_integrate_the_effects_out(tiled, monkeypatch):
    monkeypatch.setattr(effects, "_EXACT_REGIONS", 0 if tiled else 1000)
    case, rng = Case(people=60), np.random.default_rng(0)
    frame = pd.DataFrame(
        pd.Series(case.truth).to_numpy() * rng.uniform(0.6, 1.6, (300, 8)), columns=list(case.truth)
    )
    values = case.model().pointwise(Draws(frame))(np.arange(60))
    for at in range(0, 300, 60):
        p = frame.iloc[at]
        expected = conditional_log_densities(case.data["y"].to_numpy(), case.mean(p), case.cov(p))
        np.testing.assert_allclose(values[at], expected, atol=1e-4 if tiled else 1e-9)


def test_effects_are_drawn_given_each_draw(fit):
    frame, drawn = fit.draws(), fit._effect_draws("city").to_numpy()
    white = []
    for at in range(0, 2000, 5):
        mean, cov = CASE.conditioned(frame.iloc[at], flat=False)["city"]
        white.append(np.linalg.solve(np.linalg.cholesky(cov), drawn[at] - mean))
    assert scipy.stats.kstest(np.ravel(white), "norm").pvalue > 0.001
    total = frame[["Intercept", "z"]].to_numpy() @ CASE.x2.T + drawn
    np.testing.assert_allclose(fit.total_effects()["mean"], total.mean(axis=0))
    np.testing.assert_allclose(fit.exceedance(1.0), (total > 1).mean(axis=0))


def test_predicts_for_new_people_in_empty_regions(fit):
    new = pd.DataFrame({"city": [0, 20, 0], "x": [0.0, 0.0, 2.0]}, index=["a", "b", "c"])
    means = fit.predict(new, noise=False).stack(sample=("chain", "draw")).to_numpy()
    np.testing.assert_allclose(means[:2].mean(axis=1), fit.total_effects().loc[[0, 20], "mean"])
    np.testing.assert_allclose(means[2] - means[0], 2 * fit.draws()["x"])
    noise = fit.predict(new, seed=1).stack(sample=("chain", "draw")).to_numpy() - means
    assert (noise / fit.draws()["sigma"].to_numpy()).std() == pytest.approx(1, abs=0.04)
    with pytest.raises(bm.BayesMexError, match="city 99 is not among the model's regions"):
        fit.predict(new.assign(city=99))
    with pytest.raises(bm.BayesMexError, match="Did you mean 'city'"):
        fit.effects("citty")


def test_simulation_draws_fresh_effects():
    case = Case(people=40)
    frame = pd.DataFrame([case.truth] * 4000)
    structure = case.model().structure
    outcomes = structure.simulate(Draws(frame), structure.frame, np.random.default_rng(0))
    white = np.linalg.solve(np.linalg.cholesky(case.cov(case.truth)), (outcomes - case.mean(case.truth)).T)
    np.testing.assert_allclose(white @ white.T / 4000, np.eye(40), atol=0.1)
    assert case.model().prior_predictive(5, seed=1).shape == (1, 5, 40)
    other = case.model().with_outcome(case.model().simulate(case.truth, seed=1))
    assert list(other.priors) == list(case.model().priors)


@expects("The fits independent fix")
def test_saved_fits_come_back_and_compare(fit, tmp_path):
    fixed = Case((None,), people=120).model(data=CASE.data).fit(200, 2, seed=1, hyper="fixed")
    for original in (fit, fixed):
        original.save(tmp_path / "fit.nc")
        loaded = bm.load(tmp_path / "fit.nc")
        assert repr(loaded) == repr(original)
        pd.testing.assert_frame_equal(
            pd.DataFrame(loaded.total_effects()), pd.DataFrame(original.total_effects())
        )
        np.testing.assert_allclose(loaded.log_likelihood(), original.log_likelihood())
    assert fit.waic().elpd == pytest.approx(fit.loo().elpd, abs=0.5)
    assert set(bm.compare({"sar": fit, "independent": fixed}).index) == {"sar", "independent"}
    assert len(fit.report_extras()["Highest and lowest effects of city"]) == 20


@pytest.mark.study
def test_robust_and_fixed_fits_use_their_estimates():
    model = Case((None,)).model(priors={"x": "Normal(0, 100)"})
    robust = model.fit(600, 1, seed=1, robust=True, progress=False)
    assert robust.draws()["x"].std() == pytest.approx(robust.estimate.std_errors["x"], rel=0.15)
    sampled = model.fit(600, 1, seed=1, hyper="fixed", progress=False)
    exact = Case((None,)).model().fit(hyper="fixed").total_effects()
    assert np.abs((sampled.total_effects()["mean"] - exact["mean"]) / exact["sd"]).max() < 0.2
    assert (sampled.summary()["sd"].drop("x") == 0).all()


def test_maps_mark_empty_regions(fit):
    def square(city):
        x, y = divmod(city, 6)
        ring = [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]]
        return {"properties": {"code": str(city)}, "geometry": {"type": "Polygon", "coordinates": [ring]}}

    shapes = {"features": [square(city) for city in reversed(range(30))]}
    empty = sorted(set(range(30)) - set(CASE.data["city"]))
    coloured, hatched = fit.plot_map(shapes, id="code").axes[0].collections
    np.testing.assert_allclose(coloured.get_array(), fit.total_effects()["mean"])
    assert [tuple(path.vertices[0]) for path in hatched.get_paths()] == [divmod(city, 6) for city in empty]
    points = CASE.regions.assign(x=np.arange(30), y=np.arange(30) % 6)
    panel = fit.plot_map(points, "city", threshold=0).axes[2]
    np.testing.assert_allclose(panel.collections[0].get_array(), fit.exceedance(0, "city"))
    assert panel.collections[1].get_offsets()[:, 0].tolist() == empty
    with pytest.raises(bm.BayesMexError, match="no property 'city'"):
        fit.plot_map(shapes)
    with pytest.warns(bm.BayesMexWarning, match="leaves out 29"):
        fit.plot_map(points[:-1])


@expects("sigma_division is estimated at zero")
def test_the_toml_form(capsys):
    assert not main(["estimate", str(ROOT / "models" / "multilevel.toml")])
    assert "rho_state" in capsys.readouterr().out


def test_the_joint_log_likelihood_has_the_effects_integrated_out(fit):
    recorded = fit.idata["sample_stats"]["joint_log_likelihood"].to_numpy().ravel()[::100]
    dense = [CASE.loglik(values) for _, values in fit.draws().iloc[::100].iterrows()]
    np.testing.assert_allclose(recorded, dense, atol=0.01)
    assert fit.sensitivity()["likelihood"].min() > 0.01


@pytest.mark.parametrize("setting", [{"tune": -5}, {"target_accept": 7}])
def test_the_closed_form_refuses_impossible_settings(setting):
    with pytest.raises(bm.BayesMexError, match=next(iter(setting))):
        CASE.model().fit(hyper="fixed", **setting)
