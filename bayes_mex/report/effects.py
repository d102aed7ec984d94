"""Plots of an effect over its variable's range, and of the dependence among residuals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from bayes_mex.numerics.arrays import Array
from bayes_mex.report.figures import Grid, styled

_COLOURS = {"total": "C0", "direct": "C1"}
_MOST_POINTS = 2000


@styled
def over_range(curves: Mapping[str, tuple[pd.DataFrame, Array]], scale: str, prob: float) -> Any:
    """A panel for each variable, from its summary by (value, effect) and its real values, which are shown beneath."""
    grid = Grid(list(curves), large=True)
    spills = any(table.xs("indirect", level="effect")["mean"].any() for table, _ in curves.values())
    effects = list(_COLOURS) if spills else ["total"]
    for axes, (table, values) in zip(grid.panels, curves.values(), strict=True):
        axes.axhline(0, color="0.6", linewidth=0.8)
        for effect in effects:
            own, colour = table.xs(effect, level="effect"), _COLOURS[effect]
            axes.fill_between(own.index, own["lower"], own["upper"], color=colour, alpha=0.25, linewidth=0)
            axes.plot(own.index, own["mean"], color=colour)
        counts, edges = np.histogram(values, 30, (own.index[0], own.index[-1]))
        low, high = axes.get_ylim()
        floor = low - 0.12 * (high - low)
        axes.stairs(
            floor + (low - floor) * counts / counts.max(), edges, baseline=floor, fill=True, color="0.8"
        )
        axes.set_ylim(floor, high)
    keys = [Line2D([], [], color=_COLOURS[effect], label=effect.capitalize()) for effect in effects]
    label = f"The variable's value (grey: the data; bands: {100 * prob:g}% intervals)"
    return grid.finished(
        label, "Slope of the probability" if "probability" in scale else f"Slope of {scale}", keys * spills
    )


@styled
def moran(scatters: Mapping[str, tuple[Array, Array]]) -> Any:
    """Each panel has the least-squares line through all points, and shows up to 2,000 of them."""
    grid = Grid(list(scatters), large=True)
    for axes, (own, neighbours) in zip(grid.panels, scatters.values(), strict=True):
        shown = np.random.default_rng(0).permutation(len(own))[:_MOST_POINTS]
        slope, level = np.polyfit(own, neighbours, 1)
        size, opacity = (3.5, 0.8) if len(shown) < 300 else (2, 0.35)
        axes.axhline(0, color="0.8", linewidth=0.8)
        axes.axvline(0, color="0.8", linewidth=0.8)
        axes.plot(own[shown], neighbours[shown], "o", markersize=size, alpha=opacity, markeredgewidth=0)
        ends = np.array([own[shown].min(), own[shown].max()])
        axes.plot(ends, level + slope * ends, color="black", linewidth=1.2)
        axes.text(0.03, 0.97, f"slope {slope:.2f}".replace("-", "−"), transform=axes.transAxes, va="top")
    return grid.finished("Standardised residual", "Mean of the neighbours")
