"""The tests I²_u(q) and I²_y(q)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from bayes_mex.data.panel import helmert
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.slips import notice_lagged_outcome
from bayes_mex.dependence.instruments import check_order, network_lags, too_many
from bayes_mex.dependence.moments import classical, holm
from bayes_mex.dependence.networks import Network, block_diagonal, read_candidates
from bayes_mex.dependence.projection import ResidualMaker
from bayes_mex.dependence.robust import serial_correlation
from bayes_mex.dependence.sample import Fit, Sample
from bayes_mex.dependence.statistic import Moments
from bayes_mex.errors import BayesMexError, check_choice, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.progress import announced
from bayes_mex.report.summary import Summary

_NULLS = {"u": "the errors are uncorrelated across units", "y": "no unit's outcome depends on any other unit"}


@dataclass(frozen=True, repr=False, eq=False)
class MoranTest:
    """What `moran_test` returns.

    Attributes
    ----------
    statistic, df, pvalue
        The joint chi-squared test of all candidates. `df` is the rank of the moments.
    candidates : DataFrame
        Each candidate's own test, with Holm's adjusted p-value.
    classical : DataFrame
        The LM tests, plain and robust, SARMA and Moran's I of each unchanging network, after least squares.
    coefficients : Series
        The regression under the null hypothesis.
    """

    statistic: float
    df: int
    pvalue: float
    candidates: pd.DataFrame
    classical: pd.DataFrame
    coefficients: pd.Series
    notes: tuple[str, ...]
    _title: str
    _facts: dict[str, str]

    def summary(self) -> pd.DataFrame:
        """The candidates' tests, which print with the joint one."""
        joint = f"chi-squared {self.statistic:.4g} on {self.df} df, p = {self.pvalue:.3g}"
        return Summary.of(self.candidates, self._title, self._facts | {"Joint test": joint}, self.notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary()._repr_html_())


