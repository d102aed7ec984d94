"""The tabulated likelihood of a spatial regression with Student-t errors.

Such errors have no sufficient statistics, so a gradient costs two products with a matrix of n rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_mex.backend.builder import Builder
from bayes_mex.backend.ops.student import LogSum
from bayes_mex.backend.ops.table import table_at
from bayes_mex.backend.regression import process_axes
from bayes_mex.backend.symbolic import AS_INPUTS, constant
from bayes_mex.backend.tabulated import WALL, Tabulated
from bayes_mex.components.draws import Draws
from bayes_mex.components.start import Start
from bayes_mex.components.structure import Structure
from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array, covariance_root, rotated
from bayes_mex.numerics.axes import Axis, tabulate_on
from bayes_mex.numerics.chebyshev import Table, join
from bayes_mex.numerics.error_series import ErrorSeries
from bayes_mex.numerics.filters import Filter
from bayes_mex.numerics.spatial_regression import SpatialRegression
from bayes_mex.numerics.student import student_level


class Tables(NamedTuple):
    series: ErrorSeries
    logdets: list[Table]  # the lag's and the error's


def _logdets(own: Filter | None, axes: Sequence[Axis]) -> Table:
    return tabulate_on(axes, lambda value: np.array([own.logdet(value[0]) if own else 0.0]), 1e-6)


class StudentTable(Tabulated[Tables]):
    def __init__(self, structure: Structure, regression: SpatialRegression, start: Start) -> None:
        super().__init__(start, process_axes(structure.filters, start, len(structure.filters)))
        self.structure, self.regression = structure, regression
        self._lags = int(structure.lag is not None)
        self._anchor = np.array(self.place(start.values, NUMERIC), dtype=float)

    def place(self, values: Any, xp: Algebra) -> Sequence[Any]:
        return [values[process.name] for process in self.structure.filters]

    def tabulate(self) -> Tables:
        regression, lags = self.regression, self._lags
        tolerance = self.start.values["sigma"] * min(1e-6, 1e-3 / regression.n) * 1e-3**self.refinements
        logdets = [_logdets(regression.lag, self.axes[:lags]), _logdets(regression.error, self.axes[lags:])]
        return Tables(ErrorSeries.over(regression, self.axes, self._anchor, tolerance), logdets)

    def build(self, builder: Builder) -> Any:
        """The sampler sees the coefficients' distance from the ridge, which follows the lag."""
        (series, logdets), lags = self.tables, self._lags
        linked, sigma, nu = self.linked(builder, AS_INPUTS), builder["sigma"], builder["nu"]
        alpha, tau = (
            pt.stack(own) if own else constant(np.zeros(0)) for own in (linked[:lags], linked[lags:])
        )
        lag = table_at(join(logdets[0], series.lag, series.ridge), alpha, WALL)
        error = table_at(join(logdets[1], series.error), tau, WALL)
        offsets = self._offsets(builder, lag) if builder.terms else constant(np.zeros(0))
        logs = LogSum.of(
            columns=constant(series.columns.T),
            lag=lag,
            error=error,
            offsets=offsets,
            scale=nu * sigma * sigma,
        )[0]
        level = constant(self.regression.n) * student_level(sigma, nu, AS_INPUTS)
        return pm.Potential("likelihood", level - (nu + 1) / 2 * logs + lag[0] + error[0])

    def _offsets(self, builder: Builder, lag: Any) -> Any:
        """Define β, and return the ridge less its coefficients. The ridge ends the lag's table."""
        series, basis, spread = self.tables.series, self.regression.basis, self._spread()
        distance, root = self._distance(series), basis @ spread
        own = builder.own_variables(np.linalg.norm(root, axis=1))
        from_table = np.pad(basis, [(0, 0), (1 + len(series.lag.flat), 0)])
        z = builder.normal_coefficients(
            own, pt.dot(constant(from_table), lag) + constant(basis @ distance), root
        )
        free = np.delete(root @ rotated(root, own), own, axis=0)[:, len(own) :]
        pm.Potential("beta_jacobian", constant(np.linalg.slogdet(free)[1]))
        return pt.dot(constant(-spread), z) - constant(distance)

    def _spread(self) -> Array:
        """Roughly a root of the covariance of the orthonormal X's coefficients."""
        regression = self.regression
        columns = regression.whiten(regression.split(self._anchor)[1], regression.columns)
        return self.start.values["sigma"] * covariance_root(np.linalg.inv(columns.T @ columns))

    def _distance(self, series: ErrorSeries) -> Array:
        """Of the start's coefficients from the ridge."""
        beta = np.array([self.start.values[term] for term in self.structure.terms])
        ridge = series.ridge(np.ravel(self.linked(self.start.values))[: self._lags])
        return np.asarray(np.linalg.solve(self.regression.basis, beta) - ridge)

    def error(self, draw: Draws) -> float:
        structure, (series, logdets) = self.structure, self.tables
        point, extra = np.ravel(self.linked(draw)), draw.matrix(structure.family.names)[0]
        coefficients = np.linalg.solve(self.regression.basis, draw.matrix(structure.terms).T).T
        errors = series.columns @ series.weights(point[None], coefficients)[0]
        tabulated = structure.family.log_density(errors, 0.0, extra).sum()
        tabulated += logdets[0](point[: self._lags])[0] + logdets[1](point[self._lags :])[0]
        exact = structure.family.log_density(structure.errors(draw)[:, 0], 0.0, extra).sum()
        exact += sum(process.logdet(float(draw[process.name][0])) for process in structure.filters)
        return abs(float(tabulated - exact))
