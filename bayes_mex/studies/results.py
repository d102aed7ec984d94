"""What one replication reports, and what a study makes of all of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.special

from bayes_mex.report.summary import Summary

if TYPE_CHECKING:
    from bayes_mex.results.estimate import Estimate
    from bayes_mex.results.posterior import Posterior

Row = dict[str, Any]
RANK_BINS = 10


def _rows(table: pd.DataFrame, truth: Mapping[str, float], method: str) -> list[Row]:
    table = table.set_axis(["estimate", "std_error", "lower", "upper"], axis=1)
    return [
        {"method": method, "parameter": name, "truth": float(value), **table.loc[name].to_dict()}
        for name, value in truth.items()
    ]


def estimate_rows(estimate: Estimate, truth: Mapping[str, float], method: str = "estimate") -> list[Row]:
    """A row for each parameter in `truth`, with its 95% interval. One that did not converge counts as unusable."""
    table = pd.concat([estimate.params, estimate.std_errors, estimate.conf_int()], axis=1)
    return _rows(table if estimate.converged else table * np.nan, truth, method)


def posterior_rows(fit: Posterior, truth: Mapping[str, float], method: str = "posterior") -> list[Row]:
    """A row for each parameter in `truth`, with the posterior's mean, sd and 95% interval."""
    return _rows(fit.summary()[["mean", "sd", "lower", "upper"]], truth, method)


def pvalue_row(pvalue: float, method: str = "test", name: str = "rejects") -> Row:
    """A row for a test, which the summary turns into its rejection rate at 5%."""
    return {"method": method, "parameter": name, "pvalue": float(pvalue)}


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The rows of every replication, and the error of each one that failed.

    Attributes
    ----------
    records : DataFrame
        The design's rows, with their `replication`.
    failures : dict
        The error message of each failed replication.
    warned : dict
        The warnings of each replication that gave any.
    """

    design: str
    replications: int
    records: pd.DataFrame
    failures: dict[int, str]
    warned: dict[int, list[str]]

    def summary(self) -> pd.DataFrame:
        """For each method and parameter, over the `used` replications, whatever its rows allow.

        Estimates give `bias`, `sd`, `rmse`, the mean standard error `se` and the `coverage`. Tests give
        the `rate` of rejection at 5%, and rows with a `value` its `mean`. `mc_error` belongs to that
        coverage, rate or mean. Calibration gives `uniform_p`, a chi-squared test of the ranks.
        """
        notes = [f"{len(self.failures):,} of {self.replications:,} replications failed."]
        notes += [f"Replication {number}: {error}" for number, error in list(self.failures.items())[:3]]
        if self.warned:
            number, messages = next(iter(self.warned.items()))
            notes.append(f"{len(self.warned):,} gave warnings, such as replication {number}: {messages[0]}")
        table = pd.DataFrame()
        if len(self.records):
            groups = self.records.groupby(["method", "parameter"], sort=False)
            table = pd.DataFrame([_figures(rows.dropna(axis=1, how="all")) for _, rows in groups])
            table.index = pd.MultiIndex.from_tuples([key for key, _ in groups], names=["method", "parameter"])
            table.insert(1, "unusable", self.replications - table["used"])
        return Summary.of(table, f"Study of {self.design}", notes=notes)

    def __repr__(self) -> str:
        return repr(self.summary())


def _figures(rows: pd.DataFrame) -> dict[str, float]:
    rows = rows.dropna()
    figures: dict[str, float] = {"used": len(rows)}
    outcomes = None
    if {"estimate", "truth"} <= set(rows):
        error = rows["estimate"] - rows["truth"]
        figures |= {"bias": error.mean(), "sd": error.std(), "rmse": np.sqrt((error**2).mean())}
    if "std_error" in rows:
        figures["se"] = rows["std_error"].mean()
    if {"lower", "upper", "truth"} <= set(rows):
        name, outcomes = "coverage", rows["truth"].between(rows["lower"], rows["upper"])
    elif "pvalue" in rows:
        name, outcomes = "rate", rows["pvalue"] < 0.05
    elif "value" in rows:
        name, outcomes = "mean", rows["value"]
    if "rank" in rows:
        counts = np.histogram(rows["rank"], RANK_BINS, (0, 1))[0]
        statistic = ((counts - counts.mean()) ** 2).sum() / counts.mean()
        figures["uniform_p"] = float(scipy.special.chdtrc(RANK_BINS - 1, statistic))
    if outcomes is not None:
        figures |= {name: outcomes.mean(), "mc_error": outcomes.astype(float).sem()}
    elif len(figures) == 1:
        figures["used"] = 0
    return figures
