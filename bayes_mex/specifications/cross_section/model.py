"""The cross-section models."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_mex import conventions
from bayes_mex.checks.remedies import Remedy
from bayes_mex.checks.residuals import Residuals
from bayes_mex.components.draws import Draws
from bayes_mex.components.families import FAMILIES
from bayes_mex.components.priors import Parameter, scale_default
from bayes_mex.components.probit import LatentStructure, Probit
from bayes_mex.components.process import (
    Autoregression,
    MatrixExponential,
    Process,
    WholeAutoregression,
    notation,
)
from bayes_mex.components.structure import Structure, usual_defaults
from bayes_mex.data.formula.design import Design
from bayes_mex.data.formula.rank import check_rank
from bayes_mex.data.frame import Terms, UnitFrame, aligned, context_of, given_weights
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.weights.matching import id_column, row_ids
from bayes_mex.data.weights.pairing import Listing
from bayes_mex.errors import BayesMexError, check_choice
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.regression_table import Surface
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.missing import Laws
from bayes_mex.specifications import spatial
from bayes_mex.specifications.cross_section.binary import Binary
from bayes_mex.specifications.cross_section.complete import Complete
from bayes_mex.specifications.cross_section.incomplete import Incomplete
from bayes_mex.specifications.cross_section.student import HeavyTailed
from bayes_mex.specifications.model import read_priors
from bayes_mex.specifications.plan import Plan, Sampled

if TYPE_CHECKING:
    from bayes_mex.backend.direct import Direct
    from bayes_mex.backend.likelihood import Likelihood
    from bayes_mex.backend.sampler import Settings

_ENGINES: dict[str, type[Complete]] = {"gaussian": Complete, "student": HeavyTailed, "probit": Binary}
_LOST_LINKS = "Their neighbours lose those links, which biases the spatial terms towards zero."
_TO_KEEP = {
    "drop": "missing='integrate' keeps the rows that lack only the outcome.",
    "integrate": "Fill in their regressors to keep them.",
}


class CrossSection(spatial.RegressionModel):
    engine: Complete
    weights_arguments = ("lag", "error", "contextual_weights")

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
        family: str = "gaussian",
    ) -> None:
        _check_family(family, missing, both_filters=lag is not None and error is not None)
        is_latent = family == "probit"
        law, kind = (Probit, LatentStructure) if is_latent else (FAMILIES[family], Structure)
        table, process = as_table(data), self._process()
        given = given_weights(lag=lag, error=error, contextual_weights=contextual_weights)
        id = id_column(table, id, given.values())
        ids = row_ids(table, id, list(given.values()))
        names = [f"{process.prefix}_{role}" for role in ("lag", "error") if role in given]
        design = Design(
            formula,
            table,
            ids,
            missing=missing,
            structure=[id],
            reserved=["sigma", "beta", *names, *["nu"] * (family == "student")],
            takes=["offset"] if is_latent else ["offset", "gaps"],
            outcome=law.outcome_kind,
            dropping=f"{_LOST_LINKS} {'' if is_latent else _TO_KEEP.get(str(missing))}".strip()
            if names
            else "",
        )
        weights = aligned(given, ids, Listing(table, id), design.kept)
        terms = Terms.of(design, contextual=contextual, context=context_of(weights, contextual))
        terms = terms.with_lagged_intercept().without_redundant()
        terms.note_origin()
        frame = UnitFrame.of(terms, weights, id=id, ids=ids)
        check_rank(frame.in_table_order(frame.regressors), terms.names, spare=len(names) + 2)
        filters = process.of_roles(weights)
        structure = kind(
            frame,
            law.of(design),
            lag=filters.get("lag"),
            error=filters.get("error"),
            priors=read_priors(priors),
            defaults=usual_defaults if is_latent else self._defaults,
        )
        self.engine = (_ENGINES[family] if frame.unseen is None else Incomplete)(structure)
        super().__init__(structure, **given, contextual=contextual, id=id, missing=missing, family=family)

    @staticmethod
    @abstractmethod
    def _process() -> type[Process]: ...

    def estimate(self, *, robust: bool = False, cluster: str | None = None) -> Estimate:
        """Quasi-maximum likelihood, with errors that allow for skewness and kurtosis.

        `robust=True` is consistent under unknown heteroskedasticity. It removes the diagonals from the
        scores, which changes nothing for matrix exponentials on one network.

        `cluster` names a column within whose groups errors may be correlated. It changes only the standard
        errors. With `robust=True` it also removes the links within clusters from the scores.

        With missing outcomes it is maximum likelihood, and takes neither option. So it is with Student-t errors,
        except that `MESS` on one network takes `robust=True`.

        For a probit it maximises the pairwise likelihood of linked outcomes, and takes neither option. Its errors
        assume the model, and its `loglik` is the pairwise one, which gives no AIC.
        """
        check_choice("robust", robust, (False, True))
        return self.engine.estimate(self, robust, cluster)

    @property
    def equation(self) -> str:
        structure = self.structure
        mean = "X β + W X γ" if structure.frame.terms.lagged else "X β"
        mean += " + offset" * (structure.frame.offset is not None)
        errors = f"u, {notation(structure.error, 'u', 'M')} = ε" if structure.error else "ε"
        law = ", ε ~ Student-t(nu, 0, sigma)" * ("nu" in structure.family.names)
        if isinstance(structure, LatentStructure):
            return f"y = 1[z > 0], {notation(structure.lag, 'z')} = {mean} + {errors}, ε ~ Normal(0, 1)"
        return f"{notation(structure.lag, 'y')} = {mean} + {errors}{law}"

    @property
    def remedies(self) -> Mapping[str, Remedy]:
        return {**super().remedies, **self.engine.remedies}

    def _sample_facts(self) -> dict[str, str]:
        frame = self.structure.frame
        gaps = (
            ""
            if frame.unseen is None
            else f", and {len(frame.unseen):,} missing outcomes that are integrated out"
        )
        return {"Observations": f"{len(frame.labels):,}{gaps}"}

    def pointwise(self, draws: Draws) -> Callable[[Array], Array]:
        return self.engine.pointwise(draws)

    def missing_laws(self, draws: Draws) -> Laws | None:
        return self.engine.laws(draws) or super().missing_laws(draws)

    def innovations(self, draws: Draws, rng: np.random.Generator) -> Array:
        return self.engine.innovations(draws, rng)

    def residuals_at(self, draw: Draws) -> Residuals | None:
        if not self.structure.family.additive:
            return None
        return Residuals.of(self.structure, draw, *self.engine.errors(draw))

    def _defaults(self, structure: Structure) -> dict[str, Parameter]:
        # Without an intercept, the errors can be larger than the outcome's own spread.
        spread = max(structure.frame.observed.to_numpy().std(), self.engine.plain_sigma)
        return usual_defaults(structure) | {"sigma": scale_default(spread)}

    def _surface(self, estimate: Estimate) -> Surface:
        return self.engine.surface(estimate)

    def _table(self, plan: Plan) -> Likelihood:
        return self.engine.table(plan) or super()._table(plan)

    def _direct(self, plan: Plan) -> Direct:
        return self.engine.direct(plan) or super()._direct(plan)

    def _settings(self, draws: int, chains: int, tune: int | None, target_accept: float | None) -> Settings:
        settings = super()._settings(draws, chains, tune, target_accept)
        self.engine.prepare(settings.draws * settings.chains)
        return settings

    def _complete(self, sampled: Sampled, plan: Plan, rng: np.random.Generator) -> None:
        self.engine.complete(sampled)

    @property
    def estimate_class(self) -> type[Estimate]:  # type: ignore[override]
        return self.engine.estimate_class


def _check_family(family: str, missing: str, both_filters: bool) -> None:
    if isinstance(family, str) and family in FAMILIES and family not in _ENGINES:
        raise BayesMexError(
            f"family={family!r} is built for Multilevel, whose regional effects can be spatial. A lag or an error "
            "term takes 'gaussian' or 'student', or 'probit' for a binary outcome."
        )
    check_choice("family", family, _ENGINES)
    if missing == "integrate" and family != "gaussian":
        raise BayesMexError(
            "missing='integrate' needs family='gaussian', under which missing outcomes have a closed form. Use "
            "that family, or missing='drop'."
        )
    if family == "probit" and both_filters:
        raise BayesMexError(
            "family='probit' is built for lag= or for error=, and not for both at once. Fit each and compare them, "
            "or pass lag= with contextual=True, of which the error model on the same weights is a special case."
        )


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
        True adds W x for every regressor x, named W_x; a list adds it for those terms. Weights that are not
        row-normalised also get W_Intercept, unless all their rows have one sum.
    contextual_weights
        The weights of the contextual terms, if not those of `lag`, or failing that of `error`.
    id
        The column that holds the weights' ids. By default, the one that their file names, or the table's index.
    priors
        By parameter name, such as {"alpha_lag": "Normal(0, 1)"}.
    missing
        "integrate" keeps the rows that lack only the outcome, which `missing_outcomes()` then predicts. "drop"
        leaves out incomplete rows and subsets the weights, which biases the spatial terms towards zero.
    family
        "gaussian", or "student" for errors that are `sigma` times a t variable with `nu` degrees of freedom.
        "probit" takes a binary outcome for the sign of a latent one, which follows the equation with `lag` or
        with `error`, and with errors of sd one.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> w = bm.datasets.weights("columbus").normalized("row")
    >>> model = bm.MESS("crime ~ inc + hoval", bm.datasets.load("columbus"), lag=w, id="id")
    >>> round(float(model.estimate().params["alpha_lag"]), 3)
    -0.479
    """

    kind = "mess"
    title = "MESS model"

    @staticmethod
    def _process() -> type[Process]:
        return MatrixExponential


class SAR(CrossSection):
    """The autoregressive twin of `MESS`, with the same arguments: y = ρWy + Xβ + WXγ + u, u = λMu + ε.

    ρ is `rho_lag` and λ is `rho_error`. Each lies between the reciprocals of its weights' least and
    greatest eigenvalue.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> w = bm.datasets.weights("columbus").normalized("row")
    >>> model = bm.SAR("crime ~ inc + hoval", bm.datasets.load("columbus"), lag=w, id="id")
    >>> round(float(model.estimate().params["rho_lag"]), 3)
    0.404
    """

    kind = "sar"
    title = "SAR model"

    @staticmethod
    def _process() -> type[Process]:
        return WholeAutoregression if conventions.since(2) else Autoregression
