"""A static panel with random effects or gaps, which its likelihood integrates out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_mex.checks.remedies import RESCALE, Remedy
from bayes_mex.checks.residuals import Residuals
from bayes_mex.components.draws import Draws
from bayes_mex.components.structure import Structure
from bayes_mex.errors import BayesMexError, examples
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.regression_table import Surface
from bayes_mex.results.conditional import Conditionals
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.missing import Laws
from bayes_mex.specifications import integrated_effects
from bayes_mex.specifications.clusters import Clusters
from bayes_mex.specifications.dynamic_panel.balanced import BalancedEngine
from bayes_mex.specifications.dynamic_panel.layout import Layout
from bayes_mex.specifications.dynamic_panel.mundlak import mundlak
from bayes_mex.specifications.dynamic_panel.noise import Start, distant_lag, fitted_noise, root_with_feedback
from bayes_mex.specifications.integrated import Integrated
from bayes_mex.specifications.model import Model

if TYPE_CHECKING:
    from bayes_mex.backend.regression import Pooling

_METHOD = "maximum likelihood, with errors from the observed information"


class MarginalEngine(BalancedEngine):
    def __init__(self, structure: Structure, layout: Layout, exponential: bool, two_way: bool) -> None:
        super().__init__(structure, layout, exponential, two_way)
        counts = layout.seen.sum(axis=1)
        if not layout.random and len(blank := layout.units[counts == 0]):
            layout.design.notice(
                f"No outcome is observed for {examples(blank)}. These units stay in the network at a typical level, "
                "which the data do not identify. Only their own predictions and their neighbours' effects depend on it."
            )
        if not layout.random and len(single := layout.units[counts == 1]):
            layout.design.notes.append(
                f"The effects of {examples(single)} fit their only outcome exactly, so those rows are not counted."
            )

    @cached_property
    def _fitted(self) -> tuple[Integrated, list[Start]]:
        plain = Integrated(self.structure, self.transition.two_way)
        noise, starts = fitted_noise(plain, self.layout)
        if noise is None:
            return plain, starts
        structure = replace(self.structure, frame=replace(self.structure.frame, noise=noise))
        return Integrated(structure, self.transition.two_way), starts

    @property
    def integrated(self) -> Integrated:
        return self._fitted[0]

    @property
    def sampled(self) -> Structure:
        return self.integrated.structure

    def facts(self) -> dict[str, str]:
        grid, parts = self.layout.grid, []
        if lacking := (grid.present & ~grid.seen).sum():
            parts.append(f"{lacking:,} rows lack only the outcome, which is integrated out")
        if absent := (~grid.present).sum():
            kept = "stay in the network with predicted regressors, whose errors are integrated out with the outcome"
            parts.append(
                f"{absent:,} rows are absent or lack regressors, and "
                f"{kept if self.structure.frame.weights else 'are left out'}"
            )
        return {"Gaps": f"{grid.seen.sum():,} outcomes are observed; {'; '.join(parts)}"} if parts else {}

    @property
    def _plain_form(self) -> str:
        """The arguments under which a spatial panel has a sandwich."""
        changes = ["effects='fixed'"] * self.layout.random + ["missing='drop'"] * (not self.layout.balanced)
        return " and ".join(changes)

    @property
    def remedies(self) -> Mapping[str, Remedy]:
        if not self.structure.filters:
            return super().remedies
        remedy = Remedy(f"Compare the intervals that cluster= gives with {self._plain_form}.")
        shapes = dict.fromkeys(
            ("tails", "skewness", "unequal_variances"), Remedy(f"{RESCALE.text} {remedy.text}")
        )
        return shapes | dict.fromkeys(("serial_correlation", "changing_variance"), remedy)

    def estimate(self, model: Model, robust: bool, cluster: str | None) -> Estimate:
        integrated, layout = self.integrated, self.layout
        if (robust or cluster is not None) and self.structure.filters:
            raise BayesMexError(
                "With a lag or an error term, robust=True and cluster= are built for balanced panels with fixed "
                f"effects. Leave them out, or pass {self._plain_form}."
            )
        if not integrated.maximum().converged:
            return integrated.estimate(model, _METHOD)
        found = mundlak(integrated, layout)
        details: dict[str, Any] = {} if found is None else {"findings": [list(astuple(found))]}
        if not robust and cluster is None:
            root, best = root_with_feedback(integrated, layout), integrated.maximum()
            if self.structure.lag is not None:
                error = float(np.linalg.norm(root[len(self.structure.terms)]))
                details["weak_identification"] = distant_lag(
                    self._fitted[1], best.value, best.point[0], error
                )
            return integrated.estimate(model, _METHOD, root, details=details)
        clusters = Clusters.of(self.structure.frame, layout.grid.unit if cluster is None else cluster)
        regression, best = integrated.regression, integrated.maximum()
        root, scores = regression.root(best), self._scores(regression.values(best.point))
        root, method, problems, more = clusters.of_scores(scores, root @ root.T, len(self.structure.terms))
        return integrated.estimate(model, method, root, tuple(problems), details | more, robust)

    def _scores(self, values: Array) -> Array:
        """Of each unit without spatial terms, in (β, σ, any σ_unit)."""
        layout, k = self.layout, len(self.structure.terms)
        sigma, seen, counts = values[k], layout.seen[..., None], layout.seen.sum(axis=1)
        columns = np.dstack([layout.regressors, layout.y - layout.regressors @ values[:k]])
        means = (columns * seen).sum(axis=1) / np.maximum(counts, 1)[:, None]
        within = (columns - means[:, None]) * seen
        scores = np.einsum("itk,it->ik", within, within[..., -1]) / sigma**2
        scores[:, -1] = (scores[:, -1] - np.maximum(counts - 1, 0)) / sigma
        if not layout.random:
            return scores
        variances = sigma**2 + counts * values[-1] ** 2
        between = means * (counts * means[:, -1] / variances)[:, None]
        excess = (between[:, -1] - (counts > 0)) / variances
        between[:, -1] = sigma * excess
        return np.column_stack([scores + between, counts * values[-1] * excess])

    def surface(self, estimate: Estimate) -> Surface:
        return self.integrated.surface()

    @property
    def pooling(self) -> Pooling | None:
        from bayes_mex.backend.regression import Pooling

        if not self.layout.random:
            return None
        best = self.integrated.maximum()
        variance = (
            np.linalg.inv(-best.hessian)[-1, -1] if best.converged and best.hessian is not None else 1.0
        )
        return Pooling(self.integrated.pooling, float(np.sqrt(variance)))

    @property
    def stores_effects(self) -> bool:
        return True

    def effects(self, draws: Draws, rng: np.random.Generator | None) -> Array:
        added = integrated_effects.unit_effects(self.integrated, draws, rng)
        return added if self.layout.random else added + super().effects(draws, rng)

    def effect_variances(self, draw: Draws) -> Array:
        added = integrated_effects.variances(self.integrated, draw)
        return added if self.layout.random else added + super().effect_variances(draw)

    def pointwise(self, draws: Draws) -> Conditionals:
        return self.integrated.pointwise(draws)

    def laws(self, draws: Draws) -> Laws | None:
        return self.integrated.laws(draws) if self.structure.frame.predictable.any() else None

    def innovations(self, draws: Draws, rng: np.random.Generator) -> Array:
        return self.integrated.innovations(draws, rng)

    def residuals(self, draw: Draws) -> Residuals | None:
        return Residuals.of(self.structure, draw, *self.integrated.errors(draw), self.integrated.shares(draw))
