"""Every likelihood's constants: the evidence of each kind of model against a dense one, on simulated data."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.special
import scipy.stats
from scipy.special import expit, logsumexp

import bayes_mex as bm
from bayes_mex.backend.conditioned import Conditioned, Tangent
from bayes_mex.backend.direct import Direct
from tests.evidence.reference import dummies, filter_of, gaussian, importance, normal
from tests.multilevel.general import smooth_covariance
from tests.support import SHORT_CHAINS, expects, random_network

pytestmark = expects(
    SHORT_CHAINS, ".* draws diverged", "The posterior of .* may be too narrow", ".* is estimated at"
)

GROUPS, SIZE, PERIODS = 6, 4, 3
N = GROUPS * SIZE
RNG = np.random.default_rng(0)
W, M = (
    scipy.linalg.block_diag(*(random_network(SIZE, RNG, 2, rows) for _ in range(GROUPS)))
    for rows in (True, False)
)
RING = np.roll(np.eye(N), 1, axis=0) + np.roll(np.eye(N), -1, axis=0)
RING[0] = RING[:, 0] = 0  # an island
LAG, BINARY, CHAIN = (bm.Weights(matrix, ids=np.arange(N)) for matrix in (W, M, RING))


def simulated():
    time, unit = np.indices((PERIODS, N))
    x, effects = RNG.normal(size=time.shape), RNG.normal(size=N) + RNG.normal(size=GROUPS).repeat(SIZE)
    y = (1 + x + effects + 0.3 * time + RNG.normal(0, 0.6, time.shape)) @ np.linalg.inv(np.eye(N) - 0.3 * W).T
    columns = {"unit": unit, "time": time, "group": unit // SIZE, "x": x, "y": y, "Intercept": 1 + 0 * x}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


PANEL = simulated()
CROSS = PANEL[PANEL["time"] == 0]
GAPS = PANEL.assign(y=PANEL["y"].mask(PANEL.index.isin([1, 7, 25, 30, 60])))
OWN = {"Intercept": "StudentT(4, 0, 3)", "x": "Uniform(0.2, 3)", "sigma": "Cauchy(0.5, 1)"}
OVER_TIME = {"unit": "unit", "time": "time"}


def check(model, loglik, engine=None, without=()):
    """With an `engine`, that likelihood is sampled in place of the model's choice."""
    fit = model.fit(seed=1, progress=False)
    if engine is None:
        found = fit.log_evidence()
    else:
        with mock.patch.object(type(model), "_table", lambda self, plan: engine(self, plan)):
            found = fit.log_evidence()
    exact, error = importance(fit, loglik, without=without)
    print(f"off by {found.value - exact:.3f}, with errors {found.error:.3f} and {error:.3f}")
    assert np.hypot(error, found.error) < 0.05
    assert abs(found.value - exact) < 4 * np.hypot(error, found.error)


def direct(model, plan):
    return model._direct(plan)


def cases(table, quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.study) for name in table]


def cross_section(kind, data=CROSS, **options):
    return kind("y ~ x", data, id="unit", **options), gaussian(data, W, M)


def network(effects, **options):
    model = bm.Network("y ~ x", CROSS, group="group", id="unit", effects=effects, contextual=False, **options)
    return model, gaussian(
        CROSS, W, M, **({"random": "group"} if effects == "random" else {"fixed": ["group"]})
    )


def panel(effects, data=PANEL, periods=False, **options):
    options |= {"effects": effects, "time_effects": periods, "missing": "integrate", "lag": LAG}
    fixed = ["unit"] * (effects == "fixed") + ["time"] * periods
    loglik = gaussian(data, W, W, "unit" if effects == "random" else None, fixed)
    return bm.StaticPanel("y ~ x", data, **OVER_TIME, **options), loglik


GAUSSIAN = {
    "no network": lambda: cross_section(bm.MESS),
    "error": lambda: cross_section(bm.MESS, error=BINARY),
    "truncated priors": lambda: cross_section(bm.SAR, lag=LAG, priors=OWN | {"rho_lag": "Normal(0.8, 1)"}),
    "half-t prior": lambda: cross_section(bm.SAR, lag=LAG, priors={"sigma": "HalfStudentT(3, 2)"}),
    "missing": lambda: cross_section(bm.SAR, GAPS[GAPS["time"] == 0], lag=LAG, missing="integrate"),
    "network, random": lambda: network("random", lag=LAG),
    "network, random, error": lambda: network("random", error=BINARY, process="sar"),
    "network, fixed": lambda: network("fixed", lag=LAG),
    "network, fixed, error": lambda: network("fixed", error=BINARY),
    "network, fixed, sar": lambda: network("fixed", lag=LAG, process="sar"),
    "panel, random": lambda: panel("random"),
    "panel, random, gaps": lambda: panel("random", GAPS, process="sar"),
    "panel, random, periods": lambda: panel("random", periods=True),
    "panel, fixed": lambda: panel("fixed", process="sar", error=LAG),
    "panel, fixed, gaps": lambda: panel("fixed", GAPS),
    "panel, fixed, periods": lambda: panel("fixed", periods=True, process="sar", error=LAG),
    "panel, fixed, periods, gaps": lambda: panel("fixed", GAPS, periods=True),
}
QUICK = ["truncated priors", "network, fixed", "panel, fixed, periods, gaps"]


