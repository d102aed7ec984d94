"""A small model of every kind and shape, on simulated data whose rows come in random order."""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_mex as bm

GROUPS, SIZE, PERIODS = 8, 6, 6
N = GROUPS * SIZE


def network(seed):
    """Asymmetric and row-normalised: everyone names two others of the same group."""
    rng, matrix = np.random.default_rng(seed), np.zeros((N, N))
    for unit in range(N):
        named = (unit + rng.choice(np.arange(1, SIZE), 2, replace=False)) % SIZE
        matrix[unit, unit // SIZE * SIZE + named] = 0.5
    return matrix


def panel(lag):
    rng, unit = np.random.default_rng(3), np.arange(N)
    effects = rng.normal(0, 0.7, N) + rng.normal(0, 0.7, GROUPS).repeat(SIZE)
    y, periods = rng.standard_normal(N), []
    for time in range(PERIODS):
        x = rng.standard_normal(N)
        level = 1 + 0.3 * y + x + effects + rng.normal(0, 0.5, N)
        y = np.linalg.solve(np.eye(N) - 0.3 * lag, level)
        periods.append(pd.DataFrame({"unit": unit, "group": unit // SIZE, "time": time, "x": x, "y": y}))
    table = pd.concat(periods).sample(frac=1, random_state=1, ignore_index=True)
    centred = table["y"] - table["y"].mean()
    return table.assign(
        level=np.exp(table["y"] / 3),
        size=np.exp(table["x"] / 2),
        exposure=rng.uniform(1, 3, len(table)),
        events=lambda rows: rng.poisson(rows["exposure"] * np.exp(centred / 3)),
        yes=(rng.random(len(table)) < expit(centred)).astype(int),
        grade=1 + 2 * np.searchsorted([-1.5, 0, 1.5], centred + rng.logistic(size=len(table))),
    )


W, M = network(1), network(2)
LAG, ERROR = bm.Weights(W, ids=np.arange(N)), bm.Weights(M, ids=np.arange(N))
BINARY = bm.Weights(2 * M * (np.arange(N) % 5 > 0)[:, None], ids=np.arange(N))
PANEL = panel(W)
CROSS = PANEL[PANEL["time"] == PERIODS - 1]
HEAVY = CROSS.assign(y=CROSS["y"] + 8 * (CROSS["unit"] % 12 == 0) * (-1.0) ** (CROSS["unit"] // 12))
GAPS = CROSS.assign(y=CROSS["y"].where(CROSS["unit"] % 7 > 0))
UNBALANCED = PANEL.assign(y=PANEL["y"].where(PANEL.index % 13 > 0)).iloc[12:]
PEERS = {"group": "group", "lag": LAG, "id": "unit"}
OVER_TIME = {"unit": "unit", "time": "time"}
REGIONS = [bm.Level("unit", LAG)]
NESTED = [bm.Level("unit", LAG, "mess"), bm.Level("group")]
OWN_PRIORS = {"Intercept": "StudentT(4, 0, 3)", "x": "Uniform(0.2, 3)", "sigma": "Cauchy(0.5, 1)"}

MODELS = {
    "mess": lambda: bm.MESS("y ~ x", CROSS, lag=LAG, error=ERROR, id="unit"),
    "sar": lambda: bm.SAR("y ~ x", CROSS, lag=LAG, error=ERROR, id="unit"),
    "sar, own priors": lambda: bm.SAR(
        "y ~ x", CROSS, lag=LAG, contextual=True, id="unit", priors=OWN_PRIORS | {"rho_lag": "Normal(0.3, 1)"}
    ),
    "student": lambda: bm.MESS("y ~ x", HEAVY, lag=LAG, id="unit", family="student"),
    "student, sar": lambda: bm.SAR(
        "y ~ x", HEAVY, lag=LAG, error=ERROR, id="unit", family="student", priors=OWN_PRIORS
    ),
    "missing": lambda: bm.MESS("y ~ x", GAPS, lag=LAG, error=ERROR, id="unit", missing="integrate"),
    "network, fixed": lambda: bm.Network("y ~ x", CROSS, error=BINARY, **PEERS),
    "network, random": lambda: bm.Network("y ~ x", CROSS, effects="random", **PEERS),
    "network, sar": lambda: bm.Network("y ~ x", CROSS, process="sar", error=LAG, **PEERS | {"lag": BINARY}),
    "network, sar, random": lambda: bm.Network("y ~ x", CROSS, effects="random", process="sar", **PEERS),
    "static": lambda: bm.StaticPanel("y ~ x", PANEL, lag=LAG, **OVER_TIME),
    "static, sar": lambda: bm.StaticPanel(
        "y ~ x", PANEL, lag=LAG, error=BINARY, process="sar", time_effects=True, **OVER_TIME
    ),
    "static, random": lambda: bm.StaticPanel(
        "y ~ x", PANEL, lag=LAG, contextual=True, effects="random", time_effects=True, **OVER_TIME
    ),
    "static, gaps": lambda: bm.StaticPanel(
        "y ~ x", UNBALANCED, lag=LAG, contextual=True, missing="integrate", **OVER_TIME
    ),
    "dynamic": lambda: bm.DynamicPanel("y ~ x", PANEL, lag=LAG, **OVER_TIME),
    "dynamic, two networks": lambda: bm.DynamicPanel(
        "y ~ x", PANEL, lag=LAG, space_time=ERROR, error=LAG, process="sar", time_effects=True, **OVER_TIME
    ),
    "transformed": lambda: bm.TransformedPanel("level ~ x", PANEL, effects="unit", **OVER_TIME),
    "transformed, spatial": lambda: bm.TransformedPanel(
        "level ~ size",
        PANEL,
        transformed=["size"],
        transform="yeojohnson",
        power="separate",
        weights=LAG,
        priors={"size": "Laplace(0, 5)", "sigma_time": "HalfNormal(0.3)"},
        **OVER_TIME,
    ),
    "transformed, two families": lambda: bm.TransformedPanel(
        "level ~ x", PANEL, transformed=["x"], regressor_transform="yeojohnson", power="separate", **OVER_TIME
    ),
    "multilevel": lambda: bm.Multilevel("y ~ x", PANEL, levels=REGIONS),
    "multilevel, nested": lambda: bm.Multilevel("y ~ x", PANEL, levels=NESTED, priors=OWN_PRIORS),
    "poisson": lambda: bm.Multilevel(
        "events ~ x", PANEL, levels=REGIONS, family="poisson", offset="log(exposure)"
    ),
    "bernoulli": lambda: bm.Multilevel("yes ~ x", PANEL, levels="unit", family="bernoulli"),
    "ordinal": lambda: bm.Multilevel(
        "grade ~ x", PANEL, levels="unit", family="ordinal", priors={"cut_3": "Cauchy(0, 2)"}
    ),
}
