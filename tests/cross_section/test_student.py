"""Student-t errors, against dense matrices, SciPy's density and brute-force integrals."""

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import bayes_mex as bm
from bayes_mex.components.draws import Draws
from bayes_mex.numerics.optimize import differences, jacobian
from tests.cross_section.dense import Dense
from tests.support import PEERS, expecting, expects, peer_cases, peer_inputs, peer_name

DESIGNS = [("mess", "lag"), ("mess", "both"), ("sar", "both"), ("sar", "error")]


def heavy(process, terms, n=80):
    return Dense.simulate(process, terms, n, noise=lambda rng, x: rng.standard_t(2.5, len(x)))


def row_terms(dense, theta):
    """θ ends with σ and ν."""
    return scipy.stats.t.logpdf(dense.innovations(theta[:-1]), theta[-1], scale=theta[-2])


def loglik(dense, theta):
    s, r = dense.filters(theta[:-1])
    return np.linalg.slogdet(r @ s)[1] + row_terms(dense, theta).sum()


@pytest.fixture(scope="module")
def crime(columbus, contiguity):
    return bm.MESS("crime ~ inc + hoval", columbus, lag=contiguity, id="id", family="student").fit(
        seed=1, progress=False
    )


@pytest.mark.parametrize("name", peer_cases("lag_student_t"))
def test_reference_cases(name):
    case, process = PEERS[name], PEERS[name]["process"]
    (data, w), expected, lag = peer_inputs(case), case["result"], {"mess": "alpha", "sar": "rho"}[process]
    model = getattr(bm, process.upper())(
        case["formula"], data, lag=w, id=case["weights"]["key"], family="student"
    )
    found, names = model.estimate(), [*map(peer_name, expected["beta"]), f"{lag}_lag", "nu"]
    assert found.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    values = [*expected["beta"].values(), expected[lag], expected["nu"], expected["scale"]]
    assert_allclose(found.params[[*names, "sigma"]], values, atol=1e-7)
    errors = [*expected["beta_se_joint"].values(), expected[f"{lag}_se"], expected["nu_se"]]
    assert_allclose(found.std_errors[names], errors, rtol=1e-4)


@pytest.mark.parametrize(("process", "terms"), DESIGNS)
def test_the_estimate_maximises_the_dense_likelihood(process, terms):
    dense = heavy(process, terms)
    found = dense.model(family="student").estimate()
    theta, errors = found.params.to_numpy(), found.std_errors.to_numpy()
    gradient, hessian = differences(lambda at: loglik(dense, at), theta, 1e-3 * errors)
    assert found.loglik == pytest.approx(loglik(dense, theta), abs=1e-7)
    assert np.abs(gradient * errors).max() < 1e-5
    scale = np.outer(errors, errors)
    assert_allclose(found.cov / scale, np.linalg.inv(-hessian) / scale, atol=1e-4)


def test_the_sandwich_sums_the_rows_scores_and_those_of_linked_pairs():
    dense = heavy("mess", "lag")
    found = dense.model(family="student").estimate(robust=True)
    theta, steps = found.params.to_numpy(), 1e-3 * found.std_errors.to_numpy()
    scores, eps = jacobian(lambda at: row_terms(dense, at), theta, steps), dense.innovations(theta[:-1])
    products = (theta[-1] + 1) * eps**2 / (theta[-1] * theta[-2] ** 2 + eps**2)
    meat, bread = scores.T @ scores, np.linalg.inv(differences(lambda at: loglik(dense, at), theta, steps)[1])
    meat[3, 3] += products @ (dense.lag * dense.lag.T) @ products
    assert_allclose(found.std_errors, np.sqrt(np.diag(bread @ meat @ bread)), rtol=1e-4)


@pytest.mark.parametrize(("process", "terms"), DESIGNS)
@pytest.mark.parametrize("nu", [0.8, 2.5, 150.0])
def test_pointwise_densities_match_quadrature_also_for_an_outlier(process, terms, nu):
    dense = heavy(process, terms, 30)
    dense.y[0] += 25
    points = np.array([np.r_[dense.truth * share, nu] for share in (0.8, 1.0, 1.2)])
    model = dense.model(family="student")
    pointwise = model.pointwise(Draws(pd.DataFrame(points, columns=list(model.priors))))
    densities, below = pointwise(np.arange(8)), scipy.stats.norm.cdf(pointwise.standardized(np.arange(8)))
    shifts = 30 * np.sinh(np.linspace(-12, 12, 60_001)) / 10
    for theta, own, shares in zip(points[::2], densities[::2], below[::2], strict=True):
        (s, r), eps = dense.filters(theta[:-1]), dense.innovations(theta[:-1])
        for row in range(8):
            moved = (eps + shifts[:, None] * (r @ s)[:, row]) / theta[-2]
            joint = -(nu + 1) / 2 * np.log1p(moved**2 / nu).sum(axis=1)
            running = scipy.integrate.cumulative_trapezoid(np.exp(joint - joint.max()), shifts, initial=0)
            assert own[row] == pytest.approx(
                joint[30_000] - joint.max() - np.log(running[-1]), abs=2e-3, rel=1e-4
            )
            assert shares[row] == pytest.approx(running[30_000] / running[-1], abs=3e-3)


def log_integral(log_density, start, rng):
    """Importance sampling from a t law that adapts to the density. It returns the integral's error too."""
    centre, cov = start.mean(axis=0), np.cov(start.T)
    for size in (4000, 4000, 20_000):
        proposal = scipy.stats.multivariate_t(centre, 1.2 * cov, df=5, seed=rng)
        points = proposal.rvs(size)
        ratios = log_density(points) - proposal.logpdf(points)
        weights = np.exp(ratios - logsumexp(ratios))
        centre, cov = weights @ points, np.cov(points.T, aweights=weights)
    return logsumexp(ratios) - np.log(size), np.sqrt(weights @ weights)


