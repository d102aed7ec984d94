"""What the errors u = h(y) − Xβ of each draw imply: the effects, and the leave-one-out densities."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_mex.errors import warn
from bayes_mex.inference.conditional import Conditionals
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.chebyshev import tabulate_over
from bayes_mex.specifications.transformed_panel.columns import Expansion
from bayes_mex.specifications.transformed_panel.estimator import Likelihood
from bayes_mex.specifications.transformed_panel.strata import link, unlink


class TransformedConditionals(Conditionals):
    """Normal on the transformed scale, with the Jacobian that makes them densities of y."""

    def __init__(
        self, moments: Callable[[Array], tuple[Array, Array]], jacobian: Callable[[Array], Array]
    ) -> None:
        super().__init__(moments)
        self._jacobian = jacobian

    def __call__(self, rows: Array) -> Array:
        return super().__call__(rows) + self._jacobian(rows)


class Residuals:
    """u / σ for draws of the natural parameters, held as weights on a few rows."""

    def __init__(
        self, likelihood: Likelihood, beta: Array, sigma: Array, powers: Array, points: Array
    ) -> None:
        self.columns, self.components = likelihood.columns, likelihood.components
        self.sigma, self.powers, self.points = sigma, powers, points
        expansion = Expansion.over(self.columns, powers)
        self.basis, self.weights = expansion.basis, expansion.residuals(powers, beta) / sigma[:, None]

    def effects(self, rng: np.random.Generator | None = None) -> Array:
        """The effects over σ, draws by levels: their conditional means, or with `rng` one exact draw each."""
        sums = self.components.sums(self.basis)
        effects = np.empty((len(self.weights), len(sums)))
        for part in chunks(len(effects), len(sums)):
            effects[part] = self.weights[part] @ sums.T
        for row, point in zip(effects, self.points, strict=True):
            row[:] = self.components.at(point).effects(row[:, None], rng)[:, 0]
        return effects

    def idiosyncratic(self, effects: Array, rows: Array) -> Array:
        """What these effects leave of u / σ."""
        return self.weights @ self.basis[:, rows] - (self.components.dummies[rows] @ effects.T).T

    def conditionals(self) -> TransformedConditionals:
        columns, means, diagonal = self.columns, np.asfortranarray(self.effects()), self._precision_diagonal()
        sigma, power = self.sigma[:, None], columns.power(columns.k, self.powers)[:, None]
        return TransformedConditionals(
            lambda rows: (self.idiosyncratic(means, rows) / sigma, diagonal(rows) / sigma**2),
            lambda rows: columns.transform.log_slope(columns.logs[columns.k][rows], power),
        )

    def _precision_diagonal(self) -> Callable[[Array], Array]:
        """diag Ω⁻¹ at some rows, for every draw. It is tabulated over the draws' range, and checked."""
        c, linked = self.components, self.points.copy()
        if c.spatial:
            linked[:, -1] = link(c, linked[:, -1])
        cell = c.codes[0] if c.balanced or c.factors == 1 else np.arange(c.n)
        if not c.spatial and c.balanced:
            cell = np.zeros(c.n, dtype=int)
        size = int(cell.max()) + 1

        def exact(point: Array) -> Array:
            point = np.append(point[:-1], unlink(c, point[-1])) if c.spatial else point
            return c.at(point).precision_diagonal()[:size]

        table = tabulate_over(exact, linked, 1e-8, most_nodes=int(np.clip(3e7 / size, 125, 3000)))
        probes = linked[:: max(1, len(linked) // 5)]
        if (error := max(np.abs(table(point) / exact(point) - 1).max() for point in probes)) > 1e-3:
            warn(f"The leave-one-out variances of this panel are approximate, to {error:.2%}.")
        basis = table.basis(linked)
        return lambda rows: basis @ table.flat[:, cell[rows]]
