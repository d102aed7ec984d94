"""Period effects: the two-way transformation against its dense form, and weights that do not allow it."""

import json

import numpy as np
import pandas as pd
import pytensor
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms

import bayes_mex as bm
from bayes_mex import conventions
from bayes_mex.data.panel import helmert
from bayes_mex.numerics import probing, two_way
from bayes_mex.studies import networks
from bayes_mex.studies.designs.periods import PeriodEffects
from tests.dynamic.dense import ROLES, operators, simulated, widening
from tests.dynamic.two_way import Transformed, curvature, slopes
from tests.plain.support import INTERPRETED, watched_fit
from tests.plain.test_agreement import density_gaps
from tests.support import ROOT, expects, peer_inputs, random_network, study_summary

DURBIN = json.loads((ROOT / "tests" / "reference" / "two_way.json").read_text())
PROCESSES = pytest.mark.parametrize("process", ["mess", "sar"])


def panel(data, weights, dynamic, roles=ROLES, **options):
    kind = bm.DynamicPanel if dynamic else bm.StaticPanel
    given = {r: w for r, w in zip(ROLES, weights, strict=True) if r in roles and r in kind.weights_arguments}
    return kind("y ~ x + z", data, unit="unit", time="t", time_effects=True, **given, **options)


def case(process, dynamic, shared=False, n=24):
    """A model and its dense twin. The rows of the weights do not sum to one, and the networks have two parts."""
    rng = np.random.default_rng(1)
    weights = [
        total * scipy.linalg.block_diag(random_network(10, rng), random_network(n - 10, rng))
        for total in (2.0, 0.5, 1.5)
    ]
    weights = [weights[0]] * 3 if shared else weights
    data = simulated(n, 3 + dynamic, 2, process, (0.3 * dynamic, 0, 0, 0))[0]
    data = data.assign(y=data["y"] + np.sin(3 * data["t"]), group=data["unit"] ** 2 % 23)
    return panel(data, weights, dynamic, process=process), Transformed(data, weights, process, dynamic)


def point_of(estimate):
    """The estimate and its covariance in the dense twin's order."""
    names = estimate.params.index.drop("tau", errors="ignore")
    return estimate.params[names].to_numpy(), estimate.cov.loc[names, names].to_numpy()


def assert_same_covariance(found, expected):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(found / scale, expected / scale, atol=1e-4)


@PROCESSES
@pytest.mark.parametrize(("method", "shared"), [("m", False), ("m", True), ("cqml", False)])
def test_dynamic_estimate_and_hessian(process, method, shared):
    model, dense = case(process, True, shared)
    found = model.estimate(method, covariance="hessian")
    point, cov = point_of(found)

    def objective(at):
        return dense.objective(at, method == "m")

    assert_allclose(slopes(objective, point), 0, atol=1e-4)
    assert found.loglik == pytest.approx(dense.loglik(point), abs=1e-8)
    assert_same_covariance(cov, np.linalg.inv(-curvature(objective, point)))


@PROCESSES
def test_opmd_covariance(process):
    model, dense = case(process, True)
    point, cov = point_of(model.estimate())
    n, count, variance = dense.n, dense.copies, point[-1] ** 2

    def changes(at):
        """Δε of the units, periods down."""
        means = np.diff(helmert(dense.periods).T @ dense.means(at))[:, None] / n**0.5
        return np.diff(dense.innovations(at), axis=0) @ dense.basis.T + means

    inverse = np.linalg.inv(2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1))
    eps, forms = changes(point), dense.forms(point)
    e, centring = inverse @ eps, np.r_[-count, inverse[0]]
    own = -np.einsum("ti,pti->ip", e, slopes(changes, point)) / variance
    own[:, -1] = ((e * eps).sum(axis=0) / variance - count * (n - 1) / n) / point[-1]
    products = np.array([e[lag:].T @ eps[: count - lag] for lag in range(count + 1)])
    pairs = np.zeros((len(point), n, n))
    pairs[dense.k : -1] = (forms * products).sum(axis=1) * (1 - np.eye(n)) / variance
    own[:, dense.k : -1] += np.einsum("l,plii->ip", centring, forms)
    own -= pairs.sum(axis=2).T
    pairs += pairs.swapaxes(1, 2)
    sums = pairs.sum(axis=2).T
    middle = own + sums / 2
    assert_allclose(middle.sum(axis=0), 0, atol=1e-4)
    meat = middle.T @ middle + sums.T @ sums / 12 + np.einsum("pij,qij->pq", pairs, pairs) / 6
    bread = np.linalg.inv(curvature(dense.objective, point))
    assert_same_covariance(cov, bread @ meat @ bread * (n / (n - 1)) ** 2)


