"""A PyMC model's log-density and gradient as one fast function of a flat vector."""

from __future__ import annotations

import functools
import itertools
import threading
import warnings
from operator import itemgetter
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_remove_check_parameter
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import MergeOptimizer, in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.rewriting.math import local_div_switch_sink, local_mul_switch_sink

from bayes_mex.backend.compat import compiled_kernel
from bayes_mex.backend.ops.python import PythonCall
from bayes_mex.backend.tape.functions import Untranslatable
from bayes_mex.backend.tape.program import Program
from bayes_mex.backend.tape.tape import Tape, Value, Varying, rearranged, reshaped
from bayes_mex.backend.tape.translate import translate
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array

LIKELIHOOD = "joint_log_likelihood"
# Models that differ only in their data share a graph, which saves its rewriting on each later fit.
_GRAPHS: dict[Any, _Differentiated] = {}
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
        cache = _GRAPHS if is_shared else {}
        self._point = Varying.new((self.size,))
        with _LOCK:
            if key not in cache:
                cache[key] = _Differentiated(values, shared, outputs)
            tape, (logp, *results) = self._record(cache[key], [v.get_value(borrow=True) for v in shared])
        gradients, named = results[: len(values)], results[len(values) :]
        self._named = [(value.shape, output.dtype) for value, output in zip(named, outputs[1:], strict=True)]
        self._logp = tape.copy(logp)
        self._gradient, self._values = (
            tape.copy(tape.joined([reshaped(value, (int(np.prod(value.shape)),)) for value in group]))
            for group in (gradients, named)
        )
        self._calls = tape.calls
        self._program = Program(self._calls, self._point, self._logp, self._gradient)

    def _split(self, point: Value) -> list[Value]:
        return [reshaped(rearranged(point, itemgetter(cut)), shape) for cut, shape in self._parts]

    def _record(self, graph: _Differentiated, data: list[Array]) -> tuple[Tape, list[Value]]:
        """A graph with an operation that a tape lacks, as `extend` may add, is compiled by PyTensor."""
        given = dict(zip(graph.inputs, [*self._split(self._point), *data], strict=True))
        try:
            return (tape := Tape()), translate(tape, graph.outputs, given)
        except Untranslatable:
            compiled = graph.compiled

        def evaluate(point: Array) -> Any:
            return compiled(*self._split(point), *data)

        shapes = [np.shape(result) for result in evaluate(np.zeros(self.size))]
        return (tape := Tape()), tape.python(evaluate, shapes, self._point)

    def __call__(self, point: Array) -> tuple[float, Array]:
        return self._program(point)

    def at_rows(self, points: Array) -> Array:
        """The log-density at each point (one a row)."""
        program = Program(self._calls, self._point, self._logp, self._gradient, threads.allowed())
        return program.at_rows(points)[0]

    def whitened(self, centre: Array, root: Array, cores: int) -> Program:
        """The density of z, at the point centre + root @ z. A vector stands for a diagonal root."""
        tape, z = Tape(), Varying.new((self.size,))
        move = tape.dot if root.ndim == 2 else functools.partial(tape.apply, np.multiply)
        tape.write(tape.apply(np.add, centre, move(root, z)), self._point)
        tape.calls += self._calls
        gradient = tape.copy(move(self._gradient, root))
        return Program(tape.calls, z, self._logp, gradient, cores)

    def named_values(self, points: Array) -> dict[str, Array]:
        """The named variables at each point (one a row)."""
        program = Program(self._calls, self._point, self._logp, self._values, threads.allowed())
        ends = np.cumsum([int(np.prod(shape)) for shape, _ in self._named])
        columns = np.split(program.at_rows(points)[1], ends[:-1], axis=1)
        return {
            name: values.astype(dtype, order="C").reshape(len(points), *shape)
            for name, values, (shape, dtype) in zip(self.names, columns, self._named, strict=True)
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


class _Differentiated:
    """A graph whose `outputs` are the log-density, its gradient in each of the values, and the named values."""

    def __init__(self, values: list[Any], shared: list[Any], outputs: list[Any]) -> None:
        # Anonymous inputs hold no data, and keep the names of columns out of the key of PyTensor's cache on disk.
        self.inputs = [variable.type() for variable in values + shared]
        outputs = graph_replace(outputs, dict(zip(values + shared, self.inputs, strict=True)), strict=False)
        # Priors were checked when they were read, and a failed check would raise in the middle of a chain.
        # The outputs are rewritten together, or else what they share with the density may be computed twice.
        logp, *named = rewrite_pregrad(_rewritten(outputs, in2out(local_remove_check_parameter)))
        gradients = pt.grad(logp, self.inputs[: len(values)], disconnected_inputs="ignore")
        # A branch that is not taken must add zero to a gradient, even where its own slope is not finite.
        guarded = _rewritten([logp, *gradients, *named], in2out(local_mul_switch_sink, local_div_switch_sink))
        self.outputs = _rewritten(guarded, MergeOptimizer())

    @functools.cached_property
    def compiled(self) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")  # numba brings its own
            return compiled_kernel(
                pytensor.function(self.inputs, self.outputs, "NUMBA", on_unused_input="ignore")
            )


def _rewritten(outputs: list[Any], rewrite: Any) -> Any:
    return rewrite_graph(outputs, include=(), custom_rewrite=rewrite)
