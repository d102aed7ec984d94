"""Each unit with a list of its neighbours: a dict, JSON, an INLA graph, Stata's nlist, or a column of lists."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex.data.read.cells import MISSING, as_labels
from bayes_mex.data.read.columns import is_id_name
from bayes_mex.data.read.files import reading
from bayes_mex.data.read.ids import as_ids, as_index, has_repeats, positions
from bayes_mex.data.weights.links import Source, from_lists
from bayes_mex.data.weights.weights_files import Words, read_gal, refuse_cut_list
from bayes_mex.errors import BayesMexError

_LISTS = re.compile(r"neigh|border|adjac|contig|friend|^(nb|nn|adj)s?(\W|_|\d|$)", re.I)
_COUNTS = re.compile(r"^(n|no|num|number)(\W|_)|count|card", re.I)
_COUNT_LINE = re.compile(rb'\s*"?(\d{1,9})"?((?:[ \t]+[^\s\d]\S*)*)[ \t]*\n')


def from_mapping(neighbours: Mapping[Any, Any], ids: Any = None, owner: object = "The dict") -> Source:
    """From each id to a list of its neighbours, or to a dict of their weights."""
    lists = list(neighbours.values())
    if any(isinstance(named, str) for named in lists):
        raise TypeError
    ids = as_ids(list(neighbours) if ids is None else ids, str(owner).replace("The ", "the "))
    values = np.array([xs[x] if isinstance(xs, Mapping) else 1 for xs in lists for x in xs], dtype=float)
    return from_lists(
        ids, [len(xs) for xs in lists], as_index([x for xs in lists for x in xs]), values, owner
    )


def read_json(file: Path, text: bytes) -> Source | None:
    """None for GeoJSON."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        as_ids([key for key, _ in pairs], str(file))
        return dict(pairs)

    if re.search(rb'"type"\s*:\s*"(Feature|Topology)', text):
        return None
    with reading(file, "JSON with a list of neighbours for each id"):
        lists = json.loads(text, object_pairs_hook=without_repeats)
        # R writes a single neighbour without brackets.
        lists = {
            key: x if isinstance(x, list | dict) else [] if x is None else [x] for key, x in lists.items()
        }
        return from_mapping(lists, as_labels(list(lists)), file)


def read_counted(file: Path, text: bytes) -> Source | None:
    """The number of units, then for each a line 'id neighbours' (Stata) or 'id count neighbours' (INLA).

    None for other text, such as a full matrix below its size.
    """
    if re.match(rb"\s*0[ \t]+\d+[ \t]+[^\s\d]\S*[ \t]+\S+[ \t]*\n\s*\S+[ \t]+\d+[ \t]*\n", text):
        return read_gal(file, text)
    if (header := _COUNT_LINE.match(text)) is None:
        return None
    stated, words = (
        int(header[1]),
        Words.of(file, text[header.end() :], text.count(b"\n", 0, header.end()) + 1),
    )
    sizes = np.diff(words.starts, append=len(words.cells))
    if not len(sizes):
        return None
    seconds = words.cells.take(words.starts[sizes > 1] + 1).to_pylist()
    is_counted = np.array(seconds, dtype=str) == (sizes[sizes > 1] - 2).astype(str)
    is_inla = is_counted.sum() > 0.9 * len(sizes) - 1 and is_counted.sum() > 1
    is_table = np.ptp(sizes) == 0 and (len(sizes) != stated or sizes[0] == len(header[0].split()))
    is_matrix = 2 * (sizes >= stated).sum() > len(sizes)
    if not is_inla and (is_table or is_matrix):
        return None
    if len(sizes) > stated and sizes[0] == 2:
        return read_gal(file, text)
    if len(sizes) != stated:
        raise BayesMexError(
            f"{file} states {stated:,} units but lists the neighbours of {len(sizes):,}. It may be cut short."
        )
    is_named = np.ones(len(words.cells), dtype=bool)
    is_named[words.starts] = False
    if is_inla:
        for at in np.r_[words.starts[sizes < 2], words.starts[sizes > 1][~is_counted]][:1]:
            raise words.error(at, "should read 'id count neighbours', with as many neighbours as it counts")
        is_named[words.starts + 1] = False
    ids, named = (
        as_ids(as_labels(words.cells.take(words.starts)), str(file)),
        as_labels(words.cells.filter(is_named)),
    )
    links = from_lists(ids, sizes - 1 - is_inla, named, None, file)
    refuse_cut_list(links.matrix, text, words, bool(is_inla))
    return links


