"""Other maxima than the estimate's, judged by their mass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_mex.checks.finding import Finding
from bayes_mex.components.draws import Draws
from bayes_mex.numerics.optimize import Maximum

NAME = "rival_modes"
_NOTED = 1e-4  # priors and skew can give a mode far more than its approximate share
_HARMFUL = 0.025  # one tail of a 95% interval
_ENTRIES = 10  # of each chain into a mode, after which its time there tells the mass


def rival_details(ends: Sequence[Maximum], names: Sequence[str]) -> dict[str, Any]:
    """An estimate's details, from the ends of its searches. The first is the estimate, and `names` lead a point."""
    if not (names and ends and ends[0].converged):
        return {}
    modes = [end for end in ends if end.converged]
    shares = softmax([mode.log_mass for mode in modes]).tolist()
    rivals = [
        {"values": dict(zip(names, mode.point.tolist(), strict=False)), "share": share}
        for mode, share in zip(modes[1:], shares[1:], strict=True)
        if share > _NOTED
    ]
    return {"rivals": sorted(rivals, key=lambda rival: -rival["share"])}


def visited_shares(params: pd.Series, details: Mapping[str, Any], draws: Draws, chains: int) -> list[float]:
    """The share of the draws nearest each mode, if every chain has moved between them often. Otherwise none."""
    if not (rivals := details.get("rivals")):
        return []
    names = list(rivals[0]["values"])
    places = np.array([params[names], *(list(rival["values"].values()) for rival in rivals)])
    points = draws.matrix(names)
    distances = np.linalg.norm((points[:, None] - places) / (points.std(axis=0) + 1e-300), axis=2)
    inside = distances.argmin(axis=1).reshape(chains, -1, 1) == np.arange(len(places))
    entries = (inside[:, 1:] > inside[:, :-1]).sum(axis=1)
    matters = [True, *(rival["share"] > _HARMFUL / len(rivals) for rival in rivals)]
    # Draws in a mode's half of the space may be only the other's tail, so they must also come close to it.
    is_reached = (entries.min(axis=0) >= _ENTRIES) & (distances.min(axis=0) < 0.5)
    return inside.mean(axis=(0, 1)).tolist() if is_reached[matters].all() else []


def rival_modes(details: Mapping[str, Any]) -> Finding | None:
    """The statistic is their share of the mass, by Laplace's approximation under flat priors."""
    if (rivals := details.get("rivals")) is None:
        return None
    share = sum(rival["share"] for rival in rivals)
    places = "; ".join(", ".join(f"{k} = {v:.3g}" for k, v in rival["values"].items()) for rival in rivals)
    consequence = (
        f"The likelihood has a second maximum at {places}, with roughly {share:.0%} of the mass. Intervals around "
        "the first leave that out."
    )
    return Finding.measured(NAME, share, share > _HARMFUL, consequence)
