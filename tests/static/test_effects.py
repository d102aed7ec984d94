"""Random against fixed effects, and period effects in print."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.cli.main import main
from bayes_mex.studies.designs.panels import Static
from tests.static.dense import PANEL, Dense, N
from tests.support import ROOT, SHORT_CHAINS, expects, study_summary

DENSE = Dense("mess", "random", error=False)
W = bm.Weights(DENSE.w, ids=np.arange(N))


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_mundlaks_test_is_the_ratio_for_the_units_means(correlation):
    model = Static(effects="random", correlation=correlation).model(np.random.default_rng(0))
    data, found = model.arguments["data"], model.estimate()
    data = data.assign(mean=data.groupby("unit")["x"].transform("mean"))
    wider = type(model)(**model.arguments | {"formula": "y ~ x + mean", "data": data}).estimate()
    row = found.checks().loc["mundlak"]
    assert row["statistic"] == pytest.approx(2 * (wider.loglik - found.loglik), abs=1e-6)
    assert row["passed"] == (correlation == 0) and ("effects='fixed'" in row["remedy"]) == (correlation > 0)
    assert "mundlak" not in wider.checks().index


def test_random_effects_without_a_lag_are_the_multilevel_model():
    data = DENSE.data.assign(size=DENSE.data["unit"] % 3)
    ours = bm.StaticPanel("y ~ x + size", data, effects="random", **PANEL).estimate()
    other = bm.Multilevel("y ~ x + size", data, levels="unit").estimate()
    assert_allclose(ours.params, other.params[ours.params.index], rtol=1e-5)
    assert_allclose(ours.effects()["estimate"], other.effects("unit")["mean"], atol=1e-5)


@expects(SHORT_CHAINS, "sigma_unit is estimated at zero")
def test_a_variance_of_zero_is_warned_of_and_sampled():
    data = DENSE.data.assign(y=DENSE.data["y"] - DENSE.data.groupby("unit")["y"].transform("mean"))
    fit = bm.StaticPanel("y ~ 1", data, lag=W, effects="random", **PANEL).fit(300, 2, seed=1, progress=False)
    assert fit.estimate.params["sigma_unit"] == 0 and any("at zero" in note for note in fit.notes)
    assert 0 < fit.summary().loc["sigma_unit", "upper"] < 0.5 * fit.estimate.params["sigma"]


def test_islands_need_an_intercept_of_their_own_under_random_effects():
    lag = bm.Weights(DENSE.w * (np.arange(N) > 1)[:, None] * (np.arange(N) > 1), ids=np.arange(N)).normalized(
        "row"
    )
    options = {"lag": lag, "effects": "random", **PANEL}
    assert not bm.StaticPanel("y ~ x", DENSE.data, **options).estimate().checks().loc["islands", "passed"]
    mended = bm.StaticPanel("y ~ x", DENSE.data, contextual=["Intercept"], process="sar", **options)
    assert mended.estimate().checks().loc["islands", "passed"]


@expects(SHORT_CHAINS, "Pareto k|.* high Pareto", "The fits")
@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ x", {"time_effects": True}), ("y ~ x + factor(time)", {})]
)
def test_period_effects_are_one_line_in_print_and_rows_in_the_table(formula, options):
    fits = {
        effects: bm.StaticPanel(
            formula, DENSE.data, lag=W, contextual=True, effects=effects, **options, **PANEL
        ).fit(200, 2, seed=1, progress=False)
        for effects in ("fixed", "random")
    }
    fit = fits["fixed"]
    middle = fit.model.terms[-2 if options else 2]
    assert len(fit.model.terms) == 6 and middle in fit.summary().index
    for shown in (fit, fit.estimate, fit.impacts(), fit.estimate.impacts(), bm.table(fits, loo=False)):
        assert not any(line.startswith(middle) for line in str(shown).splitlines())
    assert "4 period effects are not shown" in str(fit)
    assert middle not in [label.get_text() for label in fit.plot().axes[0].get_yticklabels()]
    assert middle in str(bm.table(fits, parameters=[middle], loo=False))
    assert set(bm.compare(fits).index) == set(fits)
    assert (
        np.abs(fit.effects()["mean"] - fit.estimate.effects()["estimate"]) < 0.4 * fit.effects()["sd"]
    ).all()
    with pytest.raises(bm.BayesMexError, match="no level 'time'"):
        fit.effects("time")


def test_the_command(capsys):
    assert main(["estimate", str(ROOT / "models/random.toml")]) == 0
    printed = capsys.readouterr().out
    assert "W_unemp" in printed and "sigma_state" in printed


@pytest.mark.study
@pytest.mark.parametrize("process", ["mess", "sar"])
@pytest.mark.parametrize("options", [{"gaps": "outcomes"}, {"gaps": "rows"}, {"effects": "random"}])
def test_coverage(options, process):
    coverage = study_summary(Static(process, **options), 400)["coverage"].dropna()
    assert len(coverage) == 3 and coverage.between(0.92, 0.98).all()
