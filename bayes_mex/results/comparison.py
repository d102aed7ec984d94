"""Rank fits by their expected predictive accuracy, or by their evidence."""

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
from bayes_mex.results.naming import each_named
from bayes_mex.results.posterior import Posterior
from bayes_mex.results.probabilities import probabilities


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
    """Compare fits of the same observations, best first.

    Parameters
    ----------
    fits
        Two or more results of `fit()`, by name.
    criterion
        "loo" or "waic" ranks by prediction, and "evidence" by each fit's `log_evidence()`.
    subsample
        Compute LOO in full for so many observations only.

    Returns
    -------
    DataFrame
        By prediction: `elpd` with its error `se`; `p`, the effective number of parameters; `elpd_diff`, how far
        a fit lies below the best, with its error `dse`; the stacking `weight`; and `warning`. LOO adds `high_k`,
        the number of observations with a high Pareto k. `subsample` adds the error `subsampling_dse` that it
        causes.

        By evidence: `log_evidence` with its numerical `error`; `log_bayes_factor`, against the best fit; and the
        posterior `probability` of each fit, from equal prior ones.
    """
    check_choice("criterion", criterion, ("loo", "waic", "evidence"))
    check_fits(fits, "compare")
    if subsample is not None and criterion != "loo":
        raise BayesMexError("subsample works with criterion='loo' only.")
    (first, fit), *_ = fits.items()
    with fit.run.working("Comparing the fits"):
        orders = [matching_order(fit, other, f"{first!r} and {name!r}") for name, other in fits.items()]
        if criterion == "evidence":
            table, notes = probabilities(fits, orders)
        else:
            table, notes = _by_prediction(fits, orders, criterion, subsample), []
    table = table.sort_values(table.columns[0], ascending=False, kind="stable")
    table.insert(0, "rank", np.arange(len(table)))
    name = criterion if criterion == "evidence" else criterion.upper()
    title = f"Comparison by {name} of {len(orders[0]):,} observations, best first"
    return Comparison.of(table, title, notes=[*notes, *_cautions(fits)])


def check_fits(fits: Any, function: str) -> None:
    """Refuse anything but several fits by name."""
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(f, Posterior) for f in fits.values())
    ):
        raise BayesMexError(
            f"{function} needs a dict of two or more fits, such as {{'mess': fit, 'sar': other}}."
        )


def _by_prediction(
    fits: Mapping[str, Posterior], orders: list[Array], criterion: str, subsample: int | None
) -> pd.DataFrame:
    names = list(fits)
    if subsample is not None and any((np.diff(order) != 1).any() for order in orders):
        raise BayesMexError("subsample needs fits whose rows are in the same order. Sort the tables alike.")
    results = list(each_named(fits, lambda fit: fit.run.criterion(criterion, subsample, 0)).values())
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
    return table


def _cautions(fits: Mapping[str, Posterior]) -> list[str]:
    """Notes on the fits themselves, of which it also warns."""
    notes = []
    if troubled := [
        name for name, fit in fits.items() if fit.run.record.problems or not fit.estimate.converged
    ]:
        notes.append(
            f"The fits {examples(troubled, len(fits))} gave warnings of their own: read their notes first."
        )
    if fixed := [name for name, fit in fits.items() if fit.run.record.hyper == "fixed"]:
        notes.append(
            f"The fits {examples(fixed, len(fits))} fix hyperparameters at estimates from all the data, "
            "which flatters them."
        )
    for note in notes:
        warn(note)
    return notes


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
