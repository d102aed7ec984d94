"""The mixed spatial ANOVA model, and its twins for heavy tails and discrete outcomes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_mex.checks.remedies import RESCALE, ROBUST, Remedy
from bayes_mex.components.draws import Draws
from bayes_mex.components.families import FAMILIES, Student
from bayes_mex.components.priors import (
    Parameter,
)
from bayes_mex.components.process import notation
from bayes_mex.components.structure import Structure, usual_defaults
from bayes_mex.data.formula.design import Design
from bayes_mex.data.formula.syntax import random_intercepts
from bayes_mex.data.frame import Terms
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.slips import notice_raw_exposure
from bayes_mex.errors import BayesMexError, check_choice, collected, examples
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.model import Model, read_priors
from bayes_mex.specifications.multilevel import effects, inputs, results
from bayes_mex.specifications.multilevel import levels as hierarchy
from bayes_mex.specifications.multilevel.engine import MultilevelEngine
from bayes_mex.specifications.multilevel.leave_out import StudentConditionals
from bayes_mex.specifications.plan import Plan, Sampled

if TYPE_CHECKING:
    from bayes_mex.backend.direct import Direct
    from bayes_mex.backend.likelihood import Likelihood
    from bayes_mex.backend.sampler import Settings
    from bayes_mex.results.posterior import Posterior

_MOST_COLUMNS = 200  # with more regressors and coarse units, sampling the effects beats integrating them out


class Multilevel(Model):
    """People in regions: y = X₁β₁ + d[region] + ε, where d = X₂β₂ + the effects of every level.

    `fit(hyper="fixed")` is the paper's empirical Bayes: the variances, the spatial parameters and the region
    regressors' coefficients stay at their estimates. Its intervals are too narrow for weak effects.

    Parameters
    ----------
    formula
        It may name columns of `data` and of `regions`. The intercept, and terms made of columns of
        `regions` alone, are the region regressors X₂.
    data
        A DataFrame or a file's path, with a row for each observation and the finest level's column.
    levels
        A `Level` for each set of effects, in any order. Each finest region lies in one unit of every other level.
        A term (1 | g) in the formula adds the level g, with independent effects unless it is listed here.
    regions
        A row for each finest region, observed or not, with each level's column and the region regressors.
    family
        "gaussian"; "student" (ε is `sigma` times a t variable with `nu` degrees of freedom); "ordinal"
        (cumulative logits, with cutpoints in place of the intercept); "bernoulli" (logit); or "poisson" (log).
    offset
        A column or expression, such as "log(population)", that is added to the predictor. The formula's
        offset() does the same.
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

    kind = "multilevel"
    title = "Multilevel model"
    estimate_class = results.MultilevelEstimate
    has_impacts = False
    engine: MultilevelEngine

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        levels: Any = (),
        regions: Any = None,
        family: str = "gaussian",
        offset: str | None = None,
        priors: Mapping[str, Any] | None = None,
        missing: str = "error",
    ) -> None:
        check_choice("family", family, FAMILIES)
        table, listed = as_table(data), None if regions is None else as_table(regions)
        levels = hierarchy.finest_first(
            hierarchy.as_levels(levels, random_intercepts(formula)), table, listed
        )
        columns = inputs.shared_columns(table, listed)
        if listed is not None:
            used = inputs.formula_columns(formula, columns, offset)
            listed = hierarchy.checked_regions(listed, levels, [c for c in used if c in listed.columns])
            table = hierarchy.merge_regions(table, listed, levels)
        tiers, placed = hierarchy.build_tiers(levels, table, listed)
        reserved = ["sigma", "beta", *(name for t in tiers for name in (t.scale_name, t.spatial_name))]
        reserved += ["nu"] * (family == "student")
        design = Design(
            formula,
            table,
            inputs.row_labels(table),
            missing=missing,
            structure=[tier.column for tier in tiers],
            reserved=reserved,
            takes=["offset", "levels"],
            offset=offset,
            outcome=FAMILIES[family].outcome_kind,
        )
        region = hierarchy.locate(design.data[tiers[0].column], tiers[0].ids)
        law = FAMILIES[family].of(design)
        if law.takes_exposure:
            notice_raw_exposure(design)
        terms = Terms.of(design, intercept=not law.cut_names)
        if law.cut_names:
            terms = terms.without_redundant(lambda columns: columns - columns.mean(axis=0), "cutpoints")
        frame = inputs.RegionFrame(
            terms=terms,
            y=design.y,
            regressors=terms.regressors(design.matrix),
            labels=design.labels,
            offset=design.offset,
            codes=inputs.level_codes(tiers, region),
            tiers=tiers,
            placed=placed,
            regions=listed,
        )
        inputs.check_terms(frame, law.cut_names)
        regional, matrix = inputs.region_regressors(design, listed, region, tiers[0].ids)
        regional, matrix = regional[terms.own], terms.regressors(matrix)
        inputs.check_sizes(tiers, region)
        if not placed.all():
            design.notice(
                f"{tiers[0].column} {examples(tiers[0].ids[~placed])} has no observation and no known "
                "parent, so it has effects but no total effect. Pass regions= to place it."
            )
        structure = Structure(
            frame, law, random=tiers, priors=read_priors(priors), defaults=partial(_defaults, regional)
        )
        self.engine = MultilevelEngine(structure, tiers, placed, regional, matrix[:, regional])
        super().__init__(
            structure, levels=levels, regions=listed, family=family, offset=offset, missing=missing
        )

    def estimate(self, *, robust: bool = False) -> results.MultilevelEstimate:
        """Quasi-maximum likelihood, with errors that allow for skewness and kurtosis at every level.

        `robust=True` also lets the coefficients' errors allow for unequal variances of ε. For Student-t
        errors this is maximum likelihood, with the observed information. For the discrete families it is
        penalised quasi-likelihood, an approximation that seeds `fit`.
        """
        check_choice("robust", robust, (False, True))
        if robust and isinstance(self.structure.family, Student):
            raise BayesMexError(
                "robust=True needs family='gaussian': the multilevel model has no sandwich for Student-t errors. "
                "Leave it out, or use that family if the errors' variance depends on the regressors."
            )
        if robust and not self.engine.gaussian:
            raise BayesMexError(
                "robust=True needs family='gaussian': a discrete outcome has no free variance."
            )
        return results.estimate(self, robust)

    @classmethod
    def read_arguments(cls, given: dict[str, Any], reader: Any) -> dict[str, Any]:
        return inputs.read_arguments(given, reader)

    @property
    def equation(self) -> str:
        structure, tiers = self.structure, self.engine.tiers
        parts = ["X β", *["offset"] * (structure.frame.offset is not None), *(f"b_{t.column}" for t in tiers)]
        total = " + ".join([*parts, *["ε"] * structure.family.additive])
        laws = [f"{notation(t.process, f'b_{t.column}')} = f_{t.column}" for t in tiers if t.process]
        return ", ".join([f"{structure.family.link} {total}", *laws])

    @property
    def remedies(self) -> Mapping[str, Remedy]:
        if self.engine.gaussian:
            return {"tails": Remedy("Pass family='student'.", ROBUST.options)}
        other_family = Remedy(f"{RESCALE.text} Or pass robust=True with family='gaussian'.")
        wider = Remedy("Report the estimate's intervals beside the posterior's, and check the priors.")
        return {"skewness": RESCALE, "unequal_variances": other_family, "sandwich": wider}

    def _sample_facts(self) -> dict[str, str]:
        facts = super()._sample_facts()
        for tier in self.engine.tiers:
            empty = int((self.engine.sizes(tier) == 0).sum())
            kind = f"{tier.size:,} units, independent" if tier.weights is None else str(tier.weights)
            facts[f"Level {tier.column}"] = kind + f"; {empty:,} without observations" * bool(empty)
        return facts

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        engine, frame, family = self.engine, self.structure.frame, self.structure.family
        if isinstance(family, Student):
            return StudentConditionals(self.structure, family, engine.tiers[0], draws)
        if not engine.gaussian:
            return super().pointwise(draws)
        return effects.conditionals(
            *engine.given(draws), engine.region, frame.regressors, frame.y_less_offset
        )

    def _table(self, plan: Plan) -> Likelihood | None:
        from bayes_mex.specifications.multilevel.collapsed import CollapsedTable

        columns = len(self.terms) + sum(tier.size for tier in self.engine.tiers[1:])
        if plan.robust or not self.engine.gaussian or columns > _MOST_COLUMNS:
            return super()._table(plan)
        return CollapsedTable.if_affordable(self.engine, self.engine.start(plan.start))

    def _direct(self, plan: Plan) -> Direct:
        from bayes_mex.backend.direct import Direct

        return Direct(self.structure, self.engine.start(plan.start))

    def _closed_form(self, plan: Plan, settings: Settings, rng: np.random.Generator) -> Sampled | None:
        """The paper's empirical Bayes, which has flat priors on the individual regressors."""
        parameters = self.structure.parameters
        own_priors = any(p.given and p.role == "coefficient" for p in parameters.values())
        if not plan.fixed or plan.robust or own_priors or not self.engine.gaussian or not self.terms:
            return None
        draws = self.engine.empirical_bayes(plan.estimate.params, settings.chains * settings.draws, rng)
        priors = {name: "flat" if p.role == "coefficient" else "fixed" for name, p in parameters.items()}
        return Sampled.independent(draws, self.terms, settings.chains, priors)

    def _complete(self, sampled: Sampled, plan: Plan, rng: np.random.Generator) -> None:
        with collected() as problems:
            sampled.add_effects(
                self.engine.tiers, lambda draws: effects.draw_effects(*self.engine.given(draws), rng)
            )
        sampled.problems += problems

    def posterior_class(self) -> type[Posterior]:
        from bayes_mex.specifications.multilevel.posterior import MultilevelPosterior

        return MultilevelPosterior


def _defaults(regional: Array, structure: Structure) -> dict[str, Parameter]:
    """The paper counts the region regressors' coefficients among the hyperparameters."""
    parameters = usual_defaults(structure)
    for term in itertools.compress(structure.terms, regional):
        parameters[term] = replace(parameters[term], role="hyper")
    return parameters
