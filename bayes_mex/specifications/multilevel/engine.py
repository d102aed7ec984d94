"""What the model and its results ask of a way to estimate and sample it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.special

from bayes_mex.components.draws import Draws
from bayes_mex.components.families import Gaussian
from bayes_mex.components.start import Start
from bayes_mex.components.structure import Structure
from bayes_mex.errors import BayesMexError, check_probability, examples, suggestion, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.multilevel.regional import RegionTerms, omitted_terms, rates
from bayes_mex.specifications.multilevel.tiers import Tier

if TYPE_CHECKING:
    from bayes_mex.backend.direct import Direct


@dataclass(eq=False)
class MultilevelEngine(ABC):
    """`placed` marks the finest regions whose parents are known."""

    structure: Structure
    tiers: Sequence[Tier]
    placed: Array
    regional: RegionTerms

    @abstractmethod
    def direct(self, start: Start) -> Direct:
        """The likelihood that samples the effects."""

    @abstractmethod
    def pointwise(self, draws: Draws) -> Callable[[Array], Array]: ...

    @abstractmethod
    def _information(self, values: Any) -> float:
        """The sum of the working weights at the estimate."""

    @abstractmethod
    def _moments(self, params: pd.Series, tier: Tier | None, column: int, flat: bool) -> tuple[Array, Array]:
        """The conditional mean and sd of a column of a level's effects, or for None of the regions' sums."""

    @property
    def gaussian(self) -> bool:
        return isinstance(self.structure.family, Gaussian)

    @property
    def region(self) -> Array:
        """Each observation's finest region."""
        return self.structure.frame.codes[self.tiers[0].column]

    def tier(self, level: str) -> Tier:
        known = {tier.column: tier for tier in self.tiers}
        if not isinstance(level, str) or level not in known:
            raise BayesMexError(f"This model has no level {level!r}. {suggestion(level, known)}")
        return known[level]

    def sizes(self, tier: Tier) -> Array:
        """The number of observations in each of a level's units."""
        return np.bincount(self.structure.frame.codes[tier.column], minlength=tier.size)

    def column(self, level: str, term: str | None) -> int:
        """Where a term's slopes stand among a level's effects. The intercepts are first."""
        slopes = self.tier(level).slopes
        if term in (None, "Intercept"):
            return 0
        if term not in slopes:
            remedy = suggestion(str(term), slopes) if slopes else "List it in the level's slopes=."
            raise BayesMexError(f"The level {level} has no slope of {term!r}. {remedy}")
        return 1 + slopes.index(term)

    def start(self, estimated: Start) -> Start:
        """Move off a variance of zero and a parameter's limit, where the posterior has little mass."""
        if estimated.fixed:
            return estimated
        values, errors = dict(estimated.values), dict(estimated.errors)
        information = self._information(values)

        def within(name: str, middle: float, reach: float, is_weak: bool) -> None:
            if is_weak or not errors[name] < reach:
                values[name], errors[name] = (
                    float(np.clip(values[name], middle - reach, middle + reach)),
                    reach,
                )

        for tier in self.tiers:
            detectable = 0.7 * math.sqrt(math.sqrt(np.count_nonzero(self.sizes(tier))) / information)
            units = np.r_[1.0, tier.columns(self.structure.frame)[:, 1:].std(axis=0)]
            weak = [not values[scale] > 1.5 * errors[scale] for scale in tier.scale_names]
            for scale, unit, is_weak in zip(tier.scale_names, units, weak, strict=True):
                if is_weak:
                    values[scale] = errors[scale] = max(values[scale], detectable / unit)
            if tier.process is not None:
                within(tier.spatial_name, 0.0, 0.4 / tier.process.scale, all(weak))
            elif tier.convolution is not None:
                within(tier.spatial_name, 0.5, 0.25, all(weak))
            for name in tier.correlations:
                within(name, 0.0, 0.5, False)
        for name in {"nu", "theta"} & set(self.structure.family.names):
            # Where the data hardly bound it from above, its prior does.
            usual, width = self.structure.parameters[name].bulk
            if not errors[name] < min(width if name == "nu" else math.inf, values[name]):
                values[name], errors[name] = min(values[name], usual + width / 2), width
        return Start(values, errors, fixed=False)

    def warn_of_omitted_terms(self) -> None:
        if not (omitted := omitted_terms(self.structure, self.tiers[0], self.regional)):
            return
        remedy = "Give every region one value of each in regions=."
        if self.structure.family.takes_exposure or self.structure.frame.trials is not None:
            remedy += " fit.risks() includes all covariates."
        warn(
            f"The total effect d leaves out the covariates {examples(omitted)}, which differ by region. {remedy}"
        )

    def total_effects(self, draws: Draws) -> pd.DataFrame:
        """d in each region that is placed, a row for each draw."""
        total = draws.matrix(self.structure.terms)[:, self.regional.known] @ self.regional.matrix.T
        for tier in self.tiers:
            if not tier.crosses:
                total += draws.vectors[tier.name][:, tier.of_region]
        return pd.DataFrame(total[:, self.placed], columns=self.tiers[0].ids[self.placed])

    def rates(self, tier: Tier, draws: Draws) -> pd.DataFrame:
        """A row for each draw. A region without rows has a rate if d is its whole predictor, and otherwise NaN."""
        table, family = (
            pd.DataFrame(rates(self.structure, tier, draws), columns=tier.ids),
            self.structure.family,
        )
        is_whole = self.regional.known.all() and not any(own.crosses or own.slopes for own in self.tiers)
        if tier is self.tiers[0] and is_whole and table.iloc[0].hasnans:
            link = np.exp if family.takes_exposure else scipy.special.expit
            table = table.fillna(link(self.total_effects(draws)))
        return table

    def effect_modes(self, params: pd.Series) -> dict[str, Array]:
        """As the vectors of one draw."""
        return {tier.name: self._moments(params, tier, 0, False)[0][None] for tier in self.tiers}

    def plug_in(
        self, params: pd.Series, level: str | None, prob: float, term: str | None = None, flat: bool = False
    ) -> pd.DataFrame:
        """A level's effects, or for None the totals d, with the parameters held.

        With `flat`, the coefficients of the individual regressors are integrated out, as in the paper.
        """
        check_probability(prob)
        tier, column = (None, 0) if level is None else (self.tier(level), self.column(level, term))
        mean, sd = self._moments(params, tier, column, flat)
        if tier is None:
            mean = mean + self.regional.matrix @ params[self.structure.terms].to_numpy()[self.regional.known]
        half = scipy.special.ndtri((1 + prob) / 2) * sd
        columns = {"mean": mean, "sd": sd, "lower": mean - half, "upper": mean + half}
        table = pd.DataFrame(columns, index=(tier or self.tiers[0]).ids)
        return table[self.placed] if tier is None else table
