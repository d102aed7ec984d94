"""What a multilevel model reads besides its levels: region regressors, new data and TOML keys."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_mex.data.formula.design import INTERCEPT, Design
from bayes_mex.data.formula.formula import Formula
from bayes_mex.data.formula.rank import check_rank
from bayes_mex.data.frame import Frame
from bayes_mex.data.read.columns import adopt_column, find_column
from bayes_mex.data.weights.matching import require_column
from bayes_mex.errors import BayesMexError, collected, examples, suggestion
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.multilevel.levels import Level, locate
from bayes_mex.specifications.multilevel.tiers import DENSE_REGIONS, Tier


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


def region_regressors(
    design: Design, regions: pd.DataFrame | None, region: Array, ids: pd.Index
) -> tuple[Array, Array]:
    """Which of the design's columns are regional, and the design of every region, valid in those columns."""
    regional = np.array([term == INTERCEPT for term in design.terms], dtype=bool)
    if regions is None or not set(design.formula.regressor_columns) & set(regions.columns):
        return regional, np.ones((len(ids), len(regional)))
    # Put one person in every region: the columns that this reproduces for everyone depend on the region alone.
    anyone = design.data.iloc[np.zeros(len(ids), dtype=int)].reset_index(drop=True)
    with collected():  # nobody's outcome is predicted, so cells that no row has do no harm
        matrix = design.changed(anyone.assign(**{name: regions[name] for name in regions.columns}), ids)
    for at in np.flatnonzero(np.ptp(matrix, axis=0) > 0):
        own = matrix[:, at]
        regional[at] = np.abs(own[region] - design.matrix[:, at]).max() <= 1e-9 * np.abs(own).max()
    return regional, matrix


def check_sizes(tiers: Sequence[Tier], region: Array) -> None:
    for tier in tiers:
        if np.ptp(tier.of_region[region]) == 0:
            raise BayesMexError(
                f"All observations lie in one {tier.column}, so its variance cannot be estimated. Drop that level."
            )
    finest = tiers[0]
    if (coarse := sum(tier.size for tier in tiers[1:])) > DENSE_REGIONS:
        raise BayesMexError(
            f"The levels above {finest.column} have {coarse:,} units together, and at most {DENSE_REGIONS:,} "
            "are allowed. Drop one, or use SARNormal in a PyMC model."
        )


def known_regions(data: pd.DataFrame, finest: Tier, placed: Array) -> Array:
    """The region of each row of new data."""
    require_column(data, finest.column, "The finest level's column")
    region = locate(data[finest.column], finest.ids)
    if len(unknown := data[finest.column][(region < 0) | ~placed[region]].unique()):
        raise BayesMexError(
            f"{finest.column} {examples(unknown)} is not among the model's regions. To predict for a region "
            "without observations, list it in regions= and in the weights, and fit again."
        )
    return region


@dataclass(frozen=True, eq=False, kw_only=True)
class RegionFrame(Frame):
    """Rows in the table's order. `placed` marks the finest regions whose parents are known."""

    tiers: Sequence[Tier]
    placed: Array
    regions: pd.DataFrame | None

    def changed(self, data: pd.DataFrame) -> Self:
        labels, region = row_labels(data), known_regions(data, self.tiers[0], self.placed)
        if self.regions is not None:  # regional columns that the new data have are scenarios, and stay
            data = data.assign(
                **{name: self.regions[name].array[region] for name in self.regions if name not in data}
            )
        return replace(
            self,
            regressors=self.terms.regressors(self.design.changed(data, labels)),
            labels=labels,
            offset=self.design.offset_of(data, labels),
            codes=level_codes(self.tiers, region),
        )


def check_terms(frame: RegionFrame, cut_names: Sequence[str]) -> None:
    terms = frame.terms.names
    if cut_names:
        check_rank(np.column_stack([np.ones(len(frame.y)), frame.regressors]), ["the cutpoints", *terms])
    else:
        check_rank(frame.regressors, terms, spare=2 * len(frame.tiers) + 1)
    if taken := set(cut_names) & set(terms):
        raise BayesMexError(f"The columns {examples(taken)} are named like cutpoints. Rename them.")


def level_codes(tiers: Sequence[Tier], region: Array) -> dict[str, Array]:
    """Each row's unit at every level, from its finest region."""
    return {tiers[0].column: region} | {tier.column: tier.of_region[region] for tier in tiers[1:]}


def read_arguments(given: dict[str, Any], reader: Any) -> dict[str, Any]:
    """Read the files that `regions` and each [[levels]] table name."""
    levels, known = [], ("column", "weights", "process")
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
