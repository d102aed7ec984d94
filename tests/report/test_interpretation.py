"""The report's sentences, against figures that are worked out here from the draws."""

import re

import numpy as np
import pytest

import bayes_mex as bm
from bayes_mex.results.interpretation import caveat, sentences
from tests.support import ROOT, SHORT_CHAINS, expecting

SAVED = ROOT / "tests" / "saved" / "format-2"


def said(fit):
    return {text.split()[1]: text for text in sentences(fit, fit.marginal_effects())}


def figures(sentence):
    """The signed mean, if it is given, and the interval's ends in order."""
    amount = r"([\d,.]+)(?:%| percentage points)?"
    mean = re.search(f"to be {amount} (lower|higher)", sentence)
    near, side, far, last = re.search(f"{amount}(?: (lower))? to {amount} (lower|higher)", sentence).groups()

    def signed(digits, word):
        return float(digits.replace(",", "")) * (-1 if word == "lower" else 1)

    return [
        *([signed(*mean.groups())] if mean else []),
        *sorted([signed(near, side or last), signed(far, last)]),
    ]


def total(text):
    return figures(text.partition("With the same in all units")[2])


def summary(values):
    return np.array([values.mean(), *np.quantile(values, [0.025, 0.975])])


def three_digits(values):
    return [float(f"{value:.3g}") for value in values]


@pytest.fixture(scope="module")
def logged(columbus, contiguity):
    """A simulated outcome on Columbus's map, in which `noise` has no part."""
    rng = np.random.default_rng(0)
    data = columbus.assign(noise=rng.standard_normal(49), zone=np.where(columbus["cp"] == 1, "core", "rim"))
    mean = 0.7 * np.log(data["inc"]) - 0.01 * data["hoval"] + 0.8 * (data["zone"] == "rim")
    data["y"] = np.exp(mean + 0.1 * rng.standard_normal(49))
    model = bm.SAR("log(y) ~ log(inc) + hoval + zone + noise", data, lag=contiguity, id="id")
    with expecting(SHORT_CHAINS):
        return model.fit(300, 2, seed=1, progress=False)


@pytest.mark.parametrize(
    ("variable", "setting", "term", "step"),
    [
        ("inc", "higher by 1% ", "log(inc)", np.log(1.01)),
        ("hoval", "higher by 10 ", "hoval", 10),
        ("zone", "at rim instead of core", "zone[T.rim]", 1),
    ],
)
def test_a_logged_outcome_changes_by_exact_percentages(logged, variable, setting, term, step):
    draws, text = logged.draws(), said(logged)[variable]
    assert text.startswith(f"With {variable} {setting}") and "expects y to be" in text
    logs = summary(step * draws[term] / (1 - draws["rho_lag"]))
    assert total(text) == three_digits(100 * np.expm1(logs))
    assert "geometric mean" in caveat(logged.model)


def test_an_interval_that_covers_zero_gets_no_direction(logged):
    draws, text = logged.draws(), said(logged)["noise"]
    ends = summary(draws["noise"] / (1 - draws["rho_lag"]))[1:]
    assert ends[0] < 0 < ends[1]
    assert "leaves open" in text and "to be" not in text
    step = float(re.search(r"higher by ([\d.]+) ", text)[1])
    assert total(text) == three_digits(100 * np.expm1(step * ends))


def test_a_level_changes_in_its_own_units(columbus_fit):
    text, impacts = said(columbus_fit)["inc"], columbus_fit.impacts().loc["inc", ["mean", "lower", "upper"]]
    assert figures(text) == three_digits(impacts.loc["direct"])
    assert total(text) == three_digits(impacts.loc["total"])
    assert "average slope" not in text and "geometric" not in caveat(columbus_fit.model)


def test_a_probability_changes_by_percentage_points():
    fit = bm.load(SAVED / "options" / "probit.nc")
    text, effects = said(fit)["patio"], fit.marginal_effects()[["mean", "lower", "upper"]]
    assert "at 1 instead of 0" in text and "percentage points" in text
    assert total(text) == three_digits(100 * effects.loc[("patio", "total")])
    assert "average slope" in said(fit)["sqft"]


def test_a_dynamic_panel_tells_the_long_run_apart():
    fit = bm.load(SAVED / "options" / "dynamic_durbin.nc")
    now, later = said(fit)["emp"].split("If that lasts")
    ends = fit.impacts().loc[("log(emp)", "long_run_total"), ["lower", "upper"]].to_numpy(dtype=float)
    assert "in the same period" in now
    assert figures(later) == three_digits(100 * (1.01**ends - 1))


def test_without_spillovers_an_elasticity_is_the_coefficient():
    fit = bm.load(SAVED / "options" / "multilevel_student.nc")
    text = said(fit)["emp"]
    assert "units" not in text
    assert figures(text) == three_digits(100 * (1.01 ** summary(fit.draws()["log(emp)"]) - 1))


@pytest.mark.parametrize("outcome", ["log(crime, 10)", "log10(crime)", "I(log(crime) - log(inc))"])
def test_only_a_natural_logarithm_reads_as_a_percentage(columbus, outcome):
    assert "Percentages" not in caveat(
        bm.SAR(f"{outcome} ~ hoval", columbus, lag=bm.datasets.weights("columbus"))
    )
