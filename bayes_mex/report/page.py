"""Assemble one self-contained HTML page from text, tables and figures."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import pandas as pd

from bayes_mex.report.summary import fold, formatted

_MOST_ROWS = 150
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 58rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h1 { margin-bottom: .2rem; } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d0d7de; }
nav a { margin-right: .9rem; color: #0b5cad; text-decoration: none; white-space: nowrap; display: inline-block; }
.equation { font: 1.15rem Georgia, serif; background: #f6f8fa; padding: .8rem 1rem; border-radius: 6px; }
.verdict { padding: .1rem 1rem; border-left: 5px solid; border-radius: 4px; margin: 1rem 0; }
.good { background: #eaf7ee; border-color: #1a7f37; } .bad { background: #fff4e5; border-color: #bc4c00; }
.verdict dd p { margin: 0 0 .4rem; } .passed { color: #1a7f37; } .failed { color: #bc4c00; }
dl { display: grid; grid-template-columns: fit-content(35%) 1fr; gap: .15rem 1.2rem; } dt { font-weight: 600; }
dd { margin: 0; } .scroll { overflow-x: auto; margin: .8rem 0; }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e6e9ec; }
tbody th, thead th:first-child { text-align: left; vertical-align: top; } tbody th { font-weight: 500; }
thead th { border-bottom: 1px solid #57606a; white-space: normal; overflow-wrap: normal; vertical-align: bottom; }
figure { margin: 1.2rem 0; } img { max-width: 100%; height: auto; } figcaption { color: #57606a; font-size: .9rem; }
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


def table(values: pd.DataFrame, most: int = _MOST_ROWS, periods: Sequence[str] | None = None) -> str:
    values, left_out = fold(values, periods)
    text = formatted(values.head(most))
    wrapping = text.rename(columns=lambda name: str(name).replace("_", " "))
    shown = wrapping.to_html(border=0, index_names=False)
    cut = paragraph(f"The first {most} of {len(values):,} rows.") if len(values) > most else ""
    return f'<div class="scroll">{shown}</div>{cut}' + "".join(map(paragraph, left_out))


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
