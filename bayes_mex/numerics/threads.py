"""Share work among the cores that the user allows, so that no result depends on their number.

Work is cut into the same pieces for any number of cores, and BLAS, whose rounding changes with its threads, gets one.
"""

from __future__ import annotations

import contextvars
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import threadpoolctl

from bayes_mex.errors import check_count

Item = TypeVar("Item")
Result = TypeVar("Result")

_CORES: contextvars.ContextVar[int | None] = contextvars.ContextVar("cores", default=None)


def allowed() -> int:
    """The limit in force. By default the cores of this process, or OMP_NUM_THREADS, which clusters set."""
    if (cores := _CORES.get()) is not None:
        return cores
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(own, int(stated)) if stated.isdecimal() and int(stated) else own


class _SerialBlas:
    """The limit belongs to the process, so the first thread to come sets it, and the last to go lifts it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._controller: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._controller is None:  # finding the libraries takes milliseconds
                import scipy.linalg  # noqa: F401  (it brings a second BLAS)

                self._controller = threadpoolctl.ThreadpoolController()
            if not self._users:
                self._limit = self._controller.limit(limits=1)
            self._users += 1

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_SERIAL_BLAS = _SerialBlas()


@contextmanager
def _interruptible() -> Iterator[None]:
    """numba reports an interrupt as the cause of a SystemError, if it arrives in a kernel that returns an array."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


@contextmanager
def limited(cores: int | None) -> Iterator[None]:
    """Inside, at most so many threads work, and Ctrl-C is a KeyboardInterrupt. None keeps the limit in force."""
    if cores is not None:
        check_count("cores", cores)
    token = _CORES.set(allowed() if cores is None else int(cores))
    try:
        with _SERIAL_BLAS, _interruptible():
            yield
    finally:
        _CORES.reset(token)


def mapped(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The function of each item, in order. It gains where the function releases the interpreter lock.

    The function must not change what other items read. Ctrl-C drops the items that have not begun.
    """
    pending = list(items)
    if len(pending) < 2:
        return [function(item) for item in pending]
    workers = min(allowed(), len(pending))
    with limited(1):
        if workers == 1:
            return [function(item) for item in pending]
        pool = ThreadPoolExecutor(workers, thread_name_prefix="bayes_mex")
        try:
            futures = [pool.submit(contextvars.copy_context().run, function, item) for item in pending]
            return [future.result() for future in futures]
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
