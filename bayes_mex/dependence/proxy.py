"""Exogenous stand-ins for a network that may depend on the errors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.data.panel import Panel
from bayes_mex.data.read.tables import as_table
from bayes_mex.data.weights.matching import align, id_column, require_column, row_ids
from bayes_mex.data.weights.pairing import Listing
from bayes_mex.data.weights.weights import Weights
from bayes_mex.dependence.agreement import predicted_links, shared_links
from bayes_mex.dependence.networks import Network, read_candidates
from bayes_mex.errors import BayesMexError, check_choice, check_count
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.progress import announced


@announced("Building the network")
def proxy_network(
    data: Any,
    same: str | Sequence[str] = (),
    *,
    quantiles: Mapping[str, int] | None = None,
    id: str | None = None,
    time: str | None = None,
    normalize: str | None = None,
    project: Any = None,
) -> Weights | dict[Any, Weights]:
    """Link the units that share exogenous traits (Liu and Prucha 2024, section 4).

    Parameters
    ----------
    same
        Columns on which linked units agree, such as the school.
    quantiles
        Numeric columns, each with a number of equal-sized classes in which linked units agree:
        {"income": 4} links those in the same quartile.
    id, time
        The columns of units and periods. With `time`, the result is {period: Weights}.
    normalize
        "row" or "spectral". By default the links are binary, or with `project` the predicted weights.
    project
        Observed weights, or with `time` also {period: weights}, to predict from the traits. A pair then gets
        the mean observed weight of all pairs that agree on just the same traits, and none if it agrees on no
        trait. It takes at most 8 traits, and makes at most 50 million links.

    Examples
    --------
    >>> import bayes_mex as bm
    >>> crime, borders = bm.datasets.load("columbus"), bm.datasets.weights("columbus")
    >>> bm.proxy_network(crime, "cp", quantiles={"inc": 3}, id="id", project=borders).n
    49
    """
    table, traits = as_table(data), [same] if isinstance(same, str) else list(same)
    classes = dict(quantiles or {})
    check_choice("normalize", normalize, (None, "row", "spectral"))
    if not traits and not classes:
        raise BayesMexError("Name the traits that linked units share, in same or quantiles.")
    for name in [*traits, *classes, *([] if time is None else [time])]:
        require_column(table, name, "trait")
        if table[name].hasnans:
            raise BayesMexError(f"The column {name!r} has missing values. Fill them in, or drop those rows.")
    keys = [table[name].to_numpy() for name in traits]
    for name, count in classes.items():
        check_count(f"The number of classes of {name!r}", count, 2)
        if table[name].dtype.kind not in "iuf":
            raise BayesMexError(
                f"The column {name!r} is not numeric, so it has no quantiles. List it in same."
            )
        keys.append(np.searchsorted(table[name].quantile(np.arange(1, count) / count), table[name]))
    codes = np.array([pd.factorize(key)[0] for key in keys])
    periods: dict[Any, Array] = {None: np.arange(len(table))}
    if time is not None:
        periods = dict(table.groupby(time, observed=True).indices)
    if project is None:
        matrices = [shared_links(codes[:, rows]) for rows in periods.values()]
    else:
        id, observed = _observed(project, table, id, time, periods.values())
        parts = [codes[:, rows] for rows in periods.values()]
        matrices = predicted_links([*traits, *classes], list(zip(parts, observed, strict=True)))
    networks = {}
    for (period, rows), matrix in zip(periods.items(), matrices, strict=True):
        weights = Weights(matrix, ids=row_ids(table.iloc[rows], id, []))
        networks[period] = weights.normalized(normalize) if normalize else weights
    return networks[None] if time is None else networks


def _observed(
    project: Any, table: pd.DataFrame, id: str | None, time: str | None, periods: Iterable[Array]
) -> tuple[str | None, list[Sparse]]:
    """The column of ids, and the observed weights among each period's rows. They are matched as in a test."""
    if time is None:
        given = Weights(project)
        id = id_column(table, id, [given])
        return id, [
            align(given, row_ids(table, id, [given]), Listing(table, id), role="weights project").matrix
        ]
    if id is None:
        raise BayesMexError("project with time needs id too: name the column of the units' ids.")
    panel = Panel(table, id, time, ordered=False)
    (candidate,) = read_candidates([project], panel.periods).values()
    network = Network.matched("project", candidate, panel.units, Listing(table, id), None, panel.periods)
    present = [(panel.period_codes[rows[0]], panel.unit_codes[rows]) for rows in periods]
    return id, [network.matrices[period][units][:, units] for period, units in present]
