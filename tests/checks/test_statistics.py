"""The checks' statistics against SciPy and dense formulas, and what must not change them."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.checks.links import Links
from bayes_mex.checks.modes import rival_details, visited_shares
from bayes_mex.components.draws import Draws
from bayes_mex.numerics.optimize import Maximum
from bayes_mex.studies.samples import PANEL, classes, long_table, scattered_map
from tests.support import dense_filter, random_network


def test_tails_and_skewness_of_a_plain_sample_are_scipys():
    y = np.random.default_rng(0).gamma(9, size=300)
    table = bm.MESS("y ~ 1", pd.DataFrame({"y": y})).estimate().checks()
    test = scipy.stats.kurtosistest(y, alternative="greater")
    assert_allclose(table.loc["tails"].iloc[:2].astype(float), [scipy.stats.kurtosis(y), test.pvalue])
    assert table.loc["skewness", "statistic"] == pytest.approx(scipy.stats.skew(y))


@pytest.mark.parametrize("periods", [1, 3])
def test_a_networks_moment_and_its_variances_are_the_dense_ones(periods):
    rng = np.random.default_rng(0)
    w, values = random_network(30, rng), rng.standard_normal((30, periods))
    links, symmetric, products = Links(bm.Weights(w).matrix, periods), (w + w.T) / 2, values @ values.T
    moment = np.sum(w * products)
    assert_allclose(links.moment(values.ravel(), False), [moment, 2 * periods * np.sum(symmetric**2)])
    assert_allclose(links.moment(values.ravel(), True), [moment, 2 * np.sum((symmetric * products) ** 2)])


def test_the_bias_of_dummies_is_the_trace_of_their_projection():
    rng, w, group = np.random.default_rng(0), classes(200, 10), np.arange(200) // 10
    y, x = rng.standard_normal((2, 1, 200))
    found = bm.MESS("y ~ x + factor(group)", long_table(y, x, group=group), lag=w).estimate()
    designs = [np.column_stack([x[0], columns]) for columns in (np.eye(20)[group], np.ones(200))]
    traces = [np.trace(w.sparse @ design @ np.linalg.pinv(design)) for design in designs]
    expected = (traces[0] - traces[1]) * found.std_errors["alpha_lag"]
    assert found.checks().loc["group_dummies", "statistic"] == pytest.approx(expected)


def test_statistics_estimate_the_breaches_that_made_the_data():
    rng, w = np.random.default_rng(0), scattered_map(5000)[1]
    x, noise = rng.standard_normal((2, 6, 5000))
    sds = np.linspace(0.7, 1.3, 6)[:, None]
    table = bm.StaticPanel("y ~ x", long_table(x + sds * noise, x), **PANEL).estimate().checks()
    # Removing a unit's mean evens out the variances of its periods.
    left = np.sqrt(sds**2 * (1 - 2 / 6) + np.mean(sds**2) / 6)
    assert table.loc["changing_variance", "statistic"] == pytest.approx(left.std() / left.mean(), abs=0.015)

    errors = noise[0] + 0.1 * (w.matrix @ noise[0])
    model = bm.MESS("y ~ x", long_table((x[0] + errors)[None], x[:1]), contextual=True, contextual_weights=w)
    assert model.estimate().checks().loc["residual_dependence", "statistic"] == pytest.approx(0.1, abs=0.06)

    rates = np.exp(1 + 0.3 * x[:, :500] + rng.standard_normal(500) / 2)
    counts = rng.negative_binomial(rates, 0.5)  # twice the Poisson's variance
    model = bm.Multilevel("y ~ x", long_table(counts, x[:, :500]), levels="unit", family="poisson")
    assert model.estimate().checks().loc["overdispersion", "statistic"] == pytest.approx(2, abs=0.2)


@given(st.integers(0, 2**31), st.sampled_from([1e-6, 1.0, 1e6]), st.booleans())
def test_row_order_labels_and_units_change_no_check(seed, unit, panel):
    rng = np.random.default_rng(0)
    w, x = random_network(50, rng), rng.standard_normal((4 if panel else 1, 50))
    y = np.linalg.solve(dense_filter("mess", -0.4, w), (x + np.exp(x / 2) * rng.standard_t(4, x.shape)).T).T
    data, labels = (
        long_table(y, x),
        np.array([f"u{at}" for at in np.random.default_rng(seed).permutation(50)]),
    )
    changed = data.assign(y=(data["y"] + 7) * unit, x=data["x"] / unit, unit=labels[data["unit"]])

    def checks(table, ids):
        kind, options = (bm.StaticPanel, PANEL) if panel else (bm.MESS, {"id": "unit"})
        return kind("y ~ x", table, lag=bm.Weights(w, ids=ids), **options).estimate().checks()

    first, second = checks(data, np.arange(50)), checks(changed.sample(frac=1, random_state=seed), labels)
    assert first["passed"].equals(second["passed"]) and not first["passed"].all()
    assert_allclose(first[["statistic", "p_value"]], second[["statistic", "p_value"]], rtol=1e-5, atol=1e-12)


def test_a_lower_but_wider_maximum_has_its_share_of_the_mass():
    ends = [
        Maximum(np.array([at]), height, True, hessian=np.array([[-(sd**-2)]]))
        for at, height, sd in ((0.0, 0.0, 0.01), (5.0, -4.0, 1.0))
    ]
    (rival,) = rival_details(ends, ["a"])["rivals"]
    assert rival == {"values": {"a": 5.0}, "share": pytest.approx(1 / (1 + 0.01 * np.exp(4)))}


def test_only_chains_that_move_between_the_modes_cover_them():
    rng, details = np.random.default_rng(0), {"rivals": [{"values": {"a": 5.0}, "share": 0.3}]}
    noise = rng.standard_normal(2000)

    def shares(places):
        return visited_shares(pd.Series({"a": 0.0}), details, Draws(pd.DataFrame({"a": places + noise})), 2)

    assert_allclose(shares(5 * (rng.random(2000) < 0.3)), [0.7, 0.3], atol=0.04)
    assert shares(np.repeat([0, 5], 1000)) == shares(0) == []