@PROCESSES
def test_static_estimate_and_covariance(process):
    model, dense = case(process, False)
    found = model.estimate()
    point, cov = point_of(found)
    assert_allclose(slopes(dense.objective, point), 0, atol=1e-4)
    assert found.loglik == pytest.approx(dense.loglik(point), abs=1e-8)

    share, sigma = 1 - 1 / dense.n, point[-1]
    squares = ((helmert(dense.periods) @ dense.innovations(point) @ dense.basis.T) ** 2).sum(axis=0)
    excess = (squares.var() - 2 * dense.copies * share**2 * sigma**4) / share**4
    diagonals = np.zeros((len(point), dense.n))
    diagonals[dense.k : -1] = np.einsum("pii->pi", dense.forms(point)[:, 0]) / sigma**2
    diagonals[-1] = share / sigma**3
    bread = np.linalg.inv(-curvature(dense.objective, point))
    assert_same_covariance(cov, bread + excess * bread @ diagonals @ diagonals.T @ bread)


def within_clusters(form, same):
    """B, zero between clusters, such that J (form − B) J is zero within them."""
    centre, inside = np.eye(len(form)) - 1 / len(form), np.flatnonzero(same)
    part = np.zeros_like(form)
    part.flat[inside] = np.linalg.solve(np.kron(centre, centre)[np.ix_(inside, inside)], form.flat[inside])
    return part


@pytest.mark.parametrize(("process", "shared"), [("mess", True), ("mess", False), ("sar", False)])
@pytest.mark.parametrize(
    ("robust", "cluster"), [(True, None), (False, "unit"), (False, "group"), (True, "group")]
)
@expects(".* has only .* clusters")
def test_static_sandwiches(process, shared, robust, cluster):
    """The equations of all parameters but σ jointly. Without clusters, each deviation is one."""
    model, dense = case(process, False, shared, n=20)
    point, cov = point_of(model.estimate(robust=robust, cluster=cluster))
    n, k, rotation = dense.n, dense.k, helmert(dense.periods)
    codes = pd.factorize(np.arange(n) ** 2 % 23)[0] if cluster == "group" else np.arange(n)
    members, centre = np.eye(codes.max() + 1)[codes], np.eye(n) - 1 / n
    regressors = np.einsum("st,tik->ksi", rotation, dense.regressors)

    def parts(free):
        """The centred innovations, and each equation's a, Q and B in a'ε + ε'Qε + ε'Bε."""
        at = np.r_[free, 1]
        error = operators(process, dense.theta(at), dense.weights)[2]
        eps, forms = rotation @ dense.innovations(at) @ dense.basis.T, dense.forms(at)[:, 0]
        mean = rotation @ (dense.x @ free[:2]) @ error.T
        linear = np.array([*(regressors @ error.T), mean @ forms[0].T, 0 * mean])
        forms = (forms + forms.swapaxes(1, 2)) / 2
        inner = np.array([within_clusters(form, members @ members.T) for form in forms])
        rest = [
            (part - np.trace(form) / (n - 1) * np.eye(n)) * (not robust)
            for part, form in zip(inner, forms, strict=True)
        ]
        padding = [(k, 0), (0, 0), (0, 0)]
        whole = eps + dense.means(at)[:, None] / n**0.5
        return whole, eps, linear, np.pad(forms - centre @ inner @ centre, padding), np.pad(rest, padding)

    def equations(free):
        whole, eps, linear, between, within = parts(free)
        return np.einsum("psi,si->p", linear, whole) + np.einsum("si,pij,sj->p", eps, between + within, eps)

    _, eps, linear, between, within = parts(point[:-1])
    eps = eps if cluster else eps * (n / (n - 1)) ** 0.5
    own = ((linear + eps @ within) * eps) @ members
    pairs = np.einsum("ic,si,pij,sj,jd->pscd", members, eps, between, eps, members, optimize=True)
    if cluster:
        count, rows = members.shape[1], n * dense.periods
        own, pairs, factor = own.sum(axis=1), pairs.sum(axis=1), count / (count - 1) * (rows - 1) / (rows - 2)
    else:
        factor = 1
    own, pairs = own.reshape(len(own), -1), pairs.reshape(len(own), -1)
    bread = np.linalg.inv(slopes(equations, point[:-1], 1e-4).T)
    expected = factor * bread @ (own @ own.T + 2 * pairs @ pairs.T) @ bread.T
    assert_allclose(bread @ equations(point[:-1]) / np.sqrt(np.diag(expected)), 0, atol=1e-4)
    assert_same_covariance(cov[:-1, :-1], expected)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"cluster": "unit"}])
