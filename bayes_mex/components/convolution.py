"""BYM2 (Riebler et al. 2016): a field of variance one, of which the share `mixing` is spatially smooth.

The smooth part is an intrinsic autoregression. As in Freni-Sterrantino, Ventrucci and Rue (2018), it sums to
zero and is scaled in each connected component by itself, and an island's is standard normal. With Q its
precision, the field has the covariance C = (1 − mixing) I + mixing Q⁻.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.csgraph
from scipy.special import expit, exprel

from bayes_mex.components.priors import Parameter, SharePrior
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.chebyshev import nodes
from bayes_mex.numerics.cholesky import Cholesky, Pattern

RIDGE = (
    1e-6  # added to Q where it must be invertible; the constraints remove the directions that it matters in
)
_EDGE = 1e-9  # how close to 0 and 1 the mixing is taken


def _symmetric(matrix: Sparse, role: str) -> Sparse:
    """Symmetric weights as they are. Those whose rows are scaled lists of neighbours count as those lists."""
    size, links = abs(matrix).max(), (matrix != 0).astype(float)
    if matrix.nnz == 0 or matrix.data.min() < 0:
        raise BayesMexError(f"process='bym2' needs links, none negative, in the weights of {role}.")
    if abs(matrix - matrix.T).max() <= 1e-9 * size:
        return matrix
    means = matrix.sum(axis=1) / np.maximum(links.sum(axis=1), 1)
    is_list = abs(matrix - scipy.sparse.diags_array(means) @ links).max() <= 1e-4 * size
    if is_list and not (links != links.T).nnz:
        return links
    raise BayesMexError(
        f"process='bym2' needs mutual neighbours with equal weights both ways, and the weights of {role} are not "
        "symmetric. Pass them before normalising, or bm.Weights(w.sparse + w.sparse.T, w.ids), or use process='sar'."
    )


class Convolution:
    """`precision` is Q. `sums` has a row of length one for each sum that is zero."""

    def __init__(self, matrix: Sparse, role: str) -> None:
        self.name, self.n = f"mixing_{role}", matrix.shape[0]
        links = _symmetric(matrix, role)
        self.is_listed = links is not matrix
        _, first, component, sizes = np.unique(
            scipy.sparse.csgraph.connected_components(links, directed=False)[1],
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        members = scipy.sparse.csr_array((sizes[component] ** -0.5, (component, np.arange(self.n))))
        self.sums, self._sizes = members[sizes > 1], sizes[sizes > 1]
        self._level_shares = self.sums.power(2).sum(axis=0)
        self._is_island, self._pattern = sizes[component] == 1, Pattern(links)
        # Tying one unit of each component to zero changes only the component's level.
        self._pins = scipy.sparse.diags_array(np.bincount(first, minlength=self.n).astype(float))
        laplacian = scipy.sparse.csgraph.laplacian(links / links.data.mean())
        variances = self._centred_variances(self._factor(laplacian + self._pins))
        scales = np.exp(np.bincount(component, np.log(variances)) / sizes)[component]
        self.variances = variances / scales
        self.precision = scipy.sparse.csr_array(
            scipy.sparse.diags_array(scales) @ laplacian + scipy.sparse.diags_array(1.0 * self._is_island)
        )

    def _factor(self, matrix: Sparse) -> Cholesky:
        return Cholesky(self._pattern, self._pattern.entries(matrix))

    @cached_property
    def differences(self) -> Sparse:
        """A root of Q, with a row for each link and each island."""
        links, identity = (
            scipy.sparse.triu(self.precision, 1, "coo"),
            scipy.sparse.eye_array(self.n, format="csr"),
        )
        steps = scipy.sparse.diags_array(np.sqrt(-links.data)) @ (identity[links.row] - identity[links.col])
        return scipy.sparse.vstack([steps, identity[self._is_island]], format="csr")

    def centred(self, columns: Array) -> Array:
        return columns - self.sums.T @ (self.sums @ columns)

    def _centred_variances(self, pinned: Cholesky) -> Array:
        with_mean = pinned.solve(self._level_shares[:, None])[:, 0]
        return pinned.variances - with_mean - self.centred(with_mean)

    @cached_property
    def _pinned(self) -> Cholesky:
        return self._factor(self.precision + self._pins @ scipy.sparse.diags_array(1.0 - self._is_island))

    @cached_property
    def logdet(self) -> float:
        """Of Q, among the fields that meet the constraints."""
        return self._pinned.logdet + float(np.log(self._sizes).sum())

    def draw(self, mixing: Array, rng: np.random.Generator) -> Array:
        """A column for each value."""
        own, shocks = rng.standard_normal((2, self.n, len(mixing)))
        return np.sqrt(1 - mixing) * own + np.sqrt(mixing) * self.centred(self._pinned.colour(shocks))

    # The field's own law. With M = (1 − mixing) Q + mixing I, C⁻¹ is M⁻¹ Q but for the components' levels.

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        return self._pattern.entries(self.precision), self._pattern.entries(scipy.sparse.eye_array(self.n))

    def _mixed(self, mixing: float) -> Cholesky:
        smooth, identity = self._parts
        return Cholesky(self._pattern, (1 - mixing) * smooth + mixing * identity)

    def _log_volume(self, mixing: float, mixed: Cholesky) -> tuple[float, float]:
        """log det C among the fields that meet the constraints, and its derivative."""
        smooth, identity = self._parts
        slope = mixed.inverse @ ((2 - identity) * (identity - smooth)) - len(self._sizes) / mixing
        return mixed.logdet - len(self._sizes) * math.log(mixing) - self.logdet, float(slope)

    def _pull(self, mixing: float, mixed: Cholesky, columns: Array) -> Array:
        levels = columns - self.centred(columns)
        return self.centred(mixed.solve(self.precision @ columns)) + levels / (1 - mixing)

    def conditionals(self, mixing: float, field: Array) -> tuple[Array, Array]:
        """C⁻¹ times a field, and the diagonal of C⁻¹."""
        mixing = min(max(mixing, _EDGE), 1 - _EDGE)
        mixed = self._mixed(mixing)
        diagonal = (1 - mixing * mixed.variances + self._level_shares) / (1 - mixing)
        return self._pull(mixing, mixed, field[:, None])[:, 0], diagonal

    def log_density(self, point: Array) -> tuple[float, Array]:
        """Of the field `point[1:]` at the mixing `point[0]`, with the gradient."""
        if not 0 <= point[0] <= 1:
            return -math.inf, np.zeros(len(point))
        mixing, field, count = min(max(point[0], _EDGE), 1 - _EDGE), point[1:, None], len(self._sizes)
        mixed = self._mixed(mixing)
        volume, slope = self._log_volume(mixing, mixed)
        pull = self._pull(mixing, mixed, field)[:, 0]
        smooth = self.centred(mixed.solve(self.centred(field)))[:, 0]
        value = volume + count * math.log1p(-mixing) + pull @ point[1:] + self.n * math.log(2 * math.pi)
        return -value / 2, -np.r_[(slope - count / (1 - mixing) - pull @ (smooth - pull)) / 2, pull]

    # The penalised-complexity prior.

    def _distance(self, mixing: float) -> tuple[float, float]:
        """From the independent field, as the root of twice the Kullback-Leibler divergence; and its derivative."""
        volume, slope = self._log_volume(mixing, self._mixed(mixing))
        excess = self.variances.sum() - (self.n - len(self._sizes))
        distance = math.sqrt(max(mixing * excess - volume, 1e-300))
        return distance, (excess - slope) / (2 * distance)

    def _prior_density(self, share: float, probability: float) -> tuple[float, ...]:
        """The distance is exponential, up to that of the smooth field, with P(mixing < share) = probability.

        The components' levels are left out, since they would put a part of the mass at a mixing of exactly one.
        """
        near, furthest = self._distance(share)[0], self._distance(1.0)[0]

        def excess(rate: float) -> float:
            return near * exprel(-rate * near) / (furthest * exprel(-rate * furthest)) - probability

        rate = scipy.optimize.brentq(excess, -500 / furthest, 500 / near)
        points = expit(nodes(0.0, SharePrior.REACH, SharePrior.NODES))
        distances, slopes = np.transpose([self._distance(float(point)) for point in points])
        return tuple(np.log(np.maximum(slopes, 1e-300)) - rate * distances)

    @cached_property
    def default(self) -> Parameter:
        return Parameter(SharePrior("PC", (0.5, 2 / 3), self._prior_density), (0.0, 1.0))
