"""Whether a saved fit's draws come from its model alone, where the file does not say if `extend` added to it.

The file has the sampled log-density of each draw. A few draws are taken back to the sampler's coordinates, where
the model's own density must give those values. If it does not, the fit may only have had other coordinates.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bayes_mex.backend.density import LIKELIHOOD
from bayes_mex.backend.direct import CUTPOINTS
from bayes_mex.backend.sampler import Chains
from bayes_mex.components.draws import Draws, spaced, variable_name
from bayes_mex.components.structure import Structure
from bayes_mex.errors import BayesMexError, examples, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.results.run import Run

_TRIED, _MOST_COORDINATES = 12, 400
_SAME = 0.05  # in the log-density
_APART = 5.0  # Monte Carlo errors
_REMEDY = "Fit the model again: fit.model.fit()."


def confirm(run: Run, saved_lp: Array, fresh: Sequence[Chains]) -> None:
    """Refuse draws that are not the model's, and warn if that cannot be told. `fresh` has a run for each mode."""
    structure, first = run.model.structure, Draws.from_posterior(fresh[0].posterior)
    known = {
        *first.frame,
        *first.vectors,
        *(level.name for level in (*structure.random, structure.fixed) if level),
    }
    if added := [name for name in (*run.draws.frame, *run.draws.vectors) if name not in known]:
        raise BayesMexError(
            f"The evidence of this saved fit is not known: extend= added {examples(added)}, whose law the file does "
            f"not hold. {_REMEDY}"
        )
    if len(fresh) == 1 and (moved := _moved(run, first)):
        raise BayesMexError(
            f"The evidence of this saved fit is not known: its draws of {examples(moved)} are not those of its "
            f"model, as after extend= or in chains that have not converged. {_REMEDY}"
        )
    rows = spaced(len(run.draws), _TRIED)
    gaps = [np.abs(_log_densities(structure, run.draws.take(rows), own) - saved_lp[rows]) for own in fresh]
    if (np.min(gaps, axis=0) < _SAME).all():
        return
    warn(
        "This saved fit does not say whether extend= was used, and its draws cannot settle that. The evidence is "
        f"that of its model alone, and is wrong for a fit with extend=. {_REMEDY}"
    )


def _log_densities(structure: Structure, saved: Draws, chains: Chains) -> Array:
    """The sampled density at the saved draws, or infinity where their coordinates are not found."""
    density, fresh = chains.density, Draws.from_posterior(chains.posterior)
    if density.size > _MOST_COORDINATES:
        return np.full(len(saved), math.inf)

    def flat(draws: Draws) -> Array:
        return np.column_stack([draws.matrix(fresh.frame), *(draws.vectors[name] for name in fresh.vectors)])

    def parameters(points: Array) -> Array:
        values = density.named_values(points)
        del values[LIKELIHOOD]
        for vector, names in (("beta", structure.terms), (CUTPOINTS, structure.family.cut_names)):
            if vector in values:
                values |= dict(zip(map(variable_name, names), values[vector].T, strict=True))
        return np.column_stack([values[variable_name(name)] for name in (*fresh.frame, *fresh.vectors)])

    places, reach = flat(fresh), chains.points.std(axis=0)
    spread, moves = places.std(axis=0) + 1e-300, np.vstack([0 * reach, np.diag(1e-5 * reach)])

    def at(target: Array) -> float:
        """By Gauss-Newton steps from the nearest fresh draw, of at most one standard deviation each."""
        point = chains.points[(((places - target) / spread) ** 2).sum(axis=1).argmin()]
        for _ in range(40):
            gaps = (parameters(point + moves) - target) / spread
            if not np.isfinite(gaps).all():
                break
            if np.abs(gaps[0]).max() < 1e-5:
                return density(point)[0]
            step = 1e-5 * np.linalg.lstsq((gaps[1:] - gaps[0]).T, gaps[0])[0]
            point = point - reach * step / max(1.0, np.abs(step).max())
        return math.inf

    return np.array([at(target) for target in flat(saved)])


def _moved(run: Run, fresh: Draws) -> list[str]:
    """The parameters whose saved draws are not uniform among the fresh ones, in their centre or their spread."""
    moved = []
    for name in fresh.frame:
        ranks = np.searchsorted(np.sort(fresh[name]), run.draws[name]) / len(fresh)
        effective = run.diagnostics.loc[name, ["ess_bulk", "ess_tail"]].min()
        error = math.sqrt((1 / effective + 10 / len(fresh)) / 12)
        if max(abs(ranks.mean() - 0.5), abs(np.abs(2 * ranks - 1).mean() - 0.5)) > _APART * error:
            moved.append(name)
    return moved
