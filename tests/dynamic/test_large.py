"""The paths of large panels, forced at a small size and compared with the dense ones."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

from bayes_mex.numerics import threads
from bayes_mex.specifications.dynamic_panel import covariance, forms, spectrum, transition
from bayes_mex.studies import networks
from tests.dynamic.dense import ROLES, dynamic, simulated
from tests.support import expects


@expects("Failed check")
@pytest.mark.parametrize(
    ("process", "shared", "roles"),
    [
        ("mess", True, ROLES),
        ("mess", True, ["error"]),
        ("mess", True, ["lag", "error"]),
        ("mess", True, ["space_time"]),
        ("mess", False, ["lag", "error"]),
        ("sar", True, ROLES),
    ],
)
def test_series_and_blocks_give_the_dense_estimate_on_any_number_of_cores(
    monkeypatch, process, shared, roles
):
    data, weights = simulated(40, 4, 0, process, shared=shared)

    def figures(cores):
        with threads.limited(cores):
            found = dynamic(data, weights, roles=roles, process=process).estimate()
        return np.r_[found.params, found.std_errors, found.loglik]

    dense = figures(1)
    monkeypatch.setattr(transition, "DENSE_EIGENVALUES", 10)
    monkeypatch.setattr(covariance, "_parts", lambda probes: [slice(0, 7), slice(7, 30), slice(30, 40)])
    large = figures(1)
    assert_allclose(large, dense, rtol=1e-8)
    assert_array_equal(figures(3), large)


@pytest.mark.parametrize(
    ("theta", "is_tame"), [([0.7, 0.1, -0.1, 0.15], True), ([0.7, 1.5, -1.0, 1.0], False)]
)
def test_forms_are_one_series_only_where_that_keeps_their_digits(monkeypatch, theta, is_tame):
    monkeypatch.setattr(transition, "DENSE_EIGENVALUES", 10)
    data, weights = simulated(20, 4, 0, shared=True)
    w, (persistence, lag, space_time, _) = 3 * weights[0], theta
    found = forms.Forms(dynamic(data, [w] * 3).engine.transition, np.array(theta), 3)
    assert (found._series is not None) == is_tame
    inverse = scipy.linalg.expm(-lag * w)
    phi = inverse @ (scipy.linalg.expm(space_time * w) + (persistence - 1) * np.eye(20))
    for which, power, form in found(np.eye(20)):
        if which == transition.PERSISTENCE:
            expected = np.linalg.matrix_power(phi, power - 1) @ inverse
            assert_allclose(form, expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("is_lattice", [True, False])
def test_quadrature_by_a_short_recurrence_where_the_matrix_allows(monkeypatch, is_lattice):
    monkeypatch.setattr(spectrum, "LONG_VECTORS", 10)
    rng = np.random.default_rng(0)
    weights = networks.queen(15, 20) if is_lattice else networks.nearest_neighbours(rng.random((300, 2)), 3)
    matrix, blocks = weights.normalized("row").matrix, rng.normal(size=(3, 300, 2))
    assert (spectrum._by_short_recurrence(matrix.__matmul__, blocks[0], 40) is not None) == is_lattice
    rule, dense = spectrum.quadrature(matrix, blocks), scipy.linalg.expm(2 * matrix.toarray())
    assert rule(np.exp(2 * rule.nodes)) == pytest.approx(np.vdot(blocks, dense @ blocks), rel=1e-9)
