"""From a model to its posterior: estimate, tabulate, sample, and check the table against the exact likelihood."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_mex.backend.builder import Builder
from bayes_mex.backend.progress import Progress
from bayes_mex.backend.sampler import Settings, sample
from bayes_mex.components.draws import Draws
from bayes_mex.errors import BayesMexError, check_choice, check_count, examples, suggestion, warn
from bayes_mex.numerics.regression_table import RegressionTable, tabulate_surface
from bayes_mex.results.diagnostics import sampler_problems
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.posterior import Posterior, Record
from bayes_mex.specifications.model import Model

_TABLE_ERROR = 0.01  # in the log-likelihood; far below what thousands of draws can resolve
_ROUNDS = 8


class Plan:
    """The estimate and the table from which a PyMC model is built."""

    def __init__(self, model: Model, robust: bool, hyper: str, options: dict[str, Any]) -> None:
        check_choice("hyper", hyper, ("sample", "fixed"))
        check_choice("robust", robust, (False, True))
        known = [*inspect.signature(model.estimate).parameters, *inspect.signature(model.fit).parameters]
        for name in set(options) - set(known):
            raise BayesMexError(f"fit() has no option {name!r}. {suggestion(name, known)}")
        self.model, self.robust, self.fixed = model, robust, hyper == "fixed"
        self.estimate = estimate = model._seed(robust, **options)
        if (robust or self.fixed) and not estimate.converged:
            raise BayesMexError(
                f"{'robust=True' if robust else 'Fixing the hyperparameters'} needs an estimate, and there is "
                f"none. {' '.join(estimate.notes)} The default fit() does not need one."
            )
        if robust and len(unknown := estimate.params.index[~(estimate.std_errors > 0)]):
            raise BayesMexError(
                f"robust=True needs standard errors, and {examples(unknown)} has none. Use the default fit()."
            )
        self.surface, self.tolerance = model._surface(estimate), 1e-7
        self.table: RegressionTable | None = None
        self.state: dict[str, Any] = {}
        self.anchor = model._axis_values(estimate.params)
        if self.surface is not None:
            if self.fixed:
                axes = [
                    replace(a, centre=a.forward(self.anchor[a.name]), half=1e-6) for a in self.surface.axes
                ]
                self.surface = replace(self.surface, axes=axes)
            elif len(self.surface.axes) > 2:
                # Nodes multiply with each axis, so start with 8 standard errors and fewer digits.
                axes = [
                    replace(a, half=a.half * 2 / 3) if a.name in estimate.params else a
                    for a in self.surface.axes
                ]
                self.surface, self.tolerance = replace(self.surface, axes=axes), 1e-6
            self._tabulate()

    def _tabulate(self) -> None:
        assert self.surface is not None
        anchor = np.array([self.anchor[axis.name] for axis in self.surface.axes], dtype=float)
        self.table = tabulate_surface(self.surface, anchor, self.tolerance)

    def build(self, extend: Callable[[Any], object] | None = None) -> Builder:
        model, estimate = self.model, self.estimate
        with Builder(model._parameters, estimate.params, estimate.std_errors, self.fixed) as builder:
            builder.state = self.state
            (model._build_robust if self.robust else model._build)(builder, estimate, self.table)
            if extend is not None:
                extend(builder.model)
        return builder

    def table_error(self, draws: Draws) -> float:
        """The table's largest error over the draws that are extreme in any non-linear parameter."""
        if self.table is None:
            return 0.0
        values = self.model._axis_values(draws)
        phi = np.reshape([values[axis.name] for axis in self.table.surface.axes], (-1, len(draws))).T
        beta, sigma = draws.matrix(self.model.terms), draws["sigma"]
        extreme = {0, *phi.argmin(axis=0), *phi.argmax(axis=0)}
        return max(self.table.error(phi[at], beta[at], sigma[at]) for at in extreme)

    def improve(self, draws: Draws, error: float) -> bool:
        """Widen the table if draws came near its edge, or refine it if it erred. False if nothing changed."""
        if self.surface is None or self.fixed:
            return False
        values = self.model._axis_values(draws)
        axes = [axis.covering(values[axis.name]) for axis in self.surface.axes]
        if axes == list(self.surface.axes):
            if error <= _TABLE_ERROR or self.tolerance < 1e-8:
                return False
            # A table is accurate relative to its largest value, so refining includes dropping unused ranges.
            axes, self.tolerance = [axis.narrowed(values[axis.name]) for axis in axes], 1e-10
        self.surface = replace(self.surface, axes=axes)
        self._tabulate()
        return True


