"""What the static and the dynamic panel share: data, weights, prediction and leave-one-out densities."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.priors import Parameter, coefficient_defaults, scale_default, spatial_default
from bayes_mex.components.spillovers import Channel
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.weights.matching import align
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import check_choice
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import tabulate
from bayes_mex.numerics.filters import FILTERS
from bayes_mex.specifications.dynamic_panel.conditionals import panel_conditionals
from bayes_mex.specifications.dynamic_panel.layout import Layout, deviations, stacked
from bayes_mex.specifications.dynamic_panel.simulator import Simulator
from bayes_mex.specifications.dynamic_panel.transition import Transition
from bayes_mex.specifications.model import Model

if TYPE_CHECKING:
    from bayes_mex.backend.builder import Builder

_ROLES = ("lag", "space_time", "error")


class FixedEffectsPanel(Model):
    _initial: ClassVar[int]  # how many periods serve only as starting values

    def _bind(
        self,
        formula: str,
        data: Any,
        sources: Mapping[str, Any],
        priors: Mapping[str, Any] | None,
        **options: Any,
    ) -> None:
        check_choice("process", options["process"], tuple(FILTERS))
        kind = FILTERS[options["process"]]
        given = {role: Weights(source) for role, source in sources.items() if source is not None}
        self._spatial_names = [f"{kind.prefix}_{role}" for role in given]
        reserved = ["sigma", "beta", *self._spatial_names, *("tau", "persistence") * self._initial]
        unit, time, time_effects, missing = (options[k] for k in ("unit", "time", "time_effects", "missing"))
        self._layout = layout = Layout(
            formula, as_table(data), unit, time, self._initial, time_effects, missing, reserved
        )
        self._weights = {
            role: align(w, layout.all_units, layout.kept, f"{role.replace('_', '-')} weights")
            for role, w in given.items()
        }
        lag, space_time, error = (kind(self._weights[r].matrix) if r in given else None for r in _ROLES)
        self._transition = Transition(
            len(layout.units),
            lag,
            space_time,
            error,
            mess=options["process"] == "mess",
            dynamic=bool(self._initial),
        )
        self.terms = layout.terms
        super().__init__(layout.design, priors, **given, **options)

    def _theta(self, draws: Draws) -> Array:
        """θ, a row for each draw."""
        return self._transition.whole(draws.matrix(self._spatial_names))

    @property
    def _equation(self) -> str:
        transition, mess = self._transition, self._transition.mess
        left = ("exp(alpha_lag W₁) y_t" if mess else "(I − rho_lag W₁) y_t") if transition.lag else "y_t"
        past = "persistence y_{t−1} + " * self._initial
        if transition.space_time:
            matrix = "tau I + exp(alpha_space_time W₂)" if mess else "persistence I + rho_space_time W₂"
            past = f"({matrix}) y_{{t−1}} + "
        effects = "μ + λ_t" if self._layout.period_terms else "μ"
        errors = f"u_t, {'exp(alpha_error W₃)' if mess else '(I − rho_error W₃)'} u_t = ε_t"
        return f"{left} = {past}X_t β + {effects} + {errors if transition.error else 'ε_t'}"

    def _describe(self) -> dict[str, str]:
        layout = self._layout
        first, last = layout.periods[[0, -1]].astype(str)
        start = ", the first as starting values" if self._initial else ""
        facts = {
            "Model": self._equation,
            "Formula": self._design.formula.text,
            "Panel": f"{len(layout.units):,} units, {len(layout.periods)} periods ({first} to {last}{start})",
        }
        return facts | {
            f"{r.replace('_', '-').capitalize()} weights": str(w) for r, w in self._weights.items()
        }

    def _default_parameters(self) -> dict[str, Parameter]:
        layout, transition = self._layout, self._transition
        y = deviations(layout.y[:, self._initial :]).ravel()
        parameters = coefficient_defaults(y, stacked(deviations(layout.regressors)), self.terms)
        for name, at in zip(self._spatial_names, transition.filters, strict=True):
            parameters[name] = spatial_default(transition.scales[at], transition.bounds[at])
        return parameters | {"sigma": scale_default(np.sqrt(np.mean(y * y)))}

    def _period_prior(self, builder: Builder) -> None:
        """Scale the period effects' flat prior by |R 1|, as Jeffreys's rule does.

        Integrating them out would otherwise pull the error parameter, once for each period, away from
        the estimate, and the lag parameter with it in the other direction.
        """
        import pymc as pm
        import pytensor.tensor as pt

        from bayes_mex.backend.ops.table import table_at

        error, count = self._transition.error, self._layout.regressors.shape[1] - 1
        if error is None or not self._layout.every_period or builder.fix_hyper:
            return
        name, ones = self._spatial_names[-1], np.ones(error.n)
        centre, half = (
            (builder.values[name], 4 / error.scale) if self._transition.mess else (0, 0.99 * error.bound)
        )

        def volume(point: Array) -> Array:
            return np.array([count / 2 * np.log(np.mean(error.apply(point[0], ones) ** 2))])

        table = tabulate(volume, np.array([centre]), np.array([half]), 1e-4)
        pm.Potential("period_effects_prior", table_at(table, pt.stack([builder.model[name]]))[0])

    @property
    def _observed(self) -> pd.Series:
        layout = self._layout
        y = layout.y[:, self._initial :].ravel()[layout.cells]
        return pd.Series(y, index=layout.labels, name=self._design.outcome)

    @property
    def _conditioning(self) -> str:
        return "the other observations, with flat unit effects" + " and the initial period" * self._initial

    @property
    def _spillover_channel(self) -> Channel | None:
        lag = self._transition.lag
        return Channel(lag, self._layout.own_terms) if lag and self._layout.own_terms else None

    def _simulator(self, draws: Draws) -> Simulator:
        return Simulator(
            self._layout, self._transition, self._theta(draws), draws.matrix(self.terms), draws["sigma"]
        )

    def _pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        theta, beta = self._theta(draws), draws.matrix(self.terms)
        return panel_conditionals(self._layout, self._transition, theta, beta, draws["sigma"])

    def _innovations(self, draws: Draws) -> Array:
        return self._simulator(draws).innovations()[:, self._layout.cells]

    def _predict(
        self, draws: Draws, data: pd.DataFrame | None, rng: np.random.Generator, noise: bool
    ) -> tuple[Array, pd.Index]:
        layout = self._layout
        own = layout.regressors, np.arange(layout.regressors.shape[1]), layout.cells, layout.labels
        regressors, periods, cells, labels = own if data is None else layout.read(data)
        return self._simulator(draws).outcomes(regressors, periods, rng if noise else None)[:, cells], labels
