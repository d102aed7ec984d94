"""The transformed random-effects panel model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mex.checks.remedies import ROBUST, Remedy
from bayes_mex.components.draws import Draws
from bayes_mex.components.families import Gaussian
from bayes_mex.components.priors import (
    Parameter,
    Prior,
    coefficient_defaults,
    scale_default,
)
from bayes_mex.components.process import PROCESSES, notation
from bayes_mex.components.structure import Structure
from bayes_mex.components.transforms import TRANSFORMS
from bayes_mex.data.formula.design import Design
from bayes_mex.data.frame import Terms, aligned, given_weights
from bayes_mex.data.panel import Panel
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.weights.pairing import Listing
from bayes_mex.errors import BayesMexError, check_choice, check_count, examples
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.model import Model, read_priors
from bayes_mex.specifications.plan import Plan, Sampled
from bayes_mex.specifications.transformed_panel import inputs, results
from bayes_mex.specifications.transformed_panel.anchor import Anchor
from bayes_mex.specifications.transformed_panel.engine import TransformedEngine

if TYPE_CHECKING:
    from bayes_mex.backend.direct import Direct
    from bayes_mex.backend.likelihood import Likelihood
    from bayes_mex.results.posterior import Posterior


class TransformedPanel(Model):
    """A random-effects panel on an estimated scale: h(y; λ) = X(λ) β + μ_unit + η_time + ε (Su and Yang 2018).

    Parameters
    ----------
    formula
        With the outcome on its original scale, such as "output ~ capital + labour".
    data
        A DataFrame or a file's path, with a row for each observed unit and period. It may be unbalanced.
    unit, time
        The columns that name the unit and the period.
    transform
        The family h: "boxcox", "yeojohnson" (which takes values of any sign) or "dualpower".
    transformed
        The regressors that are transformed too. The outcome always is.
    regressor_transform
        The family of those regressors, if it is not the outcome's. `power` still decides whether they share its λ.
    effects
        Which random effects the model has: "twoway", "unit" or "time".
    power
        "common" estimates one `lambda` for all. "separate" gives each transformed regressor x its own
        `lambda_x`. A number fixes the common λ: 0 is the log form, and 1 the linear one. A dict such as
        {"lambda_x": 0} fixes some separate ones.
    weights, process
        Make the unit effects spatial: (I − ρW) μ ("sar") or e^{αW} μ ("mess") is then independent. The
        weights are matched by the ids in `unit`, and the parameter is `rho_<unit>` or `alpha_<unit>`.
    priors
        By parameter name, on the natural scale, such as {"lambda": "Normal(0, 0.5)"}.
    missing
        "drop" leaves out incomplete rows.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> model = bm.TransformedPanel(
    ...     "gsp ~ pcap + pc + emp + unemp", bm.datasets.load("munnell"), unit="state", time="year",
    ...     transformed=["pcap", "pc", "emp"],
    ... )
    >>> round(float(model.estimate().params["lambda"]), 4)
    0.2146
    """

    kind = "transformed_panel"
    title = "Transformed panel model"
    weights_arguments = ("weights",)
    estimate_class = results.TransformedEstimate
    engine: TransformedEngine

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        unit: str,
        time: str,
        transform: str = "boxcox",
        transformed: Sequence[str] = (),
        regressor_transform: str | None = None,
        effects: str = "twoway",
        power: str | float | Mapping[str, float] = "common",
        weights: Any = None,
        process: str = "sar",
        priors: Mapping[str, Any] | None = None,
        missing: str = "error",
    ) -> None:
        check_choice("transform", transform, TRANSFORMS)
        check_choice("regressor_transform", regressor_transform, (None, *TRANSFORMS))
        check_choice("effects", effects, ("twoway", "unit", "time"))
        check_choice("process", process, ("sar", "mess"))
        table = as_table(data)
        panel = Panel(table, unit, time, ordered=False)
        of_effects = [f"{prefix}_{column}" for prefix in ("sigma", "rho", "alpha") for column in (unit, time)]
        reserved = ["sigma", "beta", "lambda", *of_effects]
        design = Design(
            formula, table, panel.labels, missing=missing, structure=[unit, time], reserved=reserved
        )
        given = given_weights(weights=weights)
        if given and effects == "time":
            raise BayesMexError("weights apply to the unit effects. Pass effects='twoway' or 'unit'.")
        networks = aligned(given, panel.units, Listing(table, unit))
        spatial = PROCESSES[process](networks["weights"].matrix, unit) if given else None
        levels, codes = inputs.random_effects(panel, (unit, time), design.kept, effects, spatial)
        places = panel.unit_codes[design.kept], panel.period_codes[design.kept]
        self._shape = [len(pd.unique(own)) for own in places]

        families = TRANSFORMS[transform], TRANSFORMS[regressor_transform or transform]
        chosen = inputs.transformed_columns(design, *families, transformed)
        if regressor_transform is not None and not chosen:
            raise BayesMexError(
                "regressor_transform has no effect unless transformed lists the regressors that it applies to."
            )
        names, self._fixed_powers = inputs.powers(design, chosen, power)
        spare = len(levels) + len(given) + 2
        transformation = inputs.transformation(design, *families, names, self._fixed_powers, spare)
        inputs.refuse_exact_effects(design, codes)
        frame = inputs.CrossedFrame(
            terms=Terms.of(design),
            y=design.y,
            regressors=design.matrix,
            labels=design.labels,
            weights=networks,
            codes=codes,
            keys=(unit, time),
            levels=levels,
            cells=places,
            transformation=transformation,
        )
        structure = Structure(
            frame,
            Gaussian.of(design),
            random=levels,
            transformation=transformation,
            priors=read_priors(priors),
            defaults=_defaults,
        )
        self.engine = TransformedEngine(structure)
        super().__init__(
            structure,
            unit=unit,
            time=time,
            transform=transform,
            transformed=[design.terms[at] for at in chosen],
            regressor_transform=regressor_transform,
            effects=effects,
            power=dict(power) if isinstance(power, Mapping) else power,
            weights=given.get("weights"),
            process=process,
            missing=missing,
        )

    def estimate(
        self, *, robust: bool = False, resamples: int = 300, rescale: bool = False, seed: int = 0
    ) -> results.TransformedEstimate:
        """Quasi-maximum likelihood, with errors from the Hessian.

        Parameters
        ----------
        robust
            Take the errors from the error components bootstrap, which allows for non-normal errors.
        resamples, seed
            The bootstrap's size and its seed. `fit` passes on its own seed.
        rescale
            Give each resampled component its estimated variance, which matters in short panels.
        """
        check_choice("robust", robust, (False, True))
        check_choice("rescale", rescale, (False, True))
        check_count("resamples", resamples, 2 * len(self.structure.parameters) if robust else 1)
        check_count("seed", seed, 0)
        return results.estimate(self, robust, resamples, rescale, seed)

    @property
    def equation(self) -> str:
        arguments, columns = self.arguments, [level.column for level in self.structure.random]
        effects = "".join(
            f" + μ_{name}" for name in (arguments["unit"], arguments["time"]) if name in columns
        )
        equation = f"h(y; λ) = X{'(λ)' if arguments['transformed'] else ''} β{effects} + ε"
        if (spatial := self.engine.components.spatial) is not None:
            equation += f", with {notation(spatial, 'μ_' + arguments['unit'])} independent"
        return equation

    def _sample_facts(self) -> dict[str, str]:
        (units, periods), design = self._shape, self.structure.frame.design
        columns, n = self.engine.columns, len(design.y)
        variables = {columns.transform.title: [design.outcome]}
        for term in self.arguments["transformed"]:
            variables.setdefault(columns.regressor_transform.title, []).append(term)
        families = "; ".join(f"{title} of {', '.join(names)}" for title, names in variables.items())
        fixed = "".join(f"; {name} fixed at {value:g}" for name, value in self._fixed_powers.items())
        return {
            "Transformation": families + fixed,
            "Observations": f"{n:,} of {units:,} units in {periods:,} periods"
            + ", unbalanced" * (n < units * periods),
        }

    @property
    def remedies(self) -> Mapping[str, Remedy]:
        columns = self.engine.columns
        is_estimated = columns.k in columns.free
        fix = Remedy("Fix lambda with power=, and compare the results for several values.")
        within = "For that, use StaticPanel on the outcome at this lambda, with"
        return {
            "skewness": fix if is_estimated else ROBUST,
            "unequal_variances": Remedy(f"No option here allows for it. {within} robust=True."),
            "changing_variance": Remedy(f"No option here allows for it. {within} cluster=."),
            "serial_correlation": Remedy(f"No option here allows for it. {within} cluster=."),
        }

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        return self.engine.residuals(draws).conditionals()

    def _table(self, plan: Plan) -> Likelihood | None:
        from bayes_mex.specifications.transformed_panel.table import PanelTable, RobustPanel

        return (RobustPanel if plan.robust else PanelTable.if_affordable)(Anchor(self.engine, plan))

    def _direct(self, plan: Plan) -> Direct:
        from bayes_mex.backend.direct import Direct

        return Direct(self.structure, Anchor(self.engine, plan).start)

    def _complete(self, sampled: Sampled, plan: Plan, rng: np.random.Generator) -> None:
        sampled.add_effects(self.structure.random, lambda draws: self.engine.draw_effects(draws, rng))
        sampled.problems += self._scale_notes(sampled.draws)

    def _scale_notes(self, draws: Draws) -> list[str]:
        """A warning if λ is so uncertain that natural-scale parameters range over orders of magnitude."""
        columns, powers = self.engine.columns, draws.matrix(self.engine.power_names)
        low, high = (columns.at(ends)[:, -2] for ends in np.quantile(powers, [0.025, 0.975], axis=0))
        wild = np.flatnonzero(np.abs(high - low) > math.log(1000))
        if not len(wild):
            return []
        names = [[*self.terms, self.structure.frame.design.outcome][at] for at in wild]
        return [
            f"The data say little about the transformation of {examples(names)}, whose scale changes more than "
            "1,000-fold within the interval of its lambda. Means and sds of the parameters on that scale are not "
            "meaningful: report elasticities(), or fix lambda with power=."
        ]

    def posterior_class(self) -> type[Posterior]:
        from bayes_mex.specifications.transformed_panel.posterior import TransformedPosterior

        return TransformedPosterior


def _defaults(structure: Structure) -> dict[str, Parameter]:
    """The priors of β and the σs apply to standardised variables."""
    columns = structure.transformation
    assert columns is not None
    rows = columns.at(np.full(columns.powers, inputs.TYPICAL_POWER))[:, :-2]
    coefficients = coefficient_defaults(rows[-1], rows[:-1].T, structure.terms)
    parameters = {term: replace(default, standardized=True) for term, default in coefficients.items()}
    signed = Parameter(Prior("Normal", (0.5, 1.0)))
    positive = Parameter(Prior("HalfNormal", (1.0,)), (0.0, math.inf))
    parameters |= {
        name: positive if even else signed for name, even in zip(columns.names, columns.even, strict=True)
    }
    parameters |= {level.process.name: level.process.default for level in structure.random if level.process}
    scales = [*(level.scale_name for level in structure.random), "sigma"]
    return parameters | dict.fromkeys(scales, replace(scale_default(1.0), standardized=True))
