"""The dense algebra of large groups, which runs on another thread."""

import numpy as np
import pytest
import scipy.linalg

from bayes_mex.specifications.network import blocks


@pytest.mark.parametrize("size", [0.0, 0.01, 0.3, -4.0])
def test_a_large_groups_exponential_is_scipys(monkeypatch, size):
    monkeypatch.setattr(blocks, "LONG_DENSE", 10)
    ties = size * (np.random.default_rng(0).random((2, 30, 30)) < 0.1)
    right = scipy.linalg.expm(ties)
    np.testing.assert_allclose(blocks.exponential(ties), right, rtol=0, atol=1e-13 * np.abs(right).max())