def read_ragged(file: Path, text: bytes) -> Source | None:
    """Lines of an id, perhaps a count, and its neighbours, perhaps below a header.

    None unless every neighbour has a line.
    """
    lines = [line for line in text.decode().splitlines() if line.strip() and not line.startswith("#")]
    separator = next((mark for mark in "\t;," if any(mark in line for line in lines)), None)
    if all(":" in line for line in lines):
        lines = [line.replace(":", separator or " ", 1) for line in lines]
    rows = [[word for cell in line.split(separator) if (word := cell.strip(' "'))] for line in lines]
    rows = [row for row in rows if row]
    for body in (rows, rows[1:]):
        if all(row[1:2] == [str(len(row) - 2)] for row in body):  # each line counts its neighbours
            body = [[row[0], *row[2:]] for row in body]
        elif 2 * sum(row[1:2] == [str(len(row) - 2)] for row in body) > len(body):
            continue
        ids, named = (
            as_labels([row[0] for row in body]),
            as_labels([word for row in body for word in row[1:]]),
        )
        is_ragged = len({len(row) for row in body}) > 1 and max(map(len, body)) > 2
        if is_ragged and not has_repeats(ids) and (positions(named, ids) >= 0).all():
            return from_lists(ids, [len(row) - 1 for row in body], named, None, file)
    return None


def id_column(names: Sequence[Any]) -> int:
    """The only column that is named like ids, or else the first."""
    named = [at for at, name in enumerate(names) if is_id_name(name) and not _LISTS.search(str(name))]
    return named[0] if len(named) == 1 else 0


def list_columns(names: Sequence[Any]) -> list[int]:
    """The other columns that may hold neighbours: several numbered alike, or one."""
    texts, own = list(map(str, names)), id_column(names)
    stems, others = (
        [re.sub(r"\d+$", "", text) for text in texts],
        [at for at in range(len(names)) if at != own],
    )
    numbered = [at for at in others if stems[at] not in (texts[at], "", stems[own])]
    if len(numbered) > 1 and len({stems[at] for at in numbered}) == 1:
        return numbered
    named = [at for at in others if _LISTS.search(texts[at]) and not _COUNTS.search(texts[at])]
    return others if len(others) == 1 else named if len(named) == 1 else []


def from_columns(units: pd.Index, columns: Sequence[Sequence[Any]], owner: object) -> Source | None:
    """None unless the units are distinct, and some of them list several others."""
    if units.hasnans or has_repeats(units):
        return None
    known = set(map(str, units))
    lists = [[name for cell in row for name in _split(cell, known)] for row in zip(*columns, strict=True)]
    named = as_labels([str(name) for names in lists for name in names])
    if max(map(len, lists), default=0) < 2 or (positions(named, units) >= 0).mean() < 0.9:
        return None
    return from_lists(units, [len(names) for names in lists], named, None, owner)


def _split(cell: Any, known: set[str]) -> list[Any]:
    """The ids in a cell, which may be a list, or text such as "2 3", "[2, 3]" or "Ohio; New York"."""
    if pd.api.types.is_list_like(cell):
        return list(cell)
    if not isinstance(cell, str) or cell in known:
        return [] if pd.isna(cell) else [cell]
    inner = re.sub(r"^(c\(|[(\[{])|[)\]}]$", "", cell.strip())
    if inner.strip("'\"") in known:
        return [inner.strip("'\"")]
    if span := re.fullmatch(r"(\d{1,8}):(\d{1,8})", inner):  # as R prints consecutive numbers
        return list(range(int(span[1]), min(int(span[2]), int(span[1]) + len(known)) + 1))
    separator = next((mark for mark in ";|," if mark in inner), None)
    words = [word.strip(" '\"") for word in inner.split(separator)]
    return [word for word in words if word in known or word not in MISSING]
