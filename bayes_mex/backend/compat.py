"""The private or unstable names of PyMC, PyTensor and nutpie that the package uses. Each has a test."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob

register_log_density = _logprob.register
register_support_point = _support_point.register


def compiled_kernel(function: Any) -> Callable[..., Any]:
    """The numba function inside a PyTensor function, which skips its checks of the inputs."""
    return function.vm.jit_fn


def sampler_model(*arguments: Any, **options: Any) -> Any:
    """A model for nutpie, from a Python function that gives the log-density and its gradient."""
    from nutpie.compiled_pyfunc import from_pyfunc

    return from_pyfunc(*arguments, **options)
