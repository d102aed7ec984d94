"""The normal law of the effects and coefficients, as a function of the levels' parameters.

The likelihood is replaced by its working model at a seed. With the priors, that is one least-squares problem,
whose rows are sums of fixed sparse pieces times a few `factors` that depend on the parameters. A sampler that
factorises it at every step sees coordinates that are close to standard normal at any variance, correlation or
spatial parameter. They only need to be close, since the density that it samples is the exact one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bayes_mex.components.convolution import RIDGE
from bayes_mex.components.families import Working
from bayes_mex.components.latent import Field, Latent
from bayes_mex.components.process import Process
from bayes_mex.components.structure import Structure
from bayes_mex.components.varying import Varying
from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array, Sparse, orthonormalize
from bayes_mex.numerics.awaiting import LONG_DENSE, Awaited
from bayes_mex.numerics.cholesky import Cholesky, Pattern

_MOST_MODES = 150  # effects up to which a matrix-exponential level is sampled in its eigenvectors
ONE, DATA = "one", "data"  # the factors 1, and the root of the working weights' growth


class Modes(NamedTuple):
    """A field's innovations are `vectors` @ coordinates. The filter multiplies each by about exp(α `values`)."""

    values: Array
    vectors: Array

    @classmethod
    def of(cls, matrix: Sparse) -> Modes:
        """Exact if scaling the rows makes the weights symmetric, as it does for normalised mutual ones."""
        return Awaited(lambda: cls._of_dense(matrix.toarray()), matrix.shape[0] >= LONG_DENSE).result

    @classmethod
    def _of_dense(cls, dense: Array) -> Modes:
        mutual = (dense > 0) & (dense.T > 0)
        logs = np.log(np.where(mutual, dense, 1.0))
        laplacian = np.diag(mutual.sum(axis=1)) - mutual
        scales = np.exp(np.linalg.lstsq(laplacian, (logs.T - logs).sum(axis=1))[0] / 2)
        similar = scales[:, None] * dense / scales
        values, vectors = np.linalg.eigh((similar + similar.T) / 2)
        return cls(values, vectors / scales[:, None])


@dataclass(frozen=True)
class Loading:
    """The factors of a level's `loadings`. With `Modes`, each has one for every coordinate."""

    level: Varying

    def at(self, values: Any, modes: Modes | None, xp: Algebra) -> Any:
        loadings = self.level.loadings(values, xp).ravel()
        if modes is None:
            return loadings
        return (
            loadings[:, None] * xp.exp(xp.asarray(-modes.values) * values[self.level.spatial_name])
        ).ravel()


@dataclass(frozen=True)
class Filtering:
    """The factors of I and of W in a filter, or in a sparse stand-in for it."""

    process: Process

    def at(self, values: Any, xp: Algebra) -> Any:
        """The stand-in for an exponential is never singular, and has about its determinant of one."""
        process, value = self.process, values[self.process.name]
        if process.exponential:
            returning = (process.matrix * process.matrix.T).sum() / (process.n * process.scale**2)
            reach = value * xp.asarray(process.scale)
            size = xp.cosh(reach) ** xp.asarray(returning)
            return xp.vector(size, size * xp.sinh(reach) / (xp.cosh(reach) * xp.asarray(process.scale)))
        return xp.vector(1.0, -value)


@dataclass(frozen=True)
class Given:
    """The factor of a coefficient that is not a coordinate."""

    term: int


class _Piece(NamedTuple):
    """Column j of the matrix is multiplied by the factor `factors[j]`."""

    matrix: Sparse
    factors: Array


