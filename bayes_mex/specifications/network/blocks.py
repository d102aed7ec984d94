"""Algebra on stacks of dense blocks, one for each group. Ctrl-C need not wait for a large group's."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.awaiting import LONG_DENSE, Awaited
from bayes_mex.numerics.filters import taylor_terms


def awaited(function: Callable[..., Array], blocks: Array, *others: Any, **options: Any) -> Array:
    """A function of NumPy's that releases the interpreter lock."""
    return Awaited(lambda: function(blocks, *others, **options), blocks.shape[-1] >= LONG_DENSE).result


def product(left: Array, right: Array) -> Array:
    return awaited(np.matmul, left, right)


def solved(left: Array, right: Array) -> Array:
    return awaited(np.linalg.solve, left, right)


def transposed(blocks: Array) -> Array:
    return blocks.swapaxes(1, 2)


def project(q: Array, blocks: Array) -> Array:
    """(I − q q') times each block."""
    return blocks - q[:, :, None] * (q[:, None, :] @ blocks)


def exponential(blocks: Array) -> Array:
    """SciPy's keeps the lock for seconds, so a large group's is a Taylor series, scaled and squared."""
    if blocks.shape[-1] < LONG_DENSE:
        return scipy.linalg.expm(blocks)
    norm, identity = float(np.abs(blocks).sum(axis=2).max()), np.eye(blocks.shape[-1])
    halvings = math.ceil(math.log2(max(2 * norm, 1)))
    scaled = blocks / 2**halvings
    square = product(scaled, scaled)
    # Horner's rule in the square takes two terms at a time.
    pairs = [(power, power + 1) for power in range(0, taylor_terms(norm / 2**halvings) + 1, 2)]
    total = None
    for even, odd in reversed(pairs):
        terms = identity / math.factorial(even) + scaled / math.factorial(odd)
        total = terms if total is None else terms + product(square, total)
    assert total is not None
    for _ in range(halvings):
        total = product(total, total)
    return total
