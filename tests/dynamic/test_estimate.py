import itertools
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_mex as bm
from bayes_mex.numerics.optimize import jacobian
from bayes_mex.specifications.dynamic_panel import spectrum, transition
from bayes_mex.specifications.dynamic_panel.covariance import differences
from bayes_mex.studies import networks
from tests.dynamic.dense import ROLES, arrays, dynamic, operators, printed_score, simulated
from tests.support import PEERS, peer_cases, peer_inputs

THETA = np.array([0.7, 0.4, -0.3, 0.5])
PEER_NAMES = {"rho": "persistence", "lambda1": "rho_lag", "lambda2": "rho_space_time", "lambda3": "rho_error"}
PEER_ROLES = {"SE": ["error"], "SL": ["lag"], "STL": ["lag", "space_time"], "STLE": ROLES}


def adjusted(model, theta):
    """The adjusted profile likelihood, its gradient and its Hessian."""
    at = model.engine.likelihood.at(theta)
    value, gradient, hessian = model.engine.likelihood.adjustment_terms(model.engine.adjustment, theta)
    return at.loglik + value, at.score + gradient, at.hessian + hessian


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("periods", [2, 3, 6])
def test_score_is_the_printed_one(periods, shared):
    data, weights = simulated(14, periods, 1, shared=shared)
    assert shared or np.abs(weights[0] @ weights[1] - weights[1] @ weights[0]).max() > 0.1
    model = dynamic(data, weights)
    score, beta, variance = printed_score(THETA - [1, 0, 0, 0], *arrays(data), weights)
    at = model.engine.likelihood.at(THETA)
    np.testing.assert_allclose(adjusted(model, THETA)[1], score, rtol=1e-9)
    np.testing.assert_allclose(
        [*model.engine.likelihood.basis @ at.coefficients, at.sigma**2], [*beta, variance]
    )


def test_estimate_solves_the_printed_score():
    data, weights = simulated(30, 4, 2)
    found = dynamic(data, weights).estimate().params
    zeta = found[["tau", "alpha_lag", "alpha_space_time", "alpha_error"]].to_numpy()
    score, beta, variance = printed_score(zeta, *arrays(data), weights)
    np.testing.assert_allclose(score, 0, atol=1e-6)
    np.testing.assert_allclose(found[["x", "z", "sigma", "persistence"]], [*beta, variance**0.5, zeta[0] + 1])


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("process", ["mess", "sar"])
def test_derivatives_are_those_of_the_value(process, shared):
    model = dynamic(*simulated(14, 6, 3, process, shared=shared), process=process)
    _, gradient, hessian = adjusted(model, THETA)
    steps = np.full(4, 1e-5)
    np.testing.assert_allclose(
        jacobian(lambda x: np.array([adjusted(model, x)[0]]), THETA, steps)[0], gradient, 1e-6
    )
    np.testing.assert_allclose(jacobian(lambda x: adjusted(model, x)[1], THETA, steps), hessian, 1e-4, 1e-4)
    assert model.engine.adjustment.value(THETA) == pytest.approx(
        model.engine.adjustment.derivatives(THETA)[0]
    )


@pytest.mark.parametrize("process", ["mess", "sar"])
@pytest.mark.parametrize("roles", [r for size in range(4) for r in itertools.combinations(ROLES, size)])
@pytest.mark.parametrize("time_effects", [False, True])
def test_martingale_differences_sum_to_the_score(time_effects, roles, process):
    model = dynamic(*simulated(14, 4, 4, process), roles=roles, process=process, time_effects=time_effects)
    theta = model.engine.transition.whole(THETA[model.engine.transition.free])
    terms = ordered(
        differences(model.engine.likelihood, model.engine.likelihood.at(theta)), np.arange(14)[::-1]
    )
    score = [*np.zeros(len(model.terms)), *adjusted(model, theta)[1], 0]
    np.testing.assert_allclose(terms.sum(axis=0), score, atol=1e-8)
    assert np.isfinite(model.estimate().std_errors).all()


def ordered(terms, rank):
    """The martingale differences for one order of the units."""
    result = terms.own.copy()
    for column, pairs in terms.pairs.items():
        result[:, column] += (pairs.toarray() * (rank[:, None] > rank)).sum(axis=1)
    return result


