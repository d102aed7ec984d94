"""Spatial filters S(value): the matrix exponential e^{αW} and its autoregressive twin I − ρW.

Both act on vectors or on blocks of columns, and neither is ever formed as a dense matrix.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.axes import Linear, Link, Tanh
from bayes_mex.numerics.determinants import Determinants, autoregressive_lu
from bayes_mex.numerics.powers import Powers
from bayes_mex.numerics.sparse_products import product

DENSE_EIGENVALUES = 400  # the largest order whose eigenvalues are computed from a dense copy
LONGEST_STEP = 4.0  # a longer Taylor step loses more than 3 digits to cancellation
BLOCK_WIDTH = 16  # how many columns of a large network are filtered fastest together
_MOST_ENTRIES = 40_000_000  # of sparse columns of an exponential


def spectral_radius(matrix: Sparse) -> float:
    """The largest modulus of an eigenvalue."""
    if matrix.nnz == 0:
        return 0.0
    if matrix.shape[0] <= DENSE_EIGENVALUES:
        return float(np.abs(np.linalg.eigvals(matrix.toarray())).max())
    if scipy.sparse.csgraph.connected_components(matrix, connection="strong")[0] == matrix.shape[0]:
        return 0.0  # no cycle: the matrix is nilpotent, and Arnoldi iteration would return noise
    start = np.linspace(1, 1.5, matrix.shape[0])
    which = "LR" if matrix.data.min() >= 0 else "LM"
    found = scipy.sparse.linalg.eigs(matrix, k=1, which=which, v0=start, tol=1e-10, ncv=40)[0]
    return float(np.abs(found[0]))


def least_real_part(matrix: Sparse) -> float:
    """Of an eigenvalue. For a large matrix it is taken 1% too low, which is safe, and is −∞ if it is not found."""
    if matrix.shape[0] <= DENSE_EIGENVALUES:
        return float(np.linalg.eigvals(matrix.toarray()).real.min())
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    try:
        found = scipy.sparse.linalg.eigs(matrix, k=1, which="SR", v0=start, tol=2e-3, ncv=20, maxiter=100)[0]
    except scipy.sparse.linalg.ArpackError:
        return -math.inf
    return 1.01 * float(found[0].real)


def taylor_terms(reach: float, remainder: float = 1e-17) -> int:
    """How many powers leave so small a remainder of exp(reach): by default, less than rounding."""
    count, term = 0, 1.0
    while term * reach / (count + 1) > remainder:
        count += 1
        term *= reach / count
    return count


class Filter(ABC):
    """A one-parameter family of matrices S(value) built on sparse weights W, with S(0) = I."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix
        self.n: int = matrix.shape[0]

    @cached_property
    def _transposed(self) -> Sparse:
        return self.matrix.T.tocsr()

    @cached_property
    def _row_sums(self) -> Array:
        has_negatives = self.matrix.data.min(initial=0) < 0
        return (abs(self.matrix) if has_negatives else self.matrix) @ np.ones(self.n)

    @cached_property
    def scale(self) -> float:
        """The typical row sum: a parameter of 1 / scale is strong dependence."""
        sums = self._row_sums
        return float(sums @ sums / sums.sum()) if sums.any() else 1.0

    @cached_property
    def norm(self) -> float:
        return float(self._row_sums.max(initial=0.0))

    def lag(self, x: Array, transpose: bool = False) -> Array:
        """W x."""
        return product(self._links(transpose), x)

    def _links(self, transpose: bool) -> Sparse:
        return self._transposed if transpose else self.matrix

    @property
    @abstractmethod
    def bound(self) -> float:
        """The parameter lies strictly between `lower` and this."""

    @property
    def lower(self) -> float:
        return -self.bound

    @property
    @abstractmethod
    def link(self) -> Link:
        """The scale on which functions of the parameter are tabulated."""

    @abstractmethod
    def apply(self, value: float | Array, x: Array, transpose: bool = False) -> Array:
        """S x. An array of values gives each column of x its own."""

    @abstractmethod
    def solve(self, value: float | Array, x: Array, transpose: bool = False) -> Array:
        """S⁻¹ x. An array of values gives each column of x its own."""

    @abstractmethod
    def slope(self, x: Array, filtered: Array) -> Array:
        """The derivative of S x in the parameter, given x and S x."""

    @abstractmethod
    def derivatives(self, x: Array, filtered: Array) -> tuple[Array, Array]:
        """That and the second derivative."""

    @abstractmethod
    def generator(self, value: float, x: Array, transpose: bool = False) -> Array:
        """(dS / dvalue) S⁻¹ x."""

    @abstractmethod
    def logdet(self, value: float) -> float:
        """log |det S|."""

    def logdets(self, values: Iterable[float]) -> list[float]:
        """Several at once, which the cores may share."""
        return [self.logdet(float(value)) for value in values]

    @abstractmethod
    def logdet_derivatives(self, value: float) -> tuple[float, float]:
        """The first two derivatives of log |det S|."""

    @abstractmethod
    def inverse_series(self, value: Array, orders: int) -> Array:
        """The coefficients of W⁰ … W^(orders − 1) in S⁻¹, a row for each value."""

    def apply_sparse(self, value: float, columns: Sparse, least: float) -> Sparse:
        """S times sparse columns. Terms smaller than `least` may be left out, to keep the result sparse."""
        return columns - value * (self.matrix @ columns)

    def path(self, x: Array, centre: float, filtered: Array | None = None) -> Path:
        """value ↦ S(value) x, for many values near `centre`. `filtered` is S(centre) x, if that is known."""
        return Path(self, x)


