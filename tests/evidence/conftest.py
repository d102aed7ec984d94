import pytest

import bayes_mex as bm

QUIET = {"seed": 1, "progress": False}


@pytest.fixture(scope="session")
def forms(columbus, contiguity, columbus_fit):
    """The same regressors with a matrix exponential and with an autoregression."""
    sar = bm.SAR("crime ~ inc + hoval", columbus.iloc[::-1], lag=contiguity, id="id").fit(**QUIET)
    return {"mess": columbus_fit, "sar": sar}


@pytest.fixture(scope="session")
def smaller(columbus, contiguity):
    return bm.MESS("crime ~ inc", columbus, lag=contiguity, id="id").fit(**QUIET)
