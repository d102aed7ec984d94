"""The compiled kernels against the formulas that they stand for, and their gradients against differences."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.linalg
from numpy.polynomial.chebyshev import chebval
from numpy.testing import assert_allclose

from bayes_mex.numerics.optimize import jacobian
from bayes_mex.specifications.dynamic_panel.kernels import ConditionalLikelihood, SpectralTraces
from tests.support import random_network

CENTRE, HALF, POWERS = np.array([0.4, -0.3, 0.2, 0.1]), np.array([0.5, 0.3, 0.4, 0.6]), np.array([1, 3, 2])
DOF, WALL = 30.0, 200.0


def with_gradient(value, x):
    return pytensor.function([x], [value, pt.grad(value, x)], mode=pytensor.compile.Mode("py", None))


@pytest.fixture(scope="module")
def gram():
    roots = np.random.default_rng(0).normal(size=(5, 9, 9))
    return roots @ roots.transpose(0, 2, 1) / 3.0 ** np.arange(5)[:, None, None]


def conditional(gram, x):
    arrays = {"gram": gram, "centre": CENTRE, "half": HALF, "powers": POWERS}
    return ConditionalLikelihood.of(
        **arrays, dof=np.array(DOF), wall=np.array(WALL), theta=x[:4], sigma=x[4], z=x[5:]
    )[0]


@pytest.mark.parametrize("error", [0.3, -0.45, 0.9, -0.8], ids=["inside", "near", "above", "below"])
def test_the_conditional_likelihood_is_its_quadratic_form(gram, error):
    def formula(x):
        share, sigma = (x[:4] - CENTRE) / HALF, x[4]
        weights = np.concatenate(
            [[1], *(share[at] ** np.arange(1, POWERS[at] + 1) for at in range(3)), x[5:]]
        )
        held = np.clip(share[3], -1, 1)
        squares = weights @ chebval(held, gram) @ weights
        level = -DOF / 2 * np.log(2 * np.pi * sigma**2)
        return np.array([level - squares / (2 * sigma**2) - WALL * (share[3] - held) ** 2])

    x, point = pt.dvector(), np.array([0.6, -0.1, 0.0, error, 1.3, 0.7, -1.1])
    value, gradient = with_gradient(conditional(gram, x), x)(point)
    assert value == pytest.approx(formula(point)[0], rel=1e-12)
    assert_allclose(gradient, jacobian(formula, point, np.full(7, 1e-6))[0], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("process", ["mess", "sar"])
def test_the_spectral_traces_are_those_of_the_dense_transition_matrix(process):
    w, eye, series = (
        random_network(12, np.random.default_rng(1)),
        np.eye(12),
        np.array([0, 0.75, 0.25, 1 / 12]),
    )

    def formula(theta):
        lag, moved = eye - theta[1] * w, theta[2] * w
        if process == "mess":
            lag, moved = scipy.linalg.expm(theta[1] * w), scipy.linalg.expm(theta[2] * w) - eye
        phi = np.linalg.solve(lag, theta[0] * eye + moved)
        return np.array([series @ [np.trace(np.linalg.matrix_power(phi, j)) for j in range(4)]])

    roots, theta, point = np.linalg.eigvals(w), pt.dvector(), np.array([0.5, 0.35, -0.25, 0.9])
    assert np.abs(roots.imag).max() > 0.1
    traces = SpectralTraces.of(
        nodes=np.column_stack([roots.real, roots.imag]),
        shares=np.tile([1.0, 0.0], (12, 1)),
        series=series,
        exponential=np.array(float(process == "mess")),
        theta=theta,
    )[0]
    value, gradient = with_gradient(traces, theta)(point)
    assert value == pytest.approx(formula(point)[0], rel=1e-9)
    assert_allclose(gradient, jacobian(formula, point, np.full(4, 1e-6))[0], rtol=1e-6, atol=1e-7)


def test_second_derivatives_raise(gram):
    x = pt.dvector()
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        pt.grad(pt.grad(conditional(gram, x), x)[0], x)
