"""The mixed spatial ANOVA model, and its twins for discrete outcomes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.families import FAMILIES, Ordinal, Poisson
from bayes_mex.components.priors import (
    Parameter,
    Prior,
    coefficient_defaults,
    scale_default,
    spatial_default,
)
from bayes_mex.data.formula.design import INTERCEPT, Design, check_rank
from bayes_mex.data.read.tables import as_table
from bayes_mex.errors import BayesMexError, check_choice, collected, examples, suggestion, warn
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications.model import Model
from bayes_mex.specifications.multilevel import effects, estimator, inputs, results
from bayes_mex.specifications.multilevel import levels as hierarchy
from bayes_mex.specifications.multilevel.marginal import Hyper, Marginal
from bayes_mex.specifications.multilevel.tiers import Tier

if TYPE_CHECKING:
    from bayes_mex.backend.builder import Builder
    from bayes_mex.results.posterior import Posterior

_MOST_COLUMNS = 200  # with more regressors and coarse units, sampling the effects beats integrating them out


class Multilevel(Model):
    """People in regions: y = X₁β₁ + d[region] + ε, where d = X₂β₂ + the effects of every level.

    Parameters
    ----------
    formula
        It may name columns of `data` and of `regions`. The intercept, and terms made of columns of
        `regions` alone, are the region regressors X₂.
    data
        A DataFrame or a file's path, with a row for each observation and the finest level's column.
    levels
        A `Level` for each set of effects, in any order. Each finest region lies in one unit of every other level.
    regions
        A row for each finest region, observed or not, with each level's column and the region regressors.
    family
        "gaussian"; "ordinal" (cumulative logits, with cutpoints in place of the intercept); "bernoulli"
        (logit); or "poisson" (log).
    offset
        A column or expression, such as "log(population)", that is added to a discrete family's predictor.
    priors
        By parameter name, such as {"sigma_city": "HalfNormal(0.5)"}.
    missing
        "drop" leaves out incomplete rows. Their regions stay.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> w = bm.datasets.weights("elect80", "states").normalized("row")
    >>> formula = "log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)"
    >>> model = bm.Multilevel(formula, bm.datasets.load("elect80"), levels=[bm.Level("state", w)])
    >>> round(float(model.estimate().params["rho_state"]), 3)
    0.748
    """

    _kind = "multilevel"
    _title = "Multilevel model"
    _estimate_class = results.MultilevelEstimate
    _sampler_defaults = (300, 0.9)

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        levels: Any,
        regions: Any = None,
        family: str = "gaussian",
        offset: str | None = None,
        priors: Mapping[str, Any] | None = None,
        missing: str = "error",
    ) -> None:
        check_choice("family", family, ("gaussian", *FAMILIES))
        table, listed = as_table(data), None if regions is None else as_table(regions)
        self._levels = levels = hierarchy.finest_first(hierarchy.as_levels(levels), table, listed)
        columns = inputs.shared_columns(table, listed)
        self._offset = inputs.Offset(offset, columns, family)
        if listed is not None:
            used = [*inputs.formula_columns(formula, columns), *self._offset.columns]
            listed = hierarchy.checked_regions(listed, levels, [c for c in used if c in listed.columns])
            table = hierarchy.merge_regions(table, listed, levels)
        self._regions = listed
        self._tiers, self._placed = tiers, _ = hierarchy.build_tiers(levels, table, listed)
        reserved = ["sigma", "beta", *(name for t in tiers for name in (t.scale_name, t.spatial_name))]
        structure = [*(tier.column for tier in tiers), *self._offset.columns]
        design = Design(
            formula, table, inputs.row_labels(table), missing=missing, structure=structure, reserved=reserved
        )
        self._region = hierarchy.locate(design.data[tiers[0].column], tiers[0].ids)
        self._offsets = self._offset.values(design.data, design.labels)
        self._family = (
            FAMILIES[family](design.y, design.outcome, design.labels) if family in FAMILIES else None
        )
        self._cut_names = self._family.cut_names if self._family else []
        self._kept = np.array(
            [not (self._cut_names and term == INTERCEPT) for term in design.terms], dtype=bool
        )
        self.terms = [term for term, kept in zip(design.terms, self._kept, strict=True) if kept]
        self._regressors = design.matrix if self._kept.all() else design.matrix[:, self._kept]
        if self._cut_names:
            check_rank(
                np.column_stack([np.ones(len(design.y)), self._regressors]), ["the cutpoints", *self.terms]
            )
        else:
            check_rank(self._regressors, self.terms, spare=2 * len(tiers) + 1)
        if taken := set(self._cut_names) & set(self.terms):
            raise BayesMexError(f"The columns {examples(taken)} are named like cutpoints. Rename them.")
        regional, matrix = inputs.region_regressors(design, listed, self._region, tiers[0].ids)
        self._regional, self._region_matrix = regional[self._kept], matrix[:, self._kept & regional]
        inputs.check_sizes(tiers, self._region)
        if not self._placed.all():
            design.notes.append(
                f"{tiers[0].column} {examples(tiers[0].ids[~self._placed])} has no observation and no known "
                "parent, so it has effects but no total effect. Pass regions= to place it."
            )
            warn(design.notes[-1])
        super().__init__(
            design, priors, levels=levels, regions=listed, family=family, offset=offset, missing=missing
        )

    def estimate(self, *, robust: bool = False) -> results.MultilevelEstimate:
        """Quasi-maximum likelihood, with errors that allow for skewness and kurtosis at every level.

        `robust=True` also lets the coefficients' errors allow for unequal variances of ε. For the
        discrete families this is penalised quasi-likelihood, an approximation that seeds `fit`.
        """
        check_choice("robust", robust, (False, True))
        if robust and self._family is not None:
            raise BayesMexError(
                "robust=True needs family='gaussian': a discrete outcome has no free variance."
            )
        return results.estimate(self, robust)

    def fit(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        robust: bool = False,
        hyper: str = "sample",
        progress: bool = True,
        *,
        tune: int | None = None,
        target_accept: float | None = None,
        extend: Callable[[Any], object] | None = None,
        **options: Any,
    ) -> Posterior:
        """The full posterior. The arguments are those of `MESS.fit`.

        `hyper="fixed"` is the paper's empirical Bayes: the variances, the spatial parameters and the region
        regressors' coefficients stay at their estimates. Its intervals are too narrow for weak effects.
        """
        own_priors = any(self._parameters[name].role == "coefficient" for name in self._priors)
        if hyper != "fixed" or robust or extend or own_priors or self._family or not self.terms:
            sampler = {"tune": tune, "target_accept": target_accept, "extend": extend}
            return super().fit(draws, chains, seed, robust, hyper, progress, **sampler, **options)  # type: ignore[arg-type]
        from bayes_mex.specifications.fitting import Plan, checked_seed
        from bayes_mex.specifications.multilevel.posterior import empirical_bayes

        seed = checked_seed(draws, chains, seed)
        estimate: Any = Plan(self, robust, hyper, options).estimate
        return empirical_bayes(self, estimate, (int(chains), int(draws)), int(seed))

    @classmethod
    def _read_arguments(cls, given: dict[str, Any], reader: Any) -> dict[str, Any]:
        return inputs.read_arguments(given, reader)

    @cached_property
    def _solution(self) -> estimator.Solution:
        if self._family is None:
            return estimator.maximum_likelihood(
                Marginal(self._tiers, self._region, self._regressors, self._design.y)
            )
        return estimator.penalized_quasi_likelihood(
            self._family, self._tiers, self._region, self._regressors, self._offsets
        )

    def _tier(self, level: str) -> Tier:
        known = {tier.column: tier for tier in self._tiers}
        if not isinstance(level, str) or level not in known:
            raise BayesMexError(f"This model has no level {level!r}. {suggestion(level, known)}")
        return known[level]

    def _sizes(self, tier: Tier) -> Array:
        """The number of observations in each of a level's units."""
        return np.bincount(tier.of_region[self._region], minlength=tier.size)

    def _hyper(self, values: Any) -> Hyper:
        """From parameters by name; from `Draws`, with a column for each."""
        sigma = 1.0 if self._family else values["sigma"]
        ratios = np.array([values[tier.scale_name] / sigma for tier in self._tiers])
        spatial = [values[tier.spatial_name] if tier.filter else 0 * ratios[0] for tier in self._tiers]
        return Hyper(ratios, np.array(spatial))

    @property
    def _equation(self) -> str:
        total = " + ".join(
            ["X β", *["offset"] * bool(self._offset.columns), *(f"b_{t.column}" for t in self._tiers)]
        )
        forms = {True: "exp({0} W) b_{1} = f_{1}", False: "(I − {0} W) b_{1} = f_{1}"}
        laws = [
            forms[math.isinf(t.filter.bound)].format(t.spatial_name, t.column)
            for t in self._tiers
            if t.filter
        ]
        return ", ".join([f"{self._family.link} {total}" if self._family else f"y = {total} + ε", *laws])

    def _describe(self) -> dict[str, str]:
        facts = {
            "Model": self._equation,
            "Formula": self._design.formula.text,
            "Observations": f"{len(self._region):,}",
        }
        for tier in self._tiers:
            empty = int((self._sizes(tier) == 0).sum())
            kind = f"{tier.size:,} units, independent" if tier.weights is None else str(tier.weights)
            facts[f"Level {tier.column}"] = kind + f"; {empty:,} without observations" * bool(empty)
        return facts

    @property
    def _conditioning(self) -> str:
        return super()._conditioning + ", for the probabilities of a discrete outcome" * bool(self._family)

    def _default_parameters(self) -> dict[str, Parameter]:
        y, design, terms = self._design.y, self._regressors, self.terms
        spread = float(y.std())
        if self._family is not None:
            # On the link scale, a stand-in for the outcome gives the priors of Gelman et al. (2008) their width.
            start = self._family.start()[0] - self._offsets
            spread = max(1.0, float(start.std())) if isinstance(self._family, Poisson) else 1.0
            y = (start.mean() + spread * (y - y.mean()) / y.std()) / 4
        if isinstance(self._family, Ordinal):
            design, terms = np.column_stack([design, np.ones(len(y))]), [*terms, ""]
        parameters = coefficient_defaults(y, design, terms)
        if self._cut_names:
            width = math.hypot(5.0, parameters.pop("").prior.values[1])
            parameters |= dict.fromkeys(
                self._cut_names, Parameter(Prior("Normal", (0.0, width)), role="coefficient")
            )
        for term in np.array(self.terms)[self._regional]:
            parameters[term] = replace(parameters[term], role="hyper")
        for tier in self._tiers:
            if tier.filter is not None:
                parameters[tier.spatial_name] = spatial_default(tier.filter.scale, tier.filter.bound)
            parameters[tier.scale_name] = scale_default(spread)
        return parameters if self._family else parameters | {"sigma": scale_default(spread)}

    def _prior_draws(self, count: int, rng: np.random.Generator) -> Draws:
        frame, cuts = super()._prior_draws(count, rng).frame, self._cut_names
        if len({self._parameters[name].prior for name in cuts}) == 1:
            frame[cuts] = np.sort(frame[cuts].to_numpy(), axis=1)
        for _ in range(
            10_000
        ):  # the cutpoints' prior is the product of theirs, restricted to increasing ones
            if not (wrong := (np.diff(frame[cuts].to_numpy(), axis=1) <= 0).any(axis=1)).any():
                return Draws(frame)
            frame.loc[wrong, cuts] = np.column_stack(
                [self._parameters[c].draw(wrong.sum(), rng) for c in cuts]
            )
        raise BayesMexError(
            "The cutpoints' priors rarely put them in order. Give them one prior, or increasing ones."
        )

    def _build(self, builder: Builder, estimate: Estimate, table: Any) -> None:
        from bayes_mex.specifications.multilevel import collapsed, latent

        columns = len(self.terms) + sum(tier.size for tier in self._tiers[1:])
        (latent if self._family or columns > _MOST_COLUMNS else collapsed).build(self, builder, estimate)

    def _check_table(self, draws: Draws, state: dict[str, Any]) -> tuple[float, bool]:
        from bayes_mex.specifications.multilevel import collapsed

        return collapsed.check(self, draws, state) if "table" in state else (0.0, False)

    def _complete(
        self, posterior: Any, estimate: Estimate, rng: np.random.Generator
    ) -> tuple[Any, list[str]]:
        dims, shape = ("chain", "draw"), (posterior.sizes["chain"], posterior.sizes["draw"])
        if self._cut_names:
            cuts = {
                name: (dims, posterior["cutpoints"].to_numpy()[..., at])
                for at, name in enumerate(self._cut_names)
            }
            posterior = posterior.drop_vars(["cutpoints", "cutpoint"]).assign(cuts)
        draws = Draws.from_posterior(posterior)
        if f"effect_{self._tiers[0].column}" in posterior:
            return posterior, []
        with collected() as problems:
            given = self._hyper(draws), draws.matrix(self.terms).T, draws["sigma"]
            drawn = effects.draw_effects(self._solution.marginal, *given, rng)
        for tier, values in zip(self._tiers, drawn, strict=True):
            posterior = posterior.assign_coords({tier.dimension: tier.ids.to_numpy()})
            posterior[f"effect_{tier.column}"] = ((*dims, tier.dimension), values.reshape(*shape, -1))
        return posterior, problems

    def _posterior_class(self) -> type[Posterior]:
        from bayes_mex.specifications.multilevel.posterior import MultilevelPosterior

        return MultilevelPosterior

    def _summed_effects(self, draws: Draws, regions: Any = slice(None), rng: Any = None) -> Array:
        """Draws by finest regions. Draws that hold no effects get fresh ones from their priors."""
        total: Any = 0.0
        for tier in self._tiers:
            if (own := draws.vectors.get(f"effect_{tier.column}")) is None:
                shocks = rng.standard_normal((tier.size, len(draws))) * draws[tier.scale_name]
                own = tier.solve(draws[tier.spatial_name] if tier.filter else 0.0, shocks).T
            total = total + own[:, tier.of_region[regions]]
        return total

    def _predictor(self, draws: Draws, rows: Any) -> Array:
        fixed = draws.matrix(self.terms) @ self._regressors[rows].T + self._offsets[rows]
        return fixed + self._summed_effects(draws, self._region[rows])

    def _pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        y, family = self._design.y, self._family
        if family is not None:
            cuts = draws.matrix(self._cut_names)
            return lambda rows: family.log_density(y[rows], self._predictor(draws, rows), cuts)
        given = self._hyper(draws), draws.matrix(self.terms).T, draws["sigma"]
        return effects.conditionals(self._solution.marginal, *given, self._region, self._regressors, y)

    def _innovations(self, draws: Draws) -> Array:
        if self._family is not None or not draws.vectors:
            return super()._innovations(draws)
        return (self._design.y - self._predictor(draws, slice(None))) / draws["sigma"][:, None]

    def _predict(
        self, draws: Draws, data: pd.DataFrame | None, rng: np.random.Generator, noise: bool
    ) -> tuple[Array, pd.Index]:
        regressors, region, offsets, labels = (
            self._regressors,
            self._region,
            self._offsets,
            self._design.labels,
        )
        if data is not None:
            labels, region = inputs.row_labels(data), inputs.known_regions(data, self._tiers[0], self._placed)
            if self._regions is not None:  # regional columns that the new data have are scenarios, and stay
                data = data.assign(
                    **{c: self._regions[c].array[region] for c in self._regions if c not in data}
                )
            regressors, offsets = (
                self._design.changed(data, labels)[:, self._kept],
                self._offset.values(data, labels),
            )
        outcomes = np.empty((len(draws), len(region)))
        for part in chunks(len(draws), max(len(region), self._tiers[0].size), 1_000_000):
            some = draws.take(part)
            y = some.matrix(self.terms) @ regressors.T + offsets + self._summed_effects(some, region, rng)
            if self._family is None:
                outcomes[part] = y + rng.standard_normal(y.shape) * some["sigma"][:, None] if noise else y
            else:
                cuts = some.matrix(self._cut_names)
                outcomes[part] = self._family.draw(y, cuts, rng) if noise else self._family.mean(y, cuts)
        return outcomes, labels
