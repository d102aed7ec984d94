"""Random-effects panels whose outcome and regressors are transformed (Su and Yang 2018)."""

from bayes_mex.specifications.transformed_panel.model import TransformedPanel

__all__ = ["TransformedPanel"]
