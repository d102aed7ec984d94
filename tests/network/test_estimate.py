import subprocess
import sys

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

import bayes_mex as bm
from bayes_mex.numerics.optimize import jacobian
from tests.network.samples import draw
from tests.support import PEERS, ROOT, data_file, expects, peer_cases, peer_inputs, peer_name

ESTIMATORS = [("direct", False), ("direct", True), ("transformation", False), ("transformation", True)]
NETWORKS = {
    "row-normalised": {},
    "empty rows": {"silent": 0.15},
    "binary": {"normalize": False, "silent": 0.15, "alpha": -0.2, "tau": 0.25},
    "binary, one network": {"normalize": False, "silent": 0.15, "same": True, "alpha": 0.14, "tau": -0.24},
}


def assert_matches(estimate, paper, cov):
    """Compare on the scale of the standard errors. The paper has σ² where we have σ."""
    assert estimate.converged
    assert_allclose(estimate.params, np.r_[paper.values, np.sqrt(paper.s2)], rtol=0, atol=1e-7)
    stretch = np.r_[np.ones(len(paper.values)), 2 * estimate.params["sigma"]][: len(cov)]
    ours = estimate.cov.to_numpy()[: len(cov), : len(cov)] * np.outer(stretch, stretch)
    scale = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    assert_allclose(ours / scale, cov / scale, rtol=0, atol=1e-6)


def start_near(estimate):
    return estimate.params[["alpha_lag", "alpha_error"]].to_numpy() + 0.02


def test_qmle_matches_the_dense_formulas():
    sample = draw()
    estimate = sample.model().estimate("transformation")
    paper = sample.paper().solve("qml_scores", [0, 0])
    assert_matches(estimate, paper, paper.qml_cov())
    assert estimate.loglik == pytest.approx(paper.loglik(), abs=1e-8)


@pytest.mark.parametrize("groupwise", [False, True])
def test_transformation_robust_estimate_matches_the_dense_formulas(groupwise):
    sample = draw()
    estimate = sample.model().estimate("transformation", robust=True, groupwise=groupwise)
    paper = sample.paper(True, True).solve("transformed_scores", start_near(estimate))
    assert_matches(estimate, paper, paper.transformed_cov(groupwise))
    printed = np.sqrt(np.diag(paper.transformed_cov(groupwise, printed=True)))
    assert_allclose(estimate.details["printed_std_errors"][:-1], printed, rtol=1e-6)


@pytest.mark.parametrize("kind", NETWORKS)
@expects("With the same network for lag and error")
def test_direct_estimate_matches_the_dense_formulas(kind):
    sample = draw(1, **NETWORKS[kind])
    estimate = sample.model().estimate()
    paper = sample.paper().solve("direct_scores", start_near(estimate))
    assert_matches(estimate, paper, paper.direct_cov())
    y = sample.data["y"]
    assert estimate.pseudo_r2 == pytest.approx(1 - paper.v @ paper.v / np.sum((y - y.mean()) ** 2))
    c = paper.r @ paper.c
    assert_allclose(estimate.effects()["estimate"], np.linalg.solve(c.T @ c, c.T @ paper.full), atol=1e-6)


@pytest.mark.parametrize("kind", NETWORKS)
@expects("With the same network for lag and error")
def test_direct_robust_estimate_matches_the_dense_formulas(kind):
    sample = draw(1, **NETWORKS[kind])
    model, normalised = sample.model(), kind == "row-normalised"
    estimate, paper = model.estimate(robust=True), sample.paper(normalised, True)
    if not normalised:
        paper.level = np.mean(expm(model.estimate().params["alpha_lag"] * sample.w) @ paper.y)
    paper.solve("robust_scores", start_near(estimate))
    assert_matches(estimate, paper, paper.robust_cov())


def test_direct_estimate_is_the_qmle_for_row_normalised_networks():
    sample = draw(2)
    direct, paper = sample.model().estimate("direct"), sample.paper().solve("qml_scores", [0, 0])
    assert_allclose(direct.params[:-1], paper.values, atol=1e-7)
    assert_allclose(direct.params, sample.model().estimate("transformation").params, atol=1e-12)


