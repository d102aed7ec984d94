"""The estimate of a multilevel model: its covariance, what it warns of, and its effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.special

from bayes_mex.errors import check_probability, examples
from bayes_mex.numerics.arrays import Array
from bayes_mex.report.summary import Summary
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications.multilevel.covariance import Sandwich
from bayes_mex.specifications.multilevel.effects import moments
from bayes_mex.specifications.multilevel.estimator import limit

if TYPE_CHECKING:
    from bayes_mex.specifications.multilevel.model import Multilevel


class MultilevelEstimate(Estimate):
    """An `Estimate` that also has the effects, with every parameter held at its estimate.

    Their intervals are too narrow where effects are weak. Report those of `fit()`.
    """

    model: Multilevel

    def effects(self, level: str, prob: float = 0.95) -> pd.DataFrame:
        """The conditional mean and sd of a level's effects, by region id."""
        table = self._closed_form(level, prob)
        return Summary.of(
            table, f"Effects of {level} at the estimate, with {100 * prob:g}% plug-in intervals"
        )

    def total_effects(self, prob: float = 0.95) -> pd.DataFrame:
        """The same for d: the intercept, the region regressors' part and every level's effect."""
        table = self._closed_form(None, prob)
        return Summary.of(
            table, f"Total regional effects at the estimate, with {100 * prob:g}% plug-in intervals"
        )

    def _closed_form(self, level: str | None, prob: float, flat: bool = False) -> pd.DataFrame:
        """With `flat`, the coefficients of the individual regressors are integrated out, as in the paper."""
        check_probability(prob)
        model, beta = self.model, self.params[[*self.model.terms, *self.model._cut_names]].to_numpy()
        at = -1 if level is None else model._tiers.index(model._tier(level))
        free = np.flatnonzero(~model._regional).tolist() if flat else []
        sigma = self.params.get("sigma", 1.0)
        mean, sd = moments(model._solution.marginal, model._hyper(self.params), beta, sigma, free)[at]
        if level is None:
            mean = mean + model._region_matrix @ beta[: len(model.terms)][model._regional]
        half = scipy.special.ndtri((1 + prob) / 2) * sd
        columns = {"mean": mean, "sd": sd, "lower": mean - half, "upper": mean + half}
        table = pd.DataFrame(columns, index=model._tiers[max(at, 0)].ids)
        return table[model._placed] if level is None else table


def _interior(model: Multilevel) -> tuple[dict[str, tuple[int, bool]], list[str]]:
    """The levels' parameters that lie inside their ranges, and what to say of the others."""
    found, inside, problems = model._solution.found, {}, []
    for at, (tier, ratio, value) in enumerate(
        zip(model._tiers, found.hyper.ratios, found.hyper.values, strict=True)
    ):
        if ratio == 0:
            problems.append(
                f"{tier.scale_name} is estimated at zero, where it has no standard error"
                + (f" and {tier.spatial_name} is not identified (it is shown as 0)" if tier.filter else "")
                + ". Plug-in intervals of these effects have no width; those of the default fit() do."
            )
            continue
        inside[tier.scale_name] = at, False
        if tier.filter is not None and abs(value) < limit(tier) * (1 - 1e-6):
            inside[tier.spatial_name] = at, True
        elif tier.filter is not None:
            problems.append(
                f"{tier.spatial_name} is estimated at the limit of its search, {value:.4g}, where it has no "
                "standard error. The data say little about it: use the default fit()."
            )
    if found.rival is not None:
        rival, gap = found.rival
        where = [
            f"{t.spatial_name} = {v:.3g}" for t, v in zip(model._tiers, rival.values, strict=True) if t.filter
        ]
        problems.append(
            f"The likelihood has a second maximum at {', '.join(where)}, only {gap:.2g} lower. These parameters "
            "are weakly identified, and Wald intervals understate that."
        )
    return inside, problems


def estimate(model: Multilevel, robust: bool) -> MultilevelEstimate:
    solution, gaussian = model._solution, model._family is None
    marginal, hyper, (inside, problems) = solution.marginal, solution.found.hyper, _interior(model)
    sandwich = Sandwich(marginal, hyper, list(inside.values()))
    at, k = sandwich.profile, marginal.k
    values = dict(zip([*model.terms, *model._cut_names], at.beta, strict=True)) | {"sigma": at.sigma}
    for tier, ratio, value in zip(model._tiers, hyper.ratios, hyper.values, strict=True):
        values |= {tier.scale_name: ratio * at.sigma, tier.spatial_name: value}
    names = list(model._parameters)
    root, details = np.full((len(names), len(names)), np.nan), dict[str, Any]()
    if not solution.settled:
        problems.append(
            "The estimate did not converge: some coefficient grows without limit, as when a regressor predicts "
            "the outcome perfectly. Do not report it. Drop that term, or use fit(), whose priors bound it."
        )
    elif not (solution.found.converged and sandwich.identified):
        problems.append(
            f"The estimate did not converge: these data do not tell apart {examples(names[k:], 10)}, as when each "
            "region has one observation or two levels have the same regions. Do not report it; drop a level."
        )
    else:
        shape, added = None, None
        if gaussian:
            residuals = model._design.y - model._regressors @ at.beta
            within = (residuals - marginal.residual_means(at.beta)[model._region]) / at.sigma
            shape, sources = (
                sandwich.shape(within, model._region),
                ["errors", *(t.column for t in model._tiers)],
            )
            details = {name: dict(zip(sources, x.tolist(), strict=True)) for name, x in vars(shape).items()}
            added = sandwich.heteroskedasticity(within, model._region, model._regressors) if robust else None
        inner = sandwich.root(shape, added)
        log_sigma: Array = inner[k] if gaussian else np.zeros(len(inner))
        rows = dict(zip(names, at.sigma * inner[:k], strict=False)) | {"sigma": at.sigma * log_sigma}
        for (name, (_, spatial)), row in zip(inside.items(), inner[k + gaussian :], strict=True):
            rows[name] = row if spatial else values[name] * (row + log_sigma)
        root = np.array([rows.get(name, np.full(len(inner), np.nan)) for name in names])
    method = (
        "QML, with a sandwich for non-normal errors and effects" + ", and unequal error variances" * robust
    )
    return MultilevelEstimate._of(
        model,
        {name: values[name] for name in names},
        root,
        loglik=solution.loglik,
        method=method if gaussian else "penalised quasi-likelihood, with Laplace's log-likelihood",
        converged=bool(np.isfinite(root).any()),
        problems=problems,
        details=details,
    )
