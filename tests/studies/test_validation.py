import pytest

from bayes_mex.studies.designs.calibration import Calibrated
from bayes_mex.studies.designs.cross_section import Heteroskedastic, NetworkChoice
from tests.support import study_summary

pytestmark = pytest.mark.study


def passes(summary):
    """Uniform ranks for every parameter, at a family-wise level of 1%."""
    return summary["uniform_p"].min() > 0.01 / len(summary)


@pytest.mark.parametrize("model", ["mess", "network", "multilevel", "slopes", "bym2", "transformed"])
def test_posteriors_are_calibrated(model):
    assert passes(study_summary(Calibrated(model), 200))


def test_a_wrong_likelihood_fails_calibration():
    assert not passes(study_summary(Calibrated(wrong=True), 200))


def test_loo_picks_the_network_that_made_the_data():
    assert study_summary(NetworkChoice(), 100)["mean"].item() >= 0.9


def test_robust_intervals_cover_under_uneven_variances():
    coverage = study_summary(Heteroskedastic(), 300)["coverage"]
    assert (abs(coverage["robust"] - 0.95) < 3 * (0.95 * 0.05 / 300) ** 0.5).all()
    assert coverage["QML", "x"] < 0.85
