"""Plots of draws. Each returns a matplotlib figure."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
from arviz_stats.base import array_stats
from matplotlib.lines import Line2D

from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array
from bayes_mex.report import envelopes
from bayes_mex.report.figures import Grid, single, styled

_ENVELOPE = 0.99  # the probability that a right model's curves stay in the grey band throughout
_MOST_STEPS = 200  # of a curve in such a band
_ZERO: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}
_DOT: dict[str, Any] = {"marker": "o", "linestyle": "", "color": "C0", "markerfacecolor": "white"}


def _rows(labels: pd.Index, width: float, height: float) -> tuple[Any, Array]:
    """Axes with a row for each label, from the top; and the rows' places."""
    axes, places = single(width, height), np.arange(len(labels))
    axes.set_yticks(places, [str(label) for label in labels])
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(left=False)
    axes.spines["left"].set_visible(False)
    axes.axvline(0, **_ZERO)
    return axes, places


def _without_heights(axes: Any) -> None:
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def _density(values: Array, bandwidth: float | str = "experimental") -> tuple[Array, Array, float]:
    """Points, a kernel estimate at them, and its bandwidth. Equal values give a vertical line."""
    values = values[np.isfinite(values)]
    if np.ptp(values) == 0:
        return values[[0, 0]], np.array([0.0, 1.0]), 1.0
    points, heights, used = array_stats.kde(values, bw=bandwidth)
    return points, heights, float(used)


def _distribution(values: Array) -> tuple[Array, Array]:
    """The corners of an empirical distribution function."""
    points, counts = np.unique(values, return_counts=True)
    return np.r_[points[0], points], np.r_[0, counts.cumsum()] / len(values)


def _less_uniform(axes: Any, counts: Array, band: tuple[Array, Array]) -> None:
    """Distribution functions in their band, from counts at evenly spaced points. `counts` has a column for each."""
    points, size = np.linspace(0, 1, len(counts)), band[1][-1]
    axes.fill_between(points, *(limit / size - points for limit in band), color="0.9", linewidth=0)
    axes.plot(points, counts / size - points[:, None], linewidth=1.2)


@styled
def forest(draws: pd.DataFrame, prob: float) -> Any:
    inner = 0.5 if prob > 0.5 else prob / 2
    axes, places = _rows(draws.columns, 8, 0.9 + 0.32 * draws.shape[1])
    for share, width in ((prob, 1.2), (inner, 3)):
        ends = np.quantile(draws, [(1 - share) / 2, (1 + share) / 2], axis=0)
        axes.hlines(places, *ends, color="C0", linewidth=width)
    axes.plot(draws.mean().to_numpy(), places, markersize=5, **_DOT)
    axes.set_xlabel(f"Posterior mean, with {100 * inner:g}% and {100 * prob:g}% intervals")
    return axes.figure


@styled
def trace(draws: pd.DataFrame, chains: int) -> Any:
    grid = Grid(list(draws))
    for axes, values in zip(grid.panels, draws.to_numpy().T, strict=True):
        axes.plot(values.reshape(chains, -1).T, linewidth=0.4, alpha=0.7, solid_joinstyle="bevel")
    grid.label_lowest_only()
    return grid.finished("Draw (a colour for each chain)")


@styled
def rank(draws: pd.DataFrame, chains: int) -> Any:
    if chains < 2:
        raise BayesMexError("A rank plot compares chains, and this fit has one. Fit with more chains.")
    # The envelope assumes independent draws, which thinned ones nearly are.
    series = draws.to_numpy().T.reshape(draws.shape[1], chains, -1)
    series = series[..., :: math.ceil(series.shape[2] / _MOST_STEPS)]
    length, grid = series.shape[2], Grid(list(draws))
    band, ranks = envelopes.of_ranks(length, chains, _ENVELOPE), chains * np.arange(length + 1)
    for axes, values in zip(grid.panels, series, strict=True):
        # Draws that are tied are ranked in the order of time, so no chain comes first.
        own = scipy.stats.rankdata(values.T, "ordinal").reshape(length, chains)
        _less_uniform(axes, (own <= ranks[:, None, None]).sum(axis=1), band)
        _without_heights(axes)
    grid.label_lowest_only()
    return grid.finished("Fractional rank (each chain's distribution less the uniform)")


