"""Exogenous stand-ins for a network that may depend on the errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.read.tables import as_table
from bayes_mex.data.weights.matching import require_column, row_ids
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import BayesMexError, check_choice, check_count

_MOST_LINKS = 200_000_000


def proxy_network(
    data: Any,
    same: str | Sequence[str] = (),
    *,
    quantiles: Mapping[str, int] | None = None,
    id: str | None = None,
    time: str | None = None,
    normalize: str | None = None,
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
        "row" or "spectral". By default the links are binary.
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
    cells = pd.MultiIndex.from_arrays(keys).factorize()[0]

    def network(rows: Any) -> Weights:
        codes = cells[rows]
        if (links := int((np.bincount(codes) ** 2).sum())) > _MOST_LINKS:
            raise BayesMexError(
                f"These traits would make {links:,} links ({links * 12e-9:.0f} GB). Add a finer trait."
            )
        member = scipy.sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
        matrix = member @ member.T - scipy.sparse.eye_array(len(codes))
        weights = Weights(matrix, ids=row_ids(table.iloc[rows], id, []))
        return weights.normalized(normalize) if normalize else weights

    if time is None:
        return network(slice(None))
    return {period: network(rows) for period, rows in table.groupby(time, observed=True).indices.items()}
