import os
import queue
import threading
import time

import pytest
import threadpoolctl

import bayes_mex as bm
from bayes_mex.errors import collected, warn
from bayes_mex.numerics import threads
from bayes_mex.numerics.awaiting import Awaited


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("cores", [1, 3])
def test_as_many_threads_work_as_are_allowed(cores):
    together = threading.Barrier(cores, timeout=30)

    def work(item):
        together.wait()
        return item, threading.get_ident(), threads.allowed()

    with threads.limited(cores):
        items, workers, inner = zip(*threads.mapped(work, range(6)), strict=True)
    assert items == tuple(range(6))
    assert len(set(workers)) == cores
    assert set(inner) == {1}


def test_blas_has_one_thread_inside_and_gets_its_own_back():
    threads.mapped(str, [1, 2])
    with threadpoolctl.threadpool_limits(2):
        with threads.limited(2):
            with threads.limited(None):
                assert threads.allowed() == 2
            assert blas_threads() == {1}
        assert blas_threads() == {2}


def test_the_default_follows_the_environment(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    for stated, expected in [("3", 3), ("2,1", 2), ("64", 8), ("", 8), ("0", 8), ("many", 8)]:
        monkeypatch.setenv("OMP_NUM_THREADS", stated)
        assert threads.allowed() == expected


def test_an_interruption_drops_the_work_that_has_not_begun():
    begun = []

    def work(item):
        begun.append(item)
        if item == 0:
            raise KeyboardInterrupt
        time.sleep(0.05)

    with threads.limited(2), pytest.raises(KeyboardInterrupt):
        threads.mapped(work, range(1000))
    time.sleep(0.2)
    assert len(begun) < 500


def test_warnings_of_workers_reach_the_collector():
    with collected() as messages, threads.limited(2):
        threads.mapped(warn, "ab")
    assert sorted(messages) == ["a", "b"]


@pytest.mark.parametrize("cores", [0, -1, 1.5, True])
def test_a_bad_number_of_cores_is_refused(cores):
    with pytest.raises(bm.BayesMexError, match="cores must be a whole number"), threads.limited(cores):
        pass


def test_an_interrupt_does_not_wait_for_a_long_call(ctrl_c):
    may_end, ended = threading.Event(), threading.Event()

    def call():
        ctrl_c()
        may_end.wait(30)
        ended.set()

    with pytest.raises(KeyboardInterrupt):
        Awaited(call, is_long=True)
    assert not ended.is_set()
    may_end.set()


def test_a_long_call_frees_its_result_on_its_own_thread():
    freed = queue.SimpleQueue()

    class Result:
        def __init__(self):
            self.maker = threading.get_ident()

        def __del__(self):
            freed.put(threading.get_ident())

    awaited = Awaited(Result, is_long=True)
    maker = awaited.result.maker
    del awaited
    assert freed.get(timeout=30) == maker != threading.get_ident()
    with pytest.raises(ZeroDivisionError):
        Awaited(lambda: 1 / 0, is_long=True)
