"""The panels' plain models: the shared equation, with their own priors."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_mex.backend.builder import Builder
from bayes_mex.backend.direct import Direct
from bayes_mex.backend.ops.python import holds, with_gradient
from bayes_mex.components.draws import Draws
from bayes_mex.components.start import Start
from bayes_mex.numerics.algebra import Algebra
from bayes_mex.specifications.dynamic_panel import priors
from bayes_mex.specifications.dynamic_panel.adjustment import GeneralAdjustment, SpectralAdjustment
from bayes_mex.specifications.dynamic_panel.anchor import Anchor
from bayes_mex.specifications.dynamic_panel.engine import PanelEngine
from bayes_mex.specifications.dynamic_panel.transition import ERROR


class PanelDirect(Direct):
    def __init__(self, engine: PanelEngine, start: Start) -> None:
        super().__init__(engine.sampled, start)
        self.engine = engine

    def add_priors(self, values: Any, xp: Algebra) -> None:
        priors.add_period_prior(self.engine, values, xp)


class DynamicDirect(PanelDirect):
    def __init__(self, anchor: Anchor) -> None:
        super().__init__(anchor.engine, anchor.start)
        self.anchor = anchor

    def build(self, builder: Builder) -> Any:
        if self.anchor.stationary:
            priors.add_stationary_coefficient(self.anchor.engine, builder, self.anchor.limit)
        return super().build(builder)

    def check(self, draws: Draws) -> tuple[float, Self | None]:
        tighter = self.anchor.tightened(draws)
        return 0.0, None if tighter is None else type(self)(tighter)

    def add_priors(self, values: Any, xp: Algebra) -> None:
        super().add_priors(values, xp)
        if not self.anchor.adjusted:
            return
        engine, is_plain = self.anchor.engine, not isinstance(values, Builder)
        adjustment, theta = engine.adjustment, priors.whole_theta(engine, values, xp)
        if isinstance(adjustment, SpectralAdjustment):
            value = priors.spectral_adjustment(adjustment, pt.stack(theta), xp)
        else:
            assert isinstance(adjustment, GeneralAdjustment)
            value = with_gradient(adjustment.with_gradient, theta[:ERROR])
        priors.add_adjustment(self.anchor, value, xp, watched=not is_plain)
        priors.add_widening(self.anchor, values, xp)
        if self.anchor.stationary and is_plain:
            pm.Potential(
                "stationarity_prior", pt.switch(self._is_stationary(values, theta, xp), 0.0, -np.inf)
            )

    def _is_stationary(self, values: Any, theta: list[Any], xp: Algebra) -> Any:
        engine = self.anchor.engine
        if engine.transition.shared:
            low, high = priors.stationary_interval(engine, values, xp)
            return (low < values[engine.names[0]]) & (values[engine.names[0]] < high)
        return holds(lambda point: engine.dynamics.radius(point[None]) < 1, theta)
