"""Missing outcomes, against the dense normal law of the observed ones."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.components.draws import Draws
from bayes_mex.numerics import filters
from bayes_mex.numerics.optimize import differences
from bayes_mex.studies.networks import rook
from tests.cross_section.dense import Dense
from tests.support import PEERS, conditional_log_densities, expects, peer_cases, peer_inputs, peer_name

DESIGNS = [("mess", "lag"), ("mess", "both"), ("sar", "both"), ("sar", "error")]


def with_gaps(process, terms, n=60, **options):
    dense = Dense.simulate(process, terms, n, **options)
    dense.y[::4] = np.nan
    return dense, ~np.isnan(dense.y)


def marginal_loglik(dense, seen, theta):
    mean, cov = dense.moments(theta)
    return scipy.stats.multivariate_normal.logpdf(dense.y[seen], mean[seen], cov[np.ix_(seen, seen)])


def conditional_law(dense, seen, theta):
    mean, cov = dense.moments(theta)
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[np.ix_(seen, ~seen)]).T
    variances = np.diag(cov[np.ix_(~seen, ~seen)] - gain @ cov[np.ix_(seen, ~seen)])
    return mean[~seen] + gain @ (dense.y - mean)[seen], np.sqrt(variances)


@pytest.fixture(scope="module")
def fitted():
    dense, seen = with_gaps("mess", "lag")
    return dense, seen, dense.model(missing="integrate").fit(seed=1, progress=False)


@pytest.mark.parametrize("name", peer_cases("lag_missing_outcome"))
def test_reference_cases(name):
    case, process = PEERS[name], PEERS[name]["process"]
    (data, w), expected, lag = peer_inputs(case), case["result"], {"mess": "alpha", "sar": "rho"}[process]
    data.loc[data["id"].isin(case["missing_ids"]), "crime" if "crime" in data else "price"] = np.nan
    found = getattr(bm, process.upper())(
        case["formula"], data, lag=w, id="id", missing="integrate"
    ).estimate()
    names = [*map(peer_name, expected["beta"]), f"{lag}_lag"]
    assert found.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    assert_allclose(found.params[names], [*expected["beta"].values(), expected[lag]], atol=1e-5)
    assert_allclose(
        found.std_errors[names], [*expected["beta_se_joint"].values(), expected[f"{lag}_se"]], rtol=1e-4
    )
    assert found.params["sigma"] ** 2 == pytest.approx(expected["sigma2"], rel=1e-6)
    predicted = found.missing_outcomes().rename(index=str)[["mean", "sd"]]
    assert_allclose(predicted, pd.DataFrame(expected["missing"]).T.loc[predicted.index], atol=1e-5)


@pytest.mark.parametrize(("process", "terms"), DESIGNS)
def test_the_estimate_maximises_the_dense_marginal_likelihood(process, terms):
    dense, seen = with_gaps(process, terms)
    found = dense.model(missing="integrate").estimate()
    theta, errors = found.params.to_numpy(), found.std_errors.to_numpy()
    gradient, hessian = differences(lambda at: marginal_loglik(dense, seen, at), theta, 1e-3 * errors)
    assert found.loglik == pytest.approx(marginal_loglik(dense, seen, theta), abs=1e-7)
    assert np.abs(gradient * errors).max() < 1e-4
    scale = np.outer(errors, errors)
    assert_allclose(found.cov / scale, np.linalg.inv(-hessian) / scale, atol=1e-4)
    assert_allclose(
        found.missing_outcomes()[["mean", "sd"]].T, conditional_law(dense, seen, theta), atol=1e-6
    )


@pytest.mark.parametrize(("process", "terms"), DESIGNS)
def test_pointwise_densities_condition_on_the_observed_outcomes_alone(process, terms):
    dense, seen = with_gaps(process, terms)
    model = dense.model(missing="integrate")
    found = model.estimate()
    points = (
        found.params.to_numpy()
        + np.random.default_rng(0).standard_normal((4, len(found.params))) @ found.cov_root.T
    )
    values = model.pointwise(Draws(pd.DataFrame(points, columns=found.params.index)))(np.arange(seen.sum()))
    for theta, own in zip(points, values, strict=True):
        mean, cov = dense.moments(theta)
        assert_allclose(
            own, conditional_log_densities(dense.y[seen], mean[seen], cov[np.ix_(seen, seen)]), atol=1e-6
        )


def test_the_sampled_likelihood_is_the_dense_marginal_one(fitted):
    dense, seen, fit = fitted
    sampled = fit.idata["sample_stats"]["joint_log_likelihood"].to_numpy().ravel()[::400]
    assert_allclose(
        sampled, [marginal_loglik(dense, seen, at) for at in fit.draws().to_numpy()[::400]], atol=1e-5
    )


def test_the_posterior_mixes_the_conditional_laws(fitted):
    dense, seen, fit = fitted
    means, sds = np.array([conditional_law(dense, seen, at) for at in fit.draws().to_numpy()]).transpose(
        1, 0, 2
    )
    table = fit.missing_outcomes(0.9)
    assert table.index.tolist() == np.flatnonzero(~seen).tolist()
    assert_allclose(table["mean"], means.mean(axis=0), atol=1e-6)
    assert_allclose(table["sd"] ** 2, means.var(axis=0) + (sds**2).mean(axis=0), rtol=1e-5)
    for end, share in (("lower", 0.05), ("upper", 0.95)):
        assert_allclose(
            scipy.stats.norm.cdf(table[end].to_numpy(), means, sds).mean(axis=0), share, atol=1e-6
        )


@expects("Pareto k")
def test_every_result_works_with_gaps(fitted, tmp_path):
    _, seen, fit = fitted
    table = fit.model.arguments["data"]
    assert fit.loo().n_data_points == fit.predict(draws=2).shape[-1] == seen.sum()
    assert fit.predict(table, draws=2).shape[-1] == len(fit.model.simulate().dropna()) == len(seen)
    total = fit.impacts().loc[("a", "total"), "mean"]
    assert total == pytest.approx((fit.draws()["a"] * np.exp(-fit.draws()["alpha_lag"])).mean())
    assert fit.to_arviz(draws=5)["log_likelihood"]["y"].shape[-1] == seen.sum()
    assert "15 missing outcomes" in fit.report()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bm.load(tmp_path / "fit.nc").missing_outcomes(), fit.missing_outcomes())


def test_the_residual_check_takes_no_stand_in_for_an_outcome():
    dense, _ = with_gaps("mess", "lag", 400)
    fit = dense.model(missing="integrate").fit(seed=1, progress=False)
    scores = fit.model.innovations(fit.run.thinned(20, 1), np.random.default_rng(0))
    assert scores.std() == pytest.approx(1, abs=0.03)
    assert bm.moran_check(fit, dense.lag).pvalue > 0.02


@given(st.integers(0, 2**31), st.sampled_from([1e-6, 1.0, 1e5]), st.sampled_from([0.0, 1e6]))
def test_row_order_and_units_do_not_matter(seed, unit, level):
    dense, _ = with_gaps("mess", "lag", 40)
    table = pd.DataFrame({"id": np.arange(40), "y": dense.y, "a": dense.x[:, 1]})
    options = {"lag": bm.Weights(dense.lag, ids=table["id"]), "id": "id", "missing": "integrate"}
    changed = table.assign(y=(table["y"] + level) * unit).sample(frac=1, random_state=seed)
    first, second = (bm.MESS("y ~ a", data, **options).estimate() for data in (table, changed))
    assert second.params["alpha_lag"] == pytest.approx(first.params["alpha_lag"], abs=1e-5)
    assert_allclose(
        second.missing_outcomes()["mean"].sort_index() / unit - level,
        first.missing_outcomes()["mean"],
        atol=1e-4,
    )


def test_a_large_lattice_with_an_offset_recovers_the_lag_and_the_gaps():
    rng, w = np.random.default_rng(0), rook(50, 50).normalized("row")
    x, known, noise = rng.standard_normal((3, 2500))
    y = filters.Exponential(w.sparse).solve(-0.8, 1 + x + known + noise)
    data = pd.DataFrame({"y": np.where(rng.random(2500) < 0.3, np.nan, y), "x": x, "known": known})
    found = bm.MESS("y ~ x + offset(known)", data, lag=w, missing="integrate").estimate()
    assert abs(found.params["alpha_lag"] + 0.8) < 3 * found.std_errors["alpha_lag"] < 0.1
    table = found.missing_outcomes()
    assert ((y[table.index] - table["mean"]) / table["sd"]).std() == pytest.approx(1, abs=0.08)
    assert found.checks()["passed"].all()


def test_without_gaps_it_is_the_usual_model():
    dense = Dense.simulate("mess", "lag")
    found = dense.model(missing="integrate").estimate(robust=True)
    pd.testing.assert_series_equal(found.params, dense.model().estimate(robust=True).params)
    assert found.missing_outcomes().empty


def test_without_weights_it_is_least_squares_on_the_observed_rows(columbus):
    data = columbus.assign(crime=columbus["crime"].where(columbus["id"] > 5))
    found, plain = (bm.MESS("crime ~ inc", rows, missing="integrate").estimate() for rows in (data, data[5:]))
    assert_allclose(found.params, plain.params)
    assert found.model.priors == plain.model.priors
    assert_allclose(
        found.missing_outcomes()["mean"], found.params["Intercept"] + found.params["inc"] * data["inc"][:5]
    )


def test_dropping_warns_that_it_shrinks_the_lag(columbus, contiguity):
    data = columbus.assign(crime=columbus["crime"].where(columbus["id"] != 9))
    with pytest.warns(bm.BayesMexWarning, match="towards zero. missing='integrate' keeps"):
        bm.SAR("crime ~ inc", data, lag=contiguity, id="id", missing="drop")
    data.loc[20, "inc"] = np.nan
    with pytest.warns(
        bm.BayesMexWarning, match="1 of 49 rows have missing values in inc .* Fill in their regressors"
    ):
        model = bm.SAR("crime ~ inc", data, lag=contiguity, id="id", missing="integrate")
    assert model.estimate().missing_outcomes().index.tolist() == [9]


def test_what_is_not_built_is_refused_by_name(columbus_model, monkeypatch):
    dense, _ = with_gaps("mess", "lag")
    table = dense.model(missing="integrate").arguments["data"]
    for run, words in (
        (dense.model, "missing='integrate' keeps those that lack only the outcome"),
        (lambda: dense.model(missing="integrate").estimate(robust=True), "not built for missing outcomes"),
        (lambda: dense.model(missing="integrate", family="student"), "needs family='gaussian'"),
        (
            lambda: bm.Multilevel(
                "y ~ a", table.assign(g=np.arange(60) % 6), levels="g", missing="integrate"
            ),
            "built for MESS, SAR and StaticPanel",
        ),
        (columbus_model.estimate().missing_outcomes, "integrates out no outcomes"),
    ):
        with pytest.raises(bm.BayesMexError, match=words):
            run()
    monkeypatch.setattr(filters, "_MOST_ENTRIES", 100)
    with pytest.raises(bm.BayesMexError, match="Use SAR"):
        dense.model(missing="integrate").estimate()
