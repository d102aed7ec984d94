"""A cross-section with Student-t errors: its estimate and its leave-one-out densities."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from bayes_mex.checks.modes import rival_details
from bayes_mex.checks.remedies import RESCALE, Remedy
from bayes_mex.components.draws import Draws
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.axes import Axis, linked, tabulate_on
from bayes_mex.numerics.chebyshev import Table
from bayes_mex.numerics.error_series import ErrorSeries
from bayes_mex.numerics.filters import filtered_columns
from bayes_mex.numerics.spatial_regression import SpatialRegression
from bayes_mex.numerics.spatial_sandwich import Sandwich
from bayes_mex.numerics.student_regression import LARGEST_NU, StudentRegression
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications import spatial
from bayes_mex.specifications.cross_section.complete import Complete
from bayes_mex.specifications.model import Model
from bayes_mex.specifications.plan import Plan

if TYPE_CHECKING:
    from bayes_mex.backend.likelihood import Likelihood

_LEAST = 1e-4  # an entry of the filters below this moves a log-density by about as much, and is left out
_COVARIANCES = {
    False: "errors from the observed information",
    True: "a sandwich for unknown heteroskedasticity",
}


class HeavyTailed(Complete):
    @property
    def remedies(self) -> Mapping[str, Remedy]:
        if self._takes_robust:
            return {"skewness": RESCALE}
        other_family = Remedy(f"{RESCALE.text} Or pass robust=True with family='gaussian'.")
        return {"skewness": RESCALE, "unequal_variances": other_family}

    @property
    def _takes_robust(self) -> bool:
        """Only then do the scores keep their mean of zero under unequal variances."""
        return Sandwich(self.regression).hollow

    @cached_property
    def _student(self) -> StudentRegression:
        offset = self.structure.frame.offset
        return StudentRegression(self.regression, 0.0 if offset is None else offset)

    def estimate(self, model: Model, robust: bool, cluster: str | None) -> Estimate:
        if cluster is not None or (robust and not self._takes_robust):
            raise BayesMexError(
                "With family='student', cluster= is not built, and robust=True only for MESS on one network. Use "
                "family='gaussian', where both allow for heavy tails too."
            )
        student, names, problems = self._student, [*model.terms, *self.names, "sigma", "nu"], []
        spatial.refuse_exact_fit(student.first.sigma, self.regression.y)
        best = student.maxima[0]
        root = student.root(best, robust) if best.converged else np.full((len(names),) * 2, np.nan)
        if not best.converged:
            problems.append(
                f"{spatial.no_maximum([*self.names, 'sigma', 'nu'])} Many tied outcomes also make a Student-t "
                "likelihood unbounded: use family='gaussian' for those."
            )
        elif np.isnan(root[-1]).any():
            problems.append(
                f"nu is estimated at its limit, {LARGEST_NU:g}, where it has no standard error: the errors' tails are "
                "no heavier than normal ones. Use family='gaussian'."
            )
        return Estimate.of(
            model,
            dict(zip(names, student.values(best.point), strict=True)),
            root,
            loglik=best.value,
            method=f"maximum likelihood with Student-t errors, with {_COVARIANCES[robust]}",
            robust=robust,
            converged=best.converged,
            problems=problems,
            details=rival_details(
                [replace(end, point=student.phi(end.point)) for end in student.maxima], self.names
            ),
        )

    def table(self, plan: Plan) -> Likelihood | None:
        from bayes_mex.backend.student import StudentTable

        return None if plan.robust else StudentTable(self.structure, self.regression, plan.start)

    def pointwise(self, draws: Draws) -> StudentConditionals:
        beta = draws.matrix(self.structure.terms)
        return StudentConditionals(
            self.regression, draws.matrix(self.names), beta, draws["sigma"], draws["nu"]
        )


class StudentConditionals:
    """log p(y_i | y_-i, θ) as draws by the requested rows, by quadrature over y_i."""

    def __init__(
        self, regression: SpatialRegression, phi: Array, beta: Array, sigma: Array, nu: Array
    ) -> None:
        self._regression, self._sigma, self._nu = regression, sigma, np.array(nu)
        self._axes = [
            Axis.holding(f.link, values) for f, values in zip(regression.filters, phi.T, strict=True)
        ]
        self._points = linked(self._axes, phi.T).T.reshape(phi.shape)
        self._series = ErrorSeries.over(regression, self._axes, phi.mean(axis=0), 1e-7 * sigma.mean())
        self._weights = self._series.weights(self._points, np.linalg.solve(regression.basis, beta.T).T)

    def __call__(self, rows: Array) -> Array:
        return self._integrate(rows, 0)[0] - np.log(self._sigma)[:, None]

    def standardized(self, rows: Array) -> Array:
        """The normal score of each outcome in its conditional law."""
        return ndtri(np.clip(self._integrate(rows, 1)[1], 1e-15, 1 - 1e-15))

    def _integrate(self, units: Array, halvings: int) -> Array:
        from bayes_mex.numerics.student_conditionals import conditionals

        result = np.empty((2, len(self._sigma), len(units)))
        for some in chunks(len(units), 1, 500):
            starts, rows, entries = self._columns(units[some])
            touched, places = np.unique(rows, return_inverse=True)
            series, coefficients = self._series.columns[touched].T, np.ascontiguousarray(entries.flat)
            for part in chunks(len(self._sigma), len(touched), 500_000):  # Ctrl-C waits for a kernel
                errors = self._weights[part] @ series / self._sigma[part, None]
                basis = entries.basis(self._points[part])
                result[:, part, some] = conditionals(
                    errors, basis, coefficients, starts, places, self._nu[part], halvings
                )
        return result

    def _columns(self, units: Array) -> tuple[Array, Array, Table]:
        """These columns of the filters' product, compressed: where each starts, the rows, and a table of entries."""
        filters, n = self._regression.filters, self._regression.n
        ends = [axis.link.inverse(np.array([axis.low, axis.high])) for axis in self._axes]
        corners = [
            filtered_columns(filters, np.array(at), n, units, _LEAST / 10) for at in itertools.product(*ends)
        ]
        pattern = (sum(map(abs, corners[1:]), abs(corners[0])) > _LEAST).tocsc()
        columns = np.repeat(np.arange(len(units)), np.diff(pattern.indptr))

        def entries(phi: Array) -> Array:
            return np.asarray(
                filtered_columns(filters, phi, n, units, _LEAST / 1000)[pattern.indices, columns]
            )

        return pattern.indptr.astype(np.int64), pattern.indices, tabulate_on(self._axes, entries, _LEAST / 10)
