"""Slips of modelling that give a plausible wrong answer, and that the data give away."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from scipy.special import logsumexp

from bayes_mex import conventions
from bayes_mex.data.formula.design import Design
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array, Sparse

_UNITS = 2_000  # are enough to recognise a column


def notice_lagged_outcome(
    design: Design,
    y: Array,
    regressors: Array,
    terms: Mapping[int, str],
    matrices: Collection[Sparse],
    remedy: str,
) -> None:
    """Warn of a regressor that is W y.

    The arrays' axes are unit and period, and for `regressors` the column. `terms` names those to look at.
    """
    names = list(terms.values())
    found = [name for name in names if _is_named_as_lag(name, design.formula.outcome_columns)]
    rows = np.arange(0, len(y), max(1, len(y) // _UNITS))
    columns, own = (
        regressors[rows][..., list(terms)].reshape(len(rows) * y.shape[1], len(names)),
        y[rows].ravel(),
    )
    for matrix in matrices:
        part = matrix[rows.astype(matrix.indices.dtype)]  # another type would convert all its indices
        for links in (part, (part != 0).astype(float)):
            sums, totals = links.sum(axis=1)[:, None], links @ y
            for lag in (totals.ravel(), (totals / np.where(sums == 0, 1, sums)).ravel()):
                found += [
                    name for name, is_lag in zip(names, _reproduce(columns, lag, own), strict=True) if is_lag
                ]
    if found:
        design.notice(
            f"The regressor {found[0]} seems to be the neighbours' {design.outcome}. Such a lag depends on the errors, "
            f"so as a regressor it biases every estimate. {remedy}"
        )


def _is_named_as_lag(name: str, outcomes: Sequence[str]) -> bool:
    outcome = re.escape(str(outcomes[0]))
    pattern = rf"(w|slag|splag|spatial_?lag)[_.]{outcome}" + "|wy" * (outcome == "y")
    return re.fullmatch(pattern, name, re.IGNORECASE) is not None


def _reproduce(columns: Array, lag: Array, own: Array) -> Array:
    """Which columns are the lag: up to units and rounding, or exactly in most rows. y itself must be far from it."""
    centred = np.column_stack([columns, own, lag])
    centred -= centred.mean(axis=0)
    with np.errstate(all="ignore"):
        unexplained = (
            1 - (centred[:, -1] @ centred) ** 2 / (centred**2).sum(axis=0) / (centred[:, -1] ** 2).sum()
        )
    is_line = unexplained[:-2] < min(1e-3, unexplained[-2] / 100)
    informative = (lag != 0) & (lag != 1)
    agrees = np.abs(columns - lag[:, None])[informative] < 1e-3 * np.median(np.abs(own - lag))
    is_mostly_equal = 2 * agrees.sum(axis=0) > max(informative.sum(), 20)
    return np.asarray((is_line & (len(lag) > 10)) | (is_mostly_equal & (unexplained[:-2] < 0.5)))


def notice_raw_exposure(design: Design) -> None:
    """A count's offset is the logarithm of its exposure. The exposure itself gives itself away by its fit."""
    offset, name, counts = design.offset, design.formula.offset_name, design.y
    if offset is None or offset.min() < 0 or offset.max() == 0:
        return

    def log_likelihood(values: Array) -> float:
        """Of counts in proportion to exp(values)."""
        return float(counts @ (values - logsumexp(values)))

    logs = np.log(np.maximum(offset, offset[offset > 0].min() / 2))
    is_whole = (offset == np.round(offset)).all() and offset.max() > 1
    is_logged = re.search(r"log\d*\(|(^|[_.])(log|ln)", name, re.IGNORECASE) and offset.max() < 100
    if is_logged or not (is_whole or log_likelihood(logs) > log_likelihood(offset) + 10):
        return
    text = (
        f"The offset {name} runs from {offset.min():g} to {offset.max():g} and looks like an exposure, but it is "
        f"added to the logarithm of the mean as it is. For counts in proportion to it, the offset is log({name})."
    )
    if offset.max() > 100 and conventions.since(2):  # a rate of e^100 is beyond all data
        raise BayesMexError(text)
    design.notice(text)
