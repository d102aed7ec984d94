"""Parse and evaluate formulas. A formula is text: it can use columns, arithmetic and the listed functions."""

from __future__ import annotations

import ast
import math
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser import types as parsed

from bayes_mex.data.formula.expressions import CONSTANTS, FUNCTIONS, Evaluation, Factor, is_plain
from bayes_mex.data.formula.terms import Expansion
from bayes_mex.data.read.columns import find_column
from bayes_mex.data.read.limits import MOST_TERMS, check_memory
from bayes_mex.errors import BayesMexError, examples, suggestion, warn

_LONGEST = 200_000  # characters
_MARKS = "\u0300-\u036f\u0900-\u0dff\u0e31-\u0e4e"  # accents and vowel signs, which \w leaves out
_TOKEN = re.compile(
    r"""(?P<text>'[^'\\\n]*'|"[^"\\\n]*")|`(?P<quoted>[^`]+)`|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"""
    rf"|(?P<name>[^\W\d][\w.{_MARKS}]*)|(?P<sign>\*\*|[<>=!]=|&&|\|\||%in%|%%|//|\S)"
)
_ALIAS = re.compile(r"""'[^']*'|"[^"]*"|_n\d+_| \*\* | and | or |not | in """)
_PYTHON = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "%in%": "in", "%%": "%"}
_SIGNS = {*_PYTHON, *"+-*/%()[],=<>", "**", "//", "<=", ">=", "==", "!="}
_TYPOGRAPHY = {"“": '"', "”": '"', "‘": "'", "’": "'", "−": "-", "∼": "~", "˜": "~"}


class Token(NamedTuple):
    kind: str
    text: str


class Variable(NamedTuple):
    """A column or a call. In its tree every name is an alias, so that any name works, `lambda` included."""

    label: str
    tree: ast.expr
    aliases: tuple[str, ...]  # of the columns that it reads


