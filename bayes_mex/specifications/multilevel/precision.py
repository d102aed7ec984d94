"""The effects' precision given the data, H = Z'WZ + Q, where Z has each row's loadings on the `Latent` vector."""

from __future__ import annotations

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from bayes_mex.components.convolution import RIDGE
from bayes_mex.components.latent import Field, Latent
from bayes_mex.components.process import Factors, MatrixExponential
from bayes_mex.components.varying import Varying
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array, Sparse, chunks
from bayes_mex.numerics.cholesky import Cholesky, Pattern
from bayes_mex.specifications.multilevel.tiers import DENSE_REGIONS

if TYPE_CHECKING:
    from bayes_mex.numerics.iterative import Probed

DENSE_FIELD = (
    800  # the most units of a matrix-exponential level whose precision is formed when there is a choice
)


class Precision(ABC):
    """H at one point. Its methods act on the vectors that meet the constraints."""

    probed: tuple[Varying, Factors] | None = None  # a level that probes integrate out, and its factors

    def __init__(self, latent: Latent) -> None:
        self._constraints = latent.constraints

    @abstractmethod
    def _solve(self, columns: Array) -> Array: ...

    @abstractmethod
    def _logdet(self) -> float: ...

    @abstractmethod
    def _variances(self, rows: Rows, loadings: Array) -> Array: ...

    @cached_property
    def _removed(self) -> tuple[Array, float]:
        """A root of the covariance that the constraints remove (Rue and Held 2005), and their log-determinant."""
        if not self._constraints.size:
            return self._constraints, 0.0
        spread = self._solve(self._constraints)
        lower = np.linalg.cholesky(self._constraints.T @ spread)
        return np.linalg.solve(lower, spread.T).T, 2 * float(np.log(lower.diagonal()).sum())

    @property
    def logdet(self) -> float:
        return self._logdet() + self._removed[1]

    def solve(self, columns: Array) -> Array:
        removed = self._removed[0]
        return self._solve(columns) - removed @ (removed.T @ columns)

    def variances(self, rows: Rows, loadings: Array) -> Array:
        """Of the sum of effects in each of some rows."""
        removed = rows.latent.matrix(rows.places, loadings) @ self._removed[0]
        return np.maximum(self._variances(rows, loadings) - (removed**2).sum(axis=1), 0.0)


class Rows:
    """Rows by their `places` in the latent vector."""

    def __init__(self, latent: Latent, places: Array) -> None:
        self.latent, self.places = latent, places
        self._positions: dict[Pattern, list[tuple[int, int, Array]]] = {}

    @property
    def links(self) -> Sparse:
        ones = self.latent.matrix(self.places, np.ones(self.places.shape))
        return ones.T @ ones

    def pairs(self, pattern: Pattern) -> list[tuple[int, int, Array]]:
        """Each two columns of the loadings, with where the pattern stores their product in each row."""
        if pattern not in self._positions:
            pairs = itertools.combinations_with_replacement(range(self.places.shape[1]), 2)
            self._positions[pattern] = [
                (a, b, pattern.positions(self.places[:, a], self.places[:, b])) for a, b in pairs
            ]
        return self._positions[pattern]


Precisions = Callable[[Mapping[str, float], Array, Array], Precision]  # of the values, loadings and weights


def _prior(field: Field, values: Mapping[str, float]) -> Sparse:
    identity = scipy.sparse.eye_array(field.level.size, format="csr")
    if field.smooth is not None:
        return field.smooth.precision + RIDGE * identity
    if field.process is None:
        return identity
    value = values[field.process.name]
    if not field.process.exponential:
        root = identity - value * field.process.matrix
        return root.T @ root
    dense = field.process.apply(value, identity.toarray())
    return scipy.sparse.csr_array(dense.T @ dense)


def _prior_links(field: Field) -> Sparse:
    size = field.level.size
    if field.process is None:
        return _prior(field, {})
    if field.process.exponential:
        return scipy.sparse.csr_array(np.ones((size, size)))
    reach = abs(field.process.matrix) + scipy.sparse.eye_array(size)
    return reach.T @ reach


class _Factorized(Precision):
    def __init__(self, latent: Latent, factor: Cholesky) -> None:
        super().__init__(latent)
        self._factor = factor

    def _solve(self, columns: Array) -> Array:
        return self._factor.solve(columns)

    def _logdet(self) -> float:
        return self._factor.logdet

    def _variances(self, rows: Rows, loadings: Array) -> Array:
        inverse, pairs = self._factor.inverse, rows.pairs(self._factor.pattern)
        return np.sum(
            [(2 - (a == b)) * loadings[:, a] * loadings[:, b] * inverse[at] for a, b, at in pairs], axis=0
        )


