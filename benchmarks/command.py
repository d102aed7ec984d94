"""The whole process of `bayes-mex fit models/house.toml`, with its imports and its report."""

from __future__ import annotations

import importlib.util
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from harness import measure, run

SPECIFICATION = Path(__file__).resolve().parents[1] / "models" / "house.toml"


def house_command(repeats: int = 3) -> dict[str, Any]:
    """Median wall-clock seconds, for the bayes_mex that this process would import. A first run fills the caches."""
    package = Path(importlib.util.find_spec("bayes_mex").origin).parent
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "bayes_mex", "fit", SPECIFICATION, "--out", folder]
        for _ in range(1 + repeats):
            start = time.perf_counter()
            # With -m, the working directory comes first among the places to import from.
            done = subprocess.run(command, cwd=package.parent, capture_output=True, text=True)
            seconds.append(time.perf_counter() - start)
            if done.returncode:
                raise RuntimeError(done.stderr)
    return {"seconds": statistics.median(seconds[1:]), "first_seconds": seconds[0]}


def main() -> None:
    measure(house_command)


if __name__ == "__main__":
    run(main)
