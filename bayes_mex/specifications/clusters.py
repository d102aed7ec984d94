"""The argument `cluster=`: from a column to clusters, the estimate's errors, and what to say of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mex.data.frame import Frame
from bayes_mex.data.weights.matching import require_column
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.clustered import ClusterSandwich
from bayes_mex.numerics.groups import Groups
from bayes_mex.numerics.probing import moved_errors
from bayes_mex.numerics.spatial_regression import Profile
from bayes_mex.numerics.spatial_sandwich import Sandwich

_FEW = 30


class Inference(NamedTuple):
    """An estimator's point, a root of its covariance, and what its result reports."""

    profile: Profile
    root: Array | None  # None if the equations have no root
    method: str
    problems: list[str]
    details: dict[str, Any]


@dataclass(frozen=True)
class Clusters:
    """`groups` are those of the regression's rows, and `factor` is Stata's correction for small samples."""

    column: str
    groups: Groups
    factor: float

    @classmethod
    def of(cls, frame: Frame, column: Any, rows_of_a_unit: int = 1) -> Clusters:
        """`rows_of_a_unit` is the number of the regression's rows for each of the frame's units."""
        table, rows = frame.design.table.copy(deep=False), frame.design.rows_of(frame.labels)
        require_column(table, column, "cluster")
        codes = np.full(len(frame.y), -1)
        codes[slice(None) if frame.order is None else frame.order] = pd.factorize(table[column].iloc[rows])[0]
        if (absent := frame.in_table_order(codes) < 0).any():
            raise BayesMexError(
                f"{column} is missing in rows {examples(frame.labels[absent])}. Give each a cluster."
            )
        by_unit = codes.reshape(frame.units, frame.periods)
        own = by_unit.max(axis=1, keepdims=True)
        if ((by_unit != own) & (by_unit >= 0)).any():
            raise BayesMexError(
                f"{column} changes within some units, whose effects tie their periods together. Cluster by the "
                "unit, or by a column that groups whole units."
            )
        if codes.max() < 1:
            raise BayesMexError(
                f"{column} has one value only, and clustered errors need many. Check the column."
            )
        count, n, terms = codes.max() + 1, len(rows), len(frame.terms.names) - len(frame.terms.periods)
        factor = count / (count - 1) * (n - 1) / (n - terms)
        return cls(column, Groups(np.repeat(np.maximum(own, 0), rows_of_a_unit)), factor)

    def inference(self, sandwich: Sandwich, start: Profile, robust: bool, names: Sequence[str]) -> Inference:
        clustered, count = ClusterSandwich(sandwich, self.groups), self.groups.count
        estimator = "M-estimate without the links within clusters" if robust else "QML"
        method, details = self._described(estimator)
        profile, solved = clustered.robust_estimate(start) if robust else (start, True)
        if not solved:
            problem = (
                f"The robust equations have no root: too few links join different clusters of {self.column} to "
                f"identify {examples(names)}. Do not report this estimate; leave out robust=True."
            )
            return Inference(profile, None, method, [problem], details)
        covariance = clustered.robust if robust else clustered.quasi_likelihood
        root, bias = covariance(profile)
        problems = self._doubts(np.array(names)[bias > 1])
        if clustered.probes is not None and not clustered.probes.exact:
            problems += moved_errors(root, 1.0, lambda signs: covariance(profile, signs).root, count)
        if clustered.is_singular(profile):
            details["singular"] = True
            problems.append(self._too_few)
        return Inference(profile, root * np.sqrt(self.factor), method, problems, details)

    def of_scores(
        self, scores: Array, covariance: Array, terms: int
    ) -> tuple[Array, str, list[str], dict[str, Any]]:
        """An `Inference` but for its point, where `scores` has a row for each independent unit.

        `covariance` is the inverse information, whose first parameters are so many `terms`.
        """
        (method, details), problems = self._described("QML"), self._doubts(np.zeros(0))
        sums = self.groups.total(scores - scores.mean(axis=0))
        scaled = sums[:, :terms] * np.sqrt(np.diag(covariance))[:terms]
        if len(sums) <= len(covariance) or (np.linalg.eigvalsh(scaled.T @ scaled) < 1e-12).any():
            details["singular"] = True
            problems.append(self._too_few)
        root = covariance @ np.transpose(np.linalg.qr(np.pad(sums, [(0, len(covariance)), (0, 0)]), mode="r"))
        return root * np.sqrt(self.factor), method, problems, details

    def _described(self, estimator: str) -> tuple[str, dict[str, Any]]:
        count = self.groups.count
        method = f"{estimator}, with errors clustered by {self.column} ({count:,} clusters)"
        return method, {"cluster": self.column, "clusters": count}

    @property
    def _too_few(self) -> str:
        return (
            f"The clusters of {self.column} cannot show the errors of all the terms: they are too few, or some "
            "terms are dummies of single clusters. Those terms' intervals are too narrow. Drop them, or do "
            "not report them."
        )

    def _doubts(self, biased: Array) -> list[str]:
        problems, sizes = [], self.groups.sizes.astype(float)
        if (effective := sizes.sum() ** 2 / (sizes @ sizes)) < _FEW:
            unequal = f", of sizes so unequal that they count as {effective:.0f}" * bool(
                effective < 0.8 * len(sizes)
            )
            problems.append(
                f"{self.column} has only {len(sizes):,} clusters{unequal}. Intervals use Student's t and a correction "
                "for small samples, and can still be too narrow. Cluster more finely if the errors allow it."
            )
        if len(biased):
            problems.append(
                f"Linked units within a cluster of {self.column} have correlated errors, which biases "
                f"{examples(biased)} by more than a standard error. Pass robust=True too, which leaves those links "
                "out of the equations."
            )
        return problems
