"""Generalized Moran tests for network dependence (Liu and Prucha 2024)."""

from bayes_mex.dependence.moran import moran_test
from bayes_mex.dependence.proxy import proxy_network
from bayes_mex.dependence.residuals import moran_check

__all__ = ["moran_check", "moran_test", "proxy_network"]