def test_static_errors_from_probes_are_close_to_the_exact_ones(options, monkeypatch):
    data, w = simulated(300, 2, 3, "sar", (0, 0, 0, 0))[0], networks.queen(15, 20).normalized("row")
    monkeypatch.setattr(two_way, "_JOINED", 300)
    exact = panel(data, [w] * 3, False, ["lag"], process="sar").estimate(**options)

    def approximate(matrices, colours, rows):
        return probing.Probes(matrices, 32, 100_000)

    monkeypatch.setattr(two_way, "Probes", approximate)
    monkeypatch.setattr(two_way, "_JOINED", 10)
    found = panel(data, [w] * 3, False, ["lag"], process="sar").estimate(**options)
    assert 0 < np.abs(found.std_errors / exact.std_errors - 1).max() < 0.01
    assert np.abs((found.params - exact.params) / exact.std_errors).max() < 0.01


@pytest.mark.parametrize(
    ("process", "dynamic", "shared"),
    [("mess", False, False), ("sar", False, False), ("sar", True, False), ("mess", True, True)],
)
def test_integrating_the_period_terms_out_gives_the_transformed_density(process, dynamic, shared):
    model, dense = case(process, dynamic, shared)
    graph = remove_value_transforms(model.to_pymc())
    inputs = [graph.rvs_to_values[rv] for rv in graph.free_RVs]
    density = pytensor.function(inputs, graph.datalogp, mode=INTERPRETED)
    centre, cov = point_of(model.estimate())

    def at(point):
        values = dict(zip([*model.engine.names, "sigma"], point[dense.k :], strict=True))
        if "tau" in values:
            values["tau"] -= 1
        return float(density(*((values | {"beta": point[: dense.k]})[rv.name] for rv in graph.free_RVs)))

    def integrated(point):
        def given(terms):
            return at(np.r_[point[:2], terms, point[dense.k :]])

        terms = point[2 : dense.k]  # the log-density is quadratic in them, so long steps are exact
        slope, precision = slopes(given, terms, 1.0), -slopes(lambda x: slopes(given, x, 1.0), terms, 1.0)
        return (
            given(terms) + (slope @ np.linalg.solve(precision, slope) - np.linalg.slogdet(precision)[1]) / 2
        )

    points = np.random.default_rng(0).multivariate_normal(centre, cov / 4, 3)
    gaps = [integrated(point) - dense.loglik(point) - dense.adjustment(point) for point in points]
    assert np.ptp(gaps - widening(model, points[:, dense.k : -1]) if dynamic else gaps) < 1e-6


@pytest.mark.study
@PROCESSES
@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize("options", [{}, {"likelihood": "direct"}, {"hyper": "fixed"}])
@expects("The adjusted likelihood has only a shallow")
def test_the_sampled_density_is_the_plain_one(process, dynamic, options):
    found = watched_fit(case(process, dynamic, shared=True)[0], **options)
    assert np.ptp(density_gaps(found, hyper=options.get("hyper", "sample"))) < 2e-3


