"""Formulas mean what R users mean, and are never run as code."""

import builtins

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_mex as bm
from bayes_mex.data.formula.design import Design
from bayes_mex.data.formula.formula import Formula

RNG = np.random.default_rng(1)
y, x, z = RNG.uniform(1, 3, (3, 60))
g, year = np.array(["b", "a", "c"] * 20), np.repeat([1994.0, 1995, 2001, 987], 15)
DATA = pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "year": year, "small": np.full(60, 100, "int8")})


def design(formula, data=DATA, **options):
    return Design(formula, data, data.index, **options)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2)", x**2),
        ("I(-x^2 + 2^-z)", -(x**2) + 2**-z),
        ("{x ** 2}", x**2),
        ("log(x, 2)", np.log2(x)),
        ("np.log(x / z)", np.log(x / z)),
        ("I(small * small)", np.full(60, 1e4)),
        ("I((x > 2) + (z > 2))", (x > 2) * 1 + (z > 2)),
        ("I(x > 2 & !z > 2 | g == 'a')", (x > 2) & (z <= 2) | (g == "a")),
        ("I(g %in% c('a', 'c'))", g != "b"),
        ("I(year %% 2 == 1)", year != 1994),
        ("ifelse(g != “a”, x, 0)", x * (g != "a")),
        ("pmax(x, 2)", np.maximum(x, 2)),
        ("sin(2 * pi * x)", np.sin(2 * np.pi * x)),
        ("scale(x)", (x - x.mean()) / x.std(ddof=1)),
        ("scale(x, scale = FALSE)", x - x.mean()),
        ("I(center(x)^2)", (x - x.mean()) ** 2),
    ],
)
def test_arithmetic(term, expected):
    np.testing.assert_allclose(design(f"y ~ {term}").matrix[:, 1:], expected[:, None] * 1.0)


def test_the_left_side_is_arithmetic():
    np.testing.assert_allclose(design("y - x ~ z").y, y - x)
    assert design("log(y/x) ~ z").outcome == "log(y / x)"


@pytest.mark.parametrize(
    "right",
    [
        "x*g",
        "g/x - 1",
        "(x + z + g)^2",
        "x*z*g - x:z",
        "0 + g:C(year)",
        "poly(x, 3):g + bs(z, df=4)",
        "1",
        "x + -1",
    ],
)
def test_terms_and_contrasts_are_those_of_formulaic(right):
    data = DATA.astype({"year": int})
    expected, ours = formulaic.model_matrix(right, data), design(f"y ~ {right}", data)
    assert ours.terms == list(expected.columns)
    np.testing.assert_allclose(ours.matrix, expected)


def test_factors():
    made = design("y ~ factor(year)")
    assert made.terms[1:] == [f"factor(year)[T.{level}]" for level in (1994, 1995, 2001)]
    np.testing.assert_array_equal(made.matrix[:, 1:], year[:, None] == [1994, 1995, 2001])
    for term in ("relevel(factor(g), ref='c')", "C(g, Treatment('c'))", "factor(g, levels=c('c', 'a', 'b'))"):
        np.testing.assert_array_equal(design(f"y ~ {term}").matrix[:, 1:], g[:, None] == ["a", "b"])
    ordered = DATA.assign(g=pd.Categorical(g, ["unused", "c", "b", "a"]))
    assert design("y ~ g", ordered).terms == ["Intercept", "g[T.b]", "g[T.a]"]


def test_any_name_works():
    names = ["median income", "âge", "lambda", "sigma", "pop.1990", "log", "a~b", "Intercept", "आय"]
    data = pd.DataFrame(RNG.normal(size=(60, 9)), columns=names).assign(y=y)
    model = bm.MESS(
        "y ~ `median income` + a\u0302ge + lambda + sigma + pop.1990 + log + `a~b` + Intercept + आय", data
    )
    params = model.estimate().params
    assert list(params.index) == [
        "Intercept",
        *names[:3],
        "`sigma`",
        *names[4:7],
        "`Intercept`",
        "आय",
        "sigma",
    ]
    np.testing.assert_allclose(params[:-1], np.linalg.lstsq(np.c_[np.ones(60), data[names]], y)[0], atol=1e-9)
    with pytest.raises(bm.BayesMexError, match="Write `median income` in back-quotes"):
        bm.MESS("y ~ median income", data)


