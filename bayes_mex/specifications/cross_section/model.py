"""The cross-section models."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayes_mex.components.draws import Draws
from bayes_mex.components.priors import Parameter, coefficient_defaults, scale_default, spatial_default
from bayes_mex.components.spillovers import Channel
from bayes_mex.data.formula.design import Design, check_rank
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.weights.matching import align, row_ids, same_units
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, check_choice
from bayes_mex.numerics.arrays import Array, chunks
from bayes_mex.numerics.filters import Autoregressive, Exponential, Filter
from bayes_mex.numerics.multipliers import multipliers
from bayes_mex.numerics.regression_table import Surface
from bayes_mex.numerics.spatial_regression import SpatialRegression
from bayes_mex.results.estimate import Estimate
from bayes_mex.specifications import spatial
from bayes_mex.specifications.model import Model


class CrossSection(Model):
    _filter: ClassVar[type[Filter]]
    _weights_arguments = ("lag", "error", "contextual_weights")

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        lag: Any = None,
        error: Any = None,
        contextual: bool | Sequence[str] = False,
        contextual_weights: Any = None,
        id: str | None = None,
        priors: Mapping[str, Any] | None = None,
        missing: str = "error",
    ) -> None:
        table = as_table(data)
        sources = {"lag": lag, "error": error, "contextual_weights": contextual_weights}
        given = {role: Weights(source) for role, source in sources.items() if source is not None}
        self._id, self._ids = id, row_ids(table, id, list(given.values()))
        self._names = [f"{self._filter.prefix}_{role}" for role in ("lag", "error") if role in given]
        reserved = ["sigma", "beta", *self._names]
        design = Design(formula, table, self._ids, missing=missing, structure=[id], reserved=reserved)
        self._weights = {
            role: align(w, self._ids, design.kept, f"{role.removesuffix('_weights')} weights")
            for role, w in given.items()
        }
        self._lag, self._error = (
            self._filter(self._weights[role].matrix) if role in given else None for role in ("lag", "error")
        )
        self._context, self._contextual = None, []
        if contextual is not False:
            if not given:
                raise BayesMexError(
                    "Contextual terms need weights. Pass lag=, error= or contextual_weights=."
                )
            role = next(role for role in ("contextual_weights", "lag", "error") if role in given)
            self._context = self._weights[role].matrix
            self._contextual = design.contextual(contextual, self._context)
        elif contextual_weights is not None:
            raise BayesMexError("contextual_weights has no effect by itself. Pass contextual=True too.")
        self.terms = design.terms + [f"W_{design.terms[at]}" for at in self._contextual]
        self._regressors = self._with_context(design.matrix)
        check_rank(self._regressors, self.terms, spare=len(self._names) + 2)
        super().__init__(design, priors, **given, contextual=contextual, id=id, missing=missing)

    def estimate(self, *, robust: bool = False) -> Estimate:
        """Quasi-maximum likelihood, with errors that allow for skewness and kurtosis.

        `robust=True` is consistent under unknown heteroskedasticity. It removes the diagonals from the
        scores, which changes nothing for matrix exponentials on one network.
        """
        check_choice("robust", robust, (False, True))
        return spatial.estimate_regression(self, self._regression, self._names, robust)

    def _with_context(self, own: Array) -> Array:
        return (
            own if self._context is None else np.column_stack([own, self._context @ own[:, self._contextual]])
        )

    @cached_property
    def _regression(self) -> SpatialRegression:
        return SpatialRegression(self._design.y, self._regressors, self._lag, self._error)

    @property
    def _equation(self) -> str:
        mess = self._filter is Exponential
        left = ("exp(alpha_lag W) y" if mess else "(I − rho_lag W) y") if self._lag else "y"
        right = f"X β{' + W X γ' if self._contextual else ''} + {'u' if self._error else 'ε'}"
        errors = f", {'exp(alpha_error M)' if mess else '(I − rho_error M)'} u = ε" if self._error else ""
        return f"{left} = {right}{errors}"

    def _describe(self) -> dict[str, str]:
        facts = {"Model": self._equation, "Formula": self._design.formula.text}
        facts["Observations"] = f"{len(self._design.y):,}"
        return facts | {
            f"{r.removesuffix('_weights').title()} weights": str(w) for r, w in self._weights.items()
        }

    def _default_parameters(self) -> dict[str, Parameter]:
        y, filters = self._design.y, zip(self._names, self._regression.filters, strict=True)
        parameters = coefficient_defaults(y, self._regressors, self.terms)
        parameters |= {name: spatial_default(f.scale, f.bound) for name, f in filters}
        return parameters | {"sigma": scale_default(max(y.std(), self._regression.plain_sigma))}

    def _surface(self, estimate: Estimate) -> Surface:
        return spatial.regression_surface(self._regression, self._names, estimate)

    def _pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        phi, beta = draws.matrix(self._names), draws.matrix(self.terms)
        return spatial.regression_conditionals(self._regression, phi, beta, draws["sigma"])

    def _innovations(self, draws: Draws) -> Array:
        y = np.repeat(self._design.y[:, None], len(draws), axis=1)
        u = self._lag.apply(draws[self._names[0]], y) if self._lag else y
        u -= self._regressors @ draws.matrix(self.terms).T
        return ((self._error.apply(draws[self._names[-1]], u) if self._error else u) / draws["sigma"]).T

    @property
    def _spillover_channel(self) -> Channel | None:
        own = self._design.terms
        return (
            Channel(self._lag, own, self._context, [own[at] for at in self._contextual])
            if self._lag
            else None
        )

    def _impacts(self, draws: Draws) -> pd.DataFrame:
        values = draws[self._names[0]] if self._lag else np.zeros(len(draws))
        own = self._design.terms
        averages = multipliers(self._lag, values, self._context)
        return spatial.impact_draws(draws, own, [own[at] for at in self._contextual], averages)

    def _predict(
        self, draws: Draws, data: pd.DataFrame | None, rng: np.random.Generator, noise: bool
    ) -> tuple[Array, pd.Index]:
        design, regressors = self._design, self._regressors
        rows = np.arange(len(regressors))
        if data is not None:
            rows = same_units(data, self._id, design.labels, self._ids)
            regressors = self._with_context(design.changed(data.iloc[rows], design.labels))
        order, outcomes = np.argsort(rows), np.empty((len(draws), len(rows)))
        for part in chunks(len(draws), len(rows), 500_000):
            some = draws.take(part)
            y = regressors @ some.matrix(self.terms).T
            if noise:
                errors = rng.standard_normal(y.shape) * some["sigma"]
                y += self._error.solve(some[self._names[-1]], errors) if self._error else errors
            outcomes[part] = (self._lag.solve(some[self._names[0]], y) if self._lag else y)[order].T
        return outcomes, design.labels[order]


class MESS(CrossSection):
    """The matrix exponential spatial specification: e^{αW} y = Xβ + WXγ + u, e^{τM} u = ε.

    α is `alpha_lag` and τ is `alpha_error`. Negative values are positive dependence.

    Parameters
    ----------
    formula
        Such as "log(price) ~ age + factor(year)".
    data
        A DataFrame or a file's path, with one row for each unit.
    lag, error
        W and M: anything that `Weights` accepts. Leave one out to drop its term.
    contextual
        True adds W x for every regressor x, named W_x; a list adds it for those terms.
    contextual_weights
        The weights of the contextual terms, if not those of `lag`, or failing that of `error`.
    id
        The column that holds the weights' ids. By default, the table's index.
    priors
        By parameter name, such as {"alpha_lag": "Normal(0, 1)"}.
    missing
        "drop" leaves out incomplete rows, and subsets the weights.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> w = bm.datasets.weights("columbus").normalized("row")
    >>> model = bm.MESS("crime ~ inc + hoval", bm.datasets.load("columbus"), lag=w, id="id")
    >>> round(float(model.estimate().params["alpha_lag"]), 3)
    -0.479
    """

    _kind = "mess"
    _title = "MESS model"
    _filter = Exponential


class SAR(CrossSection):
    """The autoregressive twin of `MESS`, with the same arguments: y = ρWy + Xβ + WXγ + u, u = λMu + ε.

    ρ is `rho_lag` and λ is `rho_error`. Both lie within the reciprocal of their weights' spectral radius.
    """

    _kind = "sar"
    _title = "SAR model"
    _filter = Autoregressive
