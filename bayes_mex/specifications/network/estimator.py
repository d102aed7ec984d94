"""Find the estimates: the maxima of the likelihood, and from them the roots of the adjusted or robust scores."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_mex.checks.modes import rival_details
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.optimize import Maximum, find_root, grid_peaks, jacobian, maximize, same_place, search
from bayes_mex.numerics.regression_table import coefficient_volume
from bayes_mex.specifications.network import covariance
from bayes_mex.specifications.network.adjustment import Adjustment
from bayes_mex.specifications.network.regression import GroupRegression, Point, Sample
from bayes_mex.specifications.network.robust import RobustScores


@dataclass(frozen=True)
class Peak(Maximum):
    spread: Array  # roughly the standard errors
    adjustment: Adjustment


@dataclass(frozen=True)
class Solution:
    """`values` and the rows of `root` run over β, α, τ, σ and, for random effects, σ_λ."""

    values: Array
    root: Array
    loglik: float
    converged: bool
    problems: list[str]
    details: dict[str, Any]


def _starts(regression: GroupRegression) -> list[Array]:
    sample = regression.sample
    size = 9 if len(sample.filters) == 2 and sample.groups.n <= 50_000 else 5
    grids = [
        np.linspace(-2, 2, size) / max(f.scale, 2 / (0.9 * f.bound)) if f else np.zeros(1)
        for f in (sample.lag, sample.error)
    ]
    grids.append(np.array([0.5, 1.5, 3.0, 5.0] if sample.random else [0.0]))
    present = np.array([bool(sample.lag), bool(sample.error), sample.random])
    peaks = grid_peaks(regression.scan(*grids))
    return [np.array([grid[at] for grid, at in zip(grids, peak, strict=True)])[present] for peak in peaks]


def _trace_differs(regression: GroupRegression, phi: Array, held: Adjustment) -> bool:
    alpha, tau = regression.sample.split(phi)
    trace = held.trace(alpha)
    return abs(regression.filtered(tau).adjustment.trace(alpha) - trace) > 1e-9 * abs(trace)


def _climb(regression: GroupRegression, start: Array, known: Sequence[Peak]) -> Peak:
    """Maximise with the adjustment of the best known peak, or of the start. If it varies, then solve the scores."""
    sample, steps, curvatures = regression.sample, 1e-6 * regression.scale, []
    known = [peak for peak in known if peak.converged]
    held = known[0].adjustment if known else regression.filtered(sample.split(start)[1]).adjustment

    def arrived(phi: Array) -> Peak | None:
        return next(
            (
                p
                for p in known
                if (np.abs(phi - p.point) < np.minimum(p.spread, 0.05 * regression.scale)).all()
            ),
            None,
        )

    def objective(phi: Array) -> tuple[float, Array, Array]:
        if peak := arrived(phi):  # a zero gradient ends the search
            return peak.value, 0 * phi, -np.diag(peak.spread**-2)
        here = regression.at(phi)
        gradient = regression.scores(here, held)
        moved = np.array([regression.scores(regression.at(phi + step), held) for step in np.diag(steps)])
        slopes = (moved - gradient) / steps[:, None]
        curvatures.append((slopes + slopes.T) / 2)
        return regression.loglik(here, held), gradient, curvatures[-1]

    end = maximize(objective, start, regression.scale, *regression.limits)
    if peak := arrived(end.point):
        return peak
    phi, converged, spread = end.point, end.converged, 0.1 * regression.scale
    if converged:
        spread = np.minimum(np.sqrt(np.abs(np.diag(np.linalg.inv(curvatures[-1])))), regression.scale)
    if sample.random:
        phi = np.r_[phi[:-1], abs(phi[-1])]
    elif sample.lag and _trace_differs(regression, phi, held):

        def scores(phi: Array) -> Array:
            return regression.scores(regression.at(phi))

        phi, converged = find_root(scores, phi, spread, *regression.limits)
        if converged and not any(same_place(phi, peak.point, regression.place) for peak in known):
            # The scores also vanish at saddle points between maxima.
            slopes = jacobian(scores, phi, 1e-3 * spread) * np.outer(spread, spread)
            converged = bool((np.linalg.eigvals(slopes).real < 0).all())
    point = regression.at(phi)
    value, volume = regression.loglik(point), coefficient_volume(point.gram, point.sigma)
    return Peak(
        phi, value, converged, spread, point.filtered.adjustment, hessian=curvatures[-1], volume=volume
    )


def find_peaks(regression: GroupRegression) -> list[Peak]:
    """The distinct ends of searches from several starts, best first."""
    sample = regression.sample
    plain = regression.at(np.zeros(len(regression.scale)))
    if plain.sigma <= 1e-13 * np.abs(sample.y).max():
        raise BayesMexError(
            "The regressors and the group effects explain the outcome exactly, so there is no error to model. "
            "The outcome must vary within groups; remove the terms that it was computed from."
        )
    if not len(regression.scale):
        return [Peak(plain.phi, regression.loglik(plain), True, plain.phi, plain.filtered.adjustment)]

    def climbed(starts: Sequence[Array], known: Sequence[Peak] = ()) -> list[Peak]:
        # A search that stalls beside a maximum, where tr(P T) differs, does not outrank it.
        return search(starts, functools.partial(_climb, regression), regression.place, known, bonus=3.0)

    found = climbed(_starts(regression)[: 1 if sample.one_network and sample.exponential else None])
    return climbed(_mirrored_starts(regression, found[0]), found) if sample.one_network else found


def _mirrored_starts(regression: GroupRegression, best: Peak) -> list[Array]:
    """On one network the errors' law stays if α and τ trade places, and for exponentials if their sum stays."""
    scale = regression.scale[:2]
    alpha, tau = best.point[:2] / scale
    if not regression.sample.exponential:
        half, centre = (limit[:2] for limit in regression.limits)
        swapped = np.clip(np.array([tau, alpha]) * scale, centre - 0.99 * half, centre + 0.99 * half)
        return [np.r_[swapped, best.point[2:]]]
    sharp = best.converged and (best.spread[:2] < 0.1 * scale).all()
    along = [tau] + [(alpha + tau) / 2 + shift for shift in (-1, 1) if not sharp]
    return [np.r_[np.clip([a, alpha + tau - a], -11, 11) * scale, best.point[2:]] for a in along]


