"""The commands `estimate` and `fit`."""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import Any

from bayes_mex.cli.specification import Specification, add_arguments, check_keys, keywords
from bayes_mex.data.read.output import csv_text, write_text
from bayes_mex.errors import BayesMexError, warn


def register(commands: Any) -> None:
    estimate = commands.add_parser("estimate", help="print the point estimate")
    fit = commands.add_parser("fit", help="sample the posterior and write the results")
    for parser, run in ((estimate, _estimate), (fit, _fit)):
        add_arguments(parser)
        parser.add_argument(
            "--robust", action="store_true", default=None, help="allow for heteroskedasticity"
        )
        parser.add_argument(
            "--cluster", metavar="COLUMN", help="allow for errors correlated within its groups"
        )
        parser.set_defaults(run=run)
    fit.add_argument(
        "--out", default="results", metavar="DIR", help="the folder for results (default: results)"
    )
    for name, text in (
        ("draws", "in each chain"),
        ("chains", "to run"),
        ("seed", "for the same draws again"),
    ):
        fit.add_argument(f"--{name}", type=int, metavar="N", help=text)
    fit.add_argument(
        "--hyper", choices=("sample", "fixed"), help="'fixed' holds hyperparameters at their estimates"
    )
    fit.add_argument("--quiet", dest="progress", action="store_false", default=None, help="show no progress")
    fit.add_argument("--no-report", dest="report", action="store_false", help="leave out report.html")


def _flags(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}


def _show(result: Any) -> None:
    print(result.summary(), flush=True)
    model, tables = result.model, {}
    is_plain = all(own.is_plain for own in model.structure.frame.terms.changes.by_label.values())
    if not (is_plain and model.structure.family.additive):
        tables["marginal effects"] = result.marginal_effects
    if model.has_impacts:
        tables["impacts"] = result.impacts
    for name, table in tables.items():
        try:
            print(f"\n{table()}")
        except BayesMexError as reason:
            print(f"\nNo {name}: {reason}")


def _estimate(arguments: argparse.Namespace) -> int:
    specification = Specification.from_arguments(arguments)
    options = specification.options("estimate") | _flags(arguments, "robust", "cluster")
    check_keys(
        options,
        keywords(specification.model_class.estimate),
        f"The {specification.model_class.title}'s estimate",
    )
    _show(specification.model().estimate(**options))
    return 0


def _fit(arguments: argparse.Namespace) -> int:
    specification, folder = Specification.from_arguments(arguments), Path(arguments.out)
    options = specification.options("fit") | _flags(
        arguments, "robust", "cluster", "draws", "chains", "seed", "hyper", "progress"
    )
    if arguments.cores is not None:
        options.pop("cores", None)  # the flag's limit is in force, and overrides the file's
    model = specification.model()
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise BayesMexError(f"Results cannot be written to {folder}: {nearest} is not a writable folder.")
    fit = model.fit(**options)
    fit.save(folder / "posterior.nc")
    write_text(folder / "summary.csv", csv_text(fit.summary(), "parameter"))
    _show(fit)
    if arguments.report:
        fit.report(folder / "report.html")
    elif (folder / "report.html").exists():
        warn(f"{folder / 'report.html'} is of an earlier fit. Renew it with: bayes-mex report {folder}")
    print(f"\nWrote summary.csv, posterior.nc{', report.html' * arguments.report} to {folder}")
    return 0
