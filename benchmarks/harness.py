"""Run each measurement in a new process, and print the figures and their ratios."""

from __future__ import annotations

import importlib.util
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """Wall-clock seconds and the result. BENCHMARK_CLOCK=cpu counts processor time, for a busy machine."""
    clock = time.process_time if os.environ.get("BENCHMARK_CLOCK") == "cpu" else time.perf_counter
    start = clock()
    result = function()
    return clock() - start, result


def import_everything() -> None:
    """Imports are left out of the timings."""
    import bayes_mex

    # The released package, which some jobs also time, has this module in another folder.
    folder = "inference" if importlib.util.find_spec("bayes_mex.inference") else "specifications"
    importlib.import_module(f"bayes_mex.{folder}.fitting")
    for name in bayes_mex.__all__:
        getattr(bayes_mex, name)


def measure(function: Callable[..., dict[str, Any]], *arguments: Any, **environment: str) -> dict[str, Any]:
    """Call a function of the running script in a new process. Its figures come back with `peak_gb`."""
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
    print(
        json.dumps(
            figures | {"peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit}, default=float
        )
    )


def rscript(code: str) -> list[float]:
    """Run R, and return the numbers on the last line that it prints."""
    output = subprocess.run(["Rscript", "-e", code], stdout=subprocess.PIPE, text=True, check=True)
    return [float(word) for word in output.stdout.splitlines()[-1].split()]
