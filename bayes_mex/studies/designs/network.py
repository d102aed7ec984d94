"""The simulation design of Yang, Doğan and Taşpınar (2025, section 5), and simulated schools."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.components.process import PROCESSES
from bayes_mex.data.weights.weights import Weights
from bayes_mex.errors import check_choice
from bayes_mex.numerics.arrays import Array, Sparse
from bayes_mex.numerics.filters import Exponential
from bayes_mex.specifications.network import Network, nominations
from bayes_mex.studies.results import Row, estimate_rows, posterior_rows

_COEFFICIENTS = {"x1": 1.2, "x2": 0.6, "W_x1": -0.4, "W_x2": 0.1}


def ring_network(sizes: Array, rng: np.random.Generator, silent: float = 0.0) -> Sparse:
    """Each person names the next one to five in the group, and a share `silent` names nobody.

    As the paper states it, a list that runs past the end of the group keeps only the ties that wrap round.
    """
    n, size, start = sizes.sum(), np.repeat(sizes, sizes), np.repeat(np.cumsum(sizes) - sizes, sizes)
    seat, count = np.arange(n) - start, rng.integers(1, 6, n) * (rng.random(n) >= silent)
    ahead = seat[:, None] + np.arange(1, 6)
    wraps = (seat + count >= size)[:, None]
    rows, steps = np.nonzero((ahead <= (seat + count)[:, None]) & (wraps == (ahead >= size[:, None])))
    columns = start[rows] + ahead[rows, steps] % size[rows]
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(n, n))


@dataclass(frozen=True)
class PeerEffects:
    """Groups of `smallest` to `largest` people, with two own and two contextual terms, and networks W and M.

    `errors` is "normal", "gamma" or "chi-squared", or the paper's heteroskedastic "case1" (by number of
    friends), "case2" (by group) or "case3" (by the regressors). `method` is "estimate", for every
    estimator that is meant for those errors, "posterior", or "width": one chain, whether it warns of
    being too narrow, and if so the robust posterior. `binary` leaves the networks unnormalised, and `same`
    makes M equal to W. With `process` "sar", `alpha` and `tau` are rho_lag and rho_error.

    The regressors are N(0, 2) and ω is a variance of mean one. The text has U(1, 5) and no scaling,
    which do not give the standard errors of its tables.
    """

    alpha: float = 0.0
    tau: float = 0.0
    errors: str = "normal"
    method: str = "estimate"
    groups: int = 30
    binary: bool = False
    silent: float = 0.0
    level: float = 0.0
    draws: int = 500
    smallest: int = 15
    largest: int = 20
    same: bool = False
    process: str = "mess"

    def _innovations(self, rng: np.random.Generator, group: Array, friends: Array, x: Array) -> Array:
        n, sizes = len(group), np.bincount(group)
        if self.errors == "gamma":
            return (rng.gamma(2, size=n) - 2) / np.sqrt(2)
        if self.errors == "chi-squared":
            return (rng.chisquare(3, n) - 3) / np.sqrt(6)
        variances = np.ones(n)
        if self.errors == "case1":
            friends = np.maximum(friends, 1.0)
            variances = np.where(
                friends <= (np.bincount(group, friends) / sizes)[group], friends, friends**-2
            )
        elif self.errors == "case2":
            variances = np.where(sizes > sizes.mean(), sizes, 1 / sizes**2)[group]
        elif self.errors == "case3":
            variances = np.abs(x).sum(axis=1) * (sizes / np.bincount(group, np.abs(x).sum(axis=1)))[group]
        return np.sqrt(variances / variances.mean()) * rng.standard_normal(n)

    def sample(self, rng: np.random.Generator) -> tuple[pd.DataFrame, Weights, Weights]:
        """A table with y, x1, x2 and group, and the networks W and M. `level` is the group effects' mean."""
        check_choice("errors", self.errors, ("normal", "gamma", "chi-squared", "case1", "case2", "case3"))
        check_choice("process", self.process, tuple(PROCESSES))
        sizes = rng.integers(self.smallest, self.largest + 1, self.groups)
        group = np.repeat(np.arange(self.groups), sizes)
        lag, error = (Weights(ring_network(sizes, rng, self.silent)) for _ in range(2))
        if not self.binary:
            lag, error = lag.normalized("row"), error.normalized("row")
        error = lag if self.same else error
        w, x = lag.sparse, np.sqrt(2) * rng.standard_normal((len(group), 2))
        mean = np.column_stack([x, w @ x]) @ list(_COEFFICIENTS.values())
        mean += self.level + rng.standard_normal(self.groups)[group]
        kind = PROCESSES[self.process]
        u = kind(error.sparse).solve(self.tau, self._innovations(rng, group, np.diff(w.indptr), x))
        y = kind(w).solve(self.alpha, mean + u)
        return pd.DataFrame({"y": y, "x1": x[:, 0], "x2": x[:, 1], "group": group}), lag, error

    def __call__(self, rng: np.random.Generator) -> list[Row]:
        check_choice("method", self.method, ("estimate", "posterior", "width"))
        data, lag, error = self.sample(rng)
        model = Network("y ~ x1 + x2", data, group="group", lag=lag, error=error, process=self.process)
        truth = dict(zip(model.engine.names, (self.alpha, self.tau), strict=True)) | _COEFFICIENTS
        robust = self.errors.startswith("case")
        if self.method == "width":
            return _width_rows(model, truth, self.draws, int(rng.integers(2**31)))
        if self.method == "posterior":
            fit = model.fit(self.draws, 2, int(rng.integers(2**31)), robust, progress=False)
            return posterior_rows(fit, truth)
        estimates = {"direct RME" if robust else "direct ME": model.estimate("direct", robust)}
        if not (self.binary or self.silent):
            estimates["transformation RME" if robust else "QMLE"] = model.estimate("transformation", robust)
            if self.errors == "case2":
                estimates["group-wise RME"] = model.estimate("transformation", True, groupwise=True)
        return [row for name, found in estimates.items() for row in estimate_rows(found, truth, name)]


