"""The posterior with slopes, crossed levels, BYM2 and counts: its density, its LOO and what it says of regions."""

import functools

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from scipy.special import logsumexp

import bayes_mex as bm
from bayes_mex.backend.conditioned import Tangent
from bayes_mex.cli.main import main
from bayes_mex.components.draws import Draws
from bayes_mex.components.start import Start
from bayes_mex.numerics.optimize import jacobian
from bayes_mex.specifications.multilevel import laplace_engine
from tests.multilevel.general import AREAS, Survey
from tests.plain.support import PlainDensity, integrated, watched_fit
from tests.support import SHORT_CHAINS, conditional_log_densities, expecting, expects

AT_EDGE = ".* is estimated at (the limit|zero)"
SURVEYS = {
    "counts": Survey("negative_binomial", "bym2", ["x"], crossed=True, years=3),
    "gaussian": Survey("gaussian", "mess", ["x", "z"]),
    "binomial": Survey("binomial", "sar", years=1),
    "bernoulli": Survey("bernoulli", crossed=True, years=4),
}
STUDIED = [pytest.param(name, marks=() if name == "counts" else pytest.mark.study) for name in SURVEYS]


@functools.cache
def fitted(name):
    with expecting(AT_EDGE, "The estimate did not converge"):
        return watched_fit(
            SURVEYS[name].model(priors={"z": "Uniform(-3, 3)"} if name == "gaussian" else None)
        )


def prior_draws(survey, count=4):
    """Parameters near the truth, with effects from their law."""
    rng, names = np.random.default_rng(0), list(survey.model().priors)
    frame = pd.DataFrame(
        [{name: survey.truth[name] * rng.uniform(0.7, 1.5) for name in names} for _ in range(count)]
    )
    effects = np.array(
        [rng.multivariate_normal(0 * survey.design[0], survey.cov(p)) for _, p in frame.iterrows()]
    )
    parts = np.split(effects, AREAS * np.arange(1, len(survey.names)), axis=1)
    return Draws(frame, dict(zip(survey.names, parts, strict=True))), effects


def dense_log_density(survey, model, p, effects):
    priors = sum(np.log(own.density(p[name])) for name, own in model.structure.parameters.items())
    return (
        priors
        + scipy.stats.multivariate_normal.logpdf(effects, cov=survey.cov(p))
        + survey.log_densities(p, effects).sum()
    )


@pytest.mark.parametrize("name", ["counts", "gaussian"])
def test_the_plain_model_is_the_dense_density(name):
    survey, model = SURVEYS[name], SURVEYS[name].model()
    with expecting(AT_EDGE, "The estimate did not converge"):
        plain, (draws, effects) = PlainDensity(model.to_pymc()), prior_draws(survey, 2)
    for at, p in draws.frame.iterrows():
        values = dict(p) | {"beta": p[model.terms].to_numpy()} | {k: v[at] for k, v in draws.vectors.items()}
        assert plain(values) == pytest.approx(dense_log_density(survey, model, p, effects[at]), abs=5e-3)


def density_gaps(survey, found):
    """The sampled log-density less the dense one. Coordinates that move no parameter are integrated out."""
    model = found.fit.model
    scalars, gaps = [name for name in model.priors if name not in model.terms], []

    def parameters(point):
        named = found.density.named_values(point[None])
        return np.hstack([named[name][0] for name in ("beta", *scalars, *survey.names)])

    for point in found.points[::150]:
        steps = np.full(len(point), 1e-5)
        np.testing.assert_allclose(
            found.density(point)[1],
            jacobian(lambda x: np.r_[found.density(x)[0]], point, steps)[0],
            rtol=1e-4,
            atol=1e-4,
        )
        slopes, values = jacobian(parameters, point, steps), parameters(point)
        _, stretches, moves = np.linalg.svd(slopes)
        sampled = integrated(found.density, point, moves[len(slopes) :]) - np.log(stretches).sum()
        p = dict(zip([*model.terms, *scalars], values, strict=False))
        gaps.append(sampled - dense_log_density(survey, model, p, values[len(p) :]))
    return gaps


@pytest.mark.parametrize("name", STUDIED)
def test_the_sampled_density_is_the_dense_one(name):
    assert np.ptp(density_gaps(SURVEYS[name], fitted(name))) < 5e-3


