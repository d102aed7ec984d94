import functools
import subprocess
import sys

import pandas as pd
import pytest

import bayes_mex as bm
from bayes_mex.cli.main import main
from bayes_mex.numerics import threads
from tests.support import ROOT, expects

COLUMBUS = str(ROOT / "models" / "columbus.toml")
FLAGS = ["--data", "bundled:columbus/data.csv", "--weights", "bundled:columbus/contiguity.gal", "--id", "id"]


@expects("Pareto k")
def test_fit_then_compare_tabulate_and_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["fit", COLUMBUS, "--out", "full", "--no-report"]) == 0
    assert "indirect" in capsys.readouterr().out
    assert (
        main(
            [
                "fit",
                *FLAGS,
                "--formula",
                "crime ~ open",
                "--normalize",
                "row",
                "--out",
                "small",
                "--no-report",
            ]
        )
        == 0
    )
    summary = pd.read_csv("full/summary.csv", index_col="parameter")
    pd.testing.assert_frame_equal(
        summary, pd.DataFrame(bm.load("full/posterior.nc").summary()), check_names=False
    )
    assert main(["compare", "small/posterior.nc", "both=full", "--out", "comparison.csv"]) == 0
    assert list(pd.read_csv("comparison.csv")["fit"]) == ["both", "small"]
    assert main(["table", "small", "full", "--out", "table.tex"]) == 0
    assert r"alpha\_lag" in (tmp_path / "table.tex").read_text()
    assert main(["report", "small/posterior.nc"]) == 0
    assert "crime ~ open" in (tmp_path / "small" / "report.html").read_text(encoding="utf-8")


def test_the_cores_are_limited_and_change_nothing(monkeypatch, capsys):
    allowed, estimate, printed = [], bm.MESS.estimate, []
    watched = functools.wraps(estimate)(lambda model: (allowed.append(threads.allowed()), estimate(model))[1])
    monkeypatch.setattr(bm.MESS, "estimate", watched)
    for cores in ("1", "3"):
        assert main(["estimate", COLUMBUS, "--cores", cores]) == 0
        printed.append(capsys.readouterr().out)
    assert (allowed, printed[0]) == ([1, 3], printed[1])
    assert main(["fit", COLUMBUS, "--cores", "0"]) == 2
    assert "cores" in capsys.readouterr().err


def test_estimate_takes_another_table_and_never_imports_pymc(columbus, tmp_path):
    columbus.assign(crime=columbus["crime"] * 100).iloc[::-1].to_csv(tmp_path / "other.csv", index=False)
    code = (
        "import sys; from bayes_mex.cli.main import main; main(sys.argv[1:]);"
        "sys.exit(bool({'pymc', 'pytensor', 'arviz', 'xarray', 'matplotlib'} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", code, "estimate", COLUMBUS, "--data", "other.csv"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "-0.4792" in printed
    assert "4809" in printed


@pytest.mark.parametrize("file", sorted((ROOT / "models").glob("*.toml")), ids=lambda file: file.stem)
@expects("sigma_division is estimated at zero")
def test_every_example_runs(file, capsys):
    assert main(["test" if file.stem.startswith("moran") else "estimate", str(file)]) == 0
    assert "NOT CONVERGED" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (None, ["absent.toml"], "does not exist"),
        ("formula = ", [], "TOML"),
        ("formula = 'crime ~ inc'\nlags = 'w.gal'", FLAGS, "Did you mean 'lag'"),
        ("formula = 'crime ~ inc'\n[fit]\ndraw = 5", FLAGS, "Did you mean 'draws'"),
        ("formula = 'crime ~ inc'\n[fit]\ndraws = 'many'", FLAGS, "whole number"),
        ("formula = 'crime ~ inc'\nmodel = 'mes'", FLAGS, "Did you mean 'mess'"),
        (None, [*FLAGS, "--formula", "crime ~ incom"], "Did you mean 'inc'"),
        (None, FLAGS, "--formula"),
        (None, [COLUMBUS, "--out", COLUMBUS], "not a writable folder"),
    ],
)
def test_a_users_error_is_one_message_and_status_two(text, arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if text is not None:
        (tmp_path / "spec.toml").write_text(text)
    assert main(["fit", *(["spec.toml"] if text else []), *arguments, "--quiet"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "results").exists()
