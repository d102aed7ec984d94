"""Reference results, outside data and dense transcriptions that several test modules use."""

import contextlib
import functools
import hashlib
import json
import os
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import bayes_mex as bm
from bayes_mex.studies import run_study

ROOT = Path(__file__).parent.parent
OUTSIDE = ROOT.parent / "shared" / "data"
PEERS = json.loads((ROOT / "tests" / "reference" / "peers.json").read_text())
SHORT_CHAINS = "The (effective sample size|chains disagree)"


def expects(*messages):
    """Mark a test that meets these warnings, each a pattern for a message's start. Any other is an error."""
    return pytest.mark.filterwarnings(
        *(f"ignore:{message}:bayes_mex.BayesMexWarning" for message in messages)
    )


@contextlib.contextmanager
def expecting(*messages):
    """The same for a block, such as a fixture that several tests share."""
    with warnings.catch_warnings():
        for message in messages:
            warnings.filterwarnings("ignore", message, bm.BayesMexWarning)
        yield


def not_reproduced(reason):
    """Mark a study's cell that misses its target. It fails the run once it no longer does."""
    return pytest.mark.xfail(reason=reason, strict=True, raises=AssertionError)


def peer_cases(*kinds):
    return [name for name, case in PEERS.items() if case["kind"] in kinds]


def data_file(path):
    """A file that a reference case names: bundled if it may be, or else from beside the checkout."""
    _, folder, name = path.split("/")
    folder = "munnell" if folder == "produc" else folder
    if folder in bm.datasets.names():
        return bm.datasets.path(folder, name)
    if not (OUTSIDE / path).exists():
        pytest.skip(f"{folder} may not be redistributed, and is not beside this checkout")
    return OUTSIDE / path


def peer_inputs(case):
    """A reference case's table and its weights, normalised as the peer had them."""
    data = bm.read_table(data_file(case["data"]))
    if "weights" not in case:
        return data, None
    entry = case["weights"]
    weights = bm.Weights(
        data_file(entry["file"]), ids=data[entry["key"]] if entry["file"].endswith(".csv") else None
    )
    return data, weights.normalized("row") if entry["normalisation"] == "row" else weights


def peer_name(name):
    """Our name for a coefficient that R has named."""
    if name.startswith("factor("):
        return name.replace(")", ")[T.") + "]"
    return name.replace("(Intercept)", "Intercept")


@functools.cache
def study_summary(design, replications):
    """Run a study in which no replication may fail. STUDY_JOURNALS names a folder that lets it resume."""
    folder, name = os.environ.get("STUDY_JOURNALS"), hashlib.sha256(repr(design).encode()).hexdigest()[:16]
    study = run_study(design, replications, journal=folder and Path(folder, f"{name}.jsonl"), progress=False)
    print(study)
    assert not study.failures
    return study.summary()


def random_network(n, rng, neighbours=3, normalize=True):
    """A dense asymmetric weights matrix."""
    matrix = np.zeros((n, n))
    for i in range(n):
        matrix[i, rng.choice(np.delete(np.arange(n), i), rng.integers(1, neighbours + 1), replace=False)] = 1
    return matrix / matrix.sum(axis=1, keepdims=True) if normalize else matrix


def dense_filter(process, value, matrix):
    return scipy.linalg.expm(value * matrix) if process == "mess" else np.eye(len(matrix)) - value * matrix


def conditional_log_densities(y, mean, cov):
    """log p(y_i | y_-i) by brute-force Gaussian conditioning."""
    result = np.empty(len(y))
    for i in range(len(y)):
        rest = np.arange(len(y)) != i
        gain = np.linalg.solve(cov[np.ix_(rest, rest)], cov[rest, i])
        centre, variance = mean[i] + gain @ (y - mean)[rest], cov[i, i] - gain @ cov[rest, i]
        result[i] = scipy.stats.norm.logpdf(y[i], centre, np.sqrt(variance))
    return result
