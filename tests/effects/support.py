"""Simulated data with several kinds of variable, and predictions by dense matrices."""

import numpy as np
import scipy.linalg
from scipy.special import ndtr

from tests.plain.models import PANEL, PERIODS

_RNG = np.random.default_rng(11)
ROWS = PANEL.assign(
    z=_RNG.uniform(1, 4, len(PANEL)),
    zone=_RNG.choice(["core", "mid", "rim"], len(PANEL)),
    flag=_RNG.integers(0, 2, len(PANEL)),
    trait=np.sin(PANEL["unit"]),
).sort_values(["unit", "time"], ignore_index=True)
UNITS = ROWS[ROWS["time"] == PERIODS - 1].reset_index(drop=True)


def dense_filter(values, role, matrix):
    if f"alpha_{role}" in values:
        return scipy.linalg.expm(values[f"alpha_{role}"] * matrix)
    return np.eye(len(matrix)) - values.get(f"rho_{role}", 0.0) * matrix


def dense_predictor(model, values, table, context):
    """X β + W X γ, units by periods, for a table that goes unit by unit."""
    design = model.structure.frame.design
    columns = design.formula.regressors(table).reshape(len(context), -1, len(design.formula.coding.terms))
    own, lagged = (
        columns @ [values.get(prefix + term, 0.0) for term in design.formula.coding.terms]
        for prefix in ("", "W_")
    )
    offset = design.formula.offset(table, table.index)
    return own + context @ lagged + (0 if offset is None else offset[:, None])


def dense_mean(model, values, lag, error=None, context=None):
    """From a table to each unit's mean outcome or probability, averaged over any periods."""
    inverse = np.linalg.inv(dense_filter(values, "lag", lag))
    root = inverse @ np.linalg.inv(dense_filter(values, "error", lag if error is None else error))

    def mean(table):
        latent = (inverse @ dense_predictor(model, values, table, lag if context is None else context)).mean(
            axis=1
        )
        return latent if model.structure.family.additive else ndtr(latent / np.linalg.norm(root, axis=1))

    return mean


def differences(mean, table, variable, levels=None, unit="unit"):
    """Each unit's direct and total effect, by changing it alone and by changing all. `levels` make a contrast."""

    def effect(rows):
        step = 1e-5
        sides = levels or (table[variable] + step, table[variable] - step)
        above, below = (mean(table.assign(**{variable: table[variable].mask(rows, side)})) for side in sides)
        return (above - below) / (1 if levels else 2 * step)

    direct = [effect(table[unit] == own)[at] for at, own in enumerate(table[unit].unique())]
    return np.array(direct), effect(table[unit] == table[unit])
