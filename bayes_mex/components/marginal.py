"""The effects of changes in the data's variables, through the terms, the network and the link.

A unit's direct effect is that of changing the variable in that unit alone. Its total effect is that of changing
the variable in every unit.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.inverse_links import Link, is_linear, links
from bayes_mex.components.structure import Structure
from bayes_mex.data.formula.changes import Change, Shift
from bayes_mex.errors import warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import tabulate_over
from bayes_mex.numerics.groups import Groups
from bayes_mex.numerics.multipliers import diagonals, weighted_multipliers
from bayes_mex.numerics.probing import TOLERATED, Probes

EFFECTS = ("direct", "indirect", "total")
# From shifts, units by columns, to the array of `weighted_multipliers`.
Multipliers = Callable[[Array], Array]
# From some of the draws to what a unit's own change, and what everyone's, adds to each unit's index.
Reach = Callable[[slice], tuple[Array, Array]]


def is_proportional(structure: Structure) -> bool:
    """Whether average effects are coefficients times multipliers, so that no draw needs a pass over the rows."""
    return is_linear(structure) and all(len(level.names) == 1 for level in structure.random)


def average_effects(
    structure: Structure, draws: Draws, changes: Sequence[Change], multipliers: Multipliers | None = None
) -> Array:
    """As [draw, change, direct or total]. `multipliers` replace those of the lag, as for the long run."""
    if is_proportional(structure):
        return _proportional(structure, draws, changes, multipliers)
    averages = np.empty((len(draws), len(changes), 2))
    for part, at, both in UnitEffects(structure, draws).of(changes):
        averages[part, at] = np.column_stack([effects.mean(axis=1) for effects in both])
    return averages


def labelled(averages: Array, labels: Sequence[object]) -> pd.DataFrame:
    """Those averages with a column for each (variable, effect)."""
    direct, total = averages[..., 0], averages[..., 1]
    columns = pd.MultiIndex.from_product([labels, EFFECTS], names=["variable", "effect"])
    values = np.stack([direct, total - direct, total], axis=-1)
    return pd.DataFrame(values.reshape(len(averages), -1), columns=columns)


def _coefficients(structure: Structure, draws: Draws, columns: Sequence[int]) -> Array:
    """As [draw, column, own or contextual]. An offset's is one, and that of a dropped term zero."""
    terms = structure.frame.terms
    found = np.zeros((len(draws), len(columns), 2))
    for place, at in enumerate(columns):
        if at == len(terms.design.terms):
            found[:, place, 0] = 1.0
        if at in terms.own:
            found[:, place, 0] = draws[terms.design.terms[at]]
        if at in terms.lagged:
            found[:, place, 1] = draws[f"W_{terms.design.terms[at]}"]
    return found


def _proportional(
    structure: Structure, draws: Draws, changes: Sequence[Change], multipliers: Multipliers | None
) -> Array:
    frame, lag = structure.frame, structure.lag
    if multipliers is None:
        values = draws[lag.name] if lag else np.zeros(len(draws))
        multipliers = functools.partial(weighted_multipliers, lag, values, frame.terms.used_context)
    # Columns that shift alike in all rows share the multipliers of a column of ones.
    shifts = [change.shift for change in changes]
    varying = [frame.by_unit(own.values[:, ~own.is_constant][own.patterns]) for own in shifts]
    shared, *rest = np.split(
        multipliers(np.column_stack([np.ones(frame.units), *varying])),
        np.cumsum([1, *(own.shape[1] for own in varying[:-1])]),
        axis=1,
    )
    averages = []
    for shift, own in zip(shifts, rest, strict=True):
        by_column = shared * shift.values[0, :, None, None]
        by_column[:, ~shift.is_constant] = own
        averages.append(np.einsum("djc,djck->dk", _coefficients(structure, draws, shift.columns), by_column))
    return np.stack(averages, axis=1)


class _Moved:
    """What additions to the index do to the outcome. `origins` has the reach of each start, which changes share."""

    def __init__(self, link: Link, origins: Mapping[Shift, tuple[Array, Array]]) -> None:
        self._link, self._origins = link, origins
        self._at_start: dict[tuple[Shift | None, int], Array] = {}

    def by(self, change: Change, kind: int, added: Array) -> Array:
        origin = 0.0 if change.start is None else self._origins[change.start][kind]
        if (key := (change.start, kind)) not in self._at_start:
            self._at_start[key] = (self._link.slope if change.is_slope else self._link.value)(origin)
        if change.is_slope:
            return self._at_start[key] * added
        return self._link.value(origin + added) - self._at_start[key]


