"""The evidence from dense likelihoods: by quadrature, or by importance sampling where parameters are many."""

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse.linalg
import scipy.stats
from scipy.special import expit, logit, logsumexp

from tests.support import dense_filter


def quadrature(model, y, x, w, grid):
    """Of a lag model. β is integrated exactly, and σ and the lag's parameter, on `grid`, by the midpoint rule."""
    priors = {name: parameter.prior for name, parameter in model.structure.parameters.items()}
    widths, n = np.array([priors[term].values[1] for term in model.terms]), len(y)
    axes, spreads, _ = np.linalg.svd(x * widths)
    sigmas = np.geomspace(y.std() / 10, 3 * y.std(), 400)[:, None]
    variances = np.pad(spreads**2, (0, n - len(spreads))) + sigmas**2
    roots, cells = np.linalg.eigvals(w), []
    for value in grid:
        if model.kind == "mess":
            filtered, logdet = scipy.sparse.linalg.expm_multiply(value * scipy.sparse.csr_array(w), y), 0.0
            prior = scipy.stats.norm(*priors["alpha_lag"].values).logpdf(value)
        else:
            filtered, logdet = y - value * w @ y, np.log(1 - value * roots).sum().real
            prior = -np.log(1 - 1 / roots.real.min())
        fits = np.log(2 * np.pi * variances) + (axes.T @ filtered) ** 2 / variances
        cells.append(logdet + prior - fits.sum(axis=1) / 2)
    of_sigma = scipy.stats.halfnorm(0, *priors["sigma"].values).logpdf(sigmas) + np.log(sigmas)
    return logsumexp(np.array(cells) + of_sigma.T) + np.log(
        (grid[1] - grid[0]) * np.log(sigmas[1, 0] / sigmas[0, 0])
    )


def _free(values, low, high):
    if np.isfinite(high):
        return logit((values - low) / (high - low))
    return np.log(values - low) if np.isfinite(low) else values


def _bounded(free, low, high):
    """The inverse, and the logarithm of its slope."""
    if np.isfinite(high):
        return low + (high - low) * expit(free), np.log((high - low) * expit(free) * expit(-free))
    return (low + np.exp(free), free) if np.isfinite(low) else (free, 0 * free)


def importance(fit, loglik, *, without=(), count=6000):
    """The log evidence and its error. `loglik` takes parameters by name, on the scale of their priors.

    The fit's draws only shape the proposal. The parameters `without` are no part of the likelihood.
    """
    structure = fit.model.structure
    parameters = {name: p for name, p in structure.parameters.items() if name not in without}
    draws = structure.on_prior_scale(fit.run.draws)
    free = np.column_stack([_free(draws[name], *p.support) for name, p in parameters.items()])
    proposal = scipy.stats.multivariate_t(free.mean(axis=0), np.cov(free.T), df=5)
    points = proposal.rvs(count, random_state=0)
    logs, values = -proposal.logpdf(points), pd.DataFrame()
    with np.errstate(all="ignore"):
        for (name, parameter), column in zip(parameters.items(), points.T, strict=True):
            values[name], log_slope = _bounded(column, *parameter.support)
            law = parameter.prior.frozen()
            logs += law.logpdf(values[name]) - np.log(np.diff(law.cdf(parameter.support))) + log_slope
        for at, row in enumerate(values.to_dict("records")):
            try:
                logs[at] += loglik(row)
            except (np.linalg.LinAlgError, ValueError):  # so far out that a covariance overflows
                logs[at] = -np.inf
    logs = np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)
    weights = np.exp(logs - logs.max())
    return logsumexp(logs) - np.log(count), weights.std() / weights.mean() / np.sqrt(count)


def normal(residuals, cov):
    root = np.linalg.cholesky(cov)
    standard = scipy.linalg.solve_triangular(root, residuals, lower=True, check_finite=False)
    return -np.log(root.diagonal()).sum() - (standard @ standard + len(standard) * np.log(2 * np.pi)) / 2


def filter_of(values, role, matrix):
    """The identity, if the model has no such process."""
    for process, prefix in (("mess", "alpha"), ("sar", "rho")):
        if f"{prefix}_{role}" in values:
            return dense_filter(process, values[f"{prefix}_{role}"], matrix)
    return np.eye(len(matrix))


def dummies(column):
    return pd.get_dummies(column).to_numpy(float)


def mean_of(values, data):
    return sum(value * data[name].to_numpy() for name, value in values.items() if name in data)


def gaussian(data, w, m, random=None, fixed=()):
    """The density of S y = X β + effects + R⁻¹ ε, for rows that go period by period.

    It is that of the observed outcomes' orthonormal contrasts within the columns `fixed`.
    """
    seen, copies = data["y"].notna().to_numpy(), np.eye(len(data) // len(w))
    contrasts = np.eye(len(data))[seen]
    if fixed:
        contrasts = (
            scipy.linalg.null_space(np.hstack([dummies(data[c])[seen] for c in fixed]).T).T @ contrasts
        )
    y, members = contrasts @ data["y"].fillna(0).to_numpy(), dummies(data[random or "unit"])
    columns = {name: data[name].to_numpy() for name in ("Intercept", "x")}

    def loglik(values):
        reach = contrasts @ np.kron(copies, np.linalg.inv(filter_of(values, "lag", w)))
        errors = values["sigma"] * np.kron(copies, np.linalg.inv(filter_of(values, "error", m)))
        root = reach @ np.hstack([errors, values.get(f"sigma_{random}", 0.0) * members])
        mean = sum(values.get(name, 0.0) * column for name, column in columns.items())
        return normal(y - reach @ mean, root @ root.T)

    return loglik
