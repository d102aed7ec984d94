"""Peer effects in groups: the matrix exponential social network model of Yang, Doğan and Taşpınar (2025)."""

from bayes_mex.specifications.network.model import Network
from bayes_mex.specifications.network.ties import nominations

__all__ = ["Network", "nominations"]
