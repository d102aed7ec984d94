"""Text that any console can print. Redirected output on Windows has a code page without Greek letters."""

from __future__ import annotations

import sys
import unicodedata

_PLAIN = {"−": "-", "–": "-", "≤": "<=", "≥": ">=", "→": "->", "×": "x", "±": "+/-", "′": "'", "λ": "lambda"}


def printable(text: str) -> str:
    """The text, with what standard output cannot encode spelled in plain letters."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    odd = [letter for letter in set(text) if not letter.encode(encoding, "ignore")]
    return text.translate({ord(letter): _spelled(letter) for letter in odd})


def _spelled(letter: str) -> str:
    name = unicodedata.name(letter, "")
    if letter in _PLAIN:
        return _PLAIN[letter]
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    return unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode() or "?"
