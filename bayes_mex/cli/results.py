"""The commands that present saved fits: `report` and `table`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import bayes_mex as bm
from bayes_mex.cli.saved import FIT, fit_file, named_fits
from bayes_mex.errors import BayesMexError


def register(commands: Any) -> None:
    report = commands.add_parser("report", help="write the HTML report of a saved fit")
    report.add_argument("fit", metavar="FIT.nc", help=FIT)
    report.add_argument("--out", type=Path, metavar="FILE", help="default: report.html beside the fit")
    report.set_defaults(run=_report)

    table = commands.add_parser("table", help="put saved fits side by side")
    table.add_argument("--out", metavar="FILE", help="a .txt, .md, .html, .tex or .csv file")
    effects = table.add_mutually_exclusive_group()
    effects.add_argument("--impacts", action="store_true", help="add each term's impacts")
    effects.add_argument(
        "--marginal-effects",
        dest="impacts",
        action="store_const",
        const="marginal",
        help="add each variable's marginal effects, which combine its terms",
    )
    table.add_argument(
        "--parameter", action="append", metavar="NAME", help="show only this row; repeat it for more"
    )
    table.add_argument(
        "--label",
        action="append",
        nargs=2,
        metavar=("NAME", "TEXT"),
        help="rename a row or an outcome; repeatable",
    )
    table.add_argument("--prob", type=float, default=0.95, help="of the intervals (default: 0.95)")
    table.add_argument("--digits", type=int, default=3, help="decimal places (default: 3)")
    table.add_argument("--no-loo", dest="loo", action="store_false", help="leave out the ELPD")
    table.add_argument("fits", nargs="+", metavar="[NAME=]FIT.nc", help=FIT)
    table.set_defaults(run=_table)


def _report(arguments: argparse.Namespace) -> int:
    file = fit_file(arguments.fit)
    target = arguments.out or file.parent
    target = target / "report.html" if target.is_dir() or not target.suffix else target
    if target.resolve() == file.resolve():
        raise BayesMexError("The report would overwrite the fit. Give --out a name that ends in .html.")
    bm.load(file).report(target)
    print(f"Wrote {target}")
    return 0


def _table(arguments: argparse.Namespace) -> int:
    table = bm.table(
        named_fits(arguments.fits),
        parameters=arguments.parameter,
        impacts=arguments.impacts,
        labels=dict(arguments.label or ()),
        prob=arguments.prob,
        digits=arguments.digits,
        loo=arguments.loo,
    )
    if arguments.out:
        table.save(arguments.out)
    print(table)
    return 0
