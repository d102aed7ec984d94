"""A tape with memory to run in, for any number of threads."""

from __future__ import annotations

import ctypes
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from bayes_mex.backend.tape import native
from bayes_mex.backend.tape.functions import KERNEL_FAILED
from bayes_mex.backend.tape.tape import Buffer, Call, Place, Varying
from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array

_LINE = (
    64  # bytes. Buffers start on a line in every thread's memory, since a loop's rounding may depend on it
)
_ROWS = 50  # a thread takes so many points at a time
_RUN = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 5)


def _buffers(places: Sequence[Place]) -> list[Buffer]:
    return [place.memory for place in places if isinstance(place.memory, Buffer)]


def _needed(calls: Sequence[Call], results: Sequence[Buffer]) -> list[Call]:
    wanted, kept = set(results), []
    for call in reversed(calls):
        if wanted.intersection(_buffers(call.writes)):
            wanted.update(_buffers(call.reads))
            kept.append(call)
    return kept[::-1]


def _layout(steps: Sequence[Sequence[Buffer]]) -> tuple[dict[Buffer, int], int]:
    """Each buffer's offset and the bytes in all, from those that each step uses. Room is used again."""
    last = {buffer: at for at, buffers in enumerate(steps) for buffer in buffers}
    offsets: dict[Buffer, int] = {}
    free: dict[int, list[int]] = defaultdict(list)
    end = 0
    for at, buffers in enumerate(steps):
        rooms = {buffer: (8 * buffer.size // _LINE + 1) * _LINE for buffer in buffers}
        for buffer, room in rooms.items():
            if buffer in offsets:
                continue
            if not free[room]:
                free[room].append(end)
                end += room
            offsets[buffer] = free[room].pop()
        for buffer, room in rooms.items():
            if last[buffer] == at:
                free[room].append(offsets[buffer])
    return offsets, end


class Program:
    """A function from a point to a value and a vector. Each of the three fills a buffer of its own."""

    def __init__(
        self, calls: Sequence[Call], point: Varying, value: Varying, vector: Varying, cores: int = 1
    ) -> None:
        self._ends = point.buffer, value.buffer, vector.buffer
        self.size = point.buffer.size
        self._calls = _needed(calls, self._ends[1:])
        self._errors = [call.function.errors for call in self._calls if call.function.errors is not None]
        # Python functions hold the interpreter lock, and need not be safe for threads.
        self.threads = 1 if self._errors else cores
        uses = [_buffers([*call.reads, *call.writes]) for call in self._calls]
        self._offsets, self._bytes = _layout([self._ends[:1], *uses, self._ends[1:]])
        self._memory: list[Array] = []
        workers = np.array([self._worker() for _ in range(self.threads)], native.WORKER)
        header = 0, self._kept(workers), self.threads, len(self._calls), vector.buffer.size
        self.header = np.array([header], native.PROGRAM)
        self._run = _RUN(native.compiled("run").address)

    def __call__(self, point: Array) -> tuple[float, Array]:
        values, vectors = self.at_rows(np.reshape(point, (1, -1)))
        return float(values[0]), vectors[0]

    def at_rows(self, points: Array) -> tuple[Array, Array]:
        points, size = np.ascontiguousarray(points, dtype=float), self.size
        if points.shape[1] != size:
            raise ValueError(f"A point has {size} coordinates, not {points.shape[1]}.")
        values, vectors = np.empty(len(points)), np.empty((len(points), self._ends[2].size))
        arrays = points, vectors, values, self.header

        def run(rows: slice) -> None:
            # A thread that outlives an interrupt keeps these arrays, and so their addresses, valid.
            point, vector, value, header = (array.ctypes.data for array in arrays)
            for row in range(rows.start, rows.stop):
                given = point + 8 * size * row, vector + 8 * vectors.shape[1] * row, value + 8 * row
                if self._run(size, *given, header) == native.FAILED:
                    return

        blocks = [slice(at, min(at + _ROWS, len(points))) for at in range(0, len(points), _ROWS)]
        with threads.limited(self.threads):
            threads.mapped(run, blocks)
        self.raise_failure()
        return values, vectors

    def stop(self) -> None:
        """Make every evaluation fail at its next call, those under way too."""
        self.header["stopped"] = 1

    def raise_failure(self) -> None:
        """If a call has failed, raise its error, and make the program ready to run again."""
        if self.header["stopped"]:
            self.header["stopped"] = 0
            raised = [errors.pop() for errors in self._errors if errors]
            raise raised[0] if raised else MemoryError(KERNEL_FAILED)

    def _kept(self, array: Array) -> int:
        self._memory.append(array)
        return int(array.ctypes.data)

    def _worker(self) -> tuple[int, ...]:
        """New memory and the calls with their addresses in it, as the fields of `native.WORKER`."""
        start = -(-self._kept(np.zeros(self._bytes + _LINE, np.uint8)) // _LINE) * _LINE

        def address(place: Place) -> int:
            memory = place.memory
            first = start + self._offsets[memory] if isinstance(memory, Buffer) else memory.ctypes.data
            return int(first + 8 * place.cell)

        lists = [
            own
            for call in self._calls
            for own in ([*map(address, (*call.reads, *call.writes))], call.sizes, call.strides)
        ]
        words = np.array([word for own in lists for word in own], np.int64)
        starts = self._kept(words) + 8 * np.cumsum([0, *map(len, lists)])[:-1].reshape(-1, 3)
        rows = [
            (
                call.function.address,
                call.function.context,
                len(operands),
                *own,
                call.function.extra,
                call.function.success,
            )
            for call, operands, own in zip(self._calls, lists[::3], starts, strict=True)
        ]
        scratch = np.zeros(max(map(len, lists), default=0) + _LINE, np.int64)
        ends = (address(Place(buffer)) for buffer in self._ends)
        return 0, self._kept(np.array(rows, native.CALL)), self._kept(scratch), *ends
