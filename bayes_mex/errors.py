"""The errors and warnings that users can meet, and helpers for wording them."""

from __future__ import annotations

import contextlib
import difflib
import itertools
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class BayesMexError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class BayesMexWarning(UserWarning):
    """A result that needs care. The message names the consequence and a remedy, and a result keeps it in `notes`."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    if (messages := _COLLECTED.get()) is not None:
        messages.append(message)
        return
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, BayesMexWarning, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Gather our warnings in a list instead. Unlike `warnings.catch_warnings`, this is safe in threads."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def examples(items: Collection[Any], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(str(item) for item in itertools.islice(items, most))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def suggestion(name: str, known: Iterable[Any]) -> str:
    """A sentence that offers the closest known name, or lists them."""
    names = [str(item) for item in known]
    folded = {item.casefold(): item for item in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.7)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"Choose from: {examples(names, 20)}."


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option outside its listed values."""
    if value not in list(choices):
        raise BayesMexError(f"{name}={value!r} is not known. Choose from: {', '.join(map(repr, choices))}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise BayesMexError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_probability(prob: Any) -> None:
    """Refuse an interval probability outside (0, 1)."""
    if not isinstance(prob, float) or not 0 < prob < 1:
        raise BayesMexError(f"prob must lie between 0 and 1, such as 0.95, not {prob!r}.")
