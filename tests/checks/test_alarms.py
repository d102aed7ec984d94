"""Each check fails on data that break its assumption, its remedy mends that, and good data raise few alarms."""

import warnings

import numpy as np
import pytest

import bayes_mex as bm
from bayes_mex.checks.finding import reports
from bayes_mex.errors import collected
from bayes_mex.studies.designs.alarms import MODELS, FalseAlarms
from bayes_mex.studies.designs.remedies import CASES, Remedies
from bayes_mex.studies.samples import LAGS, PANEL, long_table, persistent, scattered_map
from tests.support import SHORT_CHAINS, expects, not_reproduced, study_summary

pytestmark = pytest.mark.filterwarnings("error:Failed check")

ARGUMENTS = {
    "tails": "family='student'",
    "tails, multilevel": "family='student'",
    "variances": "robust=True",
    "variances, student": "robust=True",
    "dependence": "error=",
    "islands": "contextual=",
    "dummies": "Network(group=)",
    "changing": "cluster=",
    "changing, dynamic": "runs of periods",
    "overdispersion": "negative_binomial",
}


@pytest.mark.parametrize(("breach", "argument"), ARGUMENTS.items())
def test_a_breach_warns_once_with_a_remedy_that_passes(breach, argument):
    with collected():
        case = CASES[breach]("mess", np.random.default_rng(0))
    with collected() as said:
        found = case.default()
    (message,) = [message for message in said if reports(message, case.check)]
    row = found.checks().loc[case.check]
    assert not row["passed"] and argument in row["remedy"]
    assert message.endswith(f"{row['consequence']} {row['remedy']}") and message in found.notes
    with collected():
        assert case.remedy().checks()["passed"].get(case.check, True)


def test_serial_correlation_asks_for_clusters_by_unit():
    rng, w = np.random.default_rng(0), scattered_map(60)[1]
    model = bm.StaticPanel("y ~ x", long_table(*(persistent(rng, 8, 60, 0.7) for _ in "yx")), lag=w, **PANEL)
    with collected():
        default, robust, clustered = (
            model.estimate(),
            model.estimate(robust=True),
            model.estimate(cluster="unit"),
        )
    assert "cluster=" in default.checks().loc["serial_correlation", "remedy"]
    assert not robust.checks().loc["serial_correlation", "passed"]
    assert "cluster= allows for that" in clustered.checks().loc["serial_correlation", "consequence"]


@pytest.mark.parametrize("name", MODELS)
def test_data_that_meet_the_assumptions_pass(name):
    with collected():
        tables = [MODELS[name](400, np.random.default_rng(seed)).estimate().checks() for seed in range(4)]
    assert list(tables[0].columns) == ["statistic", "p_value", "passed", "consequence", "remedy"]
    assert sum(not table["passed"].all() for table in tables) <= 1


@pytest.mark.parametrize("name", ["network", "static", "multilevel"])
def test_robust_allows_for_unequal_variances(name):
    rng = np.random.default_rng(0)
    model = MODELS[name](1000, rng)
    data = model.arguments["data"]
    model = model.with_outcome(data["y"] + 2 * np.exp(0.7 * data["x"]) * rng.standard_normal(len(data)))
    with collected():
        passed = [model.estimate(robust=r).checks().loc["unequal_variances", "passed"] for r in (False, True)]
    assert passed == [False, True]


def test_a_harmless_breach_passes_although_its_test_rejects():
    rng = np.random.default_rng(0)
    data = long_table(rng.standard_t(20, (1, 100_000)), rng.standard_normal((1, 100_000)))
    row = bm.MESS("y ~ x", data).estimate().checks().loc["tails"]
    assert row["p_value"] < 1e-10 and row["passed"]


@expects(SHORT_CHAINS)
def test_a_fit_warns_once_and_adds_the_check_of_its_spread(tmp_path):
    rng, w = np.random.default_rng(0), scattered_map(400)[1]
    x = rng.standard_normal((1, 400))
    model = bm.MESS("y ~ x", long_table(x + rng.standard_t(2, x.shape), x), lag=w)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(200, seed=1, progress=False)
    assert sum(reports(str(warning.message), "tails") for warning in caught) == 1
    assert list(fit.checks().index) == [*fit.estimate.checks().index, "sandwich"]
    fit.save(tmp_path / "fit.nc")
    assert str(bm.load(tmp_path / "fit.nc").checks()) == str(fit.checks())


def test_a_posterior_much_narrower_than_the_sandwich_says_so():
    rng, w = np.random.default_rng(0), scattered_map(300)[1]
    (x, y), sds = rng.standard_normal((2, 12, 300)), np.where(np.arange(300) % 10, 0.3, 3.0)
    for t in range(1, 12):
        y[t] = 0.4 * y[t - 1] + sds * (x[t] + y[t])
    model = bm.DynamicPanel("y ~ x", long_table(y[6:], sds * x[6:]), lag=w, **PANEL)
    with collected() as said:
        fit = model.fit(300, 2, seed=1, progress=False)
    assert any(reports(message, "sandwich") and "fit(robust=True)" in message for message in said)
    ratios = fit.estimate.std_errors / fit.draws().std()
    assert fit.checks().loc["sandwich", "statistic"] == pytest.approx(ratios.drop("sigma").max())


@pytest.mark.study
@pytest.mark.parametrize("process", LAGS)
@pytest.mark.parametrize("breach", CASES)
def test_remedies_cover(breach, process):
    if (breach, process) == ("variances, student", "sar"):
        pytest.skip("Student-t errors have a sandwich only for MESS")
    assert (
        study_summary(Remedies(breach, process), 400)["coverage"]["remedy"].dropna().between(0.92, 0.98).all()
    )


_AT_ZERO = not_reproduced("A hundred binary outcomes often put the variance at zero, and that is warned of")


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "n"),
    [
        pytest.param(name, n, marks=[_AT_ZERO] * ((name, n) == ("bernoulli", 100)))
        for name in MODELS
        for n in (100, 10_000)
    ],
)
def test_few_samples_that_meet_the_assumptions_get_any_warning(name, n):
    assert study_summary(FalseAlarms(name, n), 400).loc[(name, "any warning"), "mean"] <= 0.1
