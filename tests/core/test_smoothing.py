"""Pareto smoothing against ArviZ's, which takes one observation at a time."""

import numpy as np
import pytest
import scipy.special
import scipy.stats
from arviz_stats.base import array_stats
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_mex.numerics import pareto
from bayes_mex.results.smoothing import leave_one_out, smoothed_weights

LAWS = {
    "narrow": lambda rng, shape: -1 + 1e-4 * rng.normal(size=shape),
    "normal": lambda rng, shape: -0.5 * rng.normal(1, 0.5, shape) ** 2,
    "bounded": lambda rng, shape: np.log(rng.uniform(0.5, 1, shape)),
    "heavy": lambda rng, shape: -1.5 * rng.exponential(size=shape),
    "extreme": lambda rng, shape: -5000 - 30 * rng.exponential(size=shape),
    "vast": lambda rng, shape: 800 * rng.uniform(size=shape) ** 6,
    "repeated draws": lambda rng, shape: rng.normal(size=shape)[
        np.sort(rng.integers(shape[0], size=shape[0]))
    ],
    "rounded": lambda rng, shape: rng.normal(size=shape).round(1),
}


def by_arviz(values, efficiency):
    """Where it finds no fit, we leave the ratios unsmoothed, and k is infinite."""
    with np.errstate(all="ignore"):
        weights, k = array_stats.psislw(values.T.copy(), r_eff=efficiency, axis=-1)
    failed = np.isnan(k) | np.isnan(weights).any(axis=1)
    weights[failed], k[failed] = scipy.special.log_softmax(-values.T[failed], axis=1), np.inf
    return weights.T, k


@pytest.mark.parametrize(("draws", "efficiency"), [(4000, 1.3), (1000, 0.4), (1000, 0.1), (60, 1.0)])
@pytest.mark.parametrize("law", LAWS)
def test_weights_k_and_elpd_are_arviz_s(law, draws, efficiency):
    values = LAWS[law](np.random.default_rng(0), (draws, 40))
    expected, expected_k = by_arviz(values, efficiency)
    assert np.isfinite(expected_k).any()
    weights, k = smoothed_weights(values, efficiency)
    elpd, fitted, short_k = leave_one_out(values, efficiency)
    close = {"rtol": 0, "atol": 1e-8}
    np.testing.assert_allclose(weights, expected, **close)
    np.testing.assert_allclose([k, short_k], [expected_k] * 2, **close)
    np.testing.assert_allclose(elpd, scipy.special.logsumexp(values + expected, axis=0), **close)
    np.testing.assert_allclose(fitted, scipy.special.logsumexp(values, axis=0, b=1 / draws), **close)


@pytest.mark.parametrize("draws", [4, 24, 400])
def test_a_tail_that_is_flat_or_too_short_is_left_alone_and_flagged(draws):
    values = np.column_stack([np.where(np.arange(draws) % 2, -1.0, -2.0), np.full(draws, -3.0)])
    weights, k = smoothed_weights(values, 1.0)
    np.testing.assert_allclose(weights, scipy.special.log_softmax(-values, axis=0))
    elpd, _, short_k = leave_one_out(values, 1.0)
    np.testing.assert_allclose(elpd, -np.log(np.exp(-values).mean(axis=0)))
    assert list(k) == list(short_k) == [np.inf, 0]


@pytest.mark.parametrize("shape", [-0.4, 0.0, 0.5, 3.0])
def test_the_quantiles_are_scipy_s_and_their_fit_arviz_s(shape):
    size = 20_000
    quantiles = scipy.stats.genpareto(shape, scale=2).ppf((np.arange(size) + 0.5) / size)[None]
    np.testing.assert_allclose(pareto.order_statistics(np.array([shape]), np.array([2.0]), size), quantiles)
    np.testing.assert_allclose(np.ravel(pareto.fit(quantiles)), array_stats._gpdfit(quantiles[0]), atol=1e-8)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(-1e4, 1e4))
def test_the_order_of_draws_and_the_outcome_s_units_change_nothing(seed, shift):
    rng = np.random.default_rng(seed)
    values = LAWS["heavy"](rng, (500, 3))
    before = values.copy()
    elpd, _, k = leave_one_out(values, 1.0)
    moved, _, moved_k = leave_one_out(rng.permutation(values) + shift, 1.0)
    np.testing.assert_allclose([moved - shift, moved_k], [elpd, k], rtol=0, atol=1e-8)
    np.testing.assert_array_equal(values, before)