class Conditional:
    """The unknowns are the `latent` vector, the coefficients that are not `given` in `basis`, and the cutpoints.

    The normal equations have the entries of `pattern`, and then their right side in its order. Entry `positions[i]`
    gains `products[i]` times the factors `first[i]` and `second[i]`. `factors` lists them with their lengths.
    """

    def __init__(
        self, structure: Structure, latent: Latent, working: Working, extra: Array, given: Sequence[int]
    ) -> None:
        """`working` is the likelihood's working model at the seed, where the family's parameters are `extra`."""
        self.structure, self.latent, self.extra, self.given = structure, latent, extra, given
        self.free = [at for at in range(len(structure.terms)) if at not in given]
        self._regressors, self.basis = orthonormalize(structure.frame.regressors[:, self.free])
        self.size = latent.size + len(self.free) + len(structure.family.cut_names)
        self.modes = {
            level: Modes.of(level.process.matrix)
            for level in latent.levels
            if level.process and level.process.exponential and level.size * len(level.names) <= _MOST_MODES
        }
        self.factors: dict[Hashable, Array] = {}
        groups = [self._data(working), *map(self._prior, latent.fields), self._linear_priors(working)]
        rows, columns, self.first, self.second, self.products = map(
            np.concatenate, zip(*(part for group in groups for part in self._products(group)), strict=True)
        )
        is_right = rows == self.size
        inner = rows[~is_right], columns[~is_right]
        links = scipy.sparse.csr_array((np.ones(len(inner[0])), inner), (self.size, self.size))
        self.pattern = Pattern(links, trailing=self.size - latent.size)
        self.positions = self.pattern.count + self.pattern.place[columns]
        self.positions[~is_right] = self.pattern.positions(*inner)

    def factors_at(self, values: Any, given: Any = None, xp: Algebra = NUMERIC) -> list[Any]:
        """In the order of `factors`, from the parameters by name and the vector of the given coefficients."""
        family, y = self.structure.family, self.structure.frame.y
        cuts = len(family.cut_names)
        at_seed = xp.asarray(family.information(y, self.extra[cuts:]))
        growth = xp.sqrt(family.information(y, [values[name] for name in family.names[cuts:]], xp) / at_seed)

        def factor(key: Hashable) -> Any:
            if isinstance(key, Loading):
                return growth * key.at(values, self.modes.get(key.level), xp)
            if isinstance(key, Filtering):
                return key.at(values, xp)
            if isinstance(key, Given):
                return growth * given[list(self.given).index(key.term)]
            return growth if key == DATA else xp.asarray(1.0)

        return [factor(key) for key in self.factors]

    def law(self, values: Mapping[str, float]) -> tuple[Array, Array]:
        """The mean and the entries of the precision's factor, in the pattern's order. No coefficient may be given."""
        factors, pattern = np.hstack(self.factors_at(values)), self.pattern
        terms = self.products * factors[self.first] * factors[self.second]
        entries, right = np.split(
            np.bincount(self.positions, terms, pattern.count + self.size), [pattern.count]
        )
        factor = Cholesky(pattern, entries)
        mean, normals = factor.solve(right[pattern.place, None]), factor.solve(self.constraints)
        mean -= normals @ np.linalg.solve(self.constraints.T @ normals, self.constraints.T @ mean)
        return mean[pattern.order, 0], factor.factor

    @property
    def constraints(self) -> Array:
        return np.pad(self.latent.constraints, ((0, self.size - self.latent.size), (0, 0)))

    def _factor(self, key: Hashable, length: int = 1) -> Array:
        if key not in self.factors:
            self.factors[key] = sum(map(len, self.factors.values())) + np.arange(length)
        return self.factors[key]

    def _piece(self, *blocks: tuple[int, Sparse | Array, Array]) -> _Piece:
        """From blocks of columns, each with where it starts and its factors. The last column is the target."""
        factors, matrices = np.zeros(self.size + 1, dtype=np.int64), []
        for start, block, own in blocks:
            entries = scipy.sparse.coo_array(block)
            factors[start : start + entries.shape[1]] = own
            shape = entries.shape[0], self.size + 1
            matrices.append(scipy.sparse.csr_array((entries.data, (entries.row, start + entries.col)), shape))
        return _Piece(sum(matrices[1:], matrices[0]), factors)

    def _data(self, working: Working) -> list[_Piece]:
        """Rows are observations. Piece c has the loadings of every level's column c."""
        frame, roots = self.structure.frame, np.sqrt(working.weights)[:, None]
        target = working.target - (0.0 if frame.offset is None else frame.offset)
        linear = roots * np.column_stack([self._regressors, working.columns, target])
        blocks: dict[int, list[tuple[int, Sparse | Array, Array]]] = {
            0: [(self.latent.size, linear, self._factor(DATA))]
        }
        for field in self.latent.fields:
            level, modes = field.level, self.modes.get(field.level)
            for column in range(field.column, len(level.names)):
                weights = roots[:, 0] * level.columns(frame)[:, column]
                design = scipy.sparse.diags_array(weights) @ level.design(frame)
                shape = len(level.names), len(level.names), level.parts, level.size if modes else 1
                factors = self._factor(Loading(level), math.prod(shape)).reshape(shape)[
                    column, field.column, field.part
                ]
                blocks.setdefault(column, []).append(
                    (field.start, design @ modes.vectors if modes else design, factors)
                )
        given = [
            (self.size, -roots * frame.regressors[:, [at]], self._factor(Given(at))) for at in self.given
        ]
        return [*(self._piece(*own) for own in blocks.values()), *map(self._piece, given)]

    def _prior(self, field: Field) -> list[_Piece]:
        identity, one = scipy.sparse.eye_array(field.level.size, format="csr"), self._factor(ONE)
        if modes := self.modes.get(field.level):
            return [self._piece((field.start, modes.vectors, one))]
        if field.smooth is not None:
            root = scipy.sparse.vstack([field.smooth.differences, np.sqrt(RIDGE) * identity])
            return [self._piece((field.start, root, one))]
        if field.process is None:
            return [self._piece((field.start, identity, one))]
        factors = self._factor(Filtering(field.process), 2)
        return [
            self._piece((field.start, *pair))
            for pair in zip((identity, field.process.matrix), factors, strict=True)
        ]

    def _linear_priors(self, working: Working) -> list[_Piece]:
        """Normal stand-ins for the priors of the coefficients and cutpoints, and the working model's own rows."""
        structure, k = self.structure, len(self.free)
        names = [*(structure.terms[at] for at in self.free), *structure.family.cut_names]
        means, widths = np.reshape([structure.parameters[name].bulk for name in names], (-1, 2)).T
        natural = np.eye(len(names))
        natural[:k, :k] = self.basis
        rows = np.vstack(
            [np.column_stack([natural, means]) / widths[:, None], np.pad(working.rows, ((0, 0), (k, 0)))]
        )
        return [self._piece((self.latent.size, rows, self._factor(ONE)))]

    def _products(self, group: Sequence[_Piece]) -> list[tuple[Array, ...]]:
        """The lower triangles of the cross-products of pieces with the same rows."""
        parts: list[tuple[Array, ...]] = []
        for left, right in itertools.product(group, repeat=2):
            lower = scipy.sparse.tril(left.matrix.T @ right.matrix, format="csr")[:, : self.size].tocoo()
            parts.append(
                (lower.row, lower.col, left.factors[lower.row], right.factors[lower.col], lower.data)
            )
        return parts