def checked_seed(draws: int, chains: int, seed: int | None) -> int:
    """Check the counts that every fit takes, and return its seed: the given one, or a fresh one."""
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    for name, value, least in (("draws", draws, 4), ("chains", chains, 1), ("seed", seed, 0)):
        check_count(name, value, least)
    return seed


def fit(
    model: Model,
    draws: int,
    chains: int,
    seed: int | None,
    robust: bool,
    hyper: str,
    show: bool,
    tune: int | None,
    target_accept: float | None,
    extend: Callable[[Any], object] | None,
    options: dict[str, Any],
) -> Posterior:
    tune = model._sampler_defaults[0] if tune is None else tune
    target_accept = model._sampler_defaults[1] if target_accept is None else target_accept
    seed = checked_seed(draws, chains, seed)
    check_count("tune", tune)
    if not isinstance(target_accept, float) or not 0 < target_accept < 1:
        raise BayesMexError(f"target_accept must lie between 0 and 1, such as 0.9, not {target_accept!r}.")
    progress, rng = Progress(show), np.random.default_rng(seed)
    with progress.step("Estimating, and tabulating the likelihood"):
        plan = Plan(model, robust, hyper, options)

    settings = Settings(int(draws), int(chains), int(tune), target_accept)
    for attempt in range(_ROUNDS):
        posterior, statistics = sample(plan.build(extend), settings, rng, progress)
        sampled = Draws.from_posterior(posterior)
        error = plan.table_error(sampled)
        own_error, rebuilt = model._check_table(sampled, plan.state)
        again = attempt < _ROUNDS - 1 and (plan.improve(sampled, error) or rebuilt)
        error = max(error, own_error)
        if not again:
            break
        progress.say("The draws reach past the accurate part of the likelihood's table, so it was rebuilt")

    posterior, problems = model._complete(posterior, plan.estimate, rng)
    record = Record(int(seed), bool(robust), hyper, error, model.priors, problems)
    return assemble(plan.estimate, posterior, statistics, record)


def assemble(estimate: Estimate, posterior: Any, statistics: Any, record: Record) -> Posterior:
    """The result of the datasets of draws and of the sampler's statistics. It warns of what is wrong with them."""
    model, problems, error = estimate.model, record.problems, record.table_error
    if not error <= _TABLE_ERROR:
        problems.append(
            f"The tabulated log-likelihood is off by up to {error:.2g} at the most extreme draws, so the "
            "posterior's tails are not reliable. The data barely identify the non-linear parameters: give "
            "them tighter priors or drop a term."
        )
    first = [name for name in ("beta", *estimate.params.index) if name in posterior.data_vars]
    posterior = posterior[list(dict.fromkeys([*first, *posterior.data_vars]))]
    observed = model._observed
    groups = {
        "posterior": posterior,
        "sample_stats": statistics,
        "observed_data": xr.Dataset(
            {"y": ("observation", observed.to_numpy())}, {"observation": np.asarray(observed.index)}
        ),
    }
    result = model._posterior_class()(estimate, xr.DataTree.from_dict(groups), record)
    problems += sampler_problems(result._diagnostics, statistics)
    for problem in problems:
        warn(problem)
    return result
