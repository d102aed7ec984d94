"""Matrix-exponential effects by their sparse action, against dense matrices."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import bayes_mex as bm
from bayes_mex.components import process as processes
from bayes_mex.components.process import Autoregression, MatrixExponential
from bayes_mex.numerics import iterative
from bayes_mex.numerics.block_exponential import BlockExponential
from bayes_mex.studies.networks import nearest_neighbours
from tests.probed import probe_above
from tests.support import random_network


def network(n=70):
    """Asymmetric and not normalised, with an island and a hub."""
    matrix = 0.4 * random_network(n, np.random.default_rng(0), normalize=False)
    matrix[0], matrix[:, 0], matrix[1, 2:12] = 0, 0, 0.3
    return matrix


def nearest(n, dimensions):
    return nearest_neighbours(np.random.default_rng(0).uniform(size=(n, dimensions)), 5).matrix


def dense_law(matrix, counts, ratio, value):
    """V and the log-determinant."""
    spatial = scipy.linalg.expm(value * matrix)
    system = spatial.T @ spatial + ratio**2 * np.diag(counts)
    return ratio**2 * np.linalg.inv(system), np.linalg.slogdet(system)[1]


@pytest.mark.parametrize("transpose", [False, True])
def test_blocks_are_filtered_like_the_dense_exponential(transpose):
    matrix, values = network(), np.linspace(-3, 3, 19)
    block, x = (
        BlockExponential(scipy.sparse.csr_array(matrix)),
        np.random.default_rng(1).normal(size=(70, 19)),
    )
    dense = [scipy.linalg.expm(value * (matrix.T if transpose else matrix)) for value in values]
    expected = np.column_stack([own @ column for own, column in zip(dense, x.T, strict=True)])
    np.testing.assert_allclose(block.apply(values, x, transpose), expected, atol=1e-8)
    np.testing.assert_allclose(block.solve(3.0, x[:, 0], transpose), expected[:, 0], atol=1e-8)
    np.testing.assert_array_equal(block.apply(0.0, x, transpose), x)


@pytest.mark.parametrize(
    ("ratio", "value"), [(0.0, -1.0), (1e-4, 1.0), (0.5, 0.0), (0.5, -2.0), (300.0, -1.0)]
)
def test_the_factor_is_exact_where_the_probes_are(monkeypatch, ratio, value):
    probe_above(monkeypatch, 10)
    rng, matrix = np.random.default_rng(2), network()
    counts, columns = rng.choice([0, 1e-9, 1, 4, 300], 70), rng.normal(size=(70, 18))
    factor = MatrixExponential(scipy.sparse.csr_array(matrix)).factors(counts)(ratio, value)
    covariance, logdet = dense_law(matrix, counts, ratio, value)
    smoothed, scaled = covariance @ columns, np.sqrt(counts)[:, None] * columns
    np.testing.assert_allclose(factor.smooth(columns), smoothed, atol=1e-7 * np.abs(smoothed).max())
    np.testing.assert_allclose(factor.variances(), covariance.diagonal(), rtol=1e-5)
    assert isinstance(factor, iterative.Iterative) and "logdet" not in vars(factor)
    assert factor.logdet == pytest.approx(logdet, abs=1e-6)
    np.testing.assert_allclose(
        factor.gram(columns), columns.T @ columns - scaled.T @ covariance @ scaled, atol=1e-7
    )
    assert factor.smooth(columns[:, :0]).shape == (70, 0)


@pytest.mark.parametrize(("dimensions", "most"), [(2, 2e-4), (30, 1e-2)], ids=["map", "tangled"])
def test_the_probes_measure_their_own_error(monkeypatch, dimensions, most):
    probe_above(monkeypatch, 10)
    matrix, counts = nearest(1200, dimensions), np.random.default_rng(3).poisson(2.0, 1200)
    factors = MatrixExponential(matrix).factors(counts)
    factor, (covariance, logdet) = factors(0.6, -1.0), dense_law(matrix.toarray(), counts, 0.6, -1.0)
    error = np.sqrt(np.mean((factor.variances() / covariance.diagonal() - 1) ** 2))
    assert error < most and error / 4 < factor.variance_error() < 4 * error
    measured = np.sqrt(np.mean([factor.logdet_error(seed) ** 2 for seed in range(3, 9)]))
    assert abs(factor.logdet - logdet) < 4 * measured < 2000 * most
    # Searches take second differences, which must not see the iterations stop.
    logdets = [factors(0.6, -1.0 + 1e-3 * step).logdet for step in range(5)]
    assert np.ptp(np.diff(logdets, 2)) < 0.01 * np.abs(np.diff(logdets, 2)).min()


def test_middle_sizes_are_probed_only_on_maps(monkeypatch):
    monkeypatch.setattr(processes, "DENSE_EFFECTS", 1100)
    cases = [(1100, 2), (1200, 2), (1200, 30), (4001, 30)]
    assert [MatrixExponential(nearest(*case)).is_probed for case in cases] == [False, True, False, True]


@pytest.mark.parametrize(
    ("kind", "above"), [(Autoregression, 10), (MatrixExponential, 10), (MatrixExponential, 99)]
)
def test_the_diagonals_of_the_prior(monkeypatch, kind, above):
    probe_above(monkeypatch, above)
    matrix, values, units = network(), np.linspace(-0.6, 0.4, 7), np.array([0, 1, 40])
    process = kind(scipy.sparse.csr_array(matrix))
    filters = [
        scipy.linalg.expm(v * matrix) if process.exponential else np.eye(70) - v * matrix for v in values
    ]
    precisions = np.array([own.T @ own for own in filters])
    np.testing.assert_allclose(process.precisions(values, units), precisions[:, units, units], rtol=1e-5)
    np.testing.assert_allclose(
        process.squared_gains(values), np.linalg.inv(precisions).diagonal(0, 1, 2), rtol=1e-5
    )


def test_coarse_diagonals_and_unsettled_iterations_are_reported(monkeypatch):
    probe_above(monkeypatch, 10)
    process = MatrixExponential(nearest(1200, 30), "city")
    with pytest.warns(bm.BayesMexWarning, match="prior variances .* most extreme alpha_city"):
        process.squared_gains(np.array([-3.0]))
    monkeypatch.setattr(iterative, "_MOST_STEPS", 2)
    with pytest.raises(bm.BayesMexError, match=r"alpha = -3.*process='sar'"):
        process.factors(np.ones(1200))(1.0, -3.0).smooth(np.ones((1200, 1)))
