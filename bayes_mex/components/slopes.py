"""Marginal effects and elasticities of a transformed model, on the scale of y."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.transformation import Transformation
from bayes_mex.data.formula.changes import Shift
from bayes_mex.data.frame import Terms
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import tabulate_over


def _design_slopes(terms: Terms) -> dict[str, Shift]:
    """The design matrix's derivative in each continuous column of the data."""
    changes, data = terms.changes.by_label, terms.design.data
    return {name: own.shift for name, own in changes.items() if own.is_slope and data[name].nunique() > 2}


def average_slopes(terms: Terms, columns: Transformation, draws: Draws, elasticity: bool) -> pd.DataFrame:
    """The mean over rows of dy/dx, or of d log y / d log x, with each row's errors held: draws by variables."""
    design, k, powers = terms.design, columns.k, draws.matrix(columns.names)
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
    for name, shift in _design_slopes(terms).items():
        slopes = shift.by_row
        if elasticity:
            slopes = slopes * (design.data[name].to_numpy(dtype=float) / design.y)[:, None]
        moved = zip(shift.columns, slopes.T, strict=True)
        result[name] = np.sum([draws[design.terms[at]] * average(own, at) for at, own in moved], axis=0)
    if not result:
        raise BayesMexError(
            "The model has no continuous regressor. For a dummy or a factor, use marginal_effects()."
        )
    return pd.DataFrame(result).rename_axis(columns="term")