@announced("Testing for dependence")
def moran_test(
    formula: str,
    data: Any,
    *,
    weights: Any,
    unit: str | None = None,
    time: str | None = None,
    kind: str = "u",
    endogenous: Sequence[str] = (),
    instruments: Sequence[str] = (),
    id: str | None = None,
    lag: Any = None,
    contextual: bool | Sequence[str] = False,
    time_effects: bool = False,
    weighting: str = "helmert",
    recenter: bool = True,
    missing: str = "error",
    group: str | None = None,
    robust: bool = False,
    instrument_order: int | None = None,
) -> MoranTest:
    """Test for dependence along any of several candidate networks (Liu and Prucha 2024).

    Parameters
    ----------
    formula, data
        The regression under the null hypothesis, and a DataFrame or a file's path.
    weights
        A list of candidates, or a dict that names them. Each is weights, or {period: weights}.
    unit, time, id
        The columns of a panel, whose unit effects are removed. For a cross-section, give `id` or `unit`.
    kind
        "u" tests the errors for correlation. "y" tests for any dependence of an outcome on others'
        outcomes, regressors or errors.
    endogenous, instruments
        The formula's endogenous terms, and outside instruments for them.
    lag, contextual
        For kind "u": networks, given like `weights`, whose lag of y is a regressor, and the terms whose
        lags are (True for all), on the networks of `lag` or else on every candidate. Instruments for the lag
        of y are built from lags of the exogenous terms.
    time_effects
        Add period dummies.
    weighting
        How a changing network enters the quadratic moment: "helmert", the time "average" or the "initial" period.
    recenter
        Remove the bias that dummies and group effects cause. False gives the paper's statistic.
    missing
        "drop" leaves out incomplete rows; in a panel, every unit that lacks a period.
    group
        A column whose groups each have an effect, in a panel in each period.
    robust
        Allow for unequal variances, and for serial correlation within units.
    instrument_order
        For kind "u": instrument by the lags of the exogenous terms and outside instruments on every product
        of up to so many networks. These are the networks of `lag`, or else the candidates. By default a lag
        of y has the order 1, or 2 beside contextual terms.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> w = bm.datasets.weights("columbus").normalized("row")
    >>> test = bm.moran_test("crime ~ inc + hoval", bm.datasets.load("columbus"), weights=[w], id="id")
    >>> round(test.statistic, 3), test.df
    (4.611, 1)
    """
    check_choice("kind", kind, _NULLS)
    check_choice("robust", robust, (False, True))
    check_choice("weighting", weighting, ("helmert", "average", "initial"))
    if kind == "y" and (lag is not None or contextual):
        raise BayesMexError(
            "kind='y' tests for network lags, so it cannot hold any. Use kind='u', or drop them."
        )
    if time_effects and time is None:
        raise BayesMexError("time_effects needs a panel. Pass unit and time.")
    least_squares = not (len(endogenous) or lag is not None)
    if instrument_order is not None:
        check_order(instrument_order, kind, not least_squares)
    outside = [instruments] if isinstance(instruments, str) else list(instruments)
    sample = Sample(formula, as_table(data), weights, unit or id, time, outside, missing, group)
    fit, exogenous = _null_model(sample, endogenous, lag, contextual, time_effects, instrument_order)
    networks = list(sample.candidates.values())
    maker = _bias_source(sample, fit)
    moments = Moments(sample, fit, maker if recenter else None, exogenous if kind == "y" else None, weighting)
    test = partial(moments.test, robust=robust)
    statistic, df, pvalue = test(range(len(networks)))
    if df == 0:
        raise BayesMexError(
            "These networks leave no moment to test: where everyone is linked to everyone, period effects "
            "absorb all dependence. Use a sparser network."
        )
    each = [test([at]) for at in range(len(networks))] if len(networks) > 1 else [(statistic, df, pvalue)]
    table = pd.DataFrame(each, index=list(sample.candidates), columns=["statistic", "df", "pvalue"])
    table["holm_pvalue"] = holm(table["pvalue"].to_numpy())
    notes = sample.notes + fit.notes
    if df < table["df"].sum():
        notes.append("Some candidates' moments repeat those of others, and add no degrees of freedom.")
    problems = [] if robust else _unequal_errors(sample, fit, moments)
    if instrument_order is not None:
        problems += too_many(fit.surplus, len(fit.y))
    if maker is not None and not recenter:
        cause = "Regressors common to all units" if maker is fit.effects else "Dummies and group effects"
        problems.append(f"{cause} bias this statistic towards rejection. Use recenter=True.")
    for problem in problems:
        warn(problem)
    notes += problems
    title = f"Generalized Moran test I²_{kind}({len(networks)})"
    facts = _facts(sample, kind, least_squares, recenter and maker is not None, robust, instrument_order)
    usual = _classical(sample, fit) if least_squares else pd.DataFrame()
    return MoranTest(statistic, df, pvalue, table, usual, fit.coefficients, tuple(notes), title, facts)


def _bias_source(sample: Sample, fit: Fit) -> ResidualMaker | None:
    """What the moments are recentred for. A few regressors do no harm, but dummies can follow the links."""
    design, own = sample.design, sample.regressors
    dummies = [
        design.terms[at] for at in np.flatnonzero(design.dummies) if np.ptp(own[:, :, at], axis=1).any()
    ]
    if sample.groups is not None or fit.coefficients.index.isin(dummies).any():
        return fit.maker
    return fit.effects if fit.effects.rank else None


def _unequal_errors(sample: Sample, fit: Fit, moments: Moments) -> list[str]:
    """A warning if the errors make the test reject too often, unless the robust test rejects clearly too."""
    if not (inflation := moments.robust.harm) or moments.test(range(len(sample.candidates)), True)[2] < 0.001:
        return []
    periods, units = sample.y.shape[:2]
    within = helmert(periods).T @ fit.residuals.reshape(-1, units) if periods > 1 else fit.residuals[None]
    is_serial = abs(serial_correlation(within)) > 2.5
    cause = "are serially correlated" if is_serial else "have variances that differ along the network"
    size = 2 * scipy.special.ndtr(-1.96 / np.sqrt(inflation))
    return [
        f"The errors {cause}, so a test at 5% rejects about {size:.0%} of samples without any dependence. "
        "Use robust=True."
    ]


def _null_model(
    sample: Sample,
    endogenous: Sequence[str],
    lag: Any,
    contextual: Any,
    time_effects: bool,
    order: int | None,
) -> tuple[Fit, Array]:
    """The fit under the null, and the exogenous variables before any network lag."""
    design, own = sample.design, sample.regressors
    inside = design.select(list(endogenous) if not isinstance(endogenous, str) else endogenous, "endogenous")
    if sample.instruments.shape[2] and not inside:
        raise BayesMexError("instruments have no effect unless endogenous lists the terms that they serve.")
    regressors, names = [own], list(design.terms)
    exogenous = np.concatenate([np.delete(own, inside, axis=2), sample.instruments], axis=2)
    lags: dict[str, Network] = {}
    if lag is not None:
        lags = {name: sample.network(name, w) for name, w in read_candidates(lag, sample.periods).items()}
    lags_of_y = [f"{name}_{design.outcome}" for name in lags]
    instruments, chosen = [exogenous], design.select(contextual, "contextual")
    for name, network in (lags or sample.candidates).items():
        if lags:
            regressors.append(network.lag(sample.y))
            names.append(f"{name}_{design.outcome}")
        if lags or set(chosen) & set(inside):
            instruments.append(network.lag(exogenous))
        if chosen:
            regressors.append(context := network.lag(own[:, :, chosen]))
            names += [f"{name}_{design.terms[at]}" for at in chosen]
            instruments.append(context[:, :, [at not in inside for at in chosen]])
            instruments += [other.lag(network.lag(exogenous)) for other in lags.values()]
    if order is not None:
        instruments = [exogenous, *network_lags((lags or sample.candidates).values(), exogenous, order)]
    if time_effects and sample.periods is not None and sample.groups is None:
        count, n = own.shape[:2]
        dummies = np.broadcast_to(np.eye(count)[:, None, 1:], (count, n, count - 1))
        regressors, instruments = [*regressors, dummies], [*instruments, dummies]
        names += [f"period[{period}]" for period in sample.periods[1:]]
        exogenous = np.concatenate([exogenous, dummies], axis=2)
    used = np.concatenate(instruments, axis=2) if inside or lags else None
    made = np.r_[design.dummies, [name not in lags_of_y for name in names[len(design.terms) :]]].astype(bool)
    _notice_lagged_outcome(sample, inside)
    return Fit.of(sample, np.concatenate(regressors, axis=2), names, made, used), exogenous


def _notice_lagged_outcome(sample: Sample, endogenous: list[int]) -> None:
    design, matrices = sample.design, [network.matrices[0] for network in sample.candidates.values()]
    exogenous = {at: term for at, term in enumerate(design.terms) if at not in endogenous}
    y, regressors = sample.y[:, :, 0].T, sample.regressors.swapaxes(0, 1)
    notice_lagged_outcome(
        design, y, regressors, exogenous, matrices, "Remove it, and give its weights as lag=."
    )


def _classical(sample: Sample, fit: Fit) -> pd.DataFrame:
    rows = {}
    for name, network in sample.candidates.items():
        if all(matrix is network.matrices[0] for matrix in network.matrices):
            stacked = block_diagonal(network.matrices[1:] or network.matrices)
            linked = int(np.count_nonzero(np.diff(stacked.indptr)))
            with np.errstate(all="ignore"):  # Moran's I is undefined with fewer linked units than regressors
                rows[name] = classical(stacked, fit.maker, fit.y, fit.residuals, linked)
    return pd.DataFrame(rows).T


def _facts(
    sample: Sample, kind: str, least_squares: bool, recentred: bool, robust: bool, order: int | None
) -> dict[str, str]:
    periods, n = sample.y.shape[:2]
    method = "least squares" if least_squares else "two-stage least squares"
    return {
        "Null": _NULLS[kind],
        "Formula": sample.design.formula.text,
        "Observations": f"{n:,}"
        + (f" units in {periods} periods, unit effects removed" if periods > 1 else ""),
        "Method": method
        + f" by network lags up to order {order}" * (order is not None)
        + f", with effects of {sample.group}" * (sample.group is not None)
        + "; moments recentred for the dummies and effects" * recentred
        + "; robust to unequal variances and serial correlation" * robust,
    } | {name: network.description for name, network in sample.candidates.items()}
