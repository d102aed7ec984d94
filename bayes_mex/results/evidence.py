"""A fit's evidence: the density of its outcomes, with every parameter integrated out under its prior."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol, cast

from bayes_mex.errors import BayesMexError, check_count, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.results.run import Fit, Run

EXTENDED = "extended"  # an attribute of the posterior group: "yes" or "no". Older files lack it
BY_PREDICTION = "Or compare by criterion='loo', and average by='stacking'."
_IMPRECISE = 0.1  # an error that moves a Bayes factor by a tenth


@dataclass(frozen=True, repr=False, eq=False)
class Evidence:
    """What `fit.log_evidence()` returns: the logarithm of the marginal likelihood p(y).

    The difference between the values of two fits of one outcome is their log Bayes factor.

    Attributes
    ----------
    value : float
        log p(y), on the scale of the formula's left side.
    error : float
        Its numerical standard error. Values from other seeds lie within about two of these.
    notes : tuple of str
        What to know before comparing it.
    """

    value: float
    error: float
    notes: tuple[str, ...] = ()
    # By column, the groups of observations whose means are no part of the density.
    _without_means: Mapping[str, Array] = field(default_factory=dict)
    _flat_terms: tuple[str, ...] = ()  # the terms that stand for some of those means

    def __repr__(self) -> str:
        head = f"Log evidence {self.value:,.3f}, with a numerical error of {self.error:.2g}"
        return "\n".join([head, *(textwrap.fill(note, 110, subsequent_indent="  ") for note in self.notes)])


class Integrable(Protocol):
    def _evidence(self, run: Run, seed: int, saved_lp: Array | None) -> Evidence: ...


def log_evidence(fit: Fit, seed: int | None) -> Evidence:
    """It is computed once for each seed, by default the fit's, and its warnings are given each time."""
    run, extended = fit.run, fit.idata["posterior"].attrs.get(EXTENDED)
    seed = run.record.seed if seed is None else seed
    check_count("seed", seed, 0)
    _refuse_other_posteriors(run, extended)
    saved_lp = None if extended else fit.idata["sample_stats"]["lp"].to_numpy().ravel()
    integrate = partial(cast(Integrable, run.model)._evidence, run, int(seed), saved_lp)
    with run.working("Computing the evidence"):
        evidence = run.once(f"evidence {seed}", integrate)
    if (error := evidence.error) > _IMPRECISE:
        warn(
            f"The log evidence has a numerical error of {error:.2g}, so smaller differences between fits than "
            f"{3 * error:.1g} mean nothing. Fit again with more draws, which the evidence then takes too."
        )
    return evidence


def _refuse_other_posteriors(run: Run, extended: str | None) -> None:
    """Those that are not the model's likelihood times its priors."""
    if run.record.robust:
        raise BayesMexError(
            "A fit with robust=True or cluster= has no evidence: the estimate's normal law takes the place of its "
            "likelihood, and is no density of the outcome. Weigh the models by their default fits."
        )
    if run.record.hyper == "fixed":
        raise BayesMexError(
            "A fit with hyper='fixed' has no evidence: its hyperparameters are held at estimates from the same "
            "data, in place of a prior. Fit again without hyper=."
        )
    if extended == "yes":
        raise BayesMexError(
            "The evidence of a fit with extend= is not known: what was added is not kept, and need not be a "
            f"normalised density. State it in priors= and fit again. {BY_PREDICTION}"
        )
