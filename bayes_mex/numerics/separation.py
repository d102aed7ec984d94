"""Whether some regressors tell the two outcomes apart without error (Albert and Anderson 1984)."""

from __future__ import annotations

import numpy as np
import scipy.optimize

from bayes_mex.numerics.arrays import Array, orthonormalize

_MARGIN = 1e-6


def separated_rows(columns: Array, signs: Array) -> int:
    """How many rows lie strictly on their own side of a plane that leaves none on the wrong side."""
    if not columns.shape[1]:
        return 0
    signed = signs[:, None] * orthonormalize(columns)[0] * np.sqrt(len(signs))
    # A linear programme (Konis 2007), which gets only the rows that an earlier plane left on the wrong side.
    active = np.zeros(len(signs), dtype=bool)
    while True:
        found = scipy.optimize.linprog(
            -signed.mean(axis=0), A_ub=-signed[active], b_ub=np.zeros(active.sum()), bounds=(-1, 1)
        )
        margins = signed @ found.x
        wrong = np.flatnonzero((margins < -_MARGIN / 100) & ~active)
        if not len(wrong):
            return int((margins > _MARGIN).sum())
        active[wrong[np.argsort(margins[wrong])[:200]]] = True


def separating_columns(columns: Array, signs: Array) -> list[int]:
    """The columns of every smallest separating set that is met by taking such sets out in turn.

    A constant column is available to all the sets, and is not listed.
    """
    constant = [at for at in range(columns.shape[1]) if np.ptp(columns[:, at]) == 0]
    left, found = [at for at in range(columns.shape[1]) if at not in constant], []
    while left and separated_rows(columns[:, constant + left], signs):
        needed = list(left)
        for at in reversed(left):
            fewer = [other for other in needed if other != at]
            if fewer and separated_rows(columns[:, constant + fewer], signs):
                needed = fewer
        found += needed
        left = [at for at in left if at not in needed]
    return sorted(found)
