"""The private or unstable names of NumPy, PyMC, PyTensor and nutpie that the package uses. Each has a test."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import pytensor
from nutpie.compile_pymc import CompiledPyMCModel
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.link.numba.cache import compile_numba_function_src

from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.blas import capsule_address

register_log_density = _logprob.register
register_support_point = _support_point.register


def compiled_kernel(function: Any) -> Callable[..., Any]:
    """The numba function inside a PyTensor function, which skips its checks of the inputs."""
    return function.vm.jit_fn


def caches_on_disk() -> bool:
    return bool(pytensor.config.numba__cache)


def cached_function(source: str, name: str, known: dict[str, Any]) -> Callable[..., Any]:
    """The function that a source defines. numba will keep its code under its name, in PyTensor's compile folder."""
    return compile_numba_function_src(source, name, known, cache_key=name)


class StridedLoop(NamedTuple):
    function: int
    context: int
    extra: int
    owner: Any


class _CallInfo(ctypes.Structure):
    _fields_ = (
        ("function", ctypes.c_void_p),
        ("context", ctypes.c_void_p),
        ("extra", ctypes.c_void_p),
        ("needs_python", ctypes.c_bool),
    )


def strided_loop(ufunc: Any) -> StridedLoop | None:
    """The C loop of a ufunc over floats, if it has one that runs without the interpreter lock.

    NumPy changes the capsule's name with its layout, so a later layout gives None.
    """
    doubles = (np.dtype(float),) * ufunc.nargs
    try:
        dtypes, capsule = ufunc._resolve_dtypes_and_context(doubles)
        ufunc._get_strided_loop(capsule)
        address = capsule_address(capsule, b"numpy_1.24_ufunc_call_info")
    except (AttributeError, TypeError, ValueError):
        return None
    info = _CallInfo.from_address(address)
    if info.needs_python or dtypes != doubles:
        return None
    return StridedLoop(info.function, info.context, info.extra or 0, capsule)


def sampler_model(size: int, density: Any, store: Any, data: Any, start: Callable[[int], Any]) -> Any:
    """A model for nutpie with one variable `z`, from two C functions that get the address of `data`."""
    given = {
        "compiled_logp_func": density,
        "compiled_expand_func": store,
        "user_data": data,
        "initial_point_func": start,
        "n_expanded": size,
        "shape_info": (["z"], [slice(0, size)], [(size,)]),
        "_n_dim": size,
        "_shapes": {"z": (size,)},
        "_coords": {},
        "dims": {},
    }
    return CompiledPyMCModel(**dict.fromkeys(field.name for field in fields(CompiledPyMCModel)) | given)


def sampled_columns(trace: Any, statistics: Iterable[str]) -> tuple[Array, dict[str, Array]]:
    """The draws of `z`, a row each, and statistics by chain and draw, from nutpie's raw trace without its tuning."""
    draws, steps = trace.get_arrow_trace()
    tuning = int(steps[0].column("tuning").to_numpy().sum())

    def column(batch: Any, name: str) -> Any:
        return pyarrow.array(batch.column(name)).slice(tuning)

    z = np.concatenate([column(chain, "z").flatten().to_numpy() for chain in draws])
    found = {name: np.array([column(chain, name).to_numpy(False) for chain in steps]) for name in statistics}
    return z.reshape(len(steps) * (steps[0].num_rows - tuning), -1), found