def test_a_contextual_term_that_repeats_its_own_is_dropped():
    together = (g[:, None] == g) & np.tri(60, k=-1, dtype=bool)
    together[:3, 3:6] = np.eye(3)
    with pytest.warns(bm.BayesMexWarning, match=r"always share g\[T.b\], g\[T.c\]"):
        model = bm.MESS("y ~ x + g", DATA, lag=bm.Weights(together).normalized("row"), contextual=True)
    assert model.terms[-2:] == ["g[T.c]", "W_x"]


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (pd.Series(x, dtype=object).mask(DATA.index == 7, "n.d."), "row 7 has 'n.d.'"),
        (pd.Series(x).astype(str).mask(DATA.index == 7, "high"), "row 7 has 'high'"),
        (pd.Series(["1", "2", "3"] * 20).mask(DATA.index == 7, "two"), "row 7 has 'two'"),
        (pd.Series(["1,5", "2,5", "3,25"] * 20), "row 0 has '1,5'"),
        (pd.Series(["5%", "$10", "15%"] * 20), "row 0 has '5%'"),
        ([f"{value:.2f} km" for value in x], "different values in 60 rows"),
        ([str(value) for value in range(60)], r"whole numbers as text.*I\(v\)"),
        (pd.Categorical([*range(18, 38)] * 2 + ["refused"] * 20), "row 40 has 'refused'"),
        (pd.date_range("2020", periods=60), "dates"),
        ([[1]] * 60, "one value in each cell"),
        (["same"] * 60, "only one level"),
    ],
)
def test_a_doubtful_column_never_becomes_a_factor(column, cause):
    with pytest.raises(bm.BayesMexError, match=cause):
        design("y ~ v", DATA.assign(v=column))


def test_numbers_in_other_types():
    for column in (x.astype(object), x.astype(str), pd.array(x, dtype="Float64")):
        np.testing.assert_array_equal(design("y ~ 0 + v", DATA.assign(v=column)).matrix[:, 0], x)
    coded = DATA.assign(v=["01", "02", "10"] * 20)
    with pytest.warns(bm.BayesMexWarning, match="factor with 3 levels"):
        assert design("y ~ v", coded).terms == ["Intercept", "v[T.02]", "v[T.10]"]
    assert design("y ~ I(v)", coded).matrix[:3, 1].tolist() == [1, 2, 10]


def test_labels_that_are_typed_in_two_ways():
    assert len(design("y ~ v", DATA.assign(v=["a b", " a\u00a0b ", "c"] * 20)).terms) == 2
    with pytest.warns(bm.BayesMexWarning, match="'North' and 'north' count as different"):
        design("y ~ v", DATA.assign(v=["North", "north", "South"] * 20))
    with pytest.warns(bm.BayesMexWarning, match="In v, 'a' and 'a '"):
        design("y ~ x", DATA.assign(v=["a", "a ", "b"] * 20), structure=["v"])
    with pytest.warns(bm.BayesMexWarning, match="NA is taken as a level"):
        design("y ~ v", DATA.assign(v=["NA", "EU", "AS"] * 20))


