"""Evaluate one variable of a formula, such as log(x) or factor(year).

`syntax` parses the text into a tree, and its few kinds of node are interpreted here. Nothing reaches `eval`.
"""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mex.data.formula import bases
from bayes_mex.data.formula.functions import ARITHMETIC, CONSTANTS, FACTORS, OPERATORS, tested
from bayes_mex.data.read.ids import as_index, positions
from bayes_mex.data.read.values import as_levels, as_numbers, check_lookalikes, clean_label, is_numeric
from bayes_mex.errors import BayesMexError, examples, suggestion, warn

_LONGEST_RANGE = 1_000_000


class Factor(NamedTuple):
    codes: np.ndarray
    levels: pd.Index


def label_names(tree: ast.expr, names: Mapping[str, str]) -> list[ast.expr]:
    """The nodes that the tree takes as labels: what it makes a factor of, or compares with text."""
    found: list[ast.expr] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and names[node.func.id] in FACTORS:
            found += node.args[:1]
        elif isinstance(node, ast.Compare) and any(map(_is_text, ast.walk(node))):
            found += [node.left, *node.comparators]
    return found


@dataclass
class Evaluation:
    """One variable on one table.

    `names` gives the column, function or constant behind each name in the tree. `memory` keeps levels,
    centres and knots by node, so that later tables are coded like the first.
    """

    label: str
    names: Mapping[str, str]
    columns: Mapping[str, pd.Series]
    rows: pd.Index
    memory: dict[ast.AST, Any]
    conventions: int

    def variable(self, node: ast.expr) -> np.ndarray | Factor | dict[Any, np.ndarray]:
        """Numbers, a factor, or several columns of numbers."""
        if isinstance(node, ast.Name) and node.id in self.columns:
            if node not in self.memory and not is_numeric(self.columns[node.id], self.label, self.rows):
                return self._coded(node, self._factor(node))
            if self.memory.setdefault(node, None) is not None:
                return self._coded(node, self._factor(node))
        elif self._called(node) in FACTORS or self._gives_text(node):
            return self._coded(node, self._factor(node))
        elif isinstance(node, ast.Call) and self._called(node) in bases.BASES:
            return self._basis(node)
        return self.numbers(node)

    def is_logical(self, node: ast.expr) -> bool:
        """Whether R would hold the values as TRUE and FALSE, which it codes as a factor."""
        match node:
            case ast.Name(id=name) if name in self.columns:
                return bool(self.columns[name].dtype.kind == "b")
            case ast.Name(id=name):
                return isinstance(CONSTANTS[self.names[name]], bool)
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()):
                return True
            case ast.Call() if self._called(node) == "I":
                return self.is_logical(self._arguments(node, "x")["x"])
            case ast.Call() if self._called(node) == "ifelse":
                given = self._arguments(node, "test", "yes", "no")
                return self.is_logical(given["yes"]) and self.is_logical(given["no"])
        return False

    def as_factor(self, node: ast.expr) -> Factor | None:
        """The levels of a call of factor(), or of a column that does not hold numbers."""
        is_labels = isinstance(node, ast.Name) and self.columns[node.id].dtype.kind == "O"
        return (
            self._factor(node)
            if is_labels or self._called(node) in FACTORS or self._gives_text(node)
            else None
        )

    def numbers(self, node: ast.expr) -> np.ndarray:
        return np.broadcast_to(self._number(node), len(self.rows))

    def _refuse(self, problem: str) -> BayesMexError:
        return BayesMexError(f"The term {self.label} {problem}.")

    def _called(self, node: ast.AST) -> str | None:
        is_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        return self.names.get(node.func.id) if is_call else None  # type: ignore[attr-defined]

    def _arguments(self, node: ast.Call, *names: str) -> dict[str, ast.expr]:
        """The call's arguments by name. As in R, unnamed ones fill the places left. The first is required."""
        given: dict[str, ast.expr] = {}
        for keyword in node.keywords:
            if keyword.arg not in names or keyword.arg in given:
                raise self._refuse(
                    f"has an unknown or repeated argument. {self._called(node)}() takes {examples(names, 9)}"
                )
            given[keyword.arg] = keyword.value
        free = [name for name in names if name not in given]
        given |= zip(free, node.args, strict=False)
        if len(node.args) > len(free) or names[0] not in given:
            raise self._refuse(
                f"has too many or too few arguments. {self._called(node)}() takes {examples(names, 9)}"
            )
        return given

    def _number(self, node: ast.expr) -> Any:
        """Always floats: powers overflow instead of growing, and truth values add up, as in R."""
        match node:
            case ast.Name(id=name) if name in self.columns:
                return as_numbers(self.columns[name], self.names[name], self.rows)
            case ast.Name(id=name) if self.names.get(name) in CONSTANTS:
                return np.float64(CONSTANTS[self.names[name]])
            case ast.Constant(value=int() | float() as value):
                return np.float64(value)
            case ast.BinOp(left, operator, right):
                return OPERATORS[type(operator)](self._number(left), self._number(right))
            case ast.UnaryOp(ast.Not(), operand):
                return tested(ast.Not, self._number(operand))
            case ast.UnaryOp(sign, operand):
                return OPERATORS[type(sign)](self._number(operand))
            case ast.BoolOp(joint, parts):
                return reduce(lambda a, b: tested(type(joint), a, b), map(self._number, parts))
            case ast.Compare(left, operators, others):
                return reduce(np.multiply, map(self._compare, [left, *others], operators, others))
            case ast.Call(args=[inner]) if self._called(node) == "as.numeric" and self._is_factor(inner):
                return self._factor_codes(inner)
            case ast.Call() if (function := ARITHMETIC.get(self._called(node) or "")) is not None:
                parameters = inspect.signature(function).parameters
                given = self._arguments(node, *parameters)
                if absent := [n for n, p in parameters.items() if p.default is p.empty and n not in given]:
                    raise self._refuse(f"lacks the argument {absent[0]}")
                return function(**{name: self._number(value) for name, value in given.items()})
            case ast.Call() if self._called(node) in ("scale", "center"):
                given = self._arguments(node, "x", "center", "scale")
                values, options = (
                    self._finite(given.pop("x")),
                    {k: self._literal(v) for k, v in given.items()},
                )
                if self.conventions < 2:
                    options = {name: bool(value) for name, value in options.items()}
                options.setdefault("scale", self._called(node) == "scale")
                return self._fitted(bases.scale, node, values, options)
        raise self._refuse("uses text, a list, a factor or several columns where one number is needed")

    def _is_factor(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Name) and node.id in self.columns:
            is_categorical = isinstance(self.columns[node.id].dtype, pd.CategoricalDtype)
            return is_categorical or self.memory.get(node) is not None
        return self._called(node) in FACTORS

    def _factor_codes(self, node: ast.expr) -> np.ndarray:
        """R's as.numeric of a factor counts its levels from 1. A categorical column of numbers keeps those."""
        factor = self._factor(node)
        if isinstance(node, ast.Name) and node not in self.memory:
            column = self.columns[node.id]
            numbers = pd.to_numeric(pd.Series(factor.levels), errors="coerce")
            if not numbers.hasnans:
                if (numbers != np.arange(1, len(numbers) + 1)).any():
                    warn(
                        f"In {self.label}, the categories count as the numbers that they spell, where R would take "
                        f"1, 2, 3 and so on. Write I({column.name}) for the numbers, or "
                        f"as.numeric(factor({column.name})) for R's codes."
                    )
                return self._number(node)
            factor = Factor(column.cat.codes.to_numpy(), as_index(column.cat.categories))
        return self._coded(node, factor).codes + 1.0

    def _fitted(self, function: Callable[..., Any], node: ast.Call, values: np.ndarray, options: Any) -> Any:
        """One of `bases`, with what it remembers of the first table."""
        try:
            bases.check_size(options, len(values))
            return function(values, options, self.memory.setdefault(node, {}))
        except BayesMexError:
            raise
        except ValueError as error:
            raise self._refuse(str(error)) from error

    def _finite(self, node: ast.expr) -> np.ndarray:
        """The argument of a function that pools all rows, where one bad value would spoil them all."""
        if (bad := ~np.isfinite(values := np.array(self.numbers(node)))).any():
            raise self._refuse(
                f"is infinite or undefined in rows {examples(self.rows[bad])}. Correct those values"
            )
        return values

    def _literal(self, node: ast.expr) -> Any:
        """A constant or a list of constants."""
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Name) and node.id not in self.columns:
            return CONSTANTS[self.names[node.id]]
        if isinstance(node, ast.Slice) and node.lower is not None and node.upper is not None:
            first, last = self._literal(node.lower), self._literal(node.upper)
            if not abs(last - first) < _LONGEST_RANGE:
                raise self._refuse(f"has a range of more than {_LONGEST_RANGE:,} numbers. Use >= and <=")
            return (first + np.sign(last - first) * np.arange(int(abs(last - first)) + 1)).tolist()
        if isinstance(node, ast.List) or (isinstance(node, ast.Call) and self._called(node) == "c"):
            items = map(self._literal, node.elts if isinstance(node, ast.List) else node.args)
            return [value for item in items for value in (item if isinstance(item, list) else [item])]
        if np.ndim(value := self._number(node)):
            raise self._refuse("has a column where a constant is needed")
        return float(value)

    def _compare(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> np.ndarray:
        if _is_text(left):
            left, right = right, left
        if not isinstance(operator, ast.In) and not _is_text(right):
            return tested(type(operator), self._number(left), self._number(right))
        if not isinstance(operator, ast.Eq | ast.NotEq | ast.In):
            raise self._refuse("compares text, for which only ==, != and %in% work")
        (codes, levels), wanted = self._factor(left), self._literal(right)
        wanted = wanted if isinstance(wanted, list) else [wanted]
        # A label that no row has is a slip of the pen. Among numbers, as in a range, it is no surprise.
        is_numbers = levels.dtype.kind in "iuf" and not any(isinstance(value, str) for value in wanted)
        at = self._find(wanted, levels, must=right not in self.memory and not is_numbers)
        self.memory[right] = True
        return (np.isin(codes, at) != isinstance(operator, ast.NotEq)).astype(float)

    def _find(self, wanted: list[Any], levels: pd.Index, must: bool = True) -> np.ndarray:
        spelled = [clean_label(x) if isinstance(x, str) else x for x in wanted]
        if levels.dtype.kind in "biuf":
            spelled = [{"TRUE": True, "FALSE": False}.get(x, x) if isinstance(x, str) else x for x in spelled]
        if levels.dtype.kind in "iuf":
            spelled = [int(x) if isinstance(x, bool) else x for x in spelled]
        at = positions(as_index(spelled), levels)
        for lost in np.flatnonzero(at < 0)[:1] if must else ():
            raise self._refuse(
                f"names {wanted[lost]!r}, which no row has. {suggestion(wanted[lost], levels)[:-1]}"
            )
        return at

    def _factor(self, node: ast.expr) -> Factor:
        if isinstance(node, ast.Name) and node.id in self.columns:
            return Factor(*as_levels(self.columns[node.id]))
        if self._gives_text(node):
            return Factor(*as_levels(pd.Series(self._texts(node), dtype=object)))
        if not isinstance(node, ast.Call) or self._called(node) not in FACTORS:
            return Factor(*as_levels(pd.Series(self._finite(node))))
        given = self._arguments(
            node, "x", *(("levels", "ref") if "factor" in str(self._called(node)) else ("ref", "levels"))
        )
        codes, levels = self._factor(given["x"])
        first: list[int] = []
        if node in self.memory:  # the order is fixed, and new data need not have every level
            return Factor(codes, levels)
        self.memory[node] = None
        for name in ("levels", "ref"):
            if isinstance(option := given.get(name), ast.Call) and self._called(option) == "Treatment":
                option = self._arguments(option, "base")["base"]
            if option is not None:
                listed = self._literal(option)
                if self._called(node) == "relevel" and isinstance(listed, int):
                    listed = self._level_by_number(listed, levels)
                at = self._find(
                    listed if isinstance(listed, list) else [listed], levels, not isinstance(listed, list)
                )
                if isinstance(listed, list) and len(unlisted := levels.delete(at[at >= 0])):
                    raise self._refuse(f"does not list the levels {examples(unlisted)}. Add them")
                first = [*at[at >= 0], *first]
        order = np.array(list(dict.fromkeys([*first, *range(len(levels))])))
        return Factor(np.argsort(order)[codes], levels[order])

    def _gives_text(self, node: ast.expr) -> bool:
        """Whether this is an ifelse() that chooses among texts."""
        if not isinstance(node, ast.Call) or self._called(node) != "ifelse":
            return False
        given = self._arguments(node, "test", "yes", "no")
        branches = [given[name] for name in ("yes", "no") if name in given]
        return len(branches) == 2 and all(_is_text(branch) or self._gives_text(branch) for branch in branches)

    def _texts(self, node: ast.expr) -> np.ndarray:
        if not isinstance(node, ast.Call):
            return np.array(self._literal(node))
        given = self._arguments(node, "test", "yes", "no")
        return np.where(self._finite(given["test"]) != 0, self._texts(given["yes"]), self._texts(given["no"]))

    def _level_by_number(self, number: int, levels: pd.Index) -> Any:
        """R's relevel takes a number for a position. A level of that value comes first here, with a warning."""
        if isinstance(number, bool) or not 1 <= number <= len(levels):
            return number
        at = self._find([number], levels, must=False)[0]
        if at < 0:
            return levels[number - 1]
        if at != number - 1:
            warn(
                f"In {self.label}, the base is the level {number}, where R would count to the level "
                f"{levels[number - 1]}. Put the level in quotes."
            )
        return number

    def _coded(self, node: ast.expr, factor: Factor) -> Factor:
        """The factor in the levels that it had when it was first seen."""
        if (factor.codes < 0).any():
            raise self._refuse(f"is missing in rows {examples(self.rows[factor.codes < 0])}. Fill them in")
        if self.memory.get(node) is None:
            if len(factor.levels) < 2:
                raise self._refuse(
                    f"has only one level, {factor.levels[0]}, so it explains nothing. Remove it"
                )
            check_lookalikes(factor.levels, self.label)
            if "NA" in factor.levels.astype(str):
                warn(f"NA is taken as a level of {self.label}. If it means missing, pass na=['NA'].")
            self.memory[node] = factor.levels
            return factor
        known = self.memory[node]
        if ((at := positions(factor.levels, known)) < 0).any():
            raise self._refuse(
                f"has levels that the model has not seen, and has no coefficient for: "
                f"{examples(factor.levels[at < 0])}. It knows {examples(known, 10)}"
            )
        return Factor(at[factor.codes], known)

    def _basis(self, node: ast.Call) -> dict[Any, np.ndarray]:
        function, names = bases.BASES[str(self._called(node))]
        given = self._arguments(node, "x", *names)
        values, options = self._finite(given.pop("x")), {k: self._literal(v) for k, v in given.items()}
        if isinstance(options.get("Boundary.knots"), str):  # formulaic has its extrapolation in that place
            options["extrapolation"] = options.pop("Boundary.knots")
        if self.conventions < 2 and "knots" in options:
            options["as_given"] = True
        basis = self._fitted(function, node, values, options)
        if (state := self.memory[node]).get("extrapolates"):
            warn(
                f"Some values lie outside {state['low']:g} to {state['high']:g}, where {self.label} goes on as a "
                "polynomial that the data do not support. Stay within that range, or use ns()."
            )
        return basis


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)