def test_loo_agrees_with_exact_refits(crime, columbus, contiguity):
    # A refit leaves y_i free, and p(y_i | y_-i) = p(y) / p(y_-i). Points are (β, α, log σ, log ν, y_i's change).
    y, x = columbus["crime"].to_numpy(), crime.model.structure.frame.regressors
    w = bm.Weights(contiguity, ids=columbus["id"]).sparse.toarray()
    powers = np.array([np.linalg.matrix_power(w, j) / scipy.special.factorial(j) for j in range(25)])
    priors, rng = (
        [p.prior.frozen() for p in crime.model.structure.parameters.values()],
        np.random.default_rng(0),
    )

    def log_joint(points, row=None):
        values = np.column_stack([points[:, :4], np.exp(np.clip(points[:, 4:6], -9, 9))])
        series = np.vander(np.clip(points[:, 3], -5, 5), 25, increasing=True)
        eps = series @ (powers @ y) - points[:, :3] @ x.T
        if row is not None:
            eps += points[:, 6:] * (series @ powers[:, :, row])
        sigma, nu = values[:, 4], values[:, 5]
        terms = -(nu + 1) / 2 * np.log1p(eps**2 / (nu * sigma**2)[:, None]).sum(axis=1)
        terms += 49 * scipy.stats.t.logpdf(0, nu, scale=sigma)
        return (
            terms
            + sum(p.logpdf(v) for p, v in zip(priors, values.T, strict=True))
            + points[:, 4:6].sum(axis=1)
        )

    draws = crime.draws().to_numpy()
    start = np.column_stack([draws[:, :4], np.log(draws[:, 4:])])
    whole, whole_error = log_integral(log_joint, start, rng)
    freed = np.column_stack([start, 25 * rng.standard_normal(len(start))])
    rest, errors = np.transpose([log_integral(lambda p, i=i: log_joint(p, i), freed, rng) for i in range(49)])
    with expecting("Pareto k"):
        loo = crime.loo()
    good = (loo.pareto_k <= loo.good_k).to_numpy()
    weights = np.exp(-crime.log_likelihood().to_numpy().reshape(4000, 49))
    error = np.sqrt(weights.var(axis=0) / weights.mean(axis=0) ** 2 / 1500 + errors**2 + whole_error**2)
    gaps = np.abs(loo.elpd_i.to_numpy() - (whole - rest))
    assert good.sum() >= 47 and np.median(error) < 0.03
    assert (gaps < 4 * error)[good].all()


@expects("Pareto k")
def test_compare_ranks_it_above_the_normal_fit_of_heavy_tails(crime, tmp_path):
    dense = heavy("mess", "lag", 300)
    fits = {
        family: dense.model(family=family).fit(seed=1, progress=False) for family in ("gaussian", "student")
    }
    table = bm.compare(fits)
    assert table.index[0] == "student" and table.loc["gaussian", "elpd_diff"] > 10
    fits["student"].save(tmp_path / "fit.nc")
    assert str(bm.load(tmp_path / "fit.nc")) == str(fits["student"])
    sampled = fits["student"].idata["sample_stats"]["joint_log_likelihood"].to_numpy().ravel()[::1000]
    assert_allclose(
        sampled, [loglik(dense, at) for at in fits["student"].draws().to_numpy()[::1000]], atol=1e-3
    )


def test_predictions_have_t_errors():
    dense = heavy("sar", "both", 400)
    model, theta = dense.model(family="student"), np.r_[dense.truth, 2.0]
    dense.y = model.simulate(dict(zip(model.priors, theta, strict=True)), seed=0).to_numpy()
    eps = dense.innovations(dense.truth)
    assert scipy.stats.kstest(eps, scipy.stats.t(2).cdf).pvalue > 0.01
    assert (np.abs(eps) > 4).sum() > 8  # of 400, 23 are expected, and of normal errors none


@given(st.sampled_from([1e-8, 1.0, 1e8]), st.sampled_from([0.0, 1e5]))
def test_units_do_not_matter(unit, level):
    dense = heavy("mess", "lag")
    first = dense.model(family="student").estimate()
    dense.y = (dense.y + level) * unit
    second, shared = dense.model(family="student").estimate(), ["alpha_lag", "nu"]
    assert_allclose(
        second.summary().loc[shared].iloc[:, :2], first.summary().loc[shared].iloc[:, :2], rtol=1e-4
    )


def test_light_tails_put_nu_at_its_limit_and_say_so():
    dense = Dense.simulate("mess", "lag", 200, noise=lambda rng, x: rng.uniform(-1, 1, len(x)))
    with pytest.warns(bm.BayesMexWarning, match="nu is estimated at its limit"):
        found = dense.model(family="student").estimate()
    assert found.converged and found.std_errors.isna().tolist() == [False] * 5 + [True]
    assert found.params["alpha_lag"] == pytest.approx(dense.model().estimate().params["alpha_lag"], abs=2e-3)


def test_tied_outcomes_are_not_taken_for_a_fit():
    data = pd.DataFrame({"y": np.r_[np.zeros(80), np.arange(1, 21.0)]})
    with pytest.warns(bm.BayesMexWarning, match="tied outcomes"):
        assert not bm.MESS("y ~ 1", data, family="student").estimate().converged


def test_what_is_not_built_is_refused_by_name():
    dense = heavy("sar", "lag")
    with pytest.raises(bm.BayesMexError, match="only for MESS on one network"):
        dense.model(family="student").estimate(robust=True)
    with pytest.raises(bm.BayesMexError, match="built for Multilevel"):
        dense.model(family="poisson")
