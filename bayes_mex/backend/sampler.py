"""Run NUTS in coordinates that the estimate has whitened."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import scipy.optimize
import xarray as xr

from bayes_mex.backend.builder import Builder
from bayes_mex.backend.compat import sampled_columns, sampler_model
from bayes_mex.backend.density import LIKELIHOOD, Density
from bayes_mex.backend.likelihood import Graph
from bayes_mex.backend.tape import native
from bayes_mex.backend.tape.program import Program
from bayes_mex.components.draws import variable_name
from bayes_mex.errors import BayesMexError, check_count
from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.optimize import jacobian
from bayes_mex.progress import Progress

_LAPLACE_LIMIT = 400  # with more coordinates the mode is no guide, and the seed's own scales are used
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class Settings:
    draws: int
    chains: int
    tune: int
    target_accept: float

    def __post_init__(self) -> None:
        for name, least in (("draws", 4), ("chains", 1), ("tune", 1)):
            check_count(name, getattr(self, name), least)
        if not isinstance(self.target_accept, float) or not 0 < self.target_accept < 1:
            raise BayesMexError(
                f"target_accept must lie between 0 and 1, such as 0.9, not {self.target_accept!r}."
            )


@dataclass(frozen=True)
class Chains:
    """The datasets of the posterior and of the sampler's statistics. `points` are the draws as `density` takes them.

    `omitted` is the `Builder`'s.
    """

    posterior: Any
    statistics: Any
    density: Density
    points: Array
    omitted: float
    table_error: float = 0.0


def sample(graph: Graph, settings: Settings, rng: np.random.Generator, progress: Progress) -> Chains:
    builder, model = graph.builder, graph.builder.model
    seed = _complete_seed(builder)
    hidden = set(map(variable_name, builder.hidden))
    names = [v.name for v in (*model.free_RVs, *model.deterministics) if v.name not in hidden]
    centre, spread = (np.concatenate([part[i] for part in seed.values()], axis=None) for i in (0, 1))
    with progress.step("Compiling the model (slow only the first time for each kind of model)"):
        density = Density(
            model, {name: part[0].shape for name, part in seed.items()}, names, graph.log_likelihood
        )
        if not np.isfinite(density(centre)[0]):
            raise BayesMexError("The posterior density is zero at the estimate. Check the priors' supports.")
    root = spread
    if builder.laplace and density.size <= _LAPLACE_LIMIT:
        with progress.step("Finding the posterior's mode", if_slow=True):
            centre, root = _laplace(density, centre, spread)
    program = density.whitened(centre, root, min(threads.allowed(), settings.chains))
    z, steps = sampled_columns(_run_chains(program, settings, rng, progress), _STATISTICS)
    points = centre + (z @ root.T if root.ndim == 2 else z * root)
    with progress.step("Computing the parameters at the draws", if_slow=True):
        values = density.named_values(points)
    shape, dims = (settings.chains, settings.draws), ("chain", "draw")
    coords: dict[str, Any] = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    statistics = {new: (dims, steps[old]) for old, new in _STATISTICS.items()}
    statistics[LIKELIHOOD] = dims, values.pop(LIKELIHOOD).reshape(shape)
    variables = {variable_name(name): (dims, np.full(shape, value)) for name, value in builder.held.items()}
    labels: dict[str, Any] = {}
    for name, value in values.items():
        own = model.named_vars_to_dims.get(name) or [f"{name}_dim_{i}" for i in range(value.ndim - 1)]
        variables[name] = ((*dims, *own), value.reshape(*shape, *value.shape[1:]))  # type: ignore[assignment]
        labels |= {dim: list(model.coords[dim]) for dim in own if model.coords.get(dim) is not None}
    datasets = xr.Dataset(variables, coords | labels), xr.Dataset(statistics, coords)
    return Chains(*datasets, density, points, builder.omitted)


def _run_chains(program: Program, settings: Settings, rng: np.random.Generator, progress: Progress) -> Any:
    """Each chain has its own stream of random numbers, so the draws are the same for any number of threads."""

    def start(key: int) -> Array:
        return np.random.default_rng(key).uniform(-1, 1, program.size)

    model = sampler_model(
        program.size, native.compiled("run"), native.compiled("copy"), program.header, start
    )
    with progress.step(f"Sampling {settings.chains} chains of {settings.draws:,} draws", has_bar=True):
        running = nutpie.sample(
            model,
            draws=int(settings.draws),
            tune=int(settings.tune),
            chains=int(settings.chains),
            cores=program.threads,
            seed=int(rng.integers(2**31)),
            target_accept=settings.target_accept,
            return_raw_trace=True,
            progress_bar=progress.animated,
            blocking=False,
        )
        try:
            trace = running.wait()
        except RuntimeError:  # no chain could start
            program.raise_failure()
            raise
        except BaseException:
            program.stop()  # or else each chain finishes its draw, of up to a thousand gradients
            with contextlib.suppress(RuntimeError):
                running.cancel()
            raise
    program.raise_failure()
    return trace


def _complete_seed(builder: Builder) -> dict[str, tuple[Array, Array]]:
    """The seed of every free variable. Those that the builder does not know start where PyMC would."""
    model, seed = builder.model, {variable_name(name): own for name, own in builder.seed.items()}
    if unknown := [rv for rv in model.free_RVs if rv.name not in seed]:
        point = model.initial_point(random_seed=0)
        for rv in unknown:
            start = np.asarray(point[model.rvs_to_values[rv].name], dtype=float)
            seed[rv.name] = start, np.ones_like(start)
    return seed


def _laplace(density: Density, centre: Array, spread: Array) -> tuple[Array, Array]:
    """Move the seed to the posterior's mode and curvature, which priors can take far from the estimate's."""
    level = density(centre)[0]

    def cost(z: Array) -> tuple[float, Array]:
        value, gradient = density(centre + spread * z)
        return (level - value, -gradient * spread) if np.isfinite(value) else (1e300, np.zeros_like(z))

    mode = scipy.optimize.minimize(cost, np.zeros(len(centre)), jac=True, method="L-BFGS-B").x
    curvature = jacobian(lambda z: cost(z)[1], mode, np.full(len(mode), 0.02))
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    if not values[0] > 1e-8:
        return centre, spread
    # The symmetric root keeps each coordinate close to one parameter, which suits diagonal adaptation.
    return centre + spread * mode, spread[:, None] * (vectors / np.sqrt(values)) @ vectors.T
