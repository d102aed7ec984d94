"""A model's equation, typeset from its `Structure`, with the meaning of each symbol."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from bayes_mex.components import families
from bayes_mex.components.effects import FixedUnits, Random
from bayes_mex.components.probit import LatentStructure
from bayes_mex.components.process import Process
from bayes_mex.components.structure import Carry, Structure
from bayes_mex.components.transformation import Transformation
from bayes_mex.components.transforms import BoxCox, DualPower, YeoJohnson
from bayes_mex.components.varying import Varying
from bayes_mex.data.frame import role_label
from bayes_mex.numerics.arrays import Sparse, are_equal
from bayes_mex.report.mathml import (
    Math,
    bracketed,
    call,
    fraction,
    letter,
    negative,
    number,
    power,
    row,
    sign,
    sub,
    times,
    word,
)
from bayes_mex.report.words import listed

Line = list[Math]  # pieces between which it may break

_LETTERS = {
    "alpha": "α",
    "rho": "ρ",
    "sigma": "σ",
    "tau": "τ",
    "nu": "ν",
    "theta": "θ",
    "lambda": "λ",
    "persistence": "π",
    "mixing": "φ",
}
_PLUS, _MINUS, _EQUALS, _FOLLOWS = map(sign, "+−=∼")
_IDENTITY, _ZERO, _ONE, _TWO = letter("I"), number(0), number(1), number(2)


class Equation(NamedTuple):
    """`symbols` says in words what each stands for."""

    lines: list[Line]
    symbols: dict[Math, str]


def equation_of(structure: Structure) -> Equation:
    writer = _Writer(structure)
    lines = [*writer.observation(), writer.main(), *writer.errors(), *writer.effects(), *writer.transforms()]
    return Equation(lines, writer.symbols | writer.parameters)


def _normal(variance: Math) -> Math:
    return call(word("N"), _ZERO, variance)


def _of_unit(name: str) -> Math:
    return sub(letter(name), letter("i"))


class _Writer:
    """Writes the lines, and collects the symbols that they use."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.frame = structure, structure.frame
        self.symbols: dict[Math, str] = {}
        self.parameters: dict[Math, str] = {}
        self.matrices = self._matrices()

    # Symbols.

    def _defined(self, symbol: Math, meaning: str) -> Math:
        self.symbols.setdefault(symbol, meaning)
        return symbol

    def _parameter(self, name: str) -> Math:
        stem, _, role = name.partition("_")
        base = letter(_LETTERS.get(stem, stem))
        symbol = sub(base, word(role)) if role else base
        self.parameters[symbol] = name
        return symbol

    def _dated(self, name: str, meaning: str = "") -> Math:
        """A vector or matrix, which in a panel is that of one period."""
        if self.frame.periods > 1:
            symbol, meaning = sub(letter(name), letter("t")), meaning and f"{meaning}, in period t"
        else:
            symbol = letter(name)
        return self._defined(symbol, meaning) if meaning else symbol

    def _matrices(self) -> list[tuple[Sparse, list[str]]]:
        """Each different weights matrix, with its roles."""
        structure, terms = self.structure, self.frame.terms
        processes = [structure.lag, structure.carry and structure.carry.process, structure.error]
        processes += [effects.process for effects in structure.random]
        uses = [(process.matrix, process.name.partition("_")[2]) for process in processes if process]
        if terms.context is not None and terms.lagged:
            uses.append((terms.context, "contextual"))
        found: list[tuple[Sparse, list[str]]] = []
        for matrix, role in uses:
            if (roles := next((roles for other, roles in found if are_equal(matrix, other)), None)) is None:
                found.append((matrix, [role]))
            else:
                roles.append(role)
        return found

    def _weights(self, matrix: Sparse) -> Math:
        roles = next(roles for other, roles in self.matrices if are_equal(matrix, other))
        symbol = sub(letter("W"), word(roles[0])) if len(self.matrices) > 1 else letter("W")
        levels = {effects.column for effects in self.structure.random if effects.process}
        names = [role if role in levels else role_label(role).removesuffix(" weights") for role in roles]
        return self._defined(symbol, f"the {listed(names)} weights")

    def _scaled_weights(self, process: Process) -> Math:
        return times(self._parameter(process.name), self._weights(process.matrix))

    def _filtered(self, process: Process | None, vector: Math) -> Math:
        if process is None:
            return vector
        if process.exponential:
            return times(call(word("exp"), self._scaled_weights(process)), vector)
        return times(bracketed(_IDENTITY, _MINUS, self._scaled_weights(process)), vector)

    def _outcome(self) -> Math:
        return self._dated("y", self.frame.design.outcome)

    # The lines.

    def observation(self) -> Iterator[Line]:
        """How an outcome without additive errors follows from the left side of the main line."""
        family = self.structure.family
        if family.additive:
            return
        self._outcome()
        y, predictor = _of_unit("y"), _of_unit("η")
        mean, share = call(word("exp"), predictor), call(power(word("logit"), negative(_ONE)), predictor)
        if isinstance(self.structure, LatentStructure):
            yield [row(y, _EQUALS, _ONE, bracketed(_of_unit("z"), sign(">"), _ZERO, ends="[]"))]
        elif isinstance(family, families.Ordinal):
            cut = self._defined(sub(letter("κ"), letter("c")), f"the cutpoints {listed(family.cut_names, 4)}")
            above = call(word("P"), row(y, sign(">"), letter("c")))
            yield [times(word("logit"), above), row(_EQUALS, predictor, _MINUS, cut)]
        elif isinstance(family, families.NegativeBinomial):
            theta = self._parameter("theta")
            self.parameters[theta] += "; at the mean m, the variance is m + m² / θ"
            yield [y, row(_FOLLOWS, call(word("NegBin"), mean, theta))]
        elif isinstance(family, families.Poisson):
            yield [y, row(_FOLLOWS, call(word("Poisson"), mean))]
        elif isinstance(family, families.Binomial):
            trials = self._defined(_of_unit("n"), "the number of trials")
            yield [y, row(_FOLLOWS, call(word("Binomial"), trials, share))]
        elif isinstance(family, families.Bernoulli):
            yield [y, row(_FOLLOWS, call(word("Bernoulli"), share))]
        else:
            yield [row(y, _FOLLOWS, word(family.label), sign(",")), times(word(family.link), letter("η"))]

    def main(self) -> Line:
        left, (first, *others) = self._left(), list(self._summands()) or [_ZERO]
        return [left, row(_EQUALS, first), *(row(_PLUS, term) for term in others)]

    def _left(self) -> Math:
        structure = self.structure
        if isinstance(structure, LatentStructure):
            return self._filtered(structure.lag, self._dated("z", "the latent outcome"))
        if not structure.family.additive:
            return self._dated("η", "the linear predictor")
        outcome = self._outcome()
        if (columns := structure.transformation) is not None:
            outcome = self._transformed(columns, columns.k, outcome)
        return self._filtered(structure.lag, outcome)

    def _summands(self) -> Iterator[Math]:
        structure, terms = self.structure, self.frame.terms
        if structure.carry is not None:
            yield times(self._carried(structure.carry), sub(letter("y"), row(letter("t"), _MINUS, _ONE)))
        yield from self._regressors()
        if self.frame.offset is not None:
            yield self._dated("o", f"the offset, {self.frame.design.formula.offset_name}")
        if (fixed := structure.fixed) is not None:
            effects = self._defined(letter("μ"), f"the fixed effects of {fixed.column}")
            yield effects if isinstance(fixed, FixedUnits) else times(self._dummies(fixed.column), effects)
        for level in structure.random:
            for term, vector in self._vectors(level).items():
                slope = [call(word("diag"), word(term))] if term else []
                # A panel's line is of one period, in which each unit has one row.
                yield times(
                    *slope, *([] if self.frame.periods > 1 else [self._dummies(level.column)]), vector
                )
        if terms.periods:
            yield self._dated("δ", "the effect that all units share")
        if self._has_errors:
            yield self._dated("u" if structure.error else "ε")

    @property
    def _has_errors(self) -> bool:
        return self.structure.family.additive or isinstance(self.structure, LatentStructure)

    def _carried(self, carry: Carry) -> Math:
        if (process := carry.process) is None:
            return self._parameter("persistence")
        # A fit reports both tau and the persistence, whichever has the prior.
        own = times(self._parameter("tau" if process.exponential else "persistence"), _IDENTITY)
        moved = self._scaled_weights(process)
        return bracketed(own, _PLUS, call(word("exp"), moved) if process.exponential else moved)

    def _regressors(self) -> Iterator[Math]:
        terms, columns = self.frame.terms, self.structure.transformation
        changing = [] if columns is None else sorted(columns.changing)
        plain = [name for at, name in enumerate(terms.own_names) if at not in changing]
        if plain:
            matrix = self._dated("X", listed(plain))
            yield times(matrix, self._defined(letter("β"), "the coefficients"))
        for at in changing:
            assert columns is not None
            name = terms.own_names[at]
            coefficient = sub(letter("β"), word(name))
            self.parameters[coefficient] = name
            yield times(coefficient, self._transformed(columns, at, word(name)))
        if terms.context is not None and terms.lagged:
            if terms.lagged_names == plain:
                lagged = self._dated("X")
            else:
                lagged = self._defined(power(self._dated("X"), word("∗")), listed(terms.lagged_names))
            names = [f"W_{name}" for name in terms.lagged_names]
            coefficients = self._defined(letter("γ"), listed(names, 4))
            yield times(self._weights(terms.context), lagged, coefficients)

    def _dummies(self, column: str) -> Math:
        return self._defined(sub(letter("Z"), word(column)), f"the dummies of {column}")

    def _vectors(self, level: Random) -> dict[str, Math]:
        """A level's effects by term, which is empty for the intercepts."""
        column, slopes = level.column, level.slopes if isinstance(level, Varying) else ()
        meaning = f"the random effects of {column}"
        if isinstance(level, Varying) and slopes:
            meaning += f", correlated with its slopes by {listed(level.correlations, 4)}"
        vectors = {"": self._defined(sub(letter("b"), word(column)), meaning)}
        for term in slopes:
            symbol = sub(letter("b"), word(f"{column}_{term}"))
            vectors[term] = self._defined(symbol, f"the random slopes of {term} by {column}")
        return vectors

    def errors(self) -> Iterator[Line]:
        if not self._has_errors:
            return
        structure, errors = self.structure, self._dated("ε")
        if structure.error is not None:
            yield [self._filtered(structure.error, self._dated("u")), row(_EQUALS, errors)]
        if isinstance(structure, LatentStructure):
            yield [row(errors, _FOLLOWS, _normal(_IDENTITY))]
        elif isinstance(structure.family, families.Student):
            law = times(self._parameter("sigma"), sub(letter("t"), self._parameter("nu")))
            yield [row(_of_unit("ε"), _FOLLOWS, law, sign(",")), word(" independently")]
        elif isinstance(structure.family, families.Gaussian):
            yield [row(errors, _FOLLOWS, _normal(times(power(self._parameter("sigma"), _TWO), _IDENTITY)))]
        else:
            yield [row(errors, _FOLLOWS, word(structure.family.label))]

    def effects(self) -> Iterator[Line]:
        for level in self.structure.random:
            for term, vector in self._vectors(level).items():
                shape = _IDENTITY
                if isinstance(level, Varying) and level.convolution is not None:
                    shape = self._convolution(level.column, level.convolution.name)
                scale = self._parameter(level.scale_name + f"_{term}" * bool(term))
                law = _normal(times(power(scale, _TWO), shape))
                yield [self._filtered(level.process, vector), row(_FOLLOWS, law)]

    def _convolution(self, column: str, name: str) -> Math:
        meaning = (
            f"the covariance of a scaled intrinsic autoregression among the neighbours of {column} (BYM2)"
        )
        smooth, share = self._defined(sub(letter("V"), word(column)), meaning), self._parameter(name)
        own = times(bracketed(_ONE, _MINUS, share), _IDENTITY)
        return bracketed(own, _PLUS, times(share, smooth), ends="[]")

    def _function(self, columns: Transformation, at: int) -> Math:
        family = columns.family(at)
        name = "h" if family.title == columns.transform.title else "g"
        return self._defined(letter(name), f"the {family.title} transformation")

    def _transformed(self, columns: Transformation, at: int, values: Math) -> Math:
        is_free = at in columns.free
        exponent = self._parameter(columns.names[columns.free[at]]) if is_free else number(columns.fixed[at])
        return call(self._function(columns, at), values, exponent, separator=";")

    def transforms(self) -> Iterator[Line]:
        if (columns := self.structure.transformation) is None:
            return
        used = {self._function(columns, at): columns.family(at) for at in (columns.k, *columns.changing)}
        for function, family in used.items():
            left = call(function, letter("v"), letter("p"), separator=";")
            for case in _cases(family):
                yield [left, *case]


def _cases(family: BoxCox) -> list[Line]:
    """The right side of a transformation's definition, for the value v and the power p."""
    value, exponent = letter("v"), letter("p")

    def box_cox(base: Math, exponent: Math) -> Math:
        return fraction(row(power(base, exponent), _MINUS, _ONE), exponent)

    if isinstance(family, YeoJohnson):
        above = box_cox(bracketed(_ONE, _PLUS, value), exponent)
        below = negative(box_cox(bracketed(_ONE, _MINUS, value), row(_TWO, _MINUS, exponent)))
        return [
            [row(_EQUALS, right), row(word(" if "), value, sign(relation), _ZERO)]
            for right, relation in ((above, "≥"), (below, "<"))
        ]
    if isinstance(family, DualPower):
        difference = row(power(value, exponent), _MINUS, power(value, negative(exponent)))
        right = fraction(difference, row(_TWO, exponent))
    else:
        right = box_cox(value, exponent)
    return [
        [row(_EQUALS, right, sign(",")), row(word(" or log "), value, word(" at "), exponent, _EQUALS, _ZERO)]
    ]
