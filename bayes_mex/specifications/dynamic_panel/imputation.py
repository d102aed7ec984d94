"""Linear predictions of the values that a panel's absent cells would have had."""

from __future__ import annotations

import numpy as np

from bayes_mex.numerics.arrays import Array, Sparse


def imputed(values: Array, present: Array, network: Sparse | None) -> tuple[Array, Array]:
    """`values` (unit, period, column) with the cells filled in that are not `present`, and the errors to expect.

    A cell is its period's level plus a regression on its unit's mean, the adjacent periods and the neighbours.
    Each present cell is predicted in the same way, as if it were absent. Its error is a row of the second result.
    """
    if present.all():
        return values, np.zeros((0, values.shape[2]))
    filled, fitted = values.copy(), present & (present.sum(axis=1, keepdims=True) > 1)
    errors = np.empty((fitted.sum(), values.shape[2]))
    levels = _period_levels(values, present)
    for at in range(values.shape[2]):
        own = (values[..., at] - levels[:, at]) * present
        traits = _traits(own, present, network)
        slopes = np.linalg.lstsq(traits[fitted], own[fitted], rcond=1e-8)[0]
        filled[~present, at] = (levels[:, at] + traits @ slopes)[~present]
        errors[:, at] = own[fitted] - traits[fitted] @ slopes
    return filled, errors


def _period_levels(values: Array, present: Array) -> Array:
    """Periods by columns, of least squares with effects of units and periods. The units' effects average zero."""
    counts, known = np.maximum(present.sum(axis=1), 1)[:, None], values * present[..., None]
    shares = present / counts
    system = np.diag(present.sum(axis=0)) - present.T @ shares
    levels = np.linalg.lstsq(system, known.sum(axis=0) - shares.T @ known.sum(axis=1), rcond=1e-10)[0]
    return levels + (values - levels)[present].mean(axis=0)


def _traits(own: Array, present: Array, network: Sparse | None) -> Array:
    """What predicts each cell of `own` without that cell itself, along a new last axis."""
    totals, counts = own.sum(axis=1, keepdims=True), present.sum(axis=1, keepdims=True)
    others = (totals - own) / np.maximum(counts - present, 1)

    def adjacent(x: Array) -> Array:
        padded = np.pad(x.astype(float), [(0, 0), (1, 1)])
        return padded[:, 2:] + padded[:, :-2]

    traits = [others, adjacent(own) - others * adjacent(present)]
    if network is not None:
        traits.append(network @ (own - present * totals / np.maximum(counts, 1)))
    return np.stack(traits, axis=-1)
