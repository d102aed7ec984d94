"""Weights in MATLAB files."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse

from bayes_mex.data.read.files import check_size, read_bytes, reading
from bayes_mex.data.read.limits import check_memory, check_units
from bayes_mex.data.weights.links import Source, from_matrix
from bayes_mex.errors import BayesMexError, examples, suggestion

_MATRIX, _COMPRESSED = 14, 15  # types of elements in version 5
_NUMERIC = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_SPARSE, _LAST_NUMERIC = 5, 15  # classes of arrays


def read_matlab(file: Path, variable: str | None) -> Source:
    """The named variable, or the only square matrix."""
    import scipy.io

    raw = read_bytes(file)
    with reading(file, "a MATLAB file"):
        if raw.startswith(b"MATLAB 7.3"):
            return _read_matlab_hdf5(file, raw, variable)
        _check_elements(file, raw)
        listed = [
            entry for entry in scipy.io.whosmat(io.BytesIO(raw)) if entry[2] not in ("char", "cell", "struct")
        ]
        name = _choose_variable(file, {name: tuple(map(int, shape)) for name, shape, _ in listed}, variable)
        for other, shape, kind in listed:
            if other == name and kind not in ("sparse", "logical"):
                _check_dense(file, shape[0])
        matrix = scipy.io.loadmat(io.BytesIO(raw), variable_names=[name], spmatrix=False)[name]
        if scipy.sparse.issparse(matrix) and matrix.format == "csc":  # version 4 lists coordinates
            _check_sparse(matrix)
        return from_matrix(matrix, owner=file)


def _read_matlab_hdf5(file: Path, raw: bytes, variable: str | None) -> Source:
    import h5py

    with h5py.File(io.BytesIO(raw)) as content:
        shapes: dict[str, tuple[int, ...]] = {}
        for name, node in content.items():
            if "MATLAB_sparse" in node.attrs:
                shapes[name] = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            elif isinstance(node, h5py.Dataset) and node.dtype.kind in "iuf":
                shapes[name] = node.shape[::-1]
        node = content[name := _choose_variable(file, shapes, variable)]
        if isinstance(node, h5py.Dataset):
            _check_dense(file, len(node))
            return from_matrix(node[()].T, owner=file)  # MATLAB stores column by column
        check_memory(32 * len(node["data"]), f"Reading {file}", "Keep fewer links.")
        parts = (node["data"][()], node["ir"][()].astype(np.int64), node["jc"][()].astype(np.int64))
        matrix = scipy.sparse.csc_array(parts, shape=shapes[name])
        _check_sparse(matrix)
        return from_matrix(matrix, owner=file)


def _check_sparse(matrix: scipy.sparse.csc_array) -> None:
    matrix.check_format(full_check=True)
    if (np.diff(matrix.indptr) < 0).any():  # scipy lets this pass if the last pointer is 0
        raise ValueError("a sparse matrix has columns of negative length")


def _check_dense(file: Path, n: int) -> None:
    check_memory(16 * n**2, f"The full {n:,} × {n:,} matrix in {file}", "Save it with sparse(W).")


def _choose_variable(file: Path, shapes: dict[str, tuple[int, ...]], variable: str | None) -> str:
    square = [name for name, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1] > 1]
    if variable is not None and variable not in square:
        raise BayesMexError(f"{file} has no square matrix {variable!r}. {suggestion(variable, square)}")
    if variable is None and len(square) != 1:
        held = examples([f"{name} ({' × '.join(map(str, shape))})" for name, shape in shapes.items()], 10)
        remedy = "Choose one with variable=" if square else "Save the weights as a square matrix"
        raise BayesMexError(
            f"{file} has {len(square)} square matrices. It holds: {held or 'nothing'}. {remedy}."
        )
    check_units(shapes[variable or square[0]][0], file)
    return variable or square[0]


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if kind >> 16:  # a small element holds its size and data in its tag
            yield kind & 0xFFFF, content[at + 4 : at + 8]
            at += 8
        else:
            yield kind, content[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_elements(file: Path, raw: bytes) -> None:
    """scipy's reader trusts the types of a matrix's parts, and crashes the interpreter on a damaged one."""
    if raw[126:128] not in (b"IM", b"MI"):
        return  # version 4 has no elements
    order = "<" if raw[126:128] == b"IM" else ">"
    for kind, content in _elements(memoryview(raw)[128:], order):
        if kind == _COMPRESSED:
            stream, unpacked, rest = zlib.decompressobj(), bytearray(), bytes(content)
            while part := stream.decompress(rest, 1 << 26):
                unpacked += part
                check_size(len(unpacked), file)
                rest = stream.unconsumed_tail
            kind, content = next(_elements(memoryview(unpacked), order))
        if kind == _MATRIX and len(content):
            parts = list(_elements(content, order))
            flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
            count = 4 + 2 * (flags & 0xFF == _SPARSE) + bool(flags & 0x800)  # one more if it is complex
            is_sound = len(parts) == count and {kind for kind, _ in parts} <= _NUMERIC
            if _SPARSE <= flags & 0xFF <= _LAST_NUMERIC and not is_sound:
                raise ValueError("a matrix has parts of an unknown type or size")
