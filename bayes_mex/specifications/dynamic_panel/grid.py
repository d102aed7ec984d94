"""From a table to the cells of a panel: units down, periods across."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.data.formula.design import Design
from bayes_mex.data.formula.formula import Formula
from bayes_mex.data.panel import Panel
from bayes_mex.data.read.ids import positions
from bayes_mex.data.weights.matching import warn_of_dropped
from bayes_mex.errors import BayesMexError, collected, examples
from bayes_mex.numerics.arrays import Array


class Grid:
    """The first `initial` periods (0 or 1) serve only as starting values.

    `rows` has each cell's row in `design`, or −1 if the cell is absent or lacks a regressor. Those that are
    `present` and have an outcome are `seen`. `kept` marks the `units` among `all_units`.
    """

    def __init__(
        self,
        formula: str,
        table: pd.DataFrame,
        unit: str,
        time: str,
        initial: int,
        missing: str,
        reserved: Collection[str],
    ) -> None:
        self.unit, self.time, self.initial = unit, time, initial
        self._integrates = missing == "integrate"
        panel = Panel(table, unit, time, ordered=bool(initial))
        if initial:
            require_consecutive(panel)
            table = _without_initial_holes(formula, table, panel)
        options: dict[str, Any] = {"structure": [unit, time], "reserved": reserved}
        options |= {"missing": missing, "takes": [] if initial else ["gaps"]}
        dropping = "They count as absent rows." * (missing == "integrate")
        self.design = design = Design(formula, table, panel.labels, dropping=dropping, **options)
        rows, self.all_units, self.all_periods = panel.grid(), panel.units, panel.periods
        rows[~design.kept[rows]] = -1
        has_outcome = design.kept.copy()
        has_outcome[design.kept] = design.seen
        self.kept, periods = self._usable_part(panel, rows >= 0, (rows >= 0) & has_outcome[rows], missing)
        rows = rows[self.kept][:, periods]
        used = np.sort(rows[rows >= 0])
        if len(used) < len(design.y):
            self._narrow(formula, table.iloc[used], panel.labels[used], options)
        self.units, self.periods = panel.units[self.kept], panel.periods[periods]
        self.present: Array = rows >= 0
        self.rows: Array = np.where(self.present, np.searchsorted(used, rows), -1)
        self.seen: Array = self.present & self.design.seen[self.rows]

    def _narrow(self, formula: str, table: pd.DataFrame, labels: pd.Index, options: dict[str, Any]) -> None:
        whole = self.design
        with collected():
            self.design = Design(formula, table, labels, **options)
        self.design.source, self.design.notes = whole.source, whole.notes
        if lost := [term for term in whole.terms if term not in self.design.terms]:
            self.design.notice(
                f"The rows that are left do not identify {examples(lost)}, which were dropped."
            )

    def _usable_part(self, panel: Panel, present: Array, seen: Array, missing: str) -> tuple[Array, Array]:
        """The units and periods to keep."""
        periods = np.asarray(seen.any(axis=0))
        if self.initial:  # only the ends can go, or the lag would span the hole
            periods = np.maximum.accumulate(periods) & np.maximum.accumulate(periods[::-1])[::-1]
        if periods.sum() < self.initial + 2:
            extra = ", the first of which gives only the starting values" if self.initial else ""
            raise BayesMexError(
                f"The panel has too few periods: {periods.sum()} ({examples(panel.periods[periods])}). "
                f"Removing the unit effects takes at least {self.initial + 2}{extra}."
            )
        if missing != "integrate":
            return self._complete_units(panel, ~seen & periods, missing), periods
        if len(blank := panel.periods[present.any(axis=0) & ~periods]):
            self.design.notice(
                f"No outcome is observed in {examples(blank)}, so those periods were left out. predict() takes them."
            )
        return np.ones(len(seen), dtype=bool), periods

    def _complete_units(self, panel: Panel, holes: Array, missing: str) -> Array:
        units = ~np.asarray(holes.any(axis=1))
        if units.all():
            return units
        pairs = [f"({panel.units[i]}, {panel.periods[t]})" for i, t in np.argwhere(holes)]
        found = (
            f"The panel has gaps, with no complete row for ({self.unit}, {self.time}) = {examples(pairs)}."
        )
        whole = "" if self.initial else " missing='integrate' keeps every unit."
        if missing == "error":
            raise BayesMexError(
                f"{found} Fill them in, or pass missing='drop' to keep the balanced part: the "
                f"{units.sum():,} of {len(units):,} units that have every period.{whole}"
            )
        if units.sum() < 3:
            raise BayesMexError(
                f"{found} Only {units.sum()} units have every period. Use fewer periods.{whole}"
            )
        self.design.notice(f"{found} These units were dropped: {examples(panel.units[~units])}.{whole}")
        return units

    def listed(self, chosen: Array) -> tuple[Array, pd.Index]:
        """Some modelled cells in the data's order, as positions in a flattened (unit, period) array and as labels."""
        rows, cells = self.rows[:, self.initial :].ravel(), np.flatnonzero(chosen[:, self.initial :])
        cells = cells[np.argsort(rows[cells])]
        return cells, self.design.labels[rows[cells]]

    def listed_by_unit(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table as it shows its order of units. One that the first period lacks would seem out of order."""
        in_order = all((np.diff(rows[rows >= 0]) > 0).all() for rows in self.rows.T)
        if self.present.all() or not in_order:
            return table
        return table.iloc[np.argsort(self.all_units.get_indexer(table[self.unit]), kind="stable")]

    def labels_of(self, cells: Array) -> pd.Index:
        """Of any cells of a static panel, absent ones too."""
        units, periods = np.divmod(cells, len(self.periods))
        named = self.units.astype(str)[units] + ", " + self.periods.astype(str)[periods]
        rows = self.rows.ravel()[cells]
        return pd.Index(np.where(rows >= 0, self.design.labels[rows], named))

    def locate(self, data: pd.DataFrame, has_period_effects: bool) -> tuple[Array, Array, pd.Index]:
        """Another table's row in each cell, its periods (0 is the first modelled one), and its rows' labels.

        Only cells that the model lacks too may be absent. A dynamic model takes a run of periods that starts
        with the first modelled one or just after the last.
        """
        panel = Panel(data, self.unit, self.time, ordered=bool(self.initial))
        units = positions(self.units, panel.units)
        unknown = panel.units[positions(panel.units, self.all_units) < 0]
        if (units < 0).any() or len(unknown):
            found = (
                f"lack {examples(self.units[units < 0])}" if (units < 0).any() else f"add {examples(unknown)}"
            )
            raise BayesMexError(
                f"Outcomes depend on each other, so new data need the model's units, but they {found}."
            )
        warn_of_dropped(panel.units, units)
        periods = self._place(panel.periods, has_period_effects)
        rows, periods = panel.grid()[units][:, periods >= 0], periods[periods >= 0]
        spared = np.pad(~self.present[:, self.initial :], [(0, 0), (0, len(panel.periods))])[:, periods]
        if spared.any():
            rows[spared & self.design.lacks_regressors(data)[rows]] = -1
        if ((rows < 0) & ~spared).any() or not rows.size:
            raise BayesMexError(
                f"The new data have gaps ({examples(panel.gaps())}). Give every unit every period."
            )
        return rows, periods, panel.labels

    def _place(self, periods: pd.Index, has_effects: bool) -> Array:
        """Each period's position among the modelled ones: negative if the model left it out."""
        count = len(self.periods) - self.initial
        modelled = list(self.periods[self.initial :].astype(str))
        known = modelled if self._integrates else list(self.all_periods.astype(str))
        texts = list(periods.astype(str))
        new = np.array([text not in known for text in texts])
        places = np.array([modelled.index(text) if text in modelled else -1 for text in texts])
        places[new] = count + np.arange(new.sum())
        if not self.initial:
            if new.any() and has_effects:
                raise BayesMexError(f"The periods {examples(periods[new])} have no estimated period effect.")
            return places
        run = places[places >= 0]
        follows = len(run) > 0 and run[0] in (0, count) and (np.diff(run) == 1).all()
        if follows and new.any():
            try:
                joint = Panel(pd.DataFrame({"u": 0, "t": self.periods.append(periods[new])}), "u", "t")
                follows = not joint.skipped() and bool((np.diff(joint.period_codes) == 1).all())
            except BayesMexError:  # labels that only their Categorical orders
                follows = True
        if not follows:
            raise BayesMexError(
                f"The new data's periods ({examples(periods)}) must be consecutive, and start with "
                f"{self.periods[1]} or, for a forecast, right after {self.periods[-1]}."
            )
        return places


def require_consecutive(panel: Panel) -> None:
    if skipped := panel.skipped():
        raise BayesMexError(
            f"The panel has a gap: a period is missing for every unit, {examples(skipped)}. Use a run of "
            "consecutive periods. If these are consecutive, number them or make them an ordered Categorical."
        )


def _without_initial_holes(formula: str, table: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """The initial period's regressors are never used, so those that are missing take the next period's."""
    parsed = Formula(formula, table.columns)
    rows = panel.grid()[:, :2]
    rows = rows[(rows >= 0).all(axis=1)]
    for name in set(parsed.regressor_columns) - set(parsed.outcome_columns):
        if table[name].ndim == 1 and len(holes := rows[table[name].isna().to_numpy()[rows[:, 0]]]):
            source = np.arange(len(table))
            source[holes[:, 0]] = holes[:, -1]
            table = table.copy()
            table[name] = table[name].array.take(source)
    return table
