"""Tell the user what is going on, on standard error."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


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
    def step(self, message: str) -> Iterator[None]:
        """Announce a step, and show every few seconds that it still runs."""
        self.say(message)
        done, start = threading.Event(), time.monotonic()

        def tick() -> None:
            while not done.wait(5):
                self.say(f"  still working, {time.monotonic() - start:.0f} s")

        if self.enabled:
            threading.Thread(target=tick, daemon=True).start()
        try:
            yield
        finally:
            done.set()
