"""Least squares on what a marginal likelihood integrates out: missing outcomes, and the effects of units.

With A = R S, the errors of period t are A y_t − R (X_t β + μ). A missing outcome enters through its unit's
column of A. Random effects μ = ratio · z enter through R, and z counts among the errors. Fixed effects leave
with each unit's mean. The errors of predicted regressors enter through R too, and count among the errors. These
columns Z are never formed: each is a column over the units times a profile in time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.linalg
import scipy.sparse

from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.filters import Filter, filtered_columns
from bayes_mex.numerics.sparse_lu import SparseLU

_LEAST = 1e-10  # smaller entries of an exponential are left out
_FILLED = 0.05  # with such a share of nonzeros, sparse factors fill in, and dense ones are faster
_MOST_DENSE = 5_000


@dataclass(frozen=True, eq=False)
class Noise:
    """What the predictor lacks because some `rows` have predicted regressors.

    Each of those rows has one error for each of `spreads`, with the variance σ². Its unit's column there says how
    it moves the predictor of all units in that period. The spreads change by `slopes` with the lag's parameter.
    """

    rows: Array
    spreads: Sequence[Sparse]
    slopes: Sequence[Sparse]

    @property
    def size(self) -> int:
        return len(self.rows) * len(self.spreads)

    def matrix(self, periods: int, lag: float) -> Sparse:
        """A row for each of the panel's, and a column for each error."""
        eye = scipy.sparse.eye_array(periods)
        parts = [scipy.sparse.kron(spread, eye, format="csc")[:, self.rows] for spread in self.at(lag)]
        return scipy.sparse.csr_array(scipy.sparse.hstack(parts))

    def at(self, lag: float) -> list[Sparse]:
        return [spread + lag * slope for spread, slope in zip(self.spreads, self.slopes, strict=True)]


@dataclass(frozen=True, eq=False)
class Pattern:
    """Rows go unit by unit. Those `unseen` lack their outcome. `effects` is "fixed", "random" or "none"."""

    units: int
    periods: int
    unseen: Array
    effects: str = "none"
    noise: Noise | None = None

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

    @property
    def shocks(self) -> int:
        """How many integrated quantities count among the errors: any noise, and then any z."""
        return (self.noise.size if self.noise else 0) + self.units * self.random

    @cached_property
    def with_gaps(self) -> Array:
        """The units that lack an outcome."""
        return np.unique(self.unseen // self.periods)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """Of each unseen row and each error of the noise, its column over the units and its period.

        There is a run of columns for the outcomes and one for each spread, each in the order of `with_gaps`.
        """
        runs = [self.unseen, *([self.noise.rows] * len(self.noise.spreads) if self.noise else [])]
        places = [np.searchsorted(self.with_gaps, rows // self.periods) for rows in runs]
        shifted = [place + at * len(self.with_gaps) for at, place in enumerate(places)]
        return np.concatenate(shifted), np.concatenate(runs) % self.periods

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
    factors = SparseLU(gram, pivoting=0.0)
    return factors.solve, factors.logdet


class Nuisance:
    """At given values of the filters. Coefficients are those of the pattern's `cells`, and then any z.

    Errors have a row for each of the pattern's, and then one for each of its `shocks`. `gram` is Z'Z.
    """

    def __init__(
        self, pattern: Pattern, filters: Sequence[Filter], values: Array, error: Filter | None, ratio: float
    ) -> None:
        self.pattern, self._missing, n = pattern, len(pattern.cells[0]), pattern.units
        self._gaps = scipy.sparse.csr_array((n, 0))
        if self._missing:
            self._gaps = filtered_columns(filters, values, n, pattern.with_gaps, _LEAST)
        if pattern.noise is not None:
            moved = pattern.noise.at(float(values[0]) if filters else 0.0)
            spreads = scipy.sparse.hstack([each[:, pattern.with_gaps] for each in moved], format="csr")
            spreads = spreads if error is None else error.apply_sparse(float(values[-1]), spreads, _LEAST)
            self._gaps = scipy.sparse.hstack([self._gaps, spreads], format="csr")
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
        gram.data[np.abs(gram.data) < _LEAST * gram.diagonal()[: len(pattern.with_gaps)].min(initial=1.0)] = (
            0.0
        )
        gram.eliminate_zeros()
        if pattern.periods > 1:
            gram = gram[place][:, place]
            gram.data *= (
                np.repeat(period, np.diff(gram.indptr)) == period[gram.indices]
            ) - pattern.mean_share
        if pattern.noise is not None:
            gram = gram + scipy.sparse.diags_array(1.0 * (np.arange(self._missing) >= len(pattern.unseen)))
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
        spread = np.zeros((self._gaps.shape[1], pattern.periods, width))
        spread[pattern.cells] = coefficients[: self._missing]
        rows = self._gaps @ pattern.centred(spread).reshape(len(spread), pattern.periods * width)
        if pattern.random:
            rows = rows.reshape(pattern.units, pattern.periods, width) + (self._effects @ z)[:, None]
        rows = np.asarray(rows.reshape(-1, width))
        return np.vstack([rows, coefficients[len(pattern.unseen) :]]) if pattern.shocks else rows

    def fit(self, errors: Array) -> Array:
        """The coefficients of least squares, for columns of errors."""
        pattern, count, width = self.pattern, self.pattern.units * self.pattern.periods, errors.shape[1]
        rows = errors[:count].reshape(pattern.units, -1)
        pulls = pattern.centred((self._gap_rows @ rows).reshape(-1, pattern.periods, width))[pattern.cells]
        if pattern.random:
            sums = rows.reshape(pattern.units, -1, width).sum(axis=1)
            pulls = np.vstack([pulls, self._effect_rows @ sums])
        pulls[len(pattern.unseen) :] += errors[count:]
        return self.solve(pulls)

    def split(self, rows: Array) -> tuple[Array, Array]:
        """Coefficients and errors, for columns over the pattern's rows that hold no fixed effects."""
        errors = np.pad(rows, [(0, self.pattern.shocks), (0, 0)]) if self.pattern.shocks else rows
        coefficients = self.fit(errors)
        return coefficients, errors - self.times(coefficients)

    def left_in(self, period: int, x: Array) -> Array:
        """One period's diagonal block of the residual maker, times columns over the units."""
        pattern, (place, periods) = self.pattern, self.pattern.cells
        profile = ((periods == period) - pattern.mean_share)[:, None]
        fitted = self.solve(np.vstack([profile * (self._gap_rows @ x)[place], self._effect_rows @ x]))
        by_unit = self._sums(profile * fitted[: self._missing])
        return np.asarray(
            (1 - pattern.mean_share) * x - self._gaps @ by_unit - self._effects @ fitted[self._missing :]
        )

    def unit_means(self, coefficients: Array) -> Array:
        """Each unit's mean over the periods of what the `cells` add to the errors, before any centring."""
        return np.asarray(self._gaps @ self._sums(coefficients[: self._missing])) / self.pattern.periods

    def unit_pulls(self, x: Array) -> Array:
        """The transpose of `unit_means`, without random effects."""
        return np.asarray(self._gap_rows @ x)[self.pattern.cells[0]] / self.pattern.periods

    def _sums(self, values: Array) -> Array:
        """Columns over the `cells`, summed over the periods."""
        total = np.zeros((self._gaps.shape[1], values.shape[1]))
        np.add.at(total, self.pattern.cells[0], values)
        return total
