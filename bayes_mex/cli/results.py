"""The commands that work on saved fits: `report`, `compare` and `table`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import bayes_mex as bm
from bayes_mex.data.read.output import csv_text, write_text
from bayes_mex.errors import BayesMexError

_FIT = "a saved fit, or the folder that holds its posterior.nc"


def register(commands: Any) -> None:
    report = commands.add_parser("report", help="write the HTML report of a saved fit")
    report.add_argument("fit", metavar="FIT.nc", help=_FIT)
    report.add_argument("--out", type=Path, metavar="FILE", help="default: report.html beside the fit")
    report.set_defaults(run=_report)

    compare = commands.add_parser("compare", help="rank saved fits by LOO or WAIC")
    compare.add_argument("--criterion", choices=("loo", "waic"), default="loo")
    compare.add_argument(
        "--subsample", type=int, metavar="N", help="compute LOO in full for N observations only"
    )
    compare.add_argument("--out", metavar="FILE.csv", help="write the comparison there too")
    table = commands.add_parser("table", help="put saved fits side by side")
    table.add_argument("--out", metavar="FILE", help="a .txt, .md, .html, .tex or .csv file")
    for parser, run in ((compare, _compare), (table, _table)):
        parser.add_argument("fits", nargs="+", metavar="[NAME=]FIT.nc", help=_FIT)
        parser.set_defaults(run=run)


def _file(text: str) -> Path:
    return Path(text, "posterior.nc") if Path(text).is_dir() else Path(text)


def _named(given: list[str]) -> dict[str, Any]:
    pairs = [text.split("=", 1) if "=" in text and not Path(text).exists() else ("", text) for text in given]
    files = [_file(text) for _, text in pairs]
    short = [file.absolute().parent.name if file.stem == "posterior" else file.stem for file in files]
    names = [
        name or (own if short.count(own) == 1 else text)
        for (name, text), own in zip(pairs, short, strict=True)
    ]
    if len(set(names)) < len(names):
        raise BayesMexError("Two fits have the same name. Give each its own, as NAME=FIT.nc.")
    return {name: bm.load(file) for name, file in zip(names, files, strict=True)}


def _report(arguments: argparse.Namespace) -> int:
    file = _file(arguments.fit)
    target = arguments.out or file.parent
    target = target / "report.html" if target.is_dir() or not target.suffix else target
    if target.resolve() == file.resolve():
        raise BayesMexError("The report would overwrite the fit. Give --out a name that ends in .html.")
    bm.load(file).report(target)
    print(f"Wrote {target}")
    return 0


def _compare(arguments: argparse.Namespace) -> int:
    if arguments.out and not arguments.out.lower().endswith(".csv"):
        raise BayesMexError("--out must name a file that ends in .csv.")
    comparison = bm.compare(_named(arguments.fits), arguments.criterion, subsample=arguments.subsample)
    print(comparison)
    if arguments.out:
        write_text(arguments.out, csv_text(comparison, "fit"))
    return 0


def _table(arguments: argparse.Namespace) -> int:
    table = bm.table(_named(arguments.fits))
    if arguments.out:
        table.save(arguments.out)
    print(table)
    return 0
