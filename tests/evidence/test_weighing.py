"""Several fits: comparison by evidence, averaging, and their commands."""

import dataclasses
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_mex as bm
from bayes_mex.cli.main import main
from bayes_mex.results import evidence
from tests.evidence.conftest import QUIET
from tests.plain.models import CROSS, ERROR, LAG, OVER_TIME, PANEL
from tests.support import ROOT, SHORT_CHAINS, expects

OWN_WARNINGS = "The fits .* gave warnings"


def test_probabilities_follow_from_the_evidence(forms):
    table = bm.compare(forms, criterion="evidence")
    values = pd.Series({name: fit.log_evidence().value for name, fit in forms.items()})
    assert list(table.index) == list(values.sort_values(ascending=False).index)
    assert table.loc["mess", "log_evidence"] == values["mess"]
    assert table.loc["mess", "probability"] == pytest.approx(1 / (1 + np.exp(values["sar"] - values["mess"])))
    assert table.loc["sar", "error"] == forms["sar"].log_evidence().error
    assert_allclose(bm.plot_comparison(table).axes[0].lines[-1].get_xdata(), table["log_bayes_factor"])


@settings(max_examples=2)
@given(st.integers(0, 100), st.sampled_from([1e-3, 40.0]))
def test_order_labels_and_units_change_no_probability(columbus, contiguity, forms, seed, unit):
    data = columbus.sample(frac=1, random_state=seed)
    data = data.assign(id="n" + data["id"].astype(str), crime=unit * data["crime"], inc=data["inc"] / unit)
    w = bm.Weights(contiguity.sparse, ids=[f"n{own}" for own in contiguity.ids])
    fits = {k.kind: k("crime ~ inc + hoval", data, lag=w, id="id").fit(**QUIET) for k in (bm.MESS, bm.SAR)}
    changed, table = bm.compare(fits, "evidence"), bm.compare(forms, "evidence")
    assert_allclose(changed["log_evidence"] + 49 * np.log(unit), table["log_evidence"], atol=0.03)
    assert_allclose(changed["probability"], table["probability"], atol=0.01)


def test_vague_priors_of_other_regressors_warn(columbus, contiguity, columbus_fit, smaller):
    with pytest.warns(bm.BayesMexWarning, match=r"hoval in 'full'.*Lindley"):
        bm.compare({"full": columbus_fit, "small": smaller}, "evidence")

    def fit(**priors):
        return bm.MESS("crime ~ inc + hoval", columbus, lag=contiguity, id="id", priors=priors).fit(**QUIET)

    bm.compare({"full": fit(hoval="Normal(0, 0.5)"), "small": smaller}, "evidence")
    with pytest.warns(bm.BayesMexWarning, match="hoval in 'full'"):
        bm.compare({"full": fit(hoval="Normal(0, 1000)"), "small": smaller}, "evidence")
    with pytest.warns(bm.BayesMexWarning, match="alpha_lag in 'wide'"):
        bm.compare({"wide": fit(alpha_lag="Normal(0, 1000)"), "usual": columbus_fit}, "evidence")


def test_vague_priors_that_decide_nothing_get_a_note():
    fits = {
        f: bm.MESS(f, CROSS.assign(y=CROSS["y"] + 5 * CROSS["x"]), lag=LAG, id="unit")
        for f in ("y ~ x", "y ~ 1")
    }
    averaged = bm.average({name: model.fit(**QUIET) for name, model in fits.items()})
    assert "depend on the width of vague priors" in str(averaged.comparison)
    assert averaged.impacts().loc[("x", "total"), "weight"] > 0.999


def test_a_hopeless_fit_does_not_make_shared_priors_matter(columbus, forms):
    table = bm.compare(forms | {"none": bm.MESS("crime ~ 1", columbus, id="id").fit(**QUIET)}, "evidence")
    assert table.loc["none", "probability"] < 1e-3


def test_a_numerical_error_that_matters_warns(forms):
    def blurred(fit, seed):
        return dataclasses.replace(evidence.log_evidence(fit, seed), error=0.09)

    with (
        mock.patch("bayes_mex.results.probabilities.log_evidence", blurred),
        pytest.warns(bm.BayesMexWarning, match="numerical error .* move a probability"),
    ):
        bm.compare(forms, "evidence")
    with pytest.warns(bm.BayesMexWarning, match="could put 'again' before 'sar'"):
        bm.compare({"sar": forms["sar"], "again": forms["sar"]}, "evidence")


