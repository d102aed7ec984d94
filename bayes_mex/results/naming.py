"""Work on several fits, whose warnings and errors then say which fit they concern."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeVar

from bayes_mex.errors import BayesMexError, collected, warn

Fit = TypeVar("Fit")
Result = TypeVar("Result")


def each_named(fits: Mapping[str, Fit], work: Callable[[Fit], Result]) -> dict[str, Result]:
    """A warning that several fits give is given once. The names end it, so that filters match it as before."""
    results: dict[str, Result] = {}
    givers: dict[str, dict[str, None]] = {}
    for name, fit in fits.items():
        try:
            with collected() as messages:
                results[name] = work(fit)
        except BayesMexError as error:
            raise BayesMexError(f"Fit {name!r}: {error}") from None
        for message in messages:
            givers.setdefault(message, {})[repr(name)] = None
    for message, names in givers.items():
        warn(f"{message} This concerns the fit{'s' * (len(names) > 1)} {', '.join(names)}.")
    return results
