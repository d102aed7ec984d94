"""Average over fits: the mixture of their posteriors (LeSage and Pace 2009, chapter 6)."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping

import numpy as np
import pandas as pd

from bayes_mex.data.formula.changes import Change
from bayes_mex.errors import BayesMexError, check_choice, check_probability, examples, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.report.summary import Summary
from bayes_mex.results.comparison import check_fits, compare
from bayes_mex.results.naming import each_named
from bayes_mex.results.posterior import Posterior
from bayes_mex.results.run import interval_name

_WEIGHTS = {"evidence": ("evidence", "probability"), "stacking": ("loo", "weight")}
_LEAST = 1e-300  # a row that only fits without weight have is still summarised


class Average:
    """What `bm.average` returns: a mixture of posteriors.

    Its intervals are those of the mixture, so they include the uncertainty about which fit is right.

    Attributes
    ----------
    weights : pandas.Series
        Each fit's weight, by name and in the order given. They sum to one.
    comparison : pandas.DataFrame
        The table of `compare` that the weights come from.
    """

    def __init__(self, fits: Mapping[str, Posterior], by: str) -> None:
        criterion, column = _WEIGHTS[by]
        self._fits, self._by = dict(fits), by
        self.comparison = compare(fits, criterion)
        self.weights: pd.Series = self.comparison[column].loc[list(fits)].rename("weight")

    def summary(self, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Summarise the parameters of all the fits.

        A coefficient is zero in a fit that leaves its regressor out. Any other parameter, such as `alpha_lag`
        beside `rho_lag`, is summarised over the fits that have it.

        Parameters
        ----------
        prob
            The probability of each interval.
        kind
            "eti" for equal-tailed intervals, or "hdi" for the shortest.

        Returns
        -------
        DataFrame
            By parameter: `mean`, `sd`, `lower`, `upper`, and the total `weight` of the fits that have it.
        """
        draws = {name: fit.run.draws.frame for name, fit in self._fits.items()}
        terms = {term for fit in self._fits.values() for term in fit.model.terms}
        notes = []
        if (
            len(
                {
                    (fit.model.kind, tuple(p.name for p in fit.model.structure.filters))
                    for fit in self._fits.values()
                }
            )
            > 1
        ):
            notes.append(
                "A coefficient means something else in each form of model. Report effects, which compare."
            )
        return self._mixed("Parameters", draws, terms.__contains__, prob, kind, notes)

    def impacts(self, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Summarise the average direct, indirect and total impact of each term.

        A term has no impact in a fit that leaves it out. For dynamic panels these are the impacts in the same
        period.

        Parameters
        ----------
        prob, kind
            As in `summary`.

        Returns
        -------
        DataFrame
            The columns of `summary`, indexed by (term, effect).
        """
        return self._effects("Impacts", lambda fit: fit.run.impacts(), prob, kind)

    def marginal_effects(self, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Summarise the average direct, indirect and total effect of each variable, through all its terms.

        These compare between fits that give a variable different forms, such as `x` and `log(x)`.

        Parameters
        ----------
        prob, kind
            As in `summary`.

        Returns
        -------
        DataFrame
            The columns of `summary`, indexed by (variable, effect).
        """
        self._refuse_other_references()
        return self._effects("Marginal effects", lambda fit: fit.run.marginal_effects(), prob, kind)

    def _refuse_other_references(self) -> None:
        first: dict[str, Change] = {}
        for fit in self._fits.values():
            for label, change in fit.model.structure.frame.terms.changes.by_label.items():
                if (other := first.setdefault(label, change)).reference != change.reference:
                    raise BayesMexError(
                        f"{label} is a contrast with {other.reference} in one fit, and with {change.reference} in "
                        f"another. Give {change.variable} the same reference level in all formulas."
                    )

    def _effects(
        self, title: str, of: Callable[[Posterior], pd.DataFrame], prob: float, kind: str
    ) -> pd.DataFrame:
        def draws_of(fit: Posterior) -> pd.DataFrame:
            if set(fit.model.terms) <= {"Intercept"} and fit is not richest:
                return fit.run.draws.frame[[]]
            with fit.run.working(f"Computing {title.lower()}"):
                return of(fit)

        richest = max(self._fits.values(), key=lambda fit: len(set(fit.model.terms) - {"Intercept"}))
        is_dynamic = any(fit.model.structure.carry is not None for fit in self._fits.values())
        title += " in the same period" * is_dynamic
        notes = [
            "Long-run impacts exist only in stationary draws: see each fit's own impacts()."
        ] * is_dynamic
        return self._mixed(title, each_named(self._fits, draws_of), lambda _: True, prob, kind, notes)

    def _mixed(
        self,
        title: str,
        draws: Mapping[str, pd.DataFrame],
        may_be_zero: Callable[[Hashable], bool],
        prob: float,
        kind: str,
        notes: list[str],
    ) -> pd.DataFrame:
        """`draws` has each fit's, by column. Columns that `may_be_zero` are so in a fit that leaves them out."""
        check_probability(prob)
        check_choice("kind", kind, ("eti", "hdi"))
        columns = [own.columns for own in draws.values() if len(own.columns)]
        index = columns[0].append(columns[1:]).unique()
        rows, zeros, partial = [], dict[str, None](), dict[str, bool]()
        for key, label in zip(index, index.get_level_values(0), strict=True):
            parts = {name: own[key].to_numpy() for name, own in draws.items() if key in own.columns}
            having, weight = list(parts), self.weights[list(parts)].sum()
            for name in (name for name in draws if name not in having):
                if may_be_zero(key) and self._leaves_out(name, label, having, index.names[0] == "variable"):
                    parts[name], zeros[label] = np.zeros(1), None
                else:
                    partial[label] = may_be_zero(key)
            shares = np.maximum(self.weights[list(parts)].to_numpy(), _LEAST)
            rows.append([*_described(list(parts.values()), shares / shares.sum(), prob, kind), weight])
        if zeros:
            notes.append(f"A fit that leaves a term out counts with zero: {examples(zeros)}.")
        if partial:
            notes.append(
                f"These rows are over the fits that have them, whose `weight` is shown: {examples(partial)}."
            )
        if unknown := [label for label, is_effect in partial.items() if is_effect]:
            warn(
                f"Some fits absorb {examples(unknown)} or give it another form, so it is averaged over the others "
                "alone. For forms such as x and log(x), use marginal_effects(). Otherwise give the fits the same "
                "fixed effects and the same coding of factors."
            )
        table = pd.DataFrame(rows, index, ["mean", "sd", "lower", "upper", "weight"])
        folded = list(dict.fromkeys(name for fit in self._fits.values() for name in fit.run.folded))
        heading = f"{title}, averaged by {self._by}, with {interval_name(prob, kind)} intervals"
        weights = "; ".join(f"{name} {weight:.3f}" for name, weight in self.weights.items())
        return Summary.of(table, heading, {"Weights": weights}, notes, folded=folded)

    def _leaves_out(self, name: str, label: str, having: list[str], by_variable: bool) -> bool:
        """Whether a fit sets a term or variable to zero, and neither absorbs it nor gives it another form."""
        own, *others = (self._fits[each].model.structure for each in (name, *having))
        design = own.frame.design
        if own.fixed is not None and all(other.fixed is None for other in others):
            return False
        if by_variable:
            used = set().union(*design.sources)
            return label not in used and label.partition("[T.")[0] not in used
        ours, theirs = (
            dict(zip(each.terms, each.sources, strict=True)) for each in (design, others[0].frame.design)
        )
        return label not in ours and theirs.get(label) not in [
            ours[term] for term in ours.keys() - theirs.keys()
        ]

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary()._repr_html_())


