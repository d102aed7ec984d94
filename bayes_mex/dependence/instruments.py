"""Network lags of the exogenous variables as instruments, up to a chosen order."""

from __future__ import annotations

from collections.abc import Collection

from bayes_mex.dependence.networks import Network
from bayes_mex.errors import BayesMexError, check_count
from bayes_mex.numerics.arrays import Array

_HIGHEST_ORDER = 10
_MOST_VALUES = 100_000_000


def check_order(order: int, kind: str, is_instrumented: bool) -> None:
    check_count("instrument_order", order)
    if order > _HIGHEST_ORDER:
        raise BayesMexError(
            f"instrument_order must be at most {_HIGHEST_ORDER}, not {order}. 2 or 3 is usual."
        )
    if kind == "y":
        raise BayesMexError(
            "kind='y' tests the network lags of its instruments, so they cannot be instruments too. Use "
            "kind='u', or leave out instrument_order."
        )
    if not is_instrumented:
        raise BayesMexError(
            "instrument_order has no effect unless lag or endogenous gives a term to instrument."
        )


def network_lags(networks: Collection[Network], exogenous: Array, order: int) -> list[Array]:
    """W_a X, W_a W_b X, and so on, for every sequence of at most `order` networks (Liu and Prucha 2024, section 2.3).

    Each is the lag of an earlier one, so no product of matrices is formed.
    """
    periods, units, width = exogenous.shape
    count = width * sum(len(networks) ** length for length in range(1, order + 1))
    if count >= (rows := max(periods - 1, 1) * units):
        raise BayesMexError(
            f"instrument_order={order} makes {count:,} instruments for {rows:,} observations, so they would "
            "reproduce the endogenous terms. Lower it."
        )
    if (values := count * periods * units) > _MOST_VALUES:
        raise BayesMexError(
            f"instrument_order={order} makes {count:,} instruments with {values:,} values, and the limit is "
            f"{_MOST_VALUES:,}. Lower it."
        )
    lags, latest = list[Array](), [exogenous]
    for _ in range(order):
        latest = [network.lag(columns) for network in networks for columns in latest]
        lags += latest
    return lags


def too_many(surplus: int, rows: int) -> list[str]:
    """A warning if the instruments beyond those needed bias the estimate, which they do by surplus / √rows."""
    if surplus**2 <= rows:
        return []
    return [
        f"{surplus:,} more instruments than coefficients are many for {rows:,} observations. They pull the "
        "estimate towards least squares, so the test's size can be wrong. Lower instrument_order."
    ]
