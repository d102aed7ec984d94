"""Line up a column of numbers at their decimal points, by padding each to the column's widest."""

from __future__ import annotations

import functools
import math
import operator
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

_NUMBER = re.compile(r"(-?\d[\d,]*)((?:\.\d+)?(?:e[-+]\d+)?)")
_SMALLEST = 1e-9  # that is written without an exponent
_WIDTHS = {".": 0.5, ",": 0.5, "-": 0.6}  # in digits, as most fonts have them


class Padded(NamedTuple):
    """A number's text, split at its point. `before` and `after` are the glyphs that its column's others add."""

    whole: str
    fraction: str
    before: str
    after: str


def padded(cells: Sequence[str]) -> list[Padded | None]:
    """None for a cell that is not a number. With their padding, all numbers have the same glyphs on each side."""
    found = [_NUMBER.fullmatch(cell) for cell in cells]
    glyphs = [[Counter(re.sub(r"\d", "0", side)) for side in number.groups()] for number in found if number]
    widest = [functools.reduce(operator.or_, side) for side in zip(*glyphs, strict=True)]
    lacking = (
        ["".join((most - own).elements()) for most, own in zip(widest, sides, strict=True)]
        for sides in glyphs
    )
    return [Padded(number[1], number[2], *next(lacking)) if number else None for number in found]


def two_digits(value: float) -> str:
    """A small number to two significant digits. An exponent would set them under those of large numbers."""
    rounded = float(f"{value:.2g}")
    if abs(rounded) < _SMALLEST:
        return f"{rounded:.2g}"
    return f"{rounded:.{max(1 - math.floor(math.log10(abs(rounded))), 0)}f}"


def width(glyphs: str) -> float:
    """In a proportional font, as a multiple of a digit's width."""
    return sum(_WIDTHS.get(glyph, 1.0) for glyph in glyphs)
