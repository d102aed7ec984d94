"""What dependence a fitted model leaves in its residuals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mex.data.panel import Panel
from bayes_mex.data.weights.matching import row_ids
from bayes_mex.data.weights.pairing import Listing
from bayes_mex.dependence.moments import Quadratic, span
from bayes_mex.dependence.networks import Network, block_diagonal, read_candidates, remove_unit_effects
from bayes_mex.dependence.sample import sizes
from bayes_mex.errors import BayesMexError, check_choice, check_count
from bayes_mex.numerics.arrays import Array, Sparse, chunks
from bayes_mex.progress import announced
from bayes_mex.report.summary import Summary

if TYPE_CHECKING:
    from bayes_mex.results.model import Specification
    from bayes_mex.results.posterior import Posterior


@dataclass(frozen=True, repr=False, eq=False)
class MoranCheck:
    """What `moran_check` returns.

    Attributes
    ----------
    statistic, df, pvalue
        The posterior mean of the joint statistic, the rank of its moments, and its posterior predictive p-value.
    candidates : DataFrame
        The same for each network.
    """

    statistic: float
    df: int
    pvalue: float
    candidates: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The networks' checks, which print with the joint one."""
        facts = {
            "Joint check": f"statistic {self.statistic:.4g} on {self.df} df, predictive p = {self.pvalue:.3g}"
        }
        note = "A small p-value means that dependence is left. Predictive p-values are conservative."
        return Summary.of(self.candidates, "Network dependence in the residuals", facts, [note])

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary()._repr_html_())


@announced("Testing for dependence")
def moran_check(
    fit: Posterior, weights: Any, *, kind: str = "u", draws: int = 250, seed: Any = 0
) -> MoranCheck:
    """Apply the moments of `moran_test` to a fit's residuals, draw by draw.

    The p-value is the share of draws in which residuals replicated from the model give a larger
    statistic than the real ones. `weights` and `kind` are as in `moran_test`; `draws` counts in each chain.
    """
    if not hasattr(fit, "idata"):
        raise BayesMexError("moran_check takes the result of fit(). For a formula, use moran_test.")
    check_choice("kind", kind, ("u", "y"))
    check_count("draws", draws)
    if not fit.model.structure.family.additive:
        raise BayesMexError(f"The {fit.model.title} has no residual check. Use moran_test on its formula.")
    rows, networks = _layout(fit.model, weights)
    present = rows >= 0
    design, rng = fit.model.structure.frame.design, np.random.default_rng(seed)
    regressors = design.matrix[design.labels.get_indexer(fit.run.labels)]

    def laid_out(values: Array) -> Array:
        return values[rows] * present[:, :, None]

    def stacked(values: Array) -> Array:
        # An unbalanced panel has random effects, which its residuals are free of already.
        return remove_unit_effects(values) if present.all() else values[present]

    def matrix(network: Network) -> Sparse:
        if present.all():
            return network.quadratic("helmert")
        whole = block_diagonal(network.matrices)
        return ((whole + whole.T) / 2).tocsr()[present.ravel()][:, present.ravel()]

    matrices = [matrix(network) for network in networks.values()]
    subsets = [[at] for at in range(len(networks))] + [list(range(len(networks)))]
    lagged = [
        network.lag(laid_out(regressors if kind == "y" else regressors[:, :0]))
        for network in networks.values()
    ]
    joined = [np.concatenate([lagged[at] for at in subset], axis=2) for subset in subsets]
    bases = [span(stacked(columns), sizes(columns)) for columns in joined]

    def statistics(residuals: Array) -> tuple[Array, list[int]]:
        quadratic = Quadratic.of(matrices, residuals)
        parts = [quadratic.statistic(subset) for subset in subsets]
        values = [
            part[0] + ((basis.T @ residuals) ** 2).sum(axis=0)
            for part, basis in zip(parts, bases, strict=True)
        ]
        return np.array(values), [part[1] + basis.shape[1] for part, basis in zip(parts, bases, strict=True)]

    used, real, larger = fit.run.thinned(draws, rows.size), [], []
    for part in chunks(len(used), rows.size):
        residuals = stacked(laid_out(fit.model.innovations(used.take(part), rng).T))
        values, df = statistics(residuals)
        real.append(values)
        larger.append(statistics(rng.standard_normal(residuals.shape))[0] >= values)
    means, pvalues = np.hstack(real).mean(axis=1), np.hstack(larger).mean(axis=1)
    table = pd.DataFrame(
        {"statistic": means[:-1], "df": df[:-1], "pvalue": pvalues[:-1]}, index=list(networks)
    )
    return MoranCheck(float(means[-1]), df[-1], float(pvalues[-1]), table)


def _layout(model: Specification, weights: Any) -> tuple[Array, dict[str, Network]]:
    """Each observation's position, by period and unit (-1 for none), and the candidates in that order."""
    design, labels = model.structure.frame.design, model.structure.frame.labels
    unit, time = (model.arguments.get(key) for key in ("unit", "time"))
    if unit is not None and time is not None:
        panel = Panel(design.data.iloc[design.labels.get_indexer(labels)], unit, time, ordered=False)
        rows, periods, units = (
            panel.grid().T,
            panel.periods,
            Panel(design.source, unit, time, ordered=False).units,
        )
        kept = units.isin(panel.units)
    else:
        everyone = model.structure.frame.whole.labels
        rows, periods = labels.get_indexer(everyone)[None, :], None
        units = row_ids(design.source, model.arguments.get("id"), [])
        kept = units.isin(everyone)
    candidates = read_candidates(weights, periods)
    listing = Listing(design.source, unit or model.arguments.get("id"))
    return rows, {
        name: Network.matched(name, w, units, listing, kept, periods) for name, w in candidates.items()
    }
