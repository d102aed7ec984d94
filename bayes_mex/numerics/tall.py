"""Linear algebra on matrices with many rows, in pieces that stay in the cache and that the cores share."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Literal, TypeVar

import numpy as np

from bayes_mex.numerics import threads

Result = TypeVar("Result")

PIECE_CELLS = 100_000
SHARED_CELLS = 2_000_000  # fewer numbers are not worth starting a thread


def even_slices(count: int, parts: int) -> list[slice]:
    parts = max(1, min(parts, count))
    return [slice(*pair) for pair in itertools.pairwise(count * at // parts for at in range(parts + 1))]


def pieces(rows: int, width: int) -> list[slice]:
    """Each is far taller than wide, so that its cross-products are small beside it."""
    return even_slices(rows, rows // max(PIECE_CELLS // max(width, 1), 16 * width))


def over_rows(function: Callable[[slice], Result], rows: int, width: int) -> list[Result]:
    """The function of each of the `pieces`, in order."""
    if rows * width < 2 * PIECE_CELLS:
        return [function(slice(0, rows))]
    parts = pieces(rows, width)
    turns = even_slices(len(parts), rows * width // SHARED_CELLS)
    done = threads.mapped(lambda turn: [function(part) for part in parts[turn]], turns)
    return list(itertools.chain.from_iterable(done))


def summed(function: Callable[[slice], np.ndarray], rows: int, width: int) -> np.ndarray:
    first, *others = over_rows(function, rows, width)
    return sum(others, first)


def width_of(*arrays: np.ndarray) -> int:
    """How many numbers one row of them all holds."""
    return sum(array.size // max(len(array), 1) for array in arrays)


def cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left' right."""
    return summed(lambda rows: left[rows].T @ right[rows], len(left), width_of(left, right))


def alike(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """columns @ weights for one piece, by rows or by columns in memory as those are."""
    return (weights.T @ columns.T).T if columns.strides[0] < columns.strides[1] else columns @ weights


def times(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """columns @ weights."""
    result = np.empty((len(columns), *weights.shape[1:]))
    over_rows(
        lambda rows: np.matmul(columns[rows], weights, out=result[rows]),
        len(columns),
        width_of(columns, result),
    )
    return result


def side_by_side(blocks: Sequence[np.ndarray], rows: slice) -> np.ndarray:
    """Some rows of these vectors and matrices, with each column in one stretch of memory."""
    parts = [np.atleast_2d(block[rows].T) for block in blocks]
    return np.concatenate(parts, out=np.empty((sum(map(len, parts)), parts[0].shape[1]))).T


def triangle(*blocks: np.ndarray) -> np.ndarray:
    """R of the QR factorisation of these columns side by side, from that of the pieces (Demmel et al. 2012)."""

    def reduced(rows: slice) -> np.ndarray:
        return np.asarray(np.linalg.qr(side_by_side(blocks, rows), mode="r"))

    parts = over_rows(reduced, len(blocks[0]), width_of(*blocks))
    return parts[0] if len(parts) == 1 else triangle(np.vstack(parts))


def factorized(columns: np.ndarray, order: Literal["C", "F"] = "C") -> tuple[np.ndarray, np.ndarray]:
    """Both Q and R."""
    q, (count, width) = np.empty((len(columns), min(columns.shape)), order=order), columns.shape

    def reduced(rows: slice) -> tuple[int, np.ndarray]:
        q[rows], r = np.linalg.qr(columns[rows])
        return rows.start, r

    parts = dict(over_rows(reduced, count, width))
    if len(parts) == 1:
        return q, parts[0]
    joint, r = factorized(np.vstack(list(parts.values())))
    turns = dict(zip(parts, np.split(joint, len(parts)), strict=True))

    def turn(rows: slice) -> None:
        q[rows] = alike(q[rows], turns[rows.start])

    over_rows(turn, count, width)
    return q, r
