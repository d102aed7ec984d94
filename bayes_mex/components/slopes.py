"""Marginal effects and elasticities of a transformed model, on the scale of y."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.transformation import Transformation
from bayes_mex.data.formula.design import Design
from bayes_mex.errors import BayesMexError, collected, examples
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import tabulate_over


def _design_slopes(design: Design) -> dict[str, Array]:
    """The design matrix's derivative in each continuous column of the data."""
    slopes = {}
    for name in design.formula.regressor_columns:
        if design.data[name].dtype.kind not in "iuf" or design.data[name].nunique() <= 2:
            continue
        values = design.data[name].to_numpy(dtype=float)
        step = 1e-5 * np.where(values == 0, values.std(), np.minimum(np.abs(values), values.std()))
        sides = [values + step, values - step]
        try:
            with collected():  # a step past the end of a spline is harmless
                above, below = (
                    design.changed(design.data.assign(**{name: side}), design.labels) for side in sides
                )
        except BayesMexError:  # a factor's levels
            continue
        # Central differences double with the step only where the term is smooth: not at a threshold.
        middle = above + below - 2 * design.matrix
        jumps = np.abs(middle) > 0.5 * np.abs(above - below) + 1e-6 * np.ptp(design.matrix, axis=0)
        slope = (above - below) / (sides[0] - sides[1])[:, None]
        if np.isfinite(slope).all() and not jumps.any() and slope.any():
            slopes[name] = slope
    return slopes


def average_slopes(design: Design, columns: Transformation, draws: Draws, elasticity: bool) -> pd.DataFrame:
    """The mean over rows of dy/dx, or of d log y / d log x, with each row's errors held: draws by variables."""
    k, powers = columns.k, draws.matrix(columns.names)
    if elasticity and (design.y <= 0).any():
        raise BayesMexError(
            f"Elasticities need a positive outcome, and {design.outcome} is not in rows "
            f"{examples(design.labels[design.y <= 0])}. impacts() gives marginal effects."
        )

    def average(weights: Array, at: int) -> Array:
        signs = {column: sign for column, sign in ((k, -1), (at, 1)) if column in columns.logs}
        own = np.column_stack([columns.power(column, powers) for column in signs])

        def log_ratio(point: Array, typical: bool) -> Array:
            logs = {
                column: columns.logs[column].mean() if typical else columns.logs[column] for column in signs
            }
            return sum(  # type: ignore[return-value]
                sign * columns.family(column).log_slope(logs[column], power)
                for (column, sign), power in zip(signs.items(), point, strict=True)
            )

        table = tabulate_over(
            lambda point: (weights * np.exp(log_ratio(point, False) - log_ratio(point, True))).mean(),
            own,
            1e-11 * np.abs(weights).mean(),
        )
        return table(own) * np.exp(log_ratio(own.T, True))

    result = {}
    for name, slopes in _design_slopes(design).items():
        if elasticity:
            slopes = slopes * (design.data[name].to_numpy(dtype=float) / design.y)[:, None]
        used = np.flatnonzero(slopes.any(axis=0)).tolist()
        result[name] = np.sum([draws[design.terms[at]] * average(slopes[:, at], at) for at in used], axis=0)
    if not result:
        raise BayesMexError(
            "The model has no continuous regressor. For a dummy or a factor, compare predict() on two tables."
        )
    return pd.DataFrame(result).rename_axis(columns="term")
