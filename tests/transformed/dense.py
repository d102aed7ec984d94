"""The model written out with n × n matrices and scipy's transformations, and small simulated panels."""

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats

import bayes_mex as bm
from tests.support import dense_filter, random_network

UNITS, PERIODS = 14, 6
NETWORK = random_network(UNITS, np.random.default_rng(5))


def panel(seed=0, units=UNITS, periods=PERIODS, missing=0.0, effects=(0.5, 0.4)):
    rng = np.random.default_rng(seed)
    n = units * periods
    unit, time = np.divmod(np.arange(n), periods)
    x, z = rng.lognormal(1, 0.8, n), rng.normal(size=n)
    own = rng.normal(0, effects[0], units)
    if units == UNITS:
        own = np.linalg.solve(np.eye(units) - 0.4 * NETWORK, own)
    values = (
        4
        + 1.2 * scipy.special.boxcox(x, 0.4)
        + 0.5 * z
        + own[unit]
        + rng.normal(0, effects[1], periods)[time]
    )
    y = scipy.special.inv_boxcox(values + rng.normal(0, 0.3, n), 0.4)
    table = pd.DataFrame({"unit": unit, "time": time, "y": y, "x": x, "z": z, "signed": y - 15})
    return table[rng.random(n) >= missing].sample(frac=1, random_state=seed)


def signed_regressor():
    """The same panel, with an x of both signs whose Yeo-Johnson transform, at λ = 0.6, is the regressor."""
    data = panel()
    values = scipy.special.boxcox(data["x"], 0.4) - 1
    above, below = (scipy.special.inv_boxcox(np.abs(values), power) - 1 for power in (0.6, 1.4))
    return data.assign(x=np.where(values < 0, -below, above))


def h(kind, values, power):
    if kind == "yeojohnson":
        return scipy.stats.yeojohnson(values, power)
    if kind == "dualpower":
        return (scipy.special.boxcox(values, power) + scipy.special.boxcox(values, -power)) / 2
    return scipy.special.boxcox(values, power)


def log_slope(kind, y, power):
    if kind == "yeojohnson":
        return np.where(y >= 0, power - 1, 1 - power) * np.log1p(np.abs(y))
    return np.log((y ** (power - 1) + y ** (-power - 1)) / 2 if kind == "dualpower" else y ** (power - 1))


class Dense:
    def __init__(self, data=None, formula="y ~ x + z", **options):
        self.data, self.options = panel() if data is None else data, options
        self.model = bm.TransformedPanel(
            formula, self.data, unit="unit", time="time", transformed=["x"], **options
        )
        self.y, self.kind = self.data[formula.split()[0]].to_numpy(), options.get("transform", "boxcox")
        self.x_kind = options.get("regressor_transform", self.kind)
        self.dummies = {c: np.eye(self.data[c].max() + 1)[self.data[c]] for c in ("unit", "time")}

    def complete(self, p):
        power = self.options.get("power", "common")
        return dict(p) | (
            {} if isinstance(power, str) else power if isinstance(power, dict) else {"lambda": power}
        )

    def effect_covariance(self, p, level):
        root = np.eye(self.dummies[level].shape[1]) * p.get(f"sigma_{level}", 0.0)
        if level == "unit" and "weights" in self.options:
            process = self.options.get("process", "sar")
            value = p["rho_unit" if process == "sar" else "alpha_unit"]
            root = np.linalg.solve(dense_filter(process, value, self.options["weights"]), root)
        return root @ root.T

    def moments(self, p):
        """h(y), its mean and covariance, and each row's log-Jacobian."""
        p = self.complete(p)
        x = h(self.x_kind, self.data["x"].to_numpy(), p.get("lambda_x", p["lambda"]))
        mean = p.get("Intercept", 0) + p["x"] * x + p["z"] * self.data["z"].to_numpy()
        cov = p["sigma"] ** 2 * np.eye(len(x))
        cov += sum(z @ self.effect_covariance(p, level) @ z.T for level, z in self.dummies.items())
        return h(self.kind, self.y, p["lambda"]), mean, cov, log_slope(self.kind, self.y, p["lambda"])

    def loglik(self, p):
        values, mean, cov, jacobian = self.moments(p)
        squares = (values - mean) @ np.linalg.solve(cov, values - mean)
        return jacobian.sum() - (squares + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2


CASES = {
    "twoway": lambda: Dense(),
    "long": lambda: Dense(panel(units=5, periods=15, missing=0.15)),
    "unit": lambda: Dense(panel(missing=0.2), effects="unit"),
    "time": lambda: Dense(effects="time"),
    "unbalanced": lambda: Dense(panel(missing=0.2)),
    "separate": lambda: Dense(power="separate"),
    "half fixed": lambda: Dense(power={"lambda": 0.5}),
    "log": lambda: Dense(power=0),
    "no intercept": lambda: Dense(formula="y ~ 0 + x + z"),
    "yeojohnson": lambda: Dense(formula="signed ~ x + z", transform="yeojohnson"),
    "dualpower": lambda: Dense(transform="dualpower"),
    "signed regressor": lambda: Dense(signed_regressor(), regressor_transform="yeojohnson", power="separate"),
    "dual outcome": lambda: Dense(transform="dualpower", regressor_transform="boxcox", power="separate"),
    "dual regressor, common": lambda: Dense(regressor_transform="dualpower"),
    "sar": lambda: Dense(weights=NETWORK),
    "mess unbalanced": lambda: Dense(panel(missing=0.2), weights=NETWORK, process="mess"),
    "sar unit": lambda: Dense(weights=NETWORK, effects="unit"),
}
TWO_FAMILIES = ["signed regressor", "dual outcome", "dual regressor, common"]
