import html
import re

import numpy as np
import pytest
import scipy.stats

import bayes_mex as bm
from bayes_mex.results.predictive import loo_pit
from tests.cross_section.dense import Dense
from tests.report.browser import needs_chromium, probed
from tests.support import SHORT_CHAINS, expects

NAME = "<script>alert(1)</script> $_$"
PROBE = """{
    images: [...document.images].map(image => image.naturalWidth),
    scripts: document.scripts.length,
    requests: performance.getEntriesByType("resource").length,
    overflow: document.documentElement.scrollWidth - innerWidth,
    verdict: document.getElementById("verdict").innerText.split("\\n")[0],
    named: [...document.querySelectorAll("th")].some(cell => cell.innerText.startsWith("<script>")),
    subscripts: [...document.querySelectorAll(".equation msub")].map(
        ({children: [base, index]}) => index.getBoundingClientRect().bottom - base.getBoundingClientRect().bottom),
    points: points(true),
}"""


@pytest.fixture(scope="module")
def fit(columbus, contiguity):
    data = columbus.rename(columns={"inc": NAME})
    return bm.MESS(f"crime ~ `{NAME}` + hoval", data, lag=contiguity, id="id").fit(seed=1, progress=False)


@pytest.fixture(scope="module")
def page(fit):
    return fit.report()


def test_the_page_explains_the_sign_and_gives_the_sar_coefficient(fit, page):
    assert "a negative value means" in page
    assert f"1 − exp(alpha_lag), is {(1 - np.exp(fit.draws()['alpha_lag'])).mean():.3f}" in page
    assert "HalfNormal" in page
    assert "<script>" not in page + fit._repr_html_() + fit.estimate._repr_html_()


@needs_chromium
def test_the_page_in_a_browser_as_wide_as_a_phone(page, tmp_path):
    seen = probed(page, PROBE, tmp_path, width=390)
    assert len(seen["images"]) == 8
    assert min(seen["images"]) > 0
    assert (seen["scripts"], seen["requests"], seen["named"]) == (1, 0, True)
    assert seen["overflow"] <= 0
    assert seen["verdict"] == "Read these warnings before you use the results."  # of Columbus's outlier
    assert min(seen["subscripts"]) > 1
    assert len(seen["points"]) > 8
    assert max(map(np.ptp, seen["points"])) <= 0.5


def section(page, name):
    return html.unescape(re.search(f"<h2>{name}</h2>(.*?)</section>", page, re.DOTALL)[1])


def test_linear_terms_get_no_second_table_and_no_curve(fit, page):
    effects = section(page, "Marginal effects")
    assert page.index("<h2>Marginal effects") < page.index("<h2>Posterior")
    assert (effects.count("<table"), effects.count("<figure")) == (1, 1)
    assert f"R² of the trend</dt><dd>{fit.r2()['trend']:.3f}" in page


@expects(SHORT_CHAINS)
def test_the_page_combines_a_polynomial_and_adds_the_impacts_of_a_logarithm(columbus, contiguity):
    model = bm.MESS("crime ~ hoval + I(hoval^2) + log(inc)", columbus, lag=contiguity, id="id")
    fit = model.fit(200, 2, seed=1, progress=False)
    combined, by_term = section(fit.report(), "Marginal effects").split("Impacts of transformed regressors")
    assert f">{fit.marginal_effects().loc[('hoval', 'total'), 'mean']:.4g}<" in combined
    assert "slope at each value" in combined
    assert f">{fit.impacts().loc[('log(inc)', 'total'), 'mean']:.4g}<" in by_term
    assert "hoval" not in re.sub('src="[^"]*"', "", by_term)


@expects(SHORT_CHAINS)
def test_a_model_without_regressors_says_so(columbus, contiguity):
    page = (
        bm.MESS("crime ~ 1", columbus, lag=contiguity, id="id").fit(100, 1, seed=1, progress=False).report()
    )
    assert "The model has no regressors" in section(page, "Marginal effects")
    assert "Marginal effects" not in section(page, "Methods")


@expects(SHORT_CHAINS)
def test_a_poor_fit_of_raw_weights_says_both(columbus):
    page = (
        bm.MESS("crime ~ inc", columbus, lag=bm.datasets.weights("columbus"), id="id")
        .fit(40, seed=1, progress=False)
        .report()
    )
    assert "Read these warnings" in page
    assert "no single SAR coefficient" in page


def test_the_estimate_is_marked_in_the_prior_plot(fit):
    (axes,) = fit.plot("prior", parameters=["alpha_lag"]).axes
    assert axes.get_title() == "alpha_lag"
    assert axes.lines[-1].get_xdata()[0] == fit.estimate.params["alpha_lag"]
    grid, prior = axes.lines[-2].get_data()
    np.testing.assert_allclose(prior, scipy.stats.norm.pdf(grid, 0, 2.5))


def test_the_forest_has_the_means_and_intervals(fit):
    (axes,) = fit.plot("forest", parameters=["hoval", "sigma"], prob=0.9).axes
    draws = fit.draws()[["hoval", "sigma"]]
    assert [label.get_text() for label in axes.get_yticklabels()] == list(draws)
    np.testing.assert_allclose(axes.lines[-1].get_xdata(), draws.mean())
    for bars, ends in zip(axes.collections, ([0.05, 0.95], [0.25, 0.75]), strict=True):
        np.testing.assert_allclose(np.array(bars.get_segments())[..., 0], draws.quantile(ends).T)


def test_loo_pit_is_uniform_only_for_the_right_errors():
    right, wrong = (
        loo_pit(Dense.simulate(terms="lag", n=400, noise=noise).model().fit(seed=1, progress=False).run)
        for noise in (None, lambda rng, x: rng.exponential(size=400))
    )
    assert scipy.stats.kstest(right, "uniform").pvalue > 0.05
    assert scipy.stats.kstest(wrong, "uniform").pvalue < 0.01
