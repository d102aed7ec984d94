"""A model's data, aligned: the outcome, the regressors with their W x columns, and the weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_mex import conventions
from bayes_mex.data.formula import rank
from bayes_mex.data.formula.changes import Changes
from bayes_mex.data.formula.design import INTERCEPT, Design
from bayes_mex.data.read.ids import positions
from bayes_mex.data.weights.matching import align, same_units
from bayes_mex.data.weights.pairing import Listing
from bayes_mex.data.weights.settling import ROUNDING, distance_from_one
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.nuisance import Noise


def given_weights(**sources: Any) -> dict[str, Weights]:
    """The weights of each role that has any."""
    return {role: Weights(source) for role, source in sources.items() if source is not None}


def role_label(role: str) -> str:
    """What messages and summaries call the weights of a constructor's argument."""
    words = role.removesuffix("weights").strip("_").replace("_", "-")
    return f"{words} weights".strip()


def aligned(
    given: Mapping[str, Weights], ids: pd.Index, listing: Listing, kept: Array | None = None
) -> dict[str, Weights]:
    """Each role's weights in the order of the units `ids`, and then among those that are kept."""
    return {role: align(weights, ids, listing, kept, role_label(role)) for role, weights in given.items()}


def context_of(weights: Mapping[str, Weights], contextual: bool | Sequence[str]) -> Sparse | None:
    """The weights of the contextual terms: their own, or else the first that the model has."""
    if contextual is False:
        if "contextual_weights" in weights:
            raise BayesMexError("contextual_weights has no effect by itself. Pass contextual=True too.")
        return None
    if not weights:
        raise BayesMexError("Contextual terms need weights. Pass lag=, error= or contextual_weights=.")
    return weights.get("contextual_weights", next(iter(weights.values()))).matrix


@dataclass(frozen=True, eq=False)
class Terms:
    """The design's columns `own`, then W x for its columns `lagged`, then a dummy for each of `periods`.

    `own_periods` names the own columns that are dummies of periods too.
    """

    design: Design
    own: Sequence[int]
    context: Sparse | None = None
    lagged: Sequence[int] = ()
    periods: Sequence[str] = ()
    own_periods: Sequence[str] = ()

    @classmethod
    def of(
        cls, design: Design, *, intercept: bool = True, contextual: Any = False, context: Sparse | None = None
    ) -> Terms:
        """All the design's columns, and the contextual terms that the user's `contextual` asks for."""
        own = [at for at, term in enumerate(design.terms) if intercept or term != INTERCEPT]
        lagged = [] if context is None else design.contextual(contextual, context)
        return cls(design, own, context, lagged)

    def with_lagged_intercept(self) -> Terms:
        """W (x + c) = W x + c W 1. So where row sums differ, only the term W 1 frees results from x's origin.

        As in spatialreg, row-normalised weights do not get it, though their islands' rows sum to zero.
        """
        terms = self.design.terms
        if self.context is None or not self._depends_on_origin or INTERCEPT not in terms:
            return self
        if not conventions.since(2) or distance_from_one(self.context) <= ROUNDING:
            return self
        self.design.notice(
            "The rows of the contextual weights have different sums, so the lagged intercept W_Intercept was added. "
            "Without it, results would depend on each regressor's origin. List 'Intercept' in contextual= to say so."
        )
        return replace(self, lagged=[terms.index(INTERCEPT), *self.lagged])

    @property
    def _depends_on_origin(self) -> bool:
        if self.context is None or not self.lagged or INTERCEPT in self.lagged_names:
            return False
        sums = self.context.sum(axis=1)
        return bool(np.ptp(sums) > 2 * ROUNDING * np.abs(sums).max())

    def note_origin(self) -> None:
        """Say in summaries if the model lacks a lagged intercept that would matter."""
        if INTERCEPT in self.design.terms and self._depends_on_origin:
            self.design.notes.append(
                "The rows of the contextual weights do not all have one sum (an island's is zero), so results depend "
                "on each regressor's origin. List 'Intercept' in contextual= to free them from it."
            )

    def without_redundant(self, within: Callable[[Array], Array] | None = None, effects: str = "") -> Terms:
        """Without the lags and dummies that other columns explain, once `within` has removed the `effects`."""
        made = np.r_[self.design.dummies[list(self.own)], np.ones(len(self.lagged), dtype=bool)]
        if not self.lagged and (within is None or not made.any()):
            return self
        columns = self.regressors(self.design.matrix)
        dropped = rank.redundant(
            columns if within is None else rank.remainder(within(columns), columns), made
        )
        if dropped:
            self.design.notice(rank.notice(dropped, self.names, effects))
        return self.without(dropped)

    def without(self, dropped: Collection[int]) -> Terms:
        """Without the own and the contextual terms at these places among `names`."""
        own = [column for at, column in enumerate(self.own) if at not in dropped]
        lagged = [column for at, column in enumerate(self.lagged, len(self.own)) if at not in dropped]
        return replace(self, own=own, lagged=lagged)

    @property
    def own_names(self) -> list[str]:
        return [self.design.terms[at] for at in self.own]

    @property
    def lagged_names(self) -> list[str]:
        """The own terms that have a twin named W_<term>."""
        return [self.design.terms[at] for at in self.lagged]

    @property
    def used_context(self) -> Sparse | None:
        """The contextual weights, if any contextual term is left."""
        return self.context if self.lagged else None

    @property
    def folded(self) -> list[str]:
        """The period effects, for which printed results have one line."""
        return [*(name for name in self.own_periods if name in self.names), *self.periods]

    @cached_property
    def names(self) -> list[str]:
        return [*self.own_names, *(f"W_{name}" for name in self.lagged_names), *self.periods]

    @cached_property
    def changes(self) -> Changes:
        return Changes.of(self.design, self.own, self.own_periods)

    def regressors(self, matrix: Array) -> Array:
        """The own and the contextual columns, from rows of the design that go unit by unit."""
        own = matrix if len(self.own) == matrix.shape[1] else matrix[:, list(self.own)]
        if self.context is None or not self.lagged:
            return own
        by_unit = matrix[:, list(self.lagged)].reshape(self.context.shape[0], -1)
        return np.column_stack([own, (self.context @ by_unit).reshape(len(matrix), -1)])


