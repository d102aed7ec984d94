"""Compile a function with numba. Kept apart because it imports numba."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], reordered: bool = False) -> Any:
    """With a cache on disk, where there is a place to write one. `reordered` lets sums and products be vectorised."""
    fastmath = {"reassoc", "contract"} if reordered else False
    options = {"error_model": "numpy", "fastmath": fastmath, "nogil": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # neither the install nor the home folder is writable
        return numba.njit(function, **options)