def test_outer_product_is_the_mean_over_all_orders():
    model = dynamic(*simulated(6, 5, 4))
    terms = differences(model.engine.likelihood, model.engine.likelihood.at(THETA))
    every = [ordered(terms, np.array(rank)) for rank in itertools.permutations(range(6))]
    expected = np.mean([(a - a.mean(axis=0)).T @ (a - a.mean(axis=0)) for a in every], axis=0)
    np.testing.assert_allclose(terms.outer_root().T @ terms.outer_root(), expected, atol=1e-8)


def peer_errors(model, rank):
    """Our differences in the peer's order of units, and with its two departures from Lemma 3.2.

    sdpdth transposes the upper triangle of F₂⁺⁺, and the error filter in the linear terms. With either, its
    differences do not sum to the score.
    """
    likelihood, free, k = model.engine.likelihood, model.engine.transition.free, len(model.terms)
    at = likelihood.at(model.engine.transition.whole(model.engine.roots[0].point))
    terms = ordered(differences(likelihood, at), rank)
    w = next(iter(model.structure.frame.weights.values())).sparse.toarray()
    lag, carry, error = operators("sar", at.theta, [w] * 3)
    dy, dx = np.diff(model.engine.layout.y, axis=1), np.diff(model.engine.layout.regressors, axis=1)
    eps = error @ (lag @ dy[:, 1:] - carry @ dy[:, :-1] - dx @ likelihood.basis @ at.coefficients)
    second = eps[:, 0]
    phi, count = np.linalg.solve(lag, carry), dy.shape[1]
    powers = sum((count - j) / count * np.linalg.matrix_power(phi, j - 1) for j in range(1, count))
    for which, left in enumerate([powers, w @ phi @ powers, w @ powers]):
        if which in free:
            upper = error @ left @ np.linalg.inv(error @ lag) * (rank[:, None] < rank) / at.sigma**2
            terms[:, k + free.index(which)] += second * ((upper.T - upper) @ error @ lag @ dy[:, 0])
    means = np.zeros_like(dy)
    for t in range(1, count):
        means[:, t] = phi @ means[:, t - 1] + np.linalg.solve(
            lag, dx[:, t - 1] @ likelihood.basis @ at.coefficients
        )
    linear = [*np.moveaxis(dx @ likelihood.basis, 2, 0)]
    linear += [
        m for which, m in enumerate([means[:, :-1], w @ means[:, 1:], w @ means[:, :-1]]) if which in free
    ]
    e = eps @ np.linalg.inv(2 * np.eye(count - 1) - np.eye(count - 1, k=1) - np.eye(count - 1, k=-1))
    for column, part in enumerate(linear):
        terms[:, column] += (e * ((error.T - error) @ part)).sum(axis=1) / at.sigma**2
    information = at.information.copy()
    information[k:-1, k:-1] -= likelihood.adjustment_terms(model.engine.adjustment, at.theta)[2]
    root = np.linalg.solve(information, terms.T)
    root[:k], root[-1] = likelihood.basis @ root[:k], 2 * at.sigma * root[-1]
    return dict(zip([*model.terms, *model.engine.names, "sigma2"], np.linalg.norm(root, axis=1), strict=True))


def peer_model(case, kind, **options):
    data, w = peer_inputs(case)
    data = data[data[case["time"]].between(*case["periods"])]
    roles = dict.fromkeys(PEER_ROLES.get(case.get("model"), ["lag"]), w)
    return kind(case["formula"], data, unit=case["unit"], time=case["time"], **roles, **options)


