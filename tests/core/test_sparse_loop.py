import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from bayes_mex.numerics import sparse_loop, sparse_products
from bayes_mex.numerics.sparse_products import many_products, product


@pytest.mark.parametrize("shape", [(), (1,), (4,), (11,)])
def test_the_compiled_product_is_the_dense_one(shape, monkeypatch):
    calls, fill = [], sparse_loop.fill_rows
    monkeypatch.setattr(sparse_loop, "fill_rows", lambda *given: calls.append(fill(*given)))
    monkeypatch.setattr(sparse_products, "FEWEST_COMPILED", 1)
    monkeypatch.setattr(sparse_products, "BAND_PRODUCTS", 20)
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(30, 20)) * (rng.random((30, 20)) < 0.15)
    matrix, x = scipy.sparse.csr_array(dense), np.asfortranarray(rng.normal(size=(20, *shape)))
    base, factors = rng.normal(size=(30, *shape)), rng.normal(size=shape)
    product(matrix, x)
    assert not calls
    with many_products():
        assert_allclose(product(matrix, x), dense @ x, atol=1e-14)
        for out in (np.empty(base.shape), np.empty((*shape, 60)).T[::2]):
            assert product(matrix, x, factors, base, out) is out
            assert_allclose(out, base + factors * (dense @ x), atol=1e-14)
    assert len(calls) > 3
