"""The models beyond the paper's: discrete outcomes, slopes, crossed levels and BYM2."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mex.components.conditional import Conditional
from bayes_mex.components.draws import Draws
from bayes_mex.components.families import Student
from bayes_mex.components.latent import Latent
from bayes_mex.components.start import Start
from bayes_mex.components.structure import Structure
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.specifications.multilevel.engine import MultilevelEngine
from bayes_mex.specifications.multilevel.laplace import Laplace, Mode
from bayes_mex.specifications.multilevel.laplace_search import LaplaceSearch, LaplaceSolution
from bayes_mex.specifications.multilevel.leave_out import IntegratedDensities, gaussian_conditionals
from bayes_mex.specifications.multilevel.nested_engine import NestedEngine
from bayes_mex.specifications.multilevel.precision import DENSE_FIELD, Rows, check_sizes
from bayes_mex.specifications.multilevel.regional import RegionTerms
from bayes_mex.specifications.multilevel.tiers import DENSE_REGIONS, Tier

if TYPE_CHECKING:
    from bayes_mex.backend.direct import Direct

# Multiplications of a factorisation at every gradient. The second takes about two milliseconds.
_CHEAP_WORK, _MOST_WORK = 2e5, 7e5


def _is_hierarchy(tiers: Sequence[Tier]) -> bool:
    """Whether the levels are nested intercepts, with few enough above the finest to be treated as dense."""
    is_nested = all(tier.is_plain and not tier.crosses for tier in tiers)
    return is_nested and sum(tier.size for tier in tiers[1:]) <= DENSE_REGIONS


def engine_for(
    structure: Structure, tiers: Sequence[Tier], placed: Array, regional: RegionTerms
) -> MultilevelEngine:
    if structure.family.additive and _is_hierarchy(tiers):
        return NestedEngine(structure, tiers, placed, regional)
    if isinstance(structure.family, Student):
        raise BayesMexError(
            "family='student' is built for nested levels of intercepts, with at most "
            f"{DENSE_REGIONS:,} units above the finest. For slopes, crossed levels or BYM2, use family='gaussian'."
        )
    check_sizes(Latent(tiers))
    return LaplaceEngine(structure, tiers, placed, regional)


class LaplaceEngine(MultilevelEngine):
    @cached_property
    def laplace(self) -> Laplace:
        return Laplace(self.structure, self.tiers)

    @cached_property
    def solution(self) -> LaplaceSolution:
        return LaplaceSearch(self.laplace).maximum()

    def _information(self, values: Any) -> float:
        mode = self.solution.mode
        return float(
            mode.weights.sum() if mode.settled else self.laplace.mode(mode.values, priors=True).weights.sum()
        )

    def _conditional(self, start: Start) -> Conditional:
        structure, family = self.structure, self.structure.family
        values = {name: start.of(name, parameter)[0] for name, parameter in structure.parameters.items()}
        mode = self.laplace.mode(values, exact=False, priors=True)
        extra = np.r_[
            mode.linear[self.laplace.k :], [values[name] for name in family.names[len(family.cut_names) :]]
        ]
        coefficients = [structure.parameters[term] for term in structure.terms]
        given = [
            at for at, own in enumerate(coefficients) if start.holds(own) or np.isfinite(own.support).any()
        ]
        working = family.working(structure.frame.y, mode.predictor, extra)
        return Conditional(structure, self.laplace.latent, working, extra, given)

    def direct(self, start: Start) -> Direct:
        """The best coordinates where they are cheap, and otherwise the cheapest that suit the model."""
        from bayes_mex.backend.conditioned import Conditioned, Tangent
        from bayes_mex.backend.direct import Direct

        structure, finest, is_hierarchy = self.structure, self.tiers[0], _is_hierarchy(self.tiers)
        if is_hierarchy and finest.process and finest.process.exponential and finest.size > DENSE_FIELD:
            return Direct(structure, start)
        conditional = self._conditional(start)
        work = conditional.pattern.work - 20 * len(self.region)
        if work > _CHEAP_WORK and Tangent.suits(structure, start, conditional):
            return Tangent(structure, start, conditional)
        return (
            Direct(structure, start)
            if is_hierarchy and work > _MOST_WORK
            else Conditioned(structure, start, conditional)
        )

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        structure, finest = self.structure, self.tiers[0]
        if self.gaussian:
            return gaussian_conditionals(structure, finest, draws)
        vectors = {name: values.mean(axis=0, keepdims=True) for name, values in draws.vectors.items()}
        typical = Draws(pd.DataFrame([draws.frame.mean()]), vectors)
        predictor, extra = (
            structure.predictor(typical, structure.frame)[:, 0],
            typical.matrix(structure.family.names)[0],
        )
        weights = structure.family.working(structure.frame.y, predictor, extra).weights
        return IntegratedDensities(structure, finest, draws, weights)

    def _mode_at(self, params: pd.Series) -> Mode:
        laplace = self.laplace
        return laplace.mode(
            dict(params), held=np.linalg.solve(laplace.natural, params[laplace.names].to_numpy())
        )

    def _sums(self, mode: Mode, tier: Tier | None, column: int) -> tuple[Array, Rows, Array]:
        """A column of a level's effects, or the regions' sums: their mode, their rows and their loadings."""
        latent, rows = self.laplace.latent, self.laplace.regions if tier is None else self.laplace.units[tier]
        levels = [own for own in self.tiers if not own.crosses] if tier is None else [tier]
        picks = {own.column: np.tile(np.eye(len(own.names))[column], (len(rows.places), 1)) for own in levels}
        loadings = latent.loadings(mode.values, picks)
        return latent.matrix(rows.places, loadings) @ mode.latent, rows, loadings

    def effect_modes(self, params: pd.Series) -> dict[str, Array]:
        mode = self._mode_at(params)
        return self._vectors(mode, mode.latent[:, None])

    def effect_deviations(self, params: pd.Series, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Draws of the effects less their modes, from Laplace's normal law given the data and the parameters."""
        mode, laplace = self._mode_at(params), self.laplace
        design = laplace.latent.matrix(
            laplace.data.places, laplace.latent.loadings(mode.values, laplace.columns)
        )
        noise = np.vstack([field.noise(mode.values, count, rng) for field in laplace.latent.fields])
        roots = np.sqrt(mode.weights)[:, None]
        for part in chunks(count, len(roots)):
            noise[:, part] += design.T @ (roots * rng.standard_normal((len(roots), part.stop - part.start)))
        return self._vectors(mode, mode.precision.solve(noise))

    def _vectors(self, mode: Mode, latent: Array) -> dict[str, Array]:
        """The effects at some latent vectors, a column each."""
        vectors = {}
        for tier in self.tiers:
            for at, name in enumerate(tier.names):
                _, rows, loadings = self._sums(mode, tier, at)
                vectors[name] = (self.laplace.latent.matrix(rows.places, loadings) @ latent).T
        return vectors

    def _moments(self, params: pd.Series, tier: Tier | None, column: int, flat: bool) -> tuple[Array, Array]:
        means, rows, loadings = self._sums(mode := self._mode_at(params), tier, column)
        return means, np.sqrt(mode.precision.variances(rows, loadings))
