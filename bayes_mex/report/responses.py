"""The plot of impulse responses."""

from __future__ import annotations

from typing import Any

import pandas as pd


def plot_responses(table: pd.DataFrame, outcome: str, prob: float, cumulative: bool) -> Any:
    """A row of panels for each term, from `mean`, `lower` and `upper` indexed by (term, effect, horizon)."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    terms, effects = (table.index.get_level_values(level).unique() for level in ("term", "effect"))
    figure = Figure(figsize=(9, 1 + 1.9 * len(terms)), layout="constrained")
    grid = figure.subplots(len(terms), len(effects), sharex=True, sharey="row", squeeze=False)
    for (term, effect), part in table.groupby(level=["term", "effect"], sort=False):
        axes = grid[terms.get_loc(term), effects.get_loc(effect)]
        horizons = part.index.get_level_values("horizon")
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.fill_between(horizons, part["lower"], part["upper"], color="C0", alpha=0.25, linewidth=0)
        axes.plot(horizons, part["mean"], color="C0", marker="o", markersize=3)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.spines[["top", "right"]].set_visible(False)
    for axes, effect in zip(grid[0], effects, strict=True):
        axes.set_title(effect.capitalize(), fontsize="medium")
    for axes, term in zip(grid[:, 0], terms, strict=True):
        axes.set_ylabel(term, parse_math=False)
    change = "lasting" if cumulative else "one-period"
    figure.supxlabel("Periods after the change", fontsize="medium")
    figure.suptitle(
        f"Response of {outcome} to a {change} rise of one (mean, {100 * prob:g}% interval)", parse_math=False
    )
    return figure
