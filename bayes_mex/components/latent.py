"""All levels' effects as loadings on one vector u of fields, whose prior precision Q is sparse.

A standard deviation of zero, a correlation of one and a mixing of zero or one are ordinary values of the
loadings. In u, the fields go level by level, then column by column, then part by part.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from bayes_mex.components.convolution import RIDGE, Convolution
from bayes_mex.components.process import Process
from bayes_mex.components.varying import Varying
from bayes_mex.numerics.arrays import Array, Sparse


@dataclass(frozen=True, eq=False)
class Field:
    """The part `part` of the field behind a level's column `column`."""

    level: Varying
    column: int
    part: int
    start: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.level.size)

    @property
    def process(self) -> Process | None:
        return self.level.process

    @property
    def smooth(self) -> Convolution | None:
        return self.level.convolution if self.part else None

    def pull(self, values: Mapping[str, float], x: Array) -> Array:
        """The field's precision times x."""
        if self.smooth is not None:
            return self.smooth.precision @ x + RIDGE * x
        value = self.level.spatial_value(values)
        return self.level.apply(value, self.level.apply(value, x), True)

    def noise(self, values: Mapping[str, float], count: int, rng: np.random.Generator) -> Array:
        """Columns whose covariance is the field's precision."""
        shocks = rng.standard_normal((self.level.size, count))
        if self.smooth is None:
            return self.level.apply(self.level.spatial_value(values), shocks, True)
        precision = self.smooth.precision
        noise = np.sqrt(np.maximum(precision.sum(axis=1), 0) + RIDGE)[:, None] * shocks
        links = scipy.sparse.triu(precision, 1).tocoo()
        along = np.sqrt(-links.data)[:, None] * rng.standard_normal((links.nnz, count))
        np.add.at(noise, links.row, along)
        np.subtract.at(noise, links.col, along)
        return noise

    def logdet(self, values: Mapping[str, float]) -> float:
        """Of the precision, among the fields that meet the constraints."""
        if self.smooth is not None:
            return self.smooth.logdet + RIDGE * float(self.smooth.variances.sum())
        return 2 * self.process.logdet(values[self.process.name]) if self.process else 0.0


class Latent:
    def __init__(self, levels: Sequence[Varying]) -> None:
        self.levels, self.size = levels, 0
        self.fields: list[Field] = []
        for level in levels:
            for column, part in itertools.product(range(len(level.names)), range(level.parts)):
                self.fields.append(Field(level, column, part, self.size))
                self.size += level.size

    def of(self, level: Varying) -> Array:
        """The elements of u, with a row for each part of each of the level's fields."""
        return np.array([np.r_[field.span] for field in self.fields if field.level is level])

    def places(self, codes: Mapping[str, Array]) -> Array:
        """For rows with these units at some levels, the elements of u that bear on each."""
        return np.column_stack(
            [field.start + codes[field.level.column] for field in self.fields if field.level.column in codes]
        )

    def loadings(self, values: Mapping[str, float], columns: Mapping[str, Array]) -> Array:
        """The loadings on those elements, for rows that weigh each level's intercept and slopes by `columns`."""
        return np.hstack(
            [
                columns[level.column] @ level.loadings(values)
                for level in self.levels
                if level.column in columns
            ]
        )

    def matrix(self, places: Array, loadings: Array) -> Sparse:
        starts = np.arange(len(places) + 1) * places.shape[1]
        return scipy.sparse.csr_array((loadings.ravel(), places.ravel(), starts), (len(places), self.size))

    def pull(self, values: Mapping[str, float], u: Array) -> Array:
        """Q u."""
        return np.concatenate([field.pull(values, u[field.span]) for field in self.fields])

    @cached_property
    def constraints(self) -> Array:
        """Orthonormal columns to which u is orthogonal."""
        columns = [np.zeros((self.size, 0))]
        for field in self.fields:
            if field.smooth is not None:
                columns.append(np.zeros((self.size, field.smooth.sums.shape[0])))
                columns[-1][field.span] = field.smooth.sums.T.toarray()
        return np.hstack(columns)