class UnitEffects:
    """Each unit's direct and total effects, draws by units. A panel's unit has the mean over its periods."""

    def __init__(self, structure: Structure, draws: Draws) -> None:
        self.structure, self.draws, self.frame = structure, draws, structure.frame
        self._context = structure.frame.terms.used_context

    def of(self, changes: Sequence[Change]) -> Iterator[tuple[slice, int, list[Array]]]:
        """For a few draws at a time, each change's number and its two effects."""
        reaches = [self._reach(change) for change in changes]
        starts = {own.start for own in changes if own.start and not is_linear(self.structure)}
        to_start = {start: self._to_start(start) for start in starts}
        spills = self.structure.lag is not None or self._context is not None
        kinds = 2 if spills else 1  # without spillovers, the total effect is the direct one
        for part, link in links(self.structure, self.draws):
            moved = None if link is None else _Moved(link, {start: to_start[start](part) for start in starts})
            for at, (change, reach) in enumerate(zip(changes, reaches, strict=True)):
                effects = list(reach(part)[:kinds])
                if moved is not None:
                    effects = [moved.by(change, kind, added) for kind, added in enumerate(effects)]
                yield part, at, [effects[0], effects[-1]]

    def by_place(self, change: Change) -> tuple[Array, Array]:
        """The two effects, as means over the units of each of the frame's places."""
        places = Groups(self.frame.places[0])
        found = np.empty((2, len(self.draws), places.count))
        for part, _, both in self.of([change]):
            found[:, part] = [places.total(effects.T).T / places.sizes for effects in both]
        return found[0], found[1]

    def _observed(self, columns: Sequence[int]) -> Array:
        design, k = self.frame.design, len(self.frame.design.terms)
        return np.column_stack(
            [design.matrix[:, at] if at < k else np.asarray(design.offset) for at in columns]
        )

    def _to_start(self, start: Shift) -> Reach:
        observed = self._observed(start.columns)
        return self._through(start.columns, start.by_row - observed, observed, is_slope=False)

    def _reach(self, change: Change) -> Reach:
        shift, start = change.shift, change.start
        if self.structure.transformation is None:
            return self._through(shift.columns, self.frame.by_unit(shift.by_row))
        if start is None:
            origin = self._observed(shift.columns)
        else:
            origin = start.by_row[:, [start.columns.index(at) for at in shift.columns]]
        return self._through(shift.columns, shift.by_row, origin, change.is_slope)

    def _through(
        self, columns: Sequence[int], shifts: Array, origin: Array | None = None, is_slope: bool = False
    ) -> Reach:
        """`origin` and `is_slope` matter only to columns that are transformed."""
        coefficients = _coefficients(self.structure, self.draws, columns)
        if self.structure.lag is not None:
            return self._through_lag(coefficients, shifts)
        lagged = None if self._context is None else self._context @ shifts

        def reach(part: slice) -> tuple[Array, Array]:
            some, own = self.draws.take(part), coefficients[part, :, 0]
            direct = own @ shifts.T
            for place, at in enumerate(columns):
                for slopes in self._random_slopes(some, at):
                    direct += slopes * shifts[:, place]
                if (transformation := self.structure.transformation) and at in transformation.changing:
                    assert origin is not None
                    powers = some.matrix(transformation.names)
                    moved = transformation.shifted(at, powers, origin[:, place], shifts[:, place], is_slope)
                    direct += own[:, [place]] * (moved - shifts[:, place])
            return direct, direct if lagged is None else direct + coefficients[part, :, 1] @ lagged.T

        return reach

    def _random_slopes(self, draws: Draws, at: int) -> Iterator[Array]:
        """What each level adds to a column's coefficient, by row."""
        for term in self.frame.design.terms[at : at + 1]:
            for level in self.structure.random:
                if (name := f"{level.name}_{term}") in level.names:
                    yield draws.vectors[name][:, self.frame.codes[level.column]]

    def _through_lag(self, coefficients: Array, shifts: Array) -> Reach:
        lag, channels = self.structure.lag, 1 + (self._context is not None)
        assert lag is not None
        sources = shifts if self._context is None else np.hstack([shifts, self._context @ shifts])
        totals = self._tabulated(lambda value: lag.solve(value, sources), np.abs(sources).max(axis=0))
        weights = coefficients[..., :channels].swapaxes(1, 2)

        def reach(part: slice) -> tuple[Array, Array]:
            own = self._diagonals(part)
            direct = sum(own[..., at] * (weights[part, at] @ shifts.T) for at in range(channels))
            return np.asarray(direct), np.einsum(
                "dij,dj->di", totals(part), weights[part].reshape(len(own), -1)
            )

        return reach

    def _tabulated(self, function: Callable[[float], Array], size: Array | float) -> Callable[[slice], Array]:
        """A function of the lag's parameter, for some of the draws."""
        lag = self.structure.lag
        assert lag is not None
        points = lag.link(self.draws[lag.name])[:, None]
        table = tabulate_over(
            lambda at: function(float(lag.link.inverse(at[0]))), points, 1e-9 * size + 1e-300
        )
        return lambda part: table(points[part])

    @functools.cached_property
    def _diagonals(self) -> Callable[[slice], Array]:
        lag, context = self.structure.lag, self._context
        assert lag is not None
        probes, values = Probes([lag.matrix] + ([] if context is None else [context])), self.draws[lag.name]
        strongest = float(values[np.abs(values).argmax()])
        if (error := probes.relative_error(lambda x: lag.solve(strongest, x))) > 10 * TOLERATED:
            warn(
                f"In this large, tangled network each unit's direct effect is approximate, to about {error:.1%}, and "
                "its indirect one by the same amount. Averages err far less, and total effects are exact."
            )
        return self._tabulated(lambda value: diagonals(lag, value, context, probes), 1.0)
