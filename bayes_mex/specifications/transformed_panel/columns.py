"""The regressors and the outcome as functions of λ, on a standardised scale.

h(y; λ) grows like the typical y to the power λ, and β and σ with it. So every column is measured from
a typical value, if there is an intercept to absorb that, and divided by its root mean square at that λ.
Estimation, default priors and sampling all use this scale; results are on the natural one.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_mex.components.transforms import BoxCox
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import Table, tabulate


@dataclass(frozen=True)
class Scaling:
    """natural column = centre + scale · standardised column, with the outcome last on the last axis."""

    centre: Array
    scale: Array
    intercept: Array  # 1 at the intercept, if there is one

    def natural(self, beta: Array) -> Array:
        slopes = beta * self.scale[..., -1:] / self.scale[..., :-1]
        return slopes + self._shift(slopes)

    def standardized(self, beta: Array) -> Array:
        return (beta - self._shift(beta)) * self.scale[..., :-1] / self.scale[..., -1:]

    def _shift(self, beta: Array) -> Array:
        carried = (beta * self.centre[..., :-1]).sum(axis=-1, keepdims=True)
        return self.intercept * (self.centre[..., -1:] - carried)


class Columns:
    """The regressors, then the outcome.

    `free` maps a column to the index of its λ among the parameters, and `fixed` to its given λ.
    """

    def __init__(
        self,
        raw: Array,
        transform: BoxCox,
        free: Mapping[int, int],
        fixed: Mapping[int, float],
        intercept: Array,
    ) -> None:
        self.raw, self.transform, self.free, self.fixed, self.intercept = (
            raw,
            transform,
            free,
            fixed,
            intercept,
        )
        self.n, self.k = raw.shape[0], raw.shape[1] - 1
        self.powers = len(set(free.values()))
        self.logs = {at: transform.logs(raw[:, at]) for at in (*free, *fixed)}
        self.reference = {at: float(logs.mean() * intercept.sum()) for at, logs in self.logs.items()}
        self._means = raw.mean(axis=0) * intercept.sum() * np.r_[1 - intercept, 1]
        self._constant = {
            at: self._standardize(at, fixed.get(at)) for at in range(self.k + 1) if at not in free
        }

    def _standardize(self, at: int, power: float | None) -> Array:
        if power is None:
            values, slope = self.raw[:, at] - self._means[at], 0.0
        else:
            values = self.transform.change(self.logs[at], self.reference[at], power)
            slope = self.transform.log_slope(self.logs[at], power).mean() if at == self.k else 0.0
        log_scale = 0.5 * np.log(values @ values / self.n)
        return np.concatenate([values * np.exp(-log_scale), [log_scale, slope - log_scale]])

    def column(self, at: int, powers: Array) -> Array:
        """The standardised values, then the log of their scale, then (for the outcome) the mean log-Jacobian."""
        return self._standardize(at, powers[self.free[at]]) if at in self.free else self._constant[at]

    def at(self, powers: Array) -> Array:
        """Every `column`, as rows."""
        return np.array([self.column(at, powers) for at in range(self.k + 1)])

    def power(self, at: int, powers: Array) -> Array:
        """A transformed column's λ, for one vector of the parameters or a row for each draw."""
        return powers[..., self.free[at]] if at in self.free else np.full(powers.shape[:-1], self.fixed[at])

    def scaling(self, powers: Array, log_scale: Array | None = None) -> Scaling:
        log_scale = self.at(powers)[:, -2] if log_scale is None else log_scale
        centre = np.zeros_like(log_scale) + self._means
        for at, reference in self.reference.items():
            centre[..., at] = self.transform.apply(reference, self.power(at, powers))
        return Scaling(centre, np.exp(log_scale), self.intercept)

    @cached_property
    def steps(self) -> Array:
        """For each λ, a step for central differences: the columns change by a thousandth or less."""
        steps = np.full(self.powers, 1e-2)
        for at, index in self.free.items():
            reach = np.abs(self.logs[at] - (0 if self.transform.even else self.reference[at])).max()
            steps[index] = min(steps[index], 1e-3 / reach)
        return steps

    @cached_property
    def bound(self) -> float:
        """The largest |λ| that is searched. Squares of the columns must not overflow."""
        return min(20.0, 200 / max(np.abs(logs).max() for logs in self.logs.values()))

    def derivatives(self, powers: Array, values: Array) -> tuple[Array, Array]:
        """The first two derivatives of each free `column` in its own λ, as rows, given `at(powers)`."""
        first, second = np.empty((2, len(self.free), self.n + 2))
        for row, (at, index) in enumerate(self.free.items()):
            above, below = self.column(at, powers + self.steps), self.column(at, powers - self.steps)
            first[row] = (above - below) / (2 * self.steps[index])
            second[row] = (above + below - 2 * values[at]) / self.steps[index] ** 2
        return first, second


class Expansion:
    """Each column as a Chebyshev series in its own λ, so that separate λs need no product grid.

    `basis` has the series' coefficients as rows, and `owner` says which column each row belongs to.
    """

    def __init__(self, columns: Columns, centre: Array, half: Array, error: float) -> None:
        """`error` is what may be lost of a standardised value."""
        self.columns, self.centre, self.half = columns, centre, half
        tolerance = np.r_[np.full(columns.n, error), 1e-12, 1e-6 / columns.n]
        self.tables = [self._table(at, tolerance) for at in range(columns.k + 1)]
        self.basis = np.concatenate([table.coefficients[:, :-2] for table in self.tables])
        self.owner = np.repeat(np.arange(columns.k + 1), [table.sizes[0] for table in self.tables])

    @classmethod
    def over(cls, columns: Columns, powers: Array) -> Expansion:
        """On the range of some draws."""
        low, high = powers.min(axis=0), powers.max(axis=0)
        return cls(columns, (low + high) / 2, np.maximum((high - low) / 2, 1e-9), 1e-10)

    def _table(self, at: int, tolerance: Array) -> Table:
        columns = self.columns
        if at not in columns.free:
            return Table(columns.column(at, self.centre)[None], np.zeros(1), np.ones(1))
        own = [columns.free[at]]
        return tabulate(
            lambda point: columns.column(at, np.full(columns.powers, point[0])),
            self.centre[own],
            self.half[own],
            tolerance,
            start=[9],
        )

    def evaluate(self, powers: Array) -> tuple[Array, Scaling, Array]:
        """For each row of λs: the weight of each row of `basis`, the scaling, and the log-Jacobian."""
        free, weights, scalars = self.columns.free, [], []
        for at, table in enumerate(self.tables):
            weights.append(table.basis(powers[:, [free[at]]] if at in free else np.zeros((len(powers), 1))))
            scalars.append(weights[-1] @ table.coefficients[:, -2:])
        scaling = self.columns.scaling(powers, np.column_stack([part[:, 0] for part in scalars]))
        return np.hstack(weights), scaling, self.columns.n * scalars[-1][:, 1]

    def residuals(self, powers: Array, beta: Array) -> Array:
        """For draws of λ and the natural β: the weights on `basis` that give h(y) − Xβ."""
        weights, scaling, _ = self.evaluate(powers)
        signed = np.column_stack([-scaling.standardized(beta), np.ones(len(beta))])
        return weights * signed[:, self.owner] * scaling.scale[:, -1:]


def gaussian_loglik(squares: float, logdet: float, sigma: float, n: int) -> float:
    """The log-density of errors u with covariance σ² Ω, from u'Ω⁻¹u and log det Ω."""
    return -0.5 * (squares / sigma**2 + logdet + n * math.log(2 * math.pi * sigma**2))
