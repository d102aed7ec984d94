"""Repeat a design. Each replication has its own random stream, so the workers' number and order do not matter."""

from __future__ import annotations

import concurrent.futures
import os
import queue
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.errors import BayesMexError, check_count, collected, warn
from bayes_mex.numerics import threads
from bayes_mex.progress import Progress
from bayes_mex.studies.journal import Journal, describe_design
from bayes_mex.studies.results import Row, Study

Design = Callable[[np.random.Generator], Iterable[Row]]
_LOST = (
    "The scheduler was lost, or cancelled the study. A journal keeps the replications that have ended: start "
    "the scheduler again, and repeat the call with that journal."
)


def run_study(
    design: Design,
    replications: int,
    *,
    seed: int = 0,
    executor: Any = None,
    journal: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Study:
    """Run a design many times.

    Parameters
    ----------
    design
        A function of a numpy random generator that returns rows: dicts with the keys `method` and
        `parameter`, and numbers. Other processes must be able to import it.
    executor
        Any `concurrent.futures` executor, a Dask client, or the address of a Dask scheduler. By default,
        this process.
    journal
        A file that records each replication as it ends. A later call with the same design and seed
        runs only those that it lacks.
    """
    check_count("replications", replications)
    check_count("seed", seed, 0)
    if not callable(design):
        raise BayesMexError("A design is a function of a random generator. See bayes_mex.studies.")
    name = describe_design(design)
    with closing(Journal(journal, name, seed)) as book:
        pending = [number for number in range(replications) if number not in book.entries]
        shown = -np.inf
        with closing(_outcomes(design, seed, pending, executor)) as outcomes:  # type: ignore[type-var]
            for done, entry in enumerate(outcomes, replications - len(pending) + 1):
                book.add(entry)
                if progress and (time.monotonic() > shown + 5 or done == replications):
                    shown, failed = time.monotonic(), sum("error" in e for e in book.entries.values())
                    print(
                        f"{done:,} of {replications:,} replications, {failed:,} failed",
                        file=sys.stderr,
                        flush=True,
                    )
        entries = [book.entries[number] for number in range(replications)]
    records = pd.DataFrame(
        [{"replication": e["replication"], **row} for e in entries for row in e.get("rows", [])]
    )
    failures = {e["replication"]: e["error"] for e in entries if "error" in e}
    if failures:
        warn(
            f"{len(failures):,} of {replications:,} replications failed. The first: {next(iter(failures.values()))}"
        )
    return Study(
        name,
        replications,
        records,
        failures,
        {e["replication"]: e["warnings"] for e in entries if e["warnings"]},
    )


def _outcomes(design: Design, seed: int, numbers: list[int], executor: Any) -> Iterator[dict[str, Any]]:
    if executor is None:
        yield from (_replicate(design, seed, number) for number in numbers)
        return
    with _connected(executor) as (pool, is_alive):
        ended: queue.SimpleQueue[concurrent.futures.Future[Any]] = queue.SimpleQueue()
        futures = []
        try:
            for number in numbers:
                if not is_alive():
                    raise BayesMexError(_LOST)
                futures.append(pool.submit(_replicate, design, seed, number))
                futures[-1].add_done_callback(ended.put)
            for _ in numbers:
                yield _next_result(ended, is_alive)
        finally:
            for future in futures if is_alive() else ():
                future.cancel()


def _next_result(ended: queue.SimpleQueue[Any], is_alive: Callable[[], bool]) -> Any:
    """Dask may cancel its futures when the scheduler goes, or leave them waiting for ever."""
    while True:
        try:
            future = ended.get(timeout=1)
            break
        except queue.Empty:
            if not is_alive():
                raise BayesMexError(_LOST) from None
    if future.cancelled() or (future.exception() is not None and not is_alive()):
        raise BayesMexError(_LOST)
    if (error := future.exception()) is not None:
        raise BayesMexError(
            f"A worker stopped or could not receive the design ({error!r}). Define the design at the "
            "top level of a module that workers can import. A journal keeps what has ended."
        ) from error
    return future.result()


@contextmanager
def _connected(executor: Any) -> Iterator[tuple[Any, Callable[[], bool]]]:
    """An executor, and a test of whether its scheduler is still there."""
    if isinstance(executor, str):
        with _client(executor) as client, _connected(client) as connection:
            yield connection
    elif hasattr(executor, "get_executor"):
        yield executor.get_executor(pure=False), lambda: executor.status == "running"
    elif hasattr(executor, "submit"):
        yield executor, lambda: True
    else:
        raise BayesMexError(
            "executor must be a concurrent.futures executor, a Dask client or a scheduler's address, not "
            f"{type(executor).__name__}."
        )


def _client(address: str) -> Any:
    try:
        import distributed
    except ImportError as error:
        raise BayesMexError("A scheduler's address needs Dask: pip install distributed") from error
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BayesMexError(
            f"No Dask scheduler answers at {address}. Start one, or check the address."
        ) from error


def _replicate(design: Design, seed: int, number: int) -> dict[str, Any]:
    entry: dict[str, Any] = {"replication": number}
    # One BLAS thread gives every worker the same rounding, and keeps workers from crowding each other.
    with collected() as messages, threads.limited(1), Progress(False).step("Replicating"):
        try:
            rows = list(design(np.random.default_rng([seed, number])))
            entry["rows"] = [
                {"method": "design", "parameter": "value"}
                | {key: value if isinstance(value, str) else float(value) for key, value in row.items()}
                for row in rows
            ]
        except Exception as error:
            entry["error"] = f"{type(error).__name__}: {error}"
    return entry | {"warnings": messages}
