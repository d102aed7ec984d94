"""Take from a fit what each plot needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.components.probit import LatentStructure
from bayes_mex.data.formula.design import INTERCEPT
from bayes_mex.errors import BayesMexError, check_choice, check_probability, suggestion
from bayes_mex.report import plots
from bayes_mex.results.predictive import binned_shares, loo_pit, replicates
from bayes_mex.results.run import Fit

KINDS = ("forest", "trace", "rank", "prior", "predictive", "loo_pit", "spillovers")


def plot(fit: Fit, kind: str, parameters: Sequence[str] | None, prob: float) -> Any:
    check_choice("kind", kind, KINDS)
    check_probability(prob)
    if kind == "predictive" and isinstance(fit.model.structure, LatentStructure):
        return plots.shares(fit.model.structure.frame.design.outcome, *binned_shares(fit.run))
    if kind == "predictive":
        return plots.predictive(fit.model.structure.frame.observed, replicates(fit.run))
    if kind == "loo_pit":
        return plots.uniformity(loo_pit(fit.run))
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


def _chosen(known: pd.Index, given: Sequence[str] | None, default: list[str]) -> list[str]:
    names = default if given is None else [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in known:
            raise BayesMexError(f"There is no parameter {name!r} to plot. {suggestion(name, known)}")
    if not names:
        raise BayesMexError("There is no parameter to plot.")
    return names
