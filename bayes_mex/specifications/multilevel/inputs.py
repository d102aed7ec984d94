"""What a multilevel model reads besides its levels: slopes, trials, new data and TOML keys."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_mex.data.formula.design import INTERCEPT, Design
from bayes_mex.data.formula.formula import Formula
from bayes_mex.data.formula.rank import check_rank
from bayes_mex.data.frame import Frame, Terms
from bayes_mex.data.read.columns import adopt_column, find_column
from bayes_mex.data.weights.matching import require_column
from bayes_mex.errors import BayesMexError, collected, examples, suggestion
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.groups import Groups
from bayes_mex.specifications.multilevel.levels import Level, add_combination, locate
from bayes_mex.specifications.multilevel.tiers import Tier


def shared_columns(data: pd.DataFrame, regions: pd.DataFrame | None) -> pd.Index:
    """The columns of both tables. One that both have, in whatever letter case, gets the data's spelling."""
    if regions is None:
        return data.columns
    for name in regions.columns.difference(data.columns, sort=False):
        if isinstance(name, str) and (own := find_column(data.columns, name)) not in (None, *regions.columns):
            adopt_column(regions, own)
    return data.columns.union(regions.columns, sort=False)


def formula_columns(formula: str, columns: pd.Index, offset: str | None) -> list[str]:
    with collected():  # the design reads the formula again, and warns then
        parsed = Formula(formula, columns, offset)
    return [*parsed.regressor_columns, *parsed.offset_columns]


def row_labels(data: pd.DataFrame) -> pd.Index:
    return data.index if data.index.is_unique and data.index.nlevels == 1 else pd.RangeIndex(len(data))


def slope_terms(design: Design, terms: Terms, level: Level) -> list[str]:
    """A factor has a slope for each of its dummies."""
    try:
        columns = design.select(list(level.slopes), f"slopes of {level.column}")
    except BayesMexError as error:
        raise BayesMexError(
            f"{error} A slope varies around a coefficient, so put its term in the formula too."
        ) from None
    return [design.terms[at] for at in columns if at in terms.own and design.terms[at] != INTERCEPT]


def check_levels(frame: RegionFrame) -> None:
    for tier in frame.tiers:
        codes = frame.codes[tier.column]
        if np.ptp(codes) == 0:
            raise BayesMexError(
                f"All observations lie in one {tier.column}, so its variance cannot be estimated. Drop that level."
            )
        if tier.slopes and tier.weights is None:
            columns = tier.columns(frame)[:, 1:]
            within = Groups(np.unique(codes, return_inverse=True)[1]).demeaned(columns).std(axis=0)
            if constant := list(itertools.compress(tier.slopes, within <= 1e-9 * columns.std(axis=0))):
                raise BayesMexError(
                    f"{examples(constant)} is constant within each {tier.column}, so its slope there cannot be told "
                    "from the intercept. Remove it from the slopes, or let it vary by a coarser level."
                )
    names = [name for tier in frame.tiers for name in (*tier.scale_names, *tier.correlations)]
    if taken := {name for name in names if names.count(name) > 1 or name in frame.terms.names}:
        raise BayesMexError(f"Two parameters would be named {examples(taken)}. Rename one of their columns.")


def check_trials(family: str, trials: Any) -> None:
    if family != "binomial" and trials is not None:
        raise BayesMexError(
            f"trials= belongs to family='binomial', not {family!r}. Counts take offset='log(exposure)'."
        )
    if family == "binomial" and (isinstance(trials, bool) or not isinstance(trials, str | numbers.Real)):
        raise BayesMexError(
            "family='binomial' needs trials=, a column or one number for all rows. An outcome of 0 or 1 is "
            "family='bernoulli'."
        )


def read_trials(trials: str | float | None, data: pd.DataFrame, labels: pd.Index) -> Array | None:
    if trials is None:
        return None
    if isinstance(trials, str):
        require_column(data, trials, "trials")
        values = pd.to_numeric(data[trials].astype(object), errors="coerce").to_numpy(dtype=float)
    else:
        values = np.full(len(data), float(trials))
    if (bad := ~(np.isfinite(values) & (values >= 0) & (values == np.round(values)))).any():
        raise BayesMexError(
            f"trials={trials!r} must be whole and at least 0, and is not in rows {examples(labels[bad])}. Correct it."
        )
    return values


