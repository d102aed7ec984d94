"""Predictions, marginal effects and elasticities on the scale of y."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.data.read.ids import positions
from bayes_mex.errors import BayesMexError, examples, warn
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.chebyshev import tabulate_over
from bayes_mex.specifications.transformed_panel.simulator import Outcomes

if TYPE_CHECKING:
    from bayes_mex.specifications.transformed_panel.model import TransformedPanel


def _levels(model: TransformedPanel, data: pd.DataFrame | None) -> list[tuple[Array, int]]:
    """For each factor, each row's level and the number of levels. New ones follow the model's own."""
    components = model._likelihood.components
    if data is None:
        return list(zip(components.codes, components.sizes, strict=True))
    found: list[tuple[Array, int]] = []
    for name, known in model._levels.items():
        if name not in data.columns or data[name].hasnans:
            raise BayesMexError(f"The new data need the column {name!r}, without missing values. Add it.")
        seen, labels = pd.factorize(data[name])
        codes = np.array(positions(pd.Index(labels), known))
        if (new := codes < 0).any() and components.spatial and not found:
            raise BayesMexError(
                f"The units {examples(labels[new])} are not in the weights, so their effects are unknown. Fit the "
                "model with them: give each a row with a missing outcome, and pass missing='drop'."
            )
        codes[new] = len(known) + np.arange(new.sum())
        found.append((codes[seen], len(known) + int(new.sum())))
    return found


def _spatial_variances(model: TransformedPanel, values: Array) -> Array:
    """diag(S⁻¹S⁻ᵀ), draws by units."""
    spatial = model._likelihood.components.spatial
    assert spatial is not None
    n = spatial.n

    def at(point: Array) -> Array:
        blocks = (np.eye(n, part.stop - part.start, -part.start) for part in chunks(n, n))
        return np.log(sum((spatial.solve(float(point[0]), block) ** 2).sum(axis=1) for block in blocks))

    return np.exp(tabulate_over(at, values[:, None], 1e-8)(values[:, None]))


def predict(
    model: TransformedPanel, draws: Draws, data: pd.DataFrame | None, rng: np.random.Generator, noise: bool
) -> tuple[Array, pd.Index]:
    """Levels take their effects from the draws. Others get fresh ones, or for a mean are integrated over."""
    columns, spatial, design = model._likelihood.columns, model._likelihood.components.spatial, model._design
    levels, labels, matrix = _levels(model, data), design.labels, design.matrix
    if data is not None:
        keys = [data[name].astype(str) for name in (model._unit, model._time) if name in data.columns]
        labels = pd.Index(keys[0] + ", " + keys[1]) if len(keys) == 2 else data.index
        labels = labels if labels.is_unique and labels.nlevels == 1 else pd.RangeIndex(len(data))
        matrix = design.changed(data, labels)
    transform, changing = columns.transform, [at for at in columns.logs if at < columns.k]
    for at in changing:
        model._check_domain(matrix[:, at], model.terms[at], labels)
    logs, plain = (
        {at: transform.logs(matrix[:, at]) for at in changing},
        np.delete(np.arange(columns.k), changing),
    )

    outcomes, lost, unbounded = np.empty((len(draws), len(matrix))), 0.0, 0
    for part in chunks(len(draws), len(matrix), 500_000):
        some = draws.take(part)
        beta, powers = some.matrix(model.terms), some.matrix(model._power_names)
        mean, variance = beta[:, plain] @ matrix[:, plain].T, some["sigma"][:, None] ** 2
        for at, values in logs.items():
            mean += beta[:, [at]] * transform.apply(values, columns.power(at, powers)[:, None])
        for at, (name, (codes, size)) in enumerate(zip(model._levels, levels, strict=True)):
            known, sd = (
                some.vectors.get(f"effect_{name}", np.zeros((len(some), 0))),
                some[f"sigma_{name}"][:, None],
            )
            shape = len(some), size - known.shape[1]
            fresh, spread = (rng.standard_normal(shape), None) if noise else (np.zeros(shape), np.ones(shape))
            if spatial and at == 0 and shape[1]:
                value = some[model._spatial_names[0]]
                fresh, spread = (
                    (spatial.solve(value, fresh.T).T, None)
                    if noise
                    else (fresh, _spatial_variances(model, value))
                )
            mean += np.hstack([known, sd * fresh])[:, codes]
            if spread is not None and shape[1]:
                variance = variance + np.hstack([0 * known, sd**2 * spread])[:, codes]
        law = Outcomes(transform, columns.power(columns.k, powers), mean, np.sqrt(variance))
        outcomes[part] = law.at(rng.standard_normal(mean.shape)) if noise else law.means()
        lost, unbounded = lost + law.lost, unbounded + (0 if noise else law.unbounded)
    if (share := lost / max(outcomes.size, 1)) > 1e-3:
        warn(
            f"The model puts {share:.2%} of its probability on values that the {transform.title} transformation "
            "cannot reach, so the errors were truncated. transform='dualpower' has no such gap."
        )
    if unbounded:
        warn(
            f"At these values of lambda, {unbounded / outcomes.size:.2%} of the predictions have so heavy a tail "
            "that their means are not reliable. Use the quantiles of predict(noise=True)."
        )
    return outcomes, labels


def _design_slopes(model: TransformedPanel) -> dict[str, Array]:
    """The design matrix's derivative in each continuous column of the data."""
    design, slopes = model._design, {}
    for name in design.formula.regressor_columns:
        if design.data[name].dtype.kind not in "iuf" or design.data[name].nunique() <= 2:
            continue
        values = design.data[name].to_numpy(dtype=float)
        step = 1e-5 * np.where(values == 0, values.std(), np.minimum(np.abs(values), values.std()))
        sides = [values + step, values - step]
        try:
            above, below = (design.formula.regressors(design.data.assign(**{name: side})) for side in sides)
        except BayesMexError:  # a factor's levels, or the end of a spline
            continue
        # Central differences double with the step only where the term is smooth: not at a threshold.
        middle = above + below - 2 * design.matrix
        jumps = np.abs(middle) > 0.5 * np.abs(above - below) + 1e-6 * np.ptp(design.matrix, axis=0)
        slope = (above - below) / (sides[0] - sides[1])[:, None]
        if np.isfinite(slope).all() and not jumps.any() and slope.any():
            slopes[name] = slope
    return slopes


