"""Run each measurement in a new process, and print the figures and their ratios."""

from __future__ import annotations

import importlib.util
import json
import os
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_STALLS = [0.0]


@contextmanager
def _watching_stalls() -> Iterator[None]:
    """Record how long Python goes without handling a signal, which is how long Ctrl-C would wait."""
    last = time.perf_counter()

    def handle(*_: Any) -> None:
        nonlocal last
        now = time.perf_counter()
        _STALLS.append(now - last)
        last = now

    signal.signal(signal.SIGALRM, handle)
    signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        handle()


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """Wall-clock seconds and the result."""
    with _watching_stalls():
        start = time.perf_counter()
        result = function()
        return time.perf_counter() - start, result


def import_everything() -> None:
    """Imports are left out of the timings."""
    import bayes_mex

    # The released package, which some jobs also time, has this module in another folder.
    folder = "inference" if importlib.util.find_spec("bayes_mex.inference") else "specifications"
    importlib.import_module(f"bayes_mex.{folder}.fitting")
    for name in bayes_mex.__all__:
        getattr(bayes_mex, name)


def empty_caches(folder: str) -> dict[str, str]:
    """The environment of a process that keeps all compiled code in that folder."""
    return {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}


def measure(function: Callable[..., dict[str, Any]], *arguments: Any, **environment: str) -> dict[str, Any]:
    """Call a function of the running script in a new process. Its figures come back with `peak_gb` and `stall`."""
    command = [sys.executable, sys.argv[0], "--child", function.__name__, json.dumps(arguments)]
    output = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, env=os.environ | environment
    )
    figures = json.loads(output.stdout.splitlines()[-1])
    shown = ", ".join(f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in figures.items())
    print(f"{function.__name__}{arguments}: {shown}", flush=True)
    return figures


def ratio(label: str, value: float, target: str) -> None:
    print(f"=> {label}: {value:.3g} (target: {target})", flush=True)


def run(main: Callable[[], None]) -> None:
    """The entry point of a benchmark script."""
    if sys.argv[1:2] != ["--child"]:
        main()
        return
    figures = getattr(sys.modules["__main__"], sys.argv[2])(*json.loads(sys.argv[3]))
    unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    print(json.dumps(figures | {"peak_gb": peak, "stall": max(_STALLS)}, default=float))


def rscript(code: str) -> list[float]:
    """Run R, and return the numbers on the last line that it prints."""
    output = subprocess.run(["Rscript", "-e", code], stdout=subprocess.PIPE, text=True, check=True)
    return [float(word) for word in output.stdout.splitlines()[-1].split()]
