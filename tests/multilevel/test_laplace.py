"""Estimates with slopes, crossed levels, BYM2 and counts, against dense matrices."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_mex as bm
from bayes_mex.components.families import NegativeBinomial
from bayes_mex.numerics.optimize import differences
from bayes_mex.specifications.multilevel import precision
from tests.multilevel.general import AREAS, MAP, ROWS, Survey
from tests.support import expects

AT_LIMIT = ".* is estimated at the limit"


@pytest.mark.parametrize(
    "survey",
    [
        Survey("gaussian", "sar", ["x", "z"], years=12),
        Survey("gaussian", "bym2", crossed=True),
        Survey("poisson", "bym2", ["x"]),
        Survey("binomial", "mess", crossed=True),
        Survey("negative_binomial", "sar"),
    ],
    ids=lambda survey: f"{survey.family}, {survey.process}",
)
@expects(AT_LIMIT)
def test_the_estimate_maximises_the_dense_likelihood(survey):
    estimate = survey.model().estimate()
    p, inside = estimate.params, estimate.std_errors.dropna()
    loglik, mode, cov = survey.laplace(p)
    assert estimate.converged
    assert estimate.loglik == pytest.approx(loglik, abs=1e-5)

    def moved(steps):
        return survey.laplace(p.add(inside * steps, fill_value=0))[0]

    slopes, bends = differences(moved, np.zeros(len(inside)), np.full(len(inside), 0.01))
    assert np.abs(slopes).max() < 2e-3
    if survey.family == "gaussian":  # its coefficients' errors hold the variances fixed, as lme4's do
        is_term = inside.index.isin(estimate.model.terms)
        np.testing.assert_allclose(np.linalg.inv(-bends).diagonal()[~is_term], 1, rtol=5e-3)
        np.testing.assert_allclose(np.linalg.inv(-bends[np.ix_(is_term, is_term)]).diagonal(), 1, rtol=5e-3)
    elif len(inside) == len(p):
        np.testing.assert_allclose(np.linalg.inv(-bends).diagonal(), 1, rtol=5e-3)
    tables = [estimate.effects("area", term=term) for term in (None, *survey.slopes)]
    table = pd.concat([*tables, *([estimate.effects("year")] if survey.crossed else [])])
    np.testing.assert_allclose(table[["mean", "sd"]].T, [mode, np.sqrt(cov.diagonal())], atol=1e-5)
    np.testing.assert_allclose(estimate.total_effects()["mean"], p["Intercept"] + mode[:AREAS], atol=1e-5)


@expects(AT_LIMIT)
def test_a_large_exponential_level_gives_the_dense_estimate(monkeypatch):
    survey = Survey("poisson", "mess", crossed=True)
    dense = survey.model().estimate()
    monkeypatch.setattr(precision, "DENSE_FIELD", 10)
    sparse = survey.model().estimate()
    assert sparse.details["probing_loglik_error"] < 1e-6
    assert sparse.loglik == pytest.approx(dense.loglik, abs=1e-5)
    np.testing.assert_allclose((sparse.params - dense.params) / dense.std_errors, 0, atol=1e-2)
    np.testing.assert_allclose(sparse.std_errors, dense.std_errors, rtol=2e-2)
    np.testing.assert_allclose(sparse.total_effects(), dense.total_effects(), atol=2e-3)


@settings(max_examples=3)
@given(st.integers(0, 1000), st.sampled_from([1e-4, 1e3]), st.sampled_from([0.0, -50.0]))
@expects(AT_LIMIT)
def test_order_labels_and_units_do_not_matter(seed, unit, origin):
    survey, rng = Survey("binomial", "bym2", ["x"]), np.random.default_rng(seed)
    names, order = np.array([f"a{code}" for code in rng.permutation(AREAS)]), rng.permutation(AREAS)
    data = survey.data.assign(area=names[survey.data["area"]], x=unit * (survey.data["x"] + origin))
    level = bm.Level("area", bm.Weights(ROWS[np.ix_(order, order)], names[order]), "bym2", slopes="x")
    plain = survey.model().estimate()
    other = survey.model(data.sample(frac=1, random_state=seed), levels=level, regions=None).estimate()
    assert other.loglik == pytest.approx(plain.loglik, abs=1e-5)
    for name, factor in {"x": unit, "sigma_area_x": unit, "mixing_area": 1}.items():
        assert other.params[name] * factor == pytest.approx(plain.params[name], abs=1e-3)


@expects("sigma_row is estimated at zero")
def test_edges_are_named():
    survey = Survey("poisson", years=10)
    even = survey.data.assign(y=np.round(survey.data["n"] * np.exp(survey.data["area"] % 3)))
    with pytest.warns(bm.BayesMexWarning, match="theta is estimated at the limit.*family='poisson'"):
        wide = survey.model(even, family="negative_binomial").estimate()
    assert wide.converged and np.isnan(wide.std_errors["theta"])
    assert wide.loglik == pytest.approx(survey.model(even).estimate().loglik, abs=1e-3)
    with pytest.warns(
        bm.BayesMexWarning, match="sigma_area is estimated at zero.*mixing_area is not identified"
    ):
        flat = survey.model(even.assign(y=even["n"]), levels=bm.Level("area", MAP, "bym2")).estimate()
    assert flat.loglik == pytest.approx(scipy.stats.poisson.logpmf(even["n"], even["n"]).sum())
    survey = Survey(years=3)
    with pytest.warns(bm.BayesMexWarning, match="do not tell apart"):
        data = survey.data.assign(row=survey.data.index)
        assert (
            not survey.model(data, levels=["row", bm.Level("area", slopes="x")], regions=None)
            .estimate()
            .converged
        )


@pytest.mark.parametrize("theta", [0.05, 3.0, 999.0, 1001.0, 1e5, 1e14])
def test_the_negative_binomial_density_keeps_its_digits(theta):
    y, mean = np.array([0.0, 1.0, 7.0, 400.0]), np.array([0.01, 2.0, 9.0, 380.0])
    rising = [np.log1p(np.arange(count) / theta).sum() for count in y]
    expected = rising + scipy.stats.poisson.logpmf(y, mean) + mean - (y + theta) * np.log1p(mean / theta)
    found = NegativeBinomial(y, "y", pd.RangeIndex(4)).log_density(y, np.log(mean), np.array([theta]))
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("family", "remedy"), [("poisson", "negative_binomial"), ("binomial", "one value for each row")]
)
@expects(AT_LIMIT)
def test_overdispersion_is_told_from_slopes_and_crossed_levels(family, remedy):
    survey = Survey(family, slopes=["x"], crossed=True, years=12)
    assert survey.model().estimate().checks().loc["overdispersion", "passed"]
    noise = np.random.default_rng(1).normal(0, 1, len(survey.data))  # the stream of 0 made x
    wide = survey.data.assign(
        y=survey.law(survey.truth, np.zeros(len(survey.design.T)), noise).rvs(random_state=1)
    )
    assert remedy in survey.model(wide, levels="area").estimate().checks().loc["overdispersion", "remedy"]


def test_slopes_raise_no_false_alarm_in_small_groups():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(900), np.tile([2, 3, 6], 300))
    x, effects = rng.normal(size=len(group)), rng.normal(size=(2, 900))
    data = pd.DataFrame(
        {"g": group, "x": x, "y": effects[0, group] + effects[1, group] * x + rng.normal(0, 0.5, len(x))}
    )
    assert bm.Multilevel("y ~ x + (1 + x | g)", data).estimate().checks()["passed"].all()
    assert not bm.Multilevel("y ~ x + (1 | g)", data).estimate().checks()["passed"].all()


@expects("sigma_state is estimated at zero")
def test_nested_ids_may_repeat():
    data = Survey(crossed=True).data.assign(
        state=lambda rows: rows["area"] // 4, town=lambda rows: rows["area"] % 4
    )
    nested = bm.Multilevel("y ~ x + (1 | state/town)", data).estimate()
    assert nested.loglik == pytest.approx(
        bm.Multilevel("y ~ x", data, levels=["area", "state"]).estimate().loglik
    )
    assert (
        bm.Multilevel("y ~ x + (1 | state) + (1 | state:town)", data).estimate().params.equals(nested.params)
    )
    assert "5:3" in nested.effects("state:town").index
    with pytest.warns(
        bm.BayesMexWarning, match=r"area 1 has more than one state.*crossed.*\(1 \| state/area\)"
    ):
        bm.Multilevel(
            "y ~ x", data.assign(state=data["state"].where(data.index > 0, 3)), levels=["area", "state"]
        )


def test_bad_input_is_refused_by_name():
    survey = Survey("binomial")
    data = survey.data.assign(size=survey.data["area"] ** 2)
    directed = bm.Weights(np.triu(ROWS), ids=range(AREAS), undirected=False)
    refusals = {
        "needs trials=": {"family": "binomial"},
        "trials= belongs to family='binomial'": {"family": "poisson", "trials": "n"},
        "y exceeds the trials in rows": {"family": "binomial", "trials": 3},
        "must be whole and at least 0": {"family": "binomial", "trials": "x"},
        "trials='m' is not a column": {"family": "binomial", "trials": "m"},
        "'negative_binomial' needs counts": {"family": "negative_binomial", "formula": "x ~ z"},
        "put its term in the formula too": {"formula": "y ~ x + (1 + z | area)"},
        "size is constant within each area": {"formula": "y ~ size + (size | area)"},
        "a level always has an intercept": {"formula": "y ~ x + (0 + x | area)"},
        "with which its slopes may correlate": {"formula": "y ~ x + (x || area)"},
        "family='student' is built for nested": {"family": "student", "levels": ["area", "year"]},
        "needs mutual neighbours": {"levels": bm.Level("area", directed, "bym2")},
        r"PC\(\) is the prior of a BYM2 level's mixing": {"priors": {"sigma_area": "PC(0.5, 0.01)"}},
    }
    for message, options in refusals.items():
        with pytest.raises(bm.BayesMexError, match=message):
            bm.Multilevel(**{"formula": "y ~ x", "data": data, "levels": "area"} | options)
    with pytest.raises(bm.BayesMexError, match="needs the neighbours"):
        bm.Level("area", process="bym2")
    with pytest.raises(bm.BayesMexError, match="robust=True needs nested levels"):
        bm.Multilevel("y ~ x", data, levels=["area", "year"]).estimate(robust=True)
