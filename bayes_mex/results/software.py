"""The versions of the software that makes a fit."""

from __future__ import annotations

import importlib.metadata
import platform

VERSIONS = "software"  # an attribute of the posterior group, with the text of `installed`


def installed() -> str:
    """Such as "bayes_mex 0.1.0, PyMC 5.28.0, nutpie 0.16.8 and Python 3.11.9"."""
    packages = []
    for name in ("bayes_mex", "PyMC", "nutpie"):
        try:
            packages.append(f"{name} {importlib.metadata.version(name)}")
        except importlib.metadata.PackageNotFoundError:  # run from a folder, without installation
            packages.append(name)
    return f"{', '.join(packages)} and Python {platform.python_version()}"
