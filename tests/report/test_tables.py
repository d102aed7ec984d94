import html
import io
import re
import shutil
import subprocess
import warnings
from functools import partial
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import bayes_mex as bm
from bayes_mex.cli.main import main
from tests.plain.models import BINARY, CROSS, LAG, MODELS, OVER_TIME, PANEL, PEERS
from tests.report.browser import needs_chromium, probed
from tests.support import ROOT

needs_latex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex and pdftotext"
)
AWKWARD = ["R&D_<b>50%", "=cost|$x$ #1"]


@pytest.fixture(scope="module")
def table(columbus, contiguity, columbus_fit):
    data = columbus.rename(columns={"inc": AWKWARD[0], "open": AWKWARD[1]})
    formula = f"crime ~ `{AWKWARD[0]}` + `{AWKWARD[1]}` + I(hoval^2) + factor(cp)"
    return bm.table(
        {"SAR_1 & <i>": bm.SAR(formula, data, lag=contiguity, id="id").estimate(), "MESS": columbus_fit}
    )


def test_text_has_intervals_n_weights_and_criteria(table, columbus_fit):
    alpha = columbus_fit.summary().loc["alpha_lag"]
    for expected in (
        f"[{alpha['lower']:.3f}, {alpha['upper']:.3f}]",
        "Observations",
        "230 links, row",
        "AIC",
        "LOO",
    ):
        assert expected in table.to_text()
    assert "confidence" in table.to_text()
    assert "credible" in table.to_text()


def test_html_and_markdown_keep_names_as_text(table):
    cells = {cell.text for cell in ElementTree.fromstring(f"<div>{table.to_html()}</div>").iter("th")}
    assert {*AWKWARD, "SAR_1 & <i>"} <= cells
    rows = [line for line in table.to_markdown().splitlines() if line.startswith("|")]
    assert {line.replace(r"\|", "").count("|") for line in rows} == {4}
    assert r"R&amp;D\_&lt;b&gt;50%" in table.to_markdown()


def test_csv_has_full_precision_and_no_formula(table, columbus_fit):
    read = pd.read_csv(io.StringIO(table.to_csv()), index_col=0)
    assert float(read.loc["alpha_lag", "MESS"]) == columbus_fit.summary().loc["alpha_lag", "mean"]
    assert f"'{AWKWARD[1]}" in read.index


def compiled(table, folder, *flags):
    """The text of the table's PDF."""
    table.save(folder / "table.tex")
    (folder / "paper.tex").write_text(r"\documentclass{article}\begin{document}\input{table}\end{document}")
    run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
    run(["pdflatex", "-interaction=nonstopmode", "paper.tex"])
    return run(["pdftotext", *flags, "paper.pdf", "-"]).stdout.decode()


@needs_latex
def test_latex_compiles(table, tmp_path):
    text = compiled(table, tmp_path)
    assert "<b>50%" in text
    assert "$x$ #1" in text


def test_rows_can_be_chosen(columbus_fit):
    assert "hoval" not in bm.table([columbus_fit], parameters=["inc"]).to_text()
    with pytest.raises(bm.BayesMexError, match="Did you mean 'inc'"):
        bm.table([columbus_fit], parameters=["incc"])


@pytest.fixture(scope="module")
def sar(columbus, contiguity):
    def estimate(formula, data=columbus, **options):
        return bm.SAR(formula, data, lag=contiguity, id="id", **options).estimate()

    return estimate


@pytest.fixture(scope="module")
def ragged(sar):
    """Its numbers differ in sign, and in their digits on both sides of the point."""
    results = [sar("crime ~ inc + hoval + I(hoval^2)"), sar("crime ~ I(inc/1000) + I(1000*hoval)")]
    return bm.table(results, impacts="marginal", labels={"rho_lag": "ρ₁ − λ"})


def read(table):
    return pd.read_csv(io.StringIO(table.to_csv()), index_col=0)


def words(table):
    return " ".join(table.to_text().split())


def test_criteria_of_other_outcomes_are_withheld(sar):
    level, short, logged = sar("crime ~ inc + hoval"), sar("crime ~ inc"), sar("log(crime) ~ inc + hoval")
    pair = words(bm.table({"A": level, "B": logged}))
    assert "Outcome crime log(crime)" in pair
    assert "withheld as not comparable: the outcomes differ" in pair
    assert f"{level.aic:.1f}" not in pair and f"{logged.aic:.1f}" not in pair
    three = bm.table({"A": level, "B": logged, "C": short})
    assert "withheld in column B" in words(three)
    aic = read(three).loc["AIC", ["A", "B", "C"]].astype(float)
    np.testing.assert_allclose(aic, [level.aic, np.nan, short.aic], atol=0.05)
    assert "withheld" not in words(bm.table([level, short]))


