"""Whether a panel's random effects are correlated with its regressors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from bayes_mex.checks.finding import Finding
from bayes_mex.data.formula.rank import combinations
from bayes_mex.errors import examples
from bayes_mex.specifications.dynamic_panel.layout import Layout
from bayes_mex.specifications.integrated import Integrated

_BIAS = 0.5  # standard errors, at which a 95% interval covers 92%


def mundlak(integrated: Integrated, layout: Layout) -> Finding | None:
    """The likelihood ratio for adding each unit's means of the regressors (Mundlak 1978)."""
    regression, best, names = integrated.regression, integrated.maximum(), layout.terms.names
    own = [at for at, name in enumerate(names) if name not in layout.terms.folded]
    if not (layout.random and own):
        return None
    shares = layout.seen + 1e-12 * ~layout.seen.any(axis=1, keepdims=True)
    means = np.einsum("it,itk->ik", shares / shares.sum(axis=1, keepdims=True), layout.regressors[..., own])
    columns = np.column_stack([regression.regressors, np.repeat(means, layout.seen.shape[1], axis=0)])
    columns = np.delete(columns, list(combinations(columns[layout.seen.ravel()])), axis=1)
    if (added := columns.shape[1] - len(names)) < 1 or len(means) < len(own) + 5:
        return None
    wider = replace(regression, regressors=columns)
    end = wider.climb(best.point)
    ratio = max(2 * (end.value - best.value), 0.0)
    errors = np.linalg.norm(regression.root(best), axis=1)[own]
    shifts = np.abs(wider.values(end.point)[own] - regression.values(best.point)[own]) / errors
    shifts *= np.ptp(layout.regressors[..., own], axis=1).max(axis=0) > 1e-9 * np.abs(means).max(axis=0)
    consequence = (
        "The unit effects are correlated with the regressors, which biases "
        f"{examples(np.array(names)[own][shifts > _BIAS])} by up to {shifts.max():.1f} standard errors."
    )
    return Finding.tested("mundlak", ratio, chdtrc(added, ratio), bool(shifts.max() > _BIAS), consequence)
