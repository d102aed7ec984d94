"""Take from a fit what each plot needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.components.draws import describe
from bayes_mex.components.marginal import is_proportional
from bayes_mex.components.probit import LatentStructure
from bayes_mex.data.formula.design import INTERCEPT
from bayes_mex.errors import BayesMexError, check_choice, check_probability, suggestion
from bayes_mex.report import effects, plots
from bayes_mex.results import marginal
from bayes_mex.results.predictive import binned_shares, loo_pit, replicates
from bayes_mex.results.run import Fit
from bayes_mex.results.scatter import moran_points

KINDS = ("forest", "trace", "rank", "prior", "predictive", "loo_pit", "spillovers", "effects", "moran")
_CURVE_DRAWS, _CURVE_CELLS = 400, 200_000  # at most; a curved link takes draws times rows at each point
_MOST_CURVES = 12


def plot(fit: Fit, kind: str, parameters: Sequence[str] | None, prob: float) -> Any:
    check_choice("kind", kind, KINDS)
    check_probability(prob)
    if kind == "predictive" and isinstance(fit.model.structure, LatentStructure):
        return plots.shares(fit.model.structure.frame.design.outcome, *binned_shares(fit.run))
    if kind == "predictive":
        return plots.predictive(fit.model.structure.frame.observed, replicates(fit.run))
    if kind == "loo_pit":
        return plots.uniformity(loo_pit(fit.run))
    if kind == "moran":
        return effects.moran(moran_points(fit.model.structure, fit.residuals()))
    if kind == "effects":
        return _effects(fit, parameters, prob)
    periods = fit.model.structure.frame.terms.folded
    if kind == "spillovers":
        table = fit.spillovers(prob=prob)
        terms = table.index.unique("term")
        return plots.spillovers(
            table.loc[_chosen(terms, parameters, [t for t in terms if t not in periods])], prob
        )
    frame = fit.run.draws.frame
    default = [name for name in frame if np.ptp(frame[name]) > 0 and name not in periods]
    if kind == "forest":  # on one axis, the scale of these would flatten the rest
        wide = INTERCEPT, "sigma", *{"theta"}.intersection(fit.model.structure.family.names)
        default = [name for name in default if name not in wide] or default
    draws = frame[_chosen(frame.columns, parameters, default)]
    if kind == "forest":
        return plots.forest(draws, prob)
    if kind == "prior":
        # A prior that refers to another scale has no curve on this one.
        stated = fit.model.structure.on_prior_scale(fit.run.draws)
        priors = {
            n: p.density for n, p in fit.model.structure.parameters.items() if stated[n].equals(frame[n])
        }
        return plots.prior_and_posterior(draws, priors, fit.estimate.params)
    return (plots.trace if kind == "trace" else plots.rank)(draws, fit.run.chains)


def _effects(fit: Fit, variables: Sequence[str] | None, prob: float) -> Any:
    """By default, of the variables that are not one linear term, if there are any."""
    model, run = fit.model, fit.run
    if variables is None:
        slopes = [own for own in marginal.changes_of(model).values() if own.is_slope]
        variables = [own.variable for own in [own for own in slopes if not own.is_plain] or slopes][
            :_MOST_CURVES
        ]
        if not variables:
            raise BayesMexError("No variable has a range. marginal_effects() gives the contrasts of factors.")
    count = np.clip(_CURVE_CELLS // model.structure.frame.units, 100, _CURVE_DRAWS)
    draws = run.draws if is_proportional(model.structure) else run.thinned(-(-count // run.chains), 0)
    names = list(dict.fromkeys(own.variable for own in marginal.changes_of(model, variables).values()))
    curves = {
        name: (describe(slopes.to_numpy(), slopes.columns, prob), values)
        for name, (slopes, values) in marginal.over_range(model, draws, names).items()
    }
    return effects.over_range(curves, marginal.scale_of(model), prob)


def _chosen(known: pd.Index, given: Sequence[str] | None, default: list[str]) -> list[str]:
    names = default if given is None else [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in known:
            raise BayesMexError(f"There is no parameter {name!r} to plot. {suggestion(name, known)}")
    if not names:
        raise BayesMexError("There is no parameter to plot.")
    return names
