"""Files that R wrote with r/write.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bayes_mex as bm

pytest.importorskip("rdata")
FOLDER, IDS = Path(__file__).parent / "r", [30, 10, 20, 50, 40]
W = np.array([[0, 1, 0, 0, 0], [0.25, 0, 0.75, 0, 0], [0, 0.5, 0, 0.5, 0], [0, 0, 1, 0, 0], [0, 0, 0, 0, 0]])


@pytest.mark.parametrize(
    ("name", "expected"),
    [("nb", W > 0), ("listw", W), ("matrix", W), ("bare", W), ("sparse", W), ("symmetric", W > 0)],
)
def test_weights(name, expected):
    weights = bm.Weights(FOLDER / f"{name}.rds")
    assert_array_equal(weights.sparse.toarray(), expected)
    assert weights.ids == (None if name == "bare" else IDS)


@pytest.mark.parametrize("name", ["towns.rds", "workspace.RData"])
def test_a_data_frame(name):
    towns = bm.read_table(FOLDER / name)
    assert towns["id"].tolist() == IDS and towns.index.equals(pd.RangeIndex(5))
    assert towns["size"].cat.ordered and towns["size"].cat.codes.tolist() == [0, 1, -1, 0, 1]
    assert towns["name"][1] == "Bé" and towns["day"][4] == pd.Timestamp("2020-01-05")
    assert_array_equal(towns[["homes", "income"]].T, [[3, np.nan, 5, 8, 13], [1.5, 2.5, np.nan, 4, 5]])
    assert towns.isna().sum().tolist() == [0, 1, 1, 1, 1, 1, 0]


def test_choosing_among_objects():
    with pytest.raises(bm.BayesMexError, match="holds W, nb. Choose one with variable="):
        bm.Weights(FOLDER / "workspace.RData")
    assert_array_equal(bm.Weights(FOLDER / "workspace.RData", variable="W").sparse.toarray(), W)
    with pytest.raises(bm.BayesMexError, match="holds no data frame"):
        bm.read_table(FOLDER / "nb.rds")


@pytest.mark.parametrize("name", ["listw.rds", "sparse.rds", "matrix.rds"])
def test_a_file_that_is_cut_short(write, name):
    whole = (FOLDER / name).read_bytes()
    for size in range(0, len(whole) - 1, 9):
        with pytest.raises(bm.BayesMexError):
            bm.Weights(write(whole[:size], name))
