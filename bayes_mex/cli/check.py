"""The command `check`: describe a specification's data and weights, even those that its model refuses."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd

from bayes_mex.cli.specification import Specification, add_arguments
from bayes_mex.data import describe
from bayes_mex.data.formula.design import Design
from bayes_mex.data.formula.formula import Formula
from bayes_mex.data.read.columns import adopt_column
from bayes_mex.data.weights.matching import id_column, require_column, row_ids
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, collected

_ROLES = ("lag", "space_time", "error", "contextual_weights", "weights")
_FORMS = {"file", "geometry", "points", "friends", "edges"}


def register(commands: Any) -> None:
    parser = commands.add_parser("check", help="describe the data and the weights, without fitting")
    add_arguments(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    with collected() as notices:
        problems = Check(Specification.from_arguments(arguments)).run()
    for heading, lines in (("Warnings", list(dict.fromkeys(notices))), ("Problems", problems)):
        if lines:
            print(heading, *(f"  - {line}" for line in lines), sep="\n", end="\n\n")
    if problems:
        raise BayesMexError(
            problems[0] if len(problems) == 1 else f"{len(problems)} problems. First: {problems[0]}"
        )
    print("No problems found.")
    return 0


class Check:
    """Prints a section for each table and each set of weights. A step that fails does not stop the others."""

    def __init__(self, specification: Specification) -> None:
        self._specification, self._keys = specification, specification.keys
        self._problems: list[str] = []
        self._tables: dict[str, pd.DataFrame] = {}

    def run(self) -> list[str]:
        """The problems found."""
        for key in ("data", "regions"):
            if key in self._keys:
                with self._step():
                    self._tables[key] = self._specification.table(self._keys[key], key)
        for key, table in self._tables.items():
            self._section(key.title(), self._table_facts(key, table))
        for name, entry, column in self._networks():
            self._section(f"Weights: {name}", self._weights_facts(name, entry, column))
        # A specification with candidate networks and no model is one of `bayes-mex test`.
        if "model" in self._keys or "weights" not in self._keys:
            with self._step():
                self._specification.options("fit")
            with self._step():
                model = self._specification.model()
                self._section(
                    model.title, iter([*model.describe().items(), ("Terms", ", ".join(model.terms))])
                )
        elif "data" in self._tables:
            with self._step():
                table = self._tables["data"]
                Design(
                    self._keys["formula"],
                    table,
                    table.index,
                    missing=self._keys.get("missing", "error"),
                    takes=["offset"],
                )
        return self._problems

    @contextmanager
    def _step(self) -> Iterator[None]:
        try:
            yield
        except BayesMexError as error:
            if str(error) not in self._problems:
                self._problems.append(str(error))

    def _section(self, heading: str, facts: describe.Facts) -> None:
        print(heading)
        with self._step():
            for label, fact in facts:
                print(f"  {label + ':':<16} {fact}")
        print()

    def _levels(self) -> list[Mapping[str, Any]]:
        given = self._keys.get("levels", [])
        levels = given if isinstance(given, list) else [given]
        return [level if isinstance(level, dict) else {"column": level} for level in levels]

    def _table_facts(self, key: str, table: pd.DataFrame) -> describe.Facts:
        yield "Size", f"{len(table):,} rows, {table.shape[1]:,} columns"
        roles = {
            role: self._keys[role]
            for role in ("id", "unit", "time", "group")
            if role in self._keys and key == "data"
        }
        found = {}
        for role, name in roles.items():
            with self._step():
                require_column(table, name, role)
                found[role] = name
        levels = []
        for level in self._levels():
            with self._step():
                levels += [level["column"]] if adopt_column(table, level.get("column")) else []
        used = list(table.columns)  # all, if the formula cannot be read
        with self._step():
            names = {name: None for other in (*self._tables.values(),) for name in other.columns}
            used = [
                name
                for name in Formula(self._keys["formula"], pd.Index(list(names))).columns
                if name in table
            ]
        yield from describe.values(table, list(dict.fromkeys([*used, *found.values(), *levels])))
        if "id" in found:
            yield from describe.ids(table[found["id"]])
        if "unit" in found and "time" in found:
            yield from describe.balance(table[found["unit"]], table[found["time"]])
        for name in [*levels, *([found["group"]] if "group" in found else [])]:
            yield from describe.groups(table[name])

    def _networks(self) -> Iterator[tuple[str, Any, Any]]:
        """Each entry of weights with its name, and the column that holds its ids."""

        def entries(name: str, value: Any) -> Iterator[tuple[str, Any]]:
            if isinstance(value, list) or (isinstance(value, dict) and value and not _FORMS & set(value)):
                for part, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
                    yield from entries(f"{name}.{part}", item)
            else:
                yield name, value

        column = self._keys.get("unit", self._keys.get("id"))
        for role in _ROLES:
            if role in self._keys:
                yield from ((name, entry, column) for name, entry in entries(role, self._keys[role]))
        for level in self._levels():
            if "weights" in level:
                yield f"level {level.get('column')}", level["weights"], level.get("column")

    def _weights(self, name: str, entry: Any) -> Weights:
        if isinstance(entry, dict) and {"friends", "edges"} & set(entry):
            # Stray nominations are for the model to refuse: here the rest is described.
            given: dict[str, Any] = {key: self._keys[key] for key in ("id", "group") if key in self._keys}
            given |= {
                "data": self._specification.table(self._keys["data"], "data"),
                "stray": "drop",
                name: entry,
            }
            return Weights(self._specification.model_class.read_arguments(given, self._specification)[name])
        if isinstance(entry, dict) and "file" in entry and entry.get("diagonal") != "drop":
            try:
                return self._specification.weights(entry, name)
            except BayesMexError as error:
                weights = self._specification.weights(entry | {"diagonal": "drop"}, name)
                self._problems.append(str(error))
                return weights
        return (
            self._weights(name, {"file": entry})
            if isinstance(entry, str)
            else self._specification.weights(entry, name)
        )

    def _weights_facts(self, name: str, entry: Any, column: Any) -> describe.Facts:
        weights = self._weights(name, entry)
        yield from describe.network(weights)
        holders = [
            key
            for key in ("regions", "data")
            if key in self._tables and adopt_column(self._tables[key], column)
        ]
        if holders:
            table = self._tables[holders[0]]
            units = pd.Index(table[column].dropna().unique())
        elif column is None and "data" in self._tables:
            table = self._tables["data"]
            units = row_ids(table, id_column(table, None, [weights]), [weights])
        else:
            return
        yield from describe.matches(weights, units, holders[0] if holders else "data")
        group = self._keys.get("group")
        if adopt_column(table, group) and len(units) == len(table):
            yield from describe.links_between(weights, units, table[group])
        if "model" not in self._keys and "weights" in self._keys and weights.index is not None:
            weights.matrix_for(units, "the data")  # no model will be built to say so
