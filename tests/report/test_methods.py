"""The methods paragraph says what is true of the fit at hand, and nothing that is true only of others."""

import pytest

import bayes_mex as bm
from bayes_mex.results import software
from bayes_mex.results.methods import methods
from tests.plain.models import MODELS, OVER_TIME, PANEL
from tests.support import ROOT, SHORT_CHAINS, expects

SAVED = ROOT / "tests" / "saved" / "format-2"
PHRASES = {
    "counts": ["negative binomial", "Riebler", "the offset", "correlated slopes", "among 24 units"],
    "dynamic_durbin": [
        "LeSage and Pace 2007",
        "Yang 2022",
        "contextual terms",
        "flat prior",
        "initial period",
    ],
    "missing": ["Anselin 1988", "Missing outcomes (8)"],
    "multilevel_student": ["Student-t"],
    "network_sar": ["Lee, Liu and Lin", "Anselin 1988", "contextual terms", "flat prior", "21 units had no"],
    "probit": ["probit", "latent outcome", "Anselin 1988"],
    "random_panel": ["LeSage and Pace 2007", "contextual terms"],
    "two_families": ["Su and Yang", "gsp by the Box-Cox", "emp by the Yeo-Johnson"],
    "two_way": ["LeSage and Pace 2007", "Lee and Yu", "flat prior"],
}
ADJUSTMENTS = ["Müller", "empirical Bayes", "Sato", "extend="]


def paragraph(fit, sensitive=()):
    return methods(fit, has_effects=True, sensitive=sensitive)


@pytest.mark.parametrize("name", PHRASES)
def test_each_model_has_its_own_phrases_and_no_other(name):
    text = paragraph(bm.load(SAVED / "options" / f"{name}.nc"))
    every = {*ADJUSTMENTS, *(phrase for phrases in PHRASES.values() for phrase in phrases)}
    assert {phrase for phrase in every if phrase in text} == set(PHRASES[name])


def test_the_figures_are_the_fits(columbus_fit):
    text, found = paragraph(columbus_fit, ["inc"]), columbus_fit.summary()
    for expected in (
        "49 observations",
        "230 links among 49 units, and were row-normalised",
        f"sigma ~ {columbus_fit.priors['sigma']}",
        "the priors to matter for inc",
        "4 chains of 1,000 draws",
        "seed 1)",
        f"R-hat was {found['r_hat'].max():.3f}",
        f"sample size was {found[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}",
        f"bayes_mex {bm.__version__}",
    ):
        assert expected in text


def test_versions_are_claimed_for_the_fit_only_if_it_recorded_them(columbus_fit):
    assert f"was made with {software.installed()}" in paragraph(columbus_fit)
    fit = bm.load(SAVED / "sar.nc")
    assert "was made with" not in paragraph(fit)
    fit.idata["posterior"].attrs[software.VERSIONS] = "bayes_mex 0.0.1"
    assert "was made with bayes_mex 0.0.1" in paragraph(fit)


@expects(SHORT_CHAINS)
def test_a_clustered_fit_with_its_own_prior_and_one_chain():
    model = bm.StaticPanel("y ~ x", PANEL, priors={"sigma": "Normal(1, 2)"}, **OVER_TIME)
    text = paragraph(model.fit(100, 1, seed=1, progress=False, cluster="unit"))
    assert "We chose the prior sigma ~ Normal(1, 2) within its range" in text
    assert "(Müller 2013)" in text and "clustered by unit (48 clusters)" in text
    assert "one chain" in text
    assert not any(word in text for word in ("R-hat", "weights", "indirect", "HalfNormal"))


@expects(SHORT_CHAINS)
def test_a_closed_form_names_no_sampler():
    text = paragraph(MODELS["multilevel"]().fit(100, seed=1, progress=False, hyper="fixed"))
    assert "flat priors" in text and "400 independent draws" in text
    assert "We held Intercept, rho_unit, sigma_unit and sigma at their estimates" in text
    assert not any(word in text for word in ("No-U-Turn", "R-hat", "~"))
