"""Measure a page in a headless browser."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

needs_chromium = pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
FLAGS = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-background-networking"]
FLAGS += ["disable-sync", "disable-component-update", "dump-dom"]
# By table, and then by column if asked, how far right the decimal point of each lone number lies.
POINTS = """const points = byColumn => [...document.querySelectorAll("table")].flatMap(table => {
    const columns = {};
    for (const cell of table.querySelectorAll("td")) {
        if (!/^-?[\\d,]+\\.\\d+$/.test(cell.textContent)) continue;
        const text = document.createTreeWalker(cell, NodeFilter.SHOW_TEXT).nextNode(), point = new Range();
        point.setStart(text, text.data.indexOf("."));
        point.setEnd(text, text.data.indexOf(".") + 1);
        const column = byColumn ? cell.parentNode.cells.length - cell.cellIndex : 0;
        (columns[column] ??= []).push(point.getBoundingClientRect().left);
    }
    return Object.values(columns);
});"""


def probed(page, expression, folder, width=1000):
    """The value of a JavaScript expression in the loaded page. A frame can be narrower than a window."""
    report = f"parent.document.title = JSON.stringify({expression})"
    inner = page.replace(
        "</body>", f"<script>{POINTS} addEventListener('load', () => {{ {report} }})</script></body>"
    )
    frame = f'<iframe style="border:0;width:{width}px" srcdoc="{html.escape(inner)}"></iframe>'
    (folder / "page.html").write_text(f'<meta charset="utf-8">{frame}', encoding="utf-8")
    flags = [*FLAGS, f"user-data-dir={folder / 'profile'}"]
    flags += ["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = ["chromium", *(f"--{flag}" for flag in flags), (folder / "page.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    return json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
