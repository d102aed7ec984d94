"""Numbers that agencies and programs write for "no value", such as -999, 9999998 or the Census's -666666666."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bayes_mex.errors import examples

_CODE = re.compile(
    r"-[1-9]|[89]|-?9[6-9]|-?([6-9])\1+|-([1-5])\2{2,}|-?99+[0-8]|-?99+\.9+|-?9+\.99+"
    r"|-?3276[78]|65535|-?214748364[78]|-?[\d.]+e\+(?:[2-9]\d|\d{3})"
)
_MOST_CODES = 9  # at one end of a column


def _spelled(value: float) -> str:
    """Seven digits of a fraction, which is what single precision keeps."""
    return f"{value:.0f}" if value == round(value) and abs(value) < 1e16 else f"{value:.7g}"


def _is_code(value: float) -> bool:
    return bool(np.isfinite(value) and _CODE.fullmatch(_spelled(value)))


def _stands_apart(code: float, times: int, gap: float, rest: np.ndarray) -> bool:
    """Whether a code lies too far from the `rest` of the distinct values. Short codes need more evidence."""
    digits, spread = len(_spelled(abs(code))), rest[-1] - rest[0]
    has_wrong_sign = code < 0 <= rest[0]
    if abs(code) >= 1e20:
        return bool(abs(code) > 1e6 * np.abs(rest).max())
    if digits >= 3:
        return has_wrong_sign or gap > spread or (digits >= 5 and times > 1)
    if digits == 2:
        return has_wrong_sign or gap > spread * (1 if times > 1 else 2)
    if has_wrong_sign:
        return times > 1 and len(rest) > 2 and (gap >= 2 or spread >= 100)
    return code > 0 and times > 1 and gap >= 3 and bool((np.diff(rest) == 1).all())


def sentinels(values: np.ndarray) -> list[float]:
    """The least and the greatest values that are written like codes and stand apart from the rest."""
    least, most = values.min(), values.max()
    is_centred_scale = least == -most > -10
    if is_centred_scale or not (_is_code(least) or _is_code(most)):
        return []
    distinct, times = np.unique(values[np.isfinite(values)], return_counts=True)
    ends = np.r_[distinct[:_MOST_CODES], distinct[-_MOST_CODES:]]
    # A long code at the other end must not widen the spread that this end is judged by.
    core = distinct[~np.isin(distinct, [value for value in ends if abs(value) > 100 and _is_code(value)])]
    found: list[float] = []
    for inwards in (slice(None), slice(None, None, -1)):
        ranked, counts, taken = distinct[inwards], times[inwards], 0
        for at in range(min(_MOST_CODES, len(ranked) - 2)):
            if not _is_code(ranked[at]):
                break
            rest = np.intersect1d(ranked[at + 1 :], core, assume_unique=True)
            gap = abs(ranked[at + 1] - ranked[at])
            if len(rest) > 1 and _stands_apart(ranked[at], counts[: at + 1].sum(), gap, rest):
                taken = at + 1
        found += ranked[:taken].tolist()
    return sorted(found)


def suspects(values: np.ndarray, name: str, labels: pd.Index) -> str:
    """A warning about a column's sentinels, or nothing."""
    if not (codes := sentinels(values)):
        return ""
    coded, listed = np.isin(values, codes), ", ".join(map(_spelled, codes))
    rest = values[~coded]
    return (
        f"{name} is {listed} in {coded.sum():,} row{'s' * int(coded.sum() > 1)} ({examples(labels[coded])}), and "
        f"otherwise runs from {rest.min():g} to {rest.max():g}. That looks like a code for a missing value, but was "
        f"used as a number. If it is a code, read the file with bm.read_table(..., na=[{listed}]), or "
        "replace it by NaN."
    )
