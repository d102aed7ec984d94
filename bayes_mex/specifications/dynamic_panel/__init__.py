"""Spatial panels with unit effects: static, and dynamic without the bias of short panels."""

from bayes_mex.specifications.dynamic_panel.model import DynamicPanel
from bayes_mex.specifications.dynamic_panel.static import StaticPanel

__all__ = ["DynamicPanel", "StaticPanel"]
