"""Rank fits by their expected predictive accuracy."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize

from bayes_mex.errors import BayesMexError, check_choice, examples, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.report.summary import Summary
from bayes_mex.results.comparable import matching_order
from bayes_mex.results.criteria import difference_estimate
from bayes_mex.results.posterior import Posterior


class Comparison(Summary):
    """`elpd_diff` is a distance below the best fit, as in ArviZ 0. ArviZ 1 has the opposite sign under that name.

    Its `plot_compare` would draw the worse fit as the better, and programs rely on our sign. So that function
    alone is handed the sign that it expects.
    """

    def __getitem__(self, key: Any) -> Any:
        column = super().__getitem__(key)
        reader = sys._getframe(1).f_globals.get("__name__", "")
        is_misread = isinstance(key, str) and key == "elpd_diff" and reader.startswith("arviz_plots.")
        return -column if is_misread else column


def compare(
    fits: Mapping[str, Posterior], criterion: str = "loo", *, subsample: int | None = None
) -> pd.DataFrame:
    """Compare fits of the same observations by "loo" or "waic", best first.

    Returns
    -------
    DataFrame
        `elpd` with its error `se`; `p`, the effective number of parameters; `elpd_diff`, how far a
        fit lies below the best, with its error `dse`; the stacking `weight`; and `warning`. LOO adds
        `high_k`, the number of observations with a high Pareto k. `subsample` computes LOO in full
        for that many observations, and adds the error `subsampling_dse` that this causes.
    """
    check_choice("criterion", criterion, ("loo", "waic"))
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(f, Posterior) for f in fits.values())
    ):
        raise BayesMexError("compare needs a dict of two or more fits, such as {'mess': fit, 'sar': other}.")
    if subsample is not None and criterion != "loo":
        raise BayesMexError("subsample works with criterion='loo' only.")
    with next(iter(fits.values())).run.working("Comparing the fits"):
        return _ranked(fits, criterion, subsample)


def _ranked(fits: Mapping[str, Posterior], criterion: str, subsample: int | None) -> pd.DataFrame:
    names = list(fits)
    orders = [matching_order(fits[names[0]], fits[name], f"{names[0]!r} and {name!r}") for name in names]
    if subsample is not None and any((np.diff(order) != 1).any() for order in orders):
        raise BayesMexError("subsample needs fits whose rows are in the same order. Sort the tables alike.")
    results = [fit.run.criterion(criterion, subsample, 0) for fit in fits.values()]
    pointwise = np.array([r.elpd_i.to_numpy()[order] for r, order in zip(results, orders, strict=True)])
    table = pd.DataFrame([(r.elpd, r.se, r.p) for r in results], index=names, columns=["elpd", "se", "p"])
    best, n = int(table["elpd"].argmax()), pointwise.shape[1]
    table["elpd_diff"] = table["elpd"].max() - table["elpd"]
    if np.isnan(pointwise).any():
        rows = results[0].loo_subsample_observations
        surrogates = np.array([r.elpd_loo_approx.to_numpy() for r in results])
        gaps = [
            (s - surrogates[best], rows, (p - pointwise[best])[rows])
            for s, p in zip(surrogates, pointwise, strict=True)
        ]
        table[["subsampling_dse", "dse"]] = [difference_estimate(*gap)[1:] for gap in gaps]
        pointwise = np.where(np.isnan(pointwise), surrogates, pointwise)
    else:
        table["dse"] = np.sqrt(n * (pointwise - pointwise[best]).var(axis=1))
    table["weight"] = _stacking(pointwise)
    if criterion == "loo":
        table["high_k"] = [int((r.pareto_k > r.good_k).sum()) for r in results]
    table["warning"] = [bool(r.warning) for r in results]
    table = table.sort_values("elpd", ascending=False, kind="stable")
    table.insert(0, "rank", np.arange(len(table)))
    notes = []
    if troubled := [
        name for name, fit in fits.items() if fit.run.record.problems or not fit.estimate.converged
    ]:
        notes.append(f"The fits {examples(troubled)} gave warnings of their own: read their notes first.")
    if fixed := [name for name, fit in fits.items() if fit.run.record.hyper == "fixed"]:
        notes.append(
            f"The fits {examples(fixed)} fix hyperparameters at estimates from all the data, which flatters them."
        )
    for note in notes:
        warn(note)
    return Comparison.of(
        table, f"Comparison by {criterion.upper()} of {n:,} observations, best first", notes=notes
    )


def _stacking(pointwise: Array) -> Array:
    """The weights of the mixture that predicts best (Yao et al. 2018)."""
    densities, count = np.exp(pointwise - pointwise.max(axis=0)), len(pointwise)

    def cost(weights: Array) -> tuple[float, Array]:
        mixture = weights @ densities + 1e-300
        return -float(np.log(mixture).mean()), -(densities / mixture).mean(axis=1)

    found = scipy.optimize.minimize(
        cost,
        np.full(count, 1 / count),
        jac=True,
        bounds=[(1e-12, 1)] * count,
        constraints=scipy.optimize.LinearConstraint(np.ones(count), 1, 1),
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    )
    weights = np.round(found.x, 9)
    return weights / weights.sum()
