"""Covariances of the spatial regression's estimates, and its heteroskedasticity-robust estimator.

Each score is a'ε + ε'Bε. With β and σ solved out, an estimate's error is a linear map of three
parts: β's error at the true φ, φ's own, and σ's at the true φ. Covariances are returned as roots
F with F F' = cov, because the intercept and α can be too closely correlated for the matrix itself.

Under the two-way transformation the residuals are centred in each period, so a form T has the same value
as T − 1p' for any p. `PeriodMeans.shift` gives the p at which the formulas hold as they stand.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from bayes_mex.numerics import tall
from bayes_mex.numerics.arrays import Array, are_equal, covariance_root
from bayes_mex.numerics.filters import Exponential
from bayes_mex.numerics.optimize import find_root, jacobian
from bayes_mex.numerics.probing import Probes
from bayes_mex.numerics.spatial_regression import Profile, SpatialRegression
from bayes_mex.numerics.two_way import joined_probes


class Sandwich:
    """Roots are ordered β, φ, σ."""

    def __init__(self, regression: SpatialRegression) -> None:
        self.regression = regression
        filters = regression.filters
        shared = len(filters) < 2 or are_equal(filters[0].matrix, filters[1].matrix)
        self._conjugated = not shared
        # Then every T is a weights matrix, with a zero diagonal.
        self.hollow = shared and all(isinstance(f, Exponential) for f in filters)
        self._qml_is_robust = not filters or (self.hollow and regression.means is None)

    @cached_property
    def probes(self) -> Probes:
        matrices, means = [f.matrix for f in self.regression.filters], self.regression.means
        return Probes(matrices) if means is None else joined_probes(matrices, means.units, 64)

    def form(self, index: int, phi: Array, x: Array, transpose: bool = False) -> Array:
        """T x, where −ε'Tε / σ² is the quadratic part of the score of φ[index]."""
        own, error, value = self.regression.filters[index], self.regression.error, float(phi[index])
        if index or not self._conjugated or error is None:
            return own.generator(value, x, transpose)
        if transpose:
            return error.solve(phi[1], own.generator(value, error.apply(phi[1], x, True), True), True)
        return error.apply(phi[1], own.generator(value, error.solve(phi[1], x)))

    def symmetric(self, index: int, phi: Array, x: Array) -> Array:
        """(T + T') x."""
        return self.form(index, phi, x) + self.form(index, phi, x, True)

    def diagonals(self, phi: Array, signs: Array | None = None) -> Array:
        """diag(T − 1p') for each parameter, as columns."""
        return self._diagonals_and_shifts(phi, signs)[0]

    def _diagonals_and_shifts(self, phi: Array, signs: Array | None = None) -> tuple[Array, Array]:
        n, means = self.regression.n, self.regression.means
        diagonals, shifts = np.zeros((2, n, len(phi)))
        for index, own in enumerate(self.regression.filters):
            if not isinstance(own, Exponential) or (index == 0 and self._conjugated):
                diagonals[:, index] = self.probes.diagonal(partial(self.form, index, phi), signs)
            if means:
                outside = self.symmetric(index, phi, np.ones(n)) - 2 * diagonals[:, index]
                shifts[:, index] = means.shift(outside)
        return diagonals - shifts, shifts

    def probing_error(self, phi: Array) -> float:
        """The largest relative error of the diagonals of I + T."""
        if self.hollow:
            return 0.0

        def error(index: int) -> float:
            scale = self.regression.filters[index].scale
            return self.probes.relative_error(lambda x: x + self.form(index, phi, x) / scale)

        return max(map(error, range(len(phi))))

    def linear_parts(self, at: Profile, removed: Array) -> Array:
        """The vectors a of the concentrated moments −ε'(∂ε/∂φ) + ε'Bε, given `removed` = (B + B')ε."""
        eps, parts = at.innovations, np.empty(removed.shape)
        for index in range(len(at.phi)):
            formed = self.form(index, at.phi, eps)
            if index == 0 and self.regression.lag:
                mean = at.directions[:, 0] - at.projection.split(formed)[1]
            else:
                mean, formed = np.zeros_like(eps), formed + self.form(index, at.phi, eps, True)
            formed -= removed[:, index]
            parts[:, index] = formed - at.projection.split(formed)[1] - mean
        return self.regression.means.centred(parts) if self.regression.means else parts

    def root(self, at: Profile, inverse_slope: Array, meat: Array) -> Array:
        """Map the variance of (X'ε, φ's moments, ε'ε) to the estimates."""
        k, d = len(at.coefficients), len(at.phi)
        effect = np.zeros((k + d + 1, k + d + 1))
        effect[:k, :k] = at.projection.inverse
        effect[:, k:-1] = np.vstack([at.coefficient_slopes, np.eye(d), at.sigma_slopes]) @ inverse_slope
        effect[-1, -1] = 1 / (2 * at.sigma * self.regression.dof)
        root = effect @ covariance_root(meat)
        root[:k] = self.regression.basis @ root[:k]
        return root

    def quasi_likelihood(self, at: Profile, signs: Array | None = None) -> Array:
        """The observed information, corrected for the skewness and kurtosis of rows that are independent."""
        n, k, eps, variance = self.regression.n, len(at.coefficients), at.innovations, at.sigma**2
        diagonals = self.diagonals(at.phi, signs)
        linear = at.projection.columns, self.linear_parts(at, np.broadcast_to(0.0, diagonals.shape))
        diagonal = np.column_stack([at.sigma_slopes / at.sigma - diagonals, np.ones(n)])
        meat = np.zeros((k + len(at.phi) + 1,) * 2)
        meat[:k, :k] = variance * at.projection.gram
        meat[k:-1, k:-1] = -(variance**2) * at.hessian
        meat[-1, -1] = 2 * n * variance**2
        squares = eps * eps
        skewed = float(squares @ eps) / n * np.vstack([tall.cross(part, diagonal) for part in linear])
        meat[:-1, k:] += skewed
        meat[k:, :-1] += skewed.T
        meat[k:, k:] += (float(squares @ squares) / n - 3 * variance**2) * (diagonal.T @ diagonal)
        return self.root(at, -np.linalg.inv(at.hessian) / variance, meat)

    def _moments(self, phi: Array) -> Array:
        at = self.regression.profile(phi)
        return at.innovations**2 @ self.diagonals(phi) - at.innovations @ at.directions

    def spread(self, at: Profile) -> Array:
        return 1 / np.sqrt(np.abs(np.diag(at.hessian)))

    def robust_estimate(self, start: Profile) -> tuple[Profile, bool]:
        """Solve the scores with their diagonals removed, which have mean zero whatever the variances."""
        if self._qml_is_robust:
            return start, True
        phi, solved = find_root(self._moments, start.phi, self.spread(start), *self.regression.limits)
        return self.regression.profile(phi), solved

    def robust(self, at: Profile) -> Array:
        """The sandwich of the robust estimate, with each variance replaced by its squared residual."""
        k, d, eps = len(at.coefficients), len(at.phi), at.innovations
        means, share = self.regression.means, self.regression.share
        diagonals, shifts = self._diagonals_and_shifts(at.phi)
        linear = np.column_stack([at.projection.columns, self.linear_parts(at, 2 * diagonals * eps[:, None])])
        errors = eps[:, None] / share**0.5
        terms = np.column_stack([linear * errors, eps**2 - share * at.sigma**2])
        meat = terms.T @ terms
        if d == 0:
            return self.root(at, np.zeros((0, 0)), meat)
        size = np.abs(errors)
        for block in self.probes.blocks():
            x, forms = size * block, []
            for index in range(d):
                formed = self.symmetric(index, at.phi, x) - 2 * diagonals[:, [index]] * x
                if means:
                    formed -= means.shifted(shifts[:, [index]], x)
                forms.append(size * formed)
            meat[k:-1, k:-1] += [[np.vdot(a, b) / 2 for a in forms] for b in forms]
        steps = 1e-3 * np.minimum(self.spread(at), self.regression.room(at.phi))
        slope = at.sigma**2 * at.hessian if self._qml_is_robust else jacobian(self._moments, at.phi, steps)
        return self.root(at, -np.linalg.inv(slope), meat)
