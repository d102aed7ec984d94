"""A balanced static panel with fixed effects: a spatial regression of the deviations that remove them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from bayes_mex.checks.remedies import BY_UNIT, Remedy
from bayes_mex.checks.residuals import Residuals
from bayes_mex.components.draws import Draws
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.filters import Autoregressive, Exponential, Filter, across
from bayes_mex.numerics.regression_table import Surface
from bayes_mex.numerics.spatial_regression import Profile, SpatialRegression
from bayes_mex.numerics.spatial_sandwich import Sandwich
from bayes_mex.numerics.two_way import PeriodMeans
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.missing import Laws
from bayes_mex.specifications import spatial
from bayes_mex.specifications.clusters import Clusters
from bayes_mex.specifications.dynamic_panel.engine import PanelEngine
from bayes_mex.specifications.dynamic_panel.layout import deviations, stacked
from bayes_mex.specifications.model import Model

if TYPE_CHECKING:
    from bayes_mex.backend.regression import Pooling


def _repeated(matrix: Any, copies: int) -> Any:
    return scipy.sparse.csr_array(scipy.sparse.kron(matrix, scipy.sparse.eye_array(copies), format="csr"))


class _RepeatedAutoregressive(Autoregressive):
    """One filter in every period, which needs only that filter's factorisation."""

    def __init__(self, single: Filter, copies: int) -> None:
        super().__init__(_repeated(single.matrix, copies))
        self.single, self.copies, self.bound = single, copies, single.bound

    def solve(self, value: float | Array, x: Array, transpose: bool = False) -> Array:
        return across(self.single.solve, value, x.reshape(self.single.n, -1), transpose).reshape(x.shape)

    def logdet(self, value: float) -> float:
        return self.copies * self.single.logdet(value)

    def logdets(self, values: Iterable[float]) -> list[float]:
        return [self.copies * own for own in self.single.logdets(values)]

    def logdet_derivatives(self, value: float) -> tuple[float, float]:
        first, second = self.single.logdet_derivatives(value)
        return self.copies * first, self.copies * second


def _quasi_likelihood(copies: int, sandwich: Sandwich, profile: Profile, signs: Array | None) -> Array:
    """A root of the covariance under non-normal errors (Lee and Yu 2010), with `copies` deviations a unit.

    Deviations of independent errors are only uncorrelated. Skewness then drops out, and kurtosis enters
    through the variance of each unit's sum of squares.
    """
    regression, k, variance = sandwich.regression, len(profile.coefficients), profile.sigma**2
    meat = np.zeros((k + len(profile.phi) + 1,) * 2)
    meat[:k, :k] = variance * profile.projection.gram
    meat[k:-1, k:-1] = -(variance**2) * profile.hessian
    meat[-1, -1] = 2 * regression.dof * variance**2
    slopes = profile.sigma_slopes / profile.sigma - sandwich.diagonals(profile.phi, signs)
    # Centring in each period shrinks these diagonals by 1 − 2 / n, and σ's own and the squares by 1 − 1 / n.
    share = regression.share
    diagonal = np.column_stack([(2 * share - 1) * slopes, np.full(regression.n, share)]) / share
    sums = (profile.innovations.reshape(-1, copies) ** 2).sum(axis=1) / share
    meat[k:, k:] += (sums.var() / copies - 2 * variance**2) * (diagonal.T @ diagonal)
    return sandwich.root(profile, -np.linalg.inv(profile.hessian) / variance, meat)


class BalancedEngine(PanelEngine):
    """The static panel's usual engine. `MarginalEngine` replaces parts of it."""

    @property
    def remedies(self) -> Mapping[str, Remedy]:
        return {"serial_correlation": BY_UNIT, "changing_variance": BY_UNIT}

    @cached_property
    def regression(self) -> SpatialRegression:
        y, transition = deviations(self.layout.y), self.transition

        def repeated(single: Filter | None) -> Filter | None:
            if single is None:
                return None
            if transition.mess:
                return Exponential(_repeated(single.matrix, y.shape[1]))
            return _RepeatedAutoregressive(single, y.shape[1])

        regressors = stacked(deviations(self.layout.regressors))
        lag, error = repeated(transition.lag), repeated(transition.error)
        means = PeriodMeans(*y.shape) if transition.two_way else None
        return SpatialRegression(y.ravel(), regressors, lag, error, means=means)

    def estimate(self, model: Model, robust: bool, cluster: str | None) -> Estimate:
        frame = self.structure.frame
        clusters = None if cluster is None else Clusters.of(frame, cluster, frame.periods - 1)
        covariance = partial(_quasi_likelihood, frame.periods - 1)
        return spatial.estimate_regression(model, self.regression, robust, covariance, clusters)

    def surface(self, estimate: Estimate) -> Surface:
        return spatial.regression_surface(self.regression, estimate)

    @property
    def pooling(self) -> Pooling | None:
        """The table's axis for random effects."""
        return None

    @property
    def stores_effects(self) -> bool:
        """Whether a posterior holds the unit effects, because its parameters do not give them cheaply."""
        return False

    def laws(self, draws: Draws) -> Laws | None:
        """Of the missing outcomes, given the observed ones."""
        return None

    def innovations(self, draws: Draws, rng: np.random.Generator) -> Array:
        return self.structure.innovations(draws)

    def residuals(self, draw: Draws) -> Residuals | None:
        return Residuals.of(self.structure, draw, self.structure.errors(draw)[:, 0])
