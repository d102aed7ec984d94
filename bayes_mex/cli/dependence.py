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
    keys |= {key: _candidates(specification, keys, key) for key in ("weights", "lag") if key in keys}
    print(moran_test(**keys))
    return 0


def _candidates(specification: Specification, keys: dict[str, Any], key: str) -> Any:
    """One entry of weights, or a list or table of networks, of which any may be a proxy."""

    def read(value: Any, where: str) -> Any:
        if isinstance(value, dict) and {"same", "quantiles", "project"} & set(value):
            return _proxy(specification, keys, value, where)
        return _network(specification, value, where)

    if isinstance(given := keys[key], list):
        return [read(item, key) for item in given]
    if _is_table(given):
        return {name: read(item, f"{key}.{name}") for name, item in given.items()}
    return _network(specification, given, key)


def _is_table(value: Any) -> bool:
    """Whether it holds entries of weights, and is not one itself."""
    return isinstance(value, dict) and not {"file", "points", "geometry"} & set(value)


def _network(specification: Specification, value: Any, key: str) -> Any:
    """One entry of weights, or a table of them by period."""
    if _is_table(value):
        return {period: _network(specification, item, f"{key}.{period}") for period, item in value.items()}
    return value if isinstance(value, Weights) else specification.weights(value, key)


def _proxy(specification: Specification, keys: dict[str, Any], entry: dict[str, Any], key: str) -> Any:
    """From the traits in the test's own table."""
    from bayes_mex.dependence import proxy_network

    check_keys(entry, ("same", "quantiles", "project", "normalize"), key)
    if not isinstance(entry.get("same", []), str | list) or not isinstance(entry.get("quantiles", {}), dict):
        raise BayesMexError(
            f'{key} must give its traits as in same = ["school"] and quantiles = {{ income = 4 }}.'
        )
    options = {name: value for name, value in entry.items() if (name, value) != ("normalize", "none")}
    if "project" in options:
        options["project"] = _network(specification, options["project"], f"{key}.project")
    return proxy_network(keys["data"], id=keys.get("unit", keys.get("id")), time=keys.get("time"), **options)
