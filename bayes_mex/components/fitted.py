"""What a model predicts for the outcomes that it was fitted to, and the errors that remain.

Arrays are draws by observations, in the table's order.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_mex.components.draws import Draws
from bayes_mex.components.inverse_links import is_linear
from bayes_mex.components.outcomes import Outcomes
from bayes_mex.components.probit import LatentStructure
from bayes_mex.components.structure import Structure
from bayes_mex.components.transformation import Transformation
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.filters import across
from bayes_mex.numerics.probing import Probes, squared_rows


def completed(structure: Structure, missing: Array) -> Structure:
    """With these values for the outcomes that are missing."""
    y = structure.frame.y.copy()
    y[~structure.frame.seen] = missing
    return replace(structure, frame=replace(structure.frame, y=y))


def trend(structure: Structure, draws: Draws) -> Array:
    """The mean outcome given the regressors, any fixed effects and any previous period. Random effects are zero."""
    frame, fixed = structure.frame, structure.fixed
    bare = Draws(
        draws.frame, {name: own for name, own in draws.vectors.items() if fixed and name == fixed.name}
    )
    if structure.transformation is not None:
        return medians(
            structure.transformation, draws, structure.predictor(bare, frame).T, draws["sigma"][:, None]
        )
    if isinstance(structure, LatentStructure):
        return structure.simulate(bare, frame, None)
    if is_linear(structure):
        return frame.in_table_order(structure.one_step(bare)).T
    return given_effects(structure, bare)


def medians(columns: Transformation, draws: Draws, means: Array, sds: Array) -> Array:
    """Of y, where h(y) is normal within h's range."""
    power = columns.power(columns.k, draws.matrix(columns.names))
    return Outcomes(columns.transform, power, means, sds).at(0.0)


def given_effects(structure: Structure, draws: Draws) -> Array:
    """The family's mean, in a model without filters."""
    frame = structure.frame
    predictor = structure.predictor(draws, frame).T
    return frame.in_table_order(
        structure.family.on(frame).mean(predictor, draws.matrix(structure.family.names)).T
    ).T


def best_linear(structure: Structure, draws: Draws) -> Array:
    """The best linear prediction of a cross-section's outcome from the others: y − Q (y − trend) / diag Q.

    Q is (R S)' R S. Its diagonal is taken at the draws' median.
    """
    pulls, typical = structure.errors(draws), draws.frame.median()
    for process in reversed(structure.filters):
        pulls = across(process.apply, draws[process.name], pulls, True)

    def transposed(block: Array) -> Array:
        for process in reversed(structure.filters):
            block = process.apply(typical[process.name], block, transpose=True)
        return block

    probes = Probes([process.matrix for process in structure.filters])
    diagonal = squared_rows(map(transposed, probes.blocks()))
    return structure.frame.in_table_order(structure.frame.y[:, None] - pulls / diagonal[:, None]).T


def errors(structure: Structure, draws: Draws) -> Array:
    """e, which the model takes to be independent. The draws must hold any random effects."""
    return np.asarray(structure.frame.in_table_order(structure.without_effects(draws)).T)
