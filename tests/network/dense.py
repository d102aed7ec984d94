"""The formulas of Yang, Doğan and Taşpınar (2025) with n-by-n matrices, as printed but for the misprints.

Nothing here comes from the package. Parameters are in the order β, α, τ and, where there is one, σ².
"""

import numpy as np
import scipy.optimize
from scipy.linalg import block_diag, expm


def sym(a):
    return a + a.T


def diag(a):
    return np.diag(np.diag(a))


def trace(a, b):
    """tr(A B)."""
    return np.sum(a * b.T)


class Paper:
    def __init__(self, y, z, group, w, m):
        self.y, self.z, self.w, self.m = y, z, w, m
        self.c = (group[:, None] == np.unique(group)).astype(float)
        self.n, self.groups = self.c.shape
        self.dof, self.k = self.n - self.groups, z.shape[1]

    def at(self, zeta):
        """Set everything that depends on ζ = (α, τ), with β and σ² solved out."""
        self.zeta, (alpha, tau) = np.asarray(zeta), zeta
        self.r, self.lagged = expm(tau * self.m), expm(alpha * self.w) @ self.y
        self.t = self.r @ self.w @ expm(-tau * self.m)
        c = self.r @ self.c
        self.p = c @ np.linalg.solve(c.T @ c, c.T)
        self.q = np.eye(self.n) - self.p
        self.rz, self.dy = self.r @ self.z, self.r @ self.lagged
        self.qz = self.q @ self.rz
        self.beta = np.linalg.solve(self.qz.T @ self.qz, self.qz.T @ self.dy)
        self.full = self.dy - self.rz @ self.beta
        self.v = self.q @ self.full
        self.s2 = self.v @ self.v / self.dof
        self.ydot = self.r @ (self.w @ self.lagged)
        return self

    def solve(self, scores, start):
        found = scipy.optimize.root(lambda zeta: getattr(self.at(zeta), scores)(), start, tol=1e-12)
        assert np.abs(found.fun).max() < 1e-7
        return self.at(found.x)

    @property
    def values(self):
        return np.r_[self.beta, self.zeta]

    def loglik(self):
        """(3.10)."""
        return -self.dof / 2 * (np.log(2 * np.pi * self.s2) + 1) - self.groups * self.zeta.sum()

    def qml_scores(self):
        """(3.14)."""
        return -np.array([self.v @ self.ydot, self.v @ self.m @ self.full]) / self.s2 - self.groups

    def moments(self):
        """(3.12) and (3.13), which are also (4.19) and (4.22)."""
        q, v = self.q, self.v
        kappa = (np.sum(v**4) - 3 * self.s2**2 * np.sum((q**2).sum(axis=1) ** 2)) / (
            self.s2**2 * np.sum(q**4)
        )
        return np.sum(v**3) / np.sum(q**3), kappa

    def qml_cov(self):
        """Theorem 3.2."""
        k, s2, j = self.k, self.s2, np.eye(self.n) - self.c @ np.linalg.pinv(self.c)
        (mu3, kappa), jw, jm = self.moments(), j @ self.t, j @ self.m
        jz, eta = j @ self.rz, j @ self.r @ self.w @ self.z @ self.beta
        psi, extra = np.zeros((2, k + 3, k + 3))
        psi[:k, :k], psi[k, :k] = jz.T @ jz / s2, -eta @ jz / s2
        psi[k, k] = eta @ eta / s2 + trace(jw, sym(jw))
        psi[k + 1, k : k + 2] = trace(jw, sym(jm)), trace(jm, sym(jm))
        psi[k + 2, k:] = self.groups / s2, self.groups / s2, self.dof / (2 * s2**2)
        dw, dm, dj = np.diag(jw), np.diag(jm), np.diag(j)
        extra[k, :k], extra[k + 1, :k] = -mu3 / s2**2 * dw @ jz, -mu3 / s2**2 * dm @ jz
        extra[k, k] = 2 * mu3 / s2**2 * dw @ eta + kappa * dw @ dw
        extra[k + 1, k : k + 2] = mu3 / s2**2 * dm @ eta + kappa * dw @ dm, kappa * dm @ dm
        extra[k + 2, k:] = kappa / (2 * s2) * np.array([-dw @ dj, -dm @ dj, dj @ dj / (2 * s2)])
        psi, extra = (np.tril(a) + np.tril(a, -1).T for a in (psi, extra))
        return sandwich(psi, psi + extra)

    def _deflated(self, a):
        j = self.q
        return j @ a - diag(j @ a) @ np.linalg.inv(diag(j)) @ j

    def transformed_scores(self):
        """(3.18)."""
        forms = self._deflated(self.t - diag(self.t)), self._deflated(self.m)
        return np.array([-self.full @ a @ self.full for a in forms])

    def transformed_cov(self, groupwise=False, printed=False):
        """Theorem 3.4, (3.26) and Remark 1. Unless `printed`, with the term that (3.24) drops as negligible."""
        k, j, m, v, y = self.k, self.q, self.m, self.full, self.ydot
        wd, md = self._deflated(self.t - diag(self.t)), self._deflated(m)
        dot = m @ self.t - self.t @ m
        h = np.zeros((k + 2, k + 2))
        h[:k] = np.column_stack([self.qz.T @ self.qz, -self.qz.T @ y, -self.rz.T @ sym(j @ m) @ v])
        last = v @ (m.T @ wd + wd @ m + self._deflated(dot - diag(dot))) @ v
        h[k] = np.r_[-v @ sym(wd) @ self.rz, y @ sym(wd) @ v, last]
        h[k + 1] = np.r_[-v @ sym(md) @ self.rz, y @ sym(md) @ v, v @ sym(md) @ m @ v]
        s = np.diag(self.c @ (self.c.T @ self.v**2 / (self.c.sum(axis=0) - 1)) if groupwise else self.v**2)
        quadratic = [[trace(s @ a, s @ sym(b)) for b in (wd, md)] for a in (wd, md)]
        effects = (v - self.v) * (not printed)
        linear = np.column_stack([self.qz, -sym(wd) @ effects, -sym(md) @ effects])
        return sandwich(h, linear.T @ s @ linear + block_diag(np.zeros((k, k)), quadratic))

    def direct_scores(self):
        """(4.10)."""
        pulls = np.array([self.ydot @ self.v, self.v @ self.m @ self.v]) / self.s2
        return np.array([trace(self.q, self.t), trace(self.q, self.m)]) - pulls

    def direct_cov(self):
        """Theorems 4.2 and 4.3."""
        k, s2, q, p, m, v, z = self.k, self.s2, self.q, self.p, self.m, self.v, self.qz
        y, y2, s = q @ self.ydot, q @ self.r @ self.w @ self.w @ self.lagged, np.sqrt(self.s2)
        h, omega = np.zeros((2, k + 3, k + 3))
        h[:k] = np.column_stack([z.T @ z, -z.T @ y, -z.T @ sym(m) @ v, z.T @ v / s2]) / s2
        h[k, k:] = (y2 @ v + y @ y) / s2, y @ sym(m) @ v / s2, -y @ v / s2**2
        b = q @ m - p @ m.T
        h[k + 1, k + 1 :] = v @ b.T @ sym(m) @ v / s2 + np.trace(q @ m @ p @ sym(m)), -v @ m @ v / s2**2
        h[k + 2, k + 2] = -self.dof / (2 * s2**2) + v @ v / s2**3
        h = np.triu(h) + np.triu(h, 1).T
        h[k, k + 1] += np.trace(p @ sym(m) @ q @ self.t)
        mu3, kappa = self.moments()
        rho, q2, q4 = mu3 / s**3, q @ self.t, q @ m @ q
        eta = q @ self.r @ self.w @ np.linalg.solve(self.r, self.dy - v)
        d1, d2, d4 = np.diag(q), np.diag(q2), np.diag(q4)
        omega[:k] = z.T @ np.column_stack(
            [z / s2, -eta / s2 - rho / s * d2, -rho / s * d4, rho / (2 * s**3) * d1]
        )
        omega[k, k] = eta @ eta / s2 + 2 * rho / s * d2 @ eta + kappa * d2 @ d2 + trace(q2, sym(q2))
        omega[k, k] -= np.trace(p @ q2.T @ q2)
        omega[k, k + 1] = rho / s * d4 @ eta + kappa * d2 @ d4 + trace(q2, sym(q4))
        omega[k, k + 2] = -rho / (2 * s**3) * d1 @ eta - (kappa * d1 @ d2 + 2 * np.trace(q2)) / (2 * s2)
        omega[k + 1, k + 1] = kappa * d4 @ d4 + trace(q4, sym(q4))
        omega[k + 1, k + 2] = -(kappa * d1 @ d4 + 2 * trace(q, m)) / (2 * s2)
        omega[k + 2, k + 2] = (kappa * d1 @ d1 + 2 * self.dof) / (4 * s2**2)
        return sandwich(h, np.triu(omega) + np.triu(omega, 1).T)

    level = 0.0  # taken out of e^{αW} y in the robust scores

    def _robust_parts(self):
        q4 = self.q @ self.m @ self.q
        tbar, qbar = np.diag(self.t.T @ self.q) / np.diag(self.q), np.diag(q4) / np.diag(self.q)
        shift = self.level * self.r.sum(axis=1)
        return q4, tbar, qbar, self.dy - shift, self.full - shift

    def robust_scores(self):
        """(4.31)."""
        q4, tbar, qbar, dy, full = self._robust_parts()
        return -np.array([(self.ydot - tbar * dy) @ self.v, full @ (q4 - np.diag(qbar)) @ self.v])

    def robust_cov(self):
        """Theorem 4.5 and (4.36). With no level taken out, the Hessian is the printed one."""
        k, q, p, m, t, v, z = self.k, self.q, self.p, self.m, self.t, self.v, self.qz
        q4, tbar, qbar, dy, full = self._robust_parts()
        dq, y, b = np.diag(q), q @ self.ydot, q @ m - p @ m.T
        qdot, tdot = -sym(q @ m @ p), m @ t - t @ m
        q4dot = qdot @ m @ q + q @ m @ qdot
        tbar_dot = (np.diag(tdot.T @ q + t.T @ qdot) - tbar * np.diag(qdot)) / dq
        qbar_dot = (np.diag(q4dot) - qbar * np.diag(qdot)) / dq
        a, c, instrument = t.T - np.diag(tbar), q4 - np.diag(qbar), self.ydot - tbar * dy
        h = np.zeros((k + 2, k + 2))
        h[:k] = np.column_stack([z.T @ z, -z.T @ y, -z.T @ sym(m) @ v])
        moved = m @ self.ydot - tbar * (m @ dy) - tbar_dot * dy
        h[k] = np.r_[-instrument @ z, self.ydot @ a @ v + instrument @ y, moved @ v + instrument @ b @ v]
        last = full @ (m.T @ c + q4dot - np.diag(qbar_dot) + c @ b) @ v
        h[k + 1] = np.r_[-v @ c.T @ self.rz - full @ c @ z, self.ydot @ c @ v + full @ c @ y, last]

        pi = np.linalg.pinv(q * q, 1e-10, hermitian=True)
        s = pi @ v**2
        forms = q @ a.T, q @ c.T
        linear = np.column_stack([z, -q @ (instrument - a.T @ v), -forms[1] @ (full - v)])
        omega, spread = linear.T @ (s[:, None] * linear), pi @ ((q * s) @ q) ** 2 @ pi
        leaks = [form @ p for form in forms]
        for i, j in np.ndindex(2, 2):
            first, second = forms[i], forms[j]
            omega[k + i, k + j] += trace(s[:, None] * first, s[:, None] * sym(second))
            omega[k + i, k + j] -= trace(s[:, None] * leaks[j].T, s[:, None] * leaks[i])
            omega[k + i, k + j] -= 2 * trace(first * sym(second) - leaks[j].T * leaks[i].T, spread)
        return sandwich(h, omega)


def sandwich(hessian, omega):
    inverse = np.linalg.inv(hessian)
    return inverse @ omega @ inverse.T
