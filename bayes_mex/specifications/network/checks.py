"""The samples that an estimator cannot use, or barely identifies, each with a message that names the cause."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_mex.components.process import Process
from bayes_mex.data.formula.design import Design
from bayes_mex.data.formula.rank import check_rank, remainder
from bayes_mex.errors import BayesMexError, examples, warn
from bayes_mex.numerics.arrays import Array
from bayes_mex.specifications.network.regression import Sample

LARGEST_GROUP = 4_000  # covariances hold about 20 dense copies of a group's block


def _networks(sample: Sample) -> dict[str, Process]:
    return {role: f for role, f in (("lag", sample.lag), ("error", sample.error)) if f is not None}


def _complete(sample: Sample) -> dict[str, Array]:
    """The networks in which every group is complete or has no tie, with each group's one weight."""
    weights = {role: sample.groups.uniform_weights(f.matrix) for role, f in _networks(sample).items()}
    return {role: found for role, found in weights.items() if np.isfinite(found).all()}


def check_sample(sample: Sample, terms: Sequence[str], group: str, labels: pd.Index) -> None:
    """Refuse what no estimator can use. `labels` name the groups."""
    groups, spare = sample.groups, len(sample.filters) + 2
    if sample.random:
        if groups.count < 2 or groups.sizes.max() < 2:
            raise BayesMexError(
                f"Random effects need several groups, some with more than one person, but {group!r} gives "
                f"{groups.count:,} for {groups.n:,} people. Check the column, or use effects='fixed'."
            )
        check_rank(sample.regressors, terms, spare + 1)
        return
    if len(large := labels[groups.sizes > LARGEST_GROUP]):
        plain = "bm.MESS" if sample.exponential else "bm.SAR"
        raise BayesMexError(
            f"Groups {examples(large)} have more than {LARGEST_GROUP:,} people, too many for the dense blocks of "
            f"the covariances. Effects of such groups bias nothing: use {plain} with factor({group}) as a term."
        )
    for role, weights in _complete(sample).items():
        if np.ptp(weights) <= 1e-9 * np.abs(weights).max():
            raise BayesMexError(
                f"The {role} network has complete groups: everyone names everyone, with one weight in all groups. "
                "Peer effects then cannot be told from the group effects (the reflection problem). Use a network "
                "in which people name only some of their group."
            )
    within = groups.demeaned(sample.regressors)
    absorbed = ~remainder(within, sample.regressors).any(axis=0)
    if absorbed.any():
        raise BayesMexError(
            f"The effects of {group!r} absorb {examples(np.array(terms)[absorbed], 10)}: no variation is left "
            "within groups. Remove these terms, or use effects='random'."
        )
    if groups.n - groups.count < len(terms) + spare:
        raise BayesMexError(
            f"{groups.n:,} people in {groups.count:,} groups are too few for {len(terms):,} terms and an effect "
            "for each group. Use fewer terms or more data."
        )
    try:
        check_rank(within, terms, spare)
    except BayesMexError as error:
        raise BayesMexError(f"Once the effects of {group!r} have absorbed the group means: {error}") from None


def check_estimator(sample: Sample, people: pd.Index, direct: bool, robust: bool, groupwise: bool) -> None:
    """Refuse an estimator that does not apply to the sample."""
    if sample.random and (robust or not direct):
        raise BayesMexError(
            f"{'robust=True' if robust else 'The transformation approach'} removes the group effects, so it needs "
            "effects='fixed'. Its estimates are valid for random effects too."
        )
    if groupwise and (direct or not robust):
        raise BayesMexError(
            "groupwise=True is a variant of approach='transformation' with robust=True. Pass both."
        )
    for role, network in ({} if direct else _networks(sample)).items():
        if len(silent := people[np.diff(network.matrix.indptr) == 0]):
            raise BayesMexError(
                f"The transformation approach needs rows that sum to one, but the {role} network has empty rows: "
                f"{len(silent):,} people name nobody ({examples(silent)}). Use approach='direct'."
            )
        if len(off := people[np.abs(network.matrix.sum(axis=1) - 1) > 1e-6]):
            raise BayesMexError(
                f"The transformation approach needs row-normalised networks, but {len(off):,} rows of the {role} "
                f"network do not sum to one ({examples(off)}). Use approach='direct', or .normalized('row')."
            )
    if robust and sample.filters and sample.groups.sizes.max() == 2:
        raise BayesMexError(
            "In groups of two the robust equations vanish, and there are no others. Use robust=False."
        )
    if robust and (complete := list(_complete(sample))):
        raise BayesMexError(
            f"The {complete[0]} network has only complete groups, in which the robust equations "
            "vanish whatever the parameters. Use robust=False, or a network in which people name only some of "
            "their group."
        )
    if robust and not direct and sample.one_network:
        fault = (
            "are one, and identify only alpha_lag + alpha_error"
            if sample.exponential
            else "use only the errors' law, which is the same if rho_lag and rho_error trade places"
        )
        raise BayesMexError(
            "With the same network for lag and error (M = W), the transformation approach's two robust equations "
            f"{fault}. Use approach='direct', or drop error=."
        )


def weak_identification(sample: Sample, names: Sequence[str], errors: Array) -> dict[str, list[str]]:
    """An estimate's details: the consequence and the remedy, if the networks themselves hardly identify α and τ."""
    relative = errors * np.array([f.scale for f in sample.filters])
    if complete := list(_complete(sample)):
        consequence = (
            f"The {complete[0]} network has only complete groups, so {examples(names)} can be identified only by "
            "differences in group size or by excluded terms. Expect wide, unreliable intervals."
        )
        return {"weak_identification": [consequence, "Use a network of who knows whom, or drop that term."]}
    if sample.one_network and not (relative < 0.1).all():
        known = (
            "The sum is well determined" if sample.exponential else "Their joint effect is well determined"
        )
        consequence = (
            f"With the same network for lag and error (M = W), only the regressors tell {names[0]} from {names[1]}, "
            f"and here they do so weakly. {known}, but intervals for each can be too narrow."
        )
        return {"weak_identification": [consequence, "Drop error=, or give it another network."]}
    return {}


def without_singletons(design: Design, group: str) -> Design:
    """Leave out those who are alone in their group: a fixed effect fits them exactly."""
    alone = ~design.data[group].duplicated(keep=False).to_numpy()
    if not alone.any():
        return design
    if alone.all():
        raise BayesMexError(
            f"{group!r} makes only groups of one, which fixed effects fit exactly. Check the column."
        )
    note = (
        f"{alone.sum():,} groups of one person carry no information under fixed effects, and were dropped: "
        f"{examples(design.data[group][alone])}."
    )
    warn(note)
    rest = copy.copy(design)
    rest.kept, rest.notes = design.kept.copy(), [*design.notes, note]
    rest.kept[design.kept] = ~alone
    rest.data, rest.labels = design.data[~alone], design.labels[~alone]
    rest.y, rest.matrix = design.y[~alone], design.matrix[~alone]
    return rest
