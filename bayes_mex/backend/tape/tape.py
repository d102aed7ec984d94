"""Record array operations as calls. Shapes are known, and whatever does not vary is computed at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_mex.backend.tape import functions, native
from bayes_mex.backend.tape.functions import Function
from bayes_mex.numerics.arrays import Array

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Buffer:
    """Room for floats that change with the point. A program gives it a place in each thread's memory."""

    size: int


@dataclass(frozen=True)
class Varying:
    """An array whose elements lie at the `cells` of a buffer. To rearrange it is to rearrange those."""

    buffer: Buffer
    cells: Array

    @classmethod
    def new(cls, shape: Shape) -> Varying:
        size = int(np.prod(shape))
        return cls(Buffer(size), np.arange(size).reshape(shape))

    @property
    def shape(self) -> Shape:
        return self.cells.shape


Value = Varying | Array


class Place(NamedTuple):
    """Where an operand starts: at a cell of a buffer, or at the first element of a constant."""

    memory: Buffer | Array
    cell: int = 0


@dataclass(frozen=True)
class Call:
    function: Function
    reads: Sequence[Place]
    writes: Sequence[Place]
    sizes: Sequence[int]
    strides: Sequence[int]


def rearranged(value: Value, how: Callable[[Array], Any]) -> Value:
    """After a function that only picks, repeats or reorders elements."""
    if not isinstance(value, Varying):
        return np.asarray(how(value))
    cells = np.asarray(how(value.cells))
    return Varying(value.buffer, cells) if cells.size else np.zeros(cells.shape)


def reshaped(value: Value, shape: Shape) -> Value:
    return rearranged(value, lambda array: array.reshape(shape))


def broadcast(value: Value, shape: Shape) -> Value:
    return rearranged(value, lambda array: np.broadcast_to(array, shape))


def _floats(value: Value) -> Value:
    return value if isinstance(value, Varying) else np.asarray(value, dtype=float)


def _steps(cells: Array) -> list[int] | None:
    """The distance of neighbours along each axis, if it is the same everywhere."""
    steps = []
    for axis, length in enumerate(cells.shape):
        gaps = np.diff(cells, axis=axis) if length > 1 else np.ones(1, dtype=int)
        if (gaps != gaps.flat[0]).any():
            return None
        steps.append(int(gaps.flat[0]))
    return steps


