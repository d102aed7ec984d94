"""Links among the units that agree on traits, and observed weights predicted from that agreement.

Traits are integer codes, traits by units. A pair's pattern has bit k set if the two agree on trait k.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.errors import BayesMexError, examples, warn
from bayes_mex.numerics.arrays import Array, Sparse

_MOST_LINKS = 200_000_000
_MOST_PREDICTED = 50_000_000
_MOST_TRAITS = 8


def _cells(traits: Array) -> Array:
    """One code for the units that agree on all of these traits."""
    cells = np.zeros(traits.shape[1], dtype=np.int64)
    for codes in traits:
        cells = pd.factorize(cells * (codes.max(initial=0) + 1) + codes)[0]
    return cells


def _pair_count(cells: Array) -> int:
    sizes = np.bincount(cells)
    return int(sizes @ (sizes - 1))


def _within(cells: Array) -> Sparse:
    member = scipy.sparse.csr_array((np.ones(len(cells)), (np.arange(len(cells)), cells)))
    return member @ member.T - scipy.sparse.eye_array(len(cells))


def shared_links(traits: Array) -> Sparse:
    """Binary links among the units that agree on every trait."""
    if (links := _pair_count(cells := _cells(traits))) > _MOST_LINKS:
        raise BayesMexError(
            f"These traits would make {links:,} links ({links * 12e-9:.0f} GB). Add a finer trait."
        )
    return _within(cells)


def _bits(pattern: int, count: int) -> Array:
    return (pattern >> np.arange(count)) % 2 == 1


def _link_patterns(traits: Array, matrix: Sparse) -> Array:
    patterns = np.zeros(matrix.nnz, dtype=np.uint8)
    for bit, codes in enumerate(traits):
        patterns[codes.repeat(np.diff(matrix.indptr)) == codes[matrix.indices]] += 1 << bit
    return patterns


def _pattern_counts(traits: Array) -> Array:
    """The ordered pairs of each pattern, by inclusion and exclusion, so that no pair is visited."""
    every = np.arange(2 ** len(traits))
    counts = np.array([_pair_count(_cells(traits[_bits(pattern, len(traits))])) for pattern in every])
    for bit in 1 << np.arange(len(traits)):
        without = every[every & bit == 0]
        counts[without] -= counts[without | bit]
    return counts


def predicted_links(names: Sequence[str], periods: Sequence[tuple[Array, Sparse]]) -> list[Sparse]:
    """For each period's traits and observed weights: the mean weight, over all periods, of each pair's pattern.

    That is least squares on the indicators of agreement and all their products. It has no intercept, which
    would link everyone to everyone.
    """
    if len(names) > _MOST_TRAITS:
        raise BayesMexError(f"project takes at most {_MOST_TRAITS} traits, not {len(names)}. Leave some out.")
    every = np.arange(2 ** len(names))
    counts = np.sum([_pattern_counts(traits) for traits, _ in periods], axis=0)
    patterns = np.concatenate([_link_patterns(traits, matrix) for traits, matrix in periods])
    totals = np.bincount(patterns, np.concatenate([matrix.data for _, matrix in periods]), len(every))
    means = np.where(every > 0, totals / np.maximum(counts, 1), 0.0)
    if not len(linked := np.flatnonzero(means)):
        raise BayesMexError(
            f"No linked pair in project agrees on any of {examples(names, _MOST_TRAITS)}, so these traits predict "
            "no link. Choose traits that linked units share."
        )
    includes = every[:, None] & linked == linked
    if (links := int(counts[includes.any(axis=1)].sum())) > _MOST_PREDICTED:
        widest = _bits(linked[counts[linked].argmax()], len(names))
        raise BayesMexError(
            f"project would make {links:,} links, and the limit is {_MOST_PREDICTED:,}. Most join units that agree "
            f"only on {examples(np.array(names)[widest], _MOST_TRAITS)}. Leave that out, or join it with a finer "
            "trait in one column."
        )
    if len(linked) ** 2 > (observed := np.count_nonzero(patterns)):
        warn(
            f"project fits {len(linked):,} mean weights to {observed:,} links, so the proxy partly copies the "
            "observed network, and its dependence on the errors. Use fewer traits."
        )
    least = linked[includes[linked].sum(axis=1) == 1]  # every other linked pattern includes one of these
    matrices = []
    for traits, _ in periods:
        first, *others = (_within(_cells(traits[_bits(pattern, len(names))])) for pattern in least)
        matrix = scipy.sparse.csr_array(sum(others, first))
        matrix.data = means[_link_patterns(traits, matrix)]
        matrix.eliminate_zeros()
        matrices.append(matrix)
    return matrices
