"""Plots of draws, through arviz-plots where it has them. Each returns a matplotlib figure."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import arviz_plots as azp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from arviz_base.labels import BaseLabeller
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array

_STYLE = {
    "text.parse_math": False,  # a column's name may hold dollar signs
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
}


class _ByName(BaseLabeller):
    """Label a panel with its parameter's name alone."""

    def make_label_flat(self, var_name: Any, sel: Mapping[str, Any], isel: Any) -> str:
        return str(sel.get("parameter", ""))

    make_label_vert = make_label_flat


def _styled(draw: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(draw)
    def styled(*arguments: Any, **options: Any) -> Any:
        with plt.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", category=FutureWarning, module="arviz_plots"
            )  # not for users to mend
            figure = draw(*arguments, **options)
            figure.draw_without_rendering()  # tick labels take their style when they are first drawn
        plt.close(figure)  # a notebook then shows the returned figure once, and loops leak nothing
        return figure

    return styled


def _tree(group: str, name: str, values: Array, last: Mapping[str, Any]) -> Any:
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1]), **last}
    return xr.DataTree.from_dict({group: xr.Dataset({name: (list(coords), values)}, coords)})


def _posterior(draws: pd.DataFrame, chains: int) -> Any:
    return _tree(
        "posterior", "value", draws.to_numpy().reshape(chains, -1, draws.shape[1]), {"parameter": list(draws)}
    )


def _options(width: float, height: float, **more: Any) -> dict[str, Any]:
    return {"backend": "matplotlib", "figure_kwargs": {"figsize": (width, height)}, **more}


def _grid(panels: int) -> dict[str, Any]:
    columns = min(panels, 2 if panels == 4 else 3)
    return _options(
        3 * columns, 0.4 + 1.8 * math.ceil(panels / columns), col_wrap=columns, labeller=_ByName()
    )


def _figure(collection: Any) -> Any:
    return collection.viz["figure"].item()


@_styled
def forest(draws: pd.DataFrame, chains: int, prob: float) -> Any:
    inner = 0.5 if prob > 0.5 else prob / 2
    collection = azp.plot_forest(
        _posterior(draws, chains),
        combined=True,
        labels=["parameter"],
        point_estimate="mean",
        ci_kind="eti",
        ci_probs=(inner, prob),
        **_options(8, 0.9 + 0.32 * draws.shape[1]),
    )
    labels, axes = _figure(collection).axes
    labels.set_axis_off()
    low, high = axes.get_ylim()
    axes.set_ylim(low - (high - low) / (2 * draws.shape[1]), high + (high - low) / (4 * draws.shape[1]))
    axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    axes.set_xlabel(f"Posterior mean, with {100 * inner:g}% and {100 * prob:g}% intervals")
    return _figure(collection)


@_styled
def trace(draws: pd.DataFrame, chains: int) -> Any:
    visuals = {"trace": {"linewidth": 0.4, "alpha": 0.7}, "divergence": False, "xlabel": False}
    figure = _figure(azp.plot_trace(_posterior(draws, chains), visuals=visuals, **_grid(draws.shape[1])))
    figure.supxlabel("Draw (a colour for each chain)")
    return figure


@_styled
def rank(draws: pd.DataFrame, chains: int) -> Any:
    if chains < 2:
        raise BayesMexError("A rank plot compares chains, and this fit has one. Fit with more chains.")
    # The envelope assumes independent draws, and simulating it for long chains is slow.
    length = len(draws) // chains
    draws = draws[np.arange(len(draws)) % length % math.ceil(length / 200) == 0]
    figure = _figure(
        azp.plot_rank(_posterior(draws, chains), visuals={"xlabel": False}, **_grid(draws.shape[1]))
    )
    figure.supxlabel("Fractional rank (each chain's distribution less the uniform)")
    return figure


