"""The matrices M_l of the scores' quadratic parts (see `covariance`), applied to columns."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from bayes_mex.components.process import MatrixExponential
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.powers import Powers
from bayes_mex.specifications.dynamic_panel.transition import ERROR, LAG, PERSISTENCE, SPACE_TIME, Transition

Form = tuple[int, int, Array]  # (parameter, l, M_l @ block). For a lagged outcome l counts its own lag too.

_ORDERS = 64
_LARGEST_SUM = 1e3  # of a series' absolute coefficients, beyond which it could lose 3 digits to cancellation


def stepwise(transition: Transition, theta: Array, block: Array, count: int) -> Iterator[Form]:
    """By one filter after another."""
    whiten, unlag = transition.operator(ERROR, theta[ERROR]), transition.operator(LAG, theta[LAG], True)
    move = transition.operator(SPACE_TIME, theta[SPACE_TIME])
    if transition.error:
        yield ERROR, 0, -transition.error.generator(theta[ERROR], block)
    shock = transition.solve(ERROR, theta[ERROR], block)
    for lag in range(count + 1):
        state = unlag(shock)
        if transition.lag:
            yield LAG, lag, -whiten(transition.lag.slope(state, shock))
        if lag == count:
            break
        yield PERSISTENCE, lag + 1, whiten(state)
        moved = move(state)
        if transition.space_time:
            yield (
                SPACE_TIME,
                lag + 1,
                transition.sign * whiten(transition.space_time.slope(state, moved)),
            )
        shock = theta[PERSISTENCE] * state + transition.sign * (moved - state)


def _series(transition: Transition, theta: Array, count: int) -> list[Form] | None:
    """Exponentials of one W make each M_l a power series in W / norm. These are its coefficients, if they are tame.

    They are the forms of a matrix that shifts a series by one power.
    """
    if (common := transition.common) is None:
        return None
    shift = MatrixExponential(common.norm * scipy.sparse.eye_array(_ORDERS, k=-1, format="csr"))
    filters = (shift if at in transition.filters else None for at in (LAG, SPACE_TIME, ERROR))
    formal = Transition(_ORDERS, *filters, mess=True, dynamic=True, two_way=False)
    forms = list(stepwise(formal, theta, np.eye(_ORDERS, 1), count))
    sizes = np.abs(np.hstack([form for *_, form in forms]))
    tails = np.cumsum(sizes[::-1], axis=0)[::-1]
    terms = max(1, int((tails > 1e-17 * tails[0]).sum(axis=0).max()))
    if terms > _ORDERS - 8 or not tails[0].max() <= _LARGEST_SUM * max(common.norm, 1):
        return None
    return [(which, lag, form[:terms, 0]) for which, lag, form in forms]


class Forms:
    """At one θ, for `count` differences. Threads may share it."""

    def __init__(self, transition: Transition, theta: Array, count: int) -> None:
        self._transition, self._theta, self._count = transition, theta, count
        self._series = _series(transition, theta, count)
        # This also makes any sparse factors in the caller's thread, which then owns their memory.
        self._gains = (
            [] if transition.small else [form.mean() for *_, form in self(np.ones((transition.n, 1)))]
        )

    def __call__(self, block: Array) -> Iterator[Form]:
        if self._series is None or (own := self._transition.common) is None:
            yield from stepwise(self._transition, self._theta, block, self._count)
            return
        forms = Powers(own.matrix, own.norm, block).combined(np.array([form[2] for form in self._series]))
        for (which, lag, _), form in zip(self._series, forms, strict=True):
            yield which, lag, form

    def centred(self, block: Array, sign: Array) -> Iterator[Form]:
        """The same, with each M_l less its column means under the two-way transformation."""
        transition = self._transition
        if transition.small or not transition.two_way:
            return ((which, lag, transition.centred(form)) for which, lag, form in self(block))
        # Probes reach only near pairs. Where M 1 = m 1, centring lowers the sum of all squared elements by m², and
        # so does taking m / 2n from the near ones.
        return (
            (which, lag, form - sign * (gain / (2 * transition.n)))
            for (which, lag, form), gain in zip(self(block), self._gains, strict=True)
        )
