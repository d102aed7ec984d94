"""Spatial multilevel models (Sato, Kuroda and Matsuda 2022)."""

from bayes_mex.specifications.multilevel.levels import Level
from bayes_mex.specifications.multilevel.model import Multilevel

__all__ = ["Level", "Multilevel"]
