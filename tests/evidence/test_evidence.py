"""The evidence of one fit: its value and error, what is refused, and saved fits."""

import numpy as np
import pymc as pm
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats
from scipy.special import logsumexp

import bayes_mex as bm
from bayes_mex.numerics.bridge import log_integral
from bayes_mex.results.evidence import EXTENDED
from tests.cross_section import test_modes
from tests.evidence.conftest import QUIET
from tests.evidence.reference import quadrature
from tests.plain.models import BINARY, CROSS, LAG, OVER_TIME, PANEL, UNBALANCED
from tests.support import ROOT, SHORT_CHAINS, expects

SAVED = ROOT / "tests" / "saved"
DATA = {"columbus": ("crime", ["inc", "hoval"]), "baltimore": ("price", ["nroom", "age", "sqft"])}


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("kind", [bm.MESS, bm.SAR])
def test_it_matches_quadrature_with_any_seed(kind, name):
    (outcome, terms), w = DATA[name], bm.datasets.weights(name).normalized("row")
    data = bm.datasets.load(name)
    model = kind(f"{outcome} ~ {' + '.join(terms)}", data, lag=w, id="id")
    rows = data.set_index("id").loc[list(w.ids)]
    x = np.column_stack([np.ones(len(rows)), rows[terms]])
    grid = np.arange(-1.99, 1, 0.02) if kind is bm.MESS else np.arange(-0.795, 1, 0.01)
    exact = quadrature(model, rows[outcome].to_numpy(float), x, w.sparse.toarray(), grid)
    fit = model.fit(**QUIET)
    found = [fit.log_evidence(), fit.log_evidence(seed=2), fit.log_evidence(seed=3)]
    print(f"{exact:.4f}", *(f"{each.value - exact:+.4f} ± {each.error:.4f}" for each in found))
    assert len({each.value for each in found}) == 3
    for each in found:
        assert abs(each.value - exact) < min(0.05, 4 * each.error)


def test_it_is_computed_once_and_survives_saving(columbus_fit, tmp_path):
    found = columbus_fit.log_evidence()
    assert columbus_fit.log_evidence() is found is columbus_fit.log_evidence(seed=1)
    assert f"{found.value:.3f}" in repr(found)
    columbus_fit.save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").log_evidence().value == pytest.approx(
        found.value, abs=4 * found.error
    )
    with pytest.raises(bm.BayesMexError, match="seed must be a whole number"):
        columbus_fit.log_evidence(seed=0.5)


@pytest.mark.parametrize(("size", "correlation"), [(2, 0.0), (2, 0.95), (30, 0.8)])
def test_the_error_allows_for_autocorrelation(size, correlation):
    rng, scores = np.random.default_rng(0), []
    for _ in range(60):
        shocks = rng.standard_normal((4, 1200, size)) * np.sqrt(1 - correlation**2)
        chains = scipy.signal.lfilter([1], [1, -correlation], shocks, axis=1)[:, 200:]
        # A skewed density of integral one: that of exp(z / 4), for standard normal z.
        with np.errstate(invalid="ignore"):
            found = log_integral(
                lambda x: (np.log(4 / x / np.sqrt(2 * np.pi)) - 8 * np.log(x) ** 2).sum(axis=1),
                np.exp(chains.reshape(-1, size) / 4),
                rng,
            )
        scores.append(found.value / found.error)
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.3)


@pytest.mark.study
@expects(SHORT_CHAINS, ".* draws diverged")
def test_it_sums_over_modes_that_the_fit_has_missed():
    model, w = test_modes.two_terms(6), test_modes.W
    frame, sigmas = model.structure.frame, np.geomspace(0.4, 4, 60)[:, None]
    errors, sums, masses = np.arange(-7.9, 8, 0.2), np.linspace(-3, 2, 81), []
    targets = np.column_stack([scipy.linalg.expm(total * w) @ frame.y for total in sums])
    for error in errors:
        axes, spreads, _ = np.linalg.svd(10 * scipy.linalg.expm(error * w) @ frame.regressors)
        variances = np.pad(spreads**2, (0, 98)) + sigmas**2
        fits = (
            np.log(2 * np.pi * variances).sum(axis=1, keepdims=True)
            + (1 / variances) @ (axes.T @ targets) ** 2
        )
        priors = scipy.stats.norm(0, 2.5).logpdf([sums - error, error + 0 * sums]).sum(axis=0)
        masses.append(
            logsumexp(priors + scipy.stats.halfnorm(0, 5).logpdf(sigmas) + np.log(sigmas) - fits / 2)
        )
    exact = logsumexp(masses) + np.log(0.2 * (5 / 80) * np.log(10) / 59)
    assert model.fit(20, **QUIET).log_evidence().value == pytest.approx(exact, abs=0.05)


