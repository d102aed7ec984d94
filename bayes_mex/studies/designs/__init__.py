"""The built-in designs. Each module of this package lists its own in `DESIGNS`."""

from __future__ import annotations

import importlib
import pkgutil
from typing import Any


def built_in() -> dict[str, Any]:
    """Every built-in design by name. Each is a frozen dataclass whose fields are its settings."""
    modules = (
        importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)
    )
    return {name: design for module in modules for name, design in module.DESIGNS.items()}
