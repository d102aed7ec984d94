"""Sizes are refused before anything is allocated for them."""

import gzip
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import bayes_mex as bm
from bayes_mex.data.read import limits

MARKET = "%%MatrixMarket matrix {} real general\n"


def refused_cheaply(cause, function, *arguments, **options):
    tracemalloc.start()
    try:
        with pytest.raises(bm.BayesMexError, match=cause):
            function(*arguments, **options)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("w.gal", "1000000000\n1 1\n2\n2 1\n1\n", "claims 1,000,000,000 units"),
        ("w.gal", "40000000\n1 1\n2\n2 1\n1\n", "states 40,000,000 units but lists 2"),
        ("w.gal", "2\n1 999999999\n2\n2 1\n1\n", "announces 999,999,999"),
        ("w.gwt", "0 1000000000 a b\n1 2 1\n2 1 1\n", "claims 1,000,000,000 units"),
        (
            "w.mtx",
            MARKET.format("coordinate") + "1000000000 1000000000 1\n1 2 1\n",
            "claims 1,000,000,000 units",
        ),
        ("w.mtx", MARKET.format("coordinate") + "3 3 1000000000\n1 2 1\n", "states 1,000,000,000 entries"),
        ("w.mtx", MARKET.format("array") + "1000000 1000000\n1\n", "states 1,000,000,000,000 entries"),
    ],
)
def test_a_header_allocates_nothing(write, name, content, cause):
    refused_cheaply(cause, bm.Weights, write(content, name))


def test_shapes_of_objects_and_binary_headers(tmp_path):
    refused_cheaply("claims 1,000,000,000", bm.Weights, scipy.sparse.coo_array((10**9, 10**9)))
    scipy.io.savemat(path := tmp_path / "w.mat", {"W": np.zeros((7, 7))})
    path.write_bytes(path.read_bytes().replace(np.int32([7, 7]).tobytes(), np.int32([10**6] * 2).tobytes()))
    refused_cheaply("needs about 16,000 GB", bm.Weights, path)
    pd.DataFrame({"x": np.ones(7)}).to_stata(path := tmp_path / "a.dta", version=118)
    path.write_bytes(
        path.read_bytes().replace(b"<N>" + np.int64(7).tobytes(), b"<N>" + np.int64(10**9).tobytes())
    )
    refused_cheaply("cut short", bm.read_table, path)


def test_dense_steps_state_their_memory(monkeypatch):
    monkeypatch.setenv(limits.MEMORY_VARIABLE, "1")
    points = np.random.default_rng(1).uniform(0, 1000, (20_000, 2))
    refused_cheaply(
        "all pairs of 20,000 points needs about 32 GB.*are 1 GB", bm.Weights.from_points, points, power=1
    )
    refused_cheaply("band of 5000.*32 GB", bm.Weights.from_points, points, band=5000)
    refused_cheaply("10,000 neighbours.*16 GB", bm.Weights.from_points, points, 10_000)
    table = pd.DataFrame({"y": points[:, 0], "firm": np.arange(20_000) // 4})
    refused_cheaply(r"5,001 columns needs about 2.4 GB.*factor\(firm\)", bm.MESS, "y ~ factor(firm)", table)


def test_unpacking_stops_at_the_limit(write, monkeypatch):
    path = write(gzip.compress(b"a,b\n" + b"1,2\n" * 10_000_000, 1), "a.csv.gz")
    monkeypatch.setattr(limits, "MOST_BYTES", 5_000_000)
    refused_cheaply("more than 0.005 GB", bm.read_table, path)
