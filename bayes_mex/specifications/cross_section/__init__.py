"""One observation for each unit: the MESS model and its autoregressive twin."""

from bayes_mex.specifications.cross_section.model import MESS, SAR

__all__ = ["MESS", "SAR"]
