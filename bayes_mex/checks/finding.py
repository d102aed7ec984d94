"""What one check found, and when that counts as a failure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from bayes_mex.report.summary import Summary

LEVEL = 0.005  # of each test, so that all of them together warn in few samples that meet the assumptions
_LEAD = "Failed check"


@dataclass(frozen=True)
class Finding:
    """`consequence` says what was seen and what it does to the user's numbers, should the check fail."""

    name: str
    statistic: float
    p_value: float
    passed: bool
    consequence: str
    remedy: str = ""

    @classmethod
    def tested(cls, name: str, statistic: float, p_value: float, harmful: bool, consequence: str) -> Finding:
        """At a large n every test rejects, so a breach must also be large enough to do harm."""
        return cls(name, float(statistic), float(p_value), not (p_value < LEVEL and harmful), consequence)

    @classmethod
    def measured(cls, name: str, statistic: float, harmful: bool, consequence: str) -> Finding:
        """Of a fact about the design or the fit, which chance has no part in."""
        return cls(name, float(statistic), math.nan, not harmful, consequence)

    @property
    def message(self) -> str:
        return f"{_LEAD} '{self.name}'. {self.consequence} {self.remedy}"


def reports(message: str, name: str = "") -> bool:
    """Whether a warning is that of a failed check: of this one, or of any."""
    return message.startswith(f"{_LEAD} '{name}")


def as_table(findings: Sequence[Finding]) -> pd.DataFrame:
    columns = ["statistic", "p_value", "passed", "consequence", "remedy"]
    rows = [[getattr(finding, column) for column in columns] for finding in findings]
    table = pd.DataFrame(rows, pd.Index([finding.name for finding in findings], name="check"), columns)
    notes = [f"{f.name}: {f.consequence} {f.remedy}".strip() for f in findings if f.consequence]
    return Summary.of(table, "Checks of the assumptions", notes=notes, shown=columns[:3])
