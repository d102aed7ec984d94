"""Assemble one self-contained HTML page from text, tables and figures."""

from __future__ import annotations

import base64
import io
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import pandas as pd

from bayes_mex.report import mathml
from bayes_mex.report.decimals import padded, two_digits, width
from bayes_mex.report.summary import Summary, fold, formatted

_MOST_ROWS = 150
_SMALL = re.compile(r"-?\d(\.\d+)?e-0[5-9]")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 58rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h1 { margin-bottom: .2rem; } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d0d7de; }
nav a { margin-right: .9rem; color: #0b5cad; text-decoration: none; white-space: nowrap; display: inline-block; }
math { font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", math; font-size: 1.15rem; }
.equation, .methods { background: #f6f8fa; padding: .8rem 1rem; border-radius: 6px; }
.equation { overflow-x: auto; } .equation math { margin: .25rem 0; }
.equation div { display: flex; flex-wrap: wrap; align-items: baseline; padding-left: 1.5rem; }
.equation math:first-child { margin-left: -1.5rem; }
ul.symbols { display: flex; flex-wrap: wrap; gap: 0 1.6rem; list-style: none; padding: 0; }
.symbols math { color: #1c2128; font-size: 1rem; } .methods { font-family: Georgia, serif; }
.note, .symbols { color: #57606a; font-size: .9rem; } li { margin-bottom: .3rem; } h3 { margin: 1.6rem 0 0; }
.verdict { padding: .1rem 1rem; border-left: 5px solid; border-radius: 4px; margin: 1rem 0; }
.good { background: #eaf7ee; border-color: #1a7f37; } .bad { background: #fff4e5; border-color: #bc4c00; }
.verdict dd p { margin: 0 0 .4rem; } .passed { color: #1a7f37; } .failed { color: #bc4c00; }
dl { display: grid; grid-template-columns: fit-content(35%) 1fr; gap: .15rem 1.2rem; } dt { font-weight: 600; }
dd { margin: 0; } .scroll { overflow-x: auto; margin: .8rem 0; }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: .2rem var(--gap); text-align: center; border-bottom: 1px solid #e6e9ec; }
td { text-align: right; padding-right: calc(var(--gap) + var(--pad, 0) * 1ch); } :root { --gap: .7rem; }
tbody th, th.text, td.text { text-align: left; vertical-align: top; } tbody th { font-weight: 500; }
thead th, thead th.text { border-bottom: 1px solid #57606a; white-space: normal; overflow-wrap: normal;
                          vertical-align: bottom; }
figure { margin: 1.2rem 0; } img { max-width: 100%; height: auto; } figcaption { color: #57606a; font-size: .9rem; }
@media (max-width: 36rem) {
  :root { --gap: .3rem; } table { font-size: .78rem; } h1 { font-size: 1.5rem; } ul { padding-left: 1.1rem; }
  dl { display: block; } dd { margin-bottom: .4rem; } .equation, .methods { padding: .6rem; }
}
@media print { nav { display: none; } figure, table { break-inside: avoid; } }
"""


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def facts(items: Mapping[str, str]) -> str:
    return "<dl>" + "".join(f"<dt>{escape(k)}</dt><dd>{escape(v)}</dd>" for k, v in items.items()) + "</dl>"


def verdict(headline: str, parts: Mapping[str, tuple[bool, Iterable[str]]]) -> str:
    """`parts` has, by name, whether each is good and what to say of it."""
    rows = "".join(
        f'<dt class="{"passed" if good else "failed"}">{"✓" if good else "✗"} {escape(name)}</dt>'
        f"<dd>{''.join(map(paragraph, lines))}</dd>"
        for name, (good, lines) in parts.items()
    )
    style = "good" if all(good for good, _ in parts.values()) else "bad"
    return f'<div class="verdict {style}" id="verdict"><p><strong>{escape(headline)}</strong></p><dl>{rows}</dl></div>'


def heading(text: str) -> str:
    return f"<h3>{escape(text)}</h3>"


def bullets(texts: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ul>"


def equation(lines: Iterable[Sequence[mathml.Math]], symbols: Mapping[mathml.Math, str], plain: str) -> str:
    """`plain` is the same in text, which shows when the pointer rests on it."""
    shown = "".join(f"<div>{mathml.line(pieces)}</div>" for pieces in lines)
    legend = "".join(f"<li>{mathml.inline(symbol)}: {escape(text)}</li>" for symbol, text in symbols.items())
    return f'<div class="equation" title="{escape(plain)}">{shown}</div><ul class="symbols">{legend}</ul>'


def table(values: pd.DataFrame, most: int = _MOST_ROWS, periods: Sequence[str] | None = None) -> str:
    """Each column's decimal points line up."""
    values, left_out = fold(values, periods)
    text = formatted(values.head(most))
    names, *rows = zip(*(_column(str(name), list(text[name])) for name in text.columns), strict=True)
    head = f'<thead><tr><th colspan="{text.index.nlevels}"></th>{"".join(names)}</tr></thead>'
    labelled = zip(_row_headings(text.index), rows, strict=True)
    body = "\n".join(f"<tr>{label}{''.join(cells)}</tr>" for label, cells in labelled)
    cut = paragraph(f"The first {most} of {len(values):,} rows.") if len(values) > most else ""
    shown = f'<div class="scroll"><table>{head}<tbody>{body}</tbody></table></div>'
    return shown + cut + "".join(map(paragraph, left_out))


def notes(values: pd.DataFrame) -> list[str]:
    """What a `Summary` prints under its rows."""
    return [paragraph(note, "note") for note in Summary.notes_of(values)]


def _column(name: str, texts: list[str]) -> list[str]:
    """The heading and the cells. Numbers are flush right, each padded by what its fraction lacks."""
    texts = [two_digits(float(text)) if _SMALL.fullmatch(text) else text for text in texts]
    numbers, title = padded(texts), escape(name.replace("_", " "))
    if not any(numbers):
        return [
            f'<th class="text">{title}</th>',
            *(f'<td class="text">{escape(text)}</td>' for text in texts),
        ]
    widths = [width(number.fraction) if number else 0 for number in numbers]
    pads = [max(widths) - own if number else 0 for number, own in zip(numbers, widths, strict=True)]
    starts = [f'<td style="--pad:{pad:g}">' if pad else "<td>" for pad in pads]
    cells = [f"{start}{escape(text)}</td>" for start, text in zip(starts, texts, strict=True)]
    return [f"<th>{title}</th>", *cells]


def _row_headings(index: pd.Index) -> list[str]:
    """An outer label spans the rows that share it."""
    labels = [label if index.nlevels > 1 else (label,) for label in index]
    cells = [""] * len(labels)
    for level in range(index.nlevels - 1):
        at = 0
        for shared, rows in itertools.groupby(label[: level + 1] for label in labels):
            count = len(list(rows))
            cells[at] += f'<th rowspan="{count}">{escape(str(shared[-1]))}</th>'
            at += count
    return [f"{outer}<th>{escape(str(label[-1]))}</th>" for outer, label in zip(cells, labels, strict=True)]


def figure(drawn: Any, caption: str) -> str:
    # The default compression takes far longer, for an image that is a tenth smaller.
    drawn.savefig(image := io.BytesIO(), format="png", dpi=130, pil_kwargs={"compress_level": 3})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    picture = f'<img src="{source}" width="{drawn.get_figwidth() * 100:.0f}" alt="{escape(caption)}">'
    return f"<figure>{picture}<figcaption>{escape(caption)}</figcaption></figure>"


def page(title: str, lead: str, sections: Mapping[str, list[str]]) -> str:
    """`lead` and the sections' parts are HTML from this module's other functions."""
    links = "".join(f'<a href="#section-{at}">{escape(name)}</a>' for at, name in enumerate(sections))
    body = "\n".join(
        f'<section id="section-{at}"><h2>{escape(name)}</h2>\n' + "\n".join(parts) + "</section>"
        for at, (name, parts) in enumerate(sections.items())
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1><nav>{links}</nav>\n{lead}\n{body}</body></html>\n"
    )