def test_new_data_are_coded_as_the_old():
    made = design(
        "y ~ relevel(g, 'c') + factor(year) + scale(x) * I(g == 'a' | z > 2) + poly(z, 2) + g:I(z^3)"
    )
    new = DATA.iloc[[59, 0]].astype({"year": int}).rename(columns=str.upper)
    np.testing.assert_allclose(made.changed(new, new.index), made.matrix[[59, 0]])
    for change, cause in (
        ({"G": "d"}, "not seen.*: d. It knows c, a, b"),
        ({"YEAR": 2020}, "not seen.*: 2020"),
        ({"X": "much"}, "'much'"),
        ({"X": np.nan}, "missing values in X"),
    ):
        with pytest.raises(bm.BayesMexError, match=cause):
            made.changed(new.assign(**change), new.index)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ yaer", "no column 'yaer'. Did you mean 'year'"),
        ("y ~ x + x^2", r"I\(x\^2\)"),
        ("y ~ x / 100", r"inside I\(\)"),
        ("y ~ 1 / x", r"inside I\(\)"),
        ("y ~ .", "List the terms"),
        ("y ~ x | g", r"factor\(g\) for fixed effects"),
        ("y ~ x +", "term is missing"),
        ("y ~ x z", "operator"),
        ("y ~ log(x", "not closed"),
        ("y = x", "of the form"),
        ("~ x", "of the form"),
        ("y ~ y + x", "also a regressor"),
        ("g ~ x", "'g' must be numeric"),
        ("y ~ log(x - 2)", "undefined in rows"),
        ("y ~ I(log(x - 2) > 0)", "undefined in rows"),
        ("y ~ scale(log(x - 2))", "undefined in rows"),
        ("y ~ exp(x, z)", "too many"),
        ("y ~ I(g == 'A')", "names 'A', which no row has"),
        ("y ~ factor(g, levels=c('a', 'b'))", "does not list the levels c"),
        ("y ~ poly(year, 4)", "degree"),
    ],
)
def test_mistakes_are_named(formula, cause):
    with pytest.raises(bm.BayesMexError, match=cause):
        design(formula)


@pytest.mark.parametrize(
    "term",
    [
        "open('PATH', 'w')",
        "I(x.to_csv('PATH'))",
        "I((x).to_csv('PATH'))",
        "np.save('PATH', x)",
        "{__import__('pathlib').Path('PATH').touch()}",
        "`open('PATH', 'w')`",
        'I(f\'{open("PATH", "w")}\' + x)',
        "I([x for x in z])",
        "I((lambda: x)())",
        "I(x.__class__)",
        "I(x[0])",
        "I(log(x)(z))",
        "log(x, out=z)",
        "log(*x)",
        "I(x * 9**9**9)",
        "I(x * 9^9^9^9)",
        "I(x << 99999999999)",
        "I(g * 99999999999)",
        "I(x + 'a' * 99999999999)",
        "I(x + [1] * 99999999999)",
        "poly(x, 99999999999)",
        "bs(x, df=99999999999)",
        "(x + z)^99999999999",
        "*".join(f"I(x + {i})" for i in range(40)),
        "(" + "+".join(f"I(x + {i})" for i in range(100)) + ")^8",
        "factor(x):factor(z):factor(y)",
        "(" * 5000 + "x" + ")" * 5000,
        "I(" + "-" * 50_000 + "x)",
    ],
    ids=lambda term: term[:30],
)
def test_a_formula_runs_no_code_and_does_not_hang(tmp_path, term):
    with pytest.raises(bm.BayesMexError):
        design("y ~ " + term.replace("PATH", (tmp_path / "trace").as_posix()))
    assert not list(tmp_path.iterdir())


def test_nothing_reaches_eval(monkeypatch):
    formula = "log(y) ~ I(x^2)*factor(g) + poly(z, 2)"
    expected = design(formula).matrix
    for name in ("eval", "exec"):
        monkeypatch.delattr(builtins, name)
    parsed = Formula(formula, DATA.columns)
    found = parsed.regressors(DATA)
    monkeypatch.undo()
    np.testing.assert_array_equal(found, expected)


WORDS = [
    *"xzg+-*/:^(),{}[]=<!&|'`01.",
    "I(",
    "log(",
    "factor(",
    "poly(",
    "bs(",
    "c(",
    "2",
    "'a'",
    "==",
    "%in%",
    "T",
]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(WORDS), max_size=8))
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_garbled_formulas_give_our_error_or_a_finite_design(words):
    try:
        made = design("y ~ " + " ".join(words))
    except bm.BayesMexError:
        return
    assert made.matrix.shape == (60, len(made.terms)) and np.isfinite(made.matrix).all()
