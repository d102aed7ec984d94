"""Read a model from a TOML specification and the flags that override it."""

from __future__ import annotations

import argparse
import inspect
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayes_mex.data.files import locate
from bayes_mex.data.tables import read_table
from bayes_mex.data.weights import Weights
from bayes_mex.errors import BayesMexError, suggestion
from bayes_mex.inference.model import Model
from bayes_mex.specifications import KINDS, model_class


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of every command that reads a model."""
    parser.add_argument("specification", nargs="?", metavar="SPEC.toml", help="the model; flags override it")
    parser.add_argument("--data", metavar="FILE", help="the table")
    parser.add_argument("--weights", metavar="FILE", help="the weights of the lag term")
    parser.add_argument("--id", metavar="COLUMN", help="the column that holds the weights' ids")
    parser.add_argument("--formula", help="such as 'log(price) ~ age + rooms'")
    parser.add_argument(
        "--normalize",
        nargs="?",
        const="row",
        choices=("row", "spectral", "none"),
        help="of --weights (default: none)",
    )
    parser.add_argument("--model", help=f"one of {', '.join(KINDS)} (default: mess)")
    parser.add_argument("--missing", choices=("error", "drop"), help="what to do with incomplete rows")


def check_keys(given: Mapping[str, Any], known: Collection[str], where: str) -> None:
    if not isinstance(given, Mapping):
        raise BayesMexError(f"{where} must be a table of keys and values, not {given!r}.")
    for key in given:
        if key not in known:
            raise BayesMexError(f"{where} has an unknown key {key!r}. {suggestion(key, known)}")


def keywords(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    found = inspect.signature(function).parameters
    return {name: p for name, p in found.items() if p.kind is not p.VAR_KEYWORD and name != "self"}


@dataclass(frozen=True)
class Specification:
    """The keys of a TOML file. Its paths count from its own folder, `base`."""

    keys: dict[str, Any]
    base: Path

    @classmethod
    def from_arguments(cls, arguments: argparse.Namespace) -> Specification:
        keys: dict[str, Any] = {}
        base = Path()
        if arguments.specification is not None:
            file = locate(arguments.specification)
            try:
                keys, base = tomllib.loads(file.read_text(encoding="utf-8-sig")), file.parent
            except (ValueError, OSError) as error:
                raise BayesMexError(f"{file} is not a valid TOML specification in UTF-8: {error}") from error
        flags = {name: getattr(arguments, name) for name in ("id", "formula", "model", "missing")}
        keys |= {name: value for name, value in flags.items() if value is not None}
        if arguments.data is not None:
            keys["data"] = str(locate(arguments.data).absolute())
        if arguments.weights is not None or arguments.normalize is not None:
            lag = keys["lag"] if isinstance(keys.get("lag"), dict) else {"file": keys.get("lag")}
            if arguments.weights is not None:
                lag = {
                    "file": str(locate(arguments.weights).absolute()),
                    "normalize": lag.get("normalize", "none"),
                }
            elif "lag" not in keys:
                raise BayesMexError("--normalize applies to --weights, which is not given.")
            keys["lag"] = lag | ({"normalize": arguments.normalize} if arguments.normalize else {})
        for key in ("formula", "data"):
            if key not in keys:
                raise BayesMexError(f"No {key} is given. Set {key} in a TOML specification, or pass --{key}.")
        return cls(keys, base)

    def path(self, value: Any, key: str) -> Path:
        if not isinstance(value, str):
            raise BayesMexError(f"{key} must be a file's path in quotes, not {value!r}.")
        return locate(value, self.base)

    def table(self, value: Any, key: str) -> Any:
        return read_table(self.path(value, key))

    def weights(self, value: Any, key: str) -> Weights:
        """From a path, or from a table such as { file = "w.gal", normalize = "row" }."""
        entry = value if isinstance(value, dict) else {"file": value}
        check_keys(entry, ("file", "normalize"), key)
        weights, kind = Weights(self.path(entry.get("file"), f"{key}.file")), entry.get("normalize", "none")
        return weights if kind == "none" else weights.normalized(kind)

    @property
    def model_class(self) -> type[Model]:
        return model_class(self.keys.get("model", "mess"))

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, with their files read."""
        model, known = self.model_class, keywords(self.model_class.__init__)
        check_keys(self.keys, [*known, "model", "estimate", "fit"], "The specification")
        for name, parameter in known.items():
            if parameter.default is parameter.empty and name not in self.keys:
                raise BayesMexError(f"The {model._title} needs the key {name!r} in its specification.")
        given = {key: value for key, value in self.keys.items() if key in known}
        given["data"] = self.table(given["data"], "data")
        given |= {key: self.weights(given[key], key) for key in model._weights_arguments if key in given}
        return model._read_arguments(given, self)

    def model(self) -> Model:
        return self.model_class(**self.arguments())

    def options(self, section: str) -> dict[str, Any]:
        """The keys of [estimate], or of [fit], which takes those of [estimate] too."""
        estimate = self.keys.get("estimate", {})
        check_keys(estimate, keywords(self.model_class.estimate), "[estimate]")
        if section == "estimate":
            return dict(estimate)
        known = {*keywords(self.model_class.fit), *keywords(self.model_class.estimate)} - {"extend"}
        check_keys(self.keys.get("fit", {}), sorted(known), "[fit]")
        return {**estimate, **self.keys.get("fit", {})}
