import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy.special import logsumexp, ndtri, softmax

import bayes_mex as bm
from bayes_mex.components.approximation import Approximation
from bayes_mex.components.draws import Draws
from bayes_mex.numerics.optimize import jacobian
from bayes_mex.numerics.student import student_level
from bayes_mex.numerics.student_effect import Clusters, rules
from bayes_mex.results.plotting import loo_pit
from bayes_mex.studies.designs.tails import DESIGNS, RegionalTails
from tests.multilevel.dense import Case
from tests.support import SHORT_CHAINS, expecting, expects, study_summary

QUIET = {"seed": 1, "progress": False}


def simulated(processes, nu=3.0, **sizes):
    case, rng = Case(processes, **sizes), np.random.default_rng(1)
    effects = sum(part @ rng.standard_normal(part.shape[1]) for part in case.loadings(case.truth)[1:])
    case.data["y"] = case.mean(case.truth) + effects + rng.standard_t(nu, case.people)
    case.truth["nu"] = nu
    return case


def log_t(errors, p):
    return scipy.stats.t.logpdf(errors, p["nu"], scale=p["sigma"])


@pytest.mark.parametrize(
    ("residuals", "sd", "nu"),
    [
        ([0.3], 1e-4, 3.0),
        ([1e6], 1.0, 3.0),
        ([400.0], 100.0, 3.0),  # a narrow mode at the observation, and a wide one at the prior's centre
        ([-20.0, 25.0], 30.0, 2.0),  # a narrow mode at each observation
        (np.linspace(11, 13, 40), 0.7, 4.0),  # far beyond the prior's bulk
        ([-3.0, 0.5, 8.0], 2.0, 1000.0),
    ],
)
def test_the_quadrature_agrees_with_a_fine_grid(residuals, sd, nu):
    residuals = np.array(residuals)
    grid, step = np.linspace(-25 * sd, 25 * sd, 40_001, retstep=True)
    each = scipy.stats.t.logpdf(residuals[:, None] - grid, nu) - student_level(1.0, nu)
    terms = each.sum(axis=0) + scipy.stats.norm.logpdf(grid, scale=sd) + np.log(step)
    clusters = Clusters(residuals, np.array([len(residuals)]), np.array([sd]), np.array([nu]))
    *_, rule = rules(clusters, residuals[-1:], leave_out=True)
    assert rule.log_integrals[0] == pytest.approx(logsumexp(terms), abs=1e-4)
    assert_allclose(rule.left_out[1], logsumexp(terms - each, axis=1), atol=1e-4)


def test_with_independent_effects_the_estimate_is_the_exact_maximum():
    case = simulated((None,), cities=60, people=180)
    estimate, shocks = case.model(family="student").estimate(), np.linspace(-8, 8, 161)
    names, errors = estimate.params.index, estimate.std_errors.to_numpy()

    def terms(values):
        p = dict(zip(names, values, strict=True))
        residuals = (case.data["y"].to_numpy() - case.mean(p))[:, None] - p["sigma_city"] * shocks
        return case.j.T @ log_t(residuals, p) + scipy.stats.norm.logpdf(shocks) + np.log(0.1)

    def slope(values):
        return jacobian(lambda x: logsumexp(terms(x), axis=1).sum(keepdims=True), values, 1e-3 * errors)[0]

    values = estimate.params.to_numpy()
    cov = np.linalg.inv(-jacobian(slope, values, 1e-2 * errors))
    assert estimate.loglik == pytest.approx(logsumexp(terms(values), axis=1).sum(), abs=1e-3)
    assert np.abs(cov @ slope(values) / errors).max() < 0.01
    assert_allclose(estimate.cov / np.outer(errors, errors), cov / np.outer(errors, errors), atol=0.02)
    means = softmax(terms(values), axis=1) @ shocks * estimate.params["sigma_city"]
    assert_allclose(estimate.effects("city")["mean"], means, atol=1e-3)