@pytest.mark.filterwarnings("ignore:The score has a second root")
@pytest.mark.parametrize("name", peer_cases("dynamic_panel_sar"))
def test_autoregressive_panels_match_sdpdth(name):
    """Where there are several roots, both take the one that continues from the highest conditional maximum."""
    model = peer_model(PEERS[name], bm.DynamicPanel, process="sar")
    for method, key in (("cqml", "cqml"), ("m", "m_estimate")):
        peer, found = PEERS[name]["result"][key], model.estimate(method=method)
        expected = {PEER_NAMES[k]: v for k, v in peer.items() if k in PEER_NAMES} | peer["beta"]
        np.testing.assert_allclose(found.params[list(expected)], list(expected.values()), atol=1e-6)
        assert found.params["sigma"] ** 2 == pytest.approx(peer["sigma2"], rel=1e-6)
    if "opmd_se" in peer:
        errors = peer_errors(
            model, pd.Index(peer_inputs(PEERS[name])[1].ids).get_indexer(model.engine.layout.units)
        )
        for parameter, error in peer["opmd_se"].items():
            assert errors[PEER_NAMES.get(parameter, parameter)] == pytest.approx(error, rel=1e-4), parameter


@pytest.mark.parametrize("name", peer_cases("mess_static_panel"))
def test_static_panels_match_spatialreg(name):
    peer, found = PEERS[name]["result"], peer_model(PEERS[name], bm.StaticPanel).estimate()
    expected = peer["beta"] | {"alpha_lag": peer["alpha"], "sigma": peer["sigma2"] ** 0.5}
    params, std_errors = (
        x.rename(lambda name: name.replace(" ", "")) for x in (found.params, found.std_errors)
    )
    np.testing.assert_allclose(params[list(expected)], list(expected.values()), atol=1e-7)
    assert found.loglik == pytest.approx(peer["loglik"], abs=1e-5)
    errors = peer["beta_se_joint_numpy"] | {"alpha_lag": peer["alpha_se"]}
    np.testing.assert_allclose(std_errors[list(errors)], list(errors.values()), rtol=0.01)


@pytest.mark.parametrize("robust", [False, True])
def test_static_sar_panel_is_the_cross_section_of_its_deviations(robust):
    data, weights = simulated(25, 3, 5, "sar", (0, 0.4, 0, 0.3))
    rotation = np.linalg.svd(np.eye(4) - 0.25)[0][:, :3].T
    flat = pd.DataFrame({c: (rotation @ data[c].to_numpy().reshape(4, -1)).ravel() for c in "yxz"})
    twin = bm.SAR(
        "y ~ 0 + x + z", flat, lag=np.kron(np.eye(3), weights[0]), error=np.kron(np.eye(3), weights[2])
    )
    model = bm.StaticPanel(
        "y ~ x + z", data, unit="unit", time="t", lag=weights[0], error=weights[2], process="sar"
    )
    found, expected = model.estimate(robust=robust), twin.estimate(robust=robust)
    np.testing.assert_allclose(found.params, expected.params, atol=1e-6)
    np.testing.assert_allclose(found.impacts()["estimate"], expected.impacts()["estimate"], atol=1e-5)


def test_static_error_of_sigma_allows_for_kurtosis():
    rng, n, periods = np.random.default_rng(0), 20_000, 6
    table = {"unit": np.repeat(np.arange(n), periods), "t": np.tile(np.arange(periods), n)}
    data = pd.DataFrame(table | {"y": rng.laplace(0, 0.5**0.5, n * periods)})
    variance = 2 / (n * (periods - 1)) + 3 / (n * periods)  # of σ²: a Laplace's excess kurtosis is 3
    found = bm.StaticPanel("y ~ 1", data, unit="unit", time="t").estimate()
    assert found.std_errors["sigma"] == pytest.approx(variance**0.5 / 2, rel=0.04)


def test_hessian_and_outer_product_errors_make_the_sandwich():
    model = dynamic(*simulated(40, 4, 6, "sar"), process="sar")
    both, hessian, outer = (
        model.estimate(covariance=kind).cov.to_numpy() for kind in ("opmd", "hessian", "outer")
    )
    np.testing.assert_allclose(hessian @ np.linalg.inv(outer) @ hessian, both, atol=1e-10)
    assert not np.allclose(hessian, both, rtol=0.05)


