"""Mathematics as MathML Core, which browsers typeset without a script. Every function escapes the text it is given."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import NewType

Math = NewType("Math", str)  # one element


def letter(text: str) -> Math:
    """A variable, in italics."""
    return Math(f"<mi>{escape(text)}</mi>")


def word(text: str) -> Math:
    """Upright text, such as a user's name for a column."""
    return Math(f"<mtext>{escape(text).replace(' ', '&#160;')}</mtext>")


def number(value: float) -> Math:
    return Math(f"<mn>{format(value, 'g').replace('-', '−')}</mn>")


def sign(text: str) -> Math:
    """An operator between two operands, even if a line breaks before it."""
    return Math(f'<mo form="infix">{escape(text)}</mo>')


def negative(value: Math) -> Math:
    return row(Math('<mo form="prefix">−</mo>'), value)


def row(*parts: Math) -> Math:
    return Math(f"<mrow>{''.join(parts)}</mrow>")


def times(*factors: Math) -> Math:
    """A product, with a thin space between its factors."""
    return row(Math('<mspace width="0.15em"></mspace>'.join(factors)))


def bracketed(*parts: Math, ends: str = "()") -> Math:
    left, right = (Math(f'<mo stretchy="false">{end}</mo>') for end in ends)
    return row(left, *parts, right)


def call(function: Math, *arguments: Math, separator: str = ",") -> Math:
    return row(function, bracketed(Math(sign(separator).join(arguments))))


def sub(base: Math, index: Math) -> Math:
    return Math(f"<msub>{base}{index}</msub>")


def power(base: Math, exponent: Math) -> Math:
    """Over a subscript, if the base has one."""
    if base.startswith("<msub>"):
        return Math(f"<msubsup>{base.removeprefix('<msub>').removesuffix('</msub>')}{exponent}</msubsup>")
    return Math(f"<msup>{base}{exponent}</msup>")


def fraction(above: Math, below: Math) -> Math:
    return Math(f"<mfrac>{above}{below}</mfrac>")


def inline(part: Math) -> str:
    return f"<math>{part}</math>"


def line(pieces: Sequence[Math]) -> str:
    """MathML has no line breaks, so each piece is a formula of its own, and a narrow page wraps between them."""
    return "".join(f'<math displaystyle="true">{piece}</math>' for piece in pieces)
