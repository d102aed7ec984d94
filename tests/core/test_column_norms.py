import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from bayes_mex.numerics.column_norms import squared_columns
from bayes_mex.numerics.filters import Exponential


def directed(n, links):
    rng = np.random.default_rng(0)
    ends = rng.integers(n, size=(2, links))
    return Exponential(scipy.sparse.csr_array((rng.normal(size=links), ends), shape=(n, n)))


@pytest.mark.parametrize("reach", [-3.9, -0.5, 1e-14, 2.0])
def test_against_the_dense_exponential(reach):
    exponential = directed(60, 120)
    alpha = reach / exponential.norm
    expected = np.square(scipy.linalg.expm(alpha * exponential.matrix.toarray())).sum(axis=0)
    found = squared_columns(exponential, abs(alpha))(np.array([alpha]))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


def test_a_ring_in_several_parts():
    ring = scipy.sparse.csr_array((np.ones(4500), (np.arange(4500), np.roll(np.arange(4500), 1))))
    found = squared_columns(Exponential(ring), 0.7)(np.array([-0.7]))
    np.testing.assert_allclose(found, np.i0(1.4), rtol=1e-11)


def test_tangled_networks_and_long_series_are_left_to_the_probes():
    tangled, small = directed(2000, 10_000), directed(60, 120)
    assert squared_columns(tangled, 1 / tangled.norm) is None
    assert squared_columns(small, 5 / small.norm) is None
