"""The adjusted score as a sum of martingale differences, one for each unit (Yang 2022, Lemma 3.2).

With e = B⁻¹Δε, each score in θ is Σ_t e_t' N z_t / σ², where z is Δy or its lag, and its quadratic part is
Σ_l Σ_t e_t' M_l Δε_{t−l} with M_l = N Φ^l S⁻¹ R⁻¹. A unit's difference is its own row of that sum, centred,
with the term of each pair of units moved to the later of the two. Only that move and the centring need
elements of M_l, and these come from probes: exactly in a small network, and for near pairs in a large one.

Which unit is later is arbitrary, and among 48 units the choice can move a standard error by a third. So the
outer product is averaged over all orders, which has a closed form.

Under the two-way transformation the residuals are centred in each period, and so are the columns of each M_l.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from bayes_mex.numerics import tall, threads
from bayes_mex.numerics.arrays import Array, Sparse, chunks, covariance_root
from bayes_mex.specifications.dynamic_panel.estimator import Likelihood, Point
from bayes_mex.specifications.dynamic_panel.forms import Forms
from bayes_mex.specifications.dynamic_panel.transition import ERROR, LAG, PERSISTENCE, SPACE_TIME, Transition


@dataclass(frozen=True)
class Differences:
    """The score in (β, free θ, σ), split among the units and their pairs.

    `own` has a row for each unit. `pairs` has, for each column of `own` that has such terms, a symmetric
    matrix with the term that two units share. Residuals that are centred in each period keep a `share` of
    the errors' variance.
    """

    own: Array
    pairs: dict[int, Sparse]
    share: float

    def outer_root(self) -> Array:
        """F with F'F the outer product of the martingale differences, averaged over the units' orders.

        In a random order a unit follows one other with probability 1/2, and two others with 1/3.
        """
        columns, size = list(self.pairs), self.own.shape[1]
        sums, rest = np.zeros_like(self.own), np.zeros((size, size))
        for column, matrix in self.pairs.items():
            sums[:, column] = matrix.sum(axis=1)
        if columns:
            matrices, gram = list(self.pairs.values()), np.empty((len(columns),) * 2)
            first, second = np.triu_indices(len(columns))
            gram[first, second] = gram[second, first] = threads.mapped(
                lambda at: matrices[at[0]].multiply(matrices[at[1]]).data.sum(),
                zip(first, second, strict=True),
            )
            rest[: len(columns), columns] = covariance_root(gram / 6).T
        middle = self.own + sums / 2
        # The mean is zero at a root of the adjusted score, but not at the conditional maximum.
        rows = np.vstack([middle - middle.mean(axis=0), sums / 12**0.5, rest])
        # A pair's variance loses that share twice, once in each residual. So does a unit's, since the rows sum to zero.
        return tall.triangle(rows) / self.share


def _probes(transition: Transition, signs: Array | None) -> Array:
    """The probes as columns."""
    return np.eye(transition.n) if transition.small else np.hstack(list(transition.probes.blocks(signs)))


def _parts(probes: Array) -> list[slice]:
    return chunks(probes.shape[1], len(probes), max(400_000, 4 * len(probes)))


def _inverse_covariance(count: int) -> Array:
    """B⁻¹, where B is the covariance of so many first differences."""
    return np.linalg.inv(2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1))


def _centring(count: int) -> Array:
    """Minus the expectation of Σ_t e_it Δε_{i,t−l} / σ² for each l, with the initial difference as Δε_1."""
    return np.r_[-count, _inverse_covariance(count)[0]]


def reweighting(likelihood: Likelihood, at: Point) -> Array:
    """What each unit adds to the adjusted score of the free elements of θ, if it has a variance of its own.

    The adjustment is a sum of shares c_i, and the bias of the score that of c_i σ_i² / σ². A unit's own
    residuals estimate its variance without bias.
    """
    transition, (n, count) = likelihood.transition, likelihood.y.shape
    shares, centring = np.zeros((n, 4)), _centring(count)
    if transition.filters:
        forms, probes = Forms(transition, at.theta, count), _probes(transition, None)

        def diagonals(part: slice) -> Array:
            found, block = np.zeros((n, 4)), np.ascontiguousarray(probes[:, part])
            for which, lag, form in forms(block):
                found[:, which] += centring[lag] * np.einsum("ic,ic->i", form, block)
            return found

        shares = sum(threads.mapped(diagonals, _parts(probes)), shares)
    disturbances = likelihood.disturbances(at.theta, likelihood.basis @ at.coefficients)
    squares = (transition.apply(ERROR, at.theta[ERROR], disturbances) ** 2).sum(axis=1)
    return np.asarray(
        (shares - shares.mean(axis=0))[:, transition.free] * (squares / squares.mean() - 1)[:, None]
    )


def differences(likelihood: Likelihood, at: Point, signs: Array | None = None) -> Differences:
    transition, theta, variance = likelihood.transition, at.theta, at.sigma**2
    n, count = likelihood.y.shape
    share = transition.free_units / n
    changes = np.diff(likelihood.levels, axis=1)
    now, before = changes[:, 1:], changes[:, :-1]
    regressors = np.diff(likelihood.regressors, axis=1) @ likelihood.basis
    lagged = transition.apply(LAG, theta[LAG], now)
    u = lagged - transition.carry(theta, before) - regressors @ at.coefficients
    eps = transition.apply(ERROR, theta[ERROR], u)
    e = eps @ _inverse_covariance(count)

    slopes = np.zeros((n, count, 4))
    slopes[..., PERSISTENCE] = before
    if transition.lag:
        slopes[..., LAG] = -transition.slope(LAG, now, lagged)
    if transition.space_time:
        moved = transition.apply(SPACE_TIME, theta[SPACE_TIME], before)
        slopes[..., SPACE_TIME] = transition.sign * transition.slope(SPACE_TIME, before, moved)
    slopes = transition.apply(ERROR, theta[ERROR], np.concatenate([regressors, slopes], axis=2))
    if transition.error:
        slopes[..., -1] = -transition.slope(ERROR, u, eps)
    rows = np.einsum("it,itk->ik", e, slopes) / variance
    own = rows[:, -4:]

    pairs: list[Sparse] = []
    if transition.filters:
        moved_out, pairs = _pair_terms(transition, theta, e / variance, eps, signs)
        own += moved_out
    else:
        own[:, PERSISTENCE] += share * _centring(count)[1:] @ theta[PERSISTENCE] ** np.arange(count)
    spread = ((e * eps).sum(axis=1) / variance - share * count) / at.sigma
    return Differences(
        np.column_stack([rows[:, :-4], own[:, transition.free], spread]),
        dict(enumerate(pairs, len(at.coefficients))),
        share,
    )


def _pair_terms(
    transition: Transition, theta: Array, e: Array, eps: Array, signs: Array | None
) -> tuple[Array, list[Sparse]]:
    """What centring and the move of the pairs' terms add to each unit's row, and `Differences.pairs`."""
    (n, count), probes, nearest = e.shape, _probes(transition, signs), transition.nearest
    forms, centring, unit_signs = Forms(transition, theta, count), _centring(count), probes.sum(axis=1)
    owners, terms = np.maximum(nearest, 0), np.zeros((4, *probes.shape))

    def fill(part: slice) -> Array:
        block, owner = np.ascontiguousarray(probes[:, part]), owners[:, part]
        sign, partners = unit_signs[owner] * (nearest[:, part] >= 0), [period[owner] for period in eps.T]
        products = [sum(e[:, [t]] * partners[t - lag] for t in range(lag, count)) for lag in range(count + 1)]
        own, pairs = np.zeros((4, n)), np.zeros((4, *block.shape))
        for which, lag, form in forms.centred(block, sign):
            own[which] += centring[lag] * np.einsum("ic,ic->i", form, block)
            pairs[which] += form * products[lag]
        pairs *= sign * (owner != np.arange(n)[:, None])
        terms[..., part] = pairs
        return own - pairs @ np.ones(block.shape[1])

    own = np.sum(threads.mapped(fill, _parts(probes)), axis=0)
    order = (np.argsort(owners, axis=1) + owners.shape[1] * np.arange(n)[:, None]).ravel()
    columns, starts = owners.ravel()[order], owners.shape[1] * np.arange(n + 1)
    starts = starts.astype(scipy.sparse.get_index_dtype(maxval=owners.size))

    def symmetric(which: int) -> Sparse:
        half = scipy.sparse.csr_array((terms[which].ravel()[order], columns, starts), shape=(n, n))
        return half + half.T

    return own.T, threads.mapped(symmetric, transition.free)


def root_of(kind: str, information: Array, terms: Differences | None) -> Array:
    """A root of the covariance: the sandwich, the inverse Hessian, or the inverse outer product."""
    scale = 1 / np.sqrt(np.abs(np.diag(information)))
    inverse = np.linalg.inv(information * np.outer(scale, scale))
    if terms is None:
        return scale[:, None] * covariance_root(inverse)
    if len(terms.own) <= len(information):
        return np.full_like(information, np.nan)
    half = terms.outer_root() * scale
    return scale[:, None] * (inverse @ half.T if kind == "opmd" else np.linalg.inv(half))
