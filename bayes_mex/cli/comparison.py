"""The commands that weigh saved fits against each other."""

from __future__ import annotations

import argparse
from typing import Any

import bayes_mex as bm
from bayes_mex.cli.saved import FIT, named_fits
from bayes_mex.data.read.output import csv_text, write_text
from bayes_mex.errors import BayesMexError


def register(commands: Any) -> None:
    compare = commands.add_parser("compare", help="rank saved fits by LOO, WAIC or evidence")
    compare.add_argument(
        "--criterion", choices=("loo", "waic", "evidence"), default="loo", help="default: loo"
    )
    compare.add_argument(
        "--subsample", type=int, metavar="N", help="compute LOO in full for N observations only"
    )
    compare.add_argument("--out", metavar="FILE.csv", help="write the comparison there too")
    compare.add_argument("fits", nargs="+", metavar="[NAME=]FIT.nc", help=FIT)
    compare.set_defaults(run=_compare)

    average = commands.add_parser("average", help="average saved fits, such as those of several networks")
    average.add_argument(
        "--by", choices=("evidence", "stacking"), default="evidence", help="default: evidence"
    )
    average.add_argument(
        "--show",
        choices=("impacts", "marginal-effects", "summary"),
        help="the table to average (default: impacts, or marginal-effects for models without them)",
    )
    average.add_argument("--out", metavar="FILE.csv", help="write that table there too")
    average.add_argument("fits", nargs="+", metavar="[NAME=]FIT.nc", help=FIT)
    average.set_defaults(run=_average)


def _check_out(out: str | None) -> None:
    if out and not out.lower().endswith(".csv"):
        raise BayesMexError("--out must name a file that ends in .csv.")


def _compare(arguments: argparse.Namespace) -> int:
    _check_out(arguments.out)
    comparison = bm.compare(named_fits(arguments.fits), arguments.criterion, subsample=arguments.subsample)
    print(comparison)
    if arguments.out:
        write_text(arguments.out, csv_text(comparison, "fit"))
    return 0


def _average(arguments: argparse.Namespace) -> int:
    _check_out(arguments.out)
    fits = named_fits(arguments.fits)
    averaged = bm.average(fits, arguments.by)
    usual = "impacts" if all(fit.model.has_impacts for fit in fits.values()) else "marginal-effects"
    table = getattr(averaged, (arguments.show or usual).replace("-", "_"))()
    print(averaged.comparison, table, sep="\n\n")
    if arguments.out:
        write_text(arguments.out, csv_text(table, None if table.index.nlevels > 1 else "parameter"))
    return 0
