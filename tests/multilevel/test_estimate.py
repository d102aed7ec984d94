import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_mex as bm
from bayes_mex.numerics import factorisations
from bayes_mex.numerics.optimize import jacobian
from bayes_mex.specifications.multilevel.marginal import Hyper
from tests.multilevel.dense import Case
from tests.support import PEERS, data_file, expects, peer_cases, peer_inputs, peer_name

PROCESSES = [("sar", "mess"), ("mess", "sar"), (None, "sar"), ("sar", None), ("sar",), (None,)]


@pytest.mark.parametrize("name", peer_cases("multilevel", "multilevel_spatial"))
@expects("county .* has no observation")
def test_matches_peer(name):
    case = PEERS[name]
    data, weights = peer_inputs(case)
    first, *others = case["random_intercepts"]
    levels = [bm.Level(first, weights, case.get("process", "sar")), *others]
    estimate, peer = bm.Multilevel(case["formula"], data, levels=levels).estimate(), case["result"]
    assert estimate.converged
    assert estimate.loglik == pytest.approx(peer["loglik"], abs=1e-5)
    for term, value in peer["beta"].items():
        assert estimate.params[peer_name(term)] == pytest.approx(value, abs=1e-3 * peer["beta_se"][term])
        assert estimate.std_errors[peer_name(term)] == pytest.approx(peer["beta_se"][term], rel=1e-3)
    for level, variance in peer["variance"].items():
        own = "sigma" if level == "residual" else f"sigma_{level}"
        assert estimate.params[own] ** 2 == pytest.approx(variance, rel=1e-3)
    for prefix in {"rho", "alpha"} & set(peer):
        assert estimate.params[f"{prefix}_{first}"] == pytest.approx(peer[prefix], abs=1e-4)
    expected = peer.get("ranef") or {
        first: {id: {"mean": mean} for id, mean in peer["region_effect"].items()}
        | peer.get("empty_region_effect_numpy", {})
    }
    for level, regions in expected.items():
        table = estimate.effects(level).rename(index=str)
        for id, figures in regions.items():
            assert table.loc[id, list(figures)].tolist() == pytest.approx(list(figures.values()), abs=1e-4)


@pytest.mark.parametrize("processes", PROCESSES)
def test_maximises_the_dense_likelihood_and_conditions_like_it(processes):
    case = Case(processes)
    estimate = case.model().estimate()
    p = estimate.params
    assert estimate.loglik == pytest.approx(case.loglik(p), abs=1e-8)
    assert estimate.aic == pytest.approx(2 * len(p) - 2 * estimate.loglik)
    score = jacobian(
        lambda x: np.array([case.loglik(pd.Series(x, p.index))]), p.to_numpy(), np.full(len(p), 1e-5)
    )
    assert np.abs(score[0] * estimate.std_errors).max() < 1e-4
    for name, (mean, cov) in list(case.conditioned(p, flat=False).items())[:-1]:
        table = estimate.total_effects() if name == "d" else estimate.effects(name)
        np.testing.assert_allclose(table[["mean", "sd"]].T, [mean, np.sqrt(np.diag(cov))], atol=1e-9)


@pytest.mark.parametrize("widest", [factorisations.WIDEST_BANDS, 0])
def test_many_blocks_agree_with_dense_algebra(widest, monkeypatch):
    monkeypatch.setattr(factorisations, "WIDEST_BANDS", widest)
    side = 22
    path = np.eye(side, k=1) + np.eye(side, k=-1)
    w = bm.Weights(np.kron(path, np.eye(side)) + np.kron(np.eye(side), path)).normalized("row")
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"cell": rng.integers(side**2, size=900), "y": rng.normal(size=900)})
    model = bm.Multilevel(
        "y ~ 1", data, levels=[bm.Level("cell", w)], regions=pd.DataFrame({"cell": range(side**2)})
    )
    marginal, columns = model.engine.solution.marginal, rng.normal(size=(side**2, 3))
    assert len(model.engine.tiers[0].process.bands.blocks) > 3
    for rho in (-0.9, 0.5, 0.9999):
        s, root = np.eye(side**2) - rho * w.sparse.toarray(), np.sqrt(marginal.counts)[:, None]
        v, factor = 0.36 * np.linalg.inv(s.T @ s + 0.36 * np.diag(marginal.counts)), marginal.factor(0.6, rho)
        np.testing.assert_allclose(factor.smooth(columns), v @ columns, atol=1e-10)
        np.testing.assert_allclose(factor.variances(), np.diag(v), atol=1e-10)
        gram = columns.T @ columns - (root * columns).T @ v @ (root * columns)
        np.testing.assert_allclose(factor.gram(columns), gram, atol=1e-8)
        assert factor.logdet == pytest.approx(-np.linalg.slogdet(v @ s.T @ s / 0.36)[1], abs=1e-5)


