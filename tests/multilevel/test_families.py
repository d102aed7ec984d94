import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from scipy.special import expit

import bayes_mex as bm
from bayes_mex.numerics.optimize import differences, jacobian
from bayes_mex.specifications.multilevel import model as module
from tests.multilevel.dense import Case
from tests.multilevel.test_posterior import graph_function, log_prior
from tests.support import SHORT_CHAINS, expects

CUTS = {"cut_1": -1.0, "cut_2": 0.2, "cut_3": 1.5}


def simulated(family, processes, people, scales=(0.7, 0.8), cities=30, **options):
    case = Case(processes, cities=cities, prefectures=4, people=people, scales=scales)
    rng, case.data["exposure"] = np.random.default_rng(1), np.linspace(0.5, 2, people)
    shocks = sum(part @ rng.standard_normal(part.shape[1]) for part in case.loadings(case.truth)[1:])
    eta = case.mean(case.truth) + shocks
    if family == "poisson":
        case.data["y"], options["offset"] = rng.poisson(case.data["exposure"] * np.exp(eta)), "log(exposure)"
    elif family == "bernoulli":
        case.data["y"] = rng.random(people) < expit(eta)
    elif family == "ordinal":
        case.data["y"] = 1 + np.searchsorted(list(CUTS.values()), eta - 1 + rng.logistic(size=people))
    return case, case.model(family=family, **options)


def log_probabilities(family, case, values, effects):
    y = case.data["y"].to_numpy().astype(float)
    eta = case.mean({"Intercept": 0.0, **values})
    eta = eta + sum(case.j @ u @ own for u, own in zip(case.members, effects, strict=False))
    if family == "poisson":
        return scipy.stats.poisson.logpmf(y, case.data["exposure"] * np.exp(eta))
    if family == "bernoulli":
        return scipy.stats.bernoulli.logpmf(y, expit(eta))
    if family == "gaussian":
        return scipy.stats.norm.logpdf(y, eta, values["sigma"])
    ends = np.array([-np.inf, *(values[name] for name in CUTS), np.inf])
    return np.log(expit(ends[y.astype(int)] - eta) - expit(ends[y.astype(int) - 1] - eta))


@pytest.mark.parametrize(
    ("family", "processes", "people", "priors"),
    [
        ("poisson", ("sar", "mess"), 300, {"x": "StudentT(4, 0, 1)"}),
        ("ordinal", ("sar", None), 40, {"cut_2": "Cauchy(0, 2)"}),
        ("bernoulli", ("mess",), 60, {}),
        ("gaussian", ("mess", "sar"), 300, {}),
    ],
)
@expects(".* is estimated at the limit", ".* is estimated at zero")
def test_the_pymc_model_is_the_plain_joint_density(family, processes, people, priors, monkeypatch):
    monkeypatch.setattr(module, "_MOST_COLUMNS", 0)
    case, model = simulated(family, processes, people, cities=12, priors=priors)
    scalars = [name for name in model.priors if name not in [*model.terms, *CUTS]]
    vectors = [
        "beta",
        *["cutpoints"] * (family == "ordinal"),
        *(f"effect_{column}" for column in case.columns),
    ]
    pymc_model = model.to_pymc(likelihood="table")
    at, size = graph_function(pymc_model, vectors + scalars)
    sizes = [len(pymc_model.coords[f"{v.name}_index"]) if v.ndim else 1 for v in pymc_model.value_vars]
    own = np.repeat([rv.name not in scalars for rv in pymc_model.free_RVs], sizes)
    mapped = vectors + [name for name in scalars if name not in [rv.name for rv in pymc_model.free_RVs]]
    rng, gaps = np.random.default_rng(0), []
    for _ in range(3):
        x = 0.3 * rng.standard_normal(size)
        logp, gradient, named = at(x)
        slopes = jacobian(
            lambda x: np.hstack([(out := at(x))[0], *map(out[2].get, mapped)]), x, np.full(size, 1e-5)
        )
        np.testing.assert_allclose(gradient, slopes[0], rtol=1e-5, atol=1e-5)
        values = dict(
            zip([*model.terms, *CUTS], np.r_[named["beta"], named.get("cutpoints", [])], strict=False)
        )
        values |= {name: float(named[name]) for name in scalars}
        effects = [named[f"effect_{column}"] for column in case.columns]
        dense = log_probabilities(family, case, values, effects).sum() + log_prior(model, values)
        for effect, root in zip(effects, case.roots(values), strict=True):
            dense += scipy.stats.multivariate_normal.logpdf(effect, cov=root @ root.T)
        gaps.append(logp - dense - np.linalg.slogdet(slopes[1:, own])[1])
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("family", ["bernoulli", "ordinal"])
def test_the_estimate_maximises_laplaces_likelihood(family):
    case, model = simulated(family, ("sar",), 600, cities=30)
    estimate, step = model.estimate(), 2e-3

    def laplace(standard):
        p, shocks = estimate.params + estimate.std_errors * standard, np.zeros(30)
        [root] = case.roots(p)
        loadings = case.j @ root
        for _ in range(8):
            below, here, above = (
                log_probabilities(family, case, p, [root @ shocks + h]) for h in (-step, 0, step)
            )
            precision = np.eye(30) + loadings.T @ ((2 * here - above - below)[:, None] / step**2 * loadings)
            shocks += np.linalg.solve(precision, loadings.T @ (above - below) / (2 * step) - shocks)
        return here.sum() - (shocks @ shocks + np.linalg.slogdet(precision)[1]) / 2

    zero = np.zeros(len(estimate.params))
    slopes, bends = differences(laplace, zero, zero + 0.01)
    assert estimate.loglik == pytest.approx(laplace(zero), abs=1e-5)
    assert np.abs(slopes).max() < 1e-3
    np.testing.assert_allclose(np.linalg.inv(-bends).diagonal(), 1, rtol=4e-3)


