"""Dispatch to the commands, and turn a user's error into one message and exit status 2."""

from __future__ import annotations

import argparse
import atexit
import gc
import io
import sys
import warnings
from collections.abc import Sequence

from bayes_mex import __version__
from bayes_mex.cli import check, comparison, dependence, fit, results, study
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics import threads

COMMANDS = (fit, check, dependence, results, comparison, study)
_HEAVY = ("fit", "estimate", "test", "report", "compare", "average", "table")  # a study has --workers


def _collect_seldom() -> None:
    """The libraries' objects live to the end. Searching them for garbage, also at the exit, takes two seconds."""
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """Without `argv`, this process is the command, and its arguments are read."""
    if argv is None:
        _collect_seldom()
    parser = argparse.ArgumentParser(
        prog="bayes-mex", description="Bayesian spatial and network econometrics."
    )
    parser.add_argument("--version", action="version", version=f"bayes-mex {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in COMMANDS:
        command.register(commands)
    for name in _HEAVY:
        commands.choices[name].add_argument(
            "--cores", type=int, metavar="N", help="the most to use (default: all)"
        )
    arguments = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # equations hold Greek letters, which code pages lack
    try:
        with warnings.catch_warnings(), threads.limited(getattr(arguments, "cores", None)):
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            return int(arguments.run(arguments))
    except BayesMexError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        return 141
    except KeyboardInterrupt:
        print("Interrupted. Files that were already there are unchanged.", file=sys.stderr)
        return 130
