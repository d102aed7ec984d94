"""Monte Carlo studies of the spatial probit."""

import pytest

from bayes_mex.studies.designs.probit import CalibratedProbit, SpatialProbit
from tests.support import study_summary

pytestmark = pytest.mark.study


def covers(summary, replications):
    coverage = summary["coverage"].dropna()
    return len(coverage) >= 3 and (abs(coverage - 0.95) < 3 * (0.95 * 0.05 / replications) ** 0.5).all()


@pytest.mark.parametrize("process", ["sar", "mess"])
def test_the_posterior_is_calibrated(process):
    summary = study_summary(CalibratedProbit(process), 200)
    assert summary["uniform_p"].min() > 0.01 / len(summary)


@pytest.mark.parametrize(("process", "strength"), [("sar", 0.5), ("mess", -0.7)])
def test_credible_intervals_cover_the_parameters_and_the_impacts(process, strength):
    assert covers(study_summary(SpatialProbit(process, strength, draws=500), 100), 100)


@pytest.mark.parametrize("design", [("sar", 0.5), ("mess", -1.6), ("sar", 0.5, "error")], ids=str)
def test_wald_intervals_cover_and_checks_rarely_fail(design):
    summary = study_summary(SpatialProbit(*design), 200)
    assert covers(summary, 200)
    assert (
        summary.loc[("estimate", "warned"), "mean"] < 0.035
    )  # two tests at 0.5% each, and three Monte Carlo errors