@pytest.mark.parametrize(("approach", "robust"), ESTIMATORS)
@pytest.mark.parametrize("absent", ["lag", "error"])
def test_one_network_alone_solves_its_own_equation(absent, approach, robust):
    sample = draw(3, same=True)
    estimate = sample.model(**{absent: None}).estimate(approach, robust)
    zeta = [estimate.params.get(name, 0.0) for name in ("alpha_lag", "alpha_error")]
    paper = sample.paper(True, True).at(zeta)
    robust_scores = paper.robust_scores if approach == "direct" else paper.transformed_scores
    assert abs((robust_scores if robust else paper.qml_scores)()[int(absent == "lag")]) < 1e-5
    assert_allclose(estimate.params[:4], paper.beta, atol=1e-9)
    assert (estimate.std_errors > 0).all()


@pytest.mark.parametrize("robust", [False, True])
def test_without_networks_it_is_the_within_regression(robust):
    sample = draw()
    estimate = sample.model(lag=None, error=None, contextual=False).estimate(robust=robust)
    within = sample.data.groupby("group").transform(lambda column: column - column.mean())
    assert_allclose(estimate.params[:2], np.linalg.lstsq(within[["x1", "x2"]], within["y"])[0])


@pytest.mark.parametrize("name", peer_cases("mess_random_group"))
def test_random_effects_match_lme4(name):
    case = PEERS[name]
    (data, weights), result, (group,) = peer_inputs(case), case["result"], case["random_intercepts"]
    formula = case["formula"].partition(" + W_")[0]
    estimate = bm.Network(formula, data, group=group, lag=weights, id="id", effects="random").estimate()
    assert estimate.loglik == pytest.approx(result["loglik"], abs=1e-6)
    assert estimate.params["alpha_lag"] == pytest.approx(result["alpha"], abs=2e-6)
    assert estimate.std_errors["alpha_lag"] == pytest.approx(result["alpha_se"], rel=1e-4)
    for term, value in result["beta"].items():
        assert estimate.params[peer_name(term)] == pytest.approx(value, abs=1e-4 * result["beta_se"][term])
    assert estimate.params["sigma"] ** 2 == pytest.approx(result["variance"]["residual"], rel=1e-6)
    assert estimate.params[f"sigma_{group}"] ** 2 == pytest.approx(result["variance"][group], rel=1e-4)


def random_effects_density(sample, theta):
    *beta, alpha, tau, sigma, between = theta
    c, unfilter = sample.paper().c, expm(-tau * sample.m)
    cov = sigma**2 * unfilter @ unfilter.T + between**2 * c @ c.T
    residual = expm(alpha * sample.w) @ sample.data["y"] - beta[0] - sample.z @ beta[1:]
    return scipy.stats.multivariate_normal.logpdf(
        residual, cov=scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(cov))
    )


def test_random_effects_maximise_the_dense_likelihood():
    sample = draw(4, (1, 2, 5, 8, 9, 11, 12, 14), **NETWORKS["binary"])
    estimate = sample.model(effects="random").estimate()
    theta, errors = estimate.params.to_numpy(), estimate.std_errors.to_numpy()
    assert estimate.loglik == pytest.approx(random_effects_density(sample, theta), abs=1e-8)

    def gradient(point):
        return jacobian(lambda at: np.array([random_effects_density(sample, at)]), point, 1e-3 * errors)[0]

    assert np.abs(gradient(theta) * errors).max() < 1e-4
    cov, scale = np.linalg.inv(-jacobian(gradient, theta, 1e-3 * errors)), np.outer(errors, errors)
    assert_allclose(estimate.cov / scale, cov / scale, atol=1e-3)


def test_impacts_and_influence_match_the_dense_multiplier():
    sample = draw(5, **NETWORKS["binary"])
    estimate = sample.model(contextual=["x2"]).estimate()
    p, n = estimate.params, len(sample.w)
    inverse = expm(-p["alpha_lag"] * sample.w)
    assert_allclose(estimate.influence()["estimate"], inverse.sum(axis=0))
    slope = np.abs((inverse @ sample.w).sum(axis=0))
    assert_allclose(estimate.influence()["std_error"], slope * estimate.std_errors["alpha_lag"], atol=1e-6)
    for term in ("x1", "x2"):
        effect = inverse @ (p[term] * np.eye(n) + p.get(f"W_{term}", 0.0) * sample.w)
        assert_allclose(estimate.influence(term)["estimate"], effect.sum(axis=0))
        impacts = estimate.impacts().loc[term, "estimate"]
        assert_allclose(impacts[["direct", "total"]], [np.trace(effect) / n, effect.sum() / n])
    with pytest.raises(bm.BayesMexError, match="'x3' is not a regressor"):
        estimate.influence("x3")