@pytest.mark.parametrize("name", cases(GAUSSIAN, QUICK))
def test_gaussian_regressions(name):
    model, loglik = GAUSSIAN[name]()
    periods = model.structure.frame.terms.periods
    check(model, loglik, without=[*periods, "Intercept"] if periods else ())


@pytest.mark.study
@pytest.mark.parametrize("name", ["truncated priors", "missing", "network, random"])
def test_the_same_without_a_table(name):
    check(*GAUSSIAN[name](), direct)


@pytest.mark.study
@pytest.mark.parametrize("priors", [{}, OWN], ids=["default", "own"])
def test_student_errors(priors):
    x, y = CROSS["x"].to_numpy(), CROSS["y"].to_numpy()

    def loglik(p):
        lag = filter_of(p, "lag", W)
        errors = (lag @ y - p["Intercept"] - p["x"] * x) / p["sigma"]
        return (
            scipy.stats.t.logpdf(errors, p["nu"]).sum() - N * np.log(p["sigma"]) + np.linalg.slogdet(lag)[1]
        )

    check(bm.SAR("y ~ x", CROSS, lag=LAG, id="unit", family="student", priors=priors), loglik)


@pytest.mark.study
@pytest.mark.parametrize(
    "options",
    [
        {"effects": "unit"},
        {"weights": LAG},
        {"effects": "unit", "engine": direct},
        {"effects": "unit", "priors": {"x": "Laplace(0, 2)"}},
    ],
    ids=["unit", "spatial", "direct", "own prior"],
)
def test_transformed_panels(options):
    data, options = PANEL.assign(level=np.exp(PANEL["y"] / 4)), dict(options)
    x, y, engine = data["x"].to_numpy(), data["level"].to_numpy(), options.pop("engine", None)
    units, periods, middle = dummies(data["unit"]), dummies(data["time"]), scipy.stats.gmean(y)

    def loglik(p):
        """Default priors refer to the outcome's distance from its geometric mean, over its root mean square."""
        outcome = scipy.special.boxcox(y, p["lambda"]) - scipy.special.boxcox(middle, p["lambda"])
        unit = np.sqrt(np.mean(outcome**2))
        slope = p["x"] / unit if "priors" in options else p["x"] / x.std()
        effects = p["sigma_unit"] * units @ np.linalg.inv(filter_of(p, "unit", W))
        root = np.hstack([p["sigma"] * np.eye(len(y)), effects, p.get("sigma_time", 0.0) * periods])
        density = normal(outcome / unit - p["Intercept"] - slope * (x - x.mean()), root @ root.T)
        return density + (p["lambda"] - 1) * np.log(y).sum() - len(y) * np.log(unit)

    check(bm.TransformedPanel("level ~ x", data, **OVER_TIME, **options), loglik, engine)


def sampled_as(kind):
    def likelihood(model, plan):
        start = model.engine.start(plan.start)
        given = [] if kind is Direct else [model.engine._conditional(start)]
        return kind(model.structure, start, *given)

    return likelihood


SMOOTH = smooth_covariance(RING)
LEVELS = {
    "sar": ([bm.Level("unit", LAG)], None, {}),
    "nested": ([bm.Level("unit", LAG, "mess"), "group"], None, OWN),
    "nested, sampled": (["unit", "group"], direct, OWN),
    "sar, sampled": ([bm.Level("unit", LAG)], direct, {}),
    "bym2": ([bm.Level("unit", CHAIN, "bym2")], None, {}),
    "slopes": ([bm.Level("unit", LAG, slopes=["x"])], None, {}),
    "crossed": ([bm.Level("unit", LAG, "mess"), "time"], None, OWN),
    "crossed, tangent": (["unit", "time"], sampled_as(Tangent), {"sigma_time": "LogNormal(-1, 0.1)"}),
}