def check_successes(frame: Frame) -> None:
    if frame.trials is not None and len(rows := frame.labels[frame.y > frame.trials]):
        raise BayesMexError(
            f"{frame.design.outcome} exceeds the trials in rows {examples(rows)}. trials= counts the successes and "
            "the failures together."
        )


def _new_codes(data: pd.DataFrame, tier: Tier) -> Array:
    """Each row's unit. Those of an independent level that the model has not seen come after its own."""
    require_column(data, tier.column, "The level's column")
    if data[tier.column].hasnans:
        raise BayesMexError(
            f"The new data have missing values in {tier.column}. Give each row one, old or new."
        )
    codes = locate(data[tier.column], tier.ids)
    if (codes < 0).any():
        fresh, unknown = pd.factorize(data[tier.column][codes < 0], sort=False)
        if tier.weights is not None:
            raise BayesMexError(
                f"{tier.column} {examples(unknown)} is not among the model's regions. To predict for a region "
                "without observations, list it in regions= and in the weights, and fit again."
            )
        codes[codes < 0] = tier.size + fresh
    return codes


@dataclass(frozen=True, eq=False, kw_only=True)
class RegionFrame(Frame):
    """Rows in the table's order. `placed` marks the finest regions whose parents are known.

    `combined` has the columns that each level named a:b is made of.
    """

    tiers: Sequence[Tier]
    placed: Array
    regions: pd.DataFrame | None
    combined: Mapping[str, Sequence[str]]
    trials_argument: str | float | None

    @property
    def places(self) -> tuple[Array, pd.Index]:
        finest = self.tiers[0]
        used, codes = np.unique(self.codes[finest.column], return_inverse=True)
        return codes, finest.ids[used].rename(finest.column)

    def changed(self, data: pd.DataFrame) -> Self:
        labels, finest = row_labels(data), self.tiers[0]
        for name, columns in self.combined.items():
            if name not in data:
                add_combination(data, name, columns)
        region = _new_codes(data, finest)
        is_known = np.append(self.placed, False)[np.minimum(region, finest.size)]
        if (
            self.regions is not None and is_known.all()
        ):  # the new data's own regional columns are scenarios, and stay
            data = data.assign(
                **{name: self.regions[name].array[region] for name in self.regions if name not in data}
            )
        codes = {finest.column: region}
        for tier in self.tiers[1:]:
            if not (tier.crosses or is_known.all() or adopt_column(data, tier.column)):
                raise BayesMexError(
                    f"{finest.column} {examples(data[finest.column][~is_known].unique())} is not among the model's "
                    f"regions with a known {tier.column}. Give the new data that column."
                )
            own = _new_codes(data, tier) if tier.crosses or not is_known.all() else np.zeros_like(region)
            if not tier.crosses:
                own[is_known] = tier.of_region[region[is_known]]
            codes[tier.column] = own
        return replace(
            self,
            regressors=self.terms.regressors(self.design.changed(data, labels)),
            labels=labels,
            offset=self.design.offset_of(data, labels),
            trials=read_trials(self.trials_argument, data, labels),
            codes=codes,
        )


def check_terms(frame: RegionFrame, cut_names: Sequence[str]) -> None:
    terms = frame.terms.names
    if cut_names:
        check_rank(np.column_stack([np.ones(len(frame.y)), frame.regressors]), ["the cutpoints", *terms])
    else:
        check_rank(frame.regressors, terms, spare=2 * len(frame.tiers) + 1)
    if taken := set(cut_names) & set(terms):
        raise BayesMexError(f"The columns {examples(taken)} are named like cutpoints. Rename them.")


def read_arguments(given: dict[str, Any], reader: Any) -> dict[str, Any]:
    """Read the files that `regions` and each [[levels]] table name."""
    levels, known = [], ("column", "weights", "process", "slopes")
    entries = given.get("levels", [])
    for entry in entries if isinstance(entries, list) else [entries]:
        keys = dict(entry) if isinstance(entry, Mapping) else {"column": entry}
        for key in sorted(set(keys) - set(known)):
            raise BayesMexError(f"[[levels]] has an unknown key {key!r}. {suggestion(key, known)}")
        if "column" not in keys:
            raise BayesMexError("Each [[levels]] table needs the key 'column'.")
        if "weights" in keys:
            keys["weights"] = reader.weights(keys["weights"], "levels.weights")
        levels.append(Level(**keys))
    regions = {"regions": reader.table(given["regions"], "regions")} if "regions" in given else {}
    return given | {"levels": levels} | regions
