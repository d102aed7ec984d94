"""Columns that repeat others. Those that a factor or the library made are dropped, and the rest are refused."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from bayes_mex.errors import BayesMexError, examples


def combinations(matrix: np.ndarray, order: Sequence[int] | None = None) -> dict[int, np.ndarray]:
    """Each column that those before it in `order` explain, with its coefficients on all columns.

    Columns that are too large to square are left to `check_rank`.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        gram = matrix.T @ matrix
    k, size = len(gram), np.sqrt(np.diag(gram))
    if k == 0 or not np.isfinite(size).all():
        return {}
    if (size > 0).all() and np.linalg.eigvalsh(gram / np.outer(size, size))[0] > 1e-9:
        return {}
    size = np.where(size > 0, size, 1)
    # The triangle has the columns' lengths and angles, in k rows.
    short = scipy.linalg.qr(matrix / size, mode="raw", check_finite=False)[1]
    basis, triangle = np.zeros((k, len(short))), np.zeros((k, k))
    kept: list[int] = []
    found = {}
    for at in range(k) if order is None else order:
        count, rest = len(kept), short[:, at]
        shares = np.zeros(count)
        for _ in range(2):
            step = basis[:count] @ rest
            shares, rest = shares + step, rest - step @ basis[:count]
        if (length := np.linalg.norm(rest)) >= 1e-10:
            basis[count], triangle[: count + 1, count] = rest / length, np.r_[shares, length]
            kept.append(at)
            continue
        found[at] = np.zeros(k)
        if kept:
            weights = scipy.linalg.solve_triangular(triangle[:count, :count], shares)
            found[at][kept] = np.where(np.abs(weights) > 1e-7, weights, 0) * size[at] / size[kept]
    return found


def redundant(matrix: np.ndarray, made: np.ndarray, ranks: np.ndarray | None = None) -> dict[int, np.ndarray]:
    """The `combinations` that involve a column which is marked as `made`. Those of low rank are kept first."""
    is_saturated = matrix.shape[1] >= len(matrix)  # then the columns are too many, and `check_rank` says so
    if is_saturated or not made.any():
        return {}
    order = None if ranks is None else np.argsort(ranks, kind="stable").tolist()
    return {at: parts for at, parts in combinations(matrix, order).items() if made[at] or parts[made].any()}


def remainder(within: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The columns less their effects, with exact zeros where only rounding is left."""
    return within * (np.abs(within).max(axis=0) > 1e-13 * np.abs(columns).max(axis=0))


def notice(dropped: dict[int, np.ndarray], names: Sequence[str], effects: str = "") -> str:
    """What `redundant` found, in words. `effects` names any that were removed from the columns."""
    alone = f"absorbed by the {effects}" if effects else "no row has this combination"
    causes = [
        f"{names[at]} ({f'a combination of {examples(np.array(names)[parts != 0], 3)}' if parts.any() else alone})"
        for at, parts in dropped.items()
    ]
    return (
        f"Dropped as redundant{f' given the {effects}' if effects else ''}: {examples(causes)}. The other terms carry "
        "what these would have, so read their coefficients with that in mind."
    )


def check_rank(matrix: np.ndarray, names: Sequence[str], spare: int = 2) -> None:
    """Refuse collinear columns by name, and fewer than `spare` more rows than columns."""
    n, k = matrix.shape
    if n < k + spare:
        raise BayesMexError(f"{n:,} observations are too few for {k:,} terms. Use fewer terms or more data.")
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.einsum("ij,ij->j", matrix, matrix)
    if (huge := ~np.isfinite(squares)).any():
        raise BayesMexError(f"{examples(np.array(names)[huge])} is too large to compute with. Rescale it.")
    if (squares == 0).any():
        raise BayesMexError(f"{examples(np.array(names)[squares == 0])} is zero in every row. Remove it.")
    for at, parts in combinations(matrix).items():
        raise BayesMexError(
            f"The regressors are collinear: {names[at]} is a combination of "
            f"{examples(np.array(names)[parts != 0], 10)}. Remove one of these terms."
        )
