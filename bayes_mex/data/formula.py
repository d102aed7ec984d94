"""Parse and evaluate formulas. A formula is text: it can use columns, arithmetic and the listed functions."""

from __future__ import annotations

import ast
import re
import types
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bayes_mex.errors import BayesMexError, examples, suggestion
from bayes_mex.numerics.arrays import Array

_NUMPY = ("abs", "arcsinh", "cos", "exp", "expm1", "log", "log10", "log1p", "log2", "maximum", "minimum")
_NUMPY += ("power", "sin", "sqrt", "square", "tanh", "where")  # type: ignore[assignment]
_CONTEXT: dict[str, Any] = {name: getattr(np, name) for name in _NUMPY}
_CONTEXT |= {"np": types.SimpleNamespace(**_CONTEXT), "asinh": np.arcsinh, "factor": TRANSFORMS["C"]}
FUNCTIONS = sorted({*_CONTEXT, "C", "I", "Treatment", "bs", "center", "poly", "scale"} - {"np"})

_TOKEN = re.compile(
    r"""(?P<text>'[^']*'|"[^"]*")|`(?P<quoted>[^`]+)`|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"""
    r"|(?P<name>[^\W\d][\w.]*)(?P<after>\s*(?:\(|=(?!=)))?|(?P<other>\S)"
)
_ALIAS = re.compile(r"_c(\d+)_")
_NODES = (ast.Expression, ast.Call, ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List)
_PARTS = (ast.keyword, ast.Load, ast.operator, ast.unaryop, ast.cmpop, ast.Attribute)


class Formula:
    """A formula bound to a table's column names.

    Columns are given aliases before parsing, so that any name works, `lambda` included.
    """

    def __init__(self, text: str, columns: pd.Index) -> None:
        if not isinstance(text, str) or text.count("~") != 1:
            raise BayesMexError(f"A formula is text of the form 'y ~ x1 + x2', not {text!r}.")
        self.text = text
        self.columns: list[str] = []
        self._caret = False
        left, right = (self._translate(side, columns) for side in text.split("~"))
        self.outcome_columns, self.regressor_columns = (
            list(dict.fromkeys(self.columns[int(i)] for i in _ALIAS.findall(side))) for side in (left, right)
        )
        with self._explained():
            parsed = formulaic.Formula(f"{left} ~ {right}")
            self._left, self._right = parsed.lhs, parsed.rhs
            for term in (*self._left, *self._right):
                for factor in term.factors:
                    self._check(factor.expr)
        self._spec: Any = None

    def _translate(self, side: str, columns: pd.Index) -> str:
        calls: list[bool] = []  # for each open bracket, whether it holds arithmetic rather than terms

        def replace(token: re.Match[str]) -> str:
            name, after, other = token["quoted"] or token["name"], token["after"], token["other"]
            if after and after.endswith("("):
                if name not in FUNCTIONS and name not in [f"np.{known}" for known in _NUMPY]:
                    raise BayesMexError(
                        f"The formula calls {name}(), but it may use only columns, arithmetic and these "
                        f"functions: {', '.join(FUNCTIONS)}. Compute anything else as a column first."
                    )
                calls.append(True)
            elif name and not after and not (name in ("True", "False") and name not in columns):
                if name not in columns:
                    raise BayesMexError(f"The data have no column {name!r}. {suggestion(name, columns)}")
                if name not in self.columns:
                    self.columns.append(name)
                return f"_c{self.columns.index(name)}_"
            elif other in ("(", "{"):
                calls.append(other == "{" or any(calls))
            elif other in (")", "}") and calls:
                calls.pop()
            elif other == "^" and any(calls):
                self._caret = True
                return "**"
            elif other == "." or (other == "|" and not any(calls)):
                raise BayesMexError(f"{other!r} has no meaning in the formula {self.text!r}. List the terms.")
            return token[0]

        return _TOKEN.sub(replace, side)

    def _check(self, expression: str) -> None:
        """Allow nothing but arithmetic, and calls of plain names, which `_translate` has vetted."""
        for node in ast.walk(ast.parse(expression, mode="eval")):
            allowed = isinstance(node, _NODES + _PARTS)
            if isinstance(node, ast.Attribute):
                allowed = isinstance(node.value, ast.Name) and node.value.id == "np" and node.attr in _NUMPY
            elif isinstance(node, ast.Name):
                allowed = node.id in (*FUNCTIONS, "np") or bool(_ALIAS.fullmatch(node.id))
            elif isinstance(node, ast.Call):
                allowed = isinstance(node.func, ast.Name | ast.Attribute)
            if not allowed:
                raise BayesMexError(
                    f"The term {self._label(expression)} may use only columns, arithmetic and listed functions."
                )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                yield
        except BayesMexError:
            raise
        except Exception as error:
            cause = self._label(re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0])
            raise BayesMexError(f"The formula {self.text!r} cannot be used: {cause}") from error

    def _label(self, name: str) -> str:
        name = name.replace(" ** ", "^") if self._caret else name
        return _ALIAS.sub(lambda alias: self.columns[int(alias[1])], name)

    def _aliased(self, data: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        if absent := [name for name in names if name not in data.columns]:
            raise BayesMexError(f"The data lack columns that the formula uses: {examples(absent)}.")
        table = {}
        for name in names:
            column = data[name].reset_index(drop=True)
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = column.cat.remove_unused_categories()
            elif column.dtype.kind in "biuf":
                # Whole numbers keep their type, so that factor levels read 1994 and not 1994.0.
                whole = column.dtype.kind in "iu" and f"(_c{self.columns.index(name)}_" in self._factors()
                column = column.astype("int64" if whole else "float64")
            else:
                column = column.astype(object)
            table[f"_c{self.columns.index(name)}_"] = column
        return pd.DataFrame(table, index=pd.RangeIndex(len(data)))

    def _factors(self) -> str:
        names = (factor.expr for term in self._right for factor in term.factors)
        return " ".join(name for name in names if name.startswith(("C(", "factor(")))

    def outcome(self, data: pd.DataFrame) -> tuple[str, Array]:
        """The outcome's name and values."""
        with self._explained():
            table = self._aliased(data, self.outcome_columns)
            matrix = self._left.get_model_matrix(table, context=_CONTEXT, na_action="ignore", output="numpy")
        kinds = [kind.name for kind, _ in matrix.model_spec.encoder_state.values()]
        if matrix.shape[1] != 1 or "CATEGORICAL" in kinds:
            raise BayesMexError(
                f"The outcome of {self.text!r} must be one numeric column. Convert "
                f"{examples(self.outcome_columns)} to numbers, and wrap arithmetic in I()."
            )
        return self._label(matrix.model_spec.column_names[0]), np.array(matrix, dtype=float)[:, 0]

    def regressors(self, data: pd.DataFrame) -> Array:
        """The design matrix. The first call fixes factor levels, centres and knots for later ones."""
        with self._explained():
            table = self._aliased(data, self.regressor_columns)
            matrix = (self._spec or self._right).get_model_matrix(
                table, context=_CONTEXT, na_action="ignore", output="numpy"
            )
        self._spec = self._spec or matrix.model_spec
        return np.asarray(matrix, dtype=float).reshape(len(data), -1)

    @property
    def terms(self) -> list[str]:
        """The names of the design matrix's columns."""
        return [self._label(name) for name in self._spec.column_names]

    @property
    def groups(self) -> dict[str, list[int]]:
        """The design matrix's columns for each term of the formula, such as all the dummies of a factor."""
        return {self._label(str(term)): list(at) for term, at in self._spec.term_indices.items()}
