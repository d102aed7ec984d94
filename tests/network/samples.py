"""Small simulated samples with random networks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, expm

import bayes_mex as bm
from tests.network.dense import Paper
from tests.network.dense_sar import Autoregressions

SIZES = (2, 3, 5, 8, 8, 9, 11, 12, 12, 14, 15, 17, 20, 24)


def network(sizes, rng, normalize=True, silent=0.0):
    blocks = [np.zeros((size, size)) for size in sizes]
    for block in blocks:
        for i in range(len(block)):
            others = np.delete(np.arange(len(block)), i)
            if len(others) and rng.random() >= silent:
                block[i, rng.choice(others, rng.integers(1, min(3, len(others)) + 1), replace=False)] = 1
    matrix = block_diag(*blocks)
    return matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1) if normalize else matrix


@dataclass
class Sample:
    data: pd.DataFrame
    w: np.ndarray
    m: np.ndarray
    process: str = "mess"

    def model(self, formula="y ~ x1 + x2", data=None, **options):
        lag, error = (bm.Weights(matrix, by_position=True) for matrix in (self.w, self.m))
        options = {"group": "group", "lag": lag, "error": error, "process": self.process} | options
        return bm.Network(formula, self.data if data is None else data, **options)

    @property
    def z(self):
        x = self.data[["x1", "x2"]].to_numpy()
        return np.column_stack([x, self.w @ x])

    def paper(self, centre_y=False, centre_z=False):
        y = self.data["y"].to_numpy()
        z = self.z - centre_z * self.z.mean(axis=0)
        dense = Paper if self.process == "mess" else Autoregressions
        return dense(y - centre_y * y.mean(), z, self.data["group"].to_numpy(), self.w, self.m)


def draw(
    seed=0,
    sizes=SIZES,
    normalize=True,
    silent=0.0,
    same=False,
    alpha=-0.4,
    tau=0.3,
    effects=1.0,
    process="mess",
):
    """Skewed, heteroskedastic errors, so that every term of every covariance counts."""
    rng = np.random.default_rng(seed)
    w = network(sizes, rng, normalize, silent)
    m = w if same else network(sizes, rng, normalize, silent)
    group = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(1, 1.5, (len(group), 2))
    v = (rng.chisquare(4, len(group)) - 4) / np.sqrt(8) * rng.uniform(0.5, 1.5, len(group))
    mean = x @ [1.2, 0.6] + w @ x @ [0.8, -0.5] + effects * rng.standard_normal(len(sizes))[group]
    if process == "mess":
        y = expm(-alpha * w) @ (mean + expm(-tau * m) @ v)
    else:
        y = np.linalg.solve(np.eye(len(w)) - alpha * w, mean + np.linalg.solve(np.eye(len(m)) - tau * m, v))
    return Sample(pd.DataFrame({"y": y, "x1": x[:, 0], "x2": x[:, 1], "group": group}), w, m, process)
