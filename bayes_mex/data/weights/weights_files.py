"""The text formats that are made for weights: GAL, GWT, KWT and Matrix Market."""

from __future__ import annotations

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_mex.data.read.cells import as_labels, cast, to_numpy
from bayes_mex.data.read.files import kind_of
from bayes_mex.data.read.ids import as_ids
from bayes_mex.data.read.limits import check_units
from bayes_mex.data.weights.links import Source, assemble, from_lists, from_matrix, from_pairs
from bayes_mex.errors import BayesMexError, examples, warn
from bayes_mex.numerics.arrays import Array, Sparse


@dataclass(frozen=True)
class Words:
    """The blank-separated words of a file's body. `starts` marks those that begin a line."""

    file: Path
    cells: Any
    starts: Array
    lines: Array  # the line of each start

    @classmethod
    def of(cls, file: Path, body: bytes, first_line: int) -> Words:
        lines = pc.ascii_trim_whitespace(
            pc.split_pattern(pa.array([body], pa.large_string()), "\n").flatten()
        )
        filled = pc.not_equal(lines, "")
        words = pc.ascii_split_whitespace(lines.filter(filled))
        return cls(
            file, words.flatten(), to_numpy(words.offsets)[:-1], np.flatnonzero(to_numpy(filled)) + first_line
        )

    def error(self, word: int, problem: str) -> BayesMexError:
        line = self.lines[np.searchsorted(self.starts, word, side="right") - 1]
        return BayesMexError(f"Line {line:,} of {self.file} {problem}. The file may be damaged or cut short.")

    def columns(self, width: int, form: str) -> list[Any]:
        counts = np.diff(self.starts, append=len(self.cells))
        for at in np.flatnonzero(counts != width)[:1]:
            raise self.error(self.starts[at], f"has {counts[at]:,} fields, and should read '{form}'")
        return [self.cells.take(self.starts + j) for j in range(width)]

    def numbers(self, column: Any) -> Array:
        """A column that has one word of each line, with either decimal mark."""
        values = cast(column, pa.float64())
        if values is None and not pc.any(pc.match_substring(column, ".")).as_py():
            values = cast(column := pc.replace_substring(column, ",", "."), pa.float64())
        if values is None:
            at = int(np.argmax(pd.to_numeric(column.to_pandas(), errors="coerce").isna()))
            raise self.error(self.starts[at], f"has {column[at].as_py()[:40]!r} in place of a number")
        return np.array(to_numpy(values))


def _split_header(file: Path, text: bytes, kind: str) -> tuple[int, str | None, Words]:
    """The stated number of units, from 'n' or from '0 n layer id', any id column, and the words below."""
    header, _, body = (stripped := text.lstrip()).partition(b"\n")
    fields = header.split() or [b""]
    count = fields[1] if len(fields) > 1 else fields[0]
    if not count.isdigit() or len(count) > 18 or not fields[0].isdigit():
        raise BayesMexError(
            f"{file} is not a valid {kind} file: its first line must give the number of units, as '49' or as "
            f"'0 49 layer id', and is {header[:60].decode(errors='replace')!r}."
        )
    check_units(int(count), file)
    column = fields[-1].decode().strip("\"'") if len(fields) > 3 else ""
    is_named = column.casefold() not in ("", "unknown", "null", "na", "none")
    return (
        int(count),
        column if is_named else None,
        Words.of(file, body, text.count(b"\n", 0, len(text) - len(stripped)) + 2),
    )


def read_gal(file: Path, text: bytes) -> Source:
    """Each unit has a line 'id count', followed by the ids of its neighbours."""
    stated, id_column, words = _split_header(file, text, "GAL")
    total, sizes = len(words.cells), np.diff(words.starts, append=len(words.cells))
    pairs = words.starts[sizes == 2]
    counts = words.cells.take(pairs + 1)
    valid = pc.and_(pc.ascii_is_decimal(counts), pc.less(pc.binary_length(counts), 10))
    steps = np.zeros(total, dtype=np.int32)  # from each possible entry to the next
    steps[pairs[to_numpy(valid)]] = to_numpy(pc.cast(counts.filter(valid), pa.int32())) + 2
    heads = _entries(words, steps)
    if len(heads) != stated:
        raise BayesMexError(f"{file} states {stated:,} units but lists {len(heads):,}. It may be cut short.")
    is_named = np.ones(total, dtype=bool)
    is_named[heads] = is_named[heads + 1] = False
    ids, named = (
        as_ids(as_labels(words.cells.take(heads)), str(file)),
        as_labels(words.cells.filter(is_named)),
    )
    links = from_lists(ids, steps[heads] - 2, named, None, file)
    refuse_cut_list(links.matrix, text, words, is_counted=True)
    return links._replace(id_column=id_column)