@styled
def prior_and_posterior(
    draws: pd.DataFrame, priors: Mapping[str, Callable[[Array], Array]], estimates: pd.Series
) -> Any:
    """Weak priors are far wider than the posterior, so each is drawn from its density, over the posterior's range."""
    styles: dict[str, dict[str, Any]] = {
        "Posterior": {"color": "C0"},
        "Prior": {"color": "C1"},
        "Estimate": {"color": "black", "linestyle": "--", "linewidth": 0.9},
    }
    grid = Grid(list(draws))
    for axes, name, values in zip(grid.panels, draws, draws.to_numpy().T, strict=True):
        axes.plot(*_density(values)[:2], **styles["Posterior"])
        if name in priors:
            margin = np.ptp(values) / 4
            points = np.linspace(values.min() - margin, values.max() + margin, 200)
            axes.plot(points, priors[name](points), **styles["Prior"])
        if name in estimates:
            axes.axvline(estimates[name], **styles["Estimate"])
        _without_heights(axes)
    return grid.finished(legend=[Line2D([], [], label=label, **style) for label, style in styles.items()])


@styled
def predictive(observed: pd.Series, replicated: Array) -> Any:
    """The outcome's distribution against replicated ones, a row each."""
    axes, samples = single(), [*replicated, observed.to_numpy(dtype=float)]
    if (replicated == np.round(replicated)).all():
        curves, drawstyle = [_distribution(values) for values in samples], "steps-post"
        axes.set_ylabel("Share at or below")
        axes.locator_params("x", integer=True)
    else:
        bandwidth = _density(samples[-1])[2]  # curves that are smoothed alike differ only by their data
        curves, drawstyle = [_density(values, bandwidth)[:2] for values in samples], "default"
        _without_heights(axes)
    for curve in curves[:-1]:
        axes.plot(*curve, color="C0", alpha=0.25, linewidth=1, drawstyle=drawstyle)
    axes.plot(*curves[-1], color="black", drawstyle=drawstyle)
    axes.set_xlabel(str(observed.name))
    keys = [Line2D([], [], color="black", label="Observed"), Line2D([], [], color="C0", label="Replicated")]
    axes.legend(handles=keys)
    return axes.figure


@styled
def shares(outcome: str, probabilities: Array, observed: Array, replicated: Array) -> Any:
    """A binary outcome's share of ones in groups with these mean probabilities, and the replicates', a row each."""
    axes = single()
    faint = axes.plot(probabilities, replicated.T, ".-", color="C0", alpha=0.25, linewidth=0.8)
    bold = axes.plot(probabilities, observed, "o-", color="black")
    axes.set(xlabel=f"Predicted probability that {outcome} is 1", ylabel="Share of ones")
    axes.legend([*bold, faint[0]], ["Observed", "Replicated"])
    return axes.figure


@styled
def uniformity(pit: Array) -> Any:
    """How far leave-one-out probability integral transforms lie from uniform."""
    axes = single()
    counts = np.searchsorted(np.sort(pit), np.linspace(0, 1, _MOST_STEPS + 1), "right")
    _less_uniform(axes, counts[:, None], envelopes.of_uniform(len(pit), _MOST_STEPS, _ENVELOPE))
    axes.set(xlabel="Leave-one-out PIT", ylabel="Its distribution less the uniform")
    return axes.figure


@styled
def spillovers(table: pd.DataFrame, prob: float) -> Any:
    """From the columns mean, lower and upper, indexed by (term, order)."""
    terms = table.index.unique("term")
    grid = Grid(terms)
    for axes, term in zip(grid.panels, terms, strict=True):
        rows = table.loc[term]
        orders, (mean, lower, upper) = rows.index.to_numpy(), rows[["mean", "lower", "upper"]].to_numpy().T
        axes.axhline(0, **_ZERO)
        axes.vlines(orders, lower, upper)
        axes.plot(orders, mean, "o", markersize=4)
        axes.set_xticks(orders)
    grid.label_lowest_only()
    return grid.finished("Links travelled (0: the unit itself)", f"Impact, {100 * prob:g}% interval")


@styled
def plot_comparison(comparison: pd.DataFrame) -> Any:
    """Plot the result of `compare`: each fit's distance from the best, with one standard error of that distance."""
    columns = set(comparison) if isinstance(comparison, pd.DataFrame) else set()
    if {"elpd_diff", "dse"} <= columns:
        gaps, errors = -comparison["elpd_diff"].to_numpy(), comparison["dse"].to_numpy()
        label = "ELPD less that of the best fit, ± one standard error"
    elif {"log_bayes_factor", "error"} <= columns:
        gaps, own = comparison["log_bayes_factor"].to_numpy(), comparison["error"].to_numpy()
        errors = np.hypot(own, own[gaps.argmax()]) * (gaps < gaps.max())
        label = "Log Bayes factor against the best fit, ± one numerical error"
    else:
        raise BayesMexError("plot_comparison takes the table that compare() returns.")
    axes, places = _rows(comparison.index, 7, 1.2 + 0.45 * len(gaps))
    axes.hlines(places, gaps - errors, gaps + errors, color="C0")
    axes.plot(gaps, places, **_DOT)
    axes.set_xlabel(label)
    return axes.figure