def shrinking(model):
    pm.Potential("shrinking", pm.logp(pm.Normal.dist(0, 1), model["alpha_lag"]))


@expects(SHORT_CHAINS)
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"robust": True}, "robust=True"),
        ({"hyper": "fixed"}, "hyper='fixed'"),
        ({"extend": shrinking}, "extend="),
    ],
)
def test_other_posteriors_are_refused_also_when_reopened(columbus_model, options, cause, tmp_path):
    fit = columbus_model.fit(50, **QUIET, **options)
    fit.save(tmp_path / "fit.nc")
    for each in (fit, bm.load(tmp_path / "fit.nc")):
        with pytest.raises(bm.BayesMexError, match=cause):
            each.log_evidence()


@pytest.mark.filterwarnings("ignore::bayes_mex.BayesMexWarning")
@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda: bm.Network("y ~ x", CROSS, group="group", lag=BINARY, id="unit"), "unequal sums"),
        (
            lambda: bm.StaticPanel("y ~ x", PANEL, error=BINARY, time_effects=True, **OVER_TIME),
            "adjusted prior",
        ),
        (lambda: bm.StaticPanel("y ~ x", UNBALANCED, lag=LAG, missing="integrate", **OVER_TIME), "predicted"),
        (
            lambda: bm.StaticPanel(
                "y ~ x", PANEL, time_effects=True, priors={"time[1]": "Normal(0, 1)"}, **OVER_TIME
            ),
            r"prior of time\[1\]",
        ),
    ],
    ids=["network", "periods", "absent rows", "prior of a period"],
)
def test_flat_effects_without_contrasts_are_refused(model, cause):
    with pytest.raises(bm.BayesMexError, match=cause):
        model().fit(20, 1, **QUIET).log_evidence()


def as_older_file(fit, folder):
    del fit.idata["posterior"].attrs[EXTENDED]
    fit.save(folder / "older.nc")
    return bm.load(folder / "older.nc")


def test_an_older_file_does_not_hide_an_extension(columbus_model, tmp_path):
    def pulling(model):
        pm.Potential("pulling", -50 * model["alpha_lag"] ** 2)

    with pytest.warns(bm.BayesMexWarning, match="wrong for a fit with extend="):
        as_older_file(columbus_model.fit(**QUIET, extend=shrinking), tmp_path).log_evidence()
    with pytest.raises(bm.BayesMexError, match="draws of .*alpha_lag"):
        as_older_file(columbus_model.fit(**QUIET, extend=pulling), tmp_path).log_evidence()
    with pytest.raises(bm.BayesMexError, match="extend= added other"):
        as_older_file(
            columbus_model.fit(**QUIET, extend=lambda _: pm.Normal("other")), tmp_path
        ).log_evidence()


@expects(SHORT_CHAINS)
@pytest.mark.parametrize("name", ["format-1/sar", "format-2/mess", "format-2/options/two_way"])
def test_older_files_have_the_evidence_of_a_new_fit(name):
    saved = bm.load(SAVED / f"{name}.nc")
    new = saved.model.fit(50, seed=2, progress=False)
    assert saved.log_evidence().value == pytest.approx(new.log_evidence().value, abs=0.03)


@expects(SHORT_CHAINS)
def test_an_older_file_keeps_the_priors_that_it_was_fitted_with():
    """Its ρ had a narrower range than the default now has, which gives the Bayes factor of a restriction."""
    saved = bm.load(SAVED / "format-2" / "sar.nc")
    assert saved.priors["rho_lag"] == "Uniform(-0.1672, 0.1672)" != saved.model.priors["rho_lag"]
    new = saved.model.fit(**QUIET)
    (low, high), rho = new.model.structure.parameters["rho_lag"].support, new.draws()["rho_lag"]
    gain = np.log((high - low) / (2 * high) * (rho > -high).mean())
    assert saved.log_evidence().value - new.log_evidence().value == pytest.approx(gain, abs=0.03)


def test_a_dynamic_panel_is_refused():
    with pytest.raises(bm.BayesMexError, match="dynamic panel has no evidence.*stacking"):
        bm.load(SAVED / "format-2" / "dynamic_panel.nc").log_evidence()
