"""Compile a function with numba. Kept apart because it imports numba."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    """With a cache on disk, where there is a place to write one."""
    try:
        return numba.njit(function, cache=True, error_model="numpy")
    except RuntimeError:  # neither the install nor the home folder is writable
        return numba.njit(function, error_model="numpy")
