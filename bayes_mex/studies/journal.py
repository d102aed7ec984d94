"""A study's record on disk: a header, then one line of JSON for each replication that has ended."""

from __future__ import annotations

import dataclasses
import functools
import json
import os
from pathlib import Path
from typing import Any

from bayes_mex.errors import BayesMexError

FORMAT_VERSION = 1
_KEY = "bayes_mex_study_format"


def describe_design(design: Any) -> str:
    """A design's name and settings, the same in every process."""
    if isinstance(design, functools.partial):
        return f"{describe_design(design.func)}(*{design.args!r}, **{design.keywords!r})"
    if dataclasses.is_dataclass(design):
        return repr(design)
    return str(getattr(design, "__qualname__", type(design).__qualname__))


class Journal:
    """Without a path, the entries stay in memory."""

    def __init__(self, path: str | os.PathLike[str] | None, design: str, seed: int) -> None:
        self.entries: dict[int, dict[str, Any]] = {}
        self._file = None
        if path is None:
            return
        file, header = Path(path), {_KEY: FORMAT_VERSION, "design": design, "seed": int(seed)}
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            content = file.read_bytes() if file.exists() else b""
            whole = content[: content.rfind(b"\n") + 1]  # a kill can leave half a line
            if not json.dumps(header).encode().startswith(content):
                self._resume(file, whole.splitlines(), header)
            self._file = file.open("ab", buffering=0)
            self._file.truncate(len(whole))
        except OSError as error:
            raise BayesMexError(f"The journal {file} cannot be used: {error.strerror}.") from error
        if not whole:
            self._write(header)

    def _resume(self, file: Path, lines: list[bytes], header: dict[str, Any]) -> None:
        try:
            found, *entries = map(json.loads, lines)
            version, design, seed = found[_KEY], found["design"], found["seed"]
            self.entries = {entry["replication"]: entry for entry in entries}
        except (ValueError, KeyError, TypeError) as error:
            raise BayesMexError(
                f"{file} is not a study's journal, or is damaged. Name another file."
            ) from error
        if version > FORMAT_VERSION:
            raise BayesMexError(f"{file} has the later format {version}. Upgrade bayes_mex to resume it.")
        if (design, seed) != (header["design"], header["seed"]):
            raise BayesMexError(
                f"{file} belongs to another study, {design} with seed {seed}. Name another file."
            )

    def _write(self, entry: dict[str, Any]) -> None:
        if self._file is not None:
            line = json.dumps(entry).encode() + b"\n"
            try:
                while line:
                    line = line[self._file.write(line) :]
            except OSError as error:
                raise BayesMexError(
                    f"The journal cannot be written: {error.strerror}. It can be resumed."
                ) from error

    def add(self, entry: dict[str, Any]) -> None:
        self.entries[entry["replication"]] = entry
        self._write(entry)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