@given(st.integers(0, 1000), st.floats(-6, 6))
def test_rows_labels_and_units_of_measurement_do_not_matter(seed, power):
    data, weights = simulated(20, 3, 7)
    expected, rng = dynamic(data, weights).estimate(), np.random.default_rng(seed)
    names = np.array([f"u{number}" for number in rng.permutation(20)])
    quarters = np.array(["Q3 2011", "Q4 2011", "Q1 2012", "Q2 2012"])
    scale = 10**power
    changed = data.assign(
        unit=names[data["unit"]], t=quarters[data["t"]], y=scale * (data["y"] + 1e4), x=data["x"] / 1e3
    )
    order = rng.permutation(20)
    shuffled = [bm.Weights(w[np.ix_(order, order)], ids=names[order]) for w in weights]
    found = dynamic(changed.sample(frac=1, random_state=seed), shuffled).estimate()
    factors = np.array([1e3 * scale, scale, 1, 1, 1, 1, 1, scale])
    np.testing.assert_allclose(found.params / factors, expected.params, atol=1e-6)
    np.testing.assert_allclose(found.std_errors / factors, expected.std_errors, rtol=1e-4)


def test_period_effects_may_come_from_the_formula():
    data, weights = simulated(30, 4, 8)
    found = dynamic(data, weights, time_effects=True).estimate()
    with pytest.warns(bm.BayesMexWarning, match="absorbed by the other period terms"):
        dummies = dynamic(data, weights, "y ~ x + z + factor(t)").estimate()
    assert [name for name in found.params.index if name.startswith("t[")] == ["t[2]", "t[3]", "t[4]"]
    names = ["x", "tau", "alpha_lag", "alpha_error", "sigma"]
    np.testing.assert_allclose(found.params[names], dummies.params[names], atol=1e-7)
    np.testing.assert_allclose(found.std_errors[names], dummies.std_errors[names], rtol=1e-4)


def test_without_a_root_there_is_no_estimate():
    """With one parameter the score can be scanned, which says independently whether it has a root."""
    outcomes = set()
    for seed in range(12):
        model = dynamic(*simulated(25, 3, seed, theta=(0.9, 0, 0, 0), signal=0.1), roles=())
        scores = [adjusted(model, np.array([p, 0, 0, 0]))[1][0] for p in np.linspace(-0.5, 2.5, 150)]
        outcomes.add(has_root := min(scores) < 0)
        if has_root:
            assert model.estimate().converged
            continue
        with pytest.warns(bm.BayesMexWarning, match="no root"):
            found = model.estimate()
        assert not found.converged and found.params.isna().all() and "NOT CONVERGED" in repr(found)
        with pytest.raises(bm.BayesMexError, match="no root"):
            found.impacts()
    assert outcomes == {True, False}


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("process", ["mess", "sar"])
def test_impacts_and_responses_match_dense_matrices(process, shared):
    data, weights = simulated(30, 5, 9, process, shared=shared)
    weights = [w * np.linspace(0.7, 1.1, 30)[:, None] for w in weights]
    found = dynamic(data, weights, process=process).estimate()
    lag, carry, _ = operators(process, found.params.iloc[-5:-1].to_numpy(), weights)
    phi, inverse = np.linalg.solve(lag, carry), np.linalg.inv(lag)

    def averages(matrix):
        direct, total = found.params["z"] * np.trace(matrix) / 30, found.params["z"] * matrix.sum() / 30
        return [direct, total - direct, total]

    assert found.spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(phi)).max())
    expected = averages(inverse) + averages(np.linalg.inv(lag - carry))
    np.testing.assert_allclose(found.impacts().loc["z", "estimate"], expected, atol=1e-7)
    responses = found.responses(3).loc["z", "estimate"].xs(3, level="horizon")
    np.testing.assert_allclose(responses, averages(phi @ phi @ phi @ inverse), atol=1e-7)
    if shared:
        last = found.responses(150, cumulative=True).xs(150, level="horizon")
        np.testing.assert_allclose(last, found.impacts(horizon="long"), atol=1e-6)


def test_an_explosive_estimate_has_no_long_run():
    found = dynamic(*simulated(30, 4, 10, theta=(1.4, -0.2, 0.2, 0))).estimate()
    assert found.params["persistence"] == pytest.approx(1.4, abs=0.1)
    assert set(found.impacts().index.get_level_values("effect")) == {"direct", "indirect", "total"}
    assert "no long-run" in repr(found.impacts())
    with pytest.raises(bm.BayesMexError, match="not stationary"):
        found.impacts(horizon="long")


