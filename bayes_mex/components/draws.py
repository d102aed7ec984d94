"""Parameter values, one set a row, in the form in which specifications receive them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.errors import check_choice, check_probability
from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array, chunks


def variable_name(name: str) -> str:
    """PyMC, xarray and netCDF refuse a slash, as in the slope of log(a / b). Their variables get a division sign."""
    return name.replace("/", "∕")


@dataclass(frozen=True)
class Draws:
    """`frame` has a column for each scalar parameter; `vectors` holds effects and other arrays, draws first.

    Draws from a prior or at an estimate have no vectors.
    """

    frame: pd.DataFrame
    vectors: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def from_posterior(cls, posterior: Any) -> Draws:
        """Flatten a posterior dataset, chain after chain. `beta` is spread over its terms."""
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        flat = {
            name.replace("∕", "/"): v.to_numpy().reshape(count, *v.shape[2:])
            for name, v in posterior.data_vars.items()
        }
        columns = {}
        if "beta" in flat:
            columns = dict(zip(map(str, posterior["term"].to_numpy()), flat.pop("beta").T, strict=True))
        columns |= {name: values for name, values in flat.items() if values.ndim == 1}
        return cls(pd.DataFrame(columns), {name: values for name, values in flat.items() if values.ndim > 1})

    def variables(self, terms: Sequence[str], chains: int) -> dict[str, Any]:
        """The scalars as the variables of a dataset, with the terms gathered in `beta`."""
        dims, shape = ("chain", "draw"), (chains, len(self) // chains)
        beta = {"beta": ((*dims, "term"), self.matrix(terms).reshape(*shape, -1))} if terms else {}
        return beta | {
            variable_name(name): (dims, self[name].reshape(shape)) for name in self.frame if name not in terms
        }

    @classmethod
    def at(cls, values: Any) -> Draws:
        """One draw, from parameters by name."""
        return cls(pd.DataFrame([dict(values)], dtype=float))

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, name: str) -> Array:
        return self.frame[name].to_numpy()

    def matrix(self, names: Iterable[str]) -> Array:
        return self.frame[list(names)].to_numpy(dtype=float)

    def take(self, rows: Array | slice) -> Draws:
        return Draws(self.frame.iloc[rows], {name: values[rows] for name, values in self.vectors.items()})

    def thinned(self, chains: int, most: int) -> Draws:
        """At most so many evenly spaced draws of each chain."""
        return self.take(self.spaced_rows(chains, most))

    def spaced_rows(self, chains: int, most: int) -> Array:
        """The rows that `thinned` takes."""
        length = len(self) // chains
        return (length * np.arange(chains)[:, None] + spaced(length, most)).ravel()


def spaced(length: int, most: int) -> Array:
    """At most so many evenly spaced positions."""
    return np.linspace(0, length - 1, min(most, length)).round().astype(int)


def describe(values: Array, index: Any, prob: float = 0.95, kind: str = "eti") -> pd.DataFrame:
    """Mean, sd and credible interval of each column of draws: equal-tailed ("eti") or shortest ("hdi")."""
    check_probability(prob)
    check_choice("kind", kind, ("eti", "hdi"))
    parts = chunks(values.shape[1], len(values), 1_000_000)  # Ctrl-C waits for one
    rows = threads.mapped(lambda part: _described(values[:, part], prob, kind), parts)
    return pd.DataFrame(np.vstack([np.empty((0, 4)), *rows]), index, ["mean", "sd", "lower", "upper"])


def _described(values: Array, prob: float, kind: str) -> Array:
    if kind == "eti":
        lower, upper = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    else:
        from arviz_stats.base import array_stats

        lower, upper = array_stats.hdi(values.T, prob, axis=-1).T
    # Subtracting one draw makes the sd of a fixed parameter exactly zero.
    shifted = values - values[0]
    return np.column_stack([values[0] + shifted.mean(axis=0), shifted.std(axis=0, ddof=1), lower, upper])
