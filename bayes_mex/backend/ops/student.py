"""The sum in a Student-t log-likelihood as one PyTensor operation, which compiles and runs faster than its parts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_mex.backend.ops.kernel import KernelOp
from bayes_mex.numerics.arrays import Array


def _log_sum(
    columns: Array, lag: Array, error: Array, offsets: Array, scale: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Σ log(1 + ε² / scale), and its gradient in the last four arguments.

    The errors are weights @ `columns`, with the weights of an `ErrorSeries`: each of error[1:] times
    (lag[1:], `offsets`). `lag` may go on past its polynomials.
    """
    width = len(columns) // (len(error) - 1)
    first_offset = width - len(offsets)
    plain, weights = np.empty(width), np.empty(len(columns))
    for j in range(width):
        plain[j] = lag[1 + j] if j < first_offset else offsets[j - first_offset]
        for i in range(len(error) - 1):
            weights[i * width + j] = error[1 + i] * plain[j]

    pulls = np.dot(weights, np.ascontiguousarray(columns))
    inverse, logs, product, shares = 1.0 / scale.item(), 0.0, 1.0, 0.0
    for row in range(len(pulls)):
        square = pulls[row] * pulls[row] * inverse
        shrink = 1.0 / (1.0 + square)
        pulls[row] *= 2.0 * inverse * shrink
        shares += square * shrink
        product *= 1.0 + square
        if product > 1e100:  # one logarithm serves many rows
            logs, product = logs + math.log(product), 1.0
    d_weights = np.dot(np.ascontiguousarray(columns), pulls)

    total, d_scale = np.empty(()), np.empty(())
    total[()], d_scale[()] = logs + math.log(product), -shares * inverse
    d_lag, d_error, d_offsets = np.zeros(len(lag)), np.zeros(len(error)), np.zeros(len(offsets))
    for j in range(width):
        for i in range(len(error) - 1):
            d_error[1 + i] += d_weights[i * width + j] * plain[j]
            if j < first_offset:
                d_lag[1 + j] += d_weights[i * width + j] * error[1 + i]
            else:
                d_offsets[j - first_offset] += d_weights[i * width + j] * error[1 + i]
    return total, d_lag, d_error, d_offsets, d_scale


class LogSum(KernelOp):
    kernel = staticmethod(_log_sum)
    dimensions = (0, 1, 1, 1, 0)

    def gradients(
        self, given: Mapping[str, Any], outputs: Sequence[Any], weights: Sequence[Any]
    ) -> Mapping[str, Any]:
        names = ("lag", "error", "offsets", "scale")
        return {name: weights[0] * slope for name, slope in zip(names, outputs[1:], strict=True)}
