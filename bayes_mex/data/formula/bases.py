"""The functions of a formula that are fitted to the data: `scale`, `poly`, `bs` and `ns`, as R defines them.

Each takes the values, the call's options, and a `state` that the first table fills and later ones reuse.
A ValueError continues the sentence "The term ...".
"""

from __future__ import annotations

from typing import Any

import numpy as np
from formulaic import transforms

from bayes_mex.data.read.limits import check_memory

MOST_COLUMNS = 100  # of a polynomial or a spline
Options = dict[str, Any]
Basis = dict[Any, np.ndarray]


def scale(values: np.ndarray, options: Options, state: Options) -> np.ndarray:
    """`center` and `scale` are each a truth value or the number to use."""
    if not state:
        centre, divisor = options.get("center", True), options.get("scale", True)
        if not isinstance(centre, int | float) or not isinstance(divisor, int | float):
            raise ValueError("needs TRUE, FALSE or one number for its center and its scale")
        if isinstance(centre, bool):
            centre = values.mean() if centre else 0.0
        if isinstance(divisor, bool):
            divisor = np.sqrt(np.sum((values - centre) ** 2) / (len(values) - 1)) if divisor else 1.0
        state.update(centre=centre, divisor=divisor)
    return np.asarray((values - state["centre"]) / state["divisor"])


def check_size(options: Options, rows: int) -> None:
    for size in (options.get("degree", 1), options.get("df", 1), np.size(options.get("knots", 1))):
        if not isinstance(size, int) or not 0 < size <= MOST_COLUMNS:
            raise ValueError(f"needs a whole number from 1 to {MOST_COLUMNS} for its degree, df or knots")
        check_memory(32 * size * rows, f"A basis of {size} columns", "Lower its degree.")


def poly(values: np.ndarray, options: Options, state: Options) -> Basis:
    if not state.get("seen") and len(np.unique(values)) <= options.get("degree", 1):
        raise ValueError("has a degree that is not below the number of different values. Lower it")
    state["seen"] = True
    basis = transforms.poly(values, **options, _state=state.setdefault("moments", {}))
    return dict(enumerate(np.asarray(basis).T, 1))


def _knots(values: np.ndarray, options: Options, inner: int) -> tuple[np.ndarray, float, float]:
    """The interior knots, which are `inner` quantiles unless they are given, and the two at the boundary."""
    ends = options.get("Boundary.knots", [values.min(), values.max()])
    if np.shape(ends) != (2,):
        raise ValueError("needs two numbers for Boundary.knots")
    low, high = options.get("lower_bound", min(ends)), options.get("upper_bound", max(ends))
    if "knots" in options:
        knots = np.atleast_1d(np.asarray(options["knots"], dtype=float))
        if options.get("as_given"):
            return knots, low, high
        knots = np.sort(knots)
    elif inner < 0:
        raise ValueError(f"needs a df of at least {options['df'] - inner}")
    else:
        inside = values[(low <= values) & (values <= high)]
        knots = np.quantile(inside, np.linspace(0, 1, inner + 2)[1:-1])
    if not low < high or (knots < low).any() or (knots > high).any():
        raise ValueError(f"has knots outside its range, {low:g} to {high:g}. Move them")
    return knots, low, high


def bs(values: np.ndarray, options: Options, state: Options) -> Basis:
    """B-splines, which go on as polynomials past their boundary unless `extrapolation` says otherwise."""
    degree = options.get("degree", 3)
    intercept = bool(options.get("intercept", options.get("include_intercept", False)))
    if not state:
        inner = options.get("df", degree + intercept) - degree - intercept
        state["knots"], state["low"], state["high"] = _knots(values, options, inner)
    is_outside = bool(((values < state["low"]) | (values > state["high"])).any())
    state["extrapolates"] = is_outside and "extrapolation" not in options
    basis = transforms.basis_spline(
        values,
        knots=list(state["knots"]),
        degree=degree,
        include_intercept=intercept,
        lower_bound=state["low"],
        upper_bound=state["high"],
        extrapolation=options.get("extrapolation", "extend" if is_outside else "raise"),
        _state={},
    )
    return {key: np.asarray(column) for key, column in basis.items()}


def ns(values: np.ndarray, options: Options, state: Options) -> Basis:
    """Cubic splines that do not bend at their boundary, and go on as straight lines."""
    from scipy.interpolate import BSpline

    intercept = bool(options.get("intercept", False))
    if not state:
        inner = options.get("df", 1 + intercept) - 1 - intercept
        state["knots"], state["low"], state["high"] = _knots(values, options, inner)
    ends = [state["low"], state["high"]]
    if np.isin(state["knots"], ends).any():
        raise ValueError("has a knot on its boundary, since many values lie there. Pass knots= or a lower df")
    knots = np.sort(np.r_[state["knots"], ends * 4])
    splines = BSpline(knots, np.eye(len(knots) - 4)[:, 0 if intercept else 1 :], 3)
    inside = np.clip(values, *ends)
    basis = splines(inside) + (values - inside)[:, None] * splines(inside, 1)
    straight_at_ends = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    return dict(enumerate((basis @ straight_at_ends).T, 1))


# Each function with its arguments after x, in R's order.
BASES = {
    "poly": (poly, ("degree", "raw")),
    "bs": (
        bs,
        (
            *("df", "knots", "degree", "intercept", "Boundary.knots"),
            *("include_intercept", "extrapolation", "lower_bound", "upper_bound"),
        ),
    ),
    "ns": (ns, ("df", "knots", "intercept", "Boundary.knots")),
}
