"""Whether the errors have one variance. The tests look at absolute residuals, which outliers disturb least.

Each statistic is the coefficient of variation of the errors' sd, as far as the test explains it.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy.special import chdtrc, ndtr

from bayes_mex.checks.finding import LEVEL, Finding
from bayes_mex.checks.links import Links
from bayes_mex.checks.residuals import Residuals
from bayes_mex.numerics import tall
from bayes_mex.numerics.arrays import Array

_HARMFUL = 0.15  # variances then vary by 30%, and can move a standard error by as much
_ABSOLUTE = 0.88  # the correlation of two absolute normals, over the square of their own


class _Sizes:
    """The absolute residuals over their mean, less one."""

    def __init__(self, residuals: Residuals) -> None:
        sizes, self.count = np.abs(residuals.values), residuals.count
        self.values = (sizes * (self.count / sizes.sum()) - 1) * residuals.used
        self.variance = self.values @ self.values / self.count

    def explained(self, squares: float, df: int, inflation: float) -> tuple[float, float]:
        """The p-value and the statistic of a fit with this sum of squares."""
        noise = self.variance * inflation + 1e-300
        return float(chdtrc(df, squares / noise)), math.sqrt(max(squares - df * noise, 0) / self.count)


def unequal_variances(residuals: Residuals, links: Links | None) -> Finding | None:
    """Against the regressors (after Glejser 1969), the neighbours' residuals, and a panel's units."""
    sizes, found = _Sizes(residuals), {}
    traits = [residuals.fitted, residuals.leverage, *([] if links is None else [links.degrees])]
    traits += [np.log(direction.groups.sizes)[direction.groups.codes] for direction in residuals.effects[:1]]
    if (fit := _regression(sizes.values, residuals, traits))[1]:
        found["with the regressors"] = sizes.explained(*fit, residuals.inflation(2))
    if links is not None:
        found["across the network"] = _among_neighbours(sizes, residuals, links)
    if residuals.structure.frame.periods > 2:
        found["between units"] = _between_units(sizes, residuals)
    if not found:
        return None
    tests = {where: (min(1.0, len(found) * p), spread) for where, (p, spread) in found.items()}
    failed = [where for where, (p, spread) in tests.items() if p < LEVEL and spread > _HARMFUL]
    where = min(failed or tests, key=lambda key: tests[key])
    p_value, spread = tests[where]
    structure = residuals.structure
    is_biased = structure.transformation is not None or any(
        structure.carry is not None or not process.exponential for process in structure.filters
    )
    consequence = (
        f"The errors' variance changes {where} (their sd varies by {spread:.0%}), so intervals can be too "
        f"narrow{' and estimates biased' * is_biased}."
    )
    return Finding.tested("unequal_variances", spread, p_value, spread > _HARMFUL, consequence)


def _regression(target: Array, residuals: Residuals, traits: list[Array]) -> tuple[float, int]:
    """The explained sum of squares, and its degrees of freedom. Clipping keeps single rows from deciding."""
    used, count, k = residuals.used, residuals.count, residuals.basis.shape[1]
    size = len(used), k + len(traits) + 2
    means = tall.summed(lambda rows: used[rows] @ tall.side_by_side(traits, rows), *size) / count
    squares = tall.summed(lambda rows: used[rows] @ (tall.side_by_side(traits, rows) - means) ** 2, *size)
    spreads = np.sqrt(squares / count)
    varies = spreads > [1e-9 * max(trait.max(), -trait.min()) for trait in traits]
    blocks = [residuals.basis, *itertools.compress(traits, varies), target, used]

    def cross_products(rows: slice) -> Array:
        columns = tall.side_by_side(blocks, rows)
        columns[:, :k] *= math.sqrt(len(used))
        columns[:, k:-2] = np.clip((columns[:, k:-2] - means[varies]) / spreads[varies], -3, 3)
        columns[:, :-2] *= columns[:, -1:]
        return columns.T @ columns

    whole = tall.summed(cross_products, *size)
    gram = whole[:-2, :-2] - np.outer(whole[-1, :-2], whole[-1, :-2]) / count
    values, vectors = np.linalg.eigh(gram)
    real = values > 1e-6 * residuals.count
    moments = whole[-2, :-2] @ vectors[:, real]
    return float(moments**2 @ (1 / values[real])), int(real.sum())


def _among_neighbours(sizes: _Sizes, residuals: Residuals, links: Links) -> tuple[float, float]:
    moment, variance = links.moment(sizes.values, robust=False)
    total = links.form(residuals.used.astype(float))
    if (
        residuals.effects and links.periods == 1
    ):  # removing a group's effect correlates its members' residuals
        others = np.maximum(residuals.effects[0].groups.sizes - 1, 1)[residuals.effects[0].groups.codes]
        moment -= _ABSOLUTE * sizes.variance * links.form(residuals.used / others)
    if not (variance > 0 and total > 0):
        return 1.0, 0.0
    return float(ndtr(-moment / math.sqrt(variance) / sizes.variance)), math.sqrt(max(moment, 0) / total)


def _between_units(sizes: _Sizes, residuals: Residuals) -> tuple[float, float]:
    """Removing the mean of T residuals multiplies the variance of their sizes' sum by at most T / (T − 1)."""
    units = residuals.structure.frame.units
    counts, totals = (x.reshape(units, -1).sum(axis=1) for x in (residuals.used, sizes.values))
    squares = float(totals**2 @ ((counts - 1) / np.maximum(counts, 1) ** 2))
    return sizes.explained(squares, max(int((counts > 1).sum()) - 1, 1), 1.0)


def changing_variance(residuals: Residuals) -> Finding | None:
    """Between the periods of a panel."""
    places = residuals.structure.frame.unit_and_period
    if places is None or (periods := len(np.unique(places[1]))) < 3:
        return None
    sizes = _Sizes(residuals)
    counts = np.maximum(np.bincount(places[1], residuals.used), 1)
    squares = float(np.bincount(places[1], sizes.values) ** 2 @ (1 / counts))
    p_value, spread = sizes.explained(squares, periods - 1, 1.0)
    harm = "biases the persistence" if residuals.structure.carry else "can make intervals too narrow"
    consequence = (
        f"The errors' variance changes between periods (their sd varies by {spread:.0%}), which {harm}."
    )
    return Finding.tested("changing_variance", spread, p_value, spread > _HARMFUL, consequence)
