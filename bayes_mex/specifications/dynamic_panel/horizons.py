"""Tables of effects in the same period and in the long run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mex.errors import BayesMexError, check_choice
from bayes_mex.report.summary import Summary

HORIZONS = ("both", "short", "long")


def short_run_only(by_unit: pd.DataFrame, horizon: str) -> pd.DataFrame:
    check_choice("horizon", horizon, HORIZONS)
    if horizon == "long":
        raise BayesMexError(
            "Each unit's effects are built for the same period only. Leave out per_unit or horizon."
        )
    return by_unit


@dataclass(frozen=True)
class Horizons:
    """`name` and `intervals` are words for a title. The notes of the table `short` stay."""

    short: pd.DataFrame
    name: str
    intervals: str
    folded: Sequence[str]

    def short_run(self) -> pd.DataFrame:
        return self._shown(self.short, f"Short-run {self.name}", {}, [])

    def withheld(self, cause: str, horizon: str, facts: Mapping[str, str]) -> pd.DataFrame:
        reason = f"There are no long-run {self.name}: {cause}."
        if horizon == "long":
            raise BayesMexError(reason)
        return self._shown(self.short, f"Short-run {self.name}", facts, [reason])

    def with_long_run(
        self, long: pd.DataFrame, horizon: str, facts: Mapping[str, str], notes: Sequence[str]
    ) -> pd.DataFrame:
        """For both horizons, each term's short-run rows come first, and then its long-run rows."""
        if horizon == "long":
            return self._shown(long, f"Long-run {self.name}", facts, notes)
        both = pd.concat([self.short, long.rename(index=lambda effect: f"long_run_{effect}", level="effect")])
        table = both.iloc[np.argsort(pd.factorize(both.index.get_level_values(0))[0], kind="stable")]
        title = f"{self.name[0].upper()}{self.name[1:]} in the same period and in the long run"
        return self._shown(table, title, facts, notes)

    def _shown(
        self, table: pd.DataFrame, title: str, facts: Mapping[str, str], notes: Sequence[str]
    ) -> pd.DataFrame:
        notes = [*notes, *Summary.notes_of(self.short)]
        return Summary.of(
            pd.DataFrame(table), f"{title}, with {self.intervals}", facts, notes, folded=self.folded
        )