@expects(SHORT_CHAINS)
def test_refusals_and_warnings_name_the_fit(columbus, contiguity, columbus_model, forms):
    robust = columbus_model.fit(**QUIET, robust=True)
    with pytest.raises(bm.BayesMexError, match="Fit 'wide': .*robust=True"):
        bm.compare(forms | {"wide": robust}, "evidence")
    for criterion, start in (("loo", "Pareto k"), ("waic", "Some log-likelihoods")):
        with pytest.warns(bm.BayesMexWarning) as caught:
            bm.compare(forms | {"wide": robust}, criterion)
        messages = [str(warning.message) for warning in caught]
        assert all(any(repr(name) in text for name in (*forms, "wide")) for text in messages)
        assert any(text.startswith(start) for text in messages)
        assert [text.endswith("the fit 'wide'.") for text in messages if "adjusted" in text] == [True]
    logged = bm.MESS("log(crime) ~ inc", columbus, lag=contiguity, id="id").fit(50, **QUIET)
    for function in (lambda fits: bm.compare(fits, "evidence"), bm.average):
        with pytest.raises(bm.BayesMexError, match="different outcomes"):
            function(forms | {"logged": logged})
    with pytest.raises(bm.BayesMexError, match="average needs a dict"):
        bm.average(list(forms.values()))
    with pytest.raises(bm.BayesMexError, match="'evidence', 'stacking'"):
        bm.average(forms, by="loo")