def test_the_values_of_an_outcome_decide_and_not_its_name(sar, columbus):
    level = sar("crime ~ inc")
    renamed = sar("y ~ inc", columbus.assign(y=columbus["crime"]).iloc[::-1])
    rescaled = sar("crime ~ inc", columbus.assign(crime=columbus["crime"] / 10))
    assert "withheld" not in words(bm.table([level, renamed]))
    assert "the outcomes differ" in words(bm.table([level, rescaled]))


def static(**options):
    return bm.StaticPanel("y ~ x", PANEL, lag=LAG, **OVER_TIME, **options)


def probit(formula):
    return bm.SAR(formula, CROSS, lag=LAG, id="unit", family="probit")


@pytest.mark.parametrize(
    ("models", "reason"),
    [
        (lambda: (static(), MODELS["dynamic"]()), "the observations differ"),
        (lambda: (static(), static(effects="random")), "different fixed effects"),
        (lambda: (static(), static(time_effects=True)), "period effects transformed away"),
        (lambda: (static(), static(process="sar")), None),
        (lambda: (probit("yes ~ x"), probit("yes ~ 1")), "composite"),
        (lambda: (MODELS["bernoulli"](), bm.Multilevel("yes ~ x", PANEL, levels="unit")), "discrete outcome"),
        (lambda: [bm.Network("y ~ x", CROSS, **PEERS | {"lag": w}) for w in (LAG, BINARY)], "its networks"),
        (lambda: [bm.Network(f, CROSS, **PEERS | {"lag": BINARY}) for f in ("y ~ x", "y ~ size")], None),
    ],
)
def test_likelihoods_of_other_data_are_withheld(models, reason):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.BayesMexWarning)  # these small models fit badly
        estimates = [model.estimate() for model in models()]
    text = words(bm.table(estimates))
    assert [f"{each.loglik:,.1f}" in text for each in estimates] == [reason is None] * 2
    assert (reason or "AIC") in text


def test_an_elpd_is_withheld_where_compare_refuses():
    saved = ROOT / "tests" / "saved" / "format-2"
    fits = {name: bm.load(saved / f"{name}.nc") for name in ("sar", "options/missing")}
    with pytest.raises(bm.BayesMexError, match="different observations"):
        bm.compare(fits)
    assert "The ELPD is withheld as not comparable: the observations differ" in words(bm.table(fits))
    assert read(bm.table(fits)).loc["ELPD, LOO (se)"].isna().all()


@pytest.mark.parametrize(
    ("impacts", "method", "noun"),
    [(True, "impacts", "impacts"), ("marginal", "marginal_effects", "marginal effects")],
)
def test_effects_are_those_of_each_result(sar, columbus_fit, impacts, method, noun):
    results = {"QML": sar("crime ~ inc + hoval + I(hoval^2)"), "MESS": columbus_fit}
    table = bm.table(results, impacts=impacts, prob=0.9, loo=False)
    for name, result in results.items():
        for (row, effect), figures in getattr(result, method)(prob=0.9).iterrows():
            shown = read(table).loc[
                f"{effect.capitalize()} {noun}: {row}", [name, f"{name} lower", f"{name} upper"]
            ]
            np.testing.assert_allclose(
                shown.astype(float), [figures.iloc[0], figures["lower"], figures["upper"]]
            )
    assert ("only parts of a variable's effect" in words(table)) == (impacts is True)


def test_chosen_regressors_keep_their_effects(sar):
    def rows(parameters):
        table = bm.table([sar("crime ~ inc + log(hoval)")], impacts="marginal", parameters=parameters)
        return [row for row in read(table).index if row.startswith("Total")]

    both = ["Total marginal effects: inc", "Total marginal effects: hoval"]
    assert rows(["log(hoval)", "rho_lag"]) == rows(["hoval"]) == both[1:]
    assert rows(["rho_lag"]) == rows([]) == both