class _Sparse:
    """Factorises H on one pattern, and keeps each field's prior while its parameter stays."""

    def __init__(self, data: Rows, others: Sequence[Rows]) -> None:
        self._data, self._latent = data, data.latent
        priors = scipy.sparse.block_diag([_prior_links(field) for field in self._latent.fields])
        self._pattern = Pattern(sum((rows.links for rows in (data, *others)), abs(priors)))
        self._priors: dict[tuple[Field, float], Array] = {}

    def _prior_entries(self, field: Field, values: Mapping[str, float]) -> Array:
        if (key := (field, field.level.spatial_value(values))) not in self._priors:
            if len(self._priors) > 4 * len(self._latent.fields):
                self._priors.clear()
            self._priors[key] = self._pattern.entries(_prior(field, values), field.start)
        return self._priors[key]

    def __call__(self, values: Mapping[str, float], loadings: Array, weights: Array) -> Precision:
        entries = np.zeros(self._pattern.count)
        for field in self._latent.fields:
            entries += self._prior_entries(field, values)
        for a, b, at in self._data.pairs(self._pattern):
            entries += np.bincount(at, weights * loadings[:, a] * loadings[:, b], len(entries))
        return _Factorized(self._latent, Cholesky(self._pattern, entries))


class _Bordered(Precision):
    """One large matrix-exponential field is integrated out by its sparse action. The others form a dense border."""

    def __init__(
        self,
        data: Rows,
        large: Field,
        probed: Probed,
        values: Mapping[str, float],
        loadings: Array,
        weights: Array,
    ) -> None:
        super().__init__(latent := data.latent)
        level, design = large.level, latent.matrix(data.places, loadings).tocsc()
        self._span, self._rest = large.span, np.delete(np.arange(latent.size), large.span)
        self._scale = max(values[level.scale_name], 1e-12)
        counts = np.bincount(data.places[:, latent.fields.index(large)] - large.start, weights, level.size)
        self.probed = level, probed.factors(counts)
        self._factor = self.probed[1](self._scale, level.spatial_value(values))
        weighted = scipy.sparse.diags_array(weights) @ design[:, self._rest]
        crossed = (design[:, self._span].T @ weighted).toarray()
        self._followed = self._own(crossed)
        priors = [_prior(field, values) for field in latent.fields if field is not large]
        border = design[:, self._rest].T @ weighted + scipy.sparse.block_diag([np.zeros((0, 0)), *priors])
        self._lower = np.linalg.cholesky(border.toarray() - crossed.T @ self._followed)
        self._root = np.linalg.inv(self._lower).T

    def _own(self, columns: Array) -> Array:
        return self._factor.smooth(columns) / self._scale**2 if columns.size else columns

    def _solve(self, columns: Array) -> Array:
        result, own = np.empty(columns.shape), columns[self._span]
        result[self._rest] = self._root @ (self._root.T @ (columns[self._rest] - self._followed.T @ own))
        result[self._span] = self._own(own) - self._followed @ result[self._rest]
        return result

    def _logdet(self) -> float:
        return self._factor.logdet + 2 * float(np.log(self._lower.diagonal()).sum())

    def _variances(self, rows: Rows, loadings: Array) -> Array:
        design = rows.latent.matrix(rows.places, loadings)
        own, rest = design[:, self._span], design[:, self._rest]
        result = own.power(2) @ self._factor.variances() / self._scale**2
        for part in chunks(len(result), len(self._rest)):
            result[part] += (((rest[part] - own[part] @ self._followed) @ self._root) ** 2).sum(axis=1)
        return result


def large_field(latent: Latent) -> Field | None:
    """The largest matrix-exponential level without slopes, if its precision is better not formed."""
    fields = [f for f in latent.fields if f.process and f.process.exponential and not f.level.slopes]
    largest = max(fields, key=lambda field: field.level.size, default=None)
    if largest is None:
        return None
    size, border = largest.level.size, latent.size - largest.level.size
    return (
        largest if border <= DENSE_REGIONS and size > min(DENSE_FIELD + 2 * border, DENSE_REGIONS) else None
    )


def check_sizes(latent: Latent) -> None:
    large = large_field(latent)
    for field in latent.fields:
        if (
            field.process
            and field.process.exponential
            and field.level.size > DENSE_REGIONS
            and field is not large
        ):
            raise BayesMexError(
                f"A matrix-exponential level of more than {DENSE_REGIONS:,} units, such as {field.level.column}, can "
                f"have no slopes, and at most {DENSE_REGIONS:,} other effects beside it. Use process='sar'."
            )


def precisions(data: Rows, others: Sequence[Rows]) -> Precisions:
    """`others` are the further rows whose variances may be asked for."""
    if (large := large_field(data.latent)) is None:
        return _Sparse(data, others)
    assert isinstance(large.process, MatrixExponential)
    return functools.partial(_Bordered, data, large, large.process.probed)