@pytest.mark.parametrize("name", cases(LEVELS, ["nested, sampled"]))
def test_gaussian_levels(name):
    levels, engine, priors = LEVELS[name]
    x, y = PANEL["x"].to_numpy(), PANEL["y"].to_numpy()
    members = {column: dummies(PANEL[column]) for column in ("unit", "group", "time")}
    together = {column: members[column] @ members[column].T for column in ("group", "time")}

    def loglik(p):
        root, mixing = np.linalg.inv(filter_of(p, "unit", W)), p.get("mixing_unit", 0.0)
        field = members["unit"] @ ((1 - mixing) * root @ root.T + mixing * SMOOTH) @ members["unit"].T
        level, slope = p["sigma_unit"], p.get("sigma_unit_x", 0.0) * x
        within = (
            level**2 + np.outer(slope, slope) + p.get("cor_unit_x", 0.0) * level * np.add.outer(slope, slope)
        )
        others = sum(p.get(f"sigma_{column}", 0.0) ** 2 * same for column, same in together.items())
        return normal(
            y - p["Intercept"] - p["x"] * x, p["sigma"] ** 2 * np.eye(len(y)) + field * within + others
        )

    check(bm.Multilevel("y ~ x", PANEL, levels=levels, priors=priors), loglik, engine)


def ordinal(y, index, p):
    cuts = np.array([-np.inf, p["cut_0"], p["cut_1"], np.inf])
    return np.log(np.maximum(expit(cuts[y + 1] - index) - expit(cuts[y] - index), 0.0))


NOISY = PANEL["y"] - PANEL["y"].mean() + RNG.logistic(size=len(PANEL)) * 1.5
OUTCOMES = {
    "poisson": (
        RNG.poisson(np.exp(PANEL["y"] / 4)),
        lambda y, at, p: scipy.stats.poisson.logpmf(y, np.exp(at)),
    ),
    "bernoulli": (1 * (NOISY > 0).to_numpy(), lambda y, at, p: scipy.special.log_expit((2 * y - 1) * at)),
    "ordinal": (np.searchsorted([-1.5, 1.5], NOISY), ordinal),
    "student": (NOISY.to_numpy(), lambda y, at, p: scipy.stats.t.logpdf(y, p["nu"], at, p["sigma"])),
}


@pytest.mark.study
@pytest.mark.parametrize(
    ("family", "kind"),
    [
        ("ordinal", Conditioned),
        ("ordinal", Direct),
        ("poisson", Conditioned),
        ("bernoulli", Direct),
        ("student", Direct),
    ],
)
def test_other_families_with_levels(family, kind):
    (y, log_density), x, members = OUTCOMES[family], PANEL["x"].to_numpy(), dummies(PANEL["group"])
    nodes = np.linspace(-5, 5, 101)[:, None]
    masses = scipy.stats.norm.logpdf(nodes) + np.log(0.1)

    def loglik(p):
        """Two cutpoints with one prior are in order half of the time."""
        index = p.get("Intercept", 0.0) + p["x"] * x + p["sigma_group"] * nodes
        terms = np.maximum(log_density(y, index, p), -1e10) @ members
        return logsumexp(terms + masses, axis=0).sum() + np.log(2) * (family == "ordinal")

    check(bm.Multilevel("y ~ x", PANEL.assign(y=y), levels="group", family=family), loglik, sampled_as(kind))


@pytest.mark.study
@expects(".* mixes slowly")
@pytest.mark.parametrize(("kind", "role"), [(bm.SAR, "lag"), (bm.MESS, "error"), (bm.SAR, None)])
def test_probits_of_pairs(kind, role):
    """Each unit is tied to one other, so the likelihood is a product of bivariate normal probabilities."""
    pair, signs, x = np.array([[0.0, 1.0], [1.0, 0.0]]), np.sign(NOISY).to_numpy(), PANEL["x"].to_numpy()
    nodes, weights = scipy.special.roots_sh_legendre(40)

    def loglik(p):
        root, mean = np.linalg.inv(filter_of(p, role, pair)), (p["Intercept"] + p["x"] * x).reshape(-1, 2)
        cov, own = root @ root.T, signs.reshape(-1, 2)
        a, b = (own * (mean @ root.T if role == "lag" else mean) / np.sqrt(cov[0, 0])).T
        reach = np.arcsin(own.prod(axis=1) * cov[0, 1] / cov[0, 0])
        angles = nodes[:, None] * reach
        heights = np.exp(-(a * a + b * b - 2 * a * b * np.sin(angles)) / (2 * np.cos(angles) ** 2))
        return np.log(
            scipy.special.ndtr(a) * scipy.special.ndtr(b) + reach * (weights @ heights) / (2 * np.pi)
        ).sum()

    ties = {role: np.kron(np.eye(len(x) // 2), pair)} if role else {}
    data = pd.DataFrame({"y": 1 * (signs > 0), "x": x})
    check(
        kind(
            "y ~ x", data, family="probit", priors={"x": "Uniform(-1, 3)"} if role == "error" else {}, **ties
        ),
        loglik,
    )
