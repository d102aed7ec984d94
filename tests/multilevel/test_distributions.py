import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.stats

import bayes_mex as bm
from bayes_mex.numerics.optimize import jacobian
from tests.support import dense_filter, random_network

W = random_network(12, np.random.default_rng(0))
W[3] = 0  # an island
MU = np.linspace(-1, 1, 12)
PROCESSES = pytest.mark.parametrize("process", ["sar", "mess"])
# The kernels are compiled all the same; this spares compiling the graphs around them.
QUICK = pytensor.compile.Mode(linker="py", optimizer="fast_compile")


def distribution(process):
    return bm.SARNormal if process == "sar" else bm.MatrixExponentialNormal


def covariance(process, value, sigma, matrix=W):
    root = np.linalg.inv(dense_filter(process, value, matrix))
    return sigma**2 * root @ root.T


def evaluate(inputs, outputs):
    return pytensor.function(inputs, outputs, mode=QUICK, on_unused_input="ignore")


@PROCESSES
@pytest.mark.parametrize("matrix", [W, (W > 0) * 1.0], ids=["normalised", "binary"])
def test_log_density_and_gradient_match_a_dense_normal(process, matrix):
    p = pt.vector("p")
    logp = pm.logp(distribution(process).dist(matrix, p[0], p[1], p[2:14]), p[14:])
    function = evaluate([p], [logp, pt.grad(logp, p)])

    def dense(p):
        shocks = dense_filter(process, p[0], matrix) @ (p[14:] - p[2:14])
        logdet = np.linalg.slogdet(dense_filter(process, p[0], matrix))[1]
        return np.array([scipy.stats.norm.logpdf(shocks, 0, p[1]).sum() + logdet])

    radius = np.abs(np.linalg.eigvals(matrix)).max() if matrix is not W else 1.0
    for value in (-0.95, 0.0, 0.4, 0.99) if process == "sar" else (-3.5, 0.0, 0.7):
        point = np.r_[value / radius, 0.7, MU, np.cos(np.arange(12))]
        own, gradient = function(point)
        normal = scipy.stats.multivariate_normal(MU, covariance(process, point[0], 0.7, matrix))
        assert own == pytest.approx(normal.logpdf(point[14:]), rel=1e-7)
        np.testing.assert_allclose(
            gradient, jacobian(dense, point, np.full(26, 1e-6))[0], rtol=1e-5, atol=1e-5
        )
    if process == "sar":
        assert function(np.r_[1.01 / radius, point[1:]])[0] == -np.inf


@PROCESSES
def test_draws_have_the_dense_mean_and_covariance(process):
    rv = distribution(process).dist(W, 0.6, 1.5, MU, shape=(40_000, 12))
    draws, cov = pm.draw(rv, random_seed=1, mode=QUICK), covariance(process, 0.6, 1.5)
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - MU).T)
    np.testing.assert_allclose(white @ white.T / 40_000, np.eye(12), atol=0.03)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=0.02)


@PROCESSES
def test_non_centred_form_and_its_gradient(process):
    value, weights = pt.scalar("value"), np.sin(np.arange(12))
    with pm.Model() as model:
        u = distribution(process)("u", W, value, 1.5, MU, centered=False)
    [u], z = model.replace_rvs_by_values([u]), model.value_vars[0]
    function = evaluate([value, z], [u, *pt.grad(u @ weights, [value, z])])

    def dense(p):
        return MU + 1.5 * np.linalg.solve(dense_filter(process, p[0], W), p[1:])

    for given in (-0.99, 0.0, 0.5, 0.999):
        point = np.r_[given, np.cos(np.arange(12))]
        own, *gradients = function(point[0], point[1:])
        np.testing.assert_allclose(own, dense(point), rtol=1e-9, atol=1e-10)
        expected = weights @ jacobian(dense, point, np.full(13, 1e-7))
        np.testing.assert_allclose(np.concatenate(gradients, axis=None), expected, rtol=1e-4, atol=1e-6)


@PROCESSES
def test_batches_broadcast(process):
    values, x = np.array([-0.5, 0.2, 0.8]), np.cos(np.arange(36)).reshape(3, 12)
    rv = distribution(process).dist(W, values, [1.0, 2.0, 3.0])
    expected = [
        scipy.stats.multivariate_normal(cov=covariance(process, value, sigma)).logpdf(row)
        for value, sigma, row in zip(values, (1, 2, 3), x, strict=True)
    ]
    np.testing.assert_allclose(pm.logp(rv, x).eval(mode=QUICK), expected)
    assert pm.draw(rv, mode=QUICK).shape == (3, 12)


def test_dimensions_are_matched_by_id():
    ids, order = np.array(list("abcdefghijkl")), np.random.default_rng(0).permutation(12)
    weights = bm.Weights(W, ids=ids)
    with pm.Model(coords={"area": ids[order], "year": [1, 2], "other": list("abc")}) as model:
        u = bm.SARNormal("u", weights, 0.5, dims=("year", "area"))
        bm.MatrixExponentialNormal("v", weights, 0.5, dims="new", centered=False)
        with pytest.raises(bm.BayesMexError, match="ids do not match"):
            bm.SARNormal("w", weights, 0.5, dims="other")
        with pytest.raises(bm.BayesMexError, match="rho must lie strictly within ±1"):
            bm.SARNormal("w", weights, 1.0)
        with pytest.raises(bm.BayesMexError, match="no non-centred form"):
            bm.SARNormal("w", weights, 0.5, observed=MU, centered=False)
    assert model.coords["new"] == tuple(ids)
    assert pm.draw(u, mode=QUICK).shape == (2, 12)
    expected = scipy.stats.multivariate_normal(cov=covariance("sar", 0.5, 1)).logpdf(MU)
    np.testing.assert_allclose(pm.logp(u, np.tile(MU[order], (2, 1))).eval(mode=QUICK), [expected] * 2)


@pytest.mark.study  # each sampler compiles for half a minute
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_samplers_find_the_posterior_of_a_grid(sampler):
    y, other = 1.5 + MU, MU[::-1] + 0.3
    with pm.Model() as model:
        rho = pm.Uniform("rho", -0.9, 0.9)
        bm.SARNormal("y", W, rho, observed=y)
        u = bm.MatrixExponentialNormal("u", W, -rho, dims="area", centered=False)
        pm.Normal("other", u, 1, observed=other)
        if sampler == "pymc":
            options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
            trace = pm.sample(1000, tune=300, random_seed=1, nuts_sampler="pymc", **options)
        else:
            compiled = nutpie.compile_pymc_model(model)
            trace = nutpie.sample(compiled, draws=1000, tune=300, chains=1, seed=1, progress_bar=False)
    grid, normal = np.linspace(-0.9, 0.9, 200), scipy.stats.multivariate_normal
    density = [
        normal.pdf(y, cov=covariance("sar", x, 1))
        * normal.pdf(other, cov=covariance("mess", -x, 1) + np.eye(12))
        for x in grid
    ]
    assert float(trace["posterior"]["rho"].mean()) == pytest.approx(
        np.average(grid, weights=density), abs=0.02
    )
    assert trace["posterior"]["u"].dims[-1] == "area"
