"""Marginal effects against finite differences of dense predictions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import bayes_mex as bm
from tests.effects.support import ROWS, UNITS, dense_filter, dense_mean, dense_predictor, differences
from tests.plain.models import BINARY, ERROR, LAG, MODELS, OVER_TIME, M, N, W

pytestmark = pytest.mark.filterwarnings("ignore:Some values lie outside")  # a step past the end of a spline
CONTRASTS = {
    "zone[T.mid]": ("zone", ("mid", "core")),
    "zone[T.rim]": ("zone", ("rim", "core")),
    "flag": ("flag", (1, 0)),
}


def check(result, mean, table, labels, prefix="", per_unit=True):
    averages = result.marginal_effects()["estimate"]
    assert list(averages.index.unique("variable")) == labels
    by_unit = result.marginal_effects(per_unit=True)["estimate"] if per_unit else None
    for label in labels:
        direct, total = differences(mean, table, *CONTRASTS.get(label, (label,)))
        for effect, right in {"direct": direct, "indirect": total - direct, "total": total}.items():
            assert averages[label, prefix + effect] == pytest.approx(right.mean(), abs=1e-6)
            if per_unit:
                np.testing.assert_allclose(by_unit.xs(label).xs(effect)[np.arange(N)], right, atol=1e-6)


@pytest.mark.parametrize("kind", [bm.MESS, bm.SAR])
@pytest.mark.parametrize(
    ("right", "labels", "contextual"),
    [
        ("x + I(x^2) + I(x^3) + poly(z, 2)", ["x", "z"], False),
        ("x * log(z)", ["x", "z"], False),
        ("bs(x, df=5) + ns(z, df=3)", ["x", "z"], False),
        ("zone * x + flag", ["zone[T.mid]", "zone[T.rim]", "x", "flag"], False),
        ("0 + zone + I(x / z) + z + offset(log(z))", ["zone[T.mid]", "zone[T.rim]", "x", "z"], False),
        ("x + I(x^2) + z:flag + zone", ["x", "z", "flag", "zone[T.mid]", "zone[T.rim]"], True),
    ],
)
def test_a_cross_section(kind, right, labels, contextual):
    context = {"contextual": True, "contextual_weights": ERROR} if contextual else {}
    model = kind(f"y ~ {right}", UNITS.sample(frac=1, random_state=0), lag=LAG, id="unit", **context)
    found = model.estimate()
    check(found, dense_mean(model, found.params, W, context=M), UNITS, labels)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (bm.SAR, {"lag": LAG, "contextual": ["x"]}),
        (bm.MESS, {"lag": LAG}),
        (bm.SAR, {"error": LAG, "contextual": ["x"]}),
    ],
)
def test_a_probit(kind, options):
    table = UNITS.assign(yes=(UNITS["x"] + np.random.default_rng(0).normal(0, 1.5, N) > 0).astype(int))
    model = kind("yes ~ x * z + flag", table, family="probit", id="unit", **options)
    found = model.estimate()
    check(found, dense_mean(model, found.params, W), table, ["x", "z", "flag"])
    assert "the probability that yes is 1" in repr(found.marginal_effects())


def test_peers_in_groups():
    model = bm.Network("y ~ x * z", UNITS, group="group", lag=BINARY, id="unit")
    found = model.estimate()
    check(found, dense_mean(model, found.params, BINARY.sparse.toarray()), UNITS, ["x", "z"])


def test_a_static_panel():
    shuffled = ROWS.sample(frac=1, random_state=0)
    model = bm.StaticPanel(
        "y ~ x * z + zone", shuffled, lag=LAG, contextual=True, time_effects=True, **OVER_TIME
    )
    found = model.estimate()
    check(found, dense_mean(model, found.params, W), ROWS, ["x", "z", "zone[T.mid]", "zone[T.rim]"])


@pytest.mark.parametrize("small", [True, False])
@pytest.mark.parametrize("space_time", [LAG, ERROR])
def test_a_dynamic_panel_in_both_horizons(space_time, small):
    options = {"lag": LAG, "space_time": space_time, "process": "sar", "contextual": ["x", "x:z"]}
    model = bm.DynamicPanel("y ~ x * z", ROWS, **options, **OVER_TIME)
    found, later = model.estimate(), ROWS[ROWS["time"] > 0]
    model.engine.transition.small = small
    check(found, dense_mean(model, found.params, W), later, ["x", "z"], per_unit=small)
    values = found.params
    carry = values["persistence"] * np.eye(N) + values["rho_space_time"] * space_time.sparse.toarray()
    steady = np.linalg.inv(dense_filter(values, "lag", W) - carry)

    def level(table):
        return steady @ dense_predictor(model, values, table, W).mean(axis=1)

    check(found, level, later, ["x", "z"], "long_run_", per_unit=False)
    with pytest.raises(bm.BayesMexError, match="same period only"):
        found.marginal_effects(per_unit=True, horizon="long")


def test_a_transformed_panel_keeps_each_rows_errors():
    options = {"transformed": ["z"], "power": "separate", "effects": "unit"}
    model = bm.TransformedPanel(
        "level ~ x * flag + z + zone", ROWS.sample(frac=1, random_state=0), **options, **OVER_TIME
    )
    found = model.estimate()
    values = found.params

    def index(table):
        changed = table.assign(z=(table["z"] ** values["lambda_z"] - 1) / values["lambda_z"])
        return dense_predictor(model, values, changed, np.eye(N)).ravel()

    def mean(table):
        power = values["lambda"]
        return (
            ((ROWS["level"].to_numpy() ** power + power * (index(table) - index(ROWS))) ** (1 / power))
            .reshape(N, -1)
            .mean(1)
        )

    check(found, mean, ROWS, ["x", "flag", "z", "zone[T.mid]", "zone[T.rim]"])


@pytest.mark.parametrize(
    ("outcome", "family", "link"),
    [("events", "poisson", np.exp), ("yes", "bernoulli", expit), ("y", "gaussian", np.asarray)],
)
def test_regions_with_their_own_slopes(outcome, family, link):
    rng = np.random.default_rng(2)
    by_group = rng.normal([0, 0.5], 0.7, (8, 2))[ROWS["group"]]
    level = rng.normal(0, 0.5, N)[ROWS["unit"]] + by_group[:, 0] + ROWS["x"].to_numpy() * by_group[:, 1]
    table = ROWS.assign(
        events=rng.poisson(np.exp(level)), yes=rng.binomial(1, expit(3 * level)), y=rng.normal(level, 0.5)
    )
    levels = [bm.Level("unit"), bm.Level("group", slopes=["x"])]
    model = bm.Multilevel(f"{outcome} ~ x * z + flag", table, levels=levels, family=family)
    found = model.estimate()
    own = (
        found.effects("unit")["mean"][table["unit"]].to_numpy()
        + found.effects("group")["mean"][table["group"]].to_numpy()
    )
    slopes = found.effects("group", term="x")["mean"][table["group"]].to_numpy()

    def mean(rows):
        index = (
            dense_predictor(model, found.params, rows, np.eye(N)).ravel()
            + own
            + slopes * rows["x"].to_numpy()
        )
        return link(index).reshape(N, -1).mean(axis=1)

    check(found, mean, table, ["x", "z", "flag"])


@pytest.mark.parametrize(
    "name", [name for name in MODELS if not name.startswith(("multilevel", "poi", "ber", "ord"))]
)
def test_a_linear_term_has_its_impacts(name):
    found = MODELS[name]().estimate()
    pd.testing.assert_frame_equal(
        pd.DataFrame(found.marginal_effects()), pd.DataFrame(found.impacts()), check_names=False, rtol=1e-6
    )
    assert "only parts" not in repr(found.impacts())


def test_a_posterior_has_the_effects_of_its_predictions():
    model = bm.SAR("y ~ x * z", UNITS, lag=LAG, id="unit")
    fit = model.fit(draws=300, seed=1, progress=False)
    sides = [fit.predict(UNITS.assign(x=UNITS["x"] + step), noise=False) for step in (0.5, -0.5)]
    right = (sides[0] - sides[1]).to_numpy().reshape(-1, N)
    total = fit.marginal_effects(prob=0.8).loc[("x", "total")]
    expected = [right.mean(), right.mean(axis=1).std(ddof=1), *np.quantile(right.mean(axis=1), [0.1, 0.9])]
    np.testing.assert_allclose(total, expected, atol=1e-6)
    by_unit = fit.marginal_effects(per_unit=True, variables="x").xs("x").xs("total")
    np.testing.assert_allclose(by_unit["sd"], right.std(axis=0, ddof=1), atol=1e-6)
    assert "x, z, x:z are only parts" in " ".join(repr(fit.impacts()).split())
    curve = fit.plot("effects", parameters=["x"]).axes[0].lines[1]
    assert curve.get_ydata() == pytest.approx(total["mean"], abs=1e-6)  # the slope in x does not depend on x


def test_the_curve_of_a_polynomial(columbus_fit):
    fit = bm.SAR("y ~ x + I(x^2)", UNITS, lag=LAG, id="unit").fit(draws=300, seed=1, progress=False)
    draws, (values, slopes) = fit.draws(), fit.plot("effects").axes[0].lines[1].get_data()
    right = [((draws["x"] + 2 * value * draws["I(x^2)"]) / (1 - draws["rho_lag"])).mean() for value in values]
    np.testing.assert_allclose(slopes, right, atol=1e-6)
    with pytest.raises(bm.BayesMexError, match="'incme' has no marginal effect. Did you mean 'inc'"):
        columbus_fit.plot("effects", parameters=["incme"])


def test_the_errors_of_counts_agree_with_the_posterior():
    """The effects of the regions are uncertain too, and move against the intercept."""
    model = bm.Multilevel("events ~ x", ROWS, levels=[bm.Level("unit", LAG, "sar")], family="poisson")
    fit = model.fit(draws=500, seed=1, progress=False)
    for per_unit in (False, True):
        own, sampled = (
            result.marginal_effects(per_unit).xs("total", level="effect") for result in (fit.estimate, fit)
        )
        assert (own["std_error"] / sampled["sd"]).mean() == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("ignore:.* is estimated at")  # the law at an edge is as good a test
@pytest.mark.parametrize("process", ["sar", "mess", "bym2"])
def test_the_effects_deviate_as_their_conditional_law_says(process):
    ties = bm.Weights(np.sign(W + W.T), ids=np.arange(N)) if process == "bym2" else LAG
    found = bm.Multilevel(
        "events ~ x", ROWS, levels=[bm.Level("unit", ties, process)], family="poisson"
    ).estimate()
    draws = found.model.engine.effect_deviations(found.params, 20_000, np.random.default_rng(0))[
        "effect_unit"
    ]
    np.testing.assert_allclose(draws.std(axis=0), found.effects("unit")["sd"], rtol=0.025)


def test_a_jump_is_warned_of_and_does_not_enter_the_slope():
    table = UNITS.assign(z=UNITS["z"].round(1).mask(UNITS["unit"] < 5, 2.0))
    found = bm.SAR("y ~ z + I(z > 2) + I(x > 0)", table, id="unit").estimate()
    with pytest.warns(bm.BayesMexWarning, match="compares or rounds z, and a slope leaves out any jump"):
        effects = found.marginal_effects()
    assert effects.loc[("z", "total"), "estimate"] == pytest.approx(found.params["z"])
    assert list(effects.index.unique("variable")) == ["z"]
    assert "x enters only through steps" in repr(effects)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_an_effect_that_is_not_identified_is_left_out():
    found = bm.StaticPanel("y ~ x * trait", ROWS, lag=LAG, **OVER_TIME).estimate()
    assert list(found.marginal_effects().index.unique("variable")) == ["x"]
    with pytest.raises(bm.BayesMexError, match="trait needs a term that was dropped"):
        found.marginal_effects(variables="trait")
    table = UNITS.assign(flag=UNITS["flag"].mask(UNITS["zone"] == "rim", 0))
    effects = bm.SAR("y ~ x + zone * factor(flag)", table, lag=LAG, id="unit").estimate().marginal_effects()
    assert list(effects.index.unique("variable")) == ["x", "zone[T.mid]"]
    assert "zone[T.rim] needs a term that was dropped" in repr(effects)


def test_a_factor_keeps_its_reference():
    table = UNITS.assign(code=UNITS["unit"] % 3 + 1, truth=UNITS["flag"] == 1)
    found = bm.SAR("y ~ relevel(zone, 'rim') + factor(code) + truth", table, id="unit").estimate()
    effects = found.marginal_effects()["estimate"].xs("total", level="effect")
    assert list(effects.index) == ["zone[T.core]", "zone[T.mid]", "code[T.2]", "code[T.3]", "truth"]
    np.testing.assert_allclose(effects, found.params.iloc[1:6])


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 2**16), st.sampled_from([1e-6, 1.0, 1e6]), st.sampled_from([0.0, 50.0]))
def test_order_labels_and_units_do_not_matter(seed, scale, origin):
    formula, ids = "y ~ poly(x, 3) * flag + log(z)", [f"u{at}" for at in range(N)]
    right = bm.MESS(formula, UNITS, lag=LAG, id="unit").estimate().marginal_effects()
    table = UNITS.assign(unit=ids, x=(UNITS["x"] + origin) * scale, z=UNITS["z"] * scale)
    model = bm.MESS(formula, table.sample(frac=1, random_state=seed), lag=bm.Weights(W, ids=ids), id="unit")
    found = model.estimate().marginal_effects()
    found.loc[["x", "z"]] *= scale
    np.testing.assert_allclose(found, right, atol=1e-4)
