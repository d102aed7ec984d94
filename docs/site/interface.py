"""The released interface: the names that the reference must show, each with a docstring."""

from __future__ import annotations

import importlib
import inspect
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import bayes_mex
import bayes_mex.studies

EXPORTING = (bayes_mex, bayes_mex.datasets, bayes_mex.studies)

# Members that the package's layers call on each other, by the class that introduces them. Any other method or
# property without a leading underscore is released.
PLUMBING = {
    "Model": "describe equation estimate_class innovations missing_laws pointwise posterior_class read_arguments "
    "remedies residuals_at with_effects with_outcome",
    "Estimate": "delta_method facts of",
    "Posterior": "facts report_extras",
    "Weights": "labels matrix_for replaced scaling",
    "FilteredNormal": "rv_op rv_type",
}


def _is_ours(thing: Any) -> bool:
    return getattr(thing, "__module__", "").partition(".")[0] == "bayes_mex"


def all_modules() -> list[ModuleType]:
    """Every module of the package. Unlike `pkgutil`, this also enters a folder without an `__init__.py`."""
    root = Path(bayes_mex.__file__).parent
    names = [
        ".".join(file.relative_to(root.parent).with_suffix("").parts) for file in sorted(root.rglob("*.py"))
    ]
    return [importlib.import_module(name.removesuffix(".__init__")) for name in names]


def bare(thing: Any) -> Any:
    """The function inside a property, a class method or a decorator."""
    for attribute in ("fget", "func", "__func__"):
        thing = getattr(thing, attribute, thing)
    return inspect.unwrap(thing)


def members(cls: type) -> dict[str, Any]:
    """The released methods and properties of a class, with those that it inherits within the package."""
    plumbing = {name for base in cls.__mro__ for name in PLUMBING.get(base.__name__, "").split()}
    return {
        name: member
        for base in reversed(cls.__mro__)
        if _is_ours(base)
        for name, member in vars(base).items()
        if hasattr(member, "__get__") and not name.startswith("_") and name not in plumbing
    }


def _returned(thing: Any, classes: list[type]) -> Iterator[type]:
    """The package's classes that a function's annotation returns, with their subclasses."""
    function = bare(thing)
    for word in re.findall(r"\w+", str(getattr(function, "__annotations__", {}).get("return", ""))):
        # A name that the module lacks was imported only for type checkers.
        meant = function.__globals__.get(word)
        named = tuple(cls for cls in classes if cls is meant or (meant is None and cls.__name__ == word))
        yield from (cls for cls in classes if issubclass(cls, named))


def released(modules: Iterable[ModuleType] = EXPORTING) -> list[Any]:
    """What the modules export, and the classes of all the results that those lead to."""
    classes = [
        cls
        for module in all_modules()
        for cls in vars(module).values()
        if inspect.isclass(cls) and cls.__module__ == module.__name__
    ]
    things = [getattr(module, name) for module in modules for name in module.__all__]
    for thing in things:  # which grows meanwhile
        for function in members(thing).values() if inspect.isclass(thing) else [thing]:
            things += [cls for cls in _returned(function, classes) if cls not in things]
    return things


def _has_docstring(thing: Any) -> bool:
    text = (thing.__doc__ or "").strip()
    # A dataclass without a docstring is given its signature as one.
    return bool(text) and not (inspect.isclass(thing) and text.startswith(f"{thing.__name__}("))


def undocumented(things: Iterable[Any]) -> list[str]:
    """The names that lack a docstring. A method may inherit one, but not from another package."""
    lacking = []
    for thing in things:
        if not _has_docstring(thing):
            lacking.append(thing.__name__)
        for name in members(thing) if inspect.isclass(thing) else ():
            owners = [base for base in thing.__mro__ if _is_ours(base) and name in vars(base)]
            if not any(_has_docstring(vars(base)[name]) for base in owners):
                lacking.append(f"{owners[-1].__name__}.{name}")
    return sorted(set(lacking))
