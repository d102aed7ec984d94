"""Other people's machines: a Windows code page, and an install where nothing can be written."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_mex as bm


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_results_print_on_any_console(columbus, contiguity, columbus_fit, monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), encoding))
    dynamic = bm.DynamicPanel("log(gsp) ~ log(emp)", bm.datasets.load("munnell"), unit="state", time="year")
    test = bm.moran_test("crime ~ inc", columbus, weights=contiguity)
    print(columbus_fit, columbus_fit.estimate, bm.table({"Ω": columbus_fit}), dynamic, test, flush=True)
    printed = console.buffer.getvalue().decode(encoding)
    assert "X beta + epsilon" in printed and "y_{t-1}" in printed and "?" not in printed


def run_without_caches(folder, *lines):
    """A file in place of each cache folder stops the administrator too, which permissions do not."""
    package = folder / "site" / "bayes_mex"
    shutil.copytree(Path(bm.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for each in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (each / "__pycache__").touch()
    (folder / "file").touch()
    chosen = ("XDG_", "NUMBA_", "PYTENSOR", "MPL")
    variables = {name: value for name, value in os.environ.items() if not name.startswith(chosen)}
    variables |= {"PYTHONPATH": str(package.parent), "HOME": str(folder / "file" / "home")}
    script = [
        "import numpy as np, pandas as pd, bayes_mex as bm",
        "x, noise = np.random.default_rng(1).normal(size=(2, 2000))",
        "w = bm.Weights({i: [(i - 1) % 2000, (i + 1) % 2000] for i in range(2000)}).normalized('row')",
        "model = bm.MESS('y ~ x', pd.DataFrame({'x': x, 'y': 2 * x + noise}), lag=w)",
        *lines,
    ]
    done = subprocess.run(
        [sys.executable, "-c", "\n".join(script)], cwd=folder, env=variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return float(done.stdout)


def test_a_fit_needs_no_writable_install_or_home(tmp_path):
    impact = "print(model.fit(200, 2, seed=1, progress=False).impacts()['mean'].iloc[0])"
    assert run_without_caches(tmp_path, impact) == pytest.approx(2, abs=0.1)
