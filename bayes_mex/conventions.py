"""The conventions under which a model reads its arguments, numbered like the formats of saved fits.

A saved fit is reopened through its constructor, under the conventions that it was made with, so that it
keeps its terms and its pairing. Code that changes what the same arguments mean asks `since`.
docs/fitting.md lists the differences.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LATEST = 2
_FOLLOWED: ContextVar[int] = ContextVar("conventions", default=LATEST)


def current() -> int:
    return _FOLLOWED.get()


def since(version: int) -> bool:
    """Whether the model that is being built follows this version or a later one."""
    return current() >= version


@contextmanager
def following(version: int) -> Iterator[None]:
    token = _FOLLOWED.set(version)
    try:
        yield
    finally:
        _FOLLOWED.reset(token)
