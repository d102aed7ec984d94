"""Least squares on what a marginal likelihood integrates out: missing outcomes, and the effects of units.

With A = R S, the errors of period t are A y_t − R (X_t β + μ). A missing outcome enters through its unit's
column of A. Random effects μ = ratio · z enter through R, and z counts among the errors. Fixed effects leave
with each unit's mean. These columns Z are never formed: each is a column over the units times a profile in time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.linalg
import scipy.sparse

from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.filters import Filter, filtered_columns, sparse_lu

_LEAST = 1e-10  # smaller entries of an exponential are left out
_FILLED = 0.05  # with such a share of nonzeros, sparse factors fill in, and dense ones are faster
_MOST_DENSE = 5_000


@dataclass(frozen=True, eq=False)
class Pattern:
    """Rows go unit by unit. Those `unseen` lack their outcome. `effects` is "fixed", "random" or "none"."""

    units: int
    periods: int
    unseen: Array
    effects: str = "none"

    @property
    def random(self) -> bool:
        return self.effects == "random"

    @property
    def mean_share(self) -> float:
        """The share of its unit's sum that each row loses with fixed effects."""
        return (self.effects == "fixed") / self.periods

    @property
    def dof(self) -> int:
        return self.units * (self.periods - (self.effects == "fixed")) - len(self.unseen)

    @cached_property
    def with_gaps(self) -> Array:
        """The units that lack an outcome."""
        return np.unique(self.unseen // self.periods)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """Of each unseen row, its unit's place in `with_gaps`, and its period."""
        return np.searchsorted(self.with_gaps, self.unseen // self.periods), self.unseen % self.periods

    def centred(self, x: Array) -> Array:
        """Units by periods by columns, without any fixed effects."""
        return x - x.mean(axis=1, keepdims=True) if self.effects == "fixed" else x


def _factorized(gram: Sparse) -> tuple[Callable[[Array], Array], float]:
    """A solver for a positive definite matrix, and its log-determinant."""
    size = gram.shape[0]
    if gram.nnz == size:
        diagonal = gram.diagonal()
        return lambda x: x / diagonal[:, None], float(np.log(diagonal).sum())
    if size <= _MOST_DENSE and gram.nnz > _FILLED * size**2:
        root = scipy.linalg.cho_factor(gram.toarray(), overwrite_a=True, check_finite=False)
        return partial(scipy.linalg.cho_solve, root, check_finite=False), 2 * float(
            np.log(np.diag(root[0])).sum()
        )
    factors = sparse_lu(gram, pivoting=0.0)
    return factors.solve, float(np.log(np.abs(factors.U.diagonal())).sum())


class Nuisance:
    """At given values of the filters. Coefficients are those of the unseen rows, and then any z.

    Errors have a row for each of the pattern's, and then one for each z. `gram` is Z'Z.
    """

    def __init__(
        self, pattern: Pattern, filters: Sequence[Filter], values: Array, error: Filter | None, ratio: float
    ) -> None:
        self.pattern, self._missing, n = pattern, len(pattern.unseen), pattern.units
        self._gaps = scipy.sparse.csr_array((n, 0))
        if self._missing:
            self._gaps = filtered_columns(filters, values, n, pattern.with_gaps, _LEAST)
        self._effects = scipy.sparse.csr_array((n, 0))
        if pattern.random:
            own = ([], values[:0]) if error is None else ([error], values[-1:])
            self._effects = ratio * filtered_columns(*own, n, np.arange(n), _LEAST)
        self._gap_rows, self._effect_rows = self._gaps.T.tocsr(), self._effects.T.tocsr()
        self.gram = self._gram()
        self.solve, self.logdet = _factorized(self.gram)

    def _gram(self) -> Sparse:
        pattern, (place, period) = self.pattern, self.pattern.cells
        gram = self._gap_rows @ self._gaps
        gram.data[np.abs(gram.data) < _LEAST * gram.diagonal().min(initial=1.0)] = 0.0
        gram.eliminate_zeros()
        if pattern.periods > 1:
            gram = gram[place][:, place]
            gram.data *= (
                np.repeat(period, np.diff(gram.indptr)) == period[gram.indices]
            ) - pattern.mean_share
        if pattern.random:
            cross = (self._gap_rows @ self._effects)[place]
            own = scipy.sparse.eye_array(pattern.units) + pattern.periods * (
                self._effect_rows @ self._effects
            )
            gram = (
                scipy.sparse.block_array([[gram, cross], [cross.T, own]], format="csr") if len(place) else own
            )
        gram = scipy.sparse.csr_array(gram)
        gram.eliminate_zeros()
        return gram

    def times(self, coefficients: Array) -> Array:
        """Z c, for columns c."""
        pattern, width, z = self.pattern, coefficients.shape[1], coefficients[self._missing :]
        spread = np.zeros((len(pattern.with_gaps), pattern.periods, width))
        spread[pattern.cells] = coefficients[: self._missing]
        rows = self._gaps @ pattern.centred(spread).reshape(len(spread), pattern.periods * width)
        if not pattern.random:
            return np.asarray(rows.reshape(-1, width))
        rows = rows.reshape(pattern.units, pattern.periods, width) + (self._effects @ z)[:, None]
        return np.vstack([rows.reshape(-1, width), z])

    def fit(self, errors: Array) -> Array:
        """The coefficients of least squares, for columns of errors."""
        pattern, count, width = self.pattern, self.pattern.units * self.pattern.periods, errors.shape[1]
        rows = errors[:count].reshape(pattern.units, -1)
        pulls = pattern.centred((self._gap_rows @ rows).reshape(-1, pattern.periods, width))[pattern.cells]
        if pattern.random:
            sums = rows.reshape(pattern.units, -1, width).sum(axis=1)
            pulls = np.vstack([pulls, self._effect_rows @ sums + errors[count:]])
        return self.solve(pulls)

    def split(self, rows: Array) -> tuple[Array, Array]:
        """Coefficients and errors, for columns over the pattern's rows that hold no fixed effects."""
        errors = np.pad(rows, [(0, self._effects.shape[1]), (0, 0)]) if self.pattern.random else rows
        coefficients = self.fit(errors)
        return coefficients, errors - self.times(coefficients)

    def left_in(self, period: int, x: Array) -> Array:
        """One period's diagonal block of the residual maker, times columns over the units."""
        pattern, (place, periods) = self.pattern, self.pattern.cells
        profile = ((periods == period) - pattern.mean_share)[:, None]
        fitted = self.solve(np.vstack([profile * (self._gap_rows @ x)[place], self._effect_rows @ x]))
        by_unit = self.sums(profile * fitted[: self._missing])
        return np.asarray(
            (1 - pattern.mean_share) * x - self._gaps @ by_unit - self._effects @ fitted[self._missing :]
        )

    def sums(self, values: Array) -> Array:
        """Columns over the unseen rows, summed for each unit that has any."""
        total = np.zeros((len(self.pattern.with_gaps), values.shape[1]))
        np.add.at(total, self.pattern.cells[0], values)
        return total
