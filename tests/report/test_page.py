import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import scipy.stats

import bayes_mex as bm
from bayes_mex.results.predictive import loo_pit
from tests.cross_section.dense import Dense
from tests.support import SHORT_CHAINS, expects

NAME = "<script>alert(1)</script> $_$"
PROBE = """<script>addEventListener("load", () => { document.title = JSON.stringify({
    images: [...document.images].map(image => image.naturalWidth),
    scripts: document.scripts.length,
    requests: performance.getEntriesByType("resource").length,
    overflow: document.documentElement.scrollWidth - innerWidth,
    verdict: document.getElementById("verdict").innerText.split("\\n")[0],
    named: [...document.querySelectorAll("th")].some(cell => cell.innerText.startsWith("<script>")),
}) })</script>"""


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


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_the_page_in_a_browser(page, tmp_path):
    (tmp_path / "report.html").write_text(page.replace("</body>", f"{PROBE}</body>"), encoding="utf-8")
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-sync",
    ]
    flags += [
        "disable-component-update",
        f"user-data-dir={tmp_path / 'profile'}",
        "window-size=500,800",
        "dump-dom",
    ]
    flags += ["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = ["chromium", *(f"--{flag}" for flag in flags), (tmp_path / "report.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    seen = json.loads(re.search("<title>(.*?)</title>", dom)[1])
    assert len(seen["images"]) == 7
    assert min(seen["images"]) > 0
    assert (seen["scripts"], seen["requests"], seen["named"]) == (1, 0, True)
    assert seen["overflow"] <= 0
    assert seen["verdict"] == "Read these warnings before you use the results."  # of Columbus's outlier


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