@dataclass(frozen=True, eq=False, kw_only=True)
class Frame(ABC):
    """The modelled rows, unit by unit in the order of the weights, and within a unit period by period.

    `order` puts them in the order of the user's table, which `labels` follow. A model without filters
    counts each row as a unit. `codes` has, for each column with effects, the level of each row. The rows
    `unseen` lack their outcome, so `order` and `labels` leave them out, and their `y` means nothing.
    `order` also leaves out a row that is fitted exactly, whatever its outcome.
    """

    terms: Terms
    y: Array
    regressors: Array
    labels: pd.Index
    weights: Mapping[str, Weights] = field(default_factory=dict)
    order: Array | None = None
    periods: int = 1
    offset: Array | None = None
    trials: Array | None = None  # of a binomial outcome
    codes: Mapping[str, Array] = field(default_factory=dict)
    start: Array | None = None  # each unit's outcome in the period before the first
    ahead: Array | None = None  # marks the periods that lie past those of the model's own data
    unseen: Array | None = None
    noise: Noise | None = None

    @abstractmethod
    def changed(self, data: pd.DataFrame) -> Self:
        """The frame of another table's regressors, for prediction. Its `y` means nothing."""

    @property
    def design(self) -> Design:
        return self.terms.design

    @property
    def units(self) -> int:
        return len(self.regressors) // self.periods

    @property
    def observed(self) -> pd.Series:
        """The modelled outcomes by label, in the table's order."""
        return pd.Series(self.in_table_order(self.y), index=self.labels, name=self.design.outcome)

    @property
    def y_less_offset(self) -> Array:
        return self.y if self.offset is None else self.y - self.offset

    def in_table_order(self, rows: Array) -> Array:
        return rows if self.order is None else rows[self.order]

    @property
    def whole(self) -> Self:
        """The frame whose table has the unseen rows too."""
        return self

    @cached_property
    def seen(self) -> Array:
        """Marks the rows that are not `unseen`."""
        seen = np.ones(len(self.y), dtype=bool)
        seen[[] if self.unseen is None else self.unseen] = False
        return seen

    @property
    def gaps(self) -> Self:
        """The frame whose table has only the unseen rows."""
        unseen = np.flatnonzero(~self.seen)
        return replace(self, order=unseen, labels=self._labels_of(unseen), unseen=None)

    @property
    def predictable(self) -> Array:
        """Marks the `gaps` that the user asks about, and that the model can predict."""
        return np.ones((~self.seen).sum(), dtype=bool)

    def _labels_of(self, rows: Array) -> pd.Index:
        return self.design.labels[rows]

    @property
    def unit_and_period(self) -> tuple[Array, Array] | None:
        """Of each row of a panel, as codes."""
        return np.divmod(np.arange(len(self.y)), self.periods) if self.periods > 1 else None

    @property
    def places(self) -> tuple[Array, pd.Index]:
        """What a map would show: the place of each of the `units`, and the places' ids."""
        return np.arange(self.units), self.design.labels

    def by_unit(self, by_design_row: Array) -> Array:
        """The mean over each unit's rows of the design."""
        return by_design_row

    @cached_property
    def before(self) -> Array | None:
        """Each row's outcome in the previous period, if the model is dynamic."""
        if self.start is None:
            return None
        return np.column_stack([self.start, self.y.reshape(self.units, -1)[:, :-1]]).ravel()

    @cached_property
    def unit_means(self) -> Self:
        """A frame of one period, with each unit's means over the periods."""

        def means(rows: Array) -> Array:
            return rows.reshape(self.units, self.periods, *rows.shape[1:]).mean(axis=1)

        start = None if self.before is None else means(self.before)
        return replace(self, y=means(self.y), regressors=means(self.regressors), start=start, periods=1)

    def take(self, rows: Array) -> Self:
        """Some rows of a frame whose rows are units."""
        offset, trials = (None if values is None else values[rows] for values in (self.offset, self.trials))
        codes = {column: values[rows] for column, values in self.codes.items()}
        y, regressors = self.y[rows], self.regressors[rows]
        return replace(self, y=y, regressors=regressors, offset=offset, trials=trials, codes=codes)

    def weights_facts(self) -> dict[str, str]:
        return {role_label(role).capitalize(): str(weights) for role, weights in self.weights.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class UnitFrame(Frame):
    """One row for each unit. `ids` lists the dropped units too, and `groups` is named for its column."""

    id: str | None
    ids: pd.Index
    groups: pd.Index | None = None

    @classmethod
    def of(cls, terms: Terms, weights: Mapping[str, Weights], **fields: Any) -> UnitFrame:
        design = terms.design
        regressors = terms.regressors(design.matrix)
        frame = cls(
            terms=terms,
            y=design.y,
            regressors=regressors,
            labels=design.labels,
            weights=weights,
            offset=design.offset,
            **fields,
        )
        if len(seen := np.flatnonzero(design.seen)) == len(design.seen):
            return frame
        return replace(frame, order=seen, labels=design.labels[seen], unseen=np.flatnonzero(~design.seen))

    @property
    def whole(self) -> Self:
        if self.unseen is None:
            return self
        return replace(self, order=None, labels=self.design.labels, unseen=None)

    def changed(self, data: pd.DataFrame) -> Self:
        labels = self.design.labels
        rows = same_units(data, self.id, labels, self.ids)
        regressors = self.terms.regressors(self.design.changed(data.iloc[rows], labels))
        self._refuse_other_groups(data.iloc[rows])
        order = np.argsort(rows)
        offset = self.design.offset_of(data.iloc[rows], labels)
        return replace(self.whole, regressors=regressors, offset=offset, order=order, labels=labels[order])

    def _refuse_other_groups(self, data: pd.DataFrame) -> None:
        if self.groups is None or self.groups.name not in data.columns:
            return
        column = self.groups.name
        codes = positions(pd.Index(np.asarray(data[column])), self.groups)
        if len(moved := self.labels[codes != self.codes[column]]):
            raise BayesMexError(
                f"The new data move {examples(moved)} to another {column}, but the networks stay "
                "as they are. Change only the regressors."
            )
