"""Leave-one-out densities of a panel whose unit effects are integrated out under a flat prior.

Let h_t = R'R u_t for the disturbances u less their unit means. An outcome enters its own period's equation
through S and the next one's through A, so σ² g_t = S' h_t − A' h_{t+1}. All of these are polynomials in the
parameters, whose coefficients are computed once.
"""

from __future__ import annotations

import numpy as np

from bayes_mex.errors import warn
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.chebyshev import tabulate_over
from bayes_mex.numerics.probing import other_signs
from bayes_mex.results.conditional import Conditionals
from bayes_mex.specifications.dynamic_panel.layout import Layout
from bayes_mex.specifications.dynamic_panel.transition import ERROR, LAG, SPACE_TIME, Transition

_ACCURACY = 1e-9


def _compressed(weights: Array) -> tuple[Array, Array]:
    """weights ≈ left @ right with few columns in `left`: the draws vary in few directions that matter."""
    left, sizes, right = np.linalg.svd(weights, full_matrices=False)
    keep = sizes > _ACCURACY * sizes[0]
    return left[:, keep] * sizes[keep], right[keep]


class _Expansion:
    """S and A over the range of the draws, as weights on a few fixed matrices."""

    def __init__(self, transition: Transition, theta: Array, dynamic: bool) -> None:
        self.transition, self.dynamic = transition, dynamic
        low, high = theta.min(axis=0), theta.max(axis=0)
        self.centre, self.half = (low + high) / 2, (high - low) / 2
        shifts = (theta - self.centre) / np.where(self.half > 0, self.half, 1)
        self.sizes, self.mixes, self.weights = {}, {}, {}
        for which in (LAG, SPACE_TIME)[: 1 + dynamic]:
            terms = self._terms(which, other_signs(transition.n)[:, None], False)
            self.sizes[which] = np.array([np.linalg.norm(term) + 1e-300 for term in terms])
            powers = np.vander(shifts[:, which], len(terms) - (which == SPACE_TIME), increasing=True)
            if which == SPACE_TIME:
                powers = np.column_stack([theta[:, 0] - transition.sign, transition.sign * powers])
            self.weights[which], mix = _compressed(powers * self.sizes[which] / self.sizes[which][0])
            self.mixes[which] = mix * self.sizes[which][0] / self.sizes[which]

    def _terms(self, which: int, x: Array, transpose: bool) -> list[Array]:
        series = self.transition.series(which, self.centre[which], self.half[which], x, transpose)
        return [x, *series] if which == SPACE_TIME else series

    def of(self, which: int, x: Array, transpose: bool = False) -> Array:
        """The fixed matrices of S (LAG) or A (SPACE_TIME) times x, along a new last axis."""
        return np.stack(self._terms(which, x, transpose), axis=-1) @ self.mixes[which].T


def panel_conditionals(
    layout: Layout, order: Array, transition: Transition, theta: Array, beta: Array, sigma: Array
) -> Conditionals:
    """`order` has the cell of each row of the table."""
    n, count = layout.regressors.shape[:2]
    expansion = _Expansion(transition, theta, bool(layout.initial))
    parts, unit = list(expansion.weights), float(sigma.mean())
    sides = np.column_stack(list(expansion.weights.values()))
    current = np.arange(sides.shape[1]) < expansion.weights[LAG].shape[1]

    def within(x: Array) -> Array:
        return (x - x.mean(axis=1, keepdims=True)) / unit

    columns = [expansion.of(LAG, within(layout.y[:, layout.initial :]))]
    if layout.initial:
        columns.append(-expansion.of(SPACE_TIME, within(layout.y[:, :-1])))
    flat = np.concatenate([*columns, -within(layout.regressors)], axis=2).reshape(n * count, -1)
    # The disturbances are small differences of these columns, so compress them and not the weights alone.
    basis, triangle = np.linalg.qr(flat)
    weights, mix = _compressed(np.column_stack([sides, beta]) @ triangle.T)
    disturbances = (basis @ mix.T).reshape(n, count, -1)

    def pulls(point: Array) -> Array:
        h = transition.apply(ERROR, point[0], transition.apply(ERROR, point[0], disturbances), True)
        blocks = [expansion.of(LAG, h, True)]
        if layout.initial:
            blocks.append(-expansion.of(SPACE_TIME, np.pad(h[:, 1:], [(0, 0), (0, 1), (0, 0)]), True))
        return np.concatenate(blocks, axis=-1).reshape(n * count, -1)

    def products(point: Array, signs: Array | None = None) -> Array:
        """diag(L' R'R M) for each pair of fixed matrices."""
        total = np.zeros((n, len(current), len(current)))
        for block in transition.probes.blocks(signs) if transition.filters else [np.ones((n, 1))]:
            whitened = transition.apply(ERROR, point[0], block, True)
            rows = np.concatenate([expansion.of(which, whitened, True) for which in parts], axis=-1)
            total += rows.transpose(0, 2, 1) @ rows
        return total.reshape(n, -1)

    errors = theta[:, [ERROR]]
    if transition.filters and not transition.probes.exact:
        one, two = (products(errors.mean(axis=0), signs) for signs in (None, other_signs(n)))
        if (error := np.linalg.norm(one - two) / np.linalg.norm(one + two) * 2**0.5) > 1e-3:
            warn(
                f"In this large, tangled network the leave-one-out variances are approximate, to {error:.2%}."
            )
    pull_table = tabulate_over(pulls, errors, 1e-7 / np.sqrt(n * count))
    product_table = tabulate_over(products, errors, 1e-8)
    # The weight of each pair in diag P: in an earlier period, and in the last one, which has no successor.
    shares = np.where(np.equal.outer(current, current), 1 - 1 / count, 1 / count).ravel()
    shares = np.stack([shares, shares * np.outer(current, current).ravel()])

    def moments(rows: Array) -> tuple[Array, Array]:
        cells = order[rows]
        last = (cells % count == count - 1).astype(int)
        g, precision = np.empty((2, len(sigma), len(rows)))
        for out, table, factors, values in (
            (g, pull_table, weights * unit, pull_table.flat[:, cells]),
            (precision, product_table, sides, product_table.flat[:, cells // count] * shares[last]),
        ):
            coefficients = np.moveaxis(values, 1, 2).reshape(-1, len(rows))
            for part in chunks(len(sigma), len(coefficients)):
                joint = np.einsum("da,db,dc->dabc", table.basis(errors[part]), factors[part], sides[part])
                out[part] = joint.reshape(len(joint), -1) @ coefficients / sigma[part, None] ** 2
        return g, precision

    return Conditionals(moments)
