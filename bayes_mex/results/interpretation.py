"""Plain sentences on what a fit's main effects mean. They describe the model, and claim no cause."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mex.components.families import YesOrNo
from bayes_mex.components.inverse_links import is_linear
from bayes_mex.components.varying import Varying
from bayes_mex.data.formula.changes import Change
from bayes_mex.results.marginal import changes_of, scale_of
from bayes_mex.results.model import Specification
from bayes_mex.results.run import Fit

_MOST = 4  # variables that get a sentence
_FIGURES = ["mean", "lower", "upper"]


@dataclass(frozen=True)
class _Outcome:
    """How a change on the scale of the effects reads."""

    name: str
    unit: str = ""
    converted: Callable[[float], float] = float

    @classmethod
    def of(cls, model: Specification) -> _Outcome:
        scale = scale_of(model)
        if isinstance(model.structure.family, YesOrNo):
            return cls(scale, " percentage points", lambda change: 100 * change)
        if model.structure.family.additive and (inner := _logged(scale)):
            return cls(inner, "%", lambda change: 100 * math.expm1(min(change, 700)))
        return cls(scale)

    @property
    def is_logged(self) -> bool:
        return self.unit == "%"

    def amount(self, change: float) -> str:
        return f"{_rounded(abs(self.converted(change)))}{self.unit} {'lower' if change < 0 else 'higher'}"

    def interval(self, lower: float, upper: float) -> str:
        if lower <= 0 <= upper:
            return f"{self.amount(lower)} to {self.amount(upper)}"
        near, far = sorted((lower, upper), key=abs)
        return f"{_rounded(abs(self.converted(near)))}{'%' * self.is_logged} to {self.amount(far)}"

    def clause(self, figures: pd.Series, place: str = "") -> str:
        return self._worded(
            figures,
            lambda amount: f"the model expects {self.name} to be {amount}{place}",
            f"the fit leaves open whether {self.name} is lower or higher{place}",
        )

    def short_clause(self, figures: pd.Series) -> str:
        """For a sentence that follows one with `clause`."""
        return self._worded(
            figures, lambda amount: f"it is expected to be {amount}", "the direction is uncertain"
        )

    def _worded(self, figures: pd.Series, signed: Callable[[str], str], unsigned: str) -> str:
        mean, lower, upper = figures[_FIGURES]
        words = unsigned if lower <= 0 <= upper else signed(self.amount(mean))
        return f"{words} (95% interval: {self.interval(lower, upper)})"


def _logged(name: str) -> str | None:
    """What a name is the natural logarithm of."""
    found = re.fullmatch(r"(?:np\.)?log\((.+)\)", name)
    inner = flat = found[1] if found else ""
    while flat != (flat := re.sub(r"\([^()]*\)", "", flat)):
        pass
    return None if not found or set(flat) & set("(),") else inner


def _rounded(value: float) -> str:
    """To three significant digits, without an exponent where that stays short."""
    if not 1e-6 <= value < 1e12:
        return f"{value:.3g}"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.{max(2 - math.floor(math.log10(rounded)), 0)}f}"


def is_logarithm(change: Change) -> bool:
    """Whether a variable enters only as its natural logarithm."""
    is_alone = change.is_slope and len(change.shift.columns) == 1  # and so in no offset
    return is_alone and [_logged(term) for term in change.terms] == [change.variable]


def sentences(fit: Fit, effects: pd.DataFrame) -> list[str]:
    """One item for each of the first few rows of `marginal_effects()`. Factors of many levels come last."""
    changes = changes_of(fit.model)
    labels = [
        label for label in effects.index.unique(0) if np.isfinite(effects.loc[label, _FIGURES]).all(axis=None)
    ]
    formula = fit.model.structure.frame.design.formula
    # A slope leaves out a step's jump, so it does not tell what a higher value goes with.
    labels = [
        name for name in labels if not (changes[name].is_slope and formula.has_steps(changes[name].variable))
    ]
    levels = Counter(changes[label].variable for label in labels)
    chosen = sorted(labels, key=lambda label: levels[changes[label].variable] > 1)[:_MOST]
    return [_sentence(fit, changes[label], effects.loc[label, _FIGURES]) for label in chosen]


def caveat(model: Specification) -> str:
    """What holds for all the sentences."""
    geometric = " Percentages are changes in the geometric mean." * _Outcome.of(model).is_logged
    return (
        f"These are averages over the sample, with the other regressors held equal.{geometric} They are "
        "associations under this model, and do not by themselves show a cause."
    )


def _sentence(fit: Fit, change: Change, figures: pd.DataFrame) -> str:
    structure, outcome = fit.model.structure, _Outcome.of(fit.model)
    if not change.is_slope:
        step, is_exact = 1.0, True
        setting = f"{change.variable} at {_level(change.level)} instead of {_level(change.reference)}"
    elif is_logarithm(change) and (by_term := _of_term(fit, change.terms[0])) is not None:
        percent = 1 if outcome.is_logged else 10
        step, is_exact, figures = math.log1p(percent / 100), is_linear(structure), by_term
        setting = f"{change.variable} higher by {percent}%"
    else:
        is_exact = is_linear(structure) and change.is_plain
        step = _step(structure.frame.design.data[change.variable], 1.0 if is_exact else 0.1)
        setting = f"{change.variable} higher by {step:,.12g}"
    figures, now = step * figures, " in the same period" * (structure.carry is not None)
    if "indirect" in figures.index and figures.loc["indirect"].any():
        text = (
            f"With {setting} in one unit alone, {outcome.clause(figures.loc['direct'], f' there{now}')}. "
            f"With the same in all units, spillovers included, {outcome.short_clause(figures.loc['total'])}."
        )
    else:
        text = f"With {setting}, {outcome.clause(figures.loc['total'], now)}."
    if "long_run_total" in figures.index:  # near a unit root, its mean says little
        lower, upper = figures.loc["long_run_total", ["lower", "upper"]]
        text += f" If that lasts, the interval in the long run is {outcome.interval(lower, upper)}."
    return text + " This takes the average slope, which differs between units." * (not is_exact)


def _level(level: object) -> str:
    return f"{level:.12g}" if isinstance(level, float) else str(level)


def _step(values: pd.Series, share: float) -> float:
    """The largest power of ten within a share of the standard deviation, and at least one for whole numbers."""
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float)
    numbers = numbers[np.isfinite(numbers)]
    if not len(numbers) or not numbers.std():
        return 1.0
    step = 10.0 ** math.floor(math.log10(share * numbers.std()))
    return max(step, 1.0) if (numbers == numbers.round()).all() else step


def _of_term(fit: Fit, term: str) -> pd.DataFrame | None:
    """The effects of a rise of one in a term, by kind, if the model has them on the scale of its marginal effects."""
    structure = fit.model.structure
    if structure.transformation is not None:
        return None
    if fit.model.has_impacts:
        return fit.impacts().loc[term, _FIGURES]
    varies = any(isinstance(level, Varying) and term in level.slopes for level in structure.random)
    if varies or not structure.family.additive:
        return None
    return fit.summary().loc[[term], _FIGURES].set_axis(["total"])
