"""What follows from draws of the parameters: group effects, leave-one-out densities and influence."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.chebyshev import Table, tabulate_over
from bayes_mex.numerics.factorisations import kept_share
from bayes_mex.numerics.groups import Direction
from bayes_mex.results.conditional import Conditionals
from bayes_mex.specifications.network.regression import Sample
from bayes_mex.specifications.spatial import precision_diagonal

_PIECE = 2_500  # people whose tables are built together


@dataclass(frozen=True)
class Values:
    """Parameters, a row for each draw. `ratio` is σ_λ / σ, or None for fixed effects."""

    phi: Array
    beta: Array
    sigma: Array
    ratio: Array | None

    def kept(self, lengths: Array) -> Array:
        """As `Sample.kept_share`, draws by groups."""
        return 0 * lengths if self.ratio is None else kept_share(lengths, self.ratio[:, None])


def _between(sample: Sample, phi: Array, beta: Array) -> tuple[Array, Array]:
    """The residual's between part q' R (S y − Zβ), and |c|², each as draws by groups."""
    groups, ones = sample.groups, np.ones(sample.groups.n)

    @functools.lru_cache(maxsize=1)
    def at_tau(tau: float) -> tuple[Array, Array]:
        direction = Direction(groups, sample.whiten(tau, ones))
        weights = sample.whiten(tau, direction.q, transpose=True)
        return weights, np.column_stack(
            [groups.total(weights[:, None] * sample.regressors), direction.lengths]
        )

    lagged = functools.lru_cache(maxsize=130)(lambda alpha: sample.spread(alpha, sample.y))

    def exact(point: Array) -> Array:
        alpha, tau = sample.split(point)
        weights, rest = at_tau(tau)
        return np.column_stack([groups.total(weights * lagged(alpha)), rest])

    between, lengths = np.empty((2, len(phi), groups.count))
    middle = np.median(phi, axis=0)
    scales = np.array([f.scale for f in sample.filters])
    evaluate: Callable[[Array], Array]
    if len(phi) <= 200 or (np.ptp(phi, axis=0) * scales > 6).any():

        def evaluate(points: Array) -> Array:
            return np.array([exact(point) for point in points])
    else:
        evaluate = tabulate_over(exact, phi, 1e-11 * np.abs(exact(middle)).max(axis=0) + 1e-300)
    for part in chunks(len(phi), groups.count * (beta.shape[1] + 2)):
        values = evaluate(phi[part])
        between[part] = values[:, :, 0] - np.einsum("dgk,dk->dg", values[:, :, 1:-1], beta[part])
        lengths[part] = values[:, :, -1]
    return between, lengths


def group_effects(sample: Sample, values: Values) -> tuple[Array, Array]:
    """The mean and standard deviation of each group's effect given the data, as draws by groups."""
    between, lengths = _between(sample, values.phi, values.beta)
    share = 1 - values.kept(lengths)
    return share * between / np.sqrt(lengths), values.sigma[:, None] * np.sqrt(share / lengths)


def _piece_moments(sample: Sample, values: Values) -> Callable[[Array], tuple[Array, Array]]:
    """The moments for `Conditionals`. The precision is S' R' (I − (1 − kept) q q') R S / σ²."""
    phi, unit, centre = values.phi, float(values.sigma.mean()), values.beta.mean(axis=0)
    ones, fitted = np.ones(sample.groups.n), sample.regressors @ centre
    size = np.sqrt(np.mean(sample.regressors**2, axis=0))
    size[size == 0] = 1.0

    @functools.lru_cache(maxsize=1)
    def at_tau(tau: float) -> tuple[Direction, Array]:
        direction = Direction(sample.groups, sample.whiten(tau, ones))
        within = direction.split(sample.whiten(tau, sample.regressors / size))[0]
        return direction, sample.whiten(tau, np.column_stack([within, direction.q]), transpose=True)

    def pulls(point: Array) -> Array:
        alpha, tau = sample.split(point)
        direction, rest = at_tau(tau)
        residual = sample.whiten(tau, sample.spread(alpha, sample.y) - fitted) / unit
        first = sample.whiten(tau, direction.split(residual[:, None])[0], transpose=True)
        return sample.spread(alpha, np.column_stack([first, rest]), transpose=True)

    whole = tabulate_over(pulls, phi, 1e-8)
    within, loading = (whole.with_coefficients(whole.coefficients[..., at]) for at in (slice(-1), -1))
    weights = np.column_stack([np.full(len(phi), unit), (centre - values.beta) * size])
    plain = Conditionals.from_tables(within, _plain_diagonal(sample, phi), phi, weights, values.sigma)
    between, lengths = _between(sample, phi, values.beta) if sample.random else (None, None)

    def moments(rows: Array) -> tuple[Array, Array]:
        g, precision = plain.moments(rows)
        load = loading.with_coefficients(loading.coefficients[..., rows])(phi) / values.sigma[:, None]
        if between is None or lengths is None:
            return g, precision - load**2
        group = sample.groups.codes[rows]
        kept = values.kept(lengths[:, group])
        return g + kept * between[:, group] * load / values.sigma[:, None], precision - (1 - kept) * load**2

    return moments


def _plain_diagonal(sample: Sample, phi: Array) -> Table:
    """diag(S' R' R S), which for exponentials on one network depends only on a sum of α and τ."""
    lag, error = sample.lag, sample.error
    if lag is None or error is None or not (sample.one_network and sample.exponential):
        return precision_diagonal(lag, error, phi, sample.groups.n)
    mix = np.array([1.0, error.norm / lag.norm])
    corners = np.array([phi.min(axis=0), phi.max(axis=0)])
    along = precision_diagonal(lag, None, (corners @ mix)[:, None], sample.groups.n)
    return tabulate_over(lambda point: along(np.array([point @ mix])), phi, 1e-8)


def conditionals(sample: Sample, values: Values) -> Conditionals:
    """log p(y_i | y_-i), with the group effects integrated out. Groups are independent, so work in pieces."""
    pieces = sample.groups.pieces(_PIECE)
    piece, seat = np.empty((2, sample.groups.n), dtype=int)
    for number, people in enumerate(pieces):
        piece[people], seat[people] = number, np.arange(len(people))
    built = functools.cache(lambda number: _piece_moments(sample.among(pieces[number]), values))

    def moments(rows: Array) -> tuple[Array, Array]:
        g, precision = np.empty((2, len(values.sigma), len(rows)))
        for number in np.unique(piece[rows]):
            at = np.flatnonzero(piece[rows] == number)
            g[:, at], precision[:, at] = built(number)(seat[rows[at]])
        return g, precision

    return Conditionals(moments)


def reach(sample: Sample, alpha: Array) -> tuple[Array, Array]:
    """1' S⁻¹ and 1' S⁻¹ W, what a unit shock to each person adds to the total, as a series in the draws of α.

    Returns the polynomials at each draw, and their coefficients for each person.
    """
    lag, ones = sample.lag, np.ones(sample.groups.n)
    context = (lag or sample.filters[0]) if sample.filters else None

    def exact(point: Array) -> Array:
        total = lag.solve(float(lag.link.inverse(point[0])), ones, transpose=True) if lag else ones
        return np.column_stack([total, context.lag(total, transpose=True) if context else 0 * total])

    points = (lag.link(alpha) if lag else alpha)[:, None]
    table = tabulate_over(exact, points, 1e-13)
    return table.basis(points), table.flat
