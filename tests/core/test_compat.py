"""Each private or unstable name of another library that the package uses. A failure here means that it moved."""

import numba
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import bayes_mex as bm
from bayes_mex.backend import compat
from bayes_mex.backend.tape import native
from bayes_mex.backend.tape.functions import of_ufunc
from bayes_mex.backend.tape.program import Program
from bayes_mex.backend.tape.tape import Tape, Varying
from tests.plain.support import fitted
from tests.support import expects


def test_the_numba_function_inside_a_pytensor_function():
    x = pt.dvector()
    kernel = compat.compiled_kernel(pytensor.function([x], [x + 1, x[::-1]], mode="NUMBA"))
    np.testing.assert_array_equal(kernel(np.array([1.0, 2.0])), [[2, 3], [2, 1]])


def test_nutpie_samples_a_compiled_function():
    tape, z = Tape(), Varying.new((1,))
    logp = tape.apply(np.multiply, tape.dot(z, z), np.array(-0.5))
    program = Program(tape.calls, z, tape.copy(logp), tape.copy(tape.apply(np.negative, z)))
    functions = native.compiled("run"), native.compiled("copy")
    model = compat.sampler_model(1, *functions, program.header, lambda _: np.zeros(1) + 0.5)
    options = {"chains": 2, "seed": 1, "progress_bar": False}
    trace, raw = (nutpie.sample(model, return_raw_trace=raw, **options) for raw in (False, True))
    assert float(trace["posterior"]["z"].std()) == pytest.approx(1, abs=0.15)
    draws, steps = compat.sampled_columns(raw, ["diverging", "logp"])
    np.testing.assert_array_equal(draws, trace["posterior"]["z"].to_numpy().reshape(-1, 1))
    for name, values in steps.items():
        np.testing.assert_array_equal(values, trace["sample_stats"][name].to_numpy(), strict=True)


def test_numpy_gives_the_c_loop_of_a_ufunc():
    x, y = np.array([0.0, 9.0, 1.0]), np.empty(2)
    of_ufunc(np.exp)([x.ctypes.data, y.ctypes.data], [2], [16, 8])
    np.testing.assert_array_equal(y, np.exp([0, 1]))
    assert compat.strided_loop(np.less) is None


def test_numba_keeps_a_generated_function_in_pytensors_folder():
    def function():
        source = compat.cached_function("def twice(x): return 2 * x", "twice", {"__name__": __name__})
        return numba.cfunc("float64(float64)", cache=True)(source)

    assert function().ctypes(2.0) == 4
    assert function().cache_hits == 1


def test_pymc_finds_a_registered_density_and_start():
    variable = bm.SARNormal.dist(np.array([[0.0, 1.0], [1.0, 0.0]]), rho=0.0, mu=3.0)
    with pm.Model() as model:
        model.register_rv(variable, "u")
    np.testing.assert_array_equal(model.initial_point()["u"], [3, 3])
    assert pm.logp(variable, [3.0, 3.0]).eval(mode="FAST_COMPILE") == pytest.approx(-np.log(2 * np.pi))


@expects("Some log-likelihoods vary")
def test_arviz_takes_the_kind_of_a_criterion(columbus_fit):
    assert columbus_fit.waic().kind == "waic"


def test_pandas_says_which_stata_labels_belong_to_a_column(tmp_path):
    labels = {"second": {1: "low", 2: "high"}}
    pd.DataFrame({"first": [1, 2], "second": [2, 1]}).to_stata(
        tmp_path / "t.dta", write_index=False, value_labels=labels
    )
    assert bm.read_table(tmp_path / "t.dta").to_numpy().tolist() == [[1, "high"], [2, "low"]]


@pytest.mark.parametrize("name", ["mess", "sar", "dynamic", "transformed", "multilevel", "poisson"])
def test_a_tape_knows_every_operation_that_pytensor_gives_our_models(name):
    """Otherwise PyTensor would compile the graph, and the chains would share one thread."""
    density = fitted(name).density
    assert density.whitened(np.zeros(density.size), np.ones(density.size), cores=2).threads == 2
