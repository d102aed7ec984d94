"""A place for PyTensor's compiled code on machines without a writable home, such as read-only containers."""

from __future__ import annotations

import atexit
import os
import shutil
import sys
import tempfile


def provide_compile_folder() -> None:
    """PyTensor cannot even be imported without one, and takes it only from the environment or its own file.

    Nothing changes where its usual folder can be written, or the user has chosen another.
    """
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "pytensor" in sys.modules or os.name == "nt" or "compiledir" in flags or "PYTENSORRC" in os.environ:
        return
    home = os.path.expanduser("~")
    usual = os.path.join(home, ".pytensor")
    if os.access(usual if os.path.isdir(usual) else home, os.W_OK) or os.path.isfile(f"{usual}rc"):
        return
    folder = tempfile.mkdtemp(prefix="bayes_mex_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}".lstrip(",")