def _entries(words: Words, steps: Array) -> Array:
    """The word at which each unit's entry begins. Without islands or broken lines, that is every second line."""
    total, usual = len(words.cells), words.starts[::2]
    if len(usual) and np.array_equal(steps[usual], np.diff(usual, append=total)):
        return usual
    found, at, view = [], 0, steps.data
    while at < total and (step := view[at]):
        found.append(at)
        at += step
    if at != total:
        if not found or (at < total and at in words.starts):
            raise words.error(at, "should read 'id count', with no space inside the id")
        raise words.error(
            found[-1], f"announces {view[found[-1]] - 2:,} neighbours, and another number follows"
        )
    return np.array(found, dtype=np.int64)


def refuse_cut_list(matrix: Sparse, text: bytes, words: Words, is_counted: bool) -> None:
    """A cut in the last line can leave valid ids. It shows where all other units' links are mutual.

    Where a line counts its neighbours, only a cut inside the last id is possible, which spoils two links.
    """
    if matrix.nnz <= 4 or text.rstrip(b" \t").endswith(b"\n"):
        return
    rows, columns = (matrix != matrix.T).nonzero()
    last = matrix.shape[0] - 1
    if len(rows) and ((rows == last) | (columns == last)).all() and (len(rows) == 4 or not is_counted):
        raise words.error(
            len(words.cells) - 1, "ends without a line break, in links that are not mutual as the others are"
        )


def read_gwt(file: Path, text: bytes) -> Source:
    """Each line is 'id id value'. GeoDa writes distances there, and in KWT files kernel weights."""
    kernel = kind_of(file) == ".kwt"
    stated, id_column, words = _split_header(file, text, "KWT" if kernel else "GWT")
    sources, targets, values = words.columns(3, "id id value")
    if not len(sources):
        raise BayesMexError(f"{file} has a header but no links. It may be cut short.")
    links = from_pairs(as_labels(sources), as_labels(targets), words.numbers(values), file)
    if len(links.ids) > stated:
        raise BayesMexError(
            f"{file} states {stated:,} units but names {len(links.ids):,}. Check its first line."
        )
    if len(silent := links.ids[np.diff(links.matrix.indptr) == 0]):
        warn(f"In {file}, {examples(silent)} are neighbours but have none. The file may be cut short.")
    doubt = "" if kernel else f"The third column of {file} may hold distances, as GeoDa writes it, or weights"
    return links._replace(
        lists_everyone=len(links.ids) == stated, doubt=doubt, kernel=kernel, id_column=id_column
    )


def read_matrix_market(file: Path, text: bytes) -> Source:
    stream = io.BytesIO(text)
    banner, line = stream.readline().decode().lower().split(), 2
    allowed = (
        ["%%matrixmarket"],
        ["matrix"],
        ["coordinate", "array"],
        ["real", "double", "integer", "pattern"],
        ["general", "symmetric"],
    )
    if len(banner) != 5 or any(word not in known for word, known in zip(banner, allowed, strict=True)):
        raise BayesMexError(
            f"{file} must begin like '%%MatrixMarket matrix coordinate real general', with real numbers that "
            "are general or symmetric."
        )
    while (row := stream.readline()) and (row.startswith(b"%") or row.isspace()):
        line += 1
    dense, symmetric, fields = banner[2] == "array", banner[4] == "symmetric", row.split()
    if len(fields) != 3 - dense or not all(field.isdigit() and len(field) < 19 for field in fields):
        raise BayesMexError(
            f"Line {line:,} of {file} should give the matrix's size. The file may be cut short."
        )
    n, width, *rest = map(int, fields)
    check_units(max(n, width), file)
    if n != width:
        raise BayesMexError(f"Weights must be square, but {file} has {n:,} rows and {width:,} columns.")
    stated = rest[0] if rest else n * (n + 1) // 2 if symmetric else n * n
    words = Words.of(file, stream.read(), line + 1)
    if len(words.starts) != stated:
        raise BayesMexError(
            f"{file} states {stated:,} entries but has {len(words.starts):,}. It may be cut short."
        )
    form = "value" if dense else "row column" if banner[3] == "pattern" else "row column value"
    numbers = [words.numbers(column) for column in words.columns(len(form.split()), form)]
    if dense:
        values, (columns, rows) = (
            numbers[0],
            np.triu_indices(n) if symmetric else np.divmod(np.arange(stated), n),
        )
    else:
        rows, columns, values = numbers[0] - 1, numbers[1] - 1, numbers[2] if numbers[2:] else np.ones(stated)
        for side in (rows, columns):
            for at in np.flatnonzero((side < 0) | (side >= n) | (side != np.round(side)))[:1]:
                raise words.error(words.starts[at], f"has an index outside 1 to {n:,}")
    if symmetric:
        off = rows != columns
        rows, columns, values = (
            np.r_[rows, columns[off]],
            np.r_[columns, rows[off]],
            np.r_[values, values[off]],
        )
    return from_matrix(assemble(rows, columns, values, pd.RangeIndex(1, n + 1), file))