@pytest.mark.parametrize("process", ["mess", "sar"])
def test_equivalent_coefficients_have_the_same_total_impacts(process):
    data, weights = simulated(30, 4, 11, process)
    found = dynamic(data, weights, process=process).estimate()
    other = found.equivalent()["estimate"].iloc[-4:].to_numpy()
    own = operators(process, found.params.iloc[-5:-1].to_numpy(), weights)
    for mine, theirs in zip(
        own, operators("sar" if process == "mess" else "mess", other, weights), strict=True
    ):
        np.testing.assert_allclose(mine.sum(axis=1), theirs.sum(axis=1))
    with pytest.raises(bm.BayesMexError, match="row-normalised"):
        dynamic(data, [w * 0.9 for w in weights], process=process).estimate().equivalent()


@pytest.mark.parametrize(
    ("process", "shared", "time_effects"),
    [
        *itertools.product(["mess", "sar"], [True, False], [False]),
        ("sar", True, True),
        ("mess", False, True),
    ],
)
def test_large_networks_agree_with_exact_traces_and_report_their_error(
    process, shared, time_effects, monkeypatch
):
    """300 units, once exactly and once through the probes that a large network gets."""
    rng, n = np.random.default_rng(12), 300
    queen, rook = (make(15, 20).normalized("row").matrix for make in (networks.queen, networks.rook))
    weights = [queen, queen if shared else rook, queen]
    table = {"unit": np.tile(np.arange(n), 4), "t": np.repeat(np.arange(4), n)}
    data = pd.DataFrame(table | {c: rng.normal(size=4 * n) for c in "yxz"})
    blank = dynamic(data, weights, process=process)
    truth = dict(
        zip(blank.structure.parameters, [2, -1, 0.4 - blank.engine.offset, -0.3, 0.2, 0.3, 1], strict=True)
    )
    data["y"] = blank.simulate(truth, seed=1)
    exact = dynamic(data, weights, process=process, time_effects=time_effects).estimate()
    impacts, radius = exact.impacts(), exact.spectral_radius
    assert exact.details["trace_error"] == exact.details["covariance_error"] == 0

    colours = bm.numerics.probing.Probes.__init__

    def approximate(self, matrices, **options):
        from bayes_mex.numerics.colouring import distant_colours

        colours(self, matrices, **options)
        graph = sum(abs(m + m.T) for m in matrices).tocsr()
        self.exact, self._colour = False, distant_colours(graph.indptr, graph.indices, 32)

    monkeypatch.setattr(bm.numerics.probing.Probes, "__init__", approximate)
    for module in (spectrum, transition):
        monkeypatch.setattr(module, "DENSE_EIGENVALUES", 10)
    found = dynamic(data, weights, process=process, time_effects=time_effects).estimate()
    shift = np.abs((found.params - exact.params) / exact.std_errors).max()
    assert 0 < shift < min(0.01, 10 * found.details["trace_error"])
    assert 0 < found.details["covariance_error"] < 0.01 and "Traces:" in repr(found)
    np.testing.assert_allclose(found.std_errors, exact.std_errors, rtol=0.01)
    np.testing.assert_allclose(
        found.impacts(horizon="long")["estimate"], impacts["estimate"].filter(like="long"), rtol=5e-3
    )
    assert found.spectral_radius == pytest.approx(radius, abs=2e-3)


def test_models_can_be_sent_to_workers():
    found = dynamic(*simulated(20, 3, 7)).estimate()
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(found)).model.estimate().params, found.params)


def test_estimates_do_not_import_pymc():
    code = (
        "import sys, bayes_mex as bm; w = bm.datasets.weights('munnell').normalized('row')\n"
        "for kind in (bm.DynamicPanel, bm.StaticPanel):\n"
        "    model = kind('log(gsp) ~ unemp', bm.datasets.load('munnell'), unit='state', time='year', lag=w)\n"
        "    model.estimate().impacts()\n"
        "assert not {'pymc', 'xarray', 'pytensor', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("covariance", ["hessian", "outer"])
def test_robust_errors_cannot_be_one_part_of_the_sandwich(covariance):
    with pytest.raises(bm.BayesMexError, match="Leave out one of the two"):
        dynamic(*simulated(20, 3, 7)).estimate(robust=True, covariance=covariance)
