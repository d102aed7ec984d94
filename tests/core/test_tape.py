"""Tapes against PyTensor's own Python code for the same graphs."""

import threading

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bayes_mex.backend import sampler
from bayes_mex.backend.density import LIKELIHOOD, Density
from bayes_mex.backend.ops.filter import Multiplied
from bayes_mex.backend.tape.functions import Untranslatable
from bayes_mex.backend.tape.program import Program
from bayes_mex.backend.tape.tape import Tape, Varying, reshaped
from bayes_mex.backend.tape.translate import translate
from bayes_mex.progress import Progress
from tests.plain.support import INTERPRETED

MATRIX, REPEATS = np.arange(12.0).reshape(4, 3) / 7, np.array([2, 0, 2, 1])
LINKS = {"rows": np.array([0, 1, 3]), "columns": np.array([1, 2, 1]), "entries": np.array([0.5, 2.0, -1.0])}
# Each takes a 3 × 4 matrix to another.
STEPS = {
    "arithmetic": lambda x: (x * x[0] + 1) / (2 + x[:, :1] ** 2) - x * 1 + 0,
    "powers": lambda x: (x**2 + 1) ** -1 + (x**2 + 1) ** 0.5 + (x**2 + 1) ** pt.tanh(x) / 9 + x**1,
    "special": lambda x: pt.sigmoid(x) + pt.softplus(x) - pt.gammaln(1 + pt.abs(pt.sin(x))) + pt.erfc(x),
    "logs": lambda x: pt.log1mexp(-0.1 - x**2) + pt.log1p(x**2) * pt.arcsinh(x),
    "branches": lambda x: pt.switch(((x > 0) & ~(x >= 1)) | (x < -1), x * x, pt.clip(x, -0.5, 1.5)),
    "truths": lambda x: x * pt.neq(x, x[0]) + pt.eq(x, x[1]) + (x <= x[2]) + pt.isnan(x) + pt.isinf(x),
    "casts": lambda x: x + (3 * x).astype("int64") / 5 + (x > 0).astype("int8").astype(bool),
    "products": lambda x: pt.dot(pt.dot(x, MATRIX), x) / 9 + pt.dot(x[0], x[1]) + pt.dot(x.T, x[:, 0]),
    "sums": lambda x: x.sum() / 9 + x.sum(axis=0) * x.mean(axis=1)[:, None] + x[:1].sum(axis=0),
    "picks": lambda x: x[::-1, ::-1] * x[REPEATS[:3]][:, REPEATS] + x[REPEATS, REPEATS],
    "reshapes": lambda x: x.T.reshape((3, 4)) + pt.alloc(x[1, 2], 3, 4) + pt.ones_like(x) * x.shape[1],
    "joins": lambda x: (
        pt.concatenate([x[:, 3:], x[:, :0], x[:, :3] ** 2], 1) + pt.stack([x[0, 0], 1, 2, x[2, 1]])
    ),
    "increments": lambda x: x[REPEATS].inc(x[0])[1:, 0].set(x[2, 2])[0].inc(1.0),
    "kernel": lambda x: Multiplied.of(**LINKS, x=x[::-1]) + Multiplied.of(**LINKS, x=MATRIX.T),
}


def program_of(x, value, vector, cores=1):
    tape, point = Tape(), Varying.new((12,))
    found = translate(tape, [value, vector], {x: reshaped(point, (3, 4))})
    return Program(tape.calls, point, *map(tape.copy, found), cores)


def agrees(names, seed=0):
    x = y = pt.tensor(dtype="float64", shape=(3, 4))
    for name in names:
        y = pt.tanh(STEPS[name](y))
    value = pt.sum(y * MATRIX.T)
    outputs = value, pt.grad(value, x).ravel()
    points = np.random.default_rng(seed).normal(size=(120, 12))
    values, gradients = program_of(x, *outputs, cores=3).at_rows(points)
    assert_array_equal(gradients, program_of(x, *outputs).at_rows(points)[1])
    expected = pytensor.function([x], list(outputs), mode=INTERPRETED)(points[-1].reshape(3, 4))
    assert_allclose(values[-1], expected[0], rtol=1e-11)
    assert_allclose(gradients[-1], expected[1], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", STEPS)
def test_each_operation_and_its_gradient(name):
    agrees([name])


@given(st.lists(st.sampled_from(list(STEPS)), min_size=2, max_size=3), st.integers(0, 99))
def test_operations_in_any_order(names, seed):
    agrees(names, seed)


@pytest.mark.parametrize(
    "step", [pt.cumsum, pt.max, lambda x: x[(x[0, 0] > 0).astype(int)], lambda x: x[x > 0]]
)
def test_what_a_tape_lacks_is_refused(step):
    x = pt.dmatrix()
    with pytest.raises(Untranslatable):
        program_of(x, step(x).sum(), x.ravel())


def test_pytensor_compiles_what_a_tape_lacks():
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        pm.Deterministic("positive", x > 0)
        likelihood = pm.Potential("walk", -pt.cumsum(x)[1])
    density, point = Density(model, {"x": (3,)}, ["positive"], likelihood), np.array([0.5, -2.0, 1.0])
    value, gradient = density(point)
    assert value == pytest.approx(scipy.stats.norm.logpdf(point).sum() + 1.5)
    assert_allclose(gradient, -point - [1, 1, 0])
    named = density.named_values(point[None])
    assert named["positive"].tolist() == [[True, False, True]]
    assert named["positive"].dtype == bool
    assert named[LIKELIHOOD] == [1.5]
    assert density.whitened(point, np.ones(3), cores=4).threads == 1


def test_a_branch_that_is_not_taken_leaves_the_gradient_finite():
    with pm.Model() as model:
        x = pm.Normal("x")
        likelihood = pm.Potential("root", pt.switch(x > 0, pt.sqrt(x), 0.0))
    assert Density(model, {"x": ()}, [], likelihood)(np.array([-2.0]))[1] == [2.0]


def sampled(before_each):
    """A standard normal whose density calls Python."""

    def density(z):
        before_each()
        return -0.5 * z @ z, -z

    tape, z = Tape(), Varying.new((2,))
    program = Program(tape.calls, z, *tape.python(density, [(), (2,)], z))
    return sampler._run_chains(
        program, sampler.Settings(100, 2, 50, 0.8), np.random.default_rng(0), Progress(False)
    )


@pytest.mark.parametrize("good_calls", [0, 60])
def test_an_error_in_a_python_function_reaches_the_caller(good_calls):
    with pytest.raises(IndexError):
        sampled(([None] * good_calls).pop)


def test_an_interrupt_stops_the_chains_within_a_draw(monkeypatch, ctrl_c):
    calls, stopped, stop = [], threading.Event(), Program.stop
    monkeypatch.setattr(Program, "stop", lambda program: (stop(program), stopped.set()))

    def interrupt():
        calls.append(None)
        if len(calls) == 40:
            ctrl_c()
            stopped.wait(30)

    with pytest.raises(KeyboardInterrupt):
        sampled(interrupt)
    assert len(calls) == 40
