"""Parse and evaluate formulas. A formula is text: it can use columns, arithmetic and the listed functions."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mex import conventions
from bayes_mex.data.formula.coding import Coding
from bayes_mex.data.formula.expressions import Evaluation, label_names
from bayes_mex.data.formula.functions import CONSTANTS, FACTORS, FUNCTIONS, STEPS
from bayes_mex.data.formula.outcome import Outcome, labelled
from bayes_mex.data.formula.syntax import (
    OPEN,
    TOKEN,
    Parser,
    RightSide,
    Token,
    closing,
    is_condition,
    tokens_of,
    written,
)
from bayes_mex.data.formula.terms import Expansion
from bayes_mex.data.read.columns import find_column
from bayes_mex.errors import BayesMexError, examples, suggestion

_LONGEST = 200_000  # characters
_ALIAS = re.compile(r"""'[^']*'|"[^"]*"|_n\d+_| \*\* | and | or |not | in """)

_ADVICE = {
    ".": "List the terms",
    "|": "Add factor(g) for fixed effects of g, or (1 | g) in bm.Multilevel for random ones",
}


class Variable(NamedTuple):
    """A column or a call. In its tree every name is an alias, so that any name works, `lambda` included."""

    label: str
    tree: ast.expr
    aliases: tuple[str, ...]  # of the columns that it reads


