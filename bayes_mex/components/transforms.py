"""The families of transformations h(y; λ). Each acts on `logs`, a logarithm of y that does not depend on λ."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes_mex.numerics.arrays import Array


def _nonzero(power: Any) -> Any:
    """The formulas below are exact to rounding at any other λ, however small."""
    return np.where(power == 0, 1e-100, power)


def _power(logs: Any, power: Any) -> Array:
    power = _nonzero(power)
    return np.expm1(power * logs) / power


def _root(values: Array, power: Any) -> Array:
    power = _nonzero(power)
    return np.log1p(power * values) / power


class BoxCox:
    """(y^λ − 1) / λ for positive y (Box and Cox 1964)."""

    title = "Box-Cox"
    positive = True  # whether y must be
    even = False  # whether λ and −λ give the same transformation

    def logs(self, y: Array) -> Array:
        return np.log(y)

    def original(self, logs: Array) -> Array:
        return np.exp(logs)

    def apply(self, logs: Any, power: Any) -> Array:
        return _power(logs, power)

    def change(self, logs: Array, reference: float, power: float) -> Array:
        """h(y) − h(reference), without the cancellation where h levels off."""
        return np.exp(power * reference) * _power(logs - reference, power)

    def invert(self, values: Array, power: Any) -> Array:
        """The logs at which h takes these values."""
        return _root(values, power)

    def log_slope(self, logs: Any, power: Any) -> Array:
        """log dh/dy."""
        return (power - 1) * logs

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

    def logs(self, y: Array) -> Array:
        return np.sign(y) * np.log1p(np.abs(y))

    def original(self, logs: Array) -> Array:
        return np.sign(logs) * np.expm1(np.abs(logs))

    def apply(self, logs: Any, power: Any) -> Array:
        return _power(logs, power - 2.0 * (logs < 0))

    def change(self, logs: Array, reference: float, power: float) -> Array:
        near = super().change(logs, reference, power - 2.0 * (reference < 0))
        same = (logs < 0) == (reference < 0)
        return (
            near
            if same.all()
            else np.where(same, near, self.apply(logs, power) - self.apply(reference, power))
        )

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

    def apply(self, logs: Any, power: Any) -> Array:
        power = _nonzero(power)
        return np.sinh(power * logs) / power

    def change(self, logs: Array, reference: float, power: float) -> Array:
        return self.apply(logs, power) - self.apply(reference, power)

    def invert(self, values: Array, power: Any) -> Array:
        power = _nonzero(power)
        return np.arcsinh(power * values) / power

    def log_slope(self, logs: Any, power: Any) -> Array:
        return np.logaddexp(power * logs, -power * logs) - np.log(2) - logs

    def limits(self, power: Any) -> tuple[Array, Array]:
        return np.full(np.shape(power), -np.inf), np.full(np.shape(power), np.inf)

    def mixture(self, reference: float) -> tuple[float, float]:
        return 0.5, 0.0


TRANSFORMS = {"boxcox": BoxCox(), "yeojohnson": YeoJohnson(), "dualpower": DualPower()}
