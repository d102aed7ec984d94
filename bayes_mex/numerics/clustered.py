"""The spatial regression's covariance when errors are correlated within clusters, and independent between them.

Each moment is a'ε − ε'Tε. With q_cd = ε_c' T_cd ε_d, a cluster contributes a_c'ε_c − q_cc, and each pair of
clusters q_cd + q_dc. Clustering the scores alone would miss half of the pairs' part. Under the two-way
transformation T stands for T − 1p', as in `spatial_sandwich`.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.groups import Groups
from bayes_mex.numerics.optimize import find_root, jacobian
from bayes_mex.numerics.probing import Probes
from bayes_mex.numerics.spatial_regression import Profile
from bayes_mex.numerics.spatial_sandwich import Sandwich
from bayes_mex.numerics.two_way import PeriodMeans, joined_probes


class Forms(NamedTuple):
    """B is the part of T within clusters. Columns are the parameters φ."""

    within: Array  # B ε
    symmetric: Array  # (B + B') ε
    between: Array  # the covariance of the moments' parts that join two clusters


class Clustered(NamedTuple):
    root: Array
    bias: Array  # of each φ in standard errors, where the data show that links within clusters cause one


class ClusterSandwich:
    def __init__(self, sandwich: Sandwich, clusters: Groups) -> None:
        self.sandwich, self.regression, self.clusters = sandwich, sandwich.regression, clusters
        links = [clusters.total(clusters.total(abs(f.matrix)).T).T for f in self.regression.filters]
        self.probes: Probes | None = None
        if links and self.regression.means:
            self.probes = joined_probes(links, clusters.count, 128, clusters.n)
        elif links:
            self.probes = Probes(links, 128, clusters.n)

    def _blocks(self, signs: Array | None) -> Iterator[Array]:
        """The clusters' probes, with a row for each of the regression's."""
        for block in self.probes.blocks(signs) if self.probes else ():
            yield block[self.clusters.codes]

    def _shifts(self, means: PeriodMeans, phi: Array, signs: Array | None) -> Array:
        """p for each parameter, as columns."""
        shifts = np.empty((self.regression.n, len(phi)))
        for index in range(len(phi)):
            outside = self.sandwich.symmetric(index, phi, np.ones(self.regression.n))
            for probes in self._blocks(signs):
                outside -= np.einsum("ij,ij->i", probes, self.sandwich.symmetric(index, phi, probes))
            shifts[:, index] = means.shift(outside, self.clusters)
        return shifts

    def forms(self, at: Profile, signs: Array | None = None, whole: bool = True) -> Forms:
        """Without `whole`, only `within` is computed."""
        eps, count, total = at.innovations[:, None], len(at.phi), self.clusters.total
        within, symmetric = np.zeros((2, len(eps), count))
        between, means = np.zeros((count, count)), self.regression.means
        if means:
            shifts = self._shifts(means, at.phi, signs)
            within -= means.total(shifts * eps, self.clusters)
            symmetric -= means.shifted(shifts, eps, self.clusters)
        for probes in self._blocks(signs):
            pairs = []
            for index in range(count):
                formed = self.sandwich.form(index, at.phi, eps * probes)
                within[:, index] += np.einsum("ij,ij->i", probes, formed)
                if whole:
                    formed = formed + self.sandwich.form(index, at.phi, eps * probes, True)
                    symmetric[:, index] += np.einsum("ij,ij->i", probes, formed)
                    if means:
                        formed -= means.shifted(shifts[:, [index]], eps * probes)
                    pairs.append(total(eps * formed))
            if whole:
                between += [[np.vdot(a, b) / 2 for a in pairs] for b in pairs]
        own = total(eps * within)
        return Forms(within, symmetric, between - 2 * own.T @ own)

    def _meat(self, at: Profile, forms: Forms, removed: Array, own: Array | float) -> Array:
        """`own` is what each cluster adds to the moments of φ besides their linear parts."""
        k, eps = len(at.coefficients), at.innovations
        linear = np.column_stack([at.projection.columns, self.sandwich.linear_parts(at, removed)])
        squares = eps**2 - self.regression.share * at.sigma**2
        terms = self.clusters.total(np.column_stack([linear * eps[:, None], squares]))
        terms[:, k:-1] += own
        meat = terms.T @ terms
        meat[k:-1, k:-1] += forms.between
        return meat

    def quasi_likelihood(self, at: Profile, signs: Array | None = None) -> Clustered:
        """The QML estimate's covariance. It is consistent only if links within clusters carry no correlation."""
        forms, eps, k = self.forms(at, signs), at.innovations[:, None], len(at.coefficients)
        mean_diagonal = self.regression.logdet_derivatives(at.phi)[:, 0] / self.regression.dof
        own = self.clusters.total(eps * (mean_diagonal * eps - forms.within))
        meat = self._meat(at, forms, np.zeros_like(forms.within), own)
        excess, noise = np.abs(own.sum(axis=0)), np.sqrt(len(own)) * own.std(axis=0)
        bias = np.where(excess > 2.5 * noise, excess / np.sqrt(np.diag(meat)[k:-1]), 0.0)
        return Clustered(self.sandwich.root(at, -np.linalg.inv(at.hessian) / at.sigma**2, meat), bias)

    def is_singular(self, at: Profile) -> bool:
        """Whether the clusters' sums leave some combination of the coefficients without any variance."""
        products = at.projection.columns * at.innovations[:, None]
        scale = np.linalg.norm(products, axis=0)
        sums = self.clusters.total(products) / np.where(scale > 0, scale, 1)
        too_few = self.clusters.count <= len(at.coefficients) + len(at.phi) + 1
        return too_few or bool((np.linalg.eigvalsh(sums.T @ sums) < 1e-12).any())

    def _moments(self, phi: Array) -> Array:
        at = self.regression.profile(phi)
        return at.innovations @ (self.forms(at, whole=False).within - at.directions)

    def robust_estimate(self, start: Profile) -> tuple[Profile, bool]:
        """Solve the scores less their parts within clusters, which have mean zero whatever happens there."""
        if not len(start.phi):
            return start, True
        phi, solved = find_root(
            self._moments, start.phi, self.sandwich.spread(start), *self.regression.limits
        )
        return self.regression.profile(phi), solved

    def robust(self, at: Profile, signs: Array | None = None) -> Clustered:
        forms = self.forms(at, signs)
        steps = 1e-3 * np.minimum(self.sandwich.spread(at), self.regression.room(at.phi))
        slope = jacobian(self._moments, at.phi, steps) if len(steps) else np.zeros((0, 0))
        meat = self._meat(at, forms, forms.symmetric, 0.0)
        return Clustered(self.sandwich.root(at, -np.linalg.inv(slope), meat), np.zeros(len(steps)))
