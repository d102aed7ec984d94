"""The command `test`."""

from __future__ import annotations

import argparse
from typing import Any

from bayes_mex.cli.specification import Specification, check_keys, keywords
from bayes_mex.data.read.files import locate
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError

_SHARED = (
    "formula",
    "data",
    "id",
    "unit",
    "time",
    "time_effects",
    "missing",
    "group",
)  # by a model and a test


def register(commands: Any) -> None:
    parser = commands.add_parser("test", help="test for network dependence")
    parser.add_argument(
        "specification", nargs="?", metavar="SPEC.toml", help="a test, or a model whose weights to test"
    )
    parser.add_argument("--data", metavar="FILE", help="the table")
    parser.add_argument("--formula", help="the regression under the null hypothesis")
    parser.add_argument(
        "--weights", dest="candidates", action="extend", nargs="+", metavar="FILE", help="the candidates"
    )
    parser.add_argument(
        "--normalize", dest="scaling", nargs="?", const="row", choices=("row", "spectral", "none")
    )
    for name, text in (
        ("id", "a cross-section's ids"),
        ("unit", "a panel's units"),
        ("time", "a panel's periods"),
        ("group", "groups that each have an effect"),
    ):
        parser.add_argument(f"--{name}", metavar="COLUMN", help=text)
    parser.add_argument(
        "--kind", choices=("u", "y"), help="test the errors (u, the default) or the outcome (y)"
    )
    parser.add_argument("--time-effects", action="store_true", default=None, help="add period dummies")
    parser.add_argument(
        "--robust",
        action="store_true",
        default=None,
        help="allow for unequal variances and serial correlation",
    )
    parser.add_argument("--missing", choices=("error", "drop"), help="what to do with incomplete rows")
    parser.set_defaults(run=_run, weights=None, normalize=None, model=None)


def _run(arguments: argparse.Namespace) -> int:
    from bayes_mex.dependence import moran_test

    specification = Specification.from_arguments(arguments)
    keys = dict(specification.keys)
    if "model" in keys:
        given, roles = specification.arguments(), specification.model_class.weights_arguments
        keys = {key: keys[key] for key in _SHARED if key in keys}
        keys["weights"] = {role: given[role] for role in roles if role in given}
    check_keys(keys, keywords(moran_test), "The test's specification")
    flags = {
        name: getattr(arguments, name) for name in ("unit", "time", "kind", "time_effects", "group", "robust")
    }
    keys |= {name: value for name, value in flags.items() if value is not None}
    if arguments.candidates:
        scaling = arguments.scaling or "none"
        files = {name: str(locate(name).absolute()) for name in arguments.candidates}
        keys["weights"] = {name: {"file": file, "normalize": scaling} for name, file in files.items()}
    elif arguments.scaling:
        raise BayesMexError("--normalize applies to --weights, which is not given.")
    if not keys.get("weights"):
        raise BayesMexError(
            "No candidate network is given. Set weights in the specification, or pass --weights."
        )
    keys["data"] = specification.table(keys["data"], "data")
    keys |= {key: _networks(specification, keys[key], key) for key in ("weights", "lag") if key in keys}
    print(moran_test(**keys))
    return 0


def _networks(specification: Specification, value: Any, key: str) -> Any:
    """One entry of weights, or a list or table of them by name or by period."""
    if isinstance(value, list):
        return [_networks(specification, item, key) for item in value]
    if isinstance(value, dict) and not {"file", "points", "geometry"} & set(value):
        return {name: _networks(specification, item, f"{key}.{name}") for name, item in value.items()}
    return value if isinstance(value, Weights) else specification.weights(value, key)
