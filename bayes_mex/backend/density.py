"""Compile a PyMC model's log-density and gradient into one fast function of a flat vector."""

from __future__ import annotations

import itertools
import threading
import warnings
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_remove_check_parameter
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs, toposort

from bayes_mex.backend.compat import compiled_kernel
from bayes_mex.backend.ops.python import PythonCall
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics.arrays import Array

LIKELIHOOD = "joint_log_likelihood"
# Models that differ only in their data share a function, which saves about a second on each later fit.
_COMPILED: dict[Any, Any] = {}
_LOCK = threading.Lock()


class Density:
    """The model's density on the unconstrained scale, with its named values as further outputs.

    The last of those is the log-likelihood: the one given, and that of any variables that a user observes.
    """

    def __init__(
        self, model: Any, shapes: dict[str, tuple[int, ...]], names: list[str], likelihood: Any
    ) -> None:
        if model.discrete_value_vars:
            raise BayesMexError("NUTS cannot sample discrete variables. Sum them out, or use pm.sample.")
        self.names = [*names, LIKELIHOOD]
        values = [model.rvs_to_values[model[name]] for name in shapes]
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes.values())]).tolist()
        self.size: int = ends[-1]
        self._parts = [
            (slice(*cut), shape) for cut, shape in zip(itertools.pairwise(ends), shapes.values(), strict=True)
        ]
        outputs = [model.logp(), *model.replace_rvs_by_values([*(model[name] for name in names), likelihood])]
        if model.observed_RVs:
            outputs[-1] = outputs[-1] + model.logp(model.observed_RVs, jacobian=False)
        shared = [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable)]
        shared = [v for v in shared if not isinstance(v.get_value(borrow=True), np.random.Generator)]
        key = _structure(values + shared, outputs)
        # A Python function in the graph belongs to one model, which the cache would keep alive.
        is_shared = not any(isinstance(node.op, PythonCall) for node in toposort(outputs))
        cache = _COMPILED if is_shared else {}
        with _LOCK:
            if key not in cache:
                cache[key] = _compile(values, shared, outputs)
        self._function = cache[key]
        self._data = [v.get_value() for v in shared]
        self._gradients = slice(1, 1 + len(values))

    def _evaluate(self, point: Array) -> Any:
        return self._function(*[point[cut].reshape(shape) for cut, shape in self._parts], *self._data)

    def __call__(self, point: Array) -> tuple[float, Array]:
        result = self._evaluate(point)
        return float(result[0]), np.concatenate(result[self._gradients], axis=None)

    def named_values(self, points: Array) -> dict[str, Array]:
        """The named variables at each point (one a row)."""
        rows = [[np.array(x) for x in self._evaluate(p)[self._gradients.stop :]] for p in points]
        return {
            name: np.array(column) for name, column in zip(self.names, zip(*rows, strict=True), strict=True)
        }


def _structure(inputs: list[Any], outputs: list[Any]) -> Any:
    """A key that two graphs share exactly when they compute the same function of their inputs."""
    number: dict[Any, Any] = {variable: at for at, variable in enumerate(inputs)}
    steps = []
    for node in toposort(outputs):
        sources = [x.signature() if isinstance(x, Constant) else number.get(x, x.type) for x in node.inputs]
        steps.append((node.op, *sources))
        number.update({out: (len(steps), at) for at, out in enumerate(node.outputs)})
    return tuple(x.type for x in inputs), tuple(steps), tuple(number.get(out, out) for out in outputs)


def _compile(values: list[Any], shared: list[Any], outputs: list[Any]) -> Any:
    # Anonymous inputs keep the names of columns out of the key of PyTensor's cache on disk.
    inputs = [variable.type() for variable in values + shared]
    outputs = graph_replace(outputs, dict(zip(values + shared, inputs, strict=True)), strict=False)
    # Priors were checked when they were read, and a failed check would raise in the middle of a chain.
    # The outputs are rewritten together, or else what they share with the density may be computed twice.
    logp, *named = rewrite_pregrad(
        rewrite_graph(outputs, include=(), custom_rewrite=in2out(local_remove_check_parameter))
    )
    gradients = pt.grad(logp, inputs[: len(values)], disconnected_inputs="ignore")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")  # numba brings its own
        function = pytensor.function(inputs, [logp, *gradients, *named], "NUMBA", on_unused_input="ignore")
    return compiled_kernel(function)