@pytest.mark.parametrize("processes", PROCESSES[:3])
def test_sandwich_is_the_variance_of_linear_quadratic_forms(processes):
    case = Case(processes)
    rng = np.random.default_rng(3)
    case.data["y"] = case.outcome(lambda size: rng.exponential(size=size) - 1)
    estimate = case.model().estimate()
    p, loadings = estimate.params, case.loadings(estimate.params)
    assert estimate.details["skewness"]["errors"] > 1
    skewness, kurtosis = (
        np.repeat(list(estimate.details[name].values()), [part.shape[1] for part in loadings])
        for name in ("skewness", "kurtosis")
    )
    whitened = np.linalg.solve(case.cov(p), np.hstack(loadings))
    slopes = jacobian(lambda x: case.cov(pd.Series(x, p.index)).ravel(), p.to_numpy(), np.full(len(p), 1e-5))
    forms = np.array([whitened.T @ slope.reshape(case.people, -1) @ whitened / 2 for slope in slopes.T[3:]])
    linear, diagonals = case.x.T @ whitened, np.einsum("kii->ki", forms)
    information = scipy.linalg.block_diag(linear @ linear.T, 2 * np.einsum("kij,lij->kl", forms, forms))
    cross = (linear * skewness) @ diagonals.T
    meat = information + np.block(
        [[np.zeros((3, 3)), cross], [cross.T, (diagonals * kurtosis) @ diagonals.T]]
    )
    bread = np.linalg.inv(information)
    np.testing.assert_allclose(estimate.cov, bread @ meat @ bread, rtol=1e-5, atol=1e-9)


def test_skewness_and_kurtosis_of_each_level_are_recovered():
    rng = np.random.default_rng(0)
    city = np.repeat(np.arange(20_000), 4)
    y = (rng.gamma(4, size=20_000) / 2)[city] + rng.uniform(-2, 2, len(city))
    details = bm.Multilevel("y ~ 1", pd.DataFrame({"y": y, "city": city}), levels="city").estimate().details
    assert details["skewness"] == pytest.approx({"errors": 0, "city": 1}, abs=0.12)
    assert details["kurtosis"]["errors"] == pytest.approx(-1.2, abs=0.1)
    assert details["kurtosis"]["city"] == pytest.approx(1.5, abs=0.6)


def test_robust_errors_follow_unequal_variances():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"city": np.repeat(np.arange(1500), 4), "x": rng.normal(size=6000)})
    sd = 0.3 + np.abs(data["x"].to_numpy())
    data["y"] = rng.normal(size=1500)[data["city"]] + sd * rng.normal(size=6000)
    model = bm.Multilevel("y ~ x", data, levels="city")
    plain, robust = model.estimate(), model.estimate(robust=True)
    variance, own = plain.params["sigma_city"] ** 2, plain.params["sigma"] ** 2
    weights = data["x"] - data.groupby("city")["x"].transform("sum") * variance / (own + 4 * variance)
    true = np.sqrt((weights**2 @ sd**2) + (weights.groupby(data["city"]).sum() ** 2).sum()) / (
        weights @ data["x"]
    )
    assert robust.std_errors["x"] == pytest.approx(true, rel=0.06)
    assert plain.std_errors["x"] < 0.8 * true


@expects(".* is estimated at the limit", ".* is estimated at zero")
def test_finds_the_global_maximum_of_weak_effects():
    zeros = 0
    for seed in range(12):
        model = Case(("sar",), seed=seed, scales=(0.12,)).model()
        estimate, marginal = model.estimate(), model.engine.solution.marginal
        grid = [(r, rho) for rho in np.tanh(np.linspace(-3.7, 3.7, 31)) for r in np.geomspace(1e-4, 1, 40)]
        assert estimate.loglik >= max(marginal.value(Hyper(*np.array(at)[:, None])) for at in grid) - 1e-7
        assert estimate.converged
        if estimate.params["sigma_city"] == 0:
            zeros += 1
            assert "sigma_city is estimated at zero" in estimate.notes[0]
            assert estimate.std_errors[["sigma_city", "rho_city"]].isna().all()
            assert estimate.std_errors["x"] > 0
    assert zeros > 0


def test_variances_that_cannot_be_told_apart_say_so():
    data = pd.DataFrame({"city": range(60), "y": np.random.default_rng(0).normal(size=60)})
    with pytest.warns(bm.BayesMexWarning, match="do not tell apart|estimated at zero"):
        estimate = bm.Multilevel("y ~ 1", data, levels="city").estimate()
    assert not estimate.converged


