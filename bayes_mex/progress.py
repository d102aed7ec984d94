"""Tell the user what is going on, on standard error."""

from __future__ import annotations

import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PATIENCE, _INTERVAL = 3.0, 5.0  # seconds before a step counts as slow, and between signs of life
_INSIDE_STEP: ContextVar[bool] = ContextVar("inside_step", default=False)


class Progress:
    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled

    @property
    def animated(self) -> bool:
        """Whether a terminal or a notebook is watching, rather than a log."""
        return self.enabled and (sys.stderr.isatty() or "ipykernel" in sys.modules)

    def say(self, message: str) -> None:
        if self.enabled:
            print(message, file=sys.stderr, flush=True)

    @contextmanager
    def step(self, message: str, *, if_slow: bool = False, has_bar: bool = False) -> Iterator[None]:
        """Announce a step, and show every few seconds that it still runs. A step within another is silent.

        One that `has_bar` shows its own progress where that can be animated.
        """
        is_silent = not self.enabled or _INSIDE_STEP.get()
        done, start = threading.Event(), time.monotonic()

        def tick() -> None:
            if if_slow and not done.wait(_PATIENCE):
                self.say(message)
            while not done.wait(_INTERVAL):
                self.say(f"  still working, {time.monotonic() - start:.0f} s")

        if not (is_silent or if_slow):
            self.say(message)
        if not (is_silent or (has_bar and self.animated)):
            threading.Thread(target=tick, daemon=True).start()
        token = _INSIDE_STEP.set(True)
        try:
            yield
        finally:
            done.set()
            _INSIDE_STEP.reset(token)


def announced(message: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a function give the message if a call proves slow."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def step(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
            with Progress(True).step(message, if_slow=True):
                return function(*arguments, **options)

        return step

    return decorate
