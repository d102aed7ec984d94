"""The spatial probit without a sampler: its estimate, probabilities, impacts, checks and refusals."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose
from scipy.special import log_ndtr, ndtr, ndtri

import bayes_mex as bm
from bayes_mex.backend.ops.probit import _quantile
from bayes_mex.components.draws import Draws
from bayes_mex.numerics.optimize import differences, jacobian
from bayes_mex.studies.networks import rook
from bayes_mex.studies.samples import scattered_map
from tests.cross_section.dense_probit import FORMS, DenseProbit
from tests.support import conditional_log_densities


def around(dense, model, count=12):
    """Enough distinct draws to be tabulated."""
    points = dense.truth + 0.1 * np.random.default_rng(0).standard_normal((count, 4))
    return points, Draws(pd.DataFrame(points, columns=list(model.priors)))


def test_the_kernels_normal_quantile():
    tails = np.r_[np.linspace(0.01, 0.5, 50), np.logspace(-280, -2, 100)]
    assert_allclose([_quantile(p, 1 - p) for p in tails], ndtri(tails), rtol=1e-13, atol=1e-15)
    assert_allclose([_quantile(1 - p, p) for p in tails], -ndtri(tails), rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_the_estimate_maximises_the_dense_pairwise_likelihood(form):
    dense = DenseProbit.simulated(*form, 120)
    estimate = dense.model().estimate()
    point = estimate.params.to_numpy()
    gradient, hessian = differences(dense.pairwise, point, np.full(4, 1e-4))
    assert estimate.loglik == pytest.approx(dense.pairwise(point), abs=1e-6)
    assert (np.linalg.eigvalsh(hessian) < 0).all()
    assert np.abs(np.linalg.solve(hessian, gradient) / estimate.std_errors).max() < 1e-3
    assert np.isnan(estimate.aic) and "pairwise log-likelihood" in str(estimate)
    assert "AIC" not in str(bm.table([estimate]))


def test_without_weights_it_is_the_ordinary_probit():
    data = DenseProbit.simulated("sar", "lag", 120).data
    estimate = bm.SAR("y ~ x", data, family="probit").estimate()
    x, signs = np.column_stack([np.ones(120), data["x"]]), 2 * data["y"].to_numpy() - 1
    best = scipy.optimize.minimize(lambda beta: -log_ndtr(signs * (x @ beta)).sum(), np.zeros(2))
    densities, shares = scipy.stats.norm.pdf(x @ best.x), ndtr(x @ best.x)
    assert_allclose(estimate.params, best.x, atol=1e-5)
    assert_allclose(estimate.cov, np.linalg.inv(x.T * densities**2 / (shares * (1 - shares)) @ x), rtol=1e-3)
    assert estimate.aic == pytest.approx(4 + 2 * best.fun)
    assert estimate.impacts().loc[("x", "total"), "estimate"] == pytest.approx(
        best.x[1] * densities.mean(), 1e-4
    )


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_probabilities_and_impacts_are_those_of_the_dense_model(form):
    dense = DenseProbit.simulated(*form, 30)
    structure, x = (model := dense.model()).structure, dense.data["x"].to_numpy()
    points, draws = around(dense, model)
    changed = structure.frame.changed(dense.data.assign(x=2 * x).iloc[::-1])
    expected = [dense.probabilities(point, 2 * x)[::-1] for point in points]
    assert_allclose(structure.simulate(draws, changed, None), expected, atol=1e-6)

    impacts = structure.impacts(draws)["x"]
    for at in (0, -1):
        slopes = jacobian(lambda moved, at=at: dense.probabilities(points[at], moved), x, np.full(30, 1e-5))
        assert_allclose(
            impacts.iloc[at][["direct", "total"]], [slopes.trace() / 30, slopes.sum() / 30], rtol=1e-5
        )
    if structure.channel is not None:
        assert_allclose(structure.channel.by_order(draws, 60).sum(axis=1), impacts["total"], rtol=1e-5)

    ones = structure.simulate(
        draws.take(np.zeros(2000, dtype=int)), structure.frame, np.random.default_rng(0)
    )
    assert_allclose(ones.mean(axis=0), dense.probabilities(points[0]), atol=4.5 * 0.5 / 2000**0.5)


def test_a_large_map_is_probed_accurately():
    dense = DenseProbit.simulated("sar", "lag", 1156, rook(34, 34).normalized("row").sparse.toarray())
    structure, point = (model := dense.model()).structure, np.r_[dense.truth[:3], 0.7]
    draw, (mean, root) = Draws.at(zip(model.priors, point, strict=True)), dense.law(point)
    assert not structure.law.probes.exact
    assert_allclose(
        structure.simulate(draw, structure.frame, None)[0], dense.probabilities(point), atol=2.5e-3
    )
    slopes = scipy.stats.norm.pdf(mean, 0, np.linalg.norm(root, axis=1))
    effects = slopes[:, None] * (point[1] * root + point[2] * root @ dense.w)
    expected = np.array([effects.trace(), effects.sum()]) / 1156
    assert_allclose(structure.impacts(draw)["x"].iloc[0][["direct", "total"]], expected, rtol=1e-3)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_pointwise_probabilities_integrate_out_the_own_latent_value(form):
    dense = DenseProbit.simulated(*form, 12)
    (points, draws), signs = around(dense, model := dense.model()), 2 * dense.data["y"].to_numpy() - 1
    latent = signs * np.random.default_rng(1).exponential(size=(12, 12))
    found = model.pointwise(Draws(draws.frame, {"latent": latent}))(np.array([0, 7]))[3]
    (mean, root), (nodes, weights) = dense.law(points[3]), np.polynomial.legendre.leggauss(40)
    for row, value in zip((0, 7), found, strict=True):
        moved = np.where(np.arange(12) == row, signs * 5 * (nodes[:, None] + 1), latent[3])
        heights = np.exp([conditional_log_densities(z, mean, root @ root.T)[row] for z in moved])
        assert value == pytest.approx(np.log(5 * weights @ heights), abs=1e-6)


def test_row_order_ids_and_units_change_nothing():
    dense, labels = DenseProbit.simulated("sar", "lag", 120), [f"u{7 * i % 120}" for i in range(120)]
    first = bm.SAR("y ~ x", dense.data, lag=dense.w, family="probit").estimate()
    data = dense.data.assign(id=labels, x=1e6 * dense.data["x"] + 1e8).sample(frac=1, random_state=0)
    second = bm.SAR("y ~ x", data, lag=bm.Weights(dense.w, ids=labels), id="id", family="probit").estimate()
    assert_allclose(second.params.iloc[1:] * [1e6, 1], first.params.iloc[1:], rtol=1e-4)
    assert_allclose(second.std_errors.iloc[1:] * [1e6, 1], first.std_errors.iloc[1:], rtol=1e-3)
    assert_allclose(second.impacts() * 1e6, first.impacts(), rtol=1e-3)
    assert_allclose(second.checks()["p_value"], first.checks()["p_value"], atol=2e-3)


@pytest.mark.parametrize(
    ("terms", "named"), [("x + full", "full"), ("part + x", "part"), ("x + left + o", "left, o")]
)
def test_separation_names_its_terms(terms, named):
    dense = DenseProbit.simulated("mess", "lag", 60)
    y, share = dense.data["y"], np.linspace(0, 0.9, 60)
    data = dense.data.assign(full=y + share, part=y * (share < 0.2), left=y + 9 * dense.data["o"])
    with pytest.warns(bm.BayesMexWarning, match=f"separation: the values of {named} predict y"):
        estimate = bm.MESS(f"y ~ {terms}", data, lag=dense.w, family="probit").estimate()
    assert not estimate.converged and estimate.std_errors.isna().all() and np.isfinite(estimate.params).all()
    assert estimate.checks()["passed"].to_dict() == {"separation": False}


@pytest.mark.parametrize("breach", [None, "unequal_variances", "residual_dependence", "rare_outcome"])
def test_each_check_sees_its_breach(breach):
    rng, w = np.random.default_rng(0), scattered_map(600)[1]
    x, errors = rng.standard_normal((2, 600))
    latent = {
        None: np.linalg.solve(np.eye(600) - 0.4 * w.sparse, x + errors),
        "unequal_variances": 0.7 + x + errors * np.exp(x),
        "residual_dependence": 2 * x + np.linalg.solve(np.eye(600) - 0.85 * w.sparse, errors),
        "rare_outcome": 0.3 * x + errors - np.sort(0.3 * x + errors)[-9],
    }[breach]
    data = pd.DataFrame({"y": latent > 0, "x": x})
    passed = bm.SAR("y ~ x", data, lag=w, family="probit").estimate().checks()["passed"]
    assert passed.all() if breach is None else not passed[breach]


def test_what_is_not_built_is_refused_by_name():
    dense = DenseProbit.simulated("sar", "lag", 30)
    for options, words in (
        ({"error": dense.w}, "not for both"),
        ({"missing": "integrate"}, "missing='drop'"),
    ):
        with pytest.raises(bm.BayesMexError, match=words):
            dense.model(**options)
    for options in ({"robust": True}, {"cluster": "x"}):
        with pytest.raises(bm.BayesMexError, match="not built for family='probit'.*family='gaussian'"):
            dense.model().fit(progress=False, **options)
    with pytest.raises(bm.BayesMexError, match="needs an outcome of 0 or 1"):
        bm.SAR("o ~ x", dense.data, lag=dense.w, family="probit")


def test_a_tangled_network_and_a_large_fit_are_warned_of():
    dense = DenseProbit.simulated("sar", "error", 1200)
    model = dense.model()
    with pytest.warns(bm.BayesMexWarning, match="latent sd is approximate"):
        model.structure.impacts(Draws.at(zip(model.priors, [0, 1, 0, 0.9], strict=True)))
    with pytest.raises(bm.BayesMexWarning, match="400,000 draws take about 24 GB"):
        model.fit(100_000, progress=False)