def test_own_and_contextual_effects_stand_side_by_side():
    estimate = draw().model(contextual=["x2"]).estimate()
    table = estimate.own_and_contextual()
    assert list(estimate.params.index) == ["x1", "x2", "W_x2", "alpha_lag", "alpha_error", "sigma"]
    assert_allclose(table["own_estimate"], estimate.params[["x1", "x2"]])
    assert_allclose(table["contextual_std_error"], [np.nan, estimate.std_errors["W_x2"]])
    assert "pseudo R²" in repr(estimate)


def test_group_effects_have_the_errors_of_dummy_regressors():
    sample = draw()
    estimate = sample.model(lag=None, error=None, contextual=False).estimate()
    x = np.column_stack([sample.paper().c, sample.z[:, :2]])
    errors = estimate.params["sigma"] * np.sqrt(np.diag(np.linalg.inv(x.T @ x)))
    assert_allclose(estimate.effects("group")["std_error"], errors[:-2], rtol=1e-5)


@given(st.integers(0, 10**6), st.sampled_from(ESTIMATORS), st.integers(-6, 6), st.floats(-1e4, 1e4))
def test_order_labels_units_and_origins_change_nothing(seed, choice, power, origin):
    sample, rng, unit = draw(6), np.random.default_rng(seed), 10.0**power
    base = sample.model().estimate(*choice)
    ids = [f"p{i}" for i in rng.permutation(len(sample.w))]
    data = sample.data.assign(id=ids, group=[f"g{(7 * g) % 17}" for g in sample.data["group"]])
    data = data.assign(y=(data["y"] + origin) * unit, x1=data["x1"] - origin).sample(frac=1, random_state=rng)
    networks = {"lag": bm.Weights(sample.w, ids=ids), "error": bm.Weights(sample.m, ids=ids)}
    other = sample.model(data=data, id="id", **networks).estimate(*choice)
    scale = np.where(base.params.index.str.startswith("alpha"), 1.0, unit)
    assert_allclose((other.params / scale - base.params) / base.std_errors, 0, atol=1e-5)
    assert_allclose(other.std_errors / scale, base.std_errors, rtol=1e-5)


def village_model(folder, formula, group, edges=("edges.csv",), kind="row", **options):
    data = bm.read_table(data_file(f"external/{folder}/data.csv"))
    networks = [bm.nominations(data, id="id", edges=data_file(f"external/{folder}/{name}")) for name in edges]
    networks = [w.normalized(kind) if kind else w for w in networks]
    return bm.Network(
        formula, data, group=group, id="id", **dict(zip(("lag", "error"), networks, strict=False)), **options
    )


CHINA = "china_insurance", "understanding ~ intensive + age + male + educ + risk_averse", "group"
KOREA = "korea_family", "children ~ age + agemar + wifeed + hubed", "village"
PHYSICIANS = "physicians", "toa ~ proage + journ2 + science", "city"


@pytest.mark.parametrize("kind", ["row", None])
@pytest.mark.parametrize(
    ("source", "edges"),
    [(CHINA, ["edges.csv"]), (CHINA, ["edges.csv"] * 2), (KOREA, ["edges.csv", "edges_talk.csv"])],
)
@expects("With the same network for lag and error")
def test_village_networks_fit_by_the_direct_estimators(source, edges, kind):
    model = village_model(*source, edges, kind)
    plain, robust = model.estimate(), model.estimate(robust=True)
    assert plain.converged and robust.converged
    assert ((plain.params - robust.params).abs() < 2 * robust.std_errors).all()
    with pytest.raises(bm.BayesMexError, match="people name nobody.*approach='direct'"):
        model.estimate("transformation")


@expects(".* rows have missing values", "Dropping rows left")
def test_physicians_give_a_result_or_name_the_missing_values():
    edges = ["edges.csv", "edges_advice.csv"]
    with pytest.raises(bm.BayesMexError, match="missing values in proage, science"):
        village_model(*PHYSICIANS, edges)
    for robust in (False, True):
        estimate = village_model(*PHYSICIANS, edges, missing="drop").estimate(robust=robust)
        assert estimate.converged and (estimate.std_errors > 0).all()


def test_estimating_imports_no_sampler():
    code = (
        "import sys; from tests.network.samples import draw; e = draw().model().estimate(robust=True); "
        "e.effects(); e.influence(); assert not {'pymc', 'xarray', 'pytensor'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