@_styled
def prior_and_posterior(
    draws: pd.DataFrame, chains: int, priors: Mapping[str, Callable[[Array], Array]], estimates: pd.Series
) -> Any:
    """Weak priors are far wider than the posterior, so each is drawn from its density, over the posterior's range."""
    hidden = dict.fromkeys(("credible_interval", "point_estimate", "point_estimate_text"), False)
    collection = azp.plot_dist(_posterior(draws, chains), kind="kde", visuals=hidden, **_grid(draws.shape[1]))
    for name in draws:
        axes, low, high = (
            collection.get_target("value", {"parameter": name}),
            draws[name].min(),
            draws[name].max(),
        )
        if name in priors:
            grid = np.linspace(low - (high - low) / 4, high + (high - low) / 4, 200)
            axes.plot(grid, priors[name](grid), color="C1")
        if name in estimates:
            axes.axvline(estimates[name], color="black", linestyle="--", linewidth=0.9)
        axes.xaxis.set_major_locator(MaxNLocator(4))
    keys = [
        Line2D([], [], color="C0"),
        Line2D([], [], color="C1"),
        Line2D([], [], color="black", linestyle="--"),
    ]
    _figure(collection).legend(
        keys, ["Posterior", "Prior", "Estimate"], loc="outside upper center", ncols=3, frameon=False
    )
    return _figure(collection)


@_styled
def predictive(observed: pd.Series, replicated: Array) -> Any:
    """The outcome's distribution against replicated ones, a row each."""
    labels = {"observation": np.arange(replicated.shape[1])}
    tree = _tree("posterior_predictive", "y", replicated[None].astype(float), labels)
    tree["observed_data"] = xr.Dataset({"y": ("observation", observed.to_numpy(dtype=float))})
    discrete = bool((replicated == np.round(replicated)).all())
    options = _options(7, 3.2, num_samples=len(replicated), visuals={"title": False})
    figure = _figure(azp.plot_ppc_dist(tree, kind="ecdf" if discrete else "kde", **options))
    figure.axes[0].set_xlabel(str(observed.name))
    keys = [Line2D([], [], color="black"), Line2D([], [], color="C0")]
    figure.axes[0].legend(keys, ["Observed", "Replicated"], frameon=False)
    return figure


@_styled
def shares(outcome: str, probabilities: Array, observed: Array, replicated: Array) -> Any:
    """A binary outcome's share of ones in groups with these mean probabilities, and the replicates', a row each."""
    figure, axes = plt.subplots(figsize=(7, 3.2))
    faint = axes.plot(probabilities, replicated.T, ".-", color="C0", alpha=0.25, linewidth=0.8)
    bold = axes.plot(probabilities, observed, "o-", color="black")
    axes.set(xlabel=f"Predicted probability that {outcome} is 1", ylabel="Share of ones")
    axes.legend([*bold, faint[0]], ["Observed", "Replicated"], frameon=False)
    return figure


@_styled
def uniformity(pit: Array) -> Any:
    """How far leave-one-out probability integral transforms lie from uniform."""
    tree = _tree("loo_pit", "y", pit[None], {})
    figure = _figure(azp.plot_ecdf_pit(tree, group="loo_pit", visuals={"title": False}, **_options(7, 3.2)))
    figure.axes[0].set(xlabel="Leave-one-out PIT", ylabel="Its distribution less the uniform")
    return figure


@_styled
def spillovers(table: pd.DataFrame, prob: float) -> Any:
    """From the columns mean, lower and upper, indexed by (term, order)."""
    terms = table.index.unique("term")
    grid = _grid(len(terms))
    figure = plt.figure(figsize=np.add(grid["figure_kwargs"]["figsize"], (0.6, 0.4)))
    for at, term in enumerate(terms, 1):
        axes, rows = (
            figure.add_subplot(math.ceil(len(terms) / grid["col_wrap"]), grid["col_wrap"], at),
            table.loc[term],
        )
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.vlines(rows.index, rows["lower"], rows["upper"])
        axes.plot(rows.index, rows["mean"], "o", markersize=4)
        axes.set(title=term, xticks=rows.index)
    figure.supxlabel("Links travelled (0: the unit itself)")
    figure.supylabel(f"Impact, {100 * prob:g}% interval")
    return figure


@_styled
def plot_comparison(comparison: pd.DataFrame) -> Any:
    """Plot the result of `compare`: each fit's distance from the best, with one standard error of that distance."""
    if not isinstance(comparison, pd.DataFrame) or not {"elpd_diff", "dse"} <= set(comparison):
        raise BayesMexError("plot_comparison takes the table that compare() returns.")
    gaps = pd.DataFrame({"elpd": -comparison["elpd_diff"], "se": comparison["dse"]}).rename(index=str)
    figure = _figure(azp.plot_compare(gaps, relative_scale=False, **_options(7, 1.2 + 0.45 * len(gaps))))
    figure.axes[0].set(title="", ylabel="", xlabel="ELPD less that of the best fit, ± one standard error")
    return figure