class Path:
    """S(value) x for one x. This one keeps nothing between values."""

    def __init__(self, own: Filter, x: Array) -> None:
        self.filter, self.x = own, x

    def __call__(self, value: float) -> Array:
        return self.filter.apply(value, self.x)

    def each(self, values: Array) -> Array:
        """Along a new first axis."""
        return np.array([self(value) for value in values])

    def with_derivatives(self, value: float) -> tuple[Array, Array, Array]:
        filtered = self(value)
        return filtered, *self.filter.derivatives(self.x, filtered)


class _TaylorPath(Path):
    """An exponential's series around a centre. Its terms serve every value within a step of that."""

    def __init__(self, own: Filter, x: Array, centre: float, filtered: Array) -> None:
        super().__init__(own, x)
        self._centre, self._powers = centre, Powers(own.matrix, own.norm, filtered)

    def _is_near(self, values: float | Array) -> bool:
        return bool(np.all(np.abs(values - self._centre) * self.filter.norm <= LONGEST_STEP))

    def _coefficients(self, values: Array) -> Array:
        steps = (values - self._centre) * self.filter.norm
        return self.filter.inverse_series(-steps, taylor_terms(float(np.abs(steps).max())) + 1)

    def __call__(self, value: float) -> Array:
        if not self._is_near(value):
            return self.filter.apply(value - self._centre, self._powers[0])
        return self._powers.combined(self._coefficients(np.array([value])))[0]

    def each(self, values: Array) -> Array:
        return (
            self._powers.combined(self._coefficients(values))
            if self._is_near(values)
            else super().each(values)
        )

    def with_derivatives(self, value: float) -> tuple[Array, Array, Array]:
        if not self._is_near(value):
            return super().with_derivatives(value)
        own = self._coefficients(np.array([value]))[0]
        shifted = np.zeros((3, len(own) + 2))
        for order in range(3):
            shifted[order, order : order + len(own)] = own * self.filter.norm**order
        filtered, first, second = self._powers.combined(shifted)
        return filtered, first, second


class Exponential(Filter):
    """S = e^{αW}, applied by a scaled Taylor series. W has a zero diagonal, so det S = 1."""

    @property
    def bound(self) -> float:
        return math.inf

    @property
    def link(self) -> Link:
        return Linear(self.scale)

    def apply(self, value: float | Array, x: Array, transpose: bool = False) -> Array:
        reach = float(np.max(np.abs(value))) * self.norm
        steps = max(1, math.ceil(reach / LONGEST_STEP))
        total, terms = np.array(x, dtype=float, order="C"), taylor_terms(reach / steps)
        for _ in range(steps):
            start, spare = total, None
            for power in range(terms, 0, -1):  # Horner's rule
                latest = product(self._links(transpose), total, value / (steps * power), start, spare)
                total, spare = latest, None if total is start else total
        return total

    def apply_sparse(self, value: float, columns: Sparse, least: float) -> Sparse:
        steps, in_links = max(1, math.ceil(abs(value) * self.norm / LONGEST_STEP)), self._transposed.indptr
        for _ in range(steps):
            term, power = columns, 0
            while term.nnz:
                products = np.diff(in_links).astype(float) @ np.diff(term.indptr)
                if min(max(products / 4, columns.nnz), math.prod(term.shape)) > _MOST_ENTRIES:
                    raise BayesMexError(
                        f"The matrix exponential links these {term.shape[1]:,} rows to too many others to hold in "
                        "memory. Use SAR, whose filter reaches only the neighbours."
                    )
                power += 1
                term = self.matrix @ term
                term.data *= value / (steps * power)
                term.data[np.abs(term.data) < least] = 0.0
                term.eliminate_zeros()
                columns = columns + term
        return columns

    def solve(self, value: float | Array, x: Array, transpose: bool = False) -> Array:
        return self.apply(-value, x, transpose)

    def slope(self, x: Array, filtered: Array) -> Array:
        return self.lag(filtered)

    def derivatives(self, x: Array, filtered: Array) -> tuple[Array, Array]:
        first = self.slope(x, filtered)
        return first, self.lag(first)

    def generator(self, value: float, x: Array, transpose: bool = False) -> Array:
        return self.lag(x, transpose)

    def logdet(self, value: float) -> float:
        return 0.0

    def logdet_derivatives(self, value: float) -> tuple[float, float]:
        return 0.0, 0.0

    def inverse_series(self, value: Array, orders: int) -> Array:
        ratios = -value[:, None] / np.arange(1, orders)
        return np.cumprod(np.column_stack([np.ones(len(value)), ratios]), axis=1)

    def path(self, x: Array, centre: float, filtered: Array | None = None) -> Path:
        return _TaylorPath(self, x, centre, self.apply(centre, x) if filtered is None else filtered)


