"""Conjugate gradients and Lanczos quadrature, against dense algebra."""

import numpy as np
import pytest

from bayes_mex.numerics.krylov import conjugate_gradients, log_quadratures


@pytest.fixture
def matrix():
    root = np.random.default_rng(0).standard_normal((60, 90))
    return root @ root.T / 90 + np.diag(np.geomspace(0.1, 50, 60))


def test_solves_columns_of_any_scale(matrix):
    right = np.random.default_rng(1).standard_normal((60, 4)) * [1e-30, 0, 1, 1e30]
    for precondition in (None, lambda x: x / matrix.diagonal()[:, None]):
        solved = conjugate_gradients(matrix.__matmul__, right, precondition, 1e-12)
        assert solved.settled.all()
        np.testing.assert_allclose(solved.values, np.linalg.solve(matrix, right), rtol=1e-7)


def test_each_column_may_have_its_own_matrix(matrix):
    shifts = np.array([0.0, 1.0, 1e4])
    solved = conjugate_gradients(lambda x: matrix @ x + shifts * x, np.ones((60, 3)))
    np.testing.assert_allclose(matrix @ solved.values + shifts * solved.values, 1, atol=1e-8)


def test_quadratures_are_the_diagonal_of_the_logarithm(matrix):
    values, vectors = np.linalg.eigh(matrix)
    found = log_quadratures(matrix.__matmul__, np.column_stack([2 * np.eye(60), np.zeros(60)]))
    assert found.settled.all()
    np.testing.assert_allclose(found.values, np.r_[4 * vectors**2 @ np.log(values), 0], atol=1e-8)


@pytest.mark.parametrize("method", [conjugate_gradients, log_quadratures])
def test_failures_are_reported(matrix, method):
    right = np.ones((60, 2))
    assert not method(matrix.__matmul__, right, most_steps=3).settled.any()
    assert not method(lambda x: -x, right).settled.any()
    assert method(matrix.__matmul__, right * [1, np.nan]).settled.tolist() == [True, False]
    assert method(matrix.__matmul__, right[:, :0]).settled.shape == (0,)
