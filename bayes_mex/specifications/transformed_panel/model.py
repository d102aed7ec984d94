"""The transformed random-effects panel model."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.priors import (
    Parameter,
    Prior,
    coefficient_defaults,
    scale_default,
    spatial_default,
)
from bayes_mex.components.transforms import TRANSFORMS
from bayes_mex.data.formula.design import INTERCEPT, Design, check_rank
from bayes_mex.data.panel import Panel
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.weights.matching import align
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, check_choice, check_count, examples, suggestion
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.chebyshev import tabulate_over
from bayes_mex.numerics.filters import FILTERS
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications.model import Model
from bayes_mex.specifications.transformed_panel import prediction, results
from bayes_mex.specifications.transformed_panel.columns import Columns, Scaling
from bayes_mex.specifications.transformed_panel.components import LARGEST_EXPONENTIAL, Components
from bayes_mex.specifications.transformed_panel.estimator import Likelihood, Solution
from bayes_mex.specifications.transformed_panel.residuals import Residuals

if TYPE_CHECKING:
    from bayes_mex.backend.builder import Builder
    from bayes_mex.results.posterior import Posterior

_TYPICAL_POWER = 0.4  # where the design is checked and default priors are scaled: neither log nor linear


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
    effects
        "twoway", "unit" or "time".
    power
        "common" estimates one `lambda` for all. "separate" gives each transformed regressor x its own
        `lambda_x`. A number fixes the common λ, and a dict such as {"lambda_x": 0} fixes some separate ones.
    weights, process
        Make the unit effects spatial: (I − ρW) μ ("sar") or e^{αW} μ ("mess") is then independent.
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

    _kind = "transformed_panel"
    _title = "Transformed panel model"
    _weights_arguments = ("weights",)
    _estimate_class = results.TransformedEstimate
    _sampler_defaults = (300, 0.9)  # a variance of few levels has a long tail towards zero

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        unit: str,
        time: str,
        transform: str = "boxcox",
        transformed: Sequence[str] = (),
        effects: str = "twoway",
        power: str | float | Mapping[str, float] = "common",
        weights: Any = None,
        process: str = "sar",
        priors: Mapping[str, Any] | None = None,
        missing: str = "error",
    ) -> None:
        check_choice("transform", transform, TRANSFORMS)
        check_choice("effects", effects, ("twoway", "unit", "time"))
        check_choice("process", process, ("sar", "mess"))
        table = as_table(data)
        panel = Panel(table, unit, time, ordered=False)
        self._unit, self._time, self._transform = unit, time, TRANSFORMS[transform]
        reserved = [
            "sigma",
            "beta",
            "lambda",
            *(f"{p}_{c}" for p in ("sigma", "rho", "alpha") for c in (unit, time)),
        ]
        design = Design(
            formula, table, panel.labels, missing=missing, structure=[unit, time], reserved=reserved
        )
        self.terms, given = design.terms, None if weights is None else Weights(weights)
        components = self._components(panel, design.kept, effects, given, process)
        self._sigma_names = [*(f"sigma_{name}" for name in self._levels), "sigma"]
        self._spatial_names = [f"{f.prefix}_{unit}" for f in [components.spatial] if f]
        columns = self._columns(design, transformed, power, spare=components.size + 2)
        for name, codes, size in zip(self._levels, components.codes, components.sizes, strict=True):
            last = np.zeros(size)
            last[codes] = design.y
            if (last[codes] == design.y).all():
                raise BayesMexError(
                    f"{design.outcome} is constant for each {name}, so those effects explain it exactly. Keep "
                    f"one row for each {name}, and use a cross-section model."
                )
        self._likelihood = Likelihood(columns, components)
        super().__init__(
            design,
            priors,
            unit=unit,
            time=time,
            transform=transform,
            transformed=self._changed,
            effects=effects,
            power=dict(power) if isinstance(power, Mapping) else power,
            weights=given,
            process=process,
            missing=missing,
        )

    def _components(
        self, panel: Panel, kept: Array, effects: str, weights: Weights | None, process: str
    ) -> Components:
        """Set `_levels`, the ids of each factor by its column, with the factor that is eliminated first in front."""
        self._weights, spatial, factors = None, None, {}
        if weights is not None:
            if effects == "time":
                raise BayesMexError("weights apply to the unit effects. Pass effects='twoway' or 'unit'.")
            if process == "mess" and len(panel.units) > LARGEST_EXPONENTIAL:
                raise BayesMexError(
                    f"process='mess' takes at most {LARGEST_EXPONENTIAL:,} units here, not {len(panel.units):,}. "
                    "Use process='sar'."
                )
            self._weights = align(weights, panel.units)
            spatial = FILTERS[process](self._weights.matrix)
        self._shape = []
        for role, name, ids, every in (
            ("unit", self._unit, panel.units, panel.unit_codes),
            ("time", self._time, panel.periods, panel.period_codes),
        ):
            seen, codes = np.unique(every[kept], return_inverse=True)
            self._shape.append(len(seen))
            if effects not in ("twoway", role):
                continue
            if not 1 < len(seen) < len(codes):
                found = "has one value only" if len(seen) == 1 else "has one row for each value"
                raise BayesMexError(
                    f"The {role} column {name!r} {found}, so its effects are not identified. The model needs "
                    "several units and periods; effects= chooses which have effects."
                )
            # A unit without rows stays in the network, and its effect is inferred from its neighbours'.
            factors[name] = (ids, every[kept]) if spatial and role == "unit" else (ids[seen], codes)
        order = list(factors) if spatial else sorted(factors, key=lambda name: -len(factors[name][0]))
        self._levels: dict[str, pd.Index] = {name: factors[name][0] for name in order}
        return Components(
            [factors[name][1] for name in order], [len(ids) for ids in self._levels.values()], spatial
        )

    def _columns(self, design: Design, transformed: Any, power: Any, spare: int) -> Columns:
        """Set `_power_names` and `_fixed_powers`, and check that every transformed value is allowed."""
        listed = [transformed] if isinstance(transformed, str) else transformed
        if not isinstance(listed, list | tuple):
            raise BayesMexError("transformed must be a list of the formula's terms.")
        chosen = design.select([name for name in listed if name != design.outcome], "transformed")
        raw, k = np.asfortranarray(np.column_stack([design.matrix, design.y])), len(self.terms)
        self._changed = [self.terms[at] for at in chosen]
        for at, name in zip([k, *chosen], [design.outcome, *self._changed], strict=True):
            if np.isin(raw[:, at], [raw[:, at].min(), raw[:, at].max()]).all():
                remedy = (
                    "The model needs a continuous outcome." if at == k else "Leave it out of transformed."
                )
                raise BayesMexError(f"{name} has at most two values, so it cannot be transformed. {remedy}")
            self._check_domain(raw[:, at], name, design.labels)

        separate = isinstance(power, Mapping) or power == "separate"
        names = {k: "lambda"} | {at: f"lambda_{self.terms[at]}" if separate else "lambda" for at in chosen}
        if isinstance(power, str):
            check_choice("power", power, ("common", "separate"))
        fixed = {} if isinstance(power, str) else dict(power) if separate else {"lambda": power}
        for name, value in fixed.items():
            if name not in names.values():
                raise BayesMexError(
                    f"power fixes {name!r}, not a parameter. {suggestion(name, names.values())}"
                )
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(value)) <= 10:
                raise BayesMexError(f"power must fix {name} at a number between -10 and 10, not {value!r}.")
        if taken := [name for name in names.values() if name in self.terms]:
            raise BayesMexError(f"The columns {examples(taken)} are named like parameters. Rename them.")
        self._fixed_powers = {name: float(value) for name, value in fixed.items()}
        self._power_names = [name for name in dict.fromkeys(names.values()) if name not in fixed]

        trial = design.matrix.copy()
        for at in chosen:
            logs, value = self._transform.logs(raw[:, at]), fixed.get(names[at], _TYPICAL_POWER)
            trial[:, at] = self._transform.change(logs, logs.mean() * (INTERCEPT in self.terms), value)
        check_rank(trial, self.terms, spare + len(self._power_names))
        return Columns(
            raw,
            self._transform,
            {at: self._power_names.index(name) for at, name in names.items() if name not in fixed},
            {at: self._fixed_powers[name] for at, name in names.items() if name in fixed},
            np.array([term == INTERCEPT for term in self.terms], dtype=float),
        )

    def _check_domain(self, values: Array, name: str, labels: pd.Index) -> None:
        if self._transform.positive and (bad := values <= 0).any():
            raise BayesMexError(
                f"The {self._transform.title} transformation needs positive values, but {name} is zero or negative "
                f"in {bad.sum():,} rows: {examples([f'({label})' for label in labels[bad]])}. Use "
                "transform='yeojohnson' (Yeo-Johnson), which takes any value."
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
            The bootstrap's size and its seed.
        rescale
            Give each resampled component its estimated variance, which matters in short panels.
        """
        check_choice("robust", robust, (False, True))
        check_choice("rescale", rescale, (False, True))
        check_count("resamples", resamples, 2 * len(self._parameters) if robust else 1)
        check_count("seed", seed, 0)
        return cast(results.TransformedEstimate, results.estimate(self, robust, resamples, rescale, seed))

    @property
    def priors(self) -> dict[str, str]:
        """The prior of each parameter. The defaults of β and the σs apply to standardised variables."""
        return {n: p + " standardised" * (n in self._standardized) for n, p in super().priors.items()}

    @cached_property
    def _standardized(self) -> set[str]:
        """The parameters whose priors are on the standardised scale."""
        return {*self.terms, *self._sigma_names} - set(self._priors)

    @cached_property
    def _solution(self) -> Solution:
        try:
            return self._likelihood.maximum()
        except np.linalg.LinAlgError as error:
            raise BayesMexError(
                "The transformed regressors are collinear at the estimated lambda. Remove a term, or fix "
                "lambda with power=."
            ) from error

    @property
    def _equation(self) -> str:
        effects = "".join(f" + μ_{name}" for name in (self._unit, self._time) if name in self._levels)
        equation = f"h(y; λ) = X{'(λ)' if self._changed else ''} β{effects} + ε"
        for name in self._spatial_names:
            spatial = f"(I − {name} W)" if name.startswith("rho") else f"exp({name} W)"
            equation += f", with {spatial} μ_{self._unit} independent"
        return equation

    def _describe(self) -> dict[str, str]:
        (units, periods), n = self._shape, len(self._design.y)
        fixed = "".join(f"; {name} fixed at {value:g}" for name, value in self._fixed_powers.items())
        return {
            "Model": self._equation,
            "Formula": self._design.formula.text,
            "Transformation": f"{self._transform.title} of {', '.join([self._design.outcome, *self._changed])}{fixed}",
            "Observations": f"{n:,} of {units:,} units in {periods:,} periods"
            + ", unbalanced" * (n < units * periods),
        } | ({} if self._weights is None else {"Weights": str(self._weights)})

    def _default_parameters(self) -> dict[str, Parameter]:
        columns, spatial = self._likelihood.columns, self._likelihood.components.spatial
        rows = columns.at(np.full(columns.powers, _TYPICAL_POWER))[:, :-2]
        power = Parameter(Prior("Normal", (0.5, 1.0)))
        if self._transform.even:
            power = Parameter(Prior("HalfNormal", (1.0,)), (0.0, math.inf))
        parameters = coefficient_defaults(rows[-1], rows[:-1].T, self.terms) | dict.fromkeys(
            self._power_names, power
        )
        if spatial:
            parameters[self._spatial_names[0]] = spatial_default(spatial.scale, spatial.bound)
        return parameters | dict.fromkeys(self._sigma_names, scale_default(1.0))

    def _prior_draws(self, count: int, rng: np.random.Generator) -> Draws:
        frame, columns = super()._prior_draws(count, rng).frame, self._likelihood.columns
        powers = frame[self._power_names].to_numpy(dtype=float)
        scaling = columns.scaling(powers, np.array([columns.at(row)[:, -2] for row in powers]))
        default = np.array([term in self._standardized for term in self.terms], dtype=bool)
        # A coefficient whose prior is on the natural scale keeps its value, and still moves a default intercept.
        scale = np.where(np.append(default, True), scaling.scale, scaling.scale[:, -1:])
        mixed = Scaling(scaling.centre, scale, scaling.intercept * default)
        frame[self.terms] = mixed.natural(frame[self.terms].to_numpy(dtype=float))
        for name in self._standardized.intersection(self._sigma_names):
            frame[name] *= scaling.scale[:, -1]
        return Draws(frame)

    def _on_prior_scale(self, draws: Draws) -> pd.DataFrame:
        columns, powers = self._likelihood.columns, draws.matrix(self._power_names)
        log_scales = tabulate_over(lambda row: columns.at(row)[:, -2], powers, 1e-8)(powers)
        scaling, frame = columns.scaling(powers, log_scales), draws.frame.copy()
        standard = dict(zip(self.terms, scaling.standardized(draws.matrix(self.terms)).T, strict=True))
        standard |= {name: draws[name] / scaling.scale[:, -1] for name in self._sigma_names}
        return frame.assign(**{name: standard[name] for name in self._standardized})

    def _points(self, draws: Draws) -> Array:
        ratios = draws.matrix(self._sigma_names[:-1]) / draws["sigma"][:, None]
        return self._likelihood.components.point(ratios, draws.matrix(self._spatial_names))

    def _residuals(self, draws: Draws) -> Residuals:
        beta, powers = draws.matrix(self.terms), draws.matrix(self._power_names)
        return Residuals(self._likelihood, beta, draws["sigma"], powers, self._points(draws))

    def _build(self, builder: Builder, estimate: Estimate, table: object) -> None:
        from bayes_mex.specifications.transformed_panel.pymc_model import build

        build(self, builder, estimate)

    def _build_robust(self, builder: Builder, estimate: Estimate, table: object) -> None:
        from bayes_mex.specifications.transformed_panel.pymc_model import build_robust

        build_robust(self, builder, estimate)

    def _check_table(self, draws: Draws, state: dict[str, Any]) -> tuple[float, bool]:
        from bayes_mex.specifications.transformed_panel.pymc_model import check

        return check(self, draws, state)

    def _complete(
        self, posterior: Any, estimate: Estimate, rng: np.random.Generator
    ) -> tuple[Any, list[str]]:
        draws = Draws.from_posterior(posterior)
        effects = self._residuals(draws).effects(rng)
        effects *= draws["sigma"][:, None]
        parts = np.split(effects, self._likelihood.components.sizes[:-1], axis=1)
        for (name, ids), part in zip(self._levels.items(), parts, strict=True):
            dim = f"{name}_id" if name in ("chain", "draw", *posterior.variables) else name
            posterior = posterior.assign_coords({dim: np.asarray(ids)})
            posterior[f"effect_{name}"] = ("chain", "draw", dim), part.reshape(*posterior["sigma"].shape, -1)
        return posterior, self._scale_notes(draws)

    def _scale_notes(self, draws: Draws) -> list[str]:
        """A warning if λ is so uncertain that natural-scale parameters range over orders of magnitude."""
        columns, powers = self._likelihood.columns, draws.matrix(self._power_names)
        low, high = (columns.at(ends)[:, -2] for ends in np.quantile(powers, [0.025, 0.975], axis=0))
        wild = np.flatnonzero(np.abs(high - low) > math.log(1000))
        if not len(wild):
            return []
        names = [[*self.terms, self._design.outcome][at] for at in wild]
        return [
            f"The data say little about the transformation of {examples(names)}, whose scale changes more than "
            "1,000-fold within the interval of its lambda. Means and sds of the parameters on that scale are not "
            "meaningful: report elasticities(), or fix lambda with power=."
        ]

    def _posterior_class(self) -> type[Posterior]:
        from bayes_mex.specifications.transformed_panel.posterior import TransformedPosterior

        return TransformedPosterior

    def _pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        return self._residuals(draws).conditionals()

    def _innovations(self, draws: Draws) -> Array:
        effects = (
            np.hstack([draws.vectors[f"effect_{name}"] for name in self._levels]) / draws["sigma"][:, None]
        )
        return self._residuals(draws).idiosyncratic(effects, np.arange(len(self._design.y)))

    def _predict(
        self, draws: Draws, data: pd.DataFrame | None, rng: np.random.Generator, noise: bool
    ) -> tuple[Array, pd.Index]:
        return prediction.predict(self, draws, data, rng, noise)

    def _impacts(self, draws: Draws) -> pd.DataFrame:
        """Average marginal effects on the scale of y. A regressor moves only its own row, so none is indirect."""
        slopes, shares = (
            prediction.average_slopes(self, draws, False),
            {"direct": 1, "indirect": 0, "total": 1},
        )
        table = {
            (name, effect): slopes[name] * share + 0.0 for name in slopes for effect, share in shares.items()
        }
        return pd.DataFrame(table).rename_axis(columns=["term", "effect"])
