"""The estimate under unequal variances, and the posterior's width, against dense matrices over all periods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.specifications.dynamic_panel.anchor import Anchor
from bayes_mex.specifications.dynamic_panel.excess import excess_variance
from bayes_mex.specifications.plan import Plan
from bayes_mex.studies.designs.panels import UnequalUnits
from bayes_mex.studies.samples import PANEL, long_table
from tests.support import dense_filter, random_network, study_summary

N, T = 30, 5
RNG = np.random.default_rng(2)
W, M = random_network(N, RNG), random_network(N, RNG)
X, Y = RNG.standard_normal((2, T + 1, N))
for t in range(1, T + 1):
    Y[t] = np.linalg.solve(np.eye(N) - 0.3 * W, 0.3 * Y[t - 1] + 2 * X[t] + np.linspace(0.5, 1.5, N) * Y[t])
WITHIN = np.kron(np.eye(T) - 1 / T, np.eye(N))


def system(process, theta):
    """D with D y = X β + μ + ε for the periods 0 … T, stacked."""
    moved = (dense_filter(process, theta[2], M) - np.eye(N)) * (1 if process == "mess" else -1)
    lag, carry = dense_filter(process, theta[1], W), theta[0] * np.eye(N) + moved
    return np.kron(np.eye(T, T + 1, 1), lag) - np.kron(np.eye(T, T + 1), carry)


def slopes(process, theta):
    return [
        (system(process, theta - step) - system(process, theta + step)) / 2e-6 for step in 1e-6 * np.eye(3)
    ]


def forms(process, theta):
    return [slope[:, N:] @ np.linalg.inv(system(process, theta)[:, N:]) for slope in slopes(process, theta)]


def estimated(process, robust):
    model = bm.DynamicPanel("y ~ x", long_table(Y, X), lag=W, space_time=M, process=process, **PANEL)
    found = model.estimate(robust=robust)
    return model, found, found.params[["persistence", *model.engine.names[1:]]].to_numpy()


@pytest.mark.parametrize("process", ["mess", "sar"])
def test_the_robust_estimate_solves_equations_whose_mean_is_zero_for_any_variances(process):
    _, found, theta = estimated(process, True)
    errors = WITHIN @ (system(process, theta) @ Y.ravel() - found.params["x"] * X[1:].ravel())
    variances = np.tile((errors.reshape(T, N) ** 2).sum(axis=0) / (T - 1), T)
    for slope, form in zip(slopes(process, theta), forms(process, theta), strict=True):
        assert errors @ slope @ Y.ravel() == pytest.approx(np.diag(WITHIN @ form) @ variances, abs=2e-3)
    assert np.abs(theta - estimated(process, False)[2]).max() > 1e-4


@pytest.mark.parametrize("process", ["mess", "sar"])
def test_the_posterior_is_widened_to_the_scores_variance(process):
    model, found, theta = estimated(process, False)
    every = forms(process, theta)
    excess = np.array([[np.trace(WITHIN @ a @ (WITHIN - np.eye(N * T)) @ b) for a in every] for b in every])
    assert_allclose(
        excess_variance(model.engine.transition, np.r_[theta, 0], T), (excess + excess.T) / 2, atol=1e-5
    )
    anchor = Anchor(model.engine, Plan(found, False, False))
    usual = np.linalg.inv(anchor._information)
    widened = np.linalg.inv(anchor._information - anchor.widening @ anchor.widening.T)
    assert (widened - usual)[0, 0] == pytest.approx((usual @ excess @ usual)[0, 0], rel=0.02)


@pytest.mark.study
@pytest.mark.parametrize("process", ["mess", "sar"])
def test_robust_errors_cover_when_sds_differ_threefold(process):
    summary = study_summary(UnequalUnits(process), 400)
    assert (
        summary["coverage"]["robust"].between(0.92, 0.98).all()
        and summary["mean"]["estimate", "warns"] > 0.95
    )