@expects(SHORT_CHAINS)
def test_an_ordinal_fit_recovers_predicts_and_is_saved(tmp_path):
    case, model = simulated("ordinal", ("sar",), 1200)
    fit = model.fit(300, 2, seed=1, progress=False)
    table, draws = fit.summary(), fit.draws()
    truth = pd.Series(case.truth | CUTS)[table.index]
    assert (np.abs(table["mean"] - truth) < 3.5 * table["sd"]).all()
    expected = log_probabilities("ordinal", case, draws.iloc[7], [fit._effect_draws("city").iloc[7]])
    np.testing.assert_allclose(fit.log_likelihood()[0, 7], expected)
    outcomes = fit.predict(seed=1).to_numpy()
    shares = [np.bincount(np.ravel(y).astype(int)) / np.size(y) for y in (outcomes, case.data["y"])]
    np.testing.assert_allclose(*shares, atol=0.01)
    assert fit.predict(noise=False).mean() == pytest.approx(outcomes.mean(), abs=0.005)
    fit.save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").loo().elpd == pytest.approx(fit.loo().elpd)
    assert set(np.unique(model.prior_predictive(20, seed=1))) <= {1, 2, 3, 4}
    with pytest.raises(bm.BayesMexError, match="must increase"):
        model.simulate(dict(truth) | {"cut_1": 9.0})


def test_simulated_counts_use_the_offset():
    case, model = simulated("poisson", (None,), 4000)
    y = model.simulate({"Intercept": 2.0, "x": 0.0, "z": 0.0, "sigma_city": 0.0}, seed=1)
    assert (y / case.data["exposure"]).mean() == pytest.approx(np.exp(2), rel=0.025)


def test_separation_and_bad_outcomes_are_reported():
    case, model = simulated("bernoulli", (None,), 200)
    with pytest.raises(bm.BayesMexError, match="robust=True needs family='gaussian'"):
        model.estimate(robust=True)
    with pytest.raises(bm.BayesMexError, match="0 or 1, but y is 2"):
        case.model(data=case.data.assign(y=case.data["y"] + 1), family="bernoulli")
    separated = case.data.assign(x=case.data["y"] * (case.data.index % 3 == 0))
    with pytest.warns(bm.BayesMexWarning, match="grows without limit"):
        assert not case.model(data=separated, family="bernoulli").estimate().converged
