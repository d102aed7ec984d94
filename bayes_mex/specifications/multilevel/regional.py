"""What is said of each region: the regressors of its total effect d, and its rate or relative risk."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mex import conventions
from bayes_mex.components.draws import Draws
from bayes_mex.components.structure import Structure
from bayes_mex.data.formula.design import INTERCEPT
from bayes_mex.data.frame import Terms
from bayes_mex.errors import BayesMexError, collected
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.groups import Groups
from bayes_mex.specifications.multilevel.tiers import Tier


@dataclass(frozen=True)
class RegionTerms:
    """`stated` marks the intercept and the terms of the table of regions, and `constant` all that vary only by region.

    `known` marks those that every region has a value of, which are the columns of `matrix`.
    """

    stated: Array
    constant: Array
    known: Array
    matrix: Array

    @classmethod
    def of(cls, terms: Terms, regions: pd.DataFrame | None, region: Array, ids: pd.Index) -> RegionTerms:
        design = terms.design
        stated = np.array([term == INTERCEPT for term in design.terms], dtype=bool)
        matrix = np.ones((len(ids), len(stated)))
        if regions is not None and set(design.formula.regressor_columns) & set(regions.columns):
            # Put one person in every region: the columns that this reproduces for everyone depend on the region alone.
            anyone = design.data.iloc[np.zeros(len(ids), dtype=int)].reset_index(drop=True)
            with collected():  # nobody's outcome is predicted, so cells that no row has do no harm
                matrix = design.changed(
                    anyone.assign(**{name: regions[name] for name in regions.columns}), ids
                )
            stated |= (np.ptp(matrix, axis=0) > 0) & _agree(matrix[region], design.matrix)
        seen = np.zeros(matrix.shape)
        seen[region] = design.matrix
        constant = stated | _agree(seen[region], design.matrix)
        known = constant if conventions.since(2) and len(np.unique(region)) == len(ids) else stated
        own = list(terms.own)
        return cls(
            stated[own], constant[own], known[own], np.where(stated, matrix, seen)[:, own][:, known[own]]
        )


def _agree(columns: Array, others: Array) -> Array:
    return np.abs(columns - others).max(axis=0, initial=0) <= 1e-9 * np.abs(columns).max(axis=0, initial=0)


def exposures(structure: Structure) -> Array:
    """What each row's outcome is a rate of."""
    frame, family = structure.frame, structure.family
    if family.takes_exposure:
        return np.ones(len(frame.y)) if frame.offset is None else np.exp(frame.offset)
    if frame.trials is None and family.outcome_kind != "binary":
        raise BayesMexError(
            f"Rates and risks need counts or a binary outcome, not family={family.label!r}. Use total_effects()."
        )
    return np.ones(len(frame.y)) if frame.trials is None else frame.trials


def rates(structure: Structure, tier: Tier, draws: Draws) -> Array:
    """The expected events of each unit's own rows over their exposure, draws by units. NaN without exposure."""
    members, result = tier.design(structure.frame), np.empty((len(draws), tier.size))
    for part in chunks(len(draws), len(structure.frame.y)):
        result[part] = structure.simulate(draws.take(part), structure.frame, None) @ members
    exposure = exposures(structure) @ members
    return result / np.where(exposure > 0, exposure, np.nan)


def omitted_terms(structure: Structure, finest: Tier, regional: RegionTerms) -> list[str]:
    """The terms that d lacks though they describe regions: constant ones, and for counts nearly constant ones."""
    frame, lacking = structure.frame, regional.constant
    if structure.family.takes_exposure or frame.trials is not None:
        within = Groups(np.unique(frame.codes[finest.column], return_inverse=True)[1]).demeaned(
            frame.regressors
        )
        lacking = lacking | (within.var(axis=0) < 0.2 * frame.regressors.var(axis=0))
    return list(itertools.compress(structure.terms, lacking & ~regional.known))
