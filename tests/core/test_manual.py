"""The manual, the notebooks and the installed package, used as a new user would."""

import doctest
import importlib
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_mex
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return tmp_path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_examples_in_docstrings(workspace):
    names = [module.name for module in pkgutil.walk_packages(bayes_mex.__path__, "bayes_mex.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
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
def test_the_installed_command_fits_a_bundled_data_set(source, tmp_path):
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
    flags = [
        "--data",
        "bundled:columbus/data.csv",
        "--weights",
        "bundled:columbus/contiguity.gal",
        "--id",
        "id",
    ]
    subprocess.run(
        [tmp_path / "site/bin/bayes-mex", "fit", *flags, "--formula", "crime ~ inc", "--no-report"], **options
    )
    assert "alpha_lag" in (tmp_path / "results" / "summary.csv").read_text()
