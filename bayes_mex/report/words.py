"""Small pieces of English that tables and the report share."""

from __future__ import annotations

from collections.abc import Sequence


def listed(items: Sequence[str], most: int = 8) -> str:
    """Such as "a, b and c". Past `most` items, the rest are counted."""
    if len(items) > most:
        return f"{', '.join(items[:most])} and {len(items) - most:,} more"
    return " and ".join([", ".join(items[:-1]), items[-1]]) if len(items) > 1 else "".join(items)
