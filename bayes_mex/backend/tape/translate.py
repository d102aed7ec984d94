"""Put the nodes of a PyTensor graph on a tape. Integers and truth values that vary are held as floats."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor import subtensor

from bayes_mex.backend.ops.kernel import KernelOp
from bayes_mex.backend.ops.python import PythonCall
from bayes_mex.backend.tape.functions import Untranslatable
from bayes_mex.backend.tape.native import ADD, AT_MOST, EQUAL, LESS, SET
from bayes_mex.backend.tape.tape import Tape, Value, Varying, broadcast, rearranged, reshaped

_ZERO, _ONE = np.zeros(()), np.ones(())


def translate(tape: Tape, outputs: Sequence[Any], inputs: Mapping[Any, Value]) -> list[Value]:
    known = dict(inputs)

    def value_of(variable: Any) -> Any:
        return variable.data if isinstance(variable, Constant) else known[variable]

    for node in toposort(outputs):
        if any(x not in known and not isinstance(x, Constant) for x in node.inputs):
            raise Untranslatable(str(node.op))
        results = _node(tape, node, [value_of(x) for x in node.inputs])
        known.update(zip(node.outputs, results, strict=True))
    return [value_of(output) for output in outputs]


def _node(tape: Tape, node: Apply, given: list[Any]) -> Sequence[Any]:
    op, name = node.op, type(node.op).__name__
    varying = [isinstance(value, Varying) for value in given]
    if isinstance(op, KernelOp):
        if any(moves and x.dtype != "float64" for moves, x in zip(varying, node.inputs, strict=True)):
            raise Untranslatable(name)
        return tape.kernel(type(op).kernel, op.dimensions, *given)
    if isinstance(op, PythonCall):
        return tape.python(op.results, [(length,) for length in op.lengths], *given)
    if name == "Elemwise" and (any(varying) or node.outputs[0].dtype == "float64"):
        try:
            return [_elementwise(tape, node, given)]
        except Untranslatable:
            if any(varying):
                raise
    if not any(varying):
        return _performed(node, given)
    if name in _UNCHANGING:
        return given
    if name in _REARRANGING and not any(varying[1:]):
        parts = _performed(node, [given[0].cells, *given[1:]])
        return [rearranged(given[0], lambda _, cells=cells: cells) for cells in parts]  # type: ignore[misc]
    if name in ("Shape", "Shape_i"):
        return _performed(node, [given[0].cells])
    if name in _INCREMENTING and not any(varying[2:]):
        return [_incremented(tape, node, *given)]
    if name not in _OTHERS or (name == "Alloc" and any(varying[1:])):
        raise Untranslatable(name)
    return [_OTHERS[name](tape, op, *given)]


def _performed(node: Apply, given: Sequence[Any]) -> list[Any]:
    """The outputs by the operation's own Python code."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        node.op.prepare_node(node, None, None, "py")
        with np.errstate(all="ignore"):
            node.op.perform(node, list(given), storage)
    except (AttributeError, NotImplementedError) as error:
        raise Untranslatable(str(node.op)) from error
    return [np.asarray(own) if isinstance(own, np.generic) else own for (own,) in storage]


# Operations on whole arrays.

_UNCHANGING = {"ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar"}
_REARRANGING = {
    "DimShuffle", "Reshape", "SpecifyShape", "Split", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1",
    "ExtractDiag",
}  # fmt: skip
_INCREMENTING = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}


def _incremented(tape: Tape, node: Apply, whole: Value, part: Value, *indices: Any) -> Value:
    op, name = node.op, type(node.op).__name__
    if getattr(op, "ignore_duplicates", False):
        raise Untranslatable(name)
    result = tape.copy(whole)
    if name == "AdvancedIncSubtensor1":
        cells = result.cells[indices[0]]
    else:
        picking = getattr(subtensor, name.replace("Inc", ""))(
            *([op.idx_list] if hasattr(op, "idx_list") else [])
        )
        (cells,) = _performed(picking.make_node(node.inputs[0], *node.inputs[2:]), [result.cells, *indices])
    tape.write(part, Varying(result.buffer, cells), SET if op.set_instead_of_inc else ADD)
    return result


def _join(tape: Tape, op: Any, *given: Any) -> Value:
    axis, *parts = (op.axis, *given) if hasattr(op, "axis") else given
    if isinstance(axis, Varying):
        raise Untranslatable("Join")
    return tape.joined(parts, int(axis))


def _sum(tape: Tape, op: Any, value: Value) -> Value:
    return tape.total(value, range(len(value.shape)) if op.axis is None else op.axis)


_OTHERS: dict[str, Callable[..., Value]] = {
    "Alloc": lambda tape, op, value, *shape: broadcast(value, tuple(map(int, shape))),
    "Dot": lambda tape, op, left, right: tape.dot(left, right),
    "Join": _join,
    "MakeVector": lambda tape, op, *parts: tape.joined([reshaped(part, (1,)) for part in parts]),
    "Sum": _sum,
}


