"""What the static and the dynamic panel share: data, weights, default priors and leave-one-out densities."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bayes_mex.components.draws import Draws
from bayes_mex.components.effects import FixedUnits, Random, dimension_of
from bayes_mex.components.families import Gaussian
from bayes_mex.components.priors import Parameter, Prior, coefficient_defaults, scale_default
from bayes_mex.components.process import PROCESSES, notation
from bayes_mex.components.structure import Carry, Structure
from bayes_mex.data.formula.design import INTERCEPT
from bayes_mex.data.frame import aligned, context_of, given_weights
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.weights.pairing import Listing
from bayes_mex.errors import check_choice
from bayes_mex.numerics.arrays import Array
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications.dynamic_panel.effects import PanelEstimate
from bayes_mex.specifications.dynamic_panel.engine import PanelEngine
from bayes_mex.specifications.dynamic_panel.frame import PanelFrame
from bayes_mex.specifications.dynamic_panel.grid import Grid
from bayes_mex.specifications.dynamic_panel.layout import Layout
from bayes_mex.specifications.dynamic_panel.periods import choose_two_way
from bayes_mex.specifications.model import Model, read_priors

if TYPE_CHECKING:
    from bayes_mex.results.posterior import Posterior


class SpatialPanel(Model):
    engine: PanelEngine
    estimate_class: ClassVar[type[Estimate]] = PanelEstimate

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
        contextual: bool | Sequence[str],
        **own: str,
    ) -> None:
        """`own_lag` is a dynamic model's free time coefficient: "persistence", or "tau", which is one less.

        `own` has the arguments that only one of the two models takes.
        """
        check_choice("process", process, tuple(PROCESSES))
        kind, given, initial = PROCESSES[process], given_weights(**sources), int(own_lag is not None)
        random = own.get("effects") == "random"
        reserved = [
            "sigma",
            "beta",
            *(f"{kind.prefix}_{role}" for role in given if role != "contextual_weights"),
        ]
        reserved += [*("tau", "persistence") * initial, *[f"sigma_{unit}"] * random]
        table = as_table(data)
        grid = Grid(formula, table, unit, time, initial, missing, reserved)
        weights = aligned(given, grid.all_units, Listing(grid.listed_by_unit(table), unit), grid.kept)
        layout = Layout(
            grid,
            random=random,
            time_effects=time_effects,
            contextual=contextual,
            context=context_of(weights, contextual),
            network=next((each.matrix for each in weights.values()), None),
        )
        filters, level = kind.of_roles(weights), (unit, grid.units, dimension_of(unit))
        structure = Structure(
            PanelFrame.of(layout, weights),
            Gaussian.of(layout.design),
            lag=filters.get("lag"),
            error=filters.get("error"),
            carry=None
            if own_lag is None
            else Carry(own_lag, float(own_lag == "tau"), filters.get("space_time")),
            fixed=None if random else FixedUnits(*level),
            random=[Random(*level)] if random else (),
            priors=read_priors(priors),
            defaults=self._defaults,
        )
        two_way = choose_two_way(
            layout, {role: w for role, w in weights.items() if role != "contextual_weights"}
        )
        self.engine = self._engine_class(layout)(structure, layout, kind.exponential, two_way)
        options = {"unit": unit, "time": time, "time_effects": time_effects, "process": process}
        super().__init__(structure, **given, **options, missing=missing, contextual=contextual, **own)

    @staticmethod
    @abstractmethod
    def _engine_class(layout: Layout) -> type[PanelEngine]: ...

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
        mean = "X_t β + W X_t γ" if structure.frame.terms.lagged else "X_t β"
        effects = "μ + λ_t" if structure.frame.terms.periods else "μ"
        errors = f"u_t, {notation(structure.error, 'u_t', 'W₃')} = ε_t" if structure.error else "ε_t"
        law = "".join(f", μ ~ Normal(0, {level.scale_name})" for level in structure.random)
        return f"{notation(structure.lag, 'y_t', 'W₁')} = {past}{mean} + {effects} + {errors}{law}"

    def _sample_facts(self) -> dict[str, str]:
        layout = self.engine.layout
        first, last = layout.periods[[0, -1]].astype(str)
        start = ", the first as starting values" if layout.initial else ""
        size = f"{len(layout.units):,} units, {len(layout.periods)} periods ({first} to {last}{start})"
        return {"Panel": size} | self.engine.facts()

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        return self.engine.pointwise(draws)

    def posterior_class(self) -> type[Posterior]:
        from bayes_mex.specifications.dynamic_panel.posterior import PanelPosterior

        return PanelPosterior

    def _defaults(self, structure: Structure) -> dict[str, Parameter]:
        return _defaults(structure, self.engine.layout)


def _defaults(structure: Structure, layout: Layout) -> dict[str, Parameter]:
    carry, y = structure.carry, layout.informative(layout.y[:, layout.initial :, None])[:, 0]
    parameters = coefficient_defaults(y, layout.informative(layout.regressors), structure.terms)
    if carry is not None:
        parameters[carry.name] = Parameter(Prior("Normal", (0.5 - carry.offset, 2.5)))
    if structure.lag is not None:
        parameters[structure.lag.name] = structure.lag.default
    if carry is not None and carry.process is not None:
        parameters[carry.process.name] = carry.process.unbounded_default
    if structure.error is not None:
        parameters[structure.error.name] = structure.error.default
    spread = scale_default(y.std() if INTERCEPT in structure.terms else np.sqrt(np.mean(y * y)))
    return parameters | dict.fromkeys(["sigma", *(level.scale_name for level in structure.random)], spread)