@expects(SHORT_CHAINS, OWN_WARNINGS, "The posterior of")
def test_flat_effects_compare_only_with_the_same_ones():
    def panel(data=PANEL, lag=LAG, **options):
        return bm.StaticPanel("y ~ x", data, lag=lag, **OVER_TIME, **options).fit(50, **QUIET)

    true = panel()
    table = bm.compare({"other": panel(PANEL.iloc[::-1], ERROR), "true": true}, "evidence")
    assert table.loc["true", "probability"] > 0.99 and "means by unit" in str(table)
    for options in ({"effects": "random"}, {"time_effects": True}):
        with pytest.raises(bm.BayesMexError, match="Bayes factor is arbitrary"):
            bm.compare({"fixed": true, "other": panel(**options)}, "evidence")
    pooled = CROSS.assign(group=CROSS["group"] // 2)
    fits = [
        bm.Network("y ~ x", data, group="group", lag=LAG, id="unit").fit(50, **QUIET)
        for data in (CROSS, pooled)
    ]
    with pytest.raises(bm.BayesMexError, match="other groups"):
        bm.compare(dict(zip("ab", fits, strict=True)), "evidence")


@expects("Pareto k")
@pytest.mark.parametrize(
    ("by", "criterion", "column"), [("evidence",) * 2 + ("probability",), ("stacking", "loo", "weight")]
)
def test_weights_are_those_of_the_comparison(forms, by, criterion, column):
    weights = bm.average(forms, by).weights
    assert list(weights.index) == list(forms) and weights.sum() == pytest.approx(1)
    assert_allclose(weights, bm.compare(forms, criterion)[column][list(forms)])


@expects("Vague priors")
@pytest.mark.parametrize("table", ["impacts", "marginal_effects"])
def test_intervals_are_those_of_the_mixture(forms, smaller, table):
    fits = forms | {"small": smaller}
    averaged, rng = bm.average(fits), np.random.default_rng(0)
    assert 0.1 < averaged.weights["small"] < 0.9
    parts = [
        fit.run.impacts().sample(round(400_000 * averaged.weights[name]), replace=True, random_state=rng)
        for name, fit in fits.items()
    ]
    mixture, found = pd.concat(parts).fillna(0.0), getattr(averaged, table)(0.9)
    expected = pd.concat(
        [mixture.mean(), mixture.std(), mixture.quantile(0.05), mixture.quantile(0.95)], axis=1
    )
    gaps = found[["mean", "sd", "lower", "upper"]].to_numpy() - expected.loc[found.index].to_numpy()
    assert len(found) == 6 and (np.abs(gaps) < 0.02 * found[["sd"]].to_numpy()).all()
    assert found.loc[("hoval", "total"), "weight"] == pytest.approx(1 - averaged.weights["small"])
    shortest = getattr(averaged, table)(0.9, "hdi")
    lengths = [(each["upper"] - each["lower"]).to_numpy() for each in (shortest, found)]
    assert (lengths[0] <= lengths[1]).all() and (lengths[0] < lengths[1]).any()
    assert (mixture.ge(shortest["lower"]) & mixture.le(shortest["upper"])).mean().min() > 0.895


@expects("Vague priors")
def test_only_coefficients_count_as_zero(forms, smaller):
    averaged = bm.average({"sar": forms["sar"], "small": smaller})
    summary, weights, own = averaged.summary(), averaged.weights, forms["sar"].draws()
    assert summary.loc["hoval", "mean"] == pytest.approx(weights["sar"] * own["hoval"].mean())
    assert summary.loc["rho_lag", ["mean", "weight"]].tolist() == pytest.approx(
        [own["rho_lag"].mean(), weights["sar"]]
    )
    assert "over the fits that have them" in " ".join(repr(averaged).split())


@expects(SHORT_CHAINS, OWN_WARNINGS, "Pareto k", ".*absorb", "The posterior of")
def test_an_absorbed_regressor_is_not_taken_for_zero():
    data = PANEL.assign(far=PANEL["unit"] % 5)
    fits = {
        effects: bm.StaticPanel(formula, data, lag=LAG, effects=effects, **OVER_TIME).fit(100, **QUIET)
        for effects, formula in (("fixed", "y ~ x"), ("random", "y ~ x + far"))
    }
    with pytest.warns(bm.BayesMexWarning, match="absorb far"):
        found = bm.average(fits, "stacking").impacts()
    assert_allclose(found.loc["far", "mean"], fits["random"].impacts().loc["far", "mean"])


@expects("Vague priors")
def test_a_variable_in_another_form_is_not_taken_for_zero(columbus, contiguity, smaller):
    logged = bm.MESS("crime ~ log(inc)", columbus, lag=contiguity, id="id").fit(**QUIET)
    averaged = bm.average(fits := {"plain": smaller, "logged": logged})
    with pytest.warns(bm.BayesMexWarning, match="another form.*marginal_effects"):
        assert_allclose(averaged.impacts().loc["inc", "mean"], smaller.impacts().loc["inc", "mean"])
    expected = sum(averaged.weights[name] * fit.marginal_effects()["mean"] for name, fit in fits.items())
    assert_allclose(averaged.marginal_effects()["mean"], expected)


@expects(OWN_WARNINGS, SHORT_CHAINS, "Pareto k exceeds")
def test_contrasts_with_other_references_are_not_mixed(columbus, contiguity):
    data = columbus.assign(zone=np.array(["a", "b", "c"])[columbus["id"] % 3])
    models = {ref: bm.MESS(f"crime ~ relevel(zone, '{ref}')", data, lag=contiguity, id="id") for ref in "ab"}
    both = bm.average({ref: model.fit(**QUIET) for ref, model in models.items()}, "stacking")
    with pytest.raises(bm.BayesMexError, match="contrast with a in one fit, and with b in another"):
        both.marginal_effects()


@expects(OWN_WARNINGS, "Pareto k")
def test_dynamic_panels_average_their_impacts_in_the_same_period():
    fit = bm.load(ROOT / "tests" / "saved" / "format-2" / "dynamic_panel.nc")
    found = bm.average({"a": fit, "b": fit}, "stacking").impacts()
    assert_allclose(found["mean"], fit.impacts(horizon="short")["mean"])
    assert "in the same period" in str(found)


def test_the_commands(forms, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, fit in forms.items():
        fit.save(f"{name}.nc")
    assert main(["compare", "mess.nc", "sar.nc", "--criterion", "evidence", "--out", "odds.csv"]) == 0
    averaged = bm.average(forms)
    assert_allclose(
        pd.read_csv("odds.csv", index_col="fit")["probability"][list(forms)], averaged.weights, atol=0.01
    )
    assert main(["average", "mess.nc", "sar.nc", "--out", "impacts.csv", "--cores", "1"]) == 0
    assert "Impacts, averaged by evidence" in capsys.readouterr().out
    written = pd.read_csv("impacts.csv", index_col=["term", "effect"])
    assert_allclose(written["mean"], averaged.impacts()["mean"], rtol=0.01)
    assert main(["average", "mess.nc", str(ROOT / "tests" / "saved" / "format-2" / "dynamic_panel.nc")]) == 2
    assert "cannot be compared" in capsys.readouterr().err