class Autoregressive(Filter):
    """S = I − ρW, solved by sparse LU. `bound` is the reciprocal of W's spectral radius."""

    def __init__(self, matrix: Sparse) -> None:
        super().__init__(matrix)
        self.determinants = Determinants(matrix)
        self._last: tuple[float, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}  # a factorisation cannot be pickled

    @cached_property
    def bound(self) -> float:
        sums = self._row_sums[self._row_sums > 0]
        if len(sums) and np.ptp(sums) < 1e-9 * sums[0]:
            return 1 / round(float(sums[0]), 12)
        radius = spectral_radius(self.matrix)
        return 1 / radius if radius > 1e-3 * self.scale else 1 / self.scale

    @property
    def link(self) -> Tanh:
        return Tanh((self.bound - self.lower) / 2, (self.bound + self.lower) / 2)

    @cached_property
    def eigenvalues(self) -> Array | None:
        """Those of W, where they are the cheaper way to its determinants."""
        return np.linalg.eigvals(self.matrix.toarray()) if self.n <= DENSE_EIGENVALUES else None

    def _factor(self, value: float) -> Any:
        last = self._last
        if last is None or last[0] != value:
            last = value, autoregressive_lu(self.matrix, value)
            self._last = last
        return last[1]

    def apply(self, value: float | Array, x: Array, transpose: bool = False) -> Array:
        x = np.asarray(x, dtype=float)
        return product(self._links(transpose), x, -value, x)

    def solve(self, value: float | Array, x: Array, transpose: bool = False) -> Array:
        if isinstance(value, np.ndarray) and value.ndim:
            solved = np.full(x.shape, np.nan)
            for own in np.unique(value):  # a panel's periods share a factorisation
                solved[:, value == own] = self.solve(own, x[:, value == own], transpose)
            return solved
        return self._factor(float(value)).solve(np.asarray(x, dtype=float), transpose)

    def slope(self, x: Array, filtered: Array) -> Array:
        return product(self.matrix, np.asarray(x, dtype=float), -1.0)

    def derivatives(self, x: Array, filtered: Array) -> tuple[Array, Array]:
        return self.slope(x, filtered), np.zeros_like(filtered)

    def generator(self, value: float, x: Array, transpose: bool = False) -> Array:
        return -self.lag(self.solve(value, x, transpose), transpose)

    def logdet(self, value: float) -> float:
        if self.eigenvalues is not None:
            return float(np.log(np.abs(1 - value * self.eigenvalues)).sum())
        return self.determinants([value], self._factor)[0]

    def logdets(self, values: Iterable[float]) -> list[float]:
        return (
            self.determinants(values, self._factor) if self.eigenvalues is None else super().logdets(values)
        )

    def logdet_derivatives(self, value: float) -> tuple[float, float]:
        if self.eigenvalues is not None:
            ratios = self.eigenvalues / (1 - value * self.eigenvalues)
            return -float(ratios.sum().real), -float((ratios**2).sum().real)
        step = 2e-4 * min(self.bound - value, value - self.lower)
        below, above, here = self.logdets(value + sign * step for sign in (-1, 1, 0))
        return (above - below) / (2 * step), (above - 2 * here + below) / step**2

    def inverse_series(self, value: Array, orders: int) -> Array:
        return value[:, None] ** np.arange(orders)


def search_limits(filters: Sequence[Filter]) -> tuple[Array, Array]:
    """The half-width and the centre of each parameter's range in a search.

    e^{±12} already spans ten orders of magnitude, so a search that gets there has diverged.
    """
    low = np.array([max(own.lower, -12 / own.scale) for own in filters])
    high = np.array([min(own.bound, 12 / own.scale) for own in filters])
    return (high - low) / 2, (high + low) / 2


def filtered_columns(filters: Sequence[Filter], values: Array, n: int, units: Array, least: float) -> Sparse:
    """Some columns of the product of filters, of which the first acts first. See `Filter.apply_sparse`."""
    entries = np.ones(len(units)), (units.astype(np.int32), np.arange(len(units), dtype=np.int32))
    columns = scipy.sparse.csr_array(entries, shape=(n, len(units)))
    for own, value in zip(filters, values, strict=True):
        columns = own.apply_sparse(float(value), columns, least)
    return columns


def across(function: Callable[..., Array], value: Any, x: Array, transpose: bool = False) -> Array:
    """A filter's method on an array with any number of axes. An array of values runs along the last."""
    if not x.size:
        return x
    flat = x.reshape(len(x), -1)
    values = np.tile(value, flat.shape[1] // len(value)) if np.ndim(value) else float(value)
    return function(values, flat, transpose).reshape(x.shape)
