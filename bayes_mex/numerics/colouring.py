"""Colour a graph so that units of one colour lie far apart. Kept apart because it imports numba."""

from __future__ import annotations

import numpy as np

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.compiling import compiled


@compiled
def _colour(indptr: Array, indices: Array, colour: Array, visited: Array, queue: Array, seen: Array) -> None:
    count = len(seen)
    for unit in range(len(colour)):
        queue[0], visited[unit] = unit, unit
        head, tail, met = 0, 1, 0
        while head < tail and met < count - 1 and tail < 8 * count:
            current = queue[head]
            head += 1
            for link in range(indptr[current], indptr[current + 1]):
                other = indices[link]
                if visited[other] != unit and met < count - 1:
                    visited[other], queue[tail] = unit, other
                    tail += 1
                    if colour[other] >= 0 and seen[colour[other]] != unit:
                        seen[colour[other]] = unit
                        met += 1
        choice = unit % count
        while seen[choice] == unit:
            choice = (choice + 1) % count
        colour[unit] = choice


def distant_colours(indptr: Array, indices: Array, count: int) -> Array:
    """Give each unit in turn a colour that a breadth-first search from it meets last, or not at all."""
    colour, visited, queue = np.full((3, len(indptr) - 1), -1, dtype=np.int64)
    _colour(indptr.astype(np.int64), indices.astype(np.int64), colour, visited, queue, np.full(count, -1))
    return colour