def _width_rows(model: Network, truth: dict[str, float], draws: int, seed: int) -> list[Row]:
    fit = model.fit(draws, 1, seed, progress=False)
    warned = any(note.startswith("The posterior of") and "too narrow" in note for note in fit.notes)
    rows = [*posterior_rows(fit, truth), *estimate_rows(fit.estimate, truth)]
    if warned and model.estimate(robust=True).converged:
        rows += posterior_rows(model.fit(draws, 1, seed, True, progress=False), truth, "robust posterior")
    return [*rows, {"method": "posterior", "parameter": "warns too narrow", "value": float(warned)}]


def simulated_schools(rng: np.random.Generator, schools: int = 40) -> pd.DataFrame:
    """Simulated pupils in schools of 12 to 40, who name up to five friends in the columns friend1 to friend5.

    With the row-normalised network, grades follow the network model with alpha_lag = −0.4, own effects of
    0.5 (effort) and 0.3 (female), contextual effects of 0.2 and 0, and school effects of sd 0.5 that rise
    with the school's mean effort. The errors' sd is 1 for boys and 0.6 for girls.
    """
    sizes = rng.integers(12, 41, schools)
    school, n = np.repeat(np.arange(schools), sizes), int(sizes.sum())
    quality, popularity = rng.standard_normal(schools), rng.lognormal(0, 0.7, n)
    friends = np.full((n, 5), np.nan)
    for pupil, count in enumerate(rng.choice(6, n, p=[0.08, 0.12, 0.2, 0.25, 0.2, 0.15])):
        others = np.flatnonzero((school == school[pupil]) & (np.arange(n) != pupil))
        chances = popularity[others] / popularity[others].sum()
        friends[pupil, :count] = 1 + rng.choice(others, count, replace=False, p=chances)
    effort, female = (0.5 * quality[school] + rng.standard_normal(n)).round(2), rng.integers(0, 2, n)
    pupils = pd.DataFrame({"id": 1 + np.arange(n), "school": 1 + school, "effort": effort, "female": female})
    pupils = pupils.join(pd.DataFrame(friends, columns=[f"friend{k}" for k in range(1, 6)]).astype("Int64"))
    w = nominations(pupils, id="id", friends="friend*").normalized("row").sparse
    mean = 0.5 * effort + 0.3 * female + 0.2 * (w @ effort) + 0.5 * quality[school]
    grades = Exponential(w).solve(-0.4, mean + (1 - 0.4 * female) * rng.standard_normal(n))
    pupils.insert(2, "grade", grades.round(2))
    return pupils


DESIGNS = {
    "network": PeerEffects(),
    "network-heteroskedastic": PeerEffects(alpha=2.0, tau=1.0, errors="case3"),
    "network-binary": PeerEffects(alpha=-0.3, tau=0.3, binary=True, silent=0.15),
    "network-sar": PeerEffects(alpha=0.4, tau=0.3, process="sar"),
    "network-posterior": PeerEffects(method="posterior"),
    "network-binary-posterior": PeerEffects(-0.3, 0.3, method="width", binary=True, silent=0.15),
    "network-binary-same": PeerEffects(0.14, -0.24, method="width", binary=True, silent=0.15, same=True),
}