def average_slopes(model: TransformedPanel, draws: Draws, elasticity: bool) -> pd.DataFrame:
    """The mean over rows of dy/dx, or of d log y / d log x, with each row's errors held: draws by variables."""
    columns, design = model._likelihood.columns, model._design
    transform, k, powers = columns.transform, columns.k, draws.matrix(model._power_names)
    if elasticity and (design.y <= 0).any():
        raise BayesMexError(
            f"Elasticities need a positive outcome, and {design.outcome} is not in rows "
            f"{examples(design.labels[design.y <= 0])}. impacts() gives marginal effects."
        )

    def average(weights: Array, at: int) -> Array:
        signs = {column: sign for column, sign in ((k, -1), (at, 1)) if column in columns.logs}
        own = np.column_stack([columns.power(column, powers) for column in signs])

        def log_ratio(point: Array, typical: bool) -> Array:
            return sum(  # type: ignore[return-value]
                sign
                * transform.log_slope(columns.logs[column].mean() if typical else columns.logs[column], power)
                for (column, sign), power in zip(signs.items(), point, strict=True)
            )

        table = tabulate_over(
            lambda point: (weights * np.exp(log_ratio(point, False) - log_ratio(point, True))).mean(),
            own,
            1e-11 * np.abs(weights).mean(),
        )
        return table(own) * np.exp(log_ratio(own.T, True))

    result = {}
    for name, slopes in _design_slopes(model).items():
        if elasticity:
            slopes = slopes * (design.data[name].to_numpy(dtype=float) / design.y)[:, None]
        used = np.flatnonzero(slopes.any(axis=0)).tolist()
        result[name] = np.sum([draws[model.terms[at]] * average(slopes[:, at], at) for at in used], axis=0)
    if not result:
        raise BayesMexError(
            "The model has no continuous regressor. For a dummy or a factor, compare predict() on two tables."
        )
    return pd.DataFrame(result).rename_axis(columns="term")