@pytest.mark.parametrize("processes", [("sar", "mess"), ("mess", None)])
def test_with_spatial_and_nested_effects_the_likelihood_is_that_of_importance_sampling(processes):
    case = simulated(processes, cities=24, prefectures=6, people=120, scales=(1.0, 1.5))
    estimate = case.model(family="student").estimate()
    p, seen = estimate.params, case.j.any(axis=0)

    def prior(p):
        roots = [(u @ root)[seen] for u, root in zip(case.members, case.roots(p), strict=True)]
        return scipy.stats.multivariate_normal(cov=sum(root @ root.T for root in roots))

    # The regions' total effects d are proposed from a fixed law that is somewhat wider than their own.
    table, regional = estimate.total_effects()[seen], case.x2[seen]
    residuals = case.data["y"] - p["x"] * case.data["x"] - case.j[:, seen] @ table["mean"].to_numpy()
    counts = case.j[:, seen].T @ (p["nu"] / (p["nu"] * p["sigma"] ** 2 + residuals**2)) * 0.7
    shape = np.linalg.inv(np.linalg.inv(prior(p).cov) + np.diag(counts))
    proposal = scipy.stats.multivariate_t(table["mean"], shape, df=20, seed=0)
    totals = proposal.rvs(60_000)
    placed, proposed = totals @ case.j[:, seen].T, proposal.logpdf(totals)

    def log_weights(values):
        q = pd.Series(values, p.index)
        errors = (case.data["y"] - q["x"] * case.data["x"]).to_numpy() - placed
        level = log_t(0.0, q) * case.people
        data = level - (q["nu"] + 1) / 2 * np.log1p((errors / q["sigma"]) ** 2 / q["nu"]).sum(axis=1)
        return data + prior(q).logpdf(totals - regional @ q[["Intercept", "z"]]) - proposed

    weights, root = log_weights(p.to_numpy()), estimate.cov_root
    assert estimate.loglik == pytest.approx(logsumexp(weights) - np.log(len(totals)), abs=0.05)
    assert_allclose(softmax(weights) @ totals, table["mean"], atol=0.03)
    moved = [(log_weights(p + 0.05 * step), log_weights(p - 0.05 * step)) for step in root.T]
    above, below = logsumexp(moved, axis=2).T - logsumexp(weights)
    assert np.abs(above - below).max() / 0.1 < 0.05  # the distance to the maximum, in standard errors
    assert_allclose(-(above + below) / 0.05**2, 1, atol=0.1)


def test_the_estimate_follows_the_units_and_ignores_a_gross_outlier():
    case = simulated(("sar",))
    plain = case.model(family="student").estimate()
    for unit in (1e-6, 1e6):
        scaled = case.model(
            family="student", data=case.data.assign(y=unit * (case.data["y"] + 50))
        ).estimate()
        factors = np.where(plain.params.index.isin(["nu", "rho_city"]), 1, unit)
        shifted = plain.params + 50 * (plain.params.index == "Intercept")
        assert ((scaled.params / factors - shifted).abs() < 0.01 * plain.std_errors).all()
        assert_allclose(scaled.std_errors / factors, plain.std_errors, rtol=0.01)
        assert scaled.loglik + case.people * np.log(unit) == pytest.approx(plain.loglik, abs=1e-3)
    case.data.loc[0, "y"] = 1.2345e8
    with expecting("y is "):
        model = case.model(family="student")
    spoiled = model.estimate()
    kept = ["Intercept", "x", "z", "sigma_city"]
    assert ((spoiled.params - plain.params).abs() < plain.std_errors)[kept].all()
    # The sampler's coordinates are centred there too.
    centre = Approximation(model.structure, dict(spoiled.params)).blocks([])[0].centre
    assert (np.abs(centre - spoiled.params[:3]) < spoiled.std_errors[:3]).all()


