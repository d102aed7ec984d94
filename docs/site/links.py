"""Check the built pages themselves, and so also the links that a theme, a docstring or a notebook made."""

from __future__ import annotations

import re
from collections.abc import Iterator
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Page(HTMLParser):
    """A page's anchors, the addresses that it links to, and those that it loads."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors: set[str] = set()
        self.links: set[str] = set()
        self.loads: set[str] = set()
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        for name, value in attrs:
            if value and name == "id":
                self.anchors.add(value)
            elif value and name in ("href", "src"):
                (self.links if tag == "a" else self.loads).add(value)


def faults(site: Path) -> Iterator[str]:
    """Each link without a file or an anchor, and everything that is loaded from another host."""
    site = site.resolve()
    pages = {path: Page(path) for path in sorted(site.rglob("*.html"))}
    for path, page in pages.items():
        for address in sorted(page.links | page.loads):
            parts, where = urlsplit(address), path.relative_to(site)
            target = (path.parent / unquote(parts.path)).resolve() if parts.path else path
            if parts.scheme or parts.netloc:
                if address in page.loads and parts.scheme != "data":
                    yield f"{where} loads {address} from another host"
            elif not (target.is_file() and target.is_relative_to(site)):
                yield f"{where} refers to {address}, which is not in the site"
            elif parts.fragment and target in pages and unquote(parts.fragment) not in pages[target].anchors:
                yield f"{where} refers to {address}, which has no such anchor"
    for sheet in sorted(site.rglob("*.css")):
        for host in re.findall(
            r"(?:url\(|@import)\s*['\"]?(?:https?:)?//([\w.-]+)", sheet.read_text("utf-8")
        ):
            yield f"{sheet.relative_to(site)} loads from {host}"