# Operations on each element.


def _is_all(value: Value, number: float) -> bool:
    return not isinstance(value, Varying) and bool((value == number).all())


def _folded(ufunc: np.ufunc, neutral: float) -> Callable[..., Value]:
    """A sum or a product of any number of operands. The constants and then the smallest go first."""

    def fold(tape: Tape, *operands: Value) -> Value:
        used = [operand for operand in operands if not _is_all(operand, neutral)] or [np.array(neutral)]
        used.sort(key=lambda x: x.buffer.size if isinstance(x, Varying) else 0)
        return functools.reduce(functools.partial(tape.apply, ufunc), used)

    return fold


def _power(tape: Tape, base: Value, exponent: Value) -> Value:
    for number, ufunc in ((2, np.square), (0.5, np.sqrt), (-1, np.reciprocal)):
        if _is_all(exponent, number):
            return tape.apply(ufunc, base)
    return base if _is_all(exponent, 1) else tape.apply(np.power, base, exponent)


def _switch(tape: Tape, condition: Value, then: Value, otherwise: Value) -> Value:
    if not isinstance(condition, Varying) and (condition.all() or not condition.any()):
        return then if condition.all() else otherwise
    return tape.choose(EQUAL, condition, _ZERO, otherwise, then)


def _log_one_less_exp(tape: Tape, x: Value) -> Value:
    """log(1 − exp x), as in Mächler (2012)."""
    far = tape.apply(np.log1p, tape.apply(np.negative, tape.apply(np.exp, x)))
    near = tape.apply(np.log, tape.apply(np.negative, tape.apply(np.expm1, x)))
    return tape.choose(LESS, x, np.array(-math.log(2)), far, near)


_ELEMENTWISE: dict[str, Callable[..., Value]] = {
    "Add": _folded(np.add, 0.0),
    "Mul": _folded(np.multiply, 1.0),
    "Pow": _power,
    "Second": lambda tape, model, value: value,
    "Identity": lambda tape, value: value,
    "Switch": _switch,
    "LT": lambda tape, a, b: tape.choose(LESS, a, b, _ONE, _ZERO),
    "GT": lambda tape, a, b: tape.choose(LESS, b, a, _ONE, _ZERO),
    "LE": lambda tape, a, b: tape.choose(AT_MOST, a, b, _ONE, _ZERO),
    "GE": lambda tape, a, b: tape.choose(AT_MOST, b, a, _ONE, _ZERO),
    "EQ": lambda tape, a, b: tape.choose(EQUAL, a, b, _ONE, _ZERO),
    "NEQ": lambda tape, a, b: tape.choose(EQUAL, a, b, _ZERO, _ONE),
    "IsNan": lambda tape, x: tape.choose(EQUAL, x, x, _ZERO, _ONE),
    "IsInf": lambda tape, x: tape.choose(EQUAL, tape.apply(np.absolute, x), np.array(np.inf), _ONE, _ZERO),
    "Clip": lambda tape, x, low, high: tape.apply(np.minimum, tape.apply(np.maximum, x, low), high),
    "Softplus": lambda tape, x: tape.apply(np.logaddexp, _ZERO, x),
    "Log1mexp": _log_one_less_exp,
}
_LOGICAL: dict[str, Callable[..., Value]] = {
    "AND": _folded(np.multiply, 1.0),
    "OR": _folded(np.maximum, 0.0),
    "Invert": lambda tape, x: tape.apply(np.subtract, _ONE, x),
}


def _cast(tape: Tape, value: Value, old: str, new: str) -> Value:
    if new == "bool":
        return tape.choose(EQUAL, value, _ZERO, _ZERO, _ONE)
    return tape.apply(np.trunc, value) if old.startswith("float") and "int" in new else value


def _elementwise(tape: Tape, node: Apply, given: Sequence[Value]) -> Value:
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
    name, rules = type(scalar).__name__, _ELEMENTWISE | (_LOGICAL if dtype == "bool" else {})
    if len(node.outputs) > 1 or dtype.startswith("complex"):
        raise Untranslatable(name)
    if name == "Cast":
        result = _cast(tape, given[0], node.inputs[0].dtype, dtype)
    elif name in rules:
        result = rules[name](tape, *given)
    else:
        result = tape.apply(_ufunc(scalar, len(given)), *given)
    if not isinstance(result, Varying):
        result = np.asarray(result, dtype=dtype)
    return broadcast(result, np.broadcast_shapes(*(value.shape for value in given)))


def _ufunc(scalar: Any, operands: int) -> np.ufunc:
    """The function of NumPy or SciPy by which PyTensor defines a scalar operation."""
    name = (getattr(scalar, "nfunc_spec", None) or [""])[0]
    found = getattr(scipy.special if name.startswith("scipy.special.") else np, name.rpartition(".")[2], None)
    if not isinstance(found, np.ufunc) or found.nin != operands:
        raise Untranslatable(str(scalar))
    return found