def test_normal_tails_put_nu_on_its_limit_and_give_the_gaussian_fit():
    case = Case(("sar", None), people=300)
    case.data["y"] = case.outcome(lambda n: np.random.default_rng(n).uniform(-1.7, 1.7, n))
    with pytest.warns(bm.BayesMexWarning, match="nu is estimated at the limit .* no heavier than normal"):
        student = case.model(family="student").estimate()
    normal = case.model().estimate()
    assert student.converged and student.std_errors.isna().tolist() == list(student.params.index == "nu")
    assert ((student.params.drop("nu") - normal.params).abs() < 0.05 * normal.std_errors).all()
    assert student.loglik == pytest.approx(normal.loglik, abs=0.15)
    assert_allclose(student.effects("prefecture"), normal.effects("prefecture"), atol=0.01)


def test_limits_and_failures_are_reported():
    case = simulated((None,))
    y, city = case.data["y"], case.data["city"]
    with pytest.raises(bm.BayesMexError, match="no sandwich for Student-t errors"):
        case.model(family="student").estimate(robust=True)
    with pytest.raises(bm.BayesMexError, match="explain the outcome exactly"):
        case.model(family="student", data=case.data.assign(y=case.data["x"] + city)).estimate()
    level = case.data.assign(y=y - y.groupby(city).transform("median"))
    with pytest.warns(bm.BayesMexWarning, match="sigma_city is estimated at zero"):
        flat = case.model("y ~ 1", family="student", data=level).estimate()
    nu, centre, scale = scipy.stats.t.fit(level["y"])
    assert_allclose(flat.params, [centre, 0, scale, nu], atol=5e-3)
    tied = case.data.assign(y=y.where(case.data.index % 5 == 0, 0.0))
    with pytest.warns(bm.BayesMexWarning, match="many outcomes are equal"):
        assert not case.model(family="student", data=tied).estimate().converged


@pytest.mark.parametrize("processes", [("sar", "mess"), ("mess",), (None,)])
def test_pointwise_densities_integrate_out_the_effect_of_a_small_region(processes):
    case = simulated(processes, people=90)
    case.data.loc[:15, "city"] = 9  # a large region, whose drawn effect is taken as given
    case.j = np.eye(case.cities)[city := case.data["city"].to_numpy()]
    case.x[:, 2] = case.j @ case.regions["z"]
    rng, sizes = np.random.default_rng(2), np.bincount(city)
    values = pd.DataFrame({name: x * rng.uniform(0.8, 1.5, 3) for name, x in case.truth.items()})
    effects = {
        f"effect_{c}": rng.normal(size=(3, u.shape[1]))
        for c, u in zip(case.columns, case.members, strict=False)
    }
    pointwise, rows = case.model(family="student").pointwise(Draws(values, effects)), rng.permutation(90)[:70]
    densities, scores, grid = pointwise(rows), pointwise.standardized(rows), np.linspace(-12, 12, 601)
    assert {1, 2} < set(sizes[city[rows]]) and sizes[city[rows]].max() > 10
    for draw, p in values.iterrows():
        own, root = effects["effect_city"][draw], case.roots(p)[0]
        total = sum(u @ b[draw] for u, b in zip(case.members, effects.values(), strict=False))
        errors, precision = (
            case.data["y"].to_numpy() - case.mean(p) - total[city],
            np.linalg.inv(root @ root.T),
        )
        for column, row in enumerate(rows):
            shifts = grid if sizes[city[row]] < 10 else np.zeros(1)
            trials = own + shifts[:, None] * case.j[row]
            others = errors[(city == city[row]) & (np.arange(90) != row), None] - shifts
            logs = log_t(others, p).sum(axis=0) - ((trials @ precision) * trials).sum(axis=1) / 2
            shares, law = softmax(logs), (p["nu"], shifts, p["sigma"])
            assert densities[draw, column] == pytest.approx(
                np.log(shares @ scipy.stats.t.pdf(errors[row], *law)), abs=1e-4
            )
            assert scores[draw, column] == pytest.approx(
                ndtri(shares @ scipy.stats.t.cdf(errors[row], *law)), abs=1e-3
            )


