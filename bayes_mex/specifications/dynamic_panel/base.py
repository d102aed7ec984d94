"""What the static and the dynamic panel share: data, weights, default priors and leave-one-out densities."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayes_mex.components.draws import Draws
from bayes_mex.components.effects import FixedUnits
from bayes_mex.components.families import Gaussian
from bayes_mex.components.priors import Parameter, Prior, coefficient_defaults, scale_default
from bayes_mex.components.process import PROCESSES, notation
from bayes_mex.components.structure import Carry, Structure
from bayes_mex.data.frame import aligned, given_weights
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.weights.pairing import Listing
from bayes_mex.errors import check_choice
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.dynamic_panel.conditionals import panel_conditionals
from bayes_mex.specifications.dynamic_panel.engine import DynamicEngine, PanelEngine
from bayes_mex.specifications.dynamic_panel.frame import PanelFrame
from bayes_mex.specifications.dynamic_panel.layout import Layout, deviations, stacked
from bayes_mex.specifications.dynamic_panel.periods import choose_two_way
from bayes_mex.specifications.model import Model, read_priors


class FixedEffectsPanel(Model):
    engine: PanelEngine

    def _bind(
        self,
        formula: str,
        data: Any,
        sources: Mapping[str, Any],
        priors: Mapping[str, Any] | None,
        own_lag: str | None,
        *,
        unit: str,
        time: str,
        time_effects: bool,
        process: str,
        missing: str,
    ) -> None:
        """`own_lag` is a dynamic model's free time coefficient: "persistence", or "tau", which is one less."""
        check_choice("process", process, tuple(PROCESSES))
        kind, given, initial = PROCESSES[process], given_weights(**sources), int(own_lag is not None)
        reserved = [
            "sigma",
            "beta",
            *(f"{kind.prefix}_{role}" for role in given),
            *("tau", "persistence") * initial,
        ]
        table = as_table(data)
        layout = Layout(formula, table, unit, time, initial, time_effects, missing, reserved)
        weights = aligned(given, layout.all_units, Listing(table, unit), layout.kept)
        filters = kind.of_roles(weights)
        structure = Structure(
            PanelFrame.of(layout, weights),
            Gaussian.of(layout.design),
            lag=filters.get("lag"),
            error=filters.get("error"),
            carry=None
            if own_lag is None
            else Carry(own_lag, float(own_lag == "tau"), filters.get("space_time")),
            fixed=FixedUnits(unit, layout.units, unit),
            priors=read_priors(priors),
            defaults=_defaults,
        )
        two_way = choose_two_way(layout, weights)
        self.engine = (DynamicEngine if initial else PanelEngine)(
            structure, layout, kind.exponential, two_way
        )
        options = {"unit": unit, "time": time, "time_effects": time_effects, "process": process}
        super().__init__(structure, **given, **options, missing=missing)

    @property
    def equation(self) -> str:
        structure, carry, past = self.structure, self.structure.carry, ""
        if carry is not None:
            matrix = "persistence"
            if carry.process is not None:
                exponential = f"(tau I + {carry.process.notation('W₂')})"
                matrix = (
                    exponential if carry.process.exponential else f"(persistence I + {carry.process.name} W₂)"
                )
            past = f"{matrix} y_{{t−1}} + "
        effects = "μ + λ_t" if structure.frame.terms.periods else "μ"
        errors = f"u_t, {notation(structure.error, 'u_t', 'W₃')} = ε_t" if structure.error else "ε_t"
        return f"{notation(structure.lag, 'y_t', 'W₁')} = {past}X_t β + {effects} + {errors}"

    def _sample_facts(self) -> dict[str, str]:
        layout = self.engine.layout
        first, last = layout.periods[[0, -1]].astype(str)
        start = ", the first as starting values" if layout.initial else ""
        return {
            "Panel": f"{len(layout.units):,} units, {len(layout.periods)} periods ({first} to {last}{start})"
        }

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        engine, beta = self.engine, draws.matrix(self.terms)
        return panel_conditionals(engine.layout, engine.transition, engine.theta(draws), beta, draws["sigma"])


def _defaults(structure: Structure) -> dict[str, Parameter]:
    frame, carry = structure.frame, structure.carry
    y = deviations(frame.y.reshape(frame.units, frame.periods)).ravel()
    regressors = deviations(frame.regressors.reshape(frame.units, frame.periods, len(structure.terms)))
    parameters = coefficient_defaults(y, stacked(regressors), structure.terms)
    if carry is not None:
        parameters[carry.name] = Parameter(Prior("Normal", (0.5 - carry.offset, 2.5)))
    if structure.lag is not None:
        parameters[structure.lag.name] = structure.lag.default
    if carry is not None and carry.process is not None:
        parameters[carry.process.name] = carry.process.unbounded_default
    if structure.error is not None:
        parameters[structure.error.name] = structure.error.default
    return parameters | {"sigma": scale_default(np.sqrt(np.mean(y * y)))}
