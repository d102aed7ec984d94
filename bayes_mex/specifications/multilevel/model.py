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
from bayes_mex.data.frame import Terms
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.slips import notice_raw_exposure
from bayes_mex.data.weights.matching import require_column
from bayes_mex.errors import BayesMexError, check_choice, collected, examples
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.model import Model, read_priors
from bayes_mex.specifications.multilevel import effects, inputs, results
from bayes_mex.specifications.multilevel import levels as hierarchy
from bayes_mex.specifications.multilevel.engine import MultilevelEngine
from bayes_mex.specifications.multilevel.laplace_engine import LaplaceEngine, engine_for
from bayes_mex.specifications.multilevel.nested_engine import NestedEngine
from bayes_mex.specifications.multilevel.regional import RegionTerms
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
        A `Level` for each set of effects, in any order. They may be nested or crossed. A term (1 | g),
        (1 + x | g) or (1 | a/b) in the formula adds levels, with independent effects unless they are listed here.
    regions
        A row for each finest region, observed or not, with the region regressors and each level that
        the regions are nested in.
    family
        "gaussian"; "student" (ε is `sigma` times a t variable with `nu` degrees of freedom); "ordinal"
        (cumulative logits, with cutpoints in place of the intercept); "bernoulli" or "binomial" (logit);
        "poisson" or "negative_binomial" (log, with the variance μ + μ² / `theta`).
    offset
        A column or expression, such as "log(population)", that is added to the predictor. The formula's
        offset() does the same.
    trials
        Of a binomial outcome: a column, or one number for all rows.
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
        trials: str | int | None = None,
        priors: Mapping[str, Any] | None = None,
        missing: str = "error",
    ) -> None:
        check_choice("family", family, FAMILIES)
        inputs.check_trials(family, trials)
        table, listed = as_table(data), None if regions is None else as_table(regions)
        in_formula, combined = hierarchy.formula_levels(
            formula, [table] if listed is None else [table, listed]
        )
        levels = hierarchy.finest_first(hierarchy.as_levels(levels, in_formula), table, listed)
        columns = inputs.shared_columns(table, listed)
        needed = [*itertools.chain(*combined.values()), *([trials] if isinstance(trials, str) else [])]
        if listed is not None:
            used = [*inputs.formula_columns(formula, columns, offset), *needed]
            listed = hierarchy.checked_regions(listed, levels, [c for c in used if c in listed.columns])
            table = hierarchy.merge_regions(table, listed, levels)
        if isinstance(trials, str):
            require_column(table, trials, "trials")
        tiers, placed = hierarchy.build_tiers(levels, table, listed)
        reserved = ["sigma", "beta", *(name for t in tiers for name in (t.scale_name, t.spatial_name))]
        reserved += {"student": ["nu"], "negative_binomial": ["theta"]}.get(family, [])
        design = Design(
            formula,
            table,
            inputs.row_labels(table),
            missing=missing,
            structure=[*(tier.column for tier in tiers), *needed],
            reserved=reserved,
            takes=["offset", "levels"],
            offset=offset,
            outcome=FAMILIES[family].outcome_kind,
        )
        law = FAMILIES[family].of(design)
        if law.takes_exposure:
            notice_raw_exposure(design)
        terms = Terms.of(design, intercept=not law.cut_names)
        if law.cut_names:
            terms = terms.without_redundant(lambda columns: columns - columns.mean(axis=0), "cutpoints")
        for tier, level in zip(tiers, levels, strict=True):
            tier.slopes = inputs.slope_terms(design, terms, level)
        region = hierarchy.locate(design.data[tiers[0].column], tiers[0].ids)
        frame = inputs.RegionFrame(
            terms=terms,
            y=design.y,
            regressors=terms.regressors(design.matrix),
            labels=design.labels,
            offset=design.offset,
            trials=inputs.read_trials(trials, design.data.copy(), design.labels),
            codes={tier.column: hierarchy.codes(tier, region, design.data) for tier in tiers},
            tiers=tiers,
            placed=placed,
            regions=listed,
            combined=combined,
            trials_argument=trials,
        )
        inputs.check_terms(frame, law.cut_names)
        inputs.check_levels(frame)
        inputs.check_successes(frame)
        hierarchy.notice_near_nesting(design, tiers)
        if not placed.all():
            design.notice(
                f"{tiers[0].column} {examples(tiers[0].ids[~placed])} has no observation and no known "
                "parent, so it has effects but no total effect. Pass regions= to place it."
            )
        regional = RegionTerms.of(terms, listed, region, tiers[0].ids)
        defaults = partial(_defaults, regional.stated)
        structure = Structure(
            frame, law.on(frame), random=tiers, priors=read_priors(priors), defaults=defaults
        )
        self.engine = engine_for(structure, tiers, placed, regional)
        options = {"family": family, "offset": offset, "missing": missing, "trials": trials}
        super().__init__(structure, levels=levels, regions=listed, **options)

    def estimate(self, *, robust: bool = False) -> results.MultilevelEstimate:
        """Quasi-maximum likelihood, with errors that allow for skewness and kurtosis at every level.

        `robust=True` also lets the coefficients' errors allow for unequal variances of ε. For Student-t
        errors this is maximum likelihood, with the observed information. So it is with slopes, crossed levels
        or BYM2, and for the discrete families, whose likelihood is Laplace's approximation.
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
        if robust and not isinstance(self.engine, NestedEngine):
            raise BayesMexError(
                "robust=True needs nested levels of intercepts, and not BYM2. Leave it out, or simplify the levels."
            )
        return results.estimate(self, robust)

    @classmethod
    def read_arguments(cls, given: dict[str, Any], reader: Any) -> dict[str, Any]:
        return inputs.read_arguments(given, reader)

    @property
    def equation(self) -> str:
        structure, tiers = self.structure, self.engine.tiers
        parts = ["X β", *["offset"] * (structure.frame.offset is not None)]
        for tier in tiers:
            parts += [f"b_{tier.column}", *(f"b_{tier.column}_{term} {term}" for term in tier.slopes)]
        total = " + ".join([*parts, *["ε"] * structure.family.additive])
        laws = [f"{notation(t.process, f'b_{t.column}')} = f_{t.column}" for t in tiers if t.process]
        laws += [f"b_{t.column} ~ BYM2({t.scale_name}, {t.spatial_name})" for t in tiers if t.convolution]
        return ", ".join([f"{structure.family.link} {total}", *laws])

    @property
    def remedies(self) -> Mapping[str, Remedy]:
        if self.engine.gaussian and isinstance(self.engine, NestedEngine):
            return {"tails": Remedy("Pass family='student'.", ROBUST.options)}
        other_model = RESCALE
        if not self.engine.gaussian:
            other_model = Remedy(f"{RESCALE.text} Or pass robust=True with family='gaussian'.")
        wider = Remedy("Report the estimate's intervals beside the posterior's, and check the priors.")
        tails = Remedy(f"{RESCALE.text} Or pass family='student', with nested levels of intercepts.")
        remedies = {"skewness": RESCALE, "unequal_variances": other_model, "sandwich": wider}
        if self.structure.frame.trials is not None:
            own_level = "Add a level whose column has one value for each row, which absorbs the excess."
            remedies["overdispersion"] = Remedy(own_level)
        return remedies | ({"tails": tails} if self.engine.gaussian else {})

    def _sample_facts(self) -> dict[str, str]:
        facts, finest = super()._sample_facts(), self.engine.tiers[0]
        if (trials := self.arguments["trials"]) is not None:
            facts["Trials"] = str(trials)
        for tier in self.engine.tiers:
            empty = int((self.engine.sizes(tier) == 0).sum())
            parts = [f"{tier.size:,} units, independent" if tier.weights is None else str(tier.weights)]
            parts += [f"{empty:,} without observations"] * bool(empty)
            parts += [f"crossed with {finest.column}"] * tier.crosses
            parts += [f"slopes of {', '.join(tier.slopes)}"] * bool(tier.slopes)
            parts += ["BYM2 takes each neighbour with equal weight"] * bool(
                tier.convolution and tier.convolution.is_listed
            )
            facts[f"Level {tier.column}"] = "; ".join(parts)
        return facts

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        return self.engine.pointwise(draws)

    def with_effects(self, draw: Draws) -> Draws:
        if not any(tier.crosses or tier.slopes for tier in self.engine.tiers):
            return draw
        assert isinstance(self.engine, LaplaceEngine)
        return Draws(draw.frame, self.engine.effect_modes(draw.frame.iloc[0]))

    def _collapses(self) -> NestedEngine | None:
        """The engine, if the effects can be integrated out in closed form."""
        return self.engine if self.engine.gaussian and isinstance(self.engine, NestedEngine) else None

    def _table(self, plan: Plan) -> Likelihood | None:
        from bayes_mex.specifications.multilevel.collapsed import CollapsedTable

        columns = len(self.terms) + sum(tier.size for tier in self.engine.tiers[1:])
        if plan.robust or (engine := self._collapses()) is None or columns > _MOST_COLUMNS:
            return super()._table(plan)
        return CollapsedTable.if_affordable(engine, engine.start(plan.start))

    def _direct(self, plan: Plan) -> Direct:
        return self.engine.direct(self.engine.start(plan.start))

    def _closed_form(self, plan: Plan, settings: Settings, rng: np.random.Generator) -> Sampled | None:
        """The paper's empirical Bayes, which has flat priors on the individual regressors."""
        parameters, engine = self.structure.parameters, self._collapses()
        own_priors = any(p.given and p.role == "coefficient" for p in parameters.values())
        if not plan.fixed or plan.robust or own_priors or engine is None or not self.terms:
            return None
        draws = engine.empirical_bayes(plan.estimate.params, settings.chains * settings.draws, rng)
        priors = {name: "flat" if p.role == "coefficient" else "fixed" for name, p in parameters.items()}
        return Sampled.independent(draws, self.terms, settings.chains, priors)

    def _complete(self, sampled: Sampled, plan: Plan, rng: np.random.Generator) -> None:
        if (engine := self._collapses()) is None:
            return
        with collected() as problems:
            sampled.add_effects(engine.tiers, lambda draws: effects.draw_effects(*engine.given(draws), rng))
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
