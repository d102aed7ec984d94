import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayes_mex.components.process import PROCESSES
from bayes_mex.numerics.chebyshev import tabulate
from bayes_mex.numerics.filters import Autoregressive, Exponential, spectral_radius
from bayes_mex.numerics.multipliers import multipliers
from bayes_mex.numerics.probing import Probes
from bayes_mex.studies.networks import rook
from tests.support import random_network


@given(st.integers(0, 10**6), st.floats(-3, 3), st.booleans(), st.booleans())
def test_exponential_action_matches_expm(seed, alpha, normalize, transpose):
    rng = np.random.default_rng(seed)
    w, x = random_network(30, rng, 6, normalize), rng.normal(size=(30, 2))
    action, expected = (
        Exponential(scipy.sparse.csr_array(w)),
        scipy.linalg.expm(alpha * (w.T if transpose else w)) @ x,
    )
    assert_allclose(action.apply(alpha, x, transpose), expected, atol=1e-11 * np.abs(expected).max())
    if not transpose:
        assert_allclose(action.path(x, alpha + 0.3)(alpha), expected, atol=1e-10 * np.abs(expected).max())


def test_spectral_radius_of_a_large_lattice():
    assert spectral_radius(rook(30, 30).matrix) == pytest.approx(4 * np.cos(np.pi / 31), rel=1e-8)


@pytest.mark.parametrize(("process", "value", "tolerance"), [("mess", -1.0, 1e-8), ("sar", 0.6, 1e-4)])
def test_probing_a_network_too_large_to_be_exact(process, value, tolerance):
    w = rook(36, 36).normalized("row").sparse
    spatial, probes = PROCESSES[process](w), Probes([w], colours=128)
    exact = spatial.solve(value, np.eye(36**2))
    error = probes.diagonal(lambda x: spatial.solve(value, x)) - np.diag(exact)
    assert not probes.exact
    assert np.abs(error).max() < tolerance
    expected = np.array([[np.trace(exact), exact.sum()], [np.trace(exact @ w), (exact @ w).sum()]]) / 36**2
    assert_allclose(multipliers(spatial, np.array([value]), w)[0], expected, atol=tolerance)


def test_probing_measures_its_own_error():
    w = scipy.sparse.csr_array(random_network(1200, np.random.default_rng(0), 10))
    spatial, probes = Autoregressive(w), Probes([w], colours=16)
    exact = np.diag(np.linalg.inv(np.eye(1200) - 0.8 * w.toarray()))
    actual = np.linalg.norm(probes.diagonal(lambda x: spatial.solve(0.8, x)) - exact) / np.linalg.norm(exact)
    assert probes.relative_error(lambda x: spatial.solve(0.8, x)) == pytest.approx(actual, rel=0.2)


def test_a_table_meets_its_tolerance_and_has_the_slopes():
    def function(p):
        return np.array([np.exp(p[0]) * np.cos(3 * p[1]), p[1] ** 7])

    table = tabulate(function, np.array([1.0, 0.0]), np.array([2.0, 1.0]), 1e-9)
    points = np.random.default_rng(0).uniform([-1, -1], [3, 1], (50, 2))
    assert_allclose(table(points), [function(p) for p in points], atol=1e-8)
    a, b = points[0]
    expected = [[np.exp(a) * np.cos(3 * b), 0], [-3 * np.exp(a) * np.sin(3 * b), 7 * b**6]]
    assert_allclose(table.slopes(points[0]), expected, atol=1e-6)
