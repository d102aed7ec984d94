"""Read a model from a TOML specification and the flags that override it."""

from __future__ import annotations

import argparse
import inspect
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_mex.data.read.files import locate
from bayes_mex.data.read.grid import Options
from bayes_mex.data.read.tables import as_table, load_table, read_table
from bayes_mex.data.read.text import read_text
from bayes_mex.data.weights.matching import require_column
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, check_choice, suggestion
from bayes_mex.specifications import KINDS, model_class
from bayes_mex.specifications.model import Model

_DERIVED = ("order", "inclusive", "subset")  # keys of any weights, which act in this order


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
    reading = parser.add_argument_group("reading files, where they leave a doubt")
    reading.add_argument("--encoding", metavar="NAME", help="of the table, such as cp1250")
    reading.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the table's: . or ,")
    reading.add_argument("--header", type=int, metavar="LINE", help="the table's line of column names")
    reading.add_argument("--sheet", metavar="NAME", help="of an Excel table")
    reading.add_argument("--layer", metavar="NAME", help="of a GeoPackage")
    reading.add_argument("--na", action="append", metavar="VALUE", help="one more marker of missing values")
    reading.add_argument(
        "--values", choices=("weights", "binary", "inverse"), help="what to make of the numbers in --weights"
    )
    reading.add_argument(
        "--undirected", action=argparse.BooleanOptionalAction, help="whether each link counts both ways"
    )


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def _entry(value: Any) -> dict[str, Any]:
    """A bare path is short for { file = path }."""
    return dict(value) if isinstance(value, dict) else {"file": value}


def _read_toml(file: Path) -> dict[str, Any]:
    text = read_text(file).decode()
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = " Write paths with / or in 'single quotes'." if "\\" in text else ""
        raise BayesMexError(f"{file} is not a valid TOML specification: {error}.{hint}") from error


def check_keys(given: Mapping[str, Any], known: Collection[str], where: str) -> None:
    if not isinstance(given, Mapping):
        raise BayesMexError(f"{where} must be a table of keys and values, not {given!r}.")
    for key in given:
        if key not in known:
            raise BayesMexError(f"{where} has an unknown key {key!r}. {suggestion(key, known)}")


