"""Yang's (2022) formulas as printed, with matrices of order n(T − 1), and simulated panels."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

import bayes_mex as bm
from bayes_mex.specifications.dynamic_panel.anchor import Anchor
from bayes_mex.specifications.plan import Plan
from tests.support import dense_filter, random_network

ROLES = ("lag", "space_time", "error")


def operators(process, theta, weights):
    """S, A and R at θ = (persistence, lag, space-time, error)."""
    eye = np.eye(len(weights[0]))
    moved = expm(theta[2] * weights[1]) - eye if process == "mess" else theta[2] * weights[1]
    lag, error = (dense_filter(process, theta[at], weights[at - 1]) for at in (1, 3))
    return lag, theta[0] * eye + moved, error


def simulated(n, periods, seed, process="mess", theta=(0.4, -0.3, 0.2, -0.3), shared=False, signal=1.5):
    """A long table of periods 0 … `periods`, and three dense weights matrices."""
    rng = np.random.default_rng(seed)
    weights = [random_network(n, rng) for _ in range(3)]
    weights = [weights[0]] * 3 if shared else weights
    lag, carry, error = operators(process, theta, weights)
    x, effects = rng.normal(size=(periods + 1, n, 2)), rng.normal(size=n)
    y = [rng.normal(size=n)]
    for t in range(1, periods + 1):
        shocks = np.linalg.solve(error, rng.normal(size=n))
        y.append(np.linalg.solve(lag, carry @ y[-1] + x[t] @ [signal, -signal / 2] + effects + shocks))
    table = {"unit": np.tile(np.arange(n), periods + 1), "t": np.repeat(np.arange(periods + 1), n)}
    return pd.DataFrame(table | {"y": np.ravel(y), "x": x[..., 0].ravel(), "z": x[..., 1].ravel()}), weights


def dynamic(data, weights, formula="y ~ x + z", roles=ROLES, **options):
    given = {role: w for role, w in zip(ROLES, weights, strict=True) if role in roles}
    return bm.DynamicPanel(formula, data, unit="unit", time="t", **given, **options)


def arrays(data):
    """y as periods by units, and X as periods by units by terms."""
    n = data["unit"].nunique()
    return data["y"].to_numpy().reshape(-1, n), data[["x", "z"]].to_numpy().reshape(-1, n, 2)


def printed_score(zeta, y, x, weights):
    """Equation (2.18) at ζ = (τ, α₁, α₂, α₃), with β and σ² from (2.16) and (2.17)."""
    (tau, *alphas), n, count = zeta, y.shape[1], len(y) - 2
    e1, e2, e3 = (expm(alpha * w) for alpha, w in zip(alphas, weights, strict=True))
    eye, inverse = np.eye(n), np.linalg.inv(e1)
    b_inverse = np.linalg.inv(2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1))

    def bold(matrix):
        return np.kron(np.eye(count), matrix)

    changes = np.diff(y, axis=0)
    dy, dy_before, dx = (
        changes[1:].ravel(),
        changes[:-1].ravel(),
        np.diff(x, axis=0)[1:].reshape(n * count, -1),
    )
    precision = np.kron(b_inverse, e3.T @ e3)
    target = bold(e1) @ dy - bold(tau * eye + e2) @ dy_before
    beta = np.linalg.solve(dx.T @ precision @ dx, dx.T @ precision @ target)
    u = target - dx @ beta
    variance = u @ precision @ u / (n * count)

    a21 = (tau * eye + e2) @ inverse
    bands = [eye, a21 - 2 * eye, (a21 - eye) @ (a21 - eye)]
    while len(bands) <= count:
        bands.append(a21 @ bands[-1])
    d_before, d = (
        np.block(
            [[bands[t - s + up] if t - s + up >= 0 else 0 * eye for s in range(count)] for t in range(count)]
        )
        for up in (0, 1)
    )
    big_b, pull = np.kron(b_inverse, eye), u @ precision / variance
    w1, w2, w3 = weights
    score = [
        pull @ dy_before + np.trace(d_before @ big_b @ bold(inverse)),
        -pull @ bold(w1 @ e1) @ dy - np.trace(d @ big_b @ bold(w1)),
        pull @ bold(w2 @ e2) @ dy_before + np.trace(d_before @ big_b @ bold(w2 @ e2 @ inverse)),
        -u @ np.kron(b_inverse, e3.T @ (w3 + w3.T) @ e3) @ u / (2 * variance),
    ]
    return np.array(score), beta, variance


def widening(model, points):
    """The posterior's term of that name at free elements of θ. test_spread.py checks its matrix."""
    anchor = Anchor(model.engine, Plan(model.estimate(), False, False))
    distances = (points - model.engine.roots[0].point) @ anchor.widening
    return 3 * np.tanh((distances**2).sum(axis=-1) / 6)
