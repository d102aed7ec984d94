import numpy as np
import pymc as pm
import pytest
import scipy.linalg
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.backend.density import Density
from tests.cross_section.dense import Dense, gradient
from tests.support import conditional_log_densities

QUIET = {"seed": 1, "progress": False}


def assert_clean(fit):
    assert fit.diagnostics["divergences"] == 0
    assert fit.diagnostics["max_r_hat"] <= 1.01
    assert fit.diagnostics["table_error"] < 1e-4


@pytest.mark.parametrize(
    "design",
    [
        {"terms": "lag"},
        {"terms": "lag", "normalize": False},
        {"terms": "lag", "level": 1e8},
        {"terms": "lag", "level": 1e8, "normalize": False},
        {"terms": "same"},
        {"terms": "both", "normalize": False},
        {"terms": "both", "level": 1e8},
        {"terms": "both", "process": "sar"},
    ],
    ids=str,
)
def test_log_density_and_gradient_match_dense_matrices(design):
    dense = Dense.simulate(**design)
    model = dense.model()
    found, graph = model.estimate(), model.to_pymc(likelihood="table")
    assert isinstance(graph, pm.Model)
    assert list(graph.coords["term"]) == ["Intercept", "a", "b"]
    others = list(found.params.index[3:])
    shapes = {"beta_standard": (3,)} | dict.fromkeys(others, ())
    density = Density(graph, shapes, ["beta", *others], graph["likelihood"])

    def theta(point):
        named = density.named_values(point[None])
        return np.r_[named["beta"][0], [named[name][0] for name in others]], named["joint_log_likelihood"][0]

    def dense_density(point):
        t, _ = theta(point)
        priors = sum(
            p.prior.frozen().logpdf(x) for p, x in zip(model.structure.parameters.values(), t, strict=True)
        )
        # The map from the sampler's coordinates is triangular by blocks, and linear in the first three.
        moved = [
            np.diff([theta(point + s * h)[0] for s in (-1, 1)], axis=0)[0] / (2 * h.sum())
            for h in np.diag(wide)
        ]
        volume = np.linalg.slogdet(np.array(moved)[:3, :3])[1] + np.log(np.abs(np.diag(moved)[3:])).sum()
        return dense.loglik(t) + priors + volume

    spread = np.r_[np.ones(3), found.std_errors[others]]
    centre = np.r_[np.zeros(3), found.params[others]]
    if dense.process == "sar":
        centre[3:-1] = 2 * np.arctanh(centre[3:-1])
    centre[-1], spread[-1] = np.log(centre[-1]), spread[-1] / centre[-1]
    wide = np.r_[np.full(3, 1e3), np.full(len(others), 1e-4)]
    # Near 1e8 the data carry eight digits fewer, and so does the dense computation.
    noise = 1e-5 if design.get("level") else 1e-6
    for shift in np.random.default_rng(0).normal(size=(3, len(centre))):
        point = centre + spread * shift
        t, likelihood = theta(point)
        assert likelihood == pytest.approx(dense.loglik(t), abs=noise)
        value, slopes = density(point)
        assert value == pytest.approx(dense_density(point), abs=noise)
        assert_allclose(
            slopes * spread, gradient(dense_density, point, 5e-3 * spread) * spread, atol=200 * noise
        )


