"""Envelopes against enumeration and simulation, the curves in them, and the panels' margins."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

from bayes_mex.report import envelopes, plots


def share_inside(counts, band):
    return ((band[0] <= counts) & (counts <= band[1])).all(axis=-1).mean()


def narrowest(counts, prob):
    """Among all bands of one pointwise level, for equally likely rows of counts."""
    below, above = (scipy.stats.rankdata(sign * counts, "max", axis=0) for sign in (1, -1))
    tails = np.minimum(below, above)
    level = max(level for level in np.unique(tails) if (tails.min(axis=1) >= level).mean() >= prob)
    inside = np.ma.array(counts, mask=tails < level)
    return inside.min(axis=0), inside.max(axis=0)


@pytest.mark.parametrize("prob", [0.8, 0.95, 0.99])
def test_the_uniform_envelope_against_every_sample(prob):
    cells = np.array(list(itertools.product(range(4), repeat=7)))
    counts = (cells[:, :, None] < np.arange(5)).sum(axis=1)
    assert_array_equal(envelopes.of_uniform(7, 4, prob), narrowest(counts, prob))


@pytest.mark.parametrize(("length", "chains", "prob"), [(8, 2, 0.8), (8, 2, 0.99), (5, 3, 0.9), (1, 4, 0.99)])
def test_the_rank_envelope_against_every_order(length, chains, prob):
    ranks = np.array(list(itertools.combinations(range(length * chains), length)))
    counts = (ranks[:, :, None] < chains * np.arange(length + 1)).sum(axis=1)
    assert_array_equal(envelopes.of_ranks(length, chains, prob), narrowest(counts, 1 - (1 - prob) / chains))


def test_envelopes_of_full_size_hold_their_share_of_samples():
    rng, samples = np.random.default_rng(0), 4000
    error = 4 * np.sqrt(0.9 * 0.1 / samples)
    counts = np.pad(rng.multinomial(1000, np.full(200, 1 / 200), samples).cumsum(axis=1), ((0, 0), (1, 0)))
    assert share_inside(counts, envelopes.of_uniform(1000, 200, 0.9)) == pytest.approx(0.9, abs=error)
    owners = rng.permuted(np.tile(np.arange(4), (samples, 200)), axis=1)
    counts = np.pad((owners == 0).cumsum(axis=1)[:, 3::4], ((0, 0), (1, 0)))
    assert share_inside(counts, envelopes.of_ranks(200, 4, 0.6)) == pytest.approx(0.9, abs=error)


def test_rank_curves_are_each_chains_distribution_less_the_uniform():
    values = np.random.default_rng(0).normal(size=(3, 50)) + np.array([[0], [0], [2]])
    (axes,) = plots.rank(pd.DataFrame({"a": values.ravel()}), 3).axes
    for line, chain in zip(axes.lines, values, strict=True):
        shares = [np.mean(chain <= limit) for limit in np.sort(values.ravel())[2::3]]
        assert_allclose(line.get_ydata(), np.r_[0, shares] - np.linspace(0, 1, 51), atol=1e-12)
    assert axes.lines[2].get_ydata().min() < axes.collections[0].get_paths()[0].vertices[:, 1].min()


def test_the_pit_curve_is_its_distribution_less_the_uniform():
    pit = np.random.default_rng(0).beta(2, 2, 300)
    points, curve = plots.uniformity(pit).axes[0].lines[0].get_data()
    assert_allclose(curve, scipy.stats.ecdf(pit).cdf.evaluate(points) - points, atol=1e-12)


def test_counts_are_plotted_by_their_distribution_function():
    counts = np.random.default_rng(0).poisson(3, (3, 40))
    points, curve = plots.predictive(pd.Series(counts[0]), counts[1:]).axes[0].lines[-1].get_data()
    assert_allclose(curve[1:], scipy.stats.ecdf(counts[0]).cdf.evaluate(points[1:]))


@pytest.mark.parametrize("panels", [1, 5])
@pytest.mark.parametrize(
    "plot",
    [lambda draws: plots.trace(draws, 2), lambda draws: plots.prior_and_posterior(draws, {}, draws.mean())],
)
def test_labels_of_any_scale_stay_on_the_figure_and_apart(plot, panels):
    values = np.random.default_rng(0).normal([-4e5, 0, 1e3, 0, 5], [3e4, 2e-4, 1e-3, 1e9, 0], (100, 5))
    figure = plot(pd.DataFrame(values[:, :panels]).add_prefix("$a$"))
    figure.draw_without_rendering()
    boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.texts, *figure.legends)]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