class Tape:
    def __init__(self) -> None:
        self.calls: list[Call] = []

    def elementwise(self, function: Function, *operands: Value) -> Value:
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        spread = [broadcast(_floats(operand), shape) for operand in operands]
        # Along an axis on which every operand repeats itself, one element is enough.
        strides = [(each.cells if isinstance(each, Varying) else each).strides for each in spread]
        kept = tuple(slice(None if any(own) else 1) for own in zip(*strides, strict=True))
        parts = [rearranged(each, lambda array: array[kept]) for each in spread]
        size = int(np.prod(parts[0].shape))
        if not size:
            return np.zeros(shape)
        places, steps = zip(*(self._strided(reshaped(part, (size,))) for part in parts), strict=True)
        (result,) = self._call(function, places, [parts[0].shape], [size], [*np.ravel(steps), 8])
        return broadcast(result, shape)

    def apply(self, ufunc: np.ufunc, *operands: Value) -> Value:
        return self.elementwise(functions.of_ufunc(ufunc), *operands)

    def choose(self, relation: int, left: Value, right: Value, then: Value, otherwise: Value) -> Value:
        return self.elementwise(functions.builtin("choose", relation), left, right, then, otherwise)

    def dot(self, left: Value, right: Value) -> Value:
        """Of vectors or matrices."""
        shape, inner = left.shape[:-1] + right.shape[1:], left.shape[-1]
        if inner != right.shape[0]:
            raise ValueError(f"Shapes {left.shape} and {right.shape} are not aligned.")
        rows, columns = int(np.prod(left.shape[:-1])), int(np.prod(right.shape[1:]))
        if not rows * inner * columns:
            return np.zeros(shape)
        first, first_steps = self._strided(reshaped(_floats(left), (rows, inner)))
        second, second_steps = self._strided(reshaped(_floats(right), (inner, columns)))
        sizes, strides = [1, rows, inner, columns], [0, 0, 0, *first_steps, *second_steps, 8 * columns, 8]
        return self._call(functions.of_ufunc(np.matmul), [first, second], [shape], sizes, strides)[0]

    def total(self, value: Value, axes: Sequence[int]) -> Value:
        kept = [axis for axis in range(len(value.shape)) if axis not in axes]
        shape = tuple(value.shape[axis] for axis in kept)
        count = int(np.prod([value.shape[axis] for axis in axes]))
        moved = rearranged(value, lambda array: array.transpose(*kept, *axes))
        if count == 1:
            return reshaped(moved, shape)
        return reshaped(self.dot(reshaped(moved, (int(np.prod(shape)), count)), np.ones(count)), shape)

    def write(self, value: Value, target: Varying, how: int = native.SET) -> None:
        """Set or add to the target's elements. Nothing may have read its buffer yet."""
        if not target.cells.size:
            return
        if not isinstance(value, Varying):
            memory: Buffer | Array = np.array(value, dtype=float, order="C")
            cells = np.arange(value.size).reshape(value.shape)
        else:
            memory, cells = value.buffer, value.cells
        origin = np.broadcast_to(cells, target.shape).astype(np.int64).ravel()
        to = target.cells.astype(np.int64).ravel()
        steps = _steps(origin), _steps(to)
        if steps[0] is None or steps[1] != [1]:
            places = [Place(memory), Place(origin), Place(to)]
            self.calls.append(
                Call(functions.builtin("move", how), places, [Place(target.buffer)], [len(to)], [])
            )
            return
        source, place = Place(memory, int(origin[0])), Place(target.buffer, int(to[0]))
        ufunc, reads = (np.add, [source, place]) if how == native.ADD else (np.positive, [source])
        strides = [8 * steps[0][0], *[8] * len(reads)]
        self.calls.append(Call(functions.of_ufunc(ufunc), reads, [place], [len(to)], strides))

    def copy(self, value: Value) -> Varying:
        self.write(value, target := Varying.new(value.shape))
        return target

    def joined(self, values: Sequence[Value], axis: int = 0) -> Value:
        ends = np.cumsum([value.shape[axis] for value in values])
        shape = list(values[0].shape)
        shape[axis] = int(ends[-1])
        whole = Varying.new(tuple(shape))
        for value, cells in zip(values, np.split(whole.cells, ends[:-1], axis), strict=True):
            self.write(value, Varying(whole.buffer, cells))
        return whole if whole.buffer.size else np.zeros(shape)

    def kernel(self, kernel: Callable[..., Any], dimensions: tuple[int, ...], *given: Value) -> list[Value]:
        """A kernel's shapes follow from its arguments' shapes and constants, so a run on zeros shows them."""
        samples = [
            np.zeros(x.shape) if isinstance(x, Varying) else np.require(x, requirements="C") for x in given
        ]
        function = functions.of_kernel(kernel, tuple((x.dtype.name, x.ndim) for x in samples), dimensions)
        sizes = [length for sample in samples for length in sample.shape]
        addresses = [*(sample.ctypes.data for sample in samples), *[0] * len(dimensions)]
        lengths = function(addresses, sizes, [0] * sum(dimensions))
        shapes = [tuple(map(int, own)) for own in np.split(lengths, np.cumsum(dimensions)[:-1])]
        places = [
            self._contiguous(value) if isinstance(value, Varying) else Place(sample)
            for value, sample in zip(given, samples, strict=True)
        ]
        return self._call(function, places, shapes, sizes, lengths)

    def python(
        self, function: Callable[..., Sequence[Any]], shapes: Sequence[Shape], *given: Value
    ) -> list[Value]:
        """A Python function whose results have these shapes."""
        callback = functions.of_python(function, [value.shape for value in given], shapes)
        return self._call(callback, [self._contiguous(value) for value in given], shapes, [], [])

    def _call(
        self,
        function: Function,
        reads: Sequence[Place],
        shapes: Sequence[Shape],
        sizes: Sequence[int],
        strides: Sequence[int],
    ) -> list[Value]:
        constants = [place.memory for place in reads if not isinstance(place.memory, Buffer)]
        if len(constants) == len(reads):
            arrays = [np.empty(shape) for shape in shapes]
            function([array.ctypes.data for array in (*constants, *arrays)], sizes, strides)
            return list(arrays)
        results = [Varying.new(shape) for shape in shapes]
        self.calls.append(Call(function, reads, [Place(result.buffer) for result in results], sizes, strides))
        return [result if result.buffer.size else np.zeros(result.shape) for result in results]

    def _strided(self, value: Value) -> tuple[Place, list[int]]:
        """An operand and its strides, after a copy if it has none."""
        if not isinstance(value, Varying):
            return Place(value), list(value.strides)
        if (steps := _steps(value.cells)) is None:
            return self._strided(self.copy(value))
        return Place(value.buffer, int(value.cells.flat[0])), [8 * step for step in steps]

    def _contiguous(self, value: Value) -> Place:
        if not isinstance(value, Varying):
            return Place(np.array(value, dtype=float, order="C"))
        if _steps(value.cells.ravel()) != [1]:
            value = self.copy(value)
        return Place(value.buffer, int(value.cells.flat[0]))
