"""The regressors and the outcome as functions of λ, on a standardised scale.

h(y; λ) grows like the typical y to the power λ, and β and σ with it. So every column is measured from
a typical value, if there is an intercept to absorb that, and divided by its root mean square at that λ.
Estimation, default priors and sampling all use this scale; results are on the natural one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.components.transforms import BoxCox
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import tabulate_over


@dataclass(frozen=True)
class Scaling:
    """natural column = centre + scale · standardised column, with the outcome last on the last axis.

    It holds arrays, or variables of a graph.
    """

    centre: Any
    scale: Any
    intercept: Any  # 1 at the intercept, if there is one

    @property
    def unit(self) -> Any:
        """The natural standard deviation that a standardised one of 1 stands for."""
        return self.scale[..., -1]

    @property
    def factors(self) -> Any:
        """The same for each slope."""
        return self.unit[..., None] / self.scale[..., :-1]

    def natural(self, beta: Any) -> Any:
        slopes = beta * self.factors
        return slopes + self._shift(slopes)

    def standardized(self, beta: Any) -> Any:
        return (beta - self._shift(beta)) / self.factors

    def only(self, chosen: Array, xp: Algebra = NUMERIC) -> Scaling:
        """The scaling of the chosen coefficients. The others keep their values, and still move the intercept."""
        scale = xp.where(np.append(chosen, True), self.scale, self.unit[..., None])
        return Scaling(self.centre, scale, self.intercept * chosen)

    def _shift(self, beta: Any) -> Any:
        carried = (beta * self.centre[..., :-1]).sum(axis=-1)
        return self.intercept * (self.centre[..., -1] - carried)[..., None]


def check_domain(transform: BoxCox, values: Array, name: str, labels: pd.Index, argument: str) -> None:
    """`argument` is the one that chooses this variable's family."""
    if transform.positive and (bad := values <= 0).any():
        raise BayesMexError(
            f"The {transform.title} transformation needs positive values, but {name} is zero or negative "
            f"in {bad.sum():,} rows: {examples([f'({label})' for label in labels[bad]])}. Use "
            f"{argument}='yeojohnson' (Yeo-Johnson), which takes any value."
        )


