"""A cross-section whose missing outcomes are integrated out: its estimate, their laws, and leave-one-out."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from bayes_mex.checks.modes import rival_details
from bayes_mex.checks.remedies import RESCALE, Remedy
from bayes_mex.components.draws import Draws
from bayes_mex.errors import BayesMexError, warn
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.chebyshev import Table, tabulate_over
from bayes_mex.numerics.incomplete_regression import Gaps, IncompleteRegression, Solved
from bayes_mex.numerics.probing import TOLERATED, Probes
from bayes_mex.numerics.regression_table import Surface
from bayes_mex.results.conditional import Conditionals, weighted_table
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.missing import Laws
from bayes_mex.specifications import spatial
from bayes_mex.specifications.cross_section.complete import Complete
from bayes_mex.specifications.model import Model

_METHOD = "maximum likelihood of the observed outcomes, with errors from the observed information"


class Incomplete(Complete):
    @property
    def remedies(self) -> Mapping[str, Remedy]:
        return dict.fromkeys(("tails", "skewness", "unequal_variances"), RESCALE)

    @property
    def plain_sigma(self) -> float:
        return self._marginal.sigma(0 * self.regression.scale)

    @cached_property
    def _marginal(self) -> IncompleteRegression:
        frame = self.structure.frame
        assert frame.unseen is not None
        return IncompleteRegression(
            self.regression, 0.0 if frame.offset is None else frame.offset, frame.unseen
        )

    def estimate(self, model: Model, robust: bool, cluster: str | None) -> Estimate:
        if robust or cluster is not None:
            raise BayesMexError(
                "robust=True and cluster= are not built for missing outcomes, which are integrated out under one "
                "variance. Leave them out, or pass missing='drop', which biases the spatial terms towards zero."
            )
        marginal, regression = self._marginal, self.regression
        spatial.refuse_exact_fit(self.plain_sigma, regression.y)
        best = marginal.maxima[0]
        beta, sigma = regression.basis @ marginal.slice(best.point).ridge, marginal.sigma(best.point)
        spatial.refuse_exact_fit(sigma, regression.y)
        values = np.r_[beta, best.point, sigma]
        return Estimate.of(
            model,
            dict(zip([*model.terms, *self.names, "sigma"], values, strict=True)),
            marginal.root(best) if best.converged else np.full((len(values),) * 2, np.nan),
            loglik=marginal.loglik(best.point),
            method=_METHOD,
            converged=best.converged,
            problems=[] if best.converged else [spatial.no_maximum(self.names)],
            details=rival_details(marginal.maxima, self.names),
        )

    def surface(self, estimate: Estimate) -> Surface:
        return Surface(self._marginal.slice, self.regression.basis, self._marginal.dof)

    def _tabulated(self, draws: Draws, columns: Callable[[Array, Solved], Array]) -> tuple[Table, Array]:
        """A table over φ of columns that go with the weights of `Solved`, and those weights for each draw."""
        phi, unit, k = draws.matrix(self.names), float(draws["sigma"].mean()), len(self.regression.basis)
        ridge = tabulate_over(lambda point: self._marginal.slice(point).ridge, phi, 1e-7 * unit)
        offsets = ridge(phi) - np.linalg.solve(self.regression.basis, draws.matrix(self.structure.terms).T).T
        table = tabulate_over(
            lambda point: columns(point, self._marginal.solved(point)),
            phi,
            1e-7 * np.r_[unit, np.full(k, 0.1)],
        )
        return table, np.column_stack([np.ones(len(phi)), offsets])

    def pointwise(self, draws: Draws) -> Conditionals:
        regression, phi = self.regression, draws.matrix(self.names)

        def pulls(point: Array, at: Solved) -> Array:
            alpha, tau = regression.split(point)
            columns = regression.whiten(tau, at.errors, transpose=True)
            return regression.lag.apply(alpha, columns, transpose=True) if regression.lag else columns

        def without_gaps(point: Array) -> Callable[[Array], Array]:
            gaps = self._marginal.gaps(point)
            return lambda x: gaps.split(x)[1]

        table, weights = self._tabulated(draws, pulls)
        diagonal = spatial.precision_diagonal(
            regression.lag, regression.error, phi, regression.n, without_gaps
        )
        of_every_row = Conditionals.from_tables(table, diagonal, phi, weights, draws["sigma"])
        seen = self.structure.frame.in_table_order(np.arange(regression.n))
        return Conditionals(lambda rows: of_every_row.moments(seen[rows]))

    def laws(self, draws: Draws) -> Laws:
        marginal, phi = self._marginal, draws.matrix(self.names)
        shifts, weights = self._tabulated(draws, lambda _, at: at.shifts)
        farthest = marginal.gaps(phi[np.abs(phi).sum(axis=1).argmax()])
        probes = Probes([farthest.gram], colours=128)
        if (error := probes.relative_error(farthest.solve)) > TOLERATED:
            warn(
                f"In this large, tangled network the missing outcomes' variances are approximate, to {error:.2%}."
            )
        logs = tabulate_over(lambda point: np.log(probes.diagonal(marginal.gaps(point).solve)), phi, 1e-6)
        stand_ins, polynomials = self.regression.y[marginal.unseen], logs.basis(phi)

        def moments(rows: Array) -> tuple[Array, Array]:
            means = stand_ins[rows] - weighted_table(shifts, rows, phi, weights)
            return means, draws["sigma"][:, None] * np.exp(polynomials @ logs.flat[:, rows] / 2)

        return moments

    def innovations(self, draws: Draws, rng: np.random.Generator) -> Array:
        """With a draw of the missing outcomes, whose share of the errors is that of fresh noise."""
        phi, everyone = draws.matrix(self.names), np.arange(self.regression.n)
        table, weights = self._tabulated(draws, lambda _, at: at.errors)
        errors = weighted_table(table, everyone, phi, weights).T / draws["sigma"]
        # That share is small in the observed rows, so the mean of the draws serves for all.
        noise = rng.standard_normal(errors.shape)
        errors += noise - self._marginal.gaps(phi.mean(axis=0)).split(noise)[1]
        return self.structure.frame.in_table_order(errors).T

    def errors(self, draw: Draws) -> tuple[Array, Callable[[Sparse], float]]:
        """With the missing outcomes at their means."""
        at = self._marginal.solved(draw.matrix(self.names)[0])
        coefficients = np.linalg.solve(self.regression.basis, draw.matrix(self.structure.terms)[0])
        return at.errors @ np.r_[1.0, at.coefficients - coefficients], functools.partial(_trace, at.gaps)


def _trace(gaps: Gaps, matrix: Sparse) -> float:
    inner = gaps.columns.T @ (matrix @ gaps.columns)
    return float(Probes([gaps.gram]).diagonal(lambda x: gaps.solve(inner @ x)).sum())
