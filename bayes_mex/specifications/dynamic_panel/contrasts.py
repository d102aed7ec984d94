"""The contrasts of a static panel that are free of its fixed unit effects and of its period effects."""

from __future__ import annotations

import itertools

import numpy as np

from bayes_mex.errors import BayesMexError, examples
from bayes_mex.results.evidence import BY_PREDICTION
from bayes_mex.specifications.contrasts import Contrasts
from bayes_mex.specifications.dynamic_panel.engine import PanelEngine


def contrasts_of(engine: PanelEngine) -> Contrasts:
    _refuse_plugged_in(engine)
    layout, frame = engine.layout, engine.structure.frame
    unit, period = (frame.in_table_order(codes.ravel()) for codes in np.indices(layout.seen.shape))
    groups, level = {}, 0.0
    if not layout.random:
        # The likelihood is that of all periods' deviations, integrated over the missing outcomes.
        groups, level = {layout.grid.unit: unit}, float(np.log(layout.seen.mean(axis=1)).sum()) / 2
    if not engine.transition.two_way:
        return Contrasts(groups, level=level)
    flat, volume = _period_terms(engine)
    return Contrasts(groups | {layout.grid.time: period}, flat, level + volume)


def _refuse_plugged_in(engine: PanelEngine) -> None:
    """Models whose sampled density is no law of any contrasts."""
    layout = engine.layout
    if engine.sampled.frame.noise is not None or not (layout.random or layout.seen.any(axis=1).all()):
        raise BayesMexError(
            "This fit has no evidence: rows that lack regressors, or units that lack every outcome, stand in the "
            f"network with values predicted from the same data. Fill them in, or pass missing='drop'. {BY_PREDICTION}"
        )
    if layout.every_period and not engine.transition.two_way and engine.structure.error is not None:
        raise BayesMexError(
            "This fit has no evidence: its period effects are not transformed away, and beside an error term they "
            f"have an adjusted prior. Fit again with weights.normalized('row') and no islands. {BY_PREDICTION}"
        )


def _period_terms(engine: PanelEngine) -> tuple[list[str], float]:
    """The terms that give each period its level, and the log-volume of their columns."""
    layout, structure = engine.layout, engine.structure
    units, periods = layout.seen.shape
    dummies = np.eye(periods)[:, 1 - layout.random :]
    levels = layout.informative(np.broadcast_to(dummies, (units, *dummies.shape)))
    columns = layout.informative(layout.regressors)
    left = columns - levels @ np.linalg.lstsq(levels, columns)[0]
    is_level = np.linalg.norm(left, axis=0) < 1e-8 * np.linalg.norm(columns, axis=0)
    flat = list(itertools.compress(structure.terms, is_level))
    if len(flat) != levels.shape[1]:
        raise BayesMexError(
            "This fit has no evidence: the periods' levels are mixed with other terms. Fit again with "
            "time_effects=True, and without regressors that add up to a function of time."
        )
    if given := [term for term in flat if structure.parameters[term].given]:
        raise BayesMexError(
            f"The evidence of this panel leaves out each period's mean, so it cannot use the prior of "
            f"{examples(given)}. Fit again without that prior."
        )
    return flat, float(np.log(np.abs(np.diag(np.linalg.qr(columns[:, is_level], mode="r")))).sum())
