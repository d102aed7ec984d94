"""Make one long call to native code on another thread, so that Ctrl-C need not wait for its end.

The call must release the interpreter lock and change nothing. After an interrupt it ends unseen.
"""

from __future__ import annotations

import atexit
import threading
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")
LONG_DENSE = 1_000  # from this order on, a dense decomposition is long

_KEEPERS: dict[threading.Thread, threading.Event] = {}  # the threads that hold a result, and what releases it


def _call_and_keep(box: dict[str, Any], done: threading.Event, released: threading.Event) -> None:
    try:
        box["result"] = box.pop("call")()
    except BaseException as error:
        box["error"] = error
    _KEEPERS[threading.current_thread()] = released
    done.set()
    released.wait()
    box.clear()
    del _KEEPERS[threading.current_thread()]


@atexit.register
def _release_all() -> None:
    """A thread that still holds SuperLU's factors when Python ends makes it print an error and exit with 120."""
    for thread, released in _KEEPERS.copy().items():
        released.set()
        thread.join()


class Awaited(Generic[Result]):
    """The thread that makes the result also frees it, when this object goes. SuperLU's memory needs that."""

    def __init__(self, call: Callable[[], Result], is_long: bool) -> None:
        if not is_long or threading.current_thread() is not threading.main_thread():
            self._box: dict[str, Any] = {"result": call()}
            return
        self._box, done, released = {"call": call}, threading.Event(), threading.Event()
        weakref.finalize(self, released.set).atexit = False
        threading.Thread(target=_call_and_keep, args=(self._box, done, released), daemon=True).start()
        while not done.wait(0.1):  # on Windows, a wait without an end ignores Ctrl-C
            pass
        if "error" in self._box:
            raise self._box.pop("error")

    @property
    def result(self) -> Result:
        return self._box["result"]  # type: ignore[no-any-return]
