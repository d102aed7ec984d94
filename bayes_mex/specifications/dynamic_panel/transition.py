"""The operators of S y_t = A y_{t−1} + X_t β + μ + R⁻¹ ε_t, and the transition matrix Φ = S⁻¹ A.

Both processes share the vector θ = (persistence, lag, space-time, error), with zero for an absent term.
A = persistence · I + D, where D is e^{αW} − I or ρW.
"""

from __future__ import annotations

import functools
import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse.csgraph

from bayes_mex.components.process import Process
from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array, are_equal, chunks
from bayes_mex.numerics.filters import DENSE_EIGENVALUES, Exponential, across
from bayes_mex.numerics.probing import Operator, Probes

PERSISTENCE, LAG, SPACE_TIME, ERROR = range(4)
_TINY = 100  # up to this many units, a dense exponential beats its sparse series even for one vector
_ORDERS = 24  # of the exponential's series, enough for a norm of 2


class Transition:
    """The filters of a panel. `free` lists the elements of θ that the model has.

    Under the `two_way` transformation, estimates count n − 1 `free_units`, and leave out the constant vector.
    """

    def __init__(
        self,
        n: int,
        lag: Process | None,
        space_time: Process | None,
        error: Process | None,
        *,
        mess: bool,
        dynamic: bool,
        two_way: bool,
    ) -> None:
        self.n, self.lag, self.space_time, self.error, self.mess = n, lag, space_time, error, mess
        self.filters = {at: f for at, f in enumerate((lag, space_time, error), LAG) if f is not None}
        self.free = [PERSISTENCE] * dynamic + list(self.filters)
        self.two_way, self.free_units = two_way, n - two_way
        self.sign = 1.0 if mess else -1.0  # D = sign · (filter − I)
        self._powers: dict[int, Array] = {}
        self.small = n <= DENSE_EIGENVALUES
        self.scales = np.array([1.0, *(f.scale if f else 1.0 for f in (lag, space_time, error))])

    @cached_property
    def bounds(self) -> Array:
        """The space-time term is never inverted, so it has no bound."""
        return np.array([f.bound if f else np.inf for f in (None, self.lag, None, self.error)])

    @cached_property
    def shared(self) -> bool:
        """Whether Φ is a function of one weights matrix."""
        return not (self.lag and self.space_time) or are_equal(self.lag.matrix, self.space_time.matrix)

    @cached_property
    def common(self) -> Process | None:
        """One filter that stands for all, if they are exponentials of one large W. They then commute."""
        if self.small or not (self.mess and self.filters):
            return None
        first, *others = self.filters.values()
        return first if all(are_equal(first.matrix, other.matrix) for other in others) else None

    @cached_property
    def probes(self) -> Probes:
        return Probes([f.matrix for f in self.filters.values()], colours=128 if self.n < 20_000 else 32)

    @cached_property
    def nearest(self) -> Array:
        """Units by probes: the unit that each element of M @ probes stands for, or a negative number if none."""
        if self.small:
            return np.broadcast_to(np.arange(self.n), (self.n, self.n))
        matrices = [abs(f.matrix) for f in self.filters.values()]
        graph = sum(matrices[1:], matrices[0])
        graph = (graph + graph.T).tocsr()
        graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
        options = {"unweighted": True, "min_only": True, "return_predecessors": True}
        sources = (np.flatnonzero(probe) for block in self.probes.blocks() for probe in block.T)
        return np.column_stack(
            [scipy.sparse.csgraph.dijkstra(graph, indices=own, **options)[2] for own in sources]
        )

    def whole(self, free: Array) -> Array:
        """θ from its free elements, along the last axis."""
        theta = np.zeros((*free.shape[:-1], 4))
        theta[..., self.free] = free
        return theta

    def centred(self, x: Array) -> Array:
        """x less its mean over the units, under the two-way transformation."""
        return x - x.mean(axis=0) if self.two_way else x

    def apply(self, which: int, value: Any, x: Array, transpose: bool = False) -> Array:
        if self.mess and self.n <= _TINY and which in self.filters and not np.ndim(value):
            matrix = self.dense(which, value)
            return ((matrix.T if transpose else matrix) @ x.reshape(self.n, -1)).reshape(x.shape)
        return across(self.filters[which].apply, value, x, transpose) if which in self.filters else x

    def solve(self, which: int, value: Any, x: Array, transpose: bool = False) -> Array:
        return across(self.filters[which].solve, value, x, transpose) if which in self.filters else x

    def slope(self, which: int, x: Array, filtered: Array) -> Array:
        return self.filters[which].slope(x.reshape(self.n, -1), filtered.reshape(self.n, -1)).reshape(x.shape)

    def at_each(self, which: int, values: Array, x: Array) -> Array:
        """The filter of each value, along a new first axis."""
        if which not in self.filters or self.small:
            return np.array([self.apply(which, value, x) for value in values])
        flat, own = x.reshape(self.n, -1), self.filters[which]
        result = np.empty((len(values), *flat.shape))

        def fill(part: slice) -> None:
            result[..., part] = own.path(flat[:, part], 0.0).each(values)

        threads.mapped(fill, chunks(flat.shape[1], self.n, 400_000))
        return result.reshape(len(values), *x.shape)

    def derivatives(self, which: int, x: Array, filtered: Array) -> tuple[Array, Array]:
        pair = self.filters[which].derivatives(x.reshape(self.n, -1), filtered.reshape(self.n, -1))
        return pair[0].reshape(x.shape), pair[1].reshape(x.shape)

    def carry(self, theta: Array, x: Array, transpose: bool = False) -> Array:
        """A x, for one θ or for a column of θ for each element of x's last axis."""
        moved = self.apply(SPACE_TIME, theta[SPACE_TIME], x, transpose)
        return theta[PERSISTENCE] * x + self.sign * (moved - x)

    def operator(self, which: int, value: float, inverse: bool = False) -> Operator:
        """A filter or its inverse for repeated use on many columns."""
        if which not in self.filters or not self.small:
            return functools.partial(self.solve if inverse else self.apply, which, value)
        return self.dense(which, value, inverse).__matmul__

    def dense(self, which: int, value: float, inverse: bool = False) -> Array:
        """A filter of a small network as a matrix."""
        own = self.filters[which]
        if not isinstance(own, Exponential):
            return (self.solve if inverse else self.apply)(which, value, np.eye(self.n))
        if which not in self._powers:
            powers = [np.eye(self.n)]
            for order in range(1, _ORDERS):
                powers.append(own.lag(powers[-1]) / (own.norm * order))
            self._powers[which] = np.reshape(powers, (_ORDERS, -1))
        reach = -value * own.norm if inverse else value * own.norm
        squarings = math.ceil(math.log2(max(abs(reach), 2) / 2))
        matrix = ((reach / 2**squarings) ** np.arange(_ORDERS) @ self._powers[which]).reshape(self.n, self.n)
        return np.linalg.matrix_power(matrix, 2**squarings)

    def series(
        self, which: int, centre: float, half: float, x: Array, transpose: bool = False
    ) -> list[Array]:
        """The coefficients of filter(centre + half · s) x as a polynomial in s, to 1e-12 for |s| ≤ 1."""
        terms = [self.apply(which, centre, x, transpose)]
        if (own := self.filters.get(which)) is None:
            return terms

        def lagged(values: Array) -> Array:
            return own.lag(values.reshape(self.n, -1), transpose).reshape(values.shape)

        if not isinstance(own, Exponential):
            return [*terms, -half * lagged(x)]
        size = 1.0
        while (size := size * half * own.norm / len(terms)) > 1e-12:
            terms.append(lagged(terms[-1]) * (half / len(terms)))
        return terms

    def at_eigenvalues(self, theta: Array, lag: Array, space_time: Array) -> tuple[Array, Array]:
        """S and A where W₁ and W₂ have the given eigenvalues (last axis), for θ or each row of θ."""
        one, two = theta[..., LAG, None] * lag, theta[..., SPACE_TIME, None] * space_time
        own = theta[..., PERSISTENCE, None]
        return (np.exp(one), own + np.expm1(two)) if self.mess else (1 - one, own + two)
