import io
import shutil
import subprocess
from xml.etree import ElementTree

import pandas as pd
import pytest

import bayes_mex as bm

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


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex and pdftotext"
)
def test_latex_compiles(table, tmp_path):
    table.save(tmp_path / "table.tex")
    (tmp_path / "paper.tex").write_text(r"\documentclass{article}\begin{document}\input{table}\end{document}")
    subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "paper.tex"], cwd=tmp_path, check=True, capture_output=True
    )
    text = subprocess.run(
        ["pdftotext", "paper.pdf", "-"], cwd=tmp_path, check=True, capture_output=True, text=True
    ).stdout
    assert "<b>50%" in text
    assert "$x$ #1" in text


def test_rows_can_be_chosen(columbus_fit):
    assert "hoval" not in bm.table([columbus_fit], parameters=["inc"]).to_text()
    with pytest.raises(bm.BayesMexError, match="Did you mean 'inc'"):
        bm.table([columbus_fit], parameters=["incc"])
