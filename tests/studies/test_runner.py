import concurrent.futures
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import bayes_mex as bm
from bayes_mex.cli.main import main
from bayes_mex.studies import Calibration, run_study
from bayes_mex.studies.designs import built_in
from bayes_mex.studies.designs.cross_section import Heteroskedastic
from tests.support import ROOT


def sample_mean(rng):
    draws = rng.normal(size=25)
    if draws[0] > 1.5:
        raise RuntimeError("an unlucky sample")
    mean = draws[1:].mean() if draws[0] > -1.5 else np.nan
    return [{"truth": 0, "estimate": mean, "lower": mean - 1.96 / 24**0.5, "upper": mean + 1.96 / 24**0.5}]


def test_failed_and_unusable_replications_are_counted():
    firsts = np.array([np.random.default_rng([0, number]).normal() for number in range(400)])
    with pytest.warns(bm.BayesMexWarning, match="an unlucky sample"):
        study = run_study(sample_mean, 400, progress=False)
    row = study.summary().iloc[0]
    assert list(study.failures) == list(np.flatnonzero(firsts > 1.5))
    assert row["unusable"] == (np.abs(firsts) > 1.5).sum() == 400 - row["used"]
    assert abs(row["coverage"] - 0.95) < 3 * row["mc_error"]
    assert row["sd"] == pytest.approx(24**-0.5, rel=0.1)


def test_a_killed_study_resumed_on_two_dask_workers_equals_the_serial_run(tmp_path):
    distributed = pytest.importorskip("distributed")
    design, journal = Heteroskedastic(n=60), tmp_path / "journal.jsonl"
    arguments = [
        "study",
        "heteroskedastic",
        "--set",
        "n=60",
        "--replications",
        "30",
        "--out",
        str(tmp_path),
        "--quiet",
    ]
    with subprocess.Popen([sys.executable, "-m", "bayes_mex", *arguments]) as process:
        while process.poll() is None and not (journal.exists() and journal.read_bytes().count(b"\n") > 15):
            time.sleep(0.005)
        process.kill()
    assert 15 < journal.read_bytes().count(b"\n") < 31
    with journal.open("ab") as file:
        file.write(b'{"replication": 29, "ro')
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster:
        assert main([*arguments, "--scheduler", cluster.scheduler_address]) == 0
    resumed, serial = (run_study(design, 30, journal=path, progress=False) for path in (journal, None))
    assert journal.read_bytes().count(b"\n") == 31
    pd.testing.assert_frame_equal(resumed.records, serial.records, check_exact=True)


def test_threads_give_the_serial_result():
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        threaded = run_study(Heteroskedastic(n=60), 6, seed=3, executor=pool, progress=False)
    serial = run_study(Heteroskedastic(n=60), 6, seed=3, progress=False)
    pd.testing.assert_frame_equal(threaded.records, serial.records, check_exact=True)


def test_a_users_design_on_worker_processes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_design.py").write_text("def uniform(rng):\n    return [{'pvalue': rng.random()}]\n")
    assert (
        main(["study", "my_design.py:uniform", "--replications", "20", "--workers", "2", "--out", "out"]) == 0
    )
    expected = [np.random.default_rng([0, number]).random() for number in range(20)]
    np.testing.assert_allclose(pd.read_csv("out/records.csv")["pvalue"], expected)
    assert main(["study", "my_design.py:uniform", "--seed", "1", "--out", "out"]) == 2
    assert "another study" in capsys.readouterr().err


def test_another_file_is_never_taken_for_a_journal(tmp_path):
    (file := tmp_path / "notes.txt").write_text("precious")
    with pytest.raises(bm.BayesMexError, match="not a study's journal"):
        run_study(sample_mean, 2, journal=file)
    assert file.read_text() == "precious"


def test_a_journal_of_the_first_format_resumes(tmp_path):
    (file := tmp_path / "journal.jsonl").write_bytes(
        (ROOT / "tests/saved/format-1/journal.jsonl").read_bytes()
    )
    assert list(run_study(sample_mean, 3, journal=file, progress=False).records["replication"]) == [0, 1, 2]
    assert file.read_bytes().count(b"\n") == 4


def test_calibration_needs_priors_that_do_not_depend_on_the_outcome(columbus_model):
    with pytest.raises(bm.BayesMexError, match="priors of your own for Intercept"):
        Calibration(columbus_model)


def test_the_command_lists_the_designs(capsys):
    assert main(["study"]) == 0
    assert set(built_in()) <= set(capsys.readouterr().out.splitlines())


def slow_draw(rng):
    time.sleep(0.05)
    return [{"estimate": rng.normal()}]


def test_a_dask_client_serves_as_executor():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, host="127.0.0.1", protocol="tcp://", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        shared = run_study(slow_draw, 3, executor=client, progress=False)
    pd.testing.assert_frame_equal(shared.records, run_study(slow_draw, 3, progress=False).records)
    with pytest.raises(bm.BayesMexError, match="executor must be"):
        run_study(slow_draw, 3, executor=4)


def test_a_lost_scheduler_is_named_and_the_journal_resumes(tmp_path):
    pytest.importorskip("distributed")
    script = (
        "import distributed, time\n"
        "cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, host='127.0.0.1', "
        "protocol='tcp://', dashboard_address=None)\n"
        "print(cluster.scheduler_address, flush=True)\n"
        "time.sleep(120)"
    )
    journal = tmp_path / "journal.jsonl"
    with (
        subprocess.Popen(
            [sys.executable, "-c", script], cwd=ROOT, stdout=subprocess.PIPE, text=True
        ) as cluster,
        concurrent.futures.ThreadPoolExecutor(1) as pool,
    ):
        try:
            options = {"executor": cluster.stdout.readline().strip(), "journal": journal, "progress": False}
            study = pool.submit(run_study, slow_draw, 60, **options)
            while not study.done() and not (journal.exists() and journal.read_bytes().count(b"\n") > 3):
                time.sleep(0.01)
        finally:
            cluster.kill()
        with pytest.raises(bm.BayesMexError, match="scheduler was lost.*journal"):
            study.result()
    assert 3 < journal.read_bytes().count(b"\n") < 61
    resumed = run_study(slow_draw, 60, journal=journal, progress=False)
    assert resumed.records["estimate"].tolist() == [
        np.random.default_rng([0, at]).normal() for at in range(60)
    ]
