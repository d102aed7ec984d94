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

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse.csgraph

from bayes_mex.numerics.arrays import Array, Sparse, covariance_root
from bayes_mex.specifications.dynamic_panel.estimator import Likelihood, Point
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
            gram = np.array([[a.multiply(b).sum() for a in self.pairs.values()] for b in self.pairs.values()])
            rest[: len(columns), columns] = covariance_root(gram / 6).T
        middle = self.own + sums / 2
        # The mean is zero at a root of the adjusted score, but not at the conditional maximum.
        rows = np.vstack([middle - middle.mean(axis=0), sums / 12**0.5, rest])
        # A pair's variance loses that share twice, once in each residual. So does a unit's, since the rows sum to zero.
        return np.asarray(np.linalg.qr(rows, mode="r")) / self.share


def _probes(transition: Transition, signs: Array | None) -> Iterator[tuple[Array, Array, Array]]:
    """Blocks of probes, with the unit that each element of M @ block stands for, and that unit's sign."""
    n = transition.n
    if transition.small:
        yield np.eye(n), np.broadcast_to(np.arange(n), (n, n)), np.ones((n, n))
        return
    matrices = [abs(f.matrix) for f in transition.filters.values()]
    graph = sum(matrices[1:], matrices[0])
    graph = (graph + graph.T).tocsr()
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    for block in transition.probes.blocks(signs):
        nearest = np.column_stack(
            [
                scipy.sparse.csgraph.dijkstra(
                    graph,
                    indices=np.flatnonzero(probe),
                    unweighted=True,
                    min_only=True,
                    return_predecessors=True,
                )[2]
                for probe in block.T
            ]
        )
        owner = np.maximum(nearest, 0)
        yield block, owner, block.sum(axis=1)[owner] * (nearest >= 0)


def _forms(
    transition: Transition, theta: Array, block: Array, count: int
) -> Iterator[tuple[int, int, Array]]:
    """(parameter, l, M_l @ block). For a lagged outcome l counts its own lag too."""
    whiten, unlag = transition.operator(ERROR, theta[ERROR]), transition.operator(LAG, theta[LAG], True)
    move = transition.operator(SPACE_TIME, theta[SPACE_TIME])
    if transition.error:
        yield ERROR, 0, -transition.error.generator(theta[ERROR], block)
    shock = transition.solve(ERROR, theta[ERROR], block)
    for lag in range(count + 1):
        state = unlag(shock)
        if transition.lag:
            yield LAG, lag, -whiten(transition.lag.derivatives(state, shock)[0])
        if lag == count:
            break
        yield PERSISTENCE, lag + 1, whiten(state)
        moved = move(state)
        if transition.space_time:
            yield (
                SPACE_TIME,
                lag + 1,
                transition.sign * whiten(transition.space_time.derivatives(state, moved)[0]),
            )
        shock = theta[PERSISTENCE] * state + transition.sign * (moved - state)


def _centred_forms(
    transition: Transition, theta: Array, block: Array, sign: Array, count: int
) -> Iterator[tuple[int, int, Array]]:
    """The same, with each M_l less its column means under the two-way transformation."""
    forms = _forms(transition, theta, block, count)
    if transition.small or not transition.two_way:
        return ((which, lag, transition.centred(form)) for which, lag, form in forms)
    # Probes reach only near pairs. Where M 1 = m 1, centring lowers the sum of all squared elements by m², and
    # so does taking m / 2n from the near ones.
    gains = (form.mean() for *_, form in _forms(transition, theta, np.ones((transition.n, 1)), count))
    return (
        (which, lag, form - sign * (gain / (2 * transition.n)))
        for (which, lag, form), gain in zip(forms, gains, strict=True)
    )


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
    for block in (
        () if not transition.filters else [np.eye(n)] if transition.small else transition.probes.blocks()
    ):
        for which, lag, form in _forms(transition, at.theta, block, count):
            shares[:, which] += centring[lag] * np.einsum("ic,ic->i", form, block)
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
        slopes[..., LAG] = -transition.derivatives(LAG, now, lagged)[0]
    if transition.space_time:
        moved = transition.apply(SPACE_TIME, theta[SPACE_TIME], before)
        slopes[..., SPACE_TIME] = transition.sign * transition.derivatives(SPACE_TIME, before, moved)[0]
    slopes = transition.apply(ERROR, theta[ERROR], np.concatenate([regressors, slopes], axis=2))
    if transition.error:
        slopes[..., -1] = -transition.derivatives(ERROR, u, eps)[0]
    rows = np.einsum("it,itk->ik", e, slopes) / variance
    own = rows[:, -4:]

    centring = _centring(count)
    if not transition.filters:
        own[:, PERSISTENCE] += share * centring[1:] @ theta[PERSISTENCE] ** np.arange(count)
    moved_terms = {which: scipy.sparse.csr_array((n, n)) for which in transition.free if transition.filters}
    for block, owner, sign in _probes(transition, signs) if transition.filters else ():
        partners, pairs = eps[owner], np.zeros((4, *block.shape))
        products = [np.einsum("it,ict->ic", e[:, j:], partners[..., : count - j]) for j in range(count + 1)]
        for which, lag, form in _centred_forms(transition, theta, block, sign, count):
            own[:, which] += centring[lag] * np.einsum("ic,ic->i", form, block)
            pairs[which] += form * products[lag]
        pairs *= sign * (owner != np.arange(n)[:, None]) / variance
        own -= pairs.sum(axis=2).T
        places = np.repeat(np.arange(n), block.shape[1]), owner.ravel()
        for which in transition.free:
            moved_terms[which] += scipy.sparse.csr_array((pairs[which].ravel(), places), shape=(n, n))
    spread = ((e * eps).sum(axis=1) / variance - share * count) / at.sigma
    return Differences(
        np.column_stack([rows[:, :-4], own[:, transition.free], spread]),
        {column: q + q.T for column, q in enumerate(moved_terms.values(), len(at.coefficients))},
        share,
    )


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