@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e7]))
def test_order_labels_and_units_do_not_matter(seed, unit):
    case, rng = Case(("sar", "sar")), np.random.default_rng(seed)
    expected, names = case.model().estimate(), [f"c{number}" for number in rng.permutation(case.cities)]
    data, regions = (
        table.assign(city=[names[at] for at in table["city"]]).sample(frac=1, random_state=seed)
        for table in (case.data, case.regions)
    )
    data = data.assign(y=unit * (data["y"] + 1e4), x=data["x"] / unit)
    levels = [
        bm.Level("prefecture", case.matrices[1]),
        bm.Level("city", bm.Weights(case.matrices[0], ids=names)),
    ]
    estimate = case.model(data=data, regions=regions, levels=levels).estimate()
    assert estimate.loglik + case.people * np.log(unit) == pytest.approx(expected.loglik, abs=1e-6)
    for name in ("rho_city", "rho_prefecture"):
        assert estimate.params[name] == pytest.approx(expected.params[name], abs=1e-4)
        assert estimate.std_errors[name] == pytest.approx(expected.std_errors[name], rel=1e-3)
    np.testing.assert_allclose(
        estimate.effects("city").loc[names] / unit, expected.effects("city"), atol=1e-4
    )


def test_regions_without_parents_keep_their_effects_but_have_no_total():
    case = PEERS["multilevel_sar_radon_states"]
    data, weights = peer_inputs(case)
    levels, regions = [bm.Level("county", weights), "state"], data_file("external/radon_states/regions.csv")
    with pytest.warns(bm.BayesMexWarning, match="18161.*no known parent"):
        loose = bm.Multilevel(case["formula"], data, levels=levels).estimate()
    placed = bm.Multilevel(case["formula"], data, levels=levels, regions=regions).estimate()
    assert (len(loose.total_effects()), len(placed.total_effects())) == (438, 442)
    assert loose.loglik == pytest.approx(placed.loglik, abs=1e-7)


def _changed(table, column, row, value):
    return table.assign(**{column: table[column].where(table.index != row, value)})


def test_bad_hierarchies_are_refused_by_name():
    case = Case()
    data, regions, first = case.data, case.regions, case.data["city"][0]
    whole = data.merge(regions, on="city")
    fewer = bm.Weights(case.matrices[0][:-1, :-1], ids=range(29))
    refusals = {
        "city 29 occurs in the data but is missing from regions": {"regions": regions[:-1]},
        "city 0 occurs in the weights but is missing from regions": {"regions": regions[1:]},
        "city 29 occurs in regions but is missing from the weights": {"levels": [bm.Level("city", fewer)]},
        "city 29 occurs in the data but is missing from the weights": {
            "levels": [bm.Level("city", fewer)], "regions": None, "data": whole,
        },
        "city 7 has more than one prefecture in regions": {
            "regions": pd.concat([regions, regions[7:8].assign(prefecture=0)])
        },
        f"city {first} has more than one prefecture: the data and regions": {
            "data": _changed(whole, "prefecture", 0, (first + 1) % 6)
        },
        f"z is a column of regions.*varies within city {first} ": {"data": _changed(whole, "z", 0, 9.0)},
        "regions lists city 7 more than once": {"regions": pd.concat([regions, regions[7:8]])},
        "z is missing in regions for city 2": {"regions": _changed(regions, "z", 2, np.nan)},
        "Did you mean 'city'": {"levels": ["citty"]},
        "lists city twice": {"levels": ["city", "city"]},
        "at least one Level": {"levels": []},
        "one prefecture, so its variance": {"regions": regions.assign(prefecture=0)},
        "missing values in city": {"data": _changed(data, "city", 0, np.nan)},
        "needs counts": {"family": "poisson"},
        "offset must name a column": {"offset": 2},
    }  # fmt: skip
    for message, options in refusals.items():
        with pytest.raises(bm.BayesMexError, match=message):
            case.model(**options)
    with pytest.raises(bm.BayesMexError, match="constant within regions"):
        case.model(data=data.assign(y=np.sin(data["city"]))).estimate()


@expects(".* rows have missing values", "The likelihood has a second maximum")
def test_dropped_rows_leave_their_regions_in_the_model():
    case = Case()
    gone = (case.data["city"] == 9) | (case.data.index == 0)
    data = _changed(case.data.assign(y=case.data["y"].where(case.data["city"] != 9)), "city", 0, np.nan)
    dropped, removed = (case.model(data=d, missing="drop").estimate() for d in (data, case.data[~gone]))
    assert dropped.loglik == pytest.approx(removed.loglik)
    assert dropped.effects("city").loc[9, "sd"] > 0


def test_estimate_does_not_import_pymc():
    code = (
        "import sys, bayes_mex as bm\n"
        "bm.Multilevel('pc_turnout ~ 1', bm.datasets.load('elect80'), levels='state').estimate().effects('state')\n"
        "assert not {'pymc', 'xarray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