@pytest.mark.study
@expects(AT_EDGE)
def test_the_linear_coordinates_keep_that_density(monkeypatch):
    monkeypatch.setattr(laplace_engine, "_CHEAP_WORK", -np.inf)
    survey = Survey("poisson", "bym2")
    start = Start(survey.truth, dict.fromkeys(survey.truth, 0.1), fixed=False)
    monkeypatch.setattr(laplace_engine.LaplaceEngine, "start", lambda *_: start)
    assert isinstance(survey.model().engine.direct(start), Tangent)
    assert np.ptp(density_gaps(survey, watched_fit(survey.model()))) < 5e-3


@pytest.mark.study
@expects(AT_EDGE)
def test_the_stand_in_for_an_exponential_keeps_that_density(monkeypatch):
    monkeypatch.setattr("bayes_mex.components.conditional._MOST_MODES", 0)
    survey = Survey("poisson", "mess")
    assert np.ptp(density_gaps(survey, watched_fit(survey.model()))) < 5e-3


@pytest.mark.parametrize("name", ["counts", "binomial", "bernoulli"])
def test_pointwise_densities_integrate_the_areas_own_effect(name):
    survey, grid = SURVEYS[name], np.linspace(-10, 10, 2001)
    draws, effects = prior_draws(survey, 2)
    pointwise, area = survey.model().pointwise(draws), survey.data["area"].to_numpy()
    rows = np.random.default_rng(0).permutation(len(area))
    found, is_integrated = pointwise(rows), pointwise._leverage[rows] > 0.1
    assert is_integrated.mean() > 0.3
    for at, p in draws.frame.iterrows():
        precision, shifted = np.linalg.inv(survey.cov(p)), survey.log_densities(p, effects[at], grid[:, None])
        expected = survey.log_densities(p, effects[at])
        for row in rows[is_integrated]:
            own = area[row]
            terms = shifted[:, area == own].sum(axis=1) - grid * (
                precision[own] @ effects[at] + grid * precision[own, own] / 2
            )
            expected[row] = logsumexp(terms) - logsumexp(terms - shifted[:, row])
        np.testing.assert_allclose(found[at], expected[rows], atol=1e-3)


def test_gaussian_pointwise_densities_are_the_conditional_ones():
    survey = SURVEYS["gaussian"]
    (draws, effects), area, y = (
        prior_draws(survey, 1),
        survey.data["area"].to_numpy(),
        survey.data["y"].to_numpy(),
    )
    found, p = survey.model().pointwise(draws)(np.arange(len(y)))[0], draws.frame.iloc[0]
    precision, mean = np.linalg.inv(survey.cov(p)), survey.law(p, effects[0]).mean()
    for own in np.unique(area):
        rows, variance = area == own, 1 / precision[own, own]
        cov, centre = (
            p["sigma"] ** 2 * np.eye(rows.sum()) + variance,
            mean[rows] - variance * precision[own] @ effects[0],
        )
        np.testing.assert_allclose(found[rows], conditional_log_densities(y[rows], centre, cov), atol=1e-8)


def test_simulated_outcomes_have_the_dense_covariance():
    survey = Survey("gaussian", "bym2", ["x", "z"], crossed=True, years=2)
    model, p = survey.model(), survey.truth
    y = model.structure.simulate(
        Draws(pd.DataFrame([p] * 40_000)), model.structure.frame, np.random.default_rng(0)
    )
    cov = survey.design @ survey.cov(p) @ survey.design.T + p["sigma"] ** 2 * np.eye(y.shape[1])
    assert np.abs((np.cov(y.T) - cov) / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))).max() < 0.03


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_new_groups_get_fresh_effects(family):
    survey = Survey(family, slopes=["x"], crossed=True)
    structure, p, count = survey.model().structure, survey.truth, 50_000
    known = {name: np.zeros((count, 6 if "year" in name else AREAS)) for name in survey.names}
    new = pd.DataFrame({"area": [3, 90, 90, 91, 3], "year": [0, 0, 0, 0, 7], "x": 1.0, "z": 0.0, "n": 10})
    draws, frame = Draws(pd.DataFrame([p] * count), known), structure.frame.changed(new)
    of_area = (
        p["sigma_area"] ** 2
        + p["sigma_area_x"] ** 2
        + 2 * p["cor_area_x"] * p["sigma_area"] * p["sigma_area_x"]
    )
    cov = np.diag([0, of_area, of_area, of_area, p["sigma_year"] ** 2])
    cov[1, 2] = cov[2, 1] = of_area
    if family == "poisson":
        np.testing.assert_allclose(
            structure.simulate(draws, frame, None).mean(axis=0), np.exp(0.6 + cov.diagonal() / 2), rtol=0.03
        )
    else:
        y = structure.simulate(draws, frame, np.random.default_rng(0))
        np.testing.assert_allclose(np.cov(y.T), cov + p["sigma"] ** 2 * np.eye(5), atol=0.035)