def average(fits: Mapping[str, Posterior], by: str = "evidence") -> Average:
    """Average fits of the same observations, such as one model on several networks.

    Parameters
    ----------
    fits
        Two or more results of `fit()`, by name.
    by
        "evidence" weighs each fit by its posterior probability, from equal prior ones. "stacking" takes the
        weights whose mixture predicts best by LOO (Yao et al. 2018), which vague priors hardly affect.

    Returns
    -------
    Average
        With `weights`, `summary()`, `impacts()` and `marginal_effects()`.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> data, w = bm.datasets.load("columbus"), bm.datasets.weights("columbus").normalized("row")
    >>> models = {kind.kind: kind("crime ~ inc + hoval", data, lag=w, id="id") for kind in (bm.MESS, bm.SAR)}
    >>> both = bm.average({name: model.fit(seed=1, progress=False) for name, model in models.items()})
    >>> round(float(both.weights["sar"]), 1)
    0.6
    """
    check_choice("by", by, _WEIGHTS)
    check_fits(fits, "average")
    return Average(fits, by)


def _described(parts: list[Array], shares: Array, prob: float, kind: str) -> tuple[float, ...]:
    """The mean, sd and interval of a mixture of sets of draws."""
    values = np.concatenate(parts)
    masses = np.concatenate(
        [np.full(len(own), share / len(own)) for own, share in zip(parts, shares, strict=True)]
    )
    if math.isnan(mean := float(masses @ values)):  # an effect that is undefined in some draws
        return (math.nan,) * 4
    order = np.argsort(values, kind="stable")
    ordered, below = values[order], np.cumsum(masses[order])

    def quantile(share: Array) -> Array:
        return ordered[np.minimum(np.searchsorted(below, share), len(ordered) - 1)]

    starts = np.array([(1 - prob) / 2]) if kind == "eti" else np.linspace(0, 1 - prob, 201)[1:-1]
    lower, upper = quantile(starts), quantile(starts + prob)
    at = (upper - lower).argmin()
    return mean, float(np.sqrt(masses @ (values - mean) ** 2)), float(lower[at]), float(upper[at])
