"""Write files so that a failure leaves what was there before."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_mex.errors import BayesMexError


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path beside `path`, which replaces it once the block has ended without an error."""
    target = Path(path).expanduser()
    temporary = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        cause = error.strerror or error
        raise BayesMexError(f"{target} cannot be written: {cause}. Any earlier file is unchanged.") from error


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        try:
            float(cell)
        except ValueError:
            return f"'{cell}"
    return cell


def csv_text(table: pd.DataFrame, index_label: str | None = None) -> str:
    """A table as CSV, with no cell or name that a spreadsheet would run."""
    safe = pd.DataFrame(table).map(inert).rename(index=inert, columns=inert)
    safe = safe.rename_axis(index=[*map(inert, safe.index.names)], columns=[*map(inert, safe.columns.names)])
    return str(safe.to_csv(index_label=inert(index_label), lineterminator="\n"))


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