def integrate(model, y, x, w):
    """Posterior means and sds by a grid over (α, σ), with β integrated exactly under its normal prior."""
    found, parameters = model.estimate(), model.structure.parameters
    alphas, sigmas = (
        found.params[p] + found.std_errors[p] * np.linspace(-6, 7, 120) for p in ("alpha_lag", "sigma")
    )
    precision = np.diag([parameters[term].prior.values[1] ** -2.0 for term in model.terms])
    rows = []
    for alpha in alphas:
        lagged = scipy.linalg.expm(alpha * w) @ y
        for sigma in sigmas[sigmas > 0]:
            cov = np.linalg.inv(x.T @ x / sigma**2 + precision)
            mean = cov @ x.T @ lagged / sigma**2
            log = (
                -len(y) * np.log(sigma)
                + (np.linalg.slogdet(cov)[1] - (lagged - x @ mean) @ lagged / sigma**2) / 2
            )
            log -= sum(
                (v / parameters[p].prior.values[-1]) ** 2 / 2
                for p, v in (("alpha_lag", alpha), ("sigma", sigma))
            )
            rows.append(np.r_[log, mean, alpha, sigma, np.diag(cov) + mean**2, alpha**2, sigma**2])
    rows = np.array(rows)
    means, squares = np.split(scipy.special.softmax(rows[:, 0]) @ rows[:, 1:], 2)
    return means, np.sqrt(squares - means**2)


@pytest.mark.parametrize(
    ("name", "formula", "priors"),
    [
        ("columbus", "crime ~ inc + hoval", None),
        ("baltimore", "log(price) ~ patio + log(age1) + log(sqft)", None),
        ("columbus", "crime ~ inc + hoval", {"inc": "Normal(0, 0.1)", "alpha_lag": pm.Normal.dist(0, 0.2)}),
    ],
)
def test_posterior_matches_numerical_integration(name, formula, priors):
    data = bm.datasets.load(name)
    w = bm.Weights(bm.datasets.weights(name), ids=data["id"]).normalized("row")
    model = bm.MESS(formula, data, lag=w, id="id", priors=priors)
    fit = model.fit(**QUIET)
    means, sds = integrate(
        model, model.structure.frame.design.y, model.structure.frame.design.matrix, w.sparse.toarray()
    )
    summary = fit.summary()
    assert_clean(fit)
    assert (np.abs(summary["mean"] - means) < 4 * sds / np.sqrt(summary["ess_bulk"])).all()
    assert (np.abs(summary["sd"] / sds - 1) < 4 / np.sqrt(summary["ess_tail"])).all()


def test_a_prior_far_from_the_estimate_widens_the_table():
    dense = Dense.simulate(terms="lag", n=400)
    fit = dense.model(priors={"alpha_lag": "Normal(1, 0.001)"}).fit(**QUIET)
    assert_clean(fit)
    assert fit.summary().loc["alpha_lag", "mean"] == pytest.approx(1, abs=0.002)
    lagged = scipy.linalg.expm(dense.lag) @ dense.y
    assert_allclose(fit.summary()["mean"][:3], np.linalg.lstsq(dense.x, lagged)[0], atol=0.03)


@pytest.mark.parametrize("robust", [False, True])
def test_the_origin_of_y_does_not_trouble_the_sampler(robust):
    near, far = (
        Dense.simulate(terms="lag", level=level).model().fit(robust=robust, **QUIET) for level in (0, 1e8)
    )
    assert_allclose(*(fit.predict(noise=False).std(["chain", "draw"]) for fit in (near, far)), rtol=0.1)
    assert_clean(far)
    assert_allclose(far.summary()["mean"][1:], near.summary()["mean"][1:], atol=0.02)


@pytest.mark.parametrize(("process", "terms"), [("mess", "lag"), ("mess", "both"), ("sar", "both")])
def test_pointwise_log_likelihood_is_gaussian_conditioning(process, terms):
    dense = Dense.simulate(process, terms)
    fit = dense.model().fit(**QUIET)
    values, draws = fit.log_likelihood(), fit.draws()
    assert values.dims == ("chain", "draw", "observation")
    for at in {0, 1500, *draws.to_numpy().argmax(axis=0)}:
        expected = conditional_log_densities(dense.y, *dense.moments(draws.iloc[at].to_numpy()))
        assert_allclose(values[at // 1000, at % 1000], expected, atol=1e-6)


def test_loo_agrees_with_exact_refits(columbus, contiguity, columbus_model, columbus_fit):
    # Each refit is done by quadrature: p(y_i | y_-i) = p(y) / p(y_-i), with β integrated exactly.
    y, x = columbus["crime"].to_numpy(), columbus_model.structure.frame.design.matrix
    w = bm.Weights(contiguity, ids=columbus["id"]).sparse.toarray()
    scales = np.array([p.prior.values[-1] for p in columbus_model.structure.parameters.values()])
    joint, conditional = [], []
    for alpha in np.linspace(-1.8, 0.6, 49):
        s = scipy.linalg.expm(alpha * w)
        for sigma in np.linspace(4, 19, 61):
            precision = s.T @ np.linalg.solve(x * scales[:3] ** 2 @ x.T + sigma**2 * np.eye(49), s)
            g, diagonal = precision @ y, np.diag(precision)
            joint.append(
                (
                    np.linalg.slogdet(precision)[1]
                    - y @ g
                    - (alpha / scales[3]) ** 2
                    - (sigma / scales[4]) ** 2
                )
                / 2
            )
            conditional.append(scipy.stats.norm.logpdf(g / diagonal, 0, diagonal**-0.5))
    joint = np.array(joint)
    exact = scipy.special.logsumexp(joint) - scipy.special.logsumexp(joint[:, None] - conditional, axis=0)
    with pytest.warns(bm.BayesMexWarning, match="Pareto k"):
        loo = columbus_fit.loo()
    good = (loo.pareto_k <= loo.good_k).to_numpy()
    assert good.sum() >= 47
    weights = np.exp(-columbus_fit.log_likelihood().to_numpy().reshape(4000, 49))
    monte_carlo_error = weights.std(axis=0) / weights.mean(axis=0) / np.sqrt(1500)
    assert (np.abs(loo.elpd_i.to_numpy() - exact) < 4 * monte_carlo_error)[good].all()


def test_prediction_has_the_dense_mean_and_covariance():
    dense = Dense.simulate("mess", "both", n=30)
    fit = dense.model().fit(hyper="fixed", **QUIET)
    mean, cov = dense.moments(fit.estimate.params.to_numpy())
    noisy, smooth = (fit.predict(noise=noise, seed=0).to_numpy().reshape(4000, 30) for noise in (True, False))
    assert_allclose(smooth.mean(axis=0), mean, atol=0.05)
    scale = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    assert_allclose(np.cov((noisy - smooth).T) / scale, cov / scale, atol=0.1)
    assert (fit.summary().loc[["alpha_lag", "alpha_error", "sigma"], "sd"] == 0).all()


def test_changed_regressors_move_predictions_by_the_total_impact(columbus, contiguity):
    fit = bm.MESS("crime ~ inc + hoval", columbus, lag=contiguity, contextual=True, id="id").fit(**QUIET)
    richer = columbus.assign(inc=columbus["inc"] + 1).drop(columns="crime").iloc[::-1]
    change = fit.predict(richer, noise=False) - fit.predict(noise=False)
    assert float(change.mean()) == pytest.approx(fit.impacts().loc[("inc", "total"), "mean"], rel=1e-9)
    with pytest.raises(bm.BayesMexError, match="lack 49"):
        fit.predict(columbus.iloc[:-1])


def test_robust_posterior_has_the_sandwich_spread():
    model = Dense.simulate(
        terms="lag", n=400, noise=lambda rng, x: rng.normal(size=400) * x[:, 1] ** 2
    ).model()
    fit, plain = model.fit(robust=True, **QUIET), model.estimate()
    assert_clean(fit)
    assert fit.estimate.std_errors["a"] > 1.5 * plain.std_errors["a"]
    assert_allclose(fit.summary()["sd"], fit.estimate.std_errors, rtol=0.06)
    assert (np.abs(fit.summary()["mean"] - fit.estimate.params) < 0.1 * fit.estimate.std_errors).all()
    assert "Adjusted" in str(fit)
    with pytest.warns(bm.BayesMexWarning) as caught:
        fit.waic()
    assert "misjudge a robust fit" in str(caught[0].message)