class Formula:
    """A formula bound to a table's column names, which it may spell in another case."""

    def __init__(self, text: str, columns: pd.Index) -> None:
        tokens = _tokens(text) if isinstance(text, str) and len(text) <= _LONGEST else []
        tildes = [at for at, token in enumerate(tokens) if token == ("sign", "~")]
        if len(tildes) != 1 or tildes[0] == 0:
            raise BayesMexError(f"A formula is text of the form 'y ~ x1 + x2', not {repr(text)[:200]}.")
        self.text = text
        self._available = list(columns)
        self._names: dict[
            str, str
        ] = {}  # by alias: the column, function or constant, as the formula spells it
        self._sources: dict[str, Any] = {}  # by alias: the column, as the table spells it
        self._aliases: dict[tuple[str, str], str] = {}
        self._caret = ("sign", "^") in tokens
        with self._explained():
            self._outcome = self._variable(tokens[: tildes[0]])
            variables, algebra = self._split(tokens[tildes[0] + 1 :])
            self._terms = Expansion(algebra, text).terms
        self._variables = {at: variables[at] for at in sorted({at for term in self._terms for at in term})}
        self.outcome_columns, self.regressor_columns = (
            list(dict.fromkeys(self._sources[alias] for variable in side for alias in variable.aliases))
            for side in ([self._outcome], self._variables.values())
        )
        self.columns: list[str] = list(dict.fromkeys(self.outcome_columns + self.regressor_columns))
        self._memory: dict[ast.AST, Any] = {}
        self._spec: Any = None

    def _split(self, tokens: list[Token]) -> tuple[list[Variable], list[str | int]]:
        """The right side's variables, and its operators with a number in place of each variable."""
        variables: dict[str, tuple[int, Variable]] = {}
        algebra: list[str | int] = []
        at = 0
        while at < len(tokens):
            (kind, text), end = tokens[at], at + 1
            if kind in ("name", "quoted") or text == "{":
                if text == "{" or (kind == "name" and tokens[end : end + 1] == [("sign", "(")]):
                    end = _closing(tokens, at + (text != "{")) + 1
                variable = self._variable(tokens[at:end])
                algebra.append(variables.setdefault(ast.dump(variable.tree), (len(variables), variable))[0])
            elif kind == "number" or text in ("+", "-", "*", "/", ":", "^", "**", "(", ")"):
                algebra.append("^" if text == "**" else text)
            else:
                advice = (
                    "List the terms" if text in ".|" else "Put a name in `back-quotes`, and arithmetic in I()"
                )
                raise BayesMexError(f"{text!r} has no meaning there in the formula {self.text!r}. {advice}.")
            at = end
        return [variable for _, variable in variables.values()], algebra

    def _variable(self, tokens: list[Token]) -> Variable:
        if tokens[0].text == "{" and tokens[-1].text == "}":
            tokens = tokens[1:-1]
        words = []
        for (kind, text), after in zip(tokens, [*tokens[1:], None], strict=False):
            if kind == "name" and after == ("sign", "("):
                words.append(self._function(text))
            elif kind == "name" and after == ("sign", "=") and text.isidentifier():
                words.append(text)
            elif kind in ("name", "quoted"):
                words.append(self._column(text))
            elif kind != "sign" or text in _SIGNS:
                words.append(_PYTHON.get(text, text))
            else:
                raise BayesMexError(
                    f"{text!r} has no meaning there in the formula {self.text!r}, which may use only columns, "
                    "arithmetic and listed functions."
                )
        written = "".join(token.text for token in tokens)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SyntaxWarning)
                tree = ast.parse(" ".join(words), mode="eval").body
        except SyntaxError:
            raise BayesMexError(
                f"{written} in the formula is not complete. Check its brackets and operators."
            ) from None
        aliases = tuple(dict.fromkeys(word for word in words if word in self._sources))
        if not is_plain(tree) or not aliases:
            raise BayesMexError(
                f"The term {written} must use a column, and only arithmetic and listed functions."
            )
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
            if name and not _TOKEN.fullmatch(name) and name in self.text and f"`{name}`" not in self.text:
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
        return [Evaluation(variable.label, self._names, columns, rows, memory) for variable in variables]

    def outcome(self, data: pd.DataFrame, rows: pd.Index | None = None) -> tuple[str, np.ndarray]:
        """The outcome's name and values. As in R, the left side is arithmetic. `rows` name the rows in messages."""
        with self._explained():
            values = self._evaluations([self._outcome], data, rows, {})[0].numbers(self._outcome.tree)
        return self._outcome.label, np.array(values)

    def regressors(self, data: pd.DataFrame, rows: pd.Index | None = None) -> np.ndarray:
        """The design matrix. The first call fixes factor levels, centres and knots for later ones."""
        with self._explained():
            evaluations = self._evaluations(list(self._variables.values()), data, rows, self._memory)
            values = {
                at: evaluation.variable(variable.tree)
                for (at, variable), evaluation in zip(self._variables.items(), evaluations, strict=True)
            }
            self._check_size(values, len(data))
            table, context = pd.DataFrame(index=pd.RangeIndex(len(data))), {}
            for at, value in values.items():
                if isinstance(value, Factor):
                    if self._spec is None and "NA" in value.levels.astype(str):
                        label = self._variables[at].label
                        warn(f"NA is taken as a level of {label}. If it means missing, pass na=['NA'].")
                    value = pd.Series(
                        pd.Categorical.from_codes(value.codes, pd.RangeIndex(len(value.levels)))
                    )
                context[f"v{at}"] = value
            # formulaic codes the factors to full rank. It only looks names up, and evaluates no text.
            factors = [[parsed.Factor(f"v{at}", eval_method="lookup") for at in term] for term in self._terms]
            terms = [parsed.Term(term or [parsed.Factor("1", eval_method="literal")]) for term in factors]
            matrix = (self._spec or formulaic.formula.SimpleFormula(terms)).get_model_matrix(
                table, context=context, na_action="ignore", output="numpy"
            )
        if self._spec is None:
            self._spec = matrix.model_spec
            self._labels = [self._column_label(name, values) for name in self._spec.column_names]
        return np.asarray(matrix, dtype=float).reshape(len(data), len(self._labels))

    def _check_size(self, values: dict[int, Any], n: int) -> None:
        widths = {
            at: len(v.levels if isinstance(v, Factor) else v if isinstance(v, dict) else "1")
            for at, v in values.items()
        }
        sizes = [math.prod(widths[at] for at in term) for term in self._terms]
        if sizes:
            widest = ":".join(self._variables[at].label for at in self._terms[int(np.argmax(sizes))])
            remedy = f"Its widest term is {widest}, with {max(sizes):,}; group its levels, or leave it out."
            check_memory(24 * n * sum(sizes), f"A design of {n:,} rows and {sum(sizes):,} columns", remedy)
            if sum(sizes) > MOST_TERMS:
                raise BayesMexError(
                    f"The formula makes {sum(sizes):,} columns, and the limit is {MOST_TERMS:,}. {remedy}"
                )

    def _column_label(self, name: str, values: dict[int, Any]) -> str:
        def label(match: re.Match[str]) -> str:
            value, text = values[int(match[1])], self._variables[int(match[1])].label
            if match[3] is None:
                return text
            return f"{text}[{match[2] or ''}{value.levels[int(match[3])] if isinstance(value, Factor) else match[3]}]"

        return re.sub(r"v(\d+)(?:\[(T\.)?(\d+)\])?", label, name)

    @property
    def terms(self) -> list[str]:
        """The names of the design matrix's columns."""
        return list(self._labels)

    @property
    def groups(self) -> dict[str, list[int]]:
        """The design matrix's columns for each term of the formula, such as all the dummies of a factor."""
        return {
            self._column_label(str(term), dict.fromkeys(self._variables)): list(at)
            for term, at in self._spec.term_indices.items()
        }


def _tokens(text: str) -> list[Token]:
    """The formula's words, with plain quotes and signs in place of a word processor's."""
    parts = unicodedata.normalize("NFC", text).split("`")
    parts[::2] = [
        part.translate(str.maketrans(_TYPOGRAPHY)) if "'" not in part and '"' not in part else part
        for part in parts[::2]
    ]
    return [
        Token(str(match.lastgroup), match[str(match.lastgroup)]) for match in _TOKEN.finditer("`".join(parts))
    ]


def _closing(tokens: list[Token], start: int) -> int:
    """Where the bracket at `start` closes."""
    depth = 0
    for at in range(start, len(tokens)):
        if tokens[at].kind == "sign":
            depth += (tokens[at].text in "({") - (tokens[at].text in ")}")
            if depth == 0:
                return at
    raise BayesMexError("A bracket in the formula is not closed. Add the closing one.")
