"""The network model with autoregressions, in n-by-n matrices. Nothing here comes from the package.

Each score is written out as a function of all parameters, and differentiated numerically. Parameters are in the
order β, ρ, λ and, where there is one, σ².
"""

import numpy as np
import scipy.stats
from scipy.linalg import block_diag, logm, null_space

from tests.network.dense import Paper, diag, sandwich, sym, trace


class Autoregressions(Paper):
    def at(self, zeta, beta=None, s2=None):
        """Set everything that depends on ζ = (ρ, λ). β and σ² are solved out unless they are given."""
        self.zeta, identity = np.asarray(zeta), np.eye(self.n)
        self.s, self.r = identity - zeta[0] * self.w, identity - zeta[1] * self.m
        self.lagged, unfilter = self.s @ self.y, np.linalg.inv(self.r)
        self.t, self.h = -self.r @ self.w @ np.linalg.inv(self.s) @ unfilter, -self.m @ unfilter
        self.rc = self.r @ self.c
        self.p = self.rc @ np.linalg.solve(self.rc.T @ self.rc, self.rc.T)
        self.q = identity - self.p
        self.dy, self.qz = self.r @ self.lagged, self.q @ self.r @ self.z
        self.beta = np.linalg.solve(self.qz.T @ self.qz, self.qz.T @ self.dy) if beta is None else beta
        self.full = self.dy - self.r @ self.z @ self.beta
        self.v = self.q @ self.full
        self.s2 = self.v @ self.v / self.dof if s2 is None else s2
        return self

    def _hessian(self, scores, with_variance=False):
        """Minus the Jacobian of the scores of β, of ζ and perhaps of σ²."""
        k, theta = self.k, np.r_[self.values, self.s2]

        def every(point):
            self.at(point[k:-1], point[:k], point[-1])
            if not with_variance:
                return np.r_[self.qz.T @ self.v, scores()]
            variance = (self.v @ self.v / self.s2 - self.dof) / (2 * self.s2)
            return np.r_[self.qz.T @ self.v / self.s2, scores(), variance]

        steps = 1e-5 * np.eye(k + 3)[: k + 2 + with_variance]
        hessian = np.column_stack([(every(theta - step) - every(theta + step)) / 2e-5 for step in steps])
        self.at(theta[k:-1])
        return hessian

    def transformed_loglik(self):
        """Of the model for F'y, where F is orthonormal and orthogonal to the dummies (Lee, Liu and Lin 2010)."""
        f = null_space(self.c.T)
        s, r = f.T @ self.s @ f, f.T @ self.r @ f
        errors = r @ (s @ f.T @ self.y - f.T @ self.z @ self.beta)
        return scipy.stats.norm.logpdf(errors, 0, np.sqrt(self.s2)).sum() + np.linalg.slogdet(r @ s)[1]

    def adjustment(self, rho):
        """The integral of tr(P T) from zero to ρ, at the λ that is set."""
        return np.trace(self.p @ self.r @ logm(np.eye(self.n) - rho * self.w).real @ np.linalg.inv(self.r))

    def integrated_loglik(self):
        """With flat priors on the group effects."""
        volume = np.linalg.slogdet(self.rc.T @ self.rc)[1] - np.linalg.slogdet(self.c.T @ self.c)[1]
        squares = self.dof * np.log(2 * np.pi * self.s2) + self.v @ self.v / self.s2
        return np.linalg.slogdet(self.r @ self.s)[1] - (volume + squares) / 2

    def qml_scores(self):
        j = np.eye(self.n) - self.c @ np.linalg.pinv(self.c)
        pulls = np.array([self.t @ self.dy, self.h @ self.full]) @ j @ self.full / self.s2
        return np.array([np.trace(self.t), np.trace(self.h)]) + self.groups / (1 - self.zeta) - pulls

    def direct_scores(self):
        pulls = np.array([self.v @ self.t @ self.dy, self.v @ self.h @ self.v]) / self.s2
        return np.array([trace(self.q, self.t), trace(self.q, self.h)]) - pulls

    def _variances(self):
        """Of the scores, each a'ε + ε'Aε: under normal errors, and what skewness and kurtosis add."""
        q, s2, zero, (mu3, kappa) = self.q, self.s2, np.zeros(self.n), self.moments()
        linear = np.column_stack([self.qz, -q @ self.t @ (self.dy - self.v), zero, zero]) / s2
        forms = [0 * q] * self.k + [-q @ self.t / s2, -q @ self.h @ q / s2, q / (2 * s2**2)]
        diagonals = np.column_stack([np.diag(form) for form in forms])
        normal = s2 * linear.T @ linear + s2**2 * np.array([[trace(a, sym(b)) for b in forms] for a in forms])
        return normal, mu3 * sym(linear.T @ diagonals) + kappa * s2**2 * diagonals.T @ diagonals

    def qml_cov(self):
        normal, extra = self._variances()
        return sandwich(normal, normal + extra)

    def direct_cov(self):
        omega = sum(self._variances())
        omega[self.k, self.k] -= np.trace(self.p @ self.t.T @ self.q @ self.t)
        return sandwich(self._hessian(self.direct_scores, with_variance=True), omega)

    def _transformed_forms(self):
        return self._deflated(self.t - diag(self.t)), self._deflated(self.h)

    def transformed_scores(self):
        return np.array([-self.full @ a @ self.full for a in self._transformed_forms()])

    def transformed_cov(self, groupwise=False):
        forms, squares = self._transformed_forms(), self.v**2
        s = np.diag(self.c @ (self.c.T @ squares / (self.c.sum(axis=0) - 1)) if groupwise else squares)
        linear = np.column_stack([self.qz, *(-sym(a) @ (self.full - self.v) for a in forms)])
        quadratic = [[trace(s @ a, s @ sym(b)) for b in forms] for a in forms]
        omega = linear.T @ s @ linear + block_diag(np.zeros((self.k, self.k)), quadratic)
        return sandwich(self._hessian(self.transformed_scores), omega)

    def _robust_forms(self):
        """Each score is −v'b, where b is A ε plus a constant and A has a zero diagonal. Returns the A and the b."""
        q, shift = self.q, self.level * self.r.sum(axis=1)
        whole = q @ self.t, q @ self.h.T @ q
        forms = [a - q * (np.diag(a) / np.diag(q)) for a in whole]
        return forms, [forms[0] @ (self.dy - shift) + whole[0] @ shift, forms[1] @ (self.full - shift)]

    def robust_scores(self):
        return -np.array(self._robust_forms()[1]) @ self.v

    def robust_cov(self):
        k, q, v = self.k, self.q, self.v
        forms, instruments = self._robust_forms()
        pi = np.linalg.pinv(q * q, 1e-10, hermitian=True)
        s = pi @ v**2
        linear = np.column_stack([self.qz, *(a @ v - b for a, b in zip(forms, instruments, strict=True))])
        omega, spread = linear.T @ (s[:, None] * linear), pi @ ((q * s) @ q) ** 2 @ pi
        leaks = [form @ self.p for form in forms]
        for i, j in np.ndindex(2, 2):
            omega[k + i, k + j] += trace(s[:, None] * forms[i], s[:, None] * sym(forms[j]))
            omega[k + i, k + j] -= trace(s[:, None] * leaks[j].T, s[:, None] * leaks[i])
            omega[k + i, k + j] -= 2 * trace(forms[i] * sym(forms[j]) - leaks[j].T * leaks[i].T, spread)
        return sandwich(self._hessian(self.robust_scores), omega)
