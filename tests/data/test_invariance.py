"""In every model, the order of rows and of weights, the kind of ids and the file format change no estimate."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_mex as bm

N, PERIODS, PANEL = 36, 5, {"unit": "unit", "time": "time"}


@functools.cache
def simulated():
    """Binary ties within four groups, and a panel with a spatial lag and spatial unit effects."""
    rng = np.random.default_rng(4)
    group = np.arange(N) // 9
    ties = (rng.random((N, N)) < 0.2) | np.eye(N, k=1, dtype=bool)
    ties = (ties | ties.T) & (group[:, None] == group) & ~np.eye(N, dtype=bool)
    spread = np.linalg.inv(np.eye(N) - 0.4 * ties / ties.sum(axis=1, keepdims=True))
    x = rng.normal(size=(N, PERIODS))
    y = 20 + spread @ (
        2 * x + rng.normal(size=(N, 1)) + rng.normal(size=PERIODS) + 0.5 * rng.normal(size=(N, PERIODS))
    )
    unit, time = np.divmod(np.arange(N * PERIODS), PERIODS)
    return pd.DataFrame(
        {"unit": unit, "time": time, "group": group[unit], "x": x.ravel(), "y": y.ravel()}
    ), ties


def estimated(kind, **fixed):
    return lambda data, w: (
        kind("y ~ x", data, **{k: w if v is None else v for k, v in fixed.items()}).estimate().params
    )


MODELS = {
    "mess": estimated(bm.MESS, lag=None, id="unit"),
    "sar": estimated(bm.SAR, lag=None, contextual=True, id="unit"),
    "network": estimated(bm.Network, lag=None, group="group", id="unit"),
    "static_panel": estimated(bm.StaticPanel, lag=None, **PANEL),
    "dynamic_panel": estimated(bm.DynamicPanel, lag=None, **PANEL),
    "transformed_panel": estimated(bm.TransformedPanel, weights=None, **PANEL),
    "multilevel": lambda data, w: bm.Multilevel("y ~ x", data, levels=bm.Level("unit", w)).estimate().params,
    "moran": lambda data, w: pd.Series(bm.moran_test("y ~ x", data, weights=w, **PANEL).statistic),
}
LABELS = {
    "numbers": lambda numbers: numbers,
    "text": lambda numbers: np.array([f"u{number}" for number in numbers], dtype=object),
    "padded": lambda numbers: np.array([f"{number:07}" for number in numbers], dtype=object),
}
TABLES = {
    ".csv": lambda data, path: data.to_csv(path, index=False),
    ".tsv": lambda data, path: data.to_csv(path, sep="\t", decimal=",", encoding="utf-16", index=False),
    ".xlsx": lambda data, path: data.to_excel(path, index=False),
    ".parquet": lambda data, path: data.to_parquet(path),
    ".dta": lambda data, path: data.astype({"unit": stata_type(data["unit"])}).to_stata(
        path, write_index=False
    ),
}


def stata_type(column):
    """Labels of Stata must be text."""
    is_numbers = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind == "i"
    return int if is_numbers else column.dtype


def lines(path, ids, ties, first, entry):
    entries = [entry(own, [str(other) for other in ids[row]]) for own, row in zip(ids, ties, strict=True)]
    path.write_text("\n".join([first, *entries, ""]))


def edges(ids, ties):
    return pd.DataFrame(ids[np.argwhere(ties)], columns=["source", "target"])


WEIGHTS = {
    "w.gal": lambda *to: lines(
        *to, f"0 {N} map unit", lambda own, named: f"{own} {len(named)}\n{' '.join(named)}"
    ),
    "w.gwt": lambda *to: lines(
        *to, str(N), lambda own, named: "\n".join(f"{own} {other} 1" for other in named)
    ),
    "w.graph": lambda *to: lines(*to, str(N), lambda own, named: f"{own} {len(named)} {' '.join(named)}"),
    "nlist.txt": lambda *to: lines(*to, str(N), lambda own, named: f"{own} {' '.join(named)}"),
    "lists.csv": lambda *to: lines(*to, "id,neighbour", lambda own, named: f"{own},{';'.join(named)}"),
    "w.json": lambda path, ids, ties: path.write_text(
        json.dumps({str(own): ids[row].tolist() for own, row in zip(ids, ties, strict=True)})
    ),
    "edges.csv": lambda path, ids, ties: edges(ids, ties).to_csv(path, index=False),
    "edges.parquet": lambda path, ids, ties: edges(ids, ties).to_parquet(path),
    "square.csv": lambda path, ids, ties: pd.DataFrame(1 * ties, ids, ids).iloc[:, ::-1].to_csv(path),
    "square.xlsx": lambda path, ids, ties: pd.DataFrame(1 * ties, ids, ids).to_excel(path),
    "w.mat": lambda path, ids, ties: scipy.io.savemat(path, {"W": scipy.sparse.csc_array(1.0 * ties)}),
    "w.mtx": lambda path, ids, ties: scipy.io.mmwrite(path, scipy.sparse.coo_array(1.0 * ties)),
}


def rows_for(name):
    data = simulated()[0]
    return data[data["time"] == 0] if name in ("mess", "sar", "network") else data


@functools.cache
def clean(name):
    return MODELS[name](rows_for(name), bm.Weights(simulated()[1], range(N)).normalized("row"))


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=25)
@given(
    seed=st.integers(0, 999),
    labels=st.sampled_from(list(LABELS)),
    categorical=st.booleans(),
    table=st.sampled_from([None, *TABLES]),
    weights=st.sampled_from(list(WEIGHTS)),
)
def test_the_estimate_stays(tmp_path, name, seed, labels, categorical, table, weights):
    pytest.importorskip("openpyxl")
    rng = np.random.default_rng(seed)
    ids = LABELS[labels](rng.choice(np.arange(1, 10 ** rng.integers(2, 6)), N, replace=False))
    data = rows_for(name).sample(frac=1, random_state=seed, ignore_index=True)
    data["unit"] = (
        pd.Categorical(ids[data["unit"]], rng.permutation(ids)) if categorical else ids[data["unit"]]
    )
    if table is not None:
        TABLES[table](data, tmp_path / f"data{table}")
        data = tmp_path / f"data{table}"
    order = rng.permutation(N)
    WEIGHTS[weights](tmp_path / weights, ids[order], simulated()[1][order][:, order])
    read = bm.Weights(tmp_path / weights, ids[order] if weights in ("w.mat", "w.mtx") else None)
    np.testing.assert_allclose(MODELS[name](data, read.normalized("row")), clean(name), rtol=1e-5, atol=1e-6)
