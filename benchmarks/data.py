"""Reading and matching a million rows with 6 million links, against a tenth of that.

The data are simulated: a triangular lattice on a torus, with the table's rows in random order.
"""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from harness import measure, ratio, run, timed

import bayes_mex as bm

SIZES = (100_000, 1_000_000)
RUNS = 2  # the faster one counts
CASES = {
    "edge list, numeric ids": ("data.csv", "edges.csv"),
    "GAL, numeric ids": ("data.csv", "links.gal"),
    "edge list, tract ids as text": ("tracts.csv", "tract_edges.csv"),
}


def write(folder: Path, n: int) -> None:
    folder.mkdir(exist_ok=True)
    rng, side = np.random.default_rng(1), int(np.sqrt(n))
    own = np.repeat(np.arange(n), 6)
    named = (own + np.tile([-side - 1, -side, -1, 1, side, side + 1], n)) % n
    order, columns = (
        rng.permutation(n),
        {name: rng.normal(size=n).round(6) for name in ("y", "x1", "x2", "x3")},
    )
    numbers = pa.array(np.arange(1, n + 1)).cast(pa.string())
    tracts = pc.ascii_lpad(pa.array(1_001_020_100 + 4_999 * np.arange(n)).cast(pa.string()), 11, "0")
    plain = pyarrow.csv.WriteOptions(quoting_style="none")
    for ids, table, edges in ((numbers, "data.csv", "edges.csv"), (tracts, "tracts.csv", "tract_edges.csv")):
        pyarrow.csv.write_csv(pa.table({"id": ids.take(order), **columns}), folder / table, plain)
        pyarrow.csv.write_csv(
            pa.table({"source": ids.take(own), "target": ids.take(named)}), folder / edges, plain
        )
    lists = pc.binary_join_element_wise(*(numbers.take(column) for column in named.reshape(n, 6).T), " ")
    entries = pc.binary_join_element_wise(numbers, lists, " 6\n").to_pylist()
    (folder / "links.gal").write_text("\n".join([f"0 {n} lattice id", *entries, ""]))


def read_and_match(folder: str, table: str, links: str) -> dict[str, Any]:
    """From the two files to a model that is ready to estimate, after a tiny run that completes the imports."""

    def build(place: Path) -> Any:
        weights = bm.Weights(place / links)
        return bm.MESS("y ~ x1 + x2 + x3", bm.read_table(place / table), lag=weights, id="id")

    build(Path(folder, "tiny"))
    seconds, model = timed(lambda: build(Path(folder)))
    return {"links": model.structure.lag.matrix.nnz, "seconds": seconds}


def main() -> None:
    seconds = {}
    for n in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder), n)
            write(Path(folder, "tiny"), 2_000)
            for case, files in CASES.items():
                seconds[case, n] = min(
                    measure(read_and_match, folder, *files)["seconds"] for _ in range(RUNS)
                )
    for case in CASES:
        ratio(
            f"{case}: 1,000,000 rows over 100,000",
            seconds[case, SIZES[1]] / seconds[case, SIZES[0]],
            "at most 12",
        )


if __name__ == "__main__":
    run(main)
