"""The report's verdict is green only if the sampler, the assumptions and the predictive fit all are."""

import html

import numpy as np

from bayes_mex.results.predictive import calibration_problems, distribution_problems
from bayes_mex.studies.designs.remedies import CASES
from tests.support import SHORT_CHAINS, expects

WARNING = "Read these warnings"


def verdict(fit):
    page = html.unescape(fit.report())
    return page[page.index('id="verdict"') : page.index("<h2")]


@expects(SHORT_CHAINS)
def test_heavy_tails_spoil_it_and_their_remedy_mends_it():
    case = CASES["tails"]("mess", np.random.default_rng(0))
    normal, student = (
        verdict(run().model.fit(200, 2, seed=1, progress=False)) for run in (case.default, case.remedy)
    )
    assert WARNING in normal and "heavy tails" in normal and "family='student'" in normal
    assert "Replicated data look like" not in normal
    assert "Every check that applies has passed" in student and "Replicated data look like" in student


def test_predictive_checks_tell_a_wrong_law_from_a_right_one():
    rng = np.random.default_rng(0)
    replicated = rng.standard_normal((200, 1000))
    assert not distribution_problems(rng.standard_normal(1000), replicated)
    assert distribution_problems(rng.exponential(size=1000) - 1, replicated)
    assert not calibration_problems(rng.random(1000))
    assert calibration_problems(rng.beta(2, 2, 1000))