class Formula:
    """A formula bound to a table's column names, which it may spell in another case.

    `offset` is a column or an expression that acts like offset() in the text. `levels` lists the columns g
    of the terms (1 | g).
    """

    def __init__(self, text: str, columns: pd.Index, offset: str | None = None) -> None:
        tokens = tokens_of(text) if isinstance(text, str) and len(text) <= _LONGEST else []
        tildes = [at for at, token in enumerate(tokens) if token == ("sign", "~")]
        if len(tildes) != 1 or tildes[0] == 0:
            raise BayesMexError(f"A formula is text of the form 'y ~ x1 + x2', not {repr(text)[:200]}.")
        self.text, self._conventions = text, conventions.current()
        self._available = list(columns)
        self._names: dict[
            str, str
        ] = {}  # by alias: the column, function or constant, as the formula spells it
        self._sources: dict[str, Any] = {}  # by alias: the column, as the table spells it
        self._aliases: dict[tuple[str, str], str] = {}
        self._caret = ("sign", "^") in tokens
        with self._explained():
            self._outcome = self._variable(tokens[: tildes[0]])
            right = RightSide.of(tokens[tildes[0] + 1 :])
            variables, algebra = self._split(right.terms)
            self._offsets = [self._variable(part) for part in right.offsets or self._offset_argument(offset)]
            terms = Expansion(algebra, text).terms
        self._variables = {at: variables[at] for at in sorted({at for term in terms for at in term})}
        if right.offsets and offset is not None:
            raise BayesMexError("The formula has an offset, and so has the argument offset=. Keep one.")
        self.levels = [grouping.columns[-1] for grouping in right.groups]
        self.offset_name = " + ".join(part.label for part in self._offsets)
        self.outcome_columns, self.regressor_columns, self.offset_columns = (
            list(dict.fromkeys(self._sources[alias] for variable in side for alias in variable.aliases))
            for side in ([self._outcome], self._variables.values(), self._offsets)
        )
        self.columns: list[str] = list(
            dict.fromkeys(self.outcome_columns + self.regressor_columns + self.offset_columns)
        )
        self._memory: dict[ast.AST, Any] = {}
        self.coding = Coding(terms, {at: variable.label for at, variable in self._variables.items()})

    def _offset_argument(self, offset: str | None) -> list[list[Token]]:
        if offset is None:
            return []
        if not isinstance(offset, str) or not offset.strip():
            raise BayesMexError("offset must name a column, or be an expression such as 'log(population)'.")
        return [[Token("quoted", offset)] if offset in self._available else tokens_of(offset)]

    @cached_property
    def label_columns(self) -> set[Any]:
        """The columns that serve only as labels, inside factor() or beside text."""
        as_numbers = set()
        for _, tree, _ in (self._outcome, *self._variables.values(), *self._offsets):
            labels = label_names(tree, self._names)
            names = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in labels]
            as_numbers |= {self._sources[name] for name in names if name in self._sources}
        return set(self.columns) - as_numbers

    def columns_of(self, variables: Iterable[int]) -> set[str]:
        """The table's columns that some of the right side's variables read."""
        return {self._sources[alias] for at in variables for alias in self._variables[at].aliases}

    def companions(self, column: str) -> set[str]:
        """The other columns that share a term, or the offset, with this one."""
        terms = [self.columns_of(variables) for variables in set(self.coding.variables)]
        return {other for term in (*terms, self.offset_columns) if column in term for other in term} - {
            column
        }

    def _reading(self, column: str, nodes: Iterable[ast.AST]) -> bool:
        """Whether one of these nodes is the column's name."""
        return any(isinstance(node, ast.Name) and self._sources.get(node.id) == column for node in nodes)

    def takes_as_factor(self, column: str) -> bool:
        """Whether a term of the right side takes the column's values as labels."""
        trees = {at: variable.tree for at, variable in self._variables.items()}
        labels = [node for tree in trees.values() for node in label_names(tree, self._names)]
        return self._reading(column, [*labels, *(trees[at] for at in self.coding.factors)])

    def is_bare(self, column: str, term: str) -> bool:
        """Whether the term is the column itself."""
        return any(
            own.label == term and self._reading(column, [own.tree]) for own in self._variables.values()
        )

    def has_steps(self, column: str) -> bool:
        """Whether the right side compares, rounds or groups the column, so that a term may jump."""

        def is_step(node: ast.AST) -> bool:
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                return self._names[node.func.id] in (*STEPS, *FACTORS)
            return isinstance(node, ast.Compare) or isinstance(
                getattr(node, "op", None), ast.FloorDiv | ast.Mod
            )

        nodes = (node for variable in self._variables.values() for node in ast.walk(variable.tree))
        return any(is_step(node) and self._reading(column, ast.walk(node)) for node in nodes)

    def _split(self, tokens: list[Token]) -> tuple[list[Variable], list[str | int]]:
        """The right side's variables, and its operators with a number in place of each variable."""
        variables: dict[str, tuple[int, Variable]] = {}
        algebra: list[str | int] = []
        at = 0
        while at < len(tokens):
            (kind, text), end = tokens[at], at + 1
            is_bracketed = text == "{" or (
                tokens[at] == OPEN and is_condition(tokens[end : closing(tokens, at)])
            )
            if kind in ("name", "quoted") or is_bracketed:
                if is_bracketed or (kind == "name" and tokens[end : end + 1] == [OPEN]):
                    end = closing(tokens, at + (not is_bracketed)) + 1
                variable = self._variable(tokens[at:end])
                algebra.append(variables.setdefault(ast.dump(variable.tree), (len(variables), variable))[0])
            elif kind == "number" or text in ("+", "-", "*", "/", ":", "^", "**", "(", ")", "%in%"):
                algebra.append("^" if text == "**" else text)
            else:
                advice = _ADVICE.get(text, "Put a name in `back-quotes`, and arithmetic in I()")
                raise BayesMexError(f"{text!r} has no meaning there in the formula {self.text!r}. {advice}.")
            at = end
        return [variable for _, variable in variables.values()], algebra

    def _variable(self, tokens: list[Token]) -> Variable:
        if tokens[0].text == "{" and tokens[-1].text == "}":
            tokens = tokens[1:-1]
        tree = Parser(tokens, self._column, self._function).tree
        names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        aliases = tuple(alias for alias in self._sources if alias in names)
        if not aliases:
            raise BayesMexError(f"The term {written(tokens)} must use a column.")
        label = _ALIAS.sub(self._spelled, ast.unparse(tree))
        return Variable("`Intercept`" if label == "Intercept" else label, tree, aliases)

    def _alias(self, role: str, name: str) -> str:
        return self._aliases.setdefault((role, name), f"_n{len(self._aliases)}_")

    def _spelled(self, match: re.Match[str]) -> str:
        signs = {
            " ** ": "^" if self._caret else " ** ",
            " and ": " & ",
            " or ": " | ",
            "not ": "!",
            " in ": " %in% ",
        }
        if match[0].startswith("_n"):
            return list(self._aliases)[int(match[0][2:-1])][1]
        return signs.get(match[0], match[0])

    def _function(self, name: str) -> str:
        if name == "offset":
            raise BayesMexError(
                "offset() must stand by itself after a plus, as in y ~ x + offset(log(exposure))."
            )
        if name.removeprefix("np.") not in FUNCTIONS:
            raise BayesMexError(
                f"The formula calls {name}(), but it may use only columns, arithmetic and these functions: "
                f"{', '.join(FUNCTIONS)}. Compute anything else as a column first.{self._quoting()}"
            )
        self._names[alias := self._alias("function", name)] = name.removeprefix("np.")
        return alias

    def _column(self, name: str) -> str:
        if ("column", name) not in self._aliases:
            constant = name.removeprefix("np.")
            # T is true, and not the column t, unless a column has exactly that name.
            found = (
                None
                if constant in CONSTANTS and name not in self._available
                else find_column(self._available, name)
            )
            if found is None and constant not in CONSTANTS:
                advice = self._quoting().strip() or suggestion(name, self._available)
                raise BayesMexError(f"The data have no column {name!r}. {advice}")
            self._names[alias := self._alias("column", name)] = constant if found is None else name
            if found is not None:
                self._sources[alias] = found
        return self._alias("column", name)

    def _quoting(self) -> str:
        """A hint, if the formula has the bare name of a column that needs back-quotes."""
        for name in map(str, self._available):
            if name and not TOKEN.fullmatch(name) and name in self.text and f"`{name}`" not in self.text:
                return f" Write `{name}` in back-quotes."
        return ""

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except BayesMexError:
            raise
        except RecursionError:
            raise BayesMexError(
                "The formula is nested too deeply. Compute that term as a column first."
            ) from None
        except Exception as error:
            cause = str(error).partition("\n")[0] or type(error).__name__
            raise BayesMexError(f"The formula {self.text[:200]!r} cannot be used: {cause}") from error

    def _evaluations(
        self,
        variables: Sequence[Variable],
        data: pd.DataFrame,
        rows: pd.Index | None,
        memory: dict[ast.AST, Any],
    ) -> list[Evaluation]:
        wanted = {alias: self._sources[alias] for variable in variables for alias in variable.aliases}
        have = set(data.columns) if data.columns.is_unique else set()
        found = {
            alias: name if name in have else find_column(data.columns, name) for alias, name in wanted.items()
        }
        if absent := [wanted[alias] for alias, name in found.items() if name is None]:
            raise BayesMexError(f"The data lack columns that the formula uses: {examples(absent)}.")
        columns = {alias: data[name] for alias, name in found.items()}
        rows = data.index if rows is None else rows
        return [
            Evaluation(variable.label, self._names, columns, rows, memory, self._conventions)
            for variable in variables
        ]

    def outcome(self, data: pd.DataFrame, rows: pd.Index, kind: str = "numbers") -> Outcome:
        """As in R, the left side is arithmetic. `rows` name the rows in messages, and `labelled` explains `kind`."""
        name, tree, _ = self._outcome
        with self._explained():
            evaluation = self._evaluations([self._outcome], data, rows, {})[0]
            if (factor := evaluation.as_factor(tree)) is not None:
                column = self.outcome_columns[0] if isinstance(tree, ast.Name) else None
                if (outcome := labelled(name, factor, data, column, kind)) is not None:
                    return outcome
            return Outcome(name, np.array(evaluation.numbers(tree)))

    def offset(self, data: pd.DataFrame, rows: pd.Index) -> np.ndarray | None:
        """The sum of the offsets, if there are any."""
        with self._explained():
            evaluations = self._evaluations(self._offsets, data, rows, self._memory)
            parts = [each.numbers(part.tree) for each, part in zip(evaluations, self._offsets, strict=True)]
        return np.sum(parts, axis=0) if parts else None

    def regressors(self, data: pd.DataFrame, rows: pd.Index | None = None) -> np.ndarray:
        """The design matrix. The first call fixes factor levels, centres and knots for later ones."""
        with self._explained():
            evaluations = self._evaluations(list(self._variables.values()), data, rows, self._memory)
            values = {
                at: evaluation.variable(variable.tree)
                for (at, variable), evaluation in zip(self._variables.items(), evaluations, strict=True)
            }
            logical = []
            if not self.coding.is_fixed and self._conventions >= 2:
                pairs = zip(self._variables.items(), evaluations, strict=True)
                logical = [at for (at, variable), evaluation in pairs if evaluation.is_logical(variable.tree)]
            return self.coding.matrix(values, len(data), logical)

    def some_regressors(self, data: pd.DataFrame, columns: Sequence[int]) -> np.ndarray:
        """Some columns of the design matrix of other data, at the cost of those alone."""
        by_column = self.coding.variables
        variables = {at: self._variables[at] for column in columns for at in by_column[column]}
        with self._explained():
            evaluations = self._evaluations(list(variables.values()), data, None, self._memory)
            pairs = zip(variables.items(), evaluations, strict=True)
            values = {at: evaluation.variable(variable.tree) for (at, variable), evaluation in pairs}
            return self.coding.some_columns(values, len(data), columns)
