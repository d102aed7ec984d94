"""Random effects in full: an intercept and any slopes for each unit, which are correlated and share one field's law.

With U a matrix of independent fields, units by columns, the effects are U L', where L is the lower root of the
covariance within a unit. A field is independent, follows a `Process`, or is a `Convolution`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from bayes_mex.components.convolution import Convolution
from bayes_mex.components.draws import Draws
from bayes_mex.components.effects import Random
from bayes_mex.components.priors import Parameter, Prior, scale_default
from bayes_mex.data.frame import Frame
from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array, Sparse

_CORRELATION = Parameter(Prior("Uniform", (-1.0, 1.0)), (-1.0, 1.0))


@dataclass(eq=False)
class Varying(Random):
    """`slopes` names the terms whose coefficients vary too."""

    slopes: Sequence[str] = field(default=(), kw_only=True)
    convolution: Convolution | None = field(default=None, kw_only=True)

    @property
    def is_plain(self) -> bool:
        return not self.slopes and self.convolution is None

    @property
    def names(self) -> list[str]:
        return [self.name, *(f"{self.name}_{term}" for term in self.slopes)]

    @property
    def scale_names(self) -> list[str]:
        return [self.scale_name, *(f"{self.scale_name}_{term}" for term in self.slopes)]

    @property
    def spatial_name(self) -> str:
        law = self.process or self.convolution
        return law.name if law else ""

    @property
    def neighbours(self) -> Sparse | None:
        if self.convolution is None:
            return super().neighbours
        precision = self.convolution.precision
        return (scipy.sparse.diags_array(precision.diagonal()) - precision).astype(bool).astype(float)

    def correlation_names(self, at: int) -> list[str]:
        """Of column `at` with the intercept, and then with each earlier slope given the columns before that."""
        if not at:
            return []
        term = self.slopes[at - 1]
        partial = (f"pcor_{self.column}_{other}_{term}" for other in self.slopes[: at - 1])
        return [f"cor_{self.column}_{term}", *partial]

    @property
    def correlations(self) -> list[str]:
        return [name for at in range(len(self.names)) for name in self.correlation_names(at)]

    def columns(self, frame: Frame) -> Array:
        at = [frame.terms.names.index(term) for term in self.slopes]
        return np.column_stack([np.ones(len(frame.regressors)), frame.regressors[:, at]])

    def defaults(self, spread: float, frame: Frame) -> dict[str, Parameter]:
        """The intercept is the effect where the slopes' terms are zero, so it varies more the further off that is."""
        terms = self.columns(frame)[:, 1:]
        means, sds = terms.mean(axis=0), terms.std(axis=0)
        spreads = zip(self.scale_names, spread * np.r_[math.hypot(1, *(means / sds)), 1 / sds], strict=True)
        if self.convolution is None:
            parameters = super().defaults(spread, frame) | {name: scale_default(x) for name, x in spreads}
        else:
            parameters = {self.convolution.name: self.convolution.default}
            for name, x in spreads:  # the penalised-complexity prior under which 1% lies above x
                parameters[name] = Parameter(
                    Prior("Exponential", (math.log(100) / float(x),)), (0.0, math.inf)
                )
        return parameters | dict.fromkeys(self.correlations, _CORRELATION)

    def root(self, values: Any, xp: Algebra = NUMERIC) -> list[list[Any]]:
        rows = []
        for at, scale in enumerate(self.scale_names):
            row, left = [], values[scale]
            for name in self.correlation_names(at):
                row.append(left * values[name])
                left = left * xp.sqrt((1 - values[name]) * (1 + values[name]))
            rows.append([*row, left])
        return rows

    def root_matrix(self, values: Any) -> Array:
        """L, with a first axis for the draws if there are any."""
        rows = self.root(values)
        matrix = np.zeros((*np.shape(rows[0][0]), len(rows), len(rows)))
        for at, row in enumerate(rows):
            matrix[..., at, : at + 1] = np.stack(row, axis=-1)
        return matrix

    def values_of(self, root: Array) -> dict[str, float]:
        """The standard deviations and correlations of any root of the covariance."""
        lower = np.asarray(np.linalg.qr(root.T, mode="r")).T
        lower = lower * np.where(lower.diagonal() < 0, -1, 1)
        values = {}
        for at, row in enumerate(lower):
            left = np.sqrt(np.cumsum(row[::-1] ** 2))[::-1]
            values[self.scale_names[at]] = float(left[0])
            shares = np.clip(row / np.where(left > 0, left, 1.0), -1, 1)
            values |= dict(zip(self.correlation_names(at), shares.tolist(), strict=False))
        return values

    @property
    def parts(self) -> int:
        """Of each field. A convolution has an independent and a smooth one."""
        return 1 if self.convolution is None else 2

    def loadings(self, values: Any, xp: Algebra = NUMERIC) -> Any:
        """A row for each column of effects, with its loading on each part of each field."""
        rows, count = self.root(values, xp), len(self.names)
        entries = [entry for row in rows for entry in (*row, *[0 * rows[0][0]] * (count - len(row)))]
        if self.convolution is not None:
            mixing = values[self.convolution.name]
            shares = xp.sqrt(1 - mixing), xp.sqrt(mixing)
            entries = [entry * share for entry in entries for share in shares]
        return xp.vector(*entries).reshape((count, count * self.parts))

    def in_rows(self, draws: Draws, frame: Frame, rng: np.random.Generator | None) -> Array:
        if self.is_plain:
            return super().in_rows(draws, frame, rng)
        codes = frame.codes[self.column]
        known = [draws.vectors.get(name, np.zeros((len(draws), 0))) for name in self.names]
        if lacking := self._lacking(known[0], codes):
            fresh = np.zeros((len(known), len(draws), lacking))
            if rng is not None:
                fields = [self._fresh_field(draws, lacking, rng) for _ in known]
                fresh = np.einsum("sij,jus->isu", self.root_matrix(draws), fields)
            known = [np.hstack(parts) for parts in zip(known, fresh, strict=True)]
        columns = zip(known[1:], self.columns(frame).T[1:], strict=True)
        return sum((own[:, codes] * x for own, x in columns), known[0][:, codes])

    def _fresh_field(self, draws: Draws, size: int, rng: np.random.Generator) -> Array:
        if self.convolution is not None:
            return self.convolution.draw(draws[self.convolution.name], rng)
        return self.solve(self.spatial_value(draws), rng.standard_normal((size, len(draws))))
