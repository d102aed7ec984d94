"""A structure whose missing outcomes or random unit effects are integrated out: what its results need."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_mex.checks.modes import rival_details
from bayes_mex.components.draws import Draws
from bayes_mex.components.structure import Structure
from bayes_mex.errors import warn
from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import Table, tabulate_over
from bayes_mex.numerics.marginal_regression import MarginalRegression, Solved
from bayes_mex.numerics.nuisance import Nuisance, Pattern
from bayes_mex.numerics.optimize import Maximum
from bayes_mex.numerics.probing import TOLERATED, Operator, Probes
from bayes_mex.numerics.regression_table import Surface
from bayes_mex.results.conditional import Conditionals, weighted_table
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.missing import Laws
from bayes_mex.specifications import spatial

if TYPE_CHECKING:
    from bayes_mex.specifications.model import Model


class Integrated:
    """`names` are those of the filters' parameters. `two_way` is as in `MarginalRegression`."""

    def __init__(self, structure: Structure, two_way: bool = False) -> None:
        frame, self.structure = structure.frame, structure
        self.names = [process.name for process in structure.filters]
        effects = "random" if structure.random else "fixed" if structure.fixed else "none"
        unseen = np.zeros(0, dtype=int) if frame.unseen is None else frame.unseen
        self.pattern = Pattern(frame.units, frame.periods, unseen, effects, frame.noise)
        offset = 0.0 if frame.offset is None else frame.offset
        self.regression = MarginalRegression(
            frame.y, frame.regressors, self.pattern, structure.lag, structure.error, offset, two_way
        )

    @property
    def plain_sigma(self) -> float:
        """The root-mean-square residual of least squares without any filter."""
        return self.regression.sigma(0 * self.regression.scale)

    def maximum(self) -> Maximum:
        """The highest."""
        spatial.refuse_exact_fit(self.plain_sigma, self.regression.y)
        return self.regression.maxima[0]

    def estimate(
        self,
        model: Model,
        method: str,
        root: Array | None = None,
        problems: tuple[str, ...] = (),
        details: Mapping[str, Any] | None = None,
        robust: bool = False,
    ) -> Estimate:
        """Maximum likelihood. Without a `root`, the errors come from the observed information."""
        regression = self.regression
        best, names = self.maximum(), list(self.structure.parameters)
        params = dict(zip(names, regression.values(best.point), strict=True))
        spatial.refuse_exact_fit(params["sigma"], regression.y)
        if not best.converged:
            root, problems = (
                np.full((len(names),) * 2, np.nan),
                (spatial.no_maximum(self.names or ["the variances"]),),
            )
        elif self.pattern.random:
            problems += spatial.settle_at_zero(params, names[-1])
        return model.estimate_class.of(
            model,
            params,
            regression.root(best) if root is None else root,
            loglik=regression.loglik(best.point),
            method=method,
            converged=best.converged,
            robust=robust,
            problems=problems,
            details={**(details or {}), **rival_details(regression.maxima, self.names)},
        )

    def surface(self) -> Surface:
        """With any pooling first, as a table has it."""
        regression = self.regression
        return Surface(
            lambda phi: regression.slice(np.roll(phi, -int(self.pattern.random))),
            regression.basis,
            self.pattern.dof,
        )

    def pooling(self, values: Any, xp: Algebra = NUMERIC) -> Any:
        """The coordinate x of random effects, from parameters by name."""
        ratio = values[self.structure.random[0].scale_name] / values["sigma"]
        return xp.arcsinh(xp.asarray(math.sqrt(self.pattern.periods)) * ratio)

    def points(self, draws: Draws) -> Array:
        """φ, a row for each draw."""
        phi = draws.matrix(self.names)
        return np.column_stack([phi, self.pooling(draws)]) if self.pattern.random else phi

    def tabulated(self, draws: Draws, columns: Callable[[Array, Solved], Array]) -> tuple[Table, Array]:
        """A table over φ of columns that go with the weights of `Solved`, and those weights for each draw."""
        regression, phi, unit = self.regression, self.points(draws), float(draws["sigma"].mean())
        ridge = tabulate_over(lambda point: regression.slice(point).ridge, phi, 1e-7 * unit)
        offsets = ridge(phi) - np.linalg.solve(regression.basis, draws.matrix(self.structure.terms).T).T
        tolerance = 1e-7 * np.r_[unit, np.full(len(regression.basis), 0.1)]
        table = tabulate_over(lambda point: columns(point, regression.solved(point)), phi, tolerance)
        return table, np.column_stack([np.ones(len(phi)), offsets])

    @cached_property
    def probes(self) -> Probes | None:
        """Over the units. Without a filter or noise, no operator ties two of them."""
        matrices = [own.matrix for own in self.regression.filters]
        matrices += self.pattern.noise.spreads if self.pattern.noise else []
        return Probes(matrices, colours=128) if matrices else None

    def diagonal(self, operator: Operator) -> Array:
        """Of an operator on the units."""
        return (
            self.probes.diagonal(operator)
            if self.probes
            else operator(np.ones((self.pattern.units, 1)))[:, 0]
        )

    def _pulled(self, phi: Array, errors: Array) -> Array:
        """A' times errors."""
        regression = self.regression
        return regression.apply(
            regression.lag, phi, regression.apply(regression.error, phi, errors, True), True
        )

    def _precision(self, phi: Array, nuisance: Nuisance, period: int, x: Array) -> Array:
        """One period's block of the observed outcomes' precision, over σ⁻²."""
        regression = self.regression
        filtered = regression.apply(regression.error, phi, regression.apply(regression.lag, phi, x))
        return self._pulled(phi, nuisance.left_in(period, filtered))

    def pointwise(self, draws: Draws) -> Conditionals:
        regression, phi, pattern = self.regression, self.points(draws), self.pattern
        count, distinct = len(regression.y), pattern.periods if len(pattern.unseen) else 1

        def precisions(point: Array) -> Array:
            nuisance = regression.nuisance(point)
            blocks = [self.diagonal(partial(self._precision, point, nuisance, t)) for t in range(distinct)]
            return np.broadcast_to(np.column_stack(blocks), (pattern.units, pattern.periods)).ravel()

        if self.probes and not self.probes.exact:
            centre = phi.mean(axis=0)
            operator = partial(self._precision, centre, regression.nuisance(centre), 0)
            spatial.warn_of_probed_variances(self.probes.relative_error(operator))
        table, weights = self.tabulated(draws, lambda point, at: self._pulled(point, at.errors[:count]))
        diagonal = tabulate_over(precisions, phi, 1e-7)
        of_every_row = Conditionals.from_tables(table, diagonal, phi, weights, draws["sigma"])
        seen = self.structure.frame.in_table_order(np.arange(count))
        return Conditionals(lambda rows: of_every_row.moments(seen[rows]))

    def laws(self, draws: Draws) -> Laws:
        """Of the missing outcomes, given the observed ones."""
        regression, phi, unseen = self.regression, self.points(draws), self.pattern.unseen
        shifts, weights = self.tabulated(draws, lambda _, at: at.shifts[: len(unseen)])
        farthest = regression.nuisance(phi[np.abs(phi).sum(axis=1).argmax()])
        probes = Probes([farthest.gram], colours=128)
        if (error := probes.relative_error(farthest.solve)) > TOLERATED:
            warn(
                f"In this large, tangled network the missing outcomes' variances are approximate, to {error:.2%}."
            )

        def log_variances(point: Array) -> Array:
            return np.log(probes.diagonal(regression.nuisance(point).solve)[: len(unseen)])

        logs = tabulate_over(log_variances, phi, 1e-6)
        stand_ins, polynomials = regression.y[unseen], logs.basis(phi)

        def moments(rows: Array) -> tuple[Array, Array]:
            means = stand_ins[rows] - weighted_table(shifts, rows, phi, weights)
            return means, draws["sigma"][:, None] * np.exp(polynomials @ logs.flat[:, rows] / 2)

        return moments

    def innovations(self, draws: Draws, rng: np.random.Generator) -> Array:
        """With a draw of all that was integrated out, whose share of the errors is that of fresh noise."""
        phi, pattern, count = self.points(draws), self.pattern, len(self.regression.y)
        table, weights = self.tabulated(draws, lambda _, at: at.errors[:count])
        errors = weighted_table(table, np.arange(count), phi, weights).T / draws["sigma"]
        # That share changes little with φ, so the mean of the draws serves for all.
        nuisance = self.regression.nuisance(phi.mean(axis=0))
        noise = rng.standard_normal((count + pattern.shocks, len(draws)))
        errors += nuisance.times(nuisance.fit(noise))[:count]
        sums = noise[:count].reshape(pattern.units, pattern.periods, -1).sum(axis=1)
        errors += np.repeat(pattern.mean_share * sums, pattern.periods, axis=0)
        return self.structure.frame.in_table_order(errors).T

    def errors(self, draw: Draws) -> tuple[Array, Callable[[Operator], float] | None]:
        """The `errors` and `gaps` of `Residuals.of`, with the missing outcomes at their means."""
        regression, count = self.regression, len(self.regression.y)
        at = regression.solved(self.points(draw)[0])
        coefficients = np.linalg.solve(regression.basis, draw.matrix(self.structure.terms)[0])
        errors = at.errors[:count] @ np.r_[1.0, at.coefficients - coefficients]
        return errors, partial(_trace, at.nuisance, count) if len(self.pattern.unseen) else None

    def shares(self, draw: Draws) -> Array | float:
        """What any noise leaves of each residual's variance."""
        if self.pattern.noise is None:
            return 1.0

        def left(regression: MarginalRegression) -> Array:
            nuisance, periods = regression.nuisance(self.points(draw)[0]), range(self.pattern.periods)
            return np.column_stack([self.diagonal(partial(nuisance.left_in, t)) for t in periods]).ravel()

        return np.asarray(
            np.clip(left(self.regression) / np.maximum(left(self.regression.with_noise(None)), 1e-9), 0, 1)
        )


def _trace(nuisance: Nuisance, count: int, operator: Operator) -> float:
    """tr(B P), for the operator B on the first `count` errors and the projection P on the nuisance."""

    def fitted(coefficients: Array) -> Array:
        errors = nuisance.times(coefficients)
        errors[:count], errors[count:] = operator(errors[:count]), 0.0
        return nuisance.fit(errors)

    return float(Probes([nuisance.gram], rows=count).diagonal(fitted).sum())
