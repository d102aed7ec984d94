"""Where a published table ends and its notes begin."""

from __future__ import annotations

import re
from collections.abc import Sequence

from bayes_mex.data.read.cells import MISSING_NUMBERS, is_number

TAIL = 100  # the last rows, among which notes are sought
TOTAL = re.compile(
    r"(grand |sub|row[ _]?|col(umn)?[ _]?)?(totals?|totale|totaal|sums?|summe|gesamt|insgesamt|mean|average)\W*",
    re.I,
)
_HEADINGS = (
    r"(data )?sources?|(foot)?notes?|quellen?|anmerkung(en)?|fuentes?|fonte|notas?|legend|copyright"
    r"|(last )?updated?|extracted on|special values?|(available|observation) flags"
)
_LABEL = re.compile(rf"({_HEADINGS})\W*|.+:", re.I)
_REMARK = re.compile(rf"[#*©†‡`]|({_HEADINGS})\b|.*: |(\S+ ){{5}}|[(\[]?(\d\d?|[a-z])[.)\]] \D", re.I)


def footer_start(rows: Sequence[Sequence[str]], width: int) -> int:
    """Which of a table's last rows begins its notes. It is their number if there are none.

    Notes begin with a remark or a label such as "Source:", and no row of data follows. A row with an id and
    nothing else is data, unless it follows a note.
    """
    rows = [[cell.strip() for cell in row] for row in rows]
    firsts = [row[0] for row in rows if any(row[1:])]
    is_numbered = 2 * sum(map(is_number, firsts)) > len(firsts)
    start = len(rows)
    for at in reversed(range(len(rows))):
        row = rows[at]
        filled = [cell for cell in row if cell]
        if not filled:
            continue
        has_numbers = any(map(is_number, filled[1:]))
        is_label = len(filled) <= 2 and _LABEL.fullmatch(row[0]) and (row[0].endswith(":") or not has_numbers)
        is_prose = len(filled) == 1 or len(row) != width  # a sentence may hold the separator
        is_word = is_numbered and len(filled) == 1 and row[0][:1].isalpha() and row[0] not in MISSING_NUMBERS
        is_sparse = len(filled) == 2 < width or len(row) != width
        if is_label or is_word or (is_prose and _REMARK.match(row[0])):
            start = at
        elif len(filled) > 1 and (has_numbers or not is_sparse):
            break
    return start
