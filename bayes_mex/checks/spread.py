"""Whether a posterior is much narrower than the estimate's sandwich."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_mex.checks.finding import Finding
from bayes_mex.components.draws import Draws
from bayes_mex.components.structure import Structure
from bayes_mex.errors import examples

_HARMFUL = 1.3  # a 95% interval that is so much too short covers 87%


def sandwich(structure: Structure, root: pd.DataFrame, draws: Draws) -> Finding | None:
    """The statistic is the largest ratio of the sandwich's error, once it has met the priors, to the posterior's sd.

    `root` is that of the estimate's covariance, by parameter. Only coefficients and the parameters of
    filters are compared: the other posteriors are far from normal.
    """
    carried = [] if structure.carry is None else [structure.carry, structure.carry.process]
    names = [term for term in structure.terms if term not in structure.frame.terms.folded]
    names += [part.name for part in (*structure.filters, *carried) if part is not None]
    root = root.loc[list(structure.parameters)].dropna()
    if structure.transformation is not None or not (names := [name for name in names if name in root.index]):
        return None
    whole = root.to_numpy()
    parameters = [structure.parameters[name] for name in root.index]
    informed = whole * np.array([1 / p.bulk[1] if p.given else 0.0 for p in parameters])[:, None]
    shrunk = np.linalg.solve(np.linalg.cholesky(np.eye(whole.shape[1]) + informed.T @ informed), whole.T)
    errors = pd.Series(np.linalg.norm(shrunk, axis=0), root.index)[names]
    ratios = errors / draws.frame[names].std()
    limit = _HARMFUL + 2 / np.sqrt(len(draws))  # the sd of the draws has an error of its own
    consequence = (
        f"The posterior of {examples(ratios.index[ratios > limit])} may be too narrow: the estimate's sandwich, "
        f"which assumes less, is up to {ratios.max():.1f} times as wide."
    )
    return Finding.measured("sandwich", ratios.max(), ratios.max() > limit, consequence)
