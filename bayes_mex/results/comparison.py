"""Rank fits by their expected predictive accuracy."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize

from bayes_mex.components.effects import FixedUnits
from bayes_mex.components.structure import Structure
from bayes_mex.data.read.ids import positions
from bayes_mex.errors import BayesMexError, check_choice, examples, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.report.summary import Summary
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
    orders = [_order(fits[names[0]], fits[name], f"{names[0]!r} and {name!r}") for name in names]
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


def _conditioning(structure: Structure) -> str:
    """What the pointwise densities take as given. Fits are compared only if this is equal."""
    given = "the other observations"
    if isinstance(structure.fixed, FixedUnits):
        return f"{given}, with flat unit effects" + " and the initial period" * (structure.carry is not None)
    if structure.fixed is not None:
        return f"{given}, with a flat prior on the effects of {structure.fixed.column}"
    return given + ", for the probabilities of a discrete outcome" * structure.family.discrete


def _order(first: Posterior, other: Posterior, pair: str) -> Array:
    """Where each of the first fit's observations stands in the other's."""
    ours, theirs = first.model.structure.frame.observed, other.model.structure.frame.observed
    structures = first.model.structure, other.model.structure
    given = [_conditioning(each) for each in structures]
    # Flat unit effects are the limit of random ones, so static panels predict from the same information.
    both_static = all(each.frame.periods > 1 and each.carry is None for each in structures)
    if given[0] != given[1] and not both_static:
        raise BayesMexError(
            f"The fits {pair} cannot be compared: one predicts from {given[0]}, and the other "
            f"from {given[1]}. Compare models that condition on the same information."
        )

    def same(order: Array) -> bool:
        return bool(
            np.abs(ours.to_numpy() - theirs.to_numpy()[order]).max() <= 1e-9 * np.ptp(ours.to_numpy())
        )

    order = positions(ours.index, theirs.index)
    if len(ours) == len(theirs) and (order >= 0).all() and same(order):
        return order
    # A model without an id column labels its rows by the table's index, so only their order can match.
    designs = [fit.model.structure.frame.design for fit in (first, other)]
    by_index = any(design.labels.equals(design.data.index) for design in designs)
    if len(ours) == len(theirs) and by_index and same(np.arange(len(ours))):
        return np.arange(len(ours))
    if len(ours) != len(theirs) or (order < 0).any():
        odd = [*ours.index[order < 0], *theirs.index[np.setdiff1d(np.arange(len(theirs)), order)]]
        raise BayesMexError(
            f"The fits {pair} use different observations ({len(ours):,} and {len(theirs):,}; only one has "
            f"{examples(odd)}). Fit both to the same rows."
        )
    raise BayesMexError(
        f"The fits {pair} have different outcomes ({ours.name} and {theirs.name}, with other values). "
        "Densities compare only for the same outcome on the same scale."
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
