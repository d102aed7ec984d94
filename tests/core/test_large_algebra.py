"""The paths that only large data take, forced at a small size and compared with dense algebra."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import bayes_mex as bm
from bayes_mex.checks.links import Links
from bayes_mex.components.process import Autoregression
from bayes_mex.numerics import determinants, sparse_products, tall, threads
from bayes_mex.numerics.arrays import Projection, orthonormalize
from bayes_mex.numerics.filters import Autoregressive, Exponential
from tests.cross_section.dense import Dense
from tests.pieces import cut_small
from tests.support import expects, random_network


def network(n=500, normalize=True):
    return random_network(n, np.random.default_rng(0), normalize=normalize)


@pytest.mark.parametrize("order", ["C", "F"])
def test_least_squares_in_pieces(monkeypatch, order):
    cut_small(monkeypatch)
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(4001, 3)), rng.normal(size=(4001, 2))
    x[:, 2] = np.arange(4001) > 3990  # zero in all pieces but the last
    assert len(tall.pieces(*x.shape)) > 40
    q, basis = orthonormalize(x, order)
    assert_allclose(q.T @ q, np.eye(3), atol=1e-13)
    assert_allclose(tall.times(x, basis), q, atol=1e-13)
    assert_allclose(
        np.abs(tall.triangle(x, y[:, 0])), np.abs(np.linalg.qr(np.c_[x, y[:, 0]], "r")), atol=1e-11
    )
    for target in (y, y[:, 0]):
        coefficients, residual = Projection(q).split(target)
        expected = np.linalg.lstsq(x, target)[0]
        assert_allclose(basis @ coefficients, expected, atol=1e-13)
        assert_allclose(residual, target - x @ expected, atol=1e-13)


@pytest.mark.parametrize("transpose", [False, True])
def test_filters_by_bands(monkeypatch, transpose):
    cut_small(monkeypatch)
    w, x, values = network(), np.random.default_rng(1).normal(size=(500, 2)), np.array([0.3, -5.0])
    matrix, dense = scipy.sparse.csr_array(w), w.T if transpose else w
    assert len(sparse_products.bands(matrix)) > 1
    expected = [scipy.linalg.expm(value * dense) @ own for value, own in zip(values, x.T, strict=True)]
    assert_allclose(Exponential(matrix).apply(values, x, transpose).T, expected, atol=1e-10)
    assert_allclose(Autoregressive(matrix).apply(values, x, transpose), x - values * (dense @ x), atol=1e-13)


@pytest.mark.parametrize("value", [0.2, 0.1, -0.3, 2.0])
def test_a_path_has_the_exponential_and_its_derivatives(monkeypatch, value):
    cut_small(monkeypatch)
    w, x = network(200, normalize=False), np.random.default_rng(1).normal(size=(200, 2))
    path, expected = Exponential(scipy.sparse.csr_array(w)).path(x, 0.1), scipy.linalg.expm(value * w) @ x
    close = {"atol": 1e-12 * np.abs(w @ w @ expected).max()}
    assert_allclose(path.with_derivatives(value), [expected, w @ expected, w @ w @ expected], **close)
    assert_allclose(path.each(np.array([0.0, value])), [x, expected], **close)


@pytest.mark.parametrize("periods", [1, 3])
def test_a_networks_moment_by_bands(monkeypatch, periods):
    cut_small(monkeypatch)
    w, x = network(), np.random.default_rng(1).normal(size=(500, periods))
    links, squares = Links(scipy.sparse.csr_array(w), periods), (w + w.T) ** 2
    assert_allclose(links.moment(x.ravel(), True), [np.vdot(x, w @ x), np.vdot(squares, (x @ x.T) ** 2) / 2])
    assert_allclose([links.moment(x.ravel(), False)[1], links.information], periods * squares.sum() / 2)
    assert_allclose(links.degrees, np.repeat(squares.sum(axis=1), periods))


@pytest.mark.parametrize("thin", [0, 1000])
def test_determinants_of_a_large_network(monkeypatch, thin):
    monkeypatch.setattr(determinants, "FEWEST_UNITS", 10)
    monkeypatch.setattr(determinants, "THIN", thin)
    pair = np.array(
        [[0, 1.0, 0], [1, 0, 1], [0, -1, 0]]
    )  # at ρ = ±1 a pivot vanishes, and the determinant does not
    w = scipy.linalg.block_diag(0.4 * network(), pair, pair.T, pair[::-1, ::-1])
    own, values = Autoregressive(scipy.sparse.csr_array(w)), [-2.6, -1.0, 0.0, 0.5, 1.0, 1 + 1e-13, 2.49]
    expected = [np.linalg.slogdet(np.eye(len(w)) - value * w)[1] for value in values]
    assert_allclose(own.logdets(values), expected, atol=1e-10)
    assert (own.determinants._elimination is not None) == bool(thin)


def test_only_equal_weights_share_determinants():
    w = network(30)
    given = {"lag": bm.Weights(w), "space_time": bm.Weights(w.T), "error": bm.Weights(w.copy())}
    lag, space_time, error = Autoregression.of_roles(given).values()
    assert lag.determinants is error.determinants is not space_time.determinants


def test_a_design_in_pieces_has_the_levels_of_all_rows(monkeypatch):
    cut_small(monkeypatch)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=200), "x": rng.normal(size=200), "g": ["b"] * 150 + ["a"] * 50})
    frame = bm.MESS("y ~ g * x + poly(z, 2)", data.assign(z=np.arange(200.0))).structure.frame
    columns, is_b = pd.DataFrame(frame.regressors, columns=frame.terms.names), data["g"] == "b"
    assert_array_equal(
        columns[["Intercept", "g[T.b]", "g[T.b]:x"]], np.c_[np.ones(200), is_b, is_b * data["x"]]
    )
    powers = np.linalg.qr(np.vander(np.arange(200.0), 3, increasing=True))[0][:, 1:]
    assert_allclose(np.abs(columns.filter(like="poly")), np.abs(powers), atol=1e-12)


@expects("Failed check")
@pytest.mark.parametrize(("process", "terms"), [("mess", "lag"), ("mess", "error"), ("sar", "lag")])
def test_an_estimate_in_pieces_is_the_same_for_any_number_of_cores(monkeypatch, process, terms):
    dense = Dense.simulate(process, terms, n=200)

    def figures(cores):
        with threads.limited(cores):
            found = dense.model().estimate()
            return found, np.r_[found.params, found.std_errors, found.checks()["statistic"]]

    whole = figures(1)[1]
    cut_small(monkeypatch)
    found, pieced = figures(1)
    assert found.loglik == pytest.approx(np.sum(dense.loglik(found.params.to_numpy())), abs=1e-6)
    assert_allclose(pieced, whole, rtol=1e-8, atol=1e-12)
    assert_array_equal(figures(3)[1], pieced)
