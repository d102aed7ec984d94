"""Find the files that users name."""

from __future__ import annotations

import os
from pathlib import Path

from bayes_mex.errors import BayesMexError, suggestion

BUNDLED = Path(__file__).parent / "bundled"
PREFIX = "bundled:"


def locate(path: str | os.PathLike[str], base: Path | None = None) -> Path:
    """An existing file. "bundled:columbus/data.csv" names one that ships with the package."""
    text = os.fspath(path)
    if text.startswith(PREFIX):
        known = {p.relative_to(BUNDLED).as_posix()[:-3]: p for p in sorted(BUNDLED.glob("*/*.gz"))}
        name = text.removeprefix(PREFIX)
        if name not in known:
            raise BayesMexError(f"There is no bundled file {name!r}. {suggestion(name, known)}")
        return known[name]
    found = (base or Path()) / Path(text).expanduser()
    if not found.is_file():
        problem = "is a folder, not a file" if found.is_dir() else "does not exist"
        raise BayesMexError(f"{found} {problem}. Check the path.")
    return found


def kind_of(path: Path) -> str:
    """The file's extension in lower case, looking through a final .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix
