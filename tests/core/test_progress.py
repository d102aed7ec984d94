"""What slow steps say, and that the cores they use change nothing."""

import threading

import numpy as np
import pytest

import bayes_mex as bm
from bayes_mex import progress
from bayes_mex.data.read import tables
from bayes_mex.data.weights import weights
from bayes_mex.dependence import moran
from bayes_mex.numerics import threads
from bayes_mex.results import comparison, criteria, posterior, reporting, run, storage

pytestmark = pytest.mark.filterwarnings("ignore:Pareto k exceeds")  # Columbus has an outlier


@pytest.fixture
def reopened(columbus_fit, tmp_path):
    columbus_fit.save(tmp_path / "fit.nc")
    return lambda: bm.load(tmp_path / "fit.nc")


def test_a_quick_step_says_nothing(capsys):
    with progress.Progress(True).step("Quick", if_slow=True):
        pass
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("use", "module", "work", "message"),
    [
        (lambda fit, _: fit.loo(), criteria, "compute", "Computing LOO"),
        (lambda fit, _: fit.report(), reporting, "report", "Writing the report"),
        (lambda fit, _: fit.impacts(), run, "impacts_of", "Computing impacts"),
        (lambda fit, _: fit.predict(draws=2), posterior, "outcomes", "Predicting"),
        (lambda fit, folder: fit.save(folder / "again.nc"), storage, "save", "Saving the fit"),
        (lambda fit, _: bm.compare({"a": fit, "b": fit}), comparison, "_stacking", "Comparing the fits"),
        (lambda fit, _: bm.table([fit]), criteria, "compute", "Tabulating the fits"),
    ],
)
def test_a_slow_step_is_announced_once_and_keeps_to_the_cores(
    reopened, monkeypatch, tmp_path, use, module, work, message
):
    said, heard, original, fit = [], threading.Event(), getattr(module, work), reopened()
    fit.run.cores = cores = threads.allowed() + 1

    def slow(*arguments):
        assert heard.wait(30)
        assert threads.allowed() == cores
        return original(*arguments)

    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress.Progress, "say", lambda _, line: (said.append(line), heard.set()))
    monkeypatch.setattr(module, work, slow)
    use(fit, tmp_path)
    assert [line for line in said if "still working" not in line] == [message]


@pytest.mark.parametrize(
    ("cause", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, SystemError)]
)
def test_an_interrupt_in_a_kernel_stays_an_interrupt(columbus_fit, cause, raised):
    inner = SystemError("returned a result with an exception set")
    inner.__cause__ = cause()
    with pytest.raises(raised), columbus_fit.run.working("Working"):
        raise SystemError from inner


def test_a_quiet_fit_stays_quiet(columbus_fit, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    columbus_fit.loo(subsample=20, seed=7)
    assert capsys.readouterr().err == ""


def test_loo_is_the_same_for_any_number_of_cores(reopened, monkeypatch):
    monkeypatch.setattr(criteria, "CACHED_CELLS", 10_000)
    found = []
    for cores in (1, 3):
        with threads.limited(cores):
            found.append(reopened().loo())
    np.testing.assert_array_equal(found[0].elpd_i, found[1].elpd_i)
    np.testing.assert_array_equal(found[0].pareto_k, found[1].pareto_k)


@pytest.mark.parametrize(
    ("use", "module", "work", "message"),
    [
        (lambda file, _: bm.read_table(file), tables, "read_content", "Reading the table"),
        (lambda *_: bm.Weights(np.ones((2, 2)) - np.eye(2)), weights, "read_source", "Reading the weights"),
        (
            lambda _, model: bm.moran_test(
                "crime ~ inc", model.arguments["data"], weights=model.arguments["lag"], unit="id"
            ),
            moran,
            "_null_model",
            "Testing for dependence",
        ),
    ],
)
def test_slow_work_before_a_fit_is_announced(columbus_fit, monkeypatch, tmp_path, use, module, work, message):
    said, heard, original = [], threading.Event(), getattr(module, work)
    (file := tmp_path / "table.csv").write_text("a,b\n1,2\n")

    def slow(*arguments):
        assert heard.wait(30)
        return original(*arguments)

    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress.Progress, "say", lambda _, line: (said.append(line), heard.set()))
    monkeypatch.setattr(module, work, slow)
    use(file, columbus_fit.model)
    assert [line for line in said if "still working" not in line] == [message]
