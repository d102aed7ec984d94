"""Fitted values, residuals and their maps, which an estimate and a posterior have alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from bayes_mex.components import fitted
from bayes_mex.components.draws import Draws
from bayes_mex.components.marginal import EFFECTS
from bayes_mex.components.probit import LATENT, LatentStructure
from bayes_mex.components.structure import Structure
from bayes_mex.data.read.ids import as_index, positions
from bayes_mex.errors import BayesMexError, check_choice, examples
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.report.summary import Summary
from bayes_mex.results import marginal
from bayes_mex.results.conditional import Conditionals
from bayes_mex.results.model import Specification

PREDICTIONS = ("trend", "neighbours")
Pointwise = Callable[[Array], Array]


def predictions(model: Specification, draws: Draws, pointwise: Callable[[], Pointwise]) -> pd.DataFrame:
    """The means over the draws of both predictions and of the errors, as far as the model has them.

    The draws hold the effects. `pointwise` gives their leave-one-out densities.
    """
    structure, frame = model.structure, model.structure.frame
    if frame.unseen is not None and frame.predictable.any():
        laws = model.missing_laws(draws)
        assert laws is not None
        structure = fitted.completed(structure, laws(np.arange(len(frame.unseen)))[0].mean(axis=0))
    columns = {"trend": fitted.trend(structure, draws).mean(axis=0)}
    if not (structure.acts_jointly or structure.random):
        columns["neighbours"] = columns["trend"]
    elif not isinstance(structure, LatentStructure):
        columns["neighbours"] = _given_others(structure, draws, pointwise).mean(axis=0)
    elif LATENT in draws.vectors:
        columns["neighbours"] = _probability_given_others(frame.observed.to_numpy(), pointwise())
    if structure.family.additive:
        columns["error"] = fitted.errors(structure, draws).mean(axis=0)
    return pd.DataFrame(columns, frame.labels)


def _given_others(structure: Structure, draws: Draws, pointwise: Callable[[], Pointwise]) -> Array:
    if structure.family.label != "gaussian":
        return (fitted.given_effects if structure.random else fitted.best_linear)(structure, draws)
    conditionals = pointwise()
    assert isinstance(conditionals, Conditionals)
    pulls, precisions = conditionals.moments(np.arange(len(structure.frame.labels)))
    if (columns := structure.transformation) is None:
        return np.asarray(structure.frame.observed.to_numpy() - pulls / precisions)
    means = columns.outcome(draws.matrix(columns.names)) - pulls / precisions
    return fitted.medians(columns, draws, means, precisions**-0.5)


def _probability_given_others(y: Array, pointwise: Pointwise) -> Array:
    """p(y_i | y_-i) is the harmonic mean over the draws of p(y_i | z_-i, θ)."""
    observed = np.empty(len(y))
    for part in chunks(len(y), 1, 1000):
        logs = pointwise(np.arange(part.start, part.stop))
        observed[part] = len(logs) * np.exp(-scipy.special.logsumexp(-logs, axis=0))
    return np.where(y == 1, observed, 1 - observed)


class Fitted(ABC):
    """The methods that follow from a result's predictions and its effects by unit."""

    model: Specification

    @abstractmethod
    def _predictions(self) -> pd.DataFrame:
        """As `predictions`."""

    @abstractmethod
    def marginal_effects(self, per_unit: bool = False, *, variables: Any = None) -> pd.DataFrame: ...

    def fitted(self) -> pd.DataFrame:
        """Two predictions of each observed outcome, by id, on the scale of the formula's left side.

        Returns
        -------
        DataFrame
            `trend` uses no other outcome of the same period: only the regressors of all units, any fixed
            effects and any previous period. `neighbours` also uses all the other outcomes.
        """
        table = self._predictions().drop(columns="error", errors="ignore")
        return self._shown(table, f"Fitted values of {self.model.structure.frame.design.outcome}")

    def residuals(self) -> pd.DataFrame:
        """The outcome less each prediction of `fitted`, and the model's own errors, by id.

        Returns
        -------
        DataFrame
            `trend` still holds the dependence among neighbours, and `neighbours` shows the outliers among
            them. `error` is what the filters and the effects leave, and should look independent. Discrete
            outcomes have none.
        """
        table, observed = self._predictions().copy(), self.model.structure.frame.observed
        for name in table.columns.intersection(PREDICTIONS):
            table[name] = observed - table[name]
        return self._shown(table, f"Residuals of {observed.name}")

    def r2(self) -> pd.Series:
        """For each prediction of `fitted`: one less its squared residuals' sum over that of the centred outcome.

        Fixed effects often explain nearly all. So such models also have `trend_within` and `neighbours_within`,
        for which the outcome is centred in each unit or group.
        """
        frame, fixed = self.model.structure.frame, self.model.structure.fixed
        squares = np.square(pd.DataFrame(self.residuals()).drop(columns="error", errors="ignore")).mean()
        shares = 1 - squares / frame.observed.var(ddof=0)
        if fixed is not None:
            codes = frame.codes.get(fixed.column, np.arange(len(frame.y)) // frame.periods)
            within = frame.observed - frame.observed.groupby(frame.in_table_order(codes)).transform("mean")
            shares = pd.concat([shares, (1 - squares / within.var(ddof=0)).add_suffix("_within")])
        return shares.rename("r2")

    def _shown(self, table: pd.DataFrame, title: str) -> pd.DataFrame:
        structure, notes = self.model.structure, []
        if "neighbours" not in table:
            notes.append("A probit's prediction given the neighbours needs its latent outcomes: use fit().")
        elif structure.random and structure.family.label != "gaussian":
            notes.append(
                "The column neighbours uses the regions' effects, in which each outcome has its own part."
            )
        return Summary.of(table, title, notes=notes)

    def map_residuals(
        self, shapes: Any, kind: str = "trend", *, id: str | None = None, period: Any = None
    ) -> Any:
        """Map a column of `residuals`. A multilevel model shows the mean of each finest region.

        Parameters
        ----------
        shapes
            A GeoJSON file, possibly gzipped; anything with `__geo_interface__`, such as a GeoDataFrame;
            or a table of points with the columns x and y, or long and lat.
        kind
            "trend", "neighbours" or "error".
        id
            The property or column of `shapes` that holds the ids. By default, the model's own column of ids.
        period
            Of a panel. By default the last.

        Returns
        -------
        matplotlib.figure.Figure
        """
        residuals, frame = self.residuals(), self.model.structure.frame
        check_choice("kind", kind, list(residuals.columns))
        codes, ids = frame.places
        places, values = frame.in_table_order(np.repeat(codes, frame.periods)), residuals[kind].to_numpy()
        title = {
            "trend": "Residual from the trend",
            "neighbours": "Residual given the neighbours",
            "error": "Error",
        }
        chosen, when = self._rows_of(period)
        means = pd.Series(values[chosen]).groupby(places[chosen]).mean()
        table = pd.DataFrame({"mean": means.to_numpy()}, ids[means.index])
        return self._map(shapes, table, f"{title[kind]}{when}", id)

    def _rows_of(self, period: Any) -> tuple[Array | slice, str]:
        """The observations of a period, and words for it."""
        frame, time = self.model.structure.frame, self.model.arguments.get("time")
        if frame.unit_and_period is None or time is None:
            if period is not None:
                raise BayesMexError("period= is for panels, and this model has no periods. Leave it out.")
            return slice(None), ""
        codes = frame.in_table_order(frame.unit_and_period[1])
        used, first = np.unique(codes, return_index=True)
        known = as_index(frame.design.data[time].iloc[frame.design.labels.get_indexer(frame.labels[first])])
        at = len(known) - 1 if period is None else positions(as_index([period]), known)[0]
        if at < 0:
            raise BayesMexError(
                f"The model has no outcomes in period {period!r}. It has {examples(known, 20)}."
            )
        return codes == used[at], f", {time} {known[at]}"

    def map_effects(self, shapes: Any, variable: str, effect: str = "total", *, id: str | None = None) -> Any:
        """Map a variable's effect in each unit, and its uncertainty, from `marginal_effects(per_unit=True)`.

        `effect` is "total", "direct" or "indirect". `map_residuals` explains the other arguments.
        """
        check_choice("effect", effect, EFFECTS)
        labels = list(marginal.changes_of(self.model, variable))
        if len(labels) > 1:
            raise BayesMexError(f"{variable} has several contrasts. Name one of {examples(labels, 20)}.")
        table = self.marginal_effects(per_unit=True, variables=labels).xs(labels[0]).xs(effect)
        table = table.iloc[:, :2].set_axis(["mean", "sd"], axis=1)
        return self._map(shapes, table, f"{effect.capitalize()} effect of {labels[0]}", id)

    def _map(self, shapes: Any, table: pd.DataFrame, title: str, id: str | None) -> Any:
        from bayes_mex.report.maps import effect_map

        one_sign = not table["mean"].min() <= 0 <= table["mean"].max()
        column = id or table.index.name or self.model.arguments.get("id") or "id"
        return effect_map(
            shapes, table, pd.Series(False, table.index), title, str(column), centre=0.0, one_sign=one_sign
        )
