"""The manual, the notebooks and the installed package, used as a new user would."""

import dataclasses
import doctest
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bayes_mex.studies.designs import built_in
from docs.site.interface import all_modules
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = sorted((ROOT / "docs" / "reference").glob("*.md"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return tmp_path


@pytest.mark.parametrize("page", PAGES + REFERENCE, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_shows_what_its_example_prints(capsys):
    """Another processor gives other draws. Between two runs, a 2.5% quantile differs by about 0.075 sd."""
    (code,), (shown,) = blocks(PAGES[0], "python"), blocks(PAGES[0], "text")
    exec(code, {})
    printed, number = capsys.readouterr().out, r"-?\d+\.\d+(?:e-?\d+)?"
    assert re.sub(number, "", printed).split() == re.sub(number, "", shown).split()
    now, then = (np.array(re.findall(number, text), float).reshape(3, 4) for text in (printed, shown))
    assert (np.abs(now - then) < 0.3 * now[:, [1]]).all()
    assert now[:, 1] == pytest.approx(then[:, 1], rel=0.1)


def test_the_commands_of_the_validation_name_what_exists():
    text = (ROOT / "docs" / "validation.md").read_text(encoding="utf-8")
    selections = re.findall(r"`pytest (?:-m \S+ )?(\S+)(?: -k (\w+))?`", text)
    assert len(selections) == text.count("`pytest ") > 0
    for path, word in selections:
        files = [ROOT / path] if path.endswith(".py") else (ROOT / path).glob("*.py")
        source = "".join(file.read_text(encoding="utf-8") for file in files)
        assert re.search(rf"^def test_\w*{word}", source, re.M), (path, word)

    studies = re.findall(r"`bayes-mex study (\S+)([^`]*)`", text)
    assert studies
    for name, settings in studies:
        assert set(re.findall(r"(\w+)=", settings)) <= set(dataclasses.asdict(built_in()[name])), name


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_holds_its_output_and_no_path(path):
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    texts = ["".join(output.get("data", {}).get("text/plain") or output["text"]) for output in outputs]
    assert texts and not re.findall(r"(?<!\S)/\w+/\S+", "\n".join(texts))


def test_the_examples_in_docstrings(workspace):
    results = [doctest.testmod(module) for module in all_modules()]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


@pytest.mark.study
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_code_block_runs(page, workspace):
    """Blocks marked `sh` install the package or run the benchmarks, and are left out."""
    if code := "\n".join(blocks(page, "python")):
        subprocess.run([sys.executable, "-c", code], check=True)
    if commands := "\n".join(blocks(page, "bash")):
        subprocess.run(["bash", "-ec", commands], check=True)


@pytest.mark.study
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_command_fits_compares_and_reports(source, tmp_path):
    """The package goes into a folder of its own, and takes its dependencies from this environment."""
    pip, target = [sys.executable, "-m", "pip", "--quiet"], f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT], check=True)
        (target,) = tmp_path.glob("*.whl")
        assert target.stat().st_size < 3e6
    subprocess.run([*pip, "install", "--no-deps", "--target", tmp_path / "site", target], check=True)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}, "check": True}
    where = subprocess.run(
        [sys.executable, "-c", "import bayes_mex; print(bayes_mex.__file__)"], capture_output=True, **options
    )
    assert str(tmp_path) in where.stdout.decode()

    def command(*arguments):
        done = subprocess.run(
            [tmp_path / "site/bin/bayes-mex", *arguments], stdout=subprocess.PIPE, **options
        )
        return done.stdout.decode()

    data = ["--data", "bundled:columbus/data.csv", "--id", "id", "--seed", "1", "--no-report"]
    weights = ["--weights", "bundled:columbus/contiguity.gal", "--normalize", "row"]
    for name, formula in {"income": "crime ~ inc", "constant": "crime ~ 1"}.items():
        command("fit", *data, *weights, "--formula", formula, "--out", name)
        assert "alpha_lag" in (tmp_path / name / "summary.csv").read_text()

    ranking = command("compare", "constant", "income")
    assert re.findall(r"^(income|constant) +-?\d", ranking, re.M) == ["income", "constant"]

    command("report", "income/posterior.nc")
    page = (tmp_path / "income" / "report.html").read_text(encoding="utf-8")
    assert "alpha_lag" in page and "<img" in page