def test_a_model_without_spillovers_has_one_group_of_effects(sar):
    regions = MODELS["multilevel"]().estimate()
    text = words(bm.table([regions], impacts="marginal"))
    assert "Marginal effects x" in text and "ndirect" not in text
    with pytest.raises(bm.BayesMexError, match="impacts='marginal'"):
        bm.table([regions], impacts=True)
    assert "Column (1): The Multilevel model" in words(bm.table([regions, sar("crime ~ inc")], impacts=True))


def test_labels_rename_and_join_rows(sar, columbus_fit):
    results = {"SDM": sar("crime ~ inc", contextual=True), "MESS": columbus_fit}
    labels = {"inc": "Income", "crime": "Thefts", "rho_lag": "Lag", "alpha_lag": "Lag", "Observations": "N"}
    shown = read(bm.table(results, labels=labels, impacts=True, loo=False))
    assert {"Income", "W × Income", "Total impacts: Income", "N"} <= set(shown.index)
    assert list(shown.loc["Outcome", ["SDM", "MESS"]]) == ["Thefts"] * 2
    lags = [results["SDM"].params["rho_lag"], columbus_fit.draws()["alpha_lag"].mean()]
    np.testing.assert_allclose(shown.loc["Lag", ["SDM", "MESS"]].astype(float), lags)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"incc": "Income"}}, "Did you mean 'inc'"),
        ({"labels": {"inc": "hoval"}}, "inc and hoval of one result"),
        ({"labels": {"inc": 1}}, "from names to text"),
        ({"impacts": "total"}, "'marginal'"),
    ],
)
def test_bad_options_are_refused(sar, options, message):
    with pytest.raises(bm.BayesMexError, match=message):
        bm.table([sar("crime ~ inc + hoval")], **options)


def assert_two_columns(places, tolerance):
    """The decimal points of all lone numbers lie at two places."""
    gaps = np.diff(np.sort(places))
    assert len(places) > 20
    assert (gaps > tolerance).sum() == 1 and gaps.sum() - gaps.max() <= 2 * tolerance


@pytest.mark.parametrize("method", ["to_text", "to_markdown"])
def test_decimal_points_line_up_in_the_source(ragged, method):
    lines = [line for line in getattr(ragged, method)().splitlines() if "[" not in line]
    assert_two_columns(
        [point.start() for line in lines for point in re.finditer(r"(?<=\d)\.(?=\d)", line)], 0
    )


def test_rendered_markdown_has_fractions_of_one_length(ragged):
    rows = [line.split("|")[2:-1] for line in ragged.to_markdown().splitlines() if line.startswith("|")]
    assert all(cell.rstrip().endswith("-:") for cell in rows[1])
    for column in zip(*rows, strict=True):
        fractions = [re.fullmatch(r" *-?\d+\.([\d\u2007]+) *", html.unescape(cell)) for cell in column]
        assert len({len(found[1]) for found in fractions if found}) == 1


@needs_chromium
def test_decimal_points_line_up_in_a_browser(ragged, tmp_path):
    (places,) = probed(f"<!DOCTYPE html><body>{ragged.to_html()}</body>", "points()", tmp_path)
    assert_two_columns(places, 0.5)


@needs_latex
def test_decimal_points_line_up_in_the_pdf(ragged, tmp_path):
    """Every number's right edge, less the width of its fraction: Computer Modern's digits are half an em wide."""
    page = compiled(ragged, tmp_path, "-bbox")
    numbers = re.findall(r'xMax="([\d.]+)"[^>]*>−?\d+\.(\d+)</word>', page)
    assert_two_columns([float(edge) - len(fraction) * 5 * 72 / 72.27 for edge, fraction in numbers], 0.1)
    assert "ρ" in page and "[-" not in page


def test_the_command_has_the_same_options(capsys):
    file = ROOT / "tests" / "saved" / "format-2" / "options" / "missing.nc"
    flags = ["--label", "inc", "a = b", "--parameter", "inc", "--prob", "0.9", "--digits", "2", "--no-loo"]
    options = {"labels": {"inc": "a = b"}, "parameters": ["inc"], "prob": 0.9, "digits": 2, "loo": False}
    for flag, impacts in (([], False), (["--impacts"], True), (["--marginal-effects"], "marginal")):
        assert main(["table", *flags, *flag, str(file)]) == 0
        assert (
            capsys.readouterr().out == f"{bm.table({'missing': bm.load(file)}, impacts=impacts, **options)}\n"
        )
