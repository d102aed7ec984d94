"""The commands that weigh saved fits against each other."""

from __future__ import annotations

import argparse
from typing import Any

import bayes_mex as bm
from bayes_mex.cli.saved import FIT, named_fits
from bayes_mex.data.read.output import csv_text, write_text
from bayes_mex.errors import BayesMexError


def register(commands: Any) -> None:
    compare = commands.add_parser("compare", help="rank saved fits by LOO or WAIC")
    compare.add_argument("--criterion", choices=("loo", "waic"), default="loo")
    compare.add_argument(
        "--subsample", type=int, metavar="N", help="compute LOO in full for N observations only"
    )
    compare.add_argument("--out", metavar="FILE.csv", help="write the comparison there too")
    compare.add_argument("fits", nargs="+", metavar="[NAME=]FIT.nc", help=FIT)
    compare.set_defaults(run=_compare)


def _compare(arguments: argparse.Namespace) -> int:
    if arguments.out and not arguments.out.lower().endswith(".csv"):
        raise BayesMexError("--out must name a file that ends in .csv.")
    comparison = bm.compare(named_fits(arguments.fits), arguments.criterion, subsample=arguments.subsample)
    print(comparison)
    if arguments.out:
        write_text(arguments.out, csv_text(comparison, "fit"))
    return 0
