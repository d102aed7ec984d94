"""Set a table of text cells as plain text, Markdown, HTML or LaTeX, with aligned decimals. Names stay text."""

from __future__ import annotations

import html
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from bayes_mex.report.decimals import Padded, padded, width

_GREEK = {
    letter: unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
}
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
    },
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{"×": r"$\times$", "−": "$-$", "≤": r"$\le$", "≥": r"$\ge$"},
    **{"²": r"\textsuperscript{2}", "³": r"\textsuperscript{3}"},
    **{digit: f"$_{at}$" for at, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{
        letter: f"$\\{name.title() if letter.isupper() else name.lower()}$" for letter, name in _GREEK.items()
    },
    # A bracket or a star that opens a row would be read as an option of the line break before it.
    **{"[": "{[}", "]": "{]}", "*": "{*}"},
}
_NARROWEST_NOTE = 72  # characters


@dataclass(frozen=True)
class Block:
    """Rows between two rules. Each is a label and a cell for every column."""

    rows: list[list[str]]
    title: str = ""


@dataclass(frozen=True)
class Sheet:
    """A table's text. The first block is its head, and the last its foot."""

    blocks: list[Block]
    note: str

    @property
    def rows(self) -> Iterator[list[str]]:
        return (row for block in self.blocks for row in block.rows)

    @property
    def count(self) -> int:
        """Of the columns, without the labels."""
        return len(next(self.rows)) - 1

    def set(self, text: Callable[[str], str], numbers: Callable[[list[Padded]], list[str]]) -> Sheet:
        """In one format. `numbers` gets a column's, but for the head's and the foot's counts, and `text` the rest."""

        def escaped(cell: str) -> str:
            return text(" ".join(cell.split()))

        labels, *columns = zip(*self.rows, strict=True)
        done = [list(map(escaped, labels))]
        head, foot = len(self.blocks[0].rows), len(labels) - len(self.blocks[-1].rows)
        for cells in columns:
            decimals = [cell if "." in cell else "" for cell in cells[foot:]]
            found = [None] * head + padded([*cells[head:foot], *decimals])
            aligned = iter(numbers([number for number in found if number]))
            done.append([next(aligned) if n else escaped(cell) for n, cell in zip(found, cells, strict=True)])
        rows = map(list, zip(*done, strict=True))
        blocks = [Block([next(rows) for _ in block.rows], escaped(block.title)) for block in self.blocks]
        return replace(self, blocks=blocks, note=escaped(self.note))


def _monospaced(sides: Sequence[tuple[str, str]]) -> list[str]:
    left, right = (max((len(pair[at]) for pair in sides), default=0) for at in (0, 1))
    return [whole.rjust(left) + fraction.ljust(right) for whole, fraction in sides]


def as_text(sheet: Sheet) -> str:
    sheet = sheet.set(str, lambda numbers: _monospaced([number[:2] for number in numbers]))
    widths = [max(map(len, column)) for column in zip(*sheet.rows, strict=True)]
    rule, lines = "-" * (sum(widths) + 2 * sheet.count), []
    for block in sheet.blocks:
        lines += [block.title] * bool(block.title)
        for label, *cells in block.rows:
            lines.append("  ".join([label.ljust(widths[0]), *map(str.center, cells, widths[1:])]).rstrip())
        lines.append(rule)
    room = max(len(rule), _NARROWEST_NOTE)
    return "\n".join(
        [*lines, *textwrap.wrap(sheet.note, room, break_long_words=False, break_on_hyphens=False)]
    )


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_|\[\]$~])", r"\\\1", html.escape(text, quote=False))


def _markdown_numbers(numbers: list[Padded]) -> list[str]:
    """Columns are flush right, so only short fractions are padded. Parsers would strip literal spaces."""
    halves = [divmod(round(2 * width(number.after)), 2) for number in numbers]
    return _monospaced(
        [
            (number.whole, number.fraction + "&numsp;" * digits + "&puncsp;" * points)
            for number, (digits, points) in zip(numbers, halves, strict=True)
        ]
    )


def as_markdown(sheet: Sheet) -> str:
    sheet, rows = sheet.set(_markdown_text, _markdown_numbers), []
    for block in sheet.blocks:
        rows += [[f"**{block.title}**", *[""] * sheet.count]] * bool(block.title) + block.rows
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, [":".ljust(widths[0], "-"), *(":".rjust(room, "-") for room in widths[1:])])
    lines = [
        " | ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for label, *cells in rows
    ]
    return "\n".join([*(f"| {line} |" for line in lines), "", sheet.note])


def _html_numbers(numbers: list[Padded]) -> list[str]:
    """Boxes of one width, each with its whole number flush right. The padding adds no text."""
    return [
        f'<span style="display:inline-block;text-align:right;padding-right:{width(after):g}ch;box-sizing:border-box;'
        f'width:{width(before + whole + fraction + after) + 0.5:g}ch">{whole}{fraction}</span>'
        for whole, fraction, before, after in numbers
    ]


def as_html(sheet: Sheet) -> str:
    sheet, parts = sheet.set(html.escape, _html_numbers), []
    for at, block in enumerate(sheet.blocks):
        group, tag = ("tbody", "td") if at else ("thead", "th")
        title = (
            f'<th colspan="{sheet.count + 1}" style="text-align:left;font-style:italic">{block.title}</th>'
        )
        rows = [title] * bool(block.title) + [
            f'<th style="text-align:left{";font-weight:normal" * bool(at)}">{label}</th>'
            + "".join(f'<{tag} style="text-align:center;padding:0 .6em">{cell}</{tag}>' for cell in cells)
            for label, *cells in block.rows
        ]
        lines = "\n".join(f"<tr>{row}</tr>" for row in rows)
        parts.append(f'<{group} style="border-bottom:1px solid">{lines}</{group}>')
    style = "border-collapse:collapse;font-variant-numeric:tabular-nums;white-space:nowrap"
    return f'<table style="{style}">{"".join(parts)}</table>\n<p><small>{sheet.note}</small></p>'


def _latex_text(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in re.sub(r"(?<!\w)-(?=\d)", "−", text))


def _latex_numbers(numbers: list[Padded]) -> list[str]:
    """Phantoms need no package, and leave the intervals centred in the same column."""

    def phantom(glyphs: str) -> str:
        return rf"\phantom{{{glyphs}}}" if glyphs else ""

    return [
        (phantom(before) + whole).replace("-", "$-$") + fraction + phantom(after)
        for whole, fraction, before, after in numbers
    ]


def as_latex(sheet: Sheet) -> str:
    sheet = sheet.set(_latex_text, _latex_numbers)
    lines = [rf"\begin{{tabular}}{{l{'c' * sheet.count}}}", r"\hline"]
    for block in sheet.blocks:
        title = rf"\multicolumn{{{sheet.count + 1}}}{{l}}{{\textit{{{block.title}}}}} \\"
        lines += [*[title] * bool(block.title), *(" & ".join(row) + r" \\" for row in block.rows), r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", rf"\par\smallskip{{\footnotesize {sheet.note}\par}}"])
