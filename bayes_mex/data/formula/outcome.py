"""An outcome that comes as labels: the numbers that stand for them, and the words that say so."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mex import conventions
from bayes_mex.data.formula.expressions import Factor
from bayes_mex.data.read.columns import fold
from bayes_mex.data.read.values import codes_of
from bayes_mex.errors import BayesMexError, examples

_YES = ("yes", "y", "true", "t")
_NO = ("no", "n", "false", "f")


class Outcome(NamedTuple):
    name: str
    values: np.ndarray
    note: str = ""  # how labels became numbers
    doubtful: bool = False  # whether the user may have meant otherwise


def labelled(name: str, factor: Factor, data: pd.DataFrame, column: Any, kind: str) -> Outcome | None:
    """None for labels that must be read as numbers. `column` is None for a call of factor().

    `kind` is what the family needs: "numbers", "binary" (0 and 1) or "ordered".
    """
    levels, dtype = factor.levels, None if column is None else data[column].dtype
    is_categorical = isinstance(dtype, pd.CategoricalDtype)
    spelled = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    is_sorted = list(levels) == sorted(levels, key=str) or spelled.is_monotonic_increasing
    is_stated = not is_sorted or getattr(dtype, "ordered", False)
    codes = codes_of(data, column, levels)
    if column is not None and codes is None and spelled.notna().any():
        is_reordered = spelled.hasnans or not spelled.is_monotonic_increasing
        if not (kind == "ordered" and is_categorical and is_stated and is_reordered and conventions.since(2)):
            return None
    if len(levels) == 2 and (kind == "binary" or (codes is None and kind == "numbers")):
        return _binary(name, factor, is_stated or is_categorical or column is None)
    if codes is None and kind == "ordered":
        if not is_stated and spelled.hasnans and column is not None:
            raise BayesMexError(
                f"The outcome {name} has the labels {examples(levels, 10)}, in no stated order. Make it an ordered "
                f"Categorical, or write factor({name}, levels=c(...)) from the lowest to the highest."
            )
        codes = np.arange(1.0, len(levels) + 1)
    if codes is None:
        return None
    pairs = examples([f"{code:g} = {label}" for code, label in zip(codes, levels, strict=True)], 12)
    return Outcome(name, codes[factor.codes], f"The outcome {name} is coded {pairs}.")


def _binary(name: str, factor: Factor, keeps_order: bool) -> Outcome:
    """As in R, the second level is 1. Plain text is sorted without regard to case."""
    first, second = map(fold, factor.levels)
    one = 0 if first > second and not keeps_order else 1
    success, failure = factor.levels[one], factor.levels[1 - one]
    is_reversed = fold(failure) in _YES or fold(success) in _NO
    note = f"The outcome {name} is 1 for '{success}' and 0 for '{failure}'."
    doubtful = is_reversed or not keeps_order
    if doubtful:
        note += (
            f" Write I({name} == '{success}') to confirm that, or I({name} == '{failure}') for the reverse."
        )
    return Outcome(name, (factor.codes == one).astype(float), note, doubtful)
