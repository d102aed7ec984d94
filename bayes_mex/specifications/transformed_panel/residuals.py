"""What the errors u = h(y) − Xβ of each draw imply: the effects, and the leave-one-out densities."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_mex.components.probing_errors import warn_of_leave_one_out
from bayes_mex.errors import warn
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.chebyshev import tabulate_over
from bayes_mex.numerics.krylov import conjugate_gradients
from bayes_mex.results.conditional import Conditionals
from bayes_mex.specifications.transformed_panel.components import Components
from bayes_mex.specifications.transformed_panel.estimator import Likelihood
from bayes_mex.specifications.transformed_panel.expansion import Expansion

# The residual at which to stop, and the most steps. A probed factor is so costly that more steps are worth a try.
_ITERATIONS, _PROBED_ITERATIONS = (1e-9, 200), (1e-5, 1_000)


class TransformedConditionals(Conditionals):
    """Normal on the transformed scale, with the Jacobian that makes them densities of y."""

    def __init__(
        self, moments: Callable[[Array], tuple[Array, Array]], jacobian: Callable[[Array], Array]
    ) -> None:
        super().__init__(moments)
        self._jacobian = jacobian

    def __call__(self, rows: Array) -> Array:
        return super().__call__(rows) + self._jacobian(rows)


def _iterated(
    c: Components, points: Array, sums: Array, rng: np.random.Generator | None
) -> tuple[Array, bool]:
    """`Covariance.effects` for a column of sums at each point, and whether conjugate gradients found them all.

    A factorisation for each draw would take ten times as long. With Θ the ratios, the effects are Θ w for
    (Θ Z'Z Θ + S'S) w = Θ Z'u, and noise with that matrix as its covariance on the right makes w a draw.
    """
    assert c.spatial is not None
    spatial, units, values = c.spatial.for_blocks, c.sizes[0], points[:, -1]
    ratios, target = np.repeat(c.ratios(points).T, c.sizes, axis=0), np.zeros(sums.shape)
    if rng:
        sums, target = (
            sums + c.dummies.T @ rng.standard_normal((c.n, len(points))),
            rng.standard_normal(sums.shape),
        )
        target[:units] = spatial.apply(values, target[:units], transpose=True)
    target += ratios * sums
    diagonal = 1 + ratios**2 * np.concatenate(c.counts)[:, None]

    def times(x: Array) -> Array:
        product = ratios * (c.meetings @ (ratios * x))
        product[:units] += spatial.apply(values, spatial.apply(values, x[:units]), transpose=True)
        product[units:] += x[units:]
        return product

    inverse = c.rough_inverses(ratios[0], values)

    def precondition(x: Array) -> Array:
        return np.vstack([inverse(x[:units]), x[units:] / diagonal[units:]]) if inverse else x / diagonal

    floor, most = _PROBED_ITERATIONS if c.spatial.is_probed else _ITERATIONS
    found = conjugate_gradients(times, target, precondition, 0.0, floor, most)
    return ratios * found.values, bool(found.settled.all())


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
        pending = np.ones(len(effects), dtype=bool)
        if self.components.spatial:
            for part in self.components.spatial.batches(len(effects), self.components.n, 500_000):
                found, solved = _iterated(self.components, self.points[part], effects[part].T, rng)
                if solved:
                    effects[part], pending[part] = found.T, False
        for at in np.flatnonzero(pending):
            effects[at] = self.components.at(self.points[at]).effects(effects[at, :, None], rng)[:, 0]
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
            linked[:, -1] = c.spatial.link(linked[:, -1])
        cell = c.codes[0] if c.balanced or c.factors == 1 else np.arange(c.n)
        if not c.spatial and c.balanced:
            cell = np.zeros(c.n, dtype=int)
        size = int(cell.max()) + 1

        def exact(point: Array) -> Array:
            point = np.append(point[:-1], c.spatial.link.inverse(point[-1])) if c.spatial else point
            return c.at(point).precision_diagonal()[:size]

        tolerance = 1e-8
        if c.spatial and c.spatial.is_probed:
            tolerance = 1e-5  # the probed variances have no more digits
            warn_of_leave_one_out(c.at(np.median(self.points, axis=0)).first)
        table = tabulate_over(exact, linked, tolerance, most_nodes=int(np.clip(3e7 / size, 125, 3000)))
        probes = linked[:: max(1, len(linked) // 5)]
        if (error := max(np.abs(table(point) / exact(point) - 1).max() for point in probes)) > 1e-3:
            warn(f"The leave-one-out variances of this panel are approximate, to {error:.2%}.")
        basis = table.basis(linked)
        return lambda rows: basis @ table.flat[:, cell[rows]]