def keywords(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    found = inspect.signature(function).parameters
    return {name: p for name, p in found.items() if p.kind is not p.VAR_KEYWORD and name != "self"}


def _main_role(keys: Mapping[str, Any]) -> str:
    """The argument that --weights stands for."""
    return "weights" if "weights" in keywords(model_class(keys.get("model", "mess")).__init__) else "lag"


@dataclass(frozen=True)
class Specification:
    """The keys of a TOML file. Its paths count from its own folder, `base`."""

    keys: dict[str, Any]
    base: Path
    _read: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)  # each file is read once

    @classmethod
    def from_arguments(cls, arguments: argparse.Namespace) -> Specification:
        keys: dict[str, Any] = {}
        base = Path()
        if arguments.specification is not None:
            file = locate(arguments.specification)
            keys, base = _read_toml(file), file.parent
        keys |= _given(arguments, "id", "formula", "model", "missing")
        if arguments.data is not None:
            keys["data"] = str(locate(arguments.data).absolute())
        if "data" in keys and (
            reading := _given(arguments, "encoding", "decimal", "header", "sheet", "layer", "na")
        ):
            keys["data"] = _entry(keys["data"]) | reading
        settings = _given(arguments, "normalize", "values", "undirected")
        if arguments.weights is not None or settings:
            role = _main_role(keys)
            entry = _entry(keys.get(role))
            if arguments.weights is not None:
                entry = {
                    "file": str(locate(arguments.weights).absolute()),
                    "normalize": entry.get("normalize", "none"),
                }
            elif role not in keys:
                raise BayesMexError(f"--{next(iter(settings))} applies to --weights, which is not given.")
            keys[role] = entry | settings
        for key in ("formula", "data"):
            if key not in keys:
                raise BayesMexError(f"No {key} is given. Set {key} in a TOML specification, or pass --{key}.")
        return cls(keys, base)

    def path(self, value: Any, key: str) -> Path:
        if not isinstance(value, str):
            raise BayesMexError(f"{key} must be a file's path in quotes, not {value!r}.")
        return locate(value, self.base)

    def table(self, value: Any, key: str) -> pd.DataFrame:
        """From a path, or from a table such as { file = "sales.xlsx", sheet = "2020" }."""
        entry = _entry(value)
        check_keys(entry, ["file", *list(keywords(read_table))[1:]], key)
        if (name := f"table {entry}") not in self._read:
            self._read[name] = load_table(self.path(entry.pop("file", None), key), Options(**entry))
        return as_table(self._read[name])

    def weights(self, value: Any, key: str) -> Weights:
        """From a path, or from a table with one of the keys `file`, `geometry` and `points`."""
        entry = _entry(value)
        kind = entry.pop("normalize", "none")
        check_choice(f"{key}.normalize", kind, ("row", "spectral", "none"))
        order, inclusive, subset = (entry.pop(name, None) for name in _DERIVED)
        if (name := f"weights {entry}") not in self._read:
            self._read[name] = self._make_weights(entry, key)
        weights = self._read[name]
        if order is not None:
            weights = weights.higher_order(order, inclusive=inclusive or False)
        elif inclusive is not None:
            raise BayesMexError(f"{key}.inclusive applies to a higher order of neighbours. Set order too.")
        if subset is not None:
            weights = weights.subset(self._ids(subset, f"{key}.subset"))
        return weights if kind == "none" else weights.normalized(kind)

    def _ids(self, given: Any, key: str) -> Any:
        """A list of ids, or the name of the data's column that holds them."""
        if not isinstance(given, str):
            return given
        require_column(data := self.table(self.keys["data"], "data"), given, key)
        return data[given].dropna().unique()

    def _make_weights(self, entry: dict[str, Any], key: str) -> Weights:
        makers: dict[str, Any] = {
            "file": Weights,
            "geometry": Weights.from_geometry,
            "points": Weights.from_points,
        }
        forms = [form for form in makers if form in entry]
        if len(forms) != 1:
            raise BayesMexError(f"{key} needs exactly one of the keys file, geometry and points.")
        form, make = forms[0], makers[forms[0]]
        options = [name for name in list(keywords(make))[1:] if name != "ids" or form == "file"]
        check_keys(entry, [form, *options, *_DERIVED, "normalize"], key)
        source = entry.pop(form)
        if form == "file":
            entry["ids"] = self._ids(entry.get("ids"), f"{key}.ids")
            return make(self.path(source, f"{key}.file"), **entry)
        entry.setdefault("id", self.keys.get("id", self.keys.get("unit")))
        if form == "points" and isinstance(source, list):
            return make(self._places(source, entry["id"], key), **entry | {"coordinates": source})
        table = self.table(source, f"{key}.{form}")
        if entry["id"] is None and _entry(source) != _entry(self.keys["data"]):
            raise BayesMexError(f"{key} needs the key id: the column of its file that holds the units' ids.")
        return make(table, **entry)

    def _places(self, coordinates: list[Any], id: Any, key: str) -> pd.DataFrame:
        """The coordinates in the model's own table, once for each id: a panel repeats them."""
        data = self.table(self.keys["data"], "data")
        for name in (names := [*coordinates, *([] if id is None else [id])]):
            require_column(data, name, f"{key}.{'id' if name == id else 'points'}")
        return data if id is None else pd.DataFrame(data[list(dict.fromkeys(names))]).drop_duplicates()

    @property
    def model_class(self) -> type[Model]:
        return model_class(self.keys.get("model", "mess"))

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, with their files read."""
        model, known = self.model_class, keywords(self.model_class.__init__)
        if "model" not in self.keys and "weights" in self.keys:
            raise BayesMexError(
                "This specification has candidate weights and no model, so it is a test. Run it with `bayes-mex "
                "test`. To fit a model, set the key model, and give its weights as lag or error."
            )
        check_keys(self.keys, [*known, "model", "estimate", "fit"], "The specification")
        for name, parameter in known.items():
            if parameter.default is parameter.empty and name not in self.keys:
                raise BayesMexError(f"The {model.title} needs the key {name!r} in its specification.")
        given = {key: value for key, value in self.keys.items() if key in known}
        given["data"] = self.table(given["data"], "data")
        return model.read_arguments(given, self)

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
