"""Compile a function with numba. Kept apart because it imports numba."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numba


def cached_if_possible(compiler: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """`compiler(cache=...)` gives one of numba's decorators. The cache is on disk, where there is a place for it."""
    try:
        return compiler(cache=True)(function)
    except RuntimeError:  # neither the install nor the home folder is writable
        return compiler(cache=False)(function)


def compiled(function: Callable[..., Any], reordered: bool = False) -> Any:
    """`reordered` lets sums and products be vectorised."""
    fastmath = {"reassoc", "contract"} if reordered else False
    return cached_if_possible(
        partial(numba.njit, error_model="numpy", fastmath=fastmath, nogil=True), function
    )
