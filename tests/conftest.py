import signal

import pytest
from hypothesis import HealthCheck, settings

import bayes_mex as bm

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def columbus():
    return bm.datasets.load("columbus")


@pytest.fixture(scope="session")
def contiguity():
    return bm.datasets.weights("columbus").normalized("row")


@pytest.fixture(scope="session")
def columbus_model(columbus, contiguity):
    return bm.MESS("crime ~ inc + hoval", columbus, lag=contiguity, id="id")


@pytest.fixture(scope="session")
def columbus_fit(columbus_model):
    return columbus_model.fit(seed=1, progress=False)


@pytest.fixture
def ctrl_c():
    """A function that sends it. A background job would otherwise ignore the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)