class Transformation:
    """The columns `raw`: the regressors, then the outcome.

    `transform` is the outcome's family, and `regressor_transform` that of the transformed regressors.
    `free` maps a column to the index of its λ among `names`, and `fixed` to its given λ.
    """

    def __init__(
        self,
        raw: Array,
        transform: BoxCox,
        regressor_transform: BoxCox,
        names: Sequence[str],
        free: Mapping[int, int],
        fixed: Mapping[int, float],
        intercept: Array,
    ) -> None:
        self.raw, self.intercept = raw, intercept
        self.transform, self.regressor_transform = transform, regressor_transform
        self.names, self.free, self.fixed = list(names), free, fixed
        self.n, self.k = raw.shape[0], raw.shape[1] - 1
        self.powers = len(names)
        self.logs = {at: self.family(at).logs(raw[:, at]) for at in (*free, *fixed)}
        self.reference = {at: float(logs.mean() * intercept.sum()) for at, logs in self.logs.items()}
        self.means = raw.mean(axis=0) * intercept.sum() * np.r_[1 - intercept, 1]
        self._constant = {
            at: self._standardize(at, fixed.get(at)) for at in range(self.k + 1) if at not in free
        }

    def family(self, at: int) -> BoxCox:
        return self.transform if at == self.k else self.regressor_transform

    @cached_property
    def even(self) -> Array:
        """For each λ, whether −λ gives the same model. That takes an even family in all of its columns."""
        even = np.ones(self.powers, dtype=bool)
        for at, index in self.free.items():
            even[index] &= self.family(at).even
        return even

    def _standardize(self, at: int, power: float | None) -> Array:
        if power is None:
            values, slope = self.raw[:, at] - self.means[at], 0.0
        else:
            values = self.family(at).change(self.logs[at], self.reference[at], power)
            slope = self.transform.log_slope(self.logs[at], power).mean() if at == self.k else 0.0
        log_scale = 0.5 * np.log(values @ values / self.n)
        return np.concatenate([values * np.exp(-log_scale), [log_scale, slope - log_scale]])

    def column(self, at: int, powers: Array) -> Array:
        """The standardised values, then the log of their scale, then (for the outcome) the mean log-Jacobian."""
        return self._standardize(at, powers[self.free[at]]) if at in self.free else self._constant[at]

    def at(self, powers: Array) -> Array:
        """Every `column`, as rows."""
        return np.array([self.column(at, powers) for at in range(self.k + 1)])

    def power(self, at: int, powers: Array) -> Array:
        """A transformed column's λ, for one vector of the parameters or a row for each draw."""
        return powers[..., self.free[at]] if at in self.free else np.full(powers.shape[:-1], self.fixed[at])

    @property
    def changing(self) -> list[int]:
        """The regressors that are transformed."""
        return [at for at in self.logs if at < self.k]

    def mean(self, regressors: Array, beta: Array, powers: Array) -> Array:
        """X(λ) β on the natural scale, draws by rows."""
        plain = np.delete(np.arange(self.k), self.changing)
        mean = beta[:, plain] @ regressors[:, plain].T
        for at in self.changing:
            logs = self.family(at).logs(regressors[:, at])
            mean += beta[:, [at]] * self.family(at).apply(logs, self.power(at, powers)[:, None])
        return mean

    def shifted(self, at: int, powers: Array, origin: Array, shift: Array, is_slope: bool) -> Array:
        """What a shift of a raw regressor adds to the transformed one, or with `is_slope` to first order."""
        family, power = self.family(at), self.power(at, powers)[:, None]
        if is_slope:
            return np.asarray(np.exp(family.log_slope(family.logs(origin), power)) * shift)
        with np.errstate(invalid="ignore", divide="ignore"):  # callers report what is undefined
            return np.asarray(
                family.apply(family.logs(origin + shift), power) - family.apply(family.logs(origin), power)
            )

    def outcome(self, powers: Array) -> Array:
        """h(y) on the natural scale, draws by rows."""
        return self.transform.apply(self.logs[self.k], self.power(self.k, powers)[:, None])

    def scalings(self, powers: Array) -> Scaling:
        """The scaling for each row of λs."""
        if len(powers) <= 200 or np.ptp(powers, axis=0).max(initial=0) > 3:
            return self.scaling(powers, np.array([self.at(row)[:, -2] for row in powers]))
        log_scales = tabulate_over(lambda row: self.at(row)[:, -2], powers, 1e-8)
        return self.scaling(powers, log_scales(powers))

    def scaling(self, powers: Array, log_scale: Array | None = None) -> Scaling:
        log_scale = self.at(powers)[:, -2] if log_scale is None else log_scale
        centre = np.zeros_like(log_scale) + self.means
        for at, reference in self.reference.items():
            centre[..., at] = self.family(at).apply(reference, self.power(at, powers))
        return Scaling(centre, np.exp(log_scale), self.intercept)

    @cached_property
    def steps(self) -> Array:
        """For each λ, a step for central differences: the columns change by a thousandth or less."""
        steps = np.full(self.powers, 1e-2)
        for at, index in self.free.items():
            reach = np.abs(self.logs[at] - (0 if self.family(at).even else self.reference[at])).max()
            steps[index] = min(steps[index], 1e-3 / reach)
        return steps

    @cached_property
    def bound(self) -> float:
        """The largest |λ| that is searched. Squares of the columns must not overflow."""
        return min(20.0, 200 / max(np.abs(logs).max() for logs in self.logs.values()))

    def derivatives(self, powers: Array, values: Array) -> tuple[Array, Array]:
        """The first two derivatives of each free `column` in its own λ, as rows, given `at(powers)`."""
        first, second = np.empty((2, len(self.free), self.n + 2))
        for row, (at, index) in enumerate(self.free.items()):
            above, below = self.column(at, powers + self.steps), self.column(at, powers - self.steps)
            first[row] = (above - below) / (2 * self.steps[index])
            second[row] = (above + below - 2 * values[at]) / self.steps[index] ** 2
        return first, second
