"""Every result that rests on probes measures their error, and warns where it matters."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg

import bayes_mex as bm
from bayes_mex.components.process import Autoregression
from bayes_mex.numerics import threads
from bayes_mex.numerics.multipliers import multipliers
from bayes_mex.numerics.probing import Probes, moved_errors
from bayes_mex.studies.networks import rook

N = 1500


@pytest.fixture(scope="module")
def tangled():
    """Everyone names two others at random, so that all units lie close to each other."""
    named = (np.arange(N)[:, None] + np.random.default_rng(0).integers(1, N, (N, 2))) % N
    return scipy.sparse.csr_array((np.full(2 * N, 0.5), (np.arange(N).repeat(2), named.ravel())), (N, N))


def spread(matrix, rho, x):
    return np.linalg.solve(np.eye(N) - rho * matrix.toarray(), x)


def test_impacts_warn_when_their_error_matters(tangled):
    lag = Autoregression(tangled)

    def error(rho):
        return abs(
            multipliers(lag, np.array([rho]), None)[0, 0, 0]
            / spread(tangled, rho, np.eye(N)).diagonal().mean()
            - 1
        )

    assert error(0.4) < 1e-3
    with pytest.warns(bm.BayesMexWarning, match="approximate"):
        error(0.99)


@pytest.mark.parametrize("kind", ["cross-section", "panel", "multilevel"])
def test_covariances_record_their_error(tangled, kind):
    rng, weights = np.random.default_rng(1), bm.Weights(tangled, ids=np.arange(N))
    x = rng.normal(size=(N, 2))
    y = spread(tangled, 0.6, x + rng.normal(size=(N, 2)))
    if kind == "multilevel":
        y = x + rng.normal(size=(N, 2)) + spread(tangled, 0.6, rng.normal(size=(N, 1)))
    data = pd.DataFrame(
        {"unit": np.arange(N).repeat(2), "time": np.tile([0, 1], N), "x": x.ravel(), "y": y.ravel()}
    )
    model = {
        "cross-section": lambda: bm.SAR("y ~ x", data[data["time"] == 0], lag=weights, id="unit"),
        "panel": lambda: bm.StaticPanel("y ~ x", data, unit="unit", time="time", lag=weights, process="sar"),
        "multilevel": lambda: bm.Multilevel("y ~ x", data, levels=[bm.Level("unit", weights)]),
    }[kind]()
    assert 0 < model.estimate().details["probing_error"] < 0.1


@pytest.mark.parametrize(
    ("error", "moved", "warned"), [(0.005, 1.5, False), (0.2, 1.005, False), (0.2, 1.03, True)]
)
def test_standard_errors_that_move_with_the_probes_are_warned_of(error, moved, warned):
    problems = moved_errors(np.eye(2), error, lambda signs: np.diag([1, moved]), 10)
    assert [("3.0%" in problem) for problem in problems] == [True] * warned


@pytest.mark.parametrize("cores", [1, 3])
def test_the_diagonal_is_the_same_on_any_number_of_cores(cores):
    matrix = rook(100, 100).normalized("row").sparse
    probes = Probes([matrix], colours=128)

    def two_steps(x):
        return matrix @ (matrix @ x)

    with threads.limited(cores):
        found = probes.diagonal(two_steps, concurrent=True)
    np.testing.assert_array_equal(found, probes.diagonal(two_steps))
    np.testing.assert_allclose(found, (matrix @ matrix).diagonal())
