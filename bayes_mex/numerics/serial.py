"""The moment of serial correlation in a panel with unit effects."""

from __future__ import annotations

import numpy as np

from bayes_mex.numerics.arrays import Array


def serial_terms(residuals: Array) -> tuple[Array, float]:
    """Each unit's moment, which has mean zero without serial correlation, and what their sum is a share of.

    `residuals` is periods by units, with NaN for a gap. Among T residuals less their mean, a product of two
    has the mean −Σ e² / (T (T − 1)). With two periods that is the product itself, so a unit needs three.
    """
    present = ~np.isnan(residuals)
    counts, values = present.sum(axis=0), np.nan_to_num(residuals)
    values = (values - values.sum(axis=0) / np.maximum(counts, 1)) * (present & (counts > 2))
    pairs, variances = (
        (present[1:] & present[:-1]).sum(axis=0),
        (values**2).sum(axis=0) / np.maximum(counts - 1, 1),
    )
    terms = (values[1:] * values[:-1]).sum(axis=0) + pairs * variances / np.maximum(counts, 1)
    return terms, float(variances @ (pairs * (1 - 2 / np.maximum(counts, 2))))
