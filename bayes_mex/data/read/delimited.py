"""Split CSV and its relatives into cells."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from bayes_mex.data.read.files import kind_of
from bayes_mex.data.read.grid import Grid, Options, find_header
from bayes_mex.data.read.remarks import TAIL, footer_start
from bayes_mex.data.read.text import read_text
from bayes_mex.errors import BayesMexError

_END = "\0"  # a line that no text has, which an open quote would swallow
Record = tuple[int, list[str]]  # the first line and the cells


def read_delimited(file: Path, options: Options) -> Grid:
    raw, separator = read_text(file, options.encoding), options.separator
    if csv.field_size_limit() < 2**31 - 1:
        csv.field_size_limit(2**31 - 1)  # a cell may hold a whole polygon
    if stated := re.match(rb'"?sep=([,;|\t])"?[,;]* *\n', raw[:200]):
        raw, separator = raw[stated.end() - 1 :], separator or stated[1].decode()
    separator = separator or _find_separator(raw, kind_of(file) == ".csv")
    if separator == " ":
        raw = raw.replace(b"\t", b" ")
    head = _sample(raw, separator, options.header or 1)
    if not any(any(row) for _, row in head):
        raise BayesMexError(f"{file} has no table{f' from line {options.header}' * bool(options.header)}.")
    start, names = head[0 if options.header else find_header([row for _, row in head], options.expected)]

    @cache
    def careful() -> Grid:
        return _read_carefully(file, raw, separator, start)

    columns = _read_quickly(raw, separator, start, len(names))
    if columns is None:
        return careful().trimmed()
    return Grid(file, names, columns, lambda at: careful().line(at), separator).trimmed()


def _records(raw: bytes, separator: str, start: int) -> Iterator[Record]:
    lines = itertools.islice(map(bytes.decode, io.BytesIO(raw)), start - 1, None)
    reader = csv.reader(itertools.chain(lines, [_END]), delimiter=separator, skipinitialspace=True)
    line = start
    for row in reader:
        yield line, row
        line = start + reader.line_num


def _sample(raw: bytes, separator: str, start: int = 1) -> list[Record]:
    """The first rows, trimmed."""
    head: list[Record] = []
    size = filled = 0
    for line, row in _records(raw, separator, start):
        if row == [_END] or filled > 150 or (filled > 20 and size > 100_000):
            break
        head.append((line, [cell.strip() for cell in row]))
        size, filled = size + sum(map(len, row)), filled + any(head[-1][1])
    return head


def _find_separator(raw: bytes, named_csv: bool) -> str:
    """The separator that gives most rows the same number of fields. Commas come last: numbers hold them."""

    def agreement(separator: str, text: bytes) -> float:
        rows = [row for _, row in _sample(text, separator) if any(row)]
        counts = Counter(
            sum(map(bool, row)) - (row[0] == "#") if separator == " " else len(row) for row in rows
        )
        return max((count for width, count in counts.items() if width > 1), default=0) / max(len(rows), 1)

    head = raw[:2_000_000].decode(errors="ignore").encode()
    shares = {separator: agreement(separator, head) for separator in "\t;|," if separator.encode() in head}
    best = max(shares, key=lambda separator: shares[separator], default=",")
    blanks = agreement(" ", head.replace(b"\t", b" ")) if shares.get(best, 0) < 0.5 else 0
    return " " if blanks >= (1 if named_csv else 0.5) else best


def _read_quickly(raw: bytes, separator: str, start: int, width: int) -> list[pa.ChunkedArray] | None:
    """The columns below line `start`, or None for a file that is irregular in any way."""
    offset = sum(map(len, itertools.islice(io.BytesIO(raw), start - 1)))
    quotes = raw.count(b'"', offset)
    if quotes % 2 or (quotes and (f'{separator} "'.encode() in raw or b'  "' in raw)):
        return None
    if separator == " " and (b"  " in raw or b"\n " in raw or raw.startswith(b" ")):
        return None
    names = [str(at) for at in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(raw)[offset:]),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=max(1 << 20, width << 14)
            ),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quotes > 0),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except (pa.ArrowInvalid, OverflowError):
        return None
    return list(table.slice(1).columns) if width else None


def _read_carefully(file: Path, raw: bytes, separator: str, start: int) -> Grid:
    """The same row by row, to accept harmless irregularities and to name the line of any other."""
    records = [record for record in _records(raw, separator, start) if record[1]]
    line, last = records.pop()
    if last != [_END]:
        raise BayesMexError(
            f'{file} opens a quote (") in line {line:,} and never closes it. Correct that line.'
        )
    if not records:
        raise BayesMexError(f"{file} has no table from line {start:,}.")
    lines, rows = [line for line, _ in records], [row for _, row in records]
    names = rows[0]
    if separator == " " and names[0] == "#" and names[1:]:
        del names[0]
    while len(names) > 1 and not names[-1].strip() and any(len(row) < len(names) for row in rows):
        names.pop()
    if _has_row_names(raw, rows, separator):
        names.insert(0, "")
    width, first = len(names), max(len(rows) - TAIL, 1)
    end = first + footer_start(rows[first:], width)
    for at, (line, row) in enumerate(zip(lines, rows, strict=True)):
        is_uneven = len(row) < width or "".join(row[width:]).strip()
        if is_uneven and at >= end:
            row[:] = [separator.join(row)]
        elif is_uneven and "".join(row).strip():
            raise _uneven(file, line, row, lines[0], width, separator)
        row[:] = row[:width] + [""] * (width - len(row))
    return Grid.of_rows(file, rows, lines, separator)


def _has_row_names(raw: bytes, rows: list[list[str]], separator: str) -> bool:
    """R's write.table gives them no heading. Between commas, a decimal comma would also add a field."""
    names, body = rows[0], rows[1:]
    if not body or not all(len(row) == len(names) + 1 and row[-1] for row in body):
        return False
    if separator != "," or len(body) == len(names):
        return True
    return all(row[0] == str(at) for at, row in enumerate(body, 1)) and b'\n"1",' in raw


def _uneven(file: Path, line: int, row: list[str], header: int, width: int, separator: str) -> BayesMexError:
    remedy = f"Put quotes around cells that hold {separator!r}" if len(row) > width else "It may be cut short"
    return BayesMexError(
        f"Line {line:,} of {file} has {len(row):,} fields, but the header in line {header:,} has "
        f"{width:,}: {separator.join(row)[:60]!r}. {remedy}; if the header is another line, pass header=."
    )
