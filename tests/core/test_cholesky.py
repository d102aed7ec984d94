import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from bayes_mex.numerics.cholesky import Cholesky, Pattern


@given(st.integers(0, 1000), st.integers(1, 30), st.integers(0, 1))
def test_a_sparse_factor_answers_as_the_dense_matrix(seed, size, trailing):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((size, size)) * (rng.random((size, size)) < 0.1)
    dense, columns = root @ root.T + np.eye(size), rng.standard_normal((size, 2))
    pattern, inverse = Pattern(scipy.sparse.csr_array(dense), trailing), np.linalg.inv(dense)
    factor = Cholesky(pattern, pattern.entries(scipy.sparse.csr_array(dense)))
    assert factor.logdet == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-10)
    np.testing.assert_allclose(factor.solve(columns), inverse @ columns, atol=1e-10)
    np.testing.assert_allclose(
        factor.inverse[pattern.positions(*dense.nonzero())], inverse[dense != 0], atol=1e-10
    )
    coloured = factor.colour(np.eye(size))
    np.testing.assert_allclose(coloured @ coloured.T, inverse, atol=1e-10)
    with pytest.raises(np.linalg.LinAlgError):
        Cholesky(pattern, pattern.entries(scipy.sparse.csr_array(-dense)))
