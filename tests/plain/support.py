"""Fits that keep what their sampler saw, and the plain model's density without any compilation."""

import functools
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytensor
from pymc.model.transform.conditioning import remove_value_transforms

import bayes_mex as bm
from bayes_mex.backend.density import Density
from tests.plain.models import MODELS
from tests.support import SHORT_CHAINS, expecting

CHAINS, DRAWS = 2, 300
INTERPRETED = pytensor.compile.Mode("py", None)


@dataclass
class Fitted:
    """A fit, the compiled density that it sampled, and its draws in that density's coordinates."""

    fit: bm.Posterior
    density: Density
    points: np.ndarray


def watched_fit(model, **options):
    with (
        mock.patch.object(Density, "named_values", autospec=True, side_effect=Density.named_values) as spy,
        expecting(SHORT_CHAINS, ".* draws diverged", "The posterior of .* may be too narrow"),
    ):
        fit = model.fit(DRAWS, CHAINS, seed=1, progress=False, **options)
    return Fitted(fit, *spy.call_args.args)


@functools.cache
def fitted(name, likelihood="table"):
    return watched_fit(MODELS[name](), likelihood=likelihood)


class PlainDensity:
    """The log-density of a `pm.Model` at values by name. Effects that are left out are integrated out."""

    def __init__(self, graph):
        graph = remove_value_transforms(graph)
        self.sizes = {rv.name: rv.type.shape for rv in graph.free_RVs}
        inputs = [graph.rvs_to_values[rv] for rv in graph.free_RVs]
        self._function = pytensor.function(inputs, graph.logp(), mode=INTERPRETED)
        effects = [x for x in inputs if x.name.startswith(("effect_", "y_missing", "regressor_errors"))]
        self._slopes = pytensor.function(
            inputs, pytensor.grad(graph.logp(), effects), mode=INTERPRETED, on_unused_input="ignore"
        )

    def __call__(self, values):
        absent = {name: shape[0] for name, shape in self.sizes.items() if name not in values}

        def inputs(effects):
            parts = dict(
                zip(absent, np.split(effects, np.cumsum([*absent.values()], dtype=int)), strict=False)
            )
            return [(values | parts)[name] for name in self.sizes]

        zero = np.zeros(sum(absent.values()))
        level = float(self._function(*inputs(zero)))
        if not absent:
            return level
        # In a Gaussian model the log-density is quadratic in the effects.
        slope = np.hstack(self._slopes(*inputs(zero)))
        precision = np.array([slope - np.hstack(self._slopes(*inputs(unit))) for unit in np.eye(len(zero))])
        return (
            level
            + (slope @ np.linalg.solve(precision, slope) - np.linalg.slogdet(precision / (2 * np.pi))[1]) / 2
        )


def integrated(density, point, moves):
    """Along orthonormal moves in which the log-density is quadratic."""
    slope = moves @ density(point)[1]
    precision = np.reshape([slope - moves @ density(point + move)[1] for move in moves], (len(moves),) * 2)
    gain = slope @ np.linalg.solve(precision, slope) - np.linalg.slogdet(precision)[1]
    return density(point)[0] + gain / 2
