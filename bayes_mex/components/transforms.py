"""The families of transformations h(y; λ). Each acts on `logs`, a logarithm of y that does not depend on λ."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes_mex.numerics.algebra import NUMERIC, Algebra
from bayes_mex.numerics.arrays import Array


def _nonzero(power: Any) -> Any:
    """The formulas below are exact to rounding at any other λ, however small."""
    return np.where(power == 0, 1e-100, power)


def _root(values: Array, power: Any) -> Array:
    power = _nonzero(power)
    return np.log1p(power * values) / power


class BoxCox:
    """(y^λ − 1) / λ for positive y (Box and Cox 1964)."""

    title = "Box-Cox"
    positive = True  # whether y must be
    even = False  # whether λ and −λ give the same transformation

    def logs(self, y: Any, xp: Algebra = NUMERIC) -> Any:
        return xp.log(y)

    def original(self, logs: Array) -> Array:
        return np.exp(logs)

    def apply(self, logs: Any, power: Any, xp: Algebra = NUMERIC) -> Any:
        return xp.power_change(logs, power)

    def change(self, logs: Any, reference: float, power: Any, xp: Algebra = NUMERIC) -> Any:
        """h(y) − h(reference), without the cancellation where h levels off."""
        return xp.exp(power * xp.asarray(reference)) * xp.power_change(logs - reference, power)

    def invert(self, values: Array, power: Any) -> Array:
        """The logs at which h takes these values."""
        return _root(values, power)

    def log_slope(self, logs: Any, power: Any, xp: Algebra = NUMERIC) -> Any:
        """log dh/dy."""
        return (power - 1) * xp.asarray(logs)

    def limits(self, power: Any) -> tuple[Array, Array]:
        """The open interval of h's values."""
        edge = -1 / _nonzero(power)
        return np.where(power > 0, edge, -np.inf), np.where(power < 0, edge, np.inf)

    def mixture(self, reference: float) -> tuple[float, float]:
        """(w, a) with h(reference) = w B(λ + a) + (1 − w) B(−λ), for B the Box-Cox function of its log."""
        return 1.0, 0.0


class YeoJohnson(BoxCox):
    """Box-Cox of 1 + y, mirrored with the power 2 − λ below zero (Yeo and Johnson 2000)."""

    title = "Yeo-Johnson"
    positive = False

    def logs(self, y: Any, xp: Algebra = NUMERIC) -> Any:
        return xp.where(y < 0, -1.0, 1.0) * xp.log1p(abs(y))

    def original(self, logs: Array) -> Array:
        return np.sign(logs) * np.expm1(np.abs(logs))

    def apply(self, logs: Any, power: Any, xp: Algebra = NUMERIC) -> Any:
        return xp.power_change(logs, power - xp.asarray(2.0 * (logs < 0)))

    def change(self, logs: Any, reference: float, power: Any, xp: Algebra = NUMERIC) -> Any:
        near = super().change(logs, reference, power - xp.asarray(2.0 * (reference < 0)), xp)
        same_side = logs < 0 if reference < 0 else logs >= 0
        if isinstance(same_side, np.ndarray) and same_side.all():
            return near
        across_zero = self.apply(logs, power, xp) - self.apply(reference, power, xp)
        return xp.where(same_side, near, across_zero)

    def invert(self, values: Array, power: Any) -> Array:
        return _root(values, power - 2.0 * (values < 0))

    def limits(self, power: Any) -> tuple[Array, Array]:
        return super().limits(power - 2)[0], super().limits(power)[1]

    def mixture(self, reference: float) -> tuple[float, float]:
        return 1.0, -2.0 * (reference < 0)


class DualPower(BoxCox):
    """(y^λ − y^−λ) / 2λ for positive y, which covers the whole line (Yang 2006)."""

    title = "dual-power"
    even = True

    def apply(self, logs: Any, power: Any, xp: Algebra = NUMERIC) -> Any:
        return (xp.power_change(logs, power) + xp.power_change(logs, -power)) / 2

    def change(self, logs: Any, reference: float, power: Any, xp: Algebra = NUMERIC) -> Any:
        return self.apply(logs, power, xp) - self.apply(reference, power, xp)

    def invert(self, values: Array, power: Any) -> Array:
        power = _nonzero(power)
        return np.arcsinh(power * values) / power

    def log_slope(self, logs: Any, power: Any, xp: Algebra = NUMERIC) -> Any:
        logs = xp.asarray(logs)
        return xp.logaddexp(power * logs, -power * logs) - np.log(2) - logs

    def limits(self, power: Any) -> tuple[Array, Array]:
        return np.full(np.shape(power), -np.inf), np.full(np.shape(power), np.inf)

    def mixture(self, reference: float) -> tuple[float, float]:
        return 0.5, 0.0


TRANSFORMS = {"boxcox": BoxCox(), "yeojohnson": YeoJohnson(), "dualpower": DualPower()}
