"""The largest inputs, and the memory check that comes before a large allocation."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from bayes_mex.errors import BayesMexError

MOST_UNITS = 50_000_000
MOST_BYTES = 8_000_000_000  # of a file, unpacked
MOST_TERMS = 10_000  # columns of a design matrix
MEMORY_VARIABLE = "BAYES_MEX_MEMORY_GB"


def memory() -> float:
    """The bytes that one step may take: the machine's or the container's, unless the user says otherwise."""
    if stated := os.environ.get(MEMORY_VARIABLE):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise BayesMexError(f"{MEMORY_VARIABLE} must be a number of gigabytes, not {stated!r}.") from None
    sizes = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return float(min(sizes, default=32e9))


def check_memory(size: float, step: str, remedy: str) -> None:
    """Refuse a step that needs `size` bytes, if there are not that many."""
    if size > 1e6 and size > (most := memory()):
        needed = f"{size / 1e9:,.0f}" if size >= 1e11 else f"{size / 1e9:.3g}"
        raise BayesMexError(
            f"{step} needs about {needed} GB of memory, and there are {most / 1e9:.3g} GB. {remedy}"
        )


def check_units(count: int, owner: object) -> None:
    if count > MOST_UNITS:
        raise BayesMexError(
            f"{owner} claims {count:,} units, and the limit is {MOST_UNITS:,}. Check the stated size."
        )
