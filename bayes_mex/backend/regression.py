"""The tabulated likelihood of any model that is a regression once a few parameters are fixed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from bayes_mex.backend.builder import Builder
from bayes_mex.backend.likelihood import RobustLaw
from bayes_mex.backend.ops.regression import regression_density
from bayes_mex.backend.ops.table import table_at
from bayes_mex.backend.symbolic import constant
from bayes_mex.backend.tabulated import WALL, Tabulated
from bayes_mex.components.draws import Draws
from bayes_mex.components.process import Process
from bayes_mex.components.start import Start
from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.axes import WIDTH, Axis, Linear, linked
from bayes_mex.numerics.marginal_regression import LARGEST_POOLING
from bayes_mex.numerics.regression_table import RegressionTable, Surface, tabulate_surface


def process_axes(processes: Sequence[Process], start: Start, axes: int) -> list[Axis]:
    """The first interval of each process, in a table of so many axes."""
    if start.fixed:
        return [Axis.at(process.link, start.values[process.name]) for process in processes]
    width = WIDTH if axes < 3 else 8.0  # nodes multiply with each axis
    return [Axis.around(p.link, start.values[p.name], start.errors[p.name], width) for p in processes]


@dataclass(frozen=True)
class Pooling:
    """The coordinate of random effects that are integrated out: a function of the parameters, and its error."""

    of: Callable[[Any, Algebra], Any]
    error: float

    def axis(self, start: Start) -> Axis:
        centre = float(self.of(start.values, NUMERIC))
        if start.fixed:
            return Axis.at(Linear(), centre)
        reach = min(10 * self.error, 3.0)
        high = centre + reach
        low = max(centre - 2 * reach, -0.07 * high)  # past zero, so that no draw is at the edge
        return Axis.between(Linear(), low, high, -LARGEST_POOLING, LARGEST_POOLING)


class TabulatedRegression(Tabulated[RegressionTable]):
    """The axes are those of any `pooling`, and then of `processes`."""

    def __init__(
        self,
        start: Start,
        surface: Surface,
        terms: Sequence[str],
        processes: Sequence[Process],
        pooling: Pooling | None = None,
    ) -> None:
        first_axes, self.pooling = [] if pooling is None else [pooling.axis(start)], pooling
        super().__init__(
            start, [*first_axes, *process_axes(processes, start, len(first_axes) + len(processes))]
        )
        self.surface, self.terms, self.processes = surface, terms, processes

    def place(self, values: Any, xp: Algebra) -> Sequence[Any]:
        first = [] if self.pooling is None else [self.pooling.of(values, xp)]
        return [*first, *(values[process.name] for process in self.processes)]

    @property
    def anchor(self) -> Any:
        return np.array(self.place(self.start.values, NUMERIC), dtype=float)

    def tabulate(self) -> RegressionTable:
        tolerance = 1e-10 if self.refinements else 1e-7 if len(self.axes) < 3 else 1e-6
        return tabulate_surface(self.surface, self.axes, self.anchor, tolerance)

    def error(self, draw: Draws) -> float:
        phi = np.ravel(self.place(draw, NUMERIC))
        return self.tables.error(phi, draw.matrix(self.terms)[0], draw["sigma"][0])

    def build(self, builder: Builder) -> Any:
        """The sampler sees each coefficient's distance from its conditional mean, over its conditional spread.

        So it meets neither the curved ridge between the intercept and α nor a funnel in σ.
        """
        table = self.tables
        point, sigma = self.point(builder), builder["sigma"]
        own = builder.own_variables(table.unit * np.linalg.norm(table.spread, axis=1))
        table = table.leading(own) if own else table
        x = builder.standard_coordinates(own, table_at(table.ridge, point), table.spread, sigma)
        density, jacobian, beta = regression_density(table, own, point, sigma, x, WALL)
        likelihood = pm.Potential("likelihood", density)
        pm.Potential("beta_jacobian", jacobian)
        builder.coefficients(own, beta)
        return likelihood


class RobustRegression(TabulatedRegression):
    """The robust law, with the coefficients normal around the table's ridge, which keeps predictions right."""

    def __init__(
        self, law: RobustLaw, surface: Surface, terms: Sequence[str], processes: Sequence[Process]
    ) -> None:
        super().__init__(law.start, surface, terms, processes)
        self.law = law

    def build(self, builder: Builder) -> Any:
        law, k = self.law, len(self.terms)
        if not (k and self.axes):
            return law.build(builder)
        others = [builder[name] for name in law.names[k:]]
        ridge, anchor = self.tables.ridge, linked(self.axes, self.anchor)
        # The ridge takes over the part of the coefficients' error that moves with the processes' parameters.
        stretch = [axis.link.slope(value) for axis, value in zip(self.axes, self.anchor, strict=True)]
        rows = [law.names.index(process.name) for process in self.processes]
        root = law.root.copy()
        root[:k] -= (ridge.slopes(anchor).T * stretch) @ root[rows]
        shift = table_at(ridge, self.point(builder)) - constant(ridge(anchor))
        return builder.sandwich(others, law.estimates, root, shift)
