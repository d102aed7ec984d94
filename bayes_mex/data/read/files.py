"""Find and open the files that users name."""

from __future__ import annotations

import gzip
import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayes_mex.data.read import limits
from bayes_mex.errors import BayesMexError, suggestion

BUNDLED = Path(__file__).parents[1] / "bundled"
PREFIX = "bundled:"


def locate(path: str | os.PathLike[str], base: Path | None = None) -> Path:
    """An existing file. "bundled:columbus/data.csv" names one that ships with the package."""
    if not isinstance(path, str | os.PathLike):
        raise BayesMexError(f"A file's path is needed here, not {type(path).__name__}.")
    text = os.fspath(path)
    if text.startswith(PREFIX):
        known = {p.relative_to(BUNDLED).as_posix()[:-3]: p for p in sorted(BUNDLED.glob("*/*.gz"))}
        name = text.removeprefix(PREFIX)
        if name not in known:
            raise BayesMexError(f"There is no bundled file {name!r}. {suggestion(name, known)}")
        return known[name]
    if "://" in text:
        raise BayesMexError(f"{text} is an address, and only local files are read. Download it first.")
    found = (base or Path()) / os.path.expanduser(text)
    if not os.path.isfile(found):
        problem = "is a folder, not a file" if os.path.isdir(found) else "does not exist"
        raise BayesMexError(f"{found} {problem}. Check the path.")
    return found


def kind_of(path: Path) -> str:
    """The file's extension in lower case, looking through a final .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def check_size(size: int, file: Path) -> None:
    """Refuse a file of `size` bytes, unpacked, that is too large to read."""
    if size > limits.MOST_BYTES:
        raise BayesMexError(
            f"{file} holds more than {limits.MOST_BYTES / 1e9:g} GB, which is the limit. "
            "Keep only the rows and columns that the model uses."
        )
    limits.check_memory(6 * size, f"Reading {file}", "Keep only the rows and columns that the model uses.")


def read_bytes(file: Path) -> bytes:
    """The file's content, unpacked if it is compressed with gzip."""
    with reading(file, "a file"):
        check_size(file.stat().st_size, file)
        raw = file.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        parts, size = [], 0
        with reading(file, "a gzip file"), gzip.open(file) as packed:
            while part := packed.read(1 << 22):
                check_size(size := size + len(part), file)
                parts.append(part)
        raw = b"".join(parts)
    if not raw or raw.isspace():
        raise BayesMexError(f"{file} is empty. Export it again.")
    return raw


@contextmanager
def reading(file: Path, kind: str) -> Iterator[None]:
    """Turn whatever another library raises about a file into one message."""
    try:
        yield
    except BayesMexError:
        raise
    except PermissionError as error:
        raise BayesMexError(
            f"{file} cannot be opened: permission is denied. Close it in other programs, or check its rights."
        ) from error
    except Exception as error:
        cause = str(error).partition("\n")[0][:200].rstrip(".") or type(error).__name__
        raise BayesMexError(
            f"{file} cannot be read as {kind}: {cause}. It may be damaged, cut short or of another format."
        ) from error


def optional(module: str, extra: str, purpose: str) -> Any:
    """A module of one of the package's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise BayesMexError(
            f"{purpose} needs {module}. Install it with: pip install 'bayes_mex[{extra}]'"
        ) from error