def solve(
    regression: GroupRegression,
    peaks: Sequence[Peak],
    names: Sequence[str],
    direct: bool,
    robust: bool,
    groupwise: bool,
) -> Solution:
    """One estimator's values and covariance, from the likelihood's maxima. `names` are those of α and τ."""
    sample, best = regression.sample, peaks[0]
    point, converged, problems = regression.at(best.point), best.converged, []
    found = None
    if not converged:
        problems.append(_no_maximum(sample, best.point, names))
    elif sample.random:
        found = covariance.random_effects(regression, point, best.spread)
    elif not robust:
        found = covariance.homoskedastic(regression, point, best.spread, direct)
        if sample.lag and sample.error:
            found.details["posterior_understatement"] = _understatement(regression, point, best.spread)
    else:
        scores = RobustScores(regression, point, direct)
        point, converged = _robust_root(scores, peaks)
        if not converged:
            problems.append(
                "The robust equations have no root near the likelihood's maximum. Do not report this estimate."
            )
        elif direct:
            found = covariance.direct_robust(scores, point, best.spread)
        else:
            found = covariance.transformed_robust(scores, point, best.spread, groupwise)

    d = len(names)
    values = np.r_[regression.basis @ point.coefficients, point.phi[:d], point.sigma]
    if sample.random:
        values = np.r_[values, point.sigma * np.sinh(point.phi[-1]) / sample.pooling_scale]
    found = found or covariance.Covariance(np.full((len(values), len(values)), np.nan))
    residual, total = point.innovations, sample.y - sample.y.mean()
    details = found.details | rival_details(peaks, names)
    details["pseudo_r2"] = float(1 - residual @ residual / (total @ total))
    return Solution(
        values, found.root, regression.loglik(point), converged, problems + found.problems, details
    )


def _no_maximum(sample: Sample, phi: Array, names: Sequence[str]) -> str:
    for process, value in zip(sample.filters, phi, strict=False):
        if min(process.bound - value, value - process.lower) < 1e-3 / process.scale:
            return (
                f"The estimate did not converge: the likelihood rises to the end of the range of {process.name}, "
                f"({process.lower:.3g}, {process.bound:.3g}). Do not report it; use process='mess', whose "
                "parameters have no bounds."
            )
    return (
        "The estimate did not converge: the likelihood has no clear maximum in "
        f"{examples(names) or 'the variances'}, which these data and networks do not identify. Do not "
        "report it; drop a term or use other networks."
    )


def _understatement(regression: GroupRegression, point: Point, spread: Array) -> float:
    """The largest factor by which the posterior understates the error of α or τ, if the model is right.

    The likelihood holds τ in tr(P T) at the estimate, so its curvature ignores that an error in τ moves that trace,
    and with it α. Both errors here take the curvature as the scores' variance, and so differ by that alone:
    a ratio to the sandwich would add the noise of its estimated variance.
    """

    def slopes(held: Adjustment | None) -> Array:
        return jacobian(lambda phi: regression.scores(regression.at(phi), held), point.phi, 1e-3 * spread)

    curvature, bread = slopes(point.filtered.adjustment), np.linalg.inv(slopes(None))
    ratios = np.diag(bread @ curvature @ bread.T) / np.diag(np.linalg.inv(curvature))
    return float(np.sqrt(np.abs(ratios).max()))


def _robust_root(scores: RobustScores, peaks: Sequence[Peak]) -> tuple[Point, bool]:
    regression = scores.regression
    if not len(regression.scale):
        return regression.at(peaks[0].point), True
    for peak in peaks:
        if peak.converged and peak.value > peaks[0].value - 10:
            phi, found = find_root(
                lambda phi: scores(regression.at(phi)), peak.point, peak.spread, *regression.limits
            )
            if found:
                return regression.at(phi), True
    return regression.at(peaks[0].point), False