@pytest.mark.parametrize("name", DURBIN)
def test_two_way_durbin_panels_match_their_peers(name):
    entry, peer = DURBIN[name], DURBIN[name]["result"]
    data, w = peer_inputs(entry)
    own = [term for term in peer["beta"] if not term.startswith("W_")]
    outcome, matrix = entry["formula"].partition("~")[0], w.sparse
    for at, term in enumerate(own):
        wide = (
            data.assign(value=data.eval(term)).pivot(index="state", columns="year", values="value").loc[w.ids]
        )
        lagged = pd.DataFrame(matrix @ wide.to_numpy(), wide.index, wide.columns)
        data = data.join(lagged.unstack().rename(f"lagged{at}"), on=["year", "state"])
    formula = f"{outcome} ~ {' + '.join([*own, *(f'lagged{at}' for at in range(len(own)))])}"
    found = bm.StaticPanel(
        formula, data, unit="state", time="year", lag=w, time_effects=True, process=entry["process"]
    ).estimate()
    lag, k = "rho" if entry["process"] == "sar" else "alpha", len(peer["beta"])
    assert_allclose(found.params[:k], list(peer["beta"].values()), atol=1e-6)
    assert_allclose(found.params[-2:], [peer[lag], peer["sigma2"] ** 0.5], atol=1e-6)
    assert found.loglik == pytest.approx(peer["loglik"], abs=1e-5)
    assert_allclose(found.std_errors[:k], list(peer["beta_se_joint"].values()), rtol=0.01)


def dummy_estimate(data, weights, dynamic, **options):
    with conventions.following(1):
        return panel(data, weights, dynamic, **options).estimate()


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize("flaw", ["binary", "island"])
def test_unequal_row_sums_keep_the_dummies_and_say_so(dynamic, flaw):
    data, weights = simulated(25, 15, 4)
    weights[0] = (weights[0] > 0) / 2 if flaw == "binary" else weights[0] * (np.arange(25) != 7)[:, None]
    remedy = r"use weights.normalized\('row'\)" if flaw == "binary" else r"give the islands \(7\) a neighbour"
    with pytest.warns(bm.BayesMexWarning, match=f"in lag have unequal sums.*negative dependence.*{remedy}"):
        found = panel(data, weights, dynamic).estimate()
    assert "unequal sums" in " ".join(str(found).split())
    pd.testing.assert_series_equal(found.params, dummy_estimate(data, weights, dynamic).params)


def test_with_many_units_a_note_is_enough():
    data, w = simulated(400, 3, 5, "sar", (0, 0, 0, 0))[0], networks.rook(20, 20)
    found = panel(data, [w] * 3, False, ["lag"]).estimate()
    assert "biases the spatial parameters little" in " ".join(str(found).split())


@pytest.mark.parametrize("dynamic", [False, True])
def test_period_effects_absorb_a_complete_network(dynamic):
    data, weights = simulated(12, 5, 4)
    with pytest.raises(bm.BayesMexError, match="weights of error.*not identified"):
        panel(data, [*weights[:2], 1 - np.eye(12)], dynamic)


def test_format_1_keeps_its_dummies():
    """Their likelihood is that of a cross-section of the deviations."""
    data, weights = simulated(25, 3, 5, theta=(0, -0.4, 0, 0))
    flat = pd.DataFrame({c: (helmert(4) @ data[c].to_numpy().reshape(4, -1)).ravel() for c in "yxz"})
    twin = bm.MESS(
        "y ~ x + z + factor(t)", flat.assign(t=np.arange(75) // 25), lag=np.kron(np.eye(3), weights[0])
    ).estimate()
    old, new = (
        dummy_estimate(data, weights, False, roles=["lag"]),
        panel(data, weights, False, ["lag"]).estimate(),
    )
    names = ["x", "alpha_lag", "sigma"]
    assert_allclose([*old.params[names], old.loglik], [*twin.params[names], twin.loglik], atol=1e-7)
    assert new.params["alpha_lag"] < old.params["alpha_lag"] - 0.01


@pytest.mark.study
@pytest.mark.parametrize(
    ("dynamic", "process"), [(False, "mess"), (False, "sar"), (True, "mess"), (True, "sar")]
)
def test_coverage(dynamic, process):
    coverage = study_summary(PeriodEffects(dynamic, process), 400)["coverage"]
    assert len(coverage) == (8 if dynamic else 12) and coverage.between(0.92, 0.98).all()
