"""Offsets, random intercepts, redundant columns, and terms that a user adds or omits by a slip."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.studies.designs.network import simulated_schools
from tests.support import SHORT_CHAINS, conditional_log_densities, dense_filter, expects

PANEL = {"unit": "state", "time": "year"}


@pytest.fixture(scope="module")
def crime(columbus):
    kind = np.array(["flats", "houses", "shops"])[columbus["id"] % 3]
    zone = np.where(columbus["cp"] == 1, "core", "rim")
    return columbus.assign(zone=zone, kind=np.where((zone == "rim") & (kind == "shops"), "houses", kind))


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(5)
    town, x, exposure = np.repeat(np.arange(30), 20), rng.normal(size=600), rng.uniform(1, 12, 600)
    eta = 0.5 * x + 0.4 * rng.normal(size=30)[town] + 0.7 * rng.normal(size=6)[town // 5]
    outcomes = {"y": eta + exposure + rng.normal(size=600), "visits": rng.poisson(exposure * np.exp(eta))}
    return pd.DataFrame({"town": town, "county": town // 5, "x": x, "exposure": exposure} | outcomes)


@pytest.fixture(scope="module")
def munnell():
    return bm.datasets.load("munnell"), bm.datasets.weights("munnell").normalized("row")


def dense(weights):
    return bm.Weights(weights, range(1, 50)).sparse.toarray()


def least_squares_loglik(y, columns):
    residuals = y - columns @ np.linalg.lstsq(columns, y)[0]
    return scipy.stats.norm.logpdf(residuals, scale=np.sqrt(np.mean(residuals**2))).sum()


@pytest.mark.parametrize("process", ["mess", "sar"])
@expects(SHORT_CHAINS, "The likelihood has a second", ".* draws diverged")
def test_an_offset_beside_spatial_terms(crime, contiguity, process):
    model = getattr(bm, process.upper())(
        "crime ~ inc + offset(-0.3 * hoval)", crime, lag=contiguity, error=contiguity
    )
    w, y, found = dense(contiguity), crime["crime"].to_numpy(), model.estimate()

    def law(theta, table=crime):
        lag, error = (dense_filter(process, value, w) for value in theta[2:4])
        root = theta[4] * np.linalg.inv(error @ lag)
        return np.linalg.solve(lag, theta[0] + theta[1] * table["inc"] - 0.3 * table["hoval"]), root @ root.T

    best = scipy.optimize.minimize(
        lambda theta: -scipy.stats.multivariate_normal.logpdf(y, *law(theta)), found.params
    )
    assert_allclose([*found.params, found.loglik], [*best.x, -best.fun], rtol=1e-3)
    fit, dearer = model.fit(100, 2, seed=1, progress=False), crime.assign(hoval=2 * crime["hoval"])
    first = fit.run.draws.frame.iloc[0][found.params.index].to_numpy()
    assert_allclose(fit.predict(dearer, noise=False)[0, 0], law(first, dearer)[0], rtol=1e-6)
    assert_allclose(fit.log_likelihood()[0, 0], conditional_log_densities(y, *law(first)), atol=1e-5)


def test_offsets_of_multilevel_models_and_tests(people, crime, contiguity):
    def params(formula, **options):
        return bm.Multilevel(formula, people, levels=["town"], **options).estimate().summary().to_numpy()

    counts = params("visits ~ x", family="poisson", offset="log(exposure)")
    assert_allclose(params("visits ~ offset(log(exposure)) + x", family="poisson"), counts)
    assert_allclose(params("y ~ x + offset(exposure)"), params("I(y - exposure) ~ x"), rtol=1e-5, atol=1e-9)
    tests = [
        bm.moran_test(f, crime, weights=contiguity) for f in ("crime ~ inc + offset(x)", "crime - x ~ inc")
    ]
    assert tests[0].statistic == pytest.approx(tests[1].statistic)
    with pytest.raises(bm.BayesMexError, match="Keep one"):
        params("y ~ offset(exposure)", offset="exposure")
    with pytest.raises(bm.BayesMexError, match="by itself after a plus"):
        params("y ~ x - offset(exposure)")
    with pytest.raises(bm.BayesMexError, match=r"takes no offset.*I\(y - \(exposure\)\)"):
        bm.Network("y ~ x + offset(exposure)", people, group="town")


def test_an_exposure_without_its_logarithm(people):
    def model(offset, data=people):
        return bm.Multilevel(f"visits ~ x + offset({offset}) + (1 | town)", data, family="poisson")

    with pytest.warns(bm.BayesMexWarning, match=r"the offset is log\(exposure\)"):
        model("exposure")
    with pytest.raises(bm.BayesMexError, match="looks like an exposure"):
        model("1000 * exposure")
    model("size", people.assign(size=np.log(1000 * people["exposure"])))


def test_random_intercepts_in_the_formula(people):
    def loglik(formula, **options):
        return bm.Multilevel(formula, people, **options).estimate().loglik

    expected = pytest.approx(loglik("y ~ x", levels=["town", "county"], offset="exposure"))
    for right in ("x + (1 | town) + (1 | county)", "(1 | county/town) + x"):
        assert loglik(f"y ~ {right}", offset="exposure") == expected
    assert loglik("y ~ x + (1 | town)", levels=["county", "town"], offset="exposure") == expected
    assert loglik("y ~ (1 | town)") == pytest.approx(loglik("y ~ 1", levels="town"))
    with pytest.raises(bm.BayesMexError, match=r"bm.Multilevel\('y ~ x \+ \(1 \| town\)', data\)"):
        bm.MESS("y ~ x + (1 | town)", people)


@expects(SHORT_CHAINS)
def test_an_empty_cell(crime):
    with pytest.warns(bm.BayesMexWarning, match=r"zone\[T.rim\]:kind\[T.shops\] \(no row has"):
        model = bm.MESS("crime ~ inc + zone * kind", crime)
    cells = np.c_[crime["inc"], pd.get_dummies(crime["zone"] + crime["kind"])].astype(float)
    assert model.estimate().loglik == pytest.approx(least_squares_loglik(crime["crime"], cells))
    model.simulate(data=crime.assign(inc=3), seed=1)
    with pytest.warns(bm.BayesMexWarning, match="the data do not support that"):
        model.simulate(data=crime.assign(kind="shops"), seed=1)


@pytest.mark.parametrize(
    "right", ["factor(county) + factor(town)", "factor(town) + factor(county)", "sqrt(town) + factor(town)"]
)
def test_nested_factors_and_what_they_absorb(people, right):
    with pytest.warns(bm.BayesMexWarning, match="Dropped as redundant"):
        found = bm.MESS(f"y ~ x + {right}", people).estimate()
    columns = np.c_[people["x"], pd.get_dummies(people["town"])].astype(float)
    assert found.loglik == pytest.approx(least_squares_loglik(people["y"], columns))
    assert len(found.params) == 32 and "sqrt(town)" not in found.params


def test_lags_of_all_the_dummies_of_a_factor(crime, contiguity):
    options = {"lag": contiguity, "contextual": True}
    expected = bm.SAR("crime ~ zone + inc", crime, **options).estimate()
    test = bm.moran_test("crime ~ zone + inc", crime, weights=contiguity, contextual=True)
    with pytest.warns(bm.BayesMexWarning, match=r"redundant: W1?_zone\[rim\]"):
        assert bm.SAR("crime ~ 0 + zone + inc", crime, **options).estimate().loglik == pytest.approx(
            expected.loglik
        )
        again = bm.moran_test("crime ~ 0 + zone + inc", crime, weights=contiguity, contextual=True)
    assert again.statistic == pytest.approx(test.statistic)


@pytest.mark.parametrize(
    ("right", "time_effects", "same"),
    [
        ("I(year^2) + factor(year)", False, "1"),
        ("factor(year)", True, "1"),
        ("I(year + region) + factor(year)", False, "1"),
        ("factor(region):factor(year)", True, "factor(region):factor(year)"),
        ("factor(region):year", True, "factor(region):year"),
    ],
)
@expects("Dropped as")
def test_terms_that_period_effects_absorb(munnell, right, time_effects, same):
    data = munnell[0].query("year < 1975").assign(region=lambda table: pd.factorize(table["state"])[0] % 3)
    found = bm.StaticPanel(
        f"log(gsp) ~ log(emp) + {right}", data, time_effects=time_effects, **PANEL
    ).estimate()
    regions, years = pd.get_dummies(data["region"]).to_numpy(), pd.get_dummies(data["year"]).to_numpy()
    extra = {"1": years, "factor(region):year": regions * (data[["year"]].to_numpy() - 1970)}
    columns = extra.get(same, (regions[:, :, None] & years[:, None]).reshape(len(data), -1))
    columns = np.c_[np.log(data["emp"]), pd.get_dummies(data["state"]), years, columns].astype(float)
    assert found.params["log(emp)"] == pytest.approx(np.linalg.lstsq(columns, np.log(data["gsp"]))[0][0])
    assert not any(name.startswith("I(") for name in found.params.index) and "Dropped as" in str(found)


def test_the_lagged_intercept_frees_results_from_a_regressors_origin(crime):
    binary = bm.datasets.weights("columbus")
    w, own = dense(binary), crime[["inc", "hoval"]].to_numpy()
    expected = np.linalg.lstsq(np.c_[np.ones(49), own, w.sum(axis=1), w @ own], crime["crime"])[0]
    options = {"contextual": True, "contextual_weights": binary}
    with pytest.warns(bm.BayesMexWarning, match="W_Intercept was added"):
        found, moved = (
            bm.SAR("crime ~ inc + hoval", d, **options).estimate()
            for d in (crime, crime.assign(inc=crime["inc"] + 100))
        )
    assert_allclose(found.params[:-1], expected)
    assert_allclose(found.impacts(), moved.impacts(), rtol=1e-6)
    named = bm.SAR("crime ~ inc + hoval", crime, **options | {"contextual": ["inc", "hoval", "Intercept"]})
    pd.testing.assert_series_equal(named.estimate().params, found.params)


def test_a_network_takes_the_lagged_intercept_when_asked():
    pupils = simulated_schools(np.random.default_rng(1))
    options = {
        "group": "school",
        "lag": bm.nominations(pupils, id="id", friends="friend*").normalized("spectral"),
        "id": "id",
    }
    plain = bm.Network("grade ~ effort", pupils, **options).estimate()
    assert "W_Intercept" not in plain.params and "each regressor's origin" in " ".join(str(plain).split())
    found, moved = (
        bm.Network("grade ~ effort", data, contextual=["effort", "Intercept"], **options).estimate()
        for data in (pupils, pupils.assign(effort=pupils["effort"] + 100))
    )
    assert_allclose(found.params.drop("W_Intercept"), moved.params.drop("W_Intercept"), rtol=1e-6)


@pytest.mark.parametrize(
    "made", [lambda w, y: w @ y, lambda w, y: (100 * w @ y).round(), lambda w, y: (w > 0) @ y]
)
def test_a_lag_of_the_outcome_among_the_regressors(crime, contiguity, made):
    data = crime.assign(nearby=made(dense(contiguity), crime["crime"].to_numpy()))
    with pytest.warns(bm.BayesMexWarning, match="nearby seems to be the neighbours' crime"):
        bm.SAR("crime ~ inc + nearby", data, error=contiguity)
    with pytest.warns(bm.BayesMexWarning, match="nearby seems to be the neighbours' crime"):
        bm.moran_test("crime ~ inc + nearby", data, weights=contiguity)
    with pytest.warns(bm.BayesMexWarning, match="W_crime seems"):
        bm.MESS("crime ~ inc + W_crime", data.rename(columns={"nearby": "W_crime"}))
    bm.moran_test("crime ~ inc + nearby", data, weights=contiguity, endogenous="nearby", instruments="hoval")


def test_a_lag_of_the_outcome_in_a_panel(munnell):
    data, w = munnell
    wide = np.log(data.pivot(index="state", columns="year", values="gsp").loc[w.ids])
    nearby = pd.DataFrame(w.sparse @ wide.to_numpy(), wide.index, wide.columns).stack().rename("nearby")
    with pytest.warns(bm.BayesMexWarning, match="nearby seems to be"):
        bm.StaticPanel(
            "log(gsp) ~ log(emp) + nearby", data.join(nearby, on=["state", "year"]), error=w, **PANEL
        )