@expects(SHORT_CHAINS, "Pareto k exceeds", "The likelihood has a second maximum", "The fits .* gave warnings")
def test_a_fit_beats_the_normal_one_predicts_and_is_saved(tmp_path):
    case = simulated(("sar",), nu=2.0, cities=100, people=600, scales=(1.2,))
    fit, normal = (case.model(family=family).fit(400, 2, **QUIET) for family in ("student", "gaussian"))
    estimate, draws = fit.estimate, fit.draws()
    assert ((draws.mean() - estimate.params).abs() < estimate.std_errors).all()
    assert_allclose(draws.std(), estimate.std_errors, rtol=0.35)
    table = bm.compare({"normal": normal, "student": fit})
    assert table.index[0] == "student" and table["elpd"].iloc[0] > table["elpd"].iloc[1] + 50
    assert scipy.stats.kstest(loo_pit(fit.run), "uniform").statistic < 0.06
    errors = (fit.predict(seed=1) - fit.predict(noise=False)).to_numpy().reshape(800, -1)
    shares = scipy.stats.t.cdf(errors, draws[["nu"]], scale=draws[["sigma"]])
    assert scipy.stats.kstest(shares.ravel(), "uniform").statistic < 0.005
    fit.save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").loo().elpd == pytest.approx(fit.loo().elpd)


@pytest.mark.study
@expects(SHORT_CHAINS)
def test_loo_agrees_with_refits_where_regions_have_one_or_two_observations():
    case = simulated(("sar",), cities=60, people=120, scales=(2.0,))
    priors = {
        name: prior for name, prior in case.model(family="student").priors.items() if name != "rho_city"
    }
    fit = case.model(family="student", priors=priors).fit(2000, target_accept=0.99, **QUIET)
    loo, sizes = fit.loo(), case.data.groupby("city")["city"].transform("size")
    terms = pd.Series(loo.elpd_i.to_numpy())
    rows = [row for size in (1, 2) for row in terms[sizes == size].sort_values().index[[0, 1, -1]]]
    for row in rows:
        model = case.model(family="student", priors=priors, data=case.data.drop(row))
        refit = model.fit(5000, target_accept=0.99, **QUIET)
        means = refit.predict(case.data.loc[[row]], noise=False).to_numpy().ravel()
        exact = logsumexp(log_t(case.data.loc[row, "y"] - means, refit.draws())) - np.log(len(means))
        print(row, sizes[row], terms[row], exact)
        assert terms[row] == pytest.approx(exact, abs=0.15)


@pytest.mark.study
@expects(SHORT_CHAINS)
def test_fixed_hyperparameters_give_the_plug_in_effects():
    fit = simulated(("sar", None), people=300).model(family="student").fit(hyper="fixed", **QUIET)
    assert (fit.draws()[["sigma", "nu"]] == fit.estimate.params[["sigma", "nu"]]).all(axis=None)
    sampled, plug_in = fit.total_effects(), fit.estimate.total_effects()
    assert ((sampled["mean"] - plug_in["mean"]).abs() < 0.15 * plug_in["sd"]).all()
    assert_allclose(sampled["sd"], plug_in["sd"], rtol=0.1)


@pytest.mark.study
@pytest.mark.parametrize("name", DESIGNS)
def test_the_slopes_interval_covers_92_to_98_per_cent(name):
    table = study_summary(DESIGNS[name], 400).droplevel("method")
    assert table.loc["x", "used"] >= 396 and 0.92 <= table.loc["x", "coverage"] <= 0.98


@pytest.mark.study
@pytest.mark.parametrize(
    "design", [RegionalTails(side=4, people=6, spatial=False), RegionalTails(side=20, people=25)], ids=repr
)
def test_the_estimate_rarely_warns(design):
    assert study_summary(design, 400 if design.side < 10 else 100).loc[("estimate", "warned"), "mean"] <= 0.1
