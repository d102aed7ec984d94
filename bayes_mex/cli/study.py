"""The command `study`."""

from __future__ import annotations

import argparse
import concurrent.futures
import dataclasses
import importlib
import multiprocessing
import os
import sys
import threading
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from bayes_mex.cli.specification import Specification, add_arguments, check_keys
from bayes_mex.data.read.output import csv_text, write_text
from bayes_mex.errors import BayesMexError, check_count, suggestion


def register(commands: Any) -> None:
    parser = commands.add_parser("study", help="run a Monte Carlo or calibration study")
    parser.add_argument(
        "design",
        nargs="?",
        help="a built-in design, MODULE:FUNCTION, or a SPEC.toml to calibrate; omit it for a list",
    )
    parser.add_argument("--replications", type=int, default=200, metavar="N", help="default: 200")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    parser.add_argument(
        "--set", action="extend", nargs="+", default=[], metavar="FIELD=VALUE", help="change the design"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write results there; the same command then resumes"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, default=1, metavar="N", help="processes on this machine")
    where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    parser.set_defaults(run=_run)


def _flags_for(file: str) -> argparse.Namespace:
    add_arguments(parser := argparse.ArgumentParser())
    return parser.parse_args([file])


def _design(name: str, built_in: dict[str, Any]) -> Any:
    from bayes_mex.studies import Calibration

    if name.endswith(".toml"):
        return Calibration(Specification.from_arguments(_flags_for(name)).model())
    if name in built_in:
        return built_in[name]
    module, _, function = name.rpartition(":")
    if not module:
        raise BayesMexError(f"There is no design {name!r}. {suggestion(name, built_in)}")
    sys.path.insert(0, str(Path(module).absolute().parent))
    try:
        return getattr(importlib.import_module(Path(module).name.removesuffix(".py")), function)
    except (ImportError, AttributeError) as error:
        raise BayesMexError(f"The design {name} cannot be imported: {error}.") from error


def _changed(design: Any, settings: list[str]) -> Any:
    if not settings:
        return design
    if not dataclasses.is_dataclass(design) or isinstance(design, type):
        raise BayesMexError("--set needs a design that is a dataclass instance.")
    given: dict[str, Any] = dict(setting.partition("=")[::2] for setting in settings)
    check_keys(given, [field.name for field in dataclasses.fields(design)], "--set")
    return dataclasses.replace(
        design, **{key: _like(getattr(design, key), text, key) for key, text in given.items()}
    )


def _like(default: Any, text: str, key: str) -> Any:
    """Read a setting as the type of its default."""
    try:
        if isinstance(default, bool):
            return {"true": True, "false": False}[text.lower()]
        if isinstance(default, tuple):
            return tuple(
                _like(default[0], part.strip(), key) for part in text.strip("()[]").split(",") if part
            )
        return float(text) if default is None else type(default)(text)
    except (KeyError, TypeError, ValueError) as error:
        raise BayesMexError(
            f"--set {key}={text} is not valid. Give a value like its default, {default!r}."
        ) from error


def _end_with_parent() -> None:
    """A worker would otherwise wait for ever after the command has been killed."""

    def watch(parent: Any) -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, args=(multiprocessing.parent_process(),), daemon=True).start()


def _run(arguments: argparse.Namespace) -> int:
    from bayes_mex.studies import run_study
    from bayes_mex.studies.designs import built_in

    if arguments.design is None:
        for name, design in built_in().items():
            fields = " ".join(f"{key}={value}" for key, value in dataclasses.asdict(design).items())
            print(f"{name}\n    {design.__doc__.splitlines()[0]}\n    {fields}")
        return 0
    design, folder = _changed(_design(arguments.design, built_in()), arguments.set), arguments.out
    check_count("--workers", arguments.workers)
    pool: Any = nullcontext(arguments.scheduler)
    if arguments.workers > 1:
        pool = concurrent.futures.ProcessPoolExecutor(
            arguments.workers, multiprocessing.get_context("spawn"), _end_with_parent
        )
    with pool as executor:
        journal = folder and folder / "journal.jsonl"
        study = run_study(
            design,
            arguments.replications,
            seed=arguments.seed,
            executor=executor,
            journal=journal,
            progress=not arguments.quiet,
        )
    print(study)
    if folder:
        write_text(folder / "summary.csv", csv_text(study.summary()))
        write_text(folder / "records.csv", csv_text(study.records, "row"))
    return int(len(study.failures) == study.replications)