def test_risks_hold_every_covariate_and_effect():
    survey, fit = SURVEYS["counts"], fitted("counts").fit
    data, effects = survey.data, np.hstack([fit.run.draws.vectors[name] for name in survey.names])
    means = np.array([survey.law(p, effects[at]).mean() for at, p in fit.draws().iterrows()])
    totals = data.groupby("area")[["y", "n"]].sum()
    expected = totals["n"] * data["y"].sum() / data["n"].sum()
    risks = pd.DataFrame(means.T).groupby(data["area"]).sum().div(expected, axis=0)
    table, columns = fit.risks(), ["observed", "expected", "mean", "upper", "exceedance"]
    np.testing.assert_allclose(
        table.loc[1:, columns].T,
        [totals["y"], expected, risks.mean(axis=1), risks.quantile(0.975, axis=1), (risks > 1).mean(axis=1)],
    )
    assert np.isnan(table.loc[0, "mean"])  # it has no rows, and so no covariates
    rates = fit.risks("year", relative=False)
    np.testing.assert_allclose(
        rates["mean"],
        pd.Series(means.mean(axis=0)).groupby(data["year"]).sum() / data.groupby("year")["n"].sum() * 10,
    )
    points = pd.DataFrame({"area": range(AREAS), "x": np.arange(AREAS) % 4, "y": np.arange(AREAS) // 4})
    titles = [axes.get_title() for axes in fit.plot_risks(points, threshold=1.5).axes[:3]]
    assert titles == ["Relative risk", "Standard deviation", "P(relative risk > 1.5)"]
    assert fit.plot_map(points, term="x").axes[0].get_title() == "Effect of area on the slope of x"
    with pytest.raises(bm.BayesMexError, match="no slope of 'z'"):
        fit.effects("area", term="z")
    with pytest.raises(bm.BayesMexError, match="list it in regions= and in the weights"):
        fit.predict(data.assign(area=99))


@expects(AT_EDGE)
def test_the_total_effect_has_the_covariates_of_regions_or_says_so():
    survey = Survey("poisson", years=1)
    whole, listed = (survey.model(regions=r).estimate() for r in (None, survey.data[["area", "x", "z"]]))
    pd.testing.assert_frame_equal(whole.total_effects(), listed.total_effects())
    np.testing.assert_allclose(
        whole.total_effects()["mean"], survey.mean(whole.params) + whole.effects("area")["mean"]
    )
    with pytest.warns(bm.BayesMexWarning, match="leaves out the covariates x, z.*regions="):
        survey.model().estimate().total_effects()


@expects(
    AT_EDGE,
    SHORT_CHAINS,
    "Pareto k",
    "The estimate did not converge",
    ".* draws diverged",
    "2 units do not occur",
    "The fits saved",
)
def test_the_command_fits_saves_and_reports(tmp_path):
    survey = SURVEYS["counts"]
    survey.data.rename(columns={"x": "a"}).assign(b=1.0).to_csv(tmp_path / "data.csv", index=False)
    links = pd.DataFrame(
        np.argwhere(survey.model().engine.tiers[0].weights.sparse.toarray()), columns=["from", "to"]
    )
    links.to_csv(tmp_path / "links.csv", index=False)
    (tmp_path / "model.toml").write_text(
        'model = "multilevel"\nformula = "y ~ I(a/b) + z + offset(log(n)) + (1 | year)"\ndata = "data.csv"\n'
        'family = "negative_binomial"\n[[levels]]\ncolumn = "area"\nweights = "links.csv"\nprocess = "bym2"\n'
        'slopes = ["I(a/b)"]\n'
    )
    arguments = [
        "fit",
        str(tmp_path / "model.toml"),
        "--out",
        str(tmp_path / "out"),
        "--draws",
        "60",
        "--chains",
        "2",
    ]
    assert main(arguments) == 0
    again, page = bm.load(tmp_path / "out" / "posterior.nc"), (tmp_path / "out" / "report.html").read_text()
    assert "relative risks by area" in page and "on the slope of I(a / b)" in page
    assert "sigma_area_I(a / b)" in again.summary().index
    assert "sigma_area_I(a ∕ b)" in again.model.to_pymc().named_vars
    assert len(again.effects("area", term="I(a / b)")) == AREAS
    assert len(bm.compare({"saved": again, "own": fitted("counts").fit})) == 2
