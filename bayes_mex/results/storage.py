"""Saved fits: ArviZ's netCDF groups, and a group that holds the model's arguments and its estimate."""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mex.data.read.files import locate
from bayes_mex.data.read.output import atomic
from bayes_mex.errors import BayesMexError
from bayes_mex.numerics import threads
from bayes_mex.numerics.arrays import Array
from bayes_mex.numerics.awaiting import Awaited
from bayes_mex.progress import Progress
from bayes_mex.results.encoding import decode, encode
from bayes_mex.results.estimate import Estimate
from bayes_mex.results.model import rebuilt
from bayes_mex.results.run import Record

FORMAT_VERSION = 2
_VERSION = "bayes_mex_format_version"
_GROUP = "bayes_mex"
# HDF5 does not check all of its own structures, and a damaged one can hang it. So a digest of the whole
# file follows it, before this tag. HDF5 ignores that trailer, and drops it when a file is edited.
_TAG = b"bayes_mex sha256"
_PIECE = 50_000_000  # bytes, which Ctrl-C may have to wait for


def save(estimate: Estimate, idata: Any, record: Record, path: str | os.PathLike[str]) -> None:
    content = {
        "kind": estimate.model.kind,
        "arguments": estimate.model.arguments,
        "conventions": estimate.model.conventions,
        "terms": estimate.model.terms,
        "record": dataclasses.asdict(record),
        "estimate": {
            "params": dict(estimate.params),
            "root": estimate.cov_root,
            **{
                name: getattr(estimate, name)
                for name in ("loglik", "converged", "method", "notes", "details")
            },
        },
    }
    arrays: dict[str, Array] = {}
    manifest = json.dumps(encode(content, arrays))
    arrays["manifest"] = np.frombuffer(manifest.encode(), dtype=np.uint8)
    groups = {name: _plain(node.to_dataset()) for name, node in idata.children.items()}
    groups[_GROUP] = xr.Dataset({name: (f"{name}_index", values) for name, values in arrays.items()})
    tree = xr.DataTree.from_dict(groups)
    tree.attrs[_VERSION] = FORMAT_VERSION
    checksums = {
        f"/{group}": {name: {"fletcher32": True} for name, v in data.data_vars.items() if v.size and v.ndim}
        for group, data in groups.items()
    }
    # HDF5 builds the file in memory: a full disk would otherwise fail inside its clean-up.
    buffer, digest = _Buffer(), hashlib.sha256()
    is_long = sum(group.nbytes for group in groups.values()) > _PIECE
    Awaited(lambda: tree.to_netcdf(buffer, engine="h5netcdf", encoding=checksums), is_long)
    with atomic(path) as temporary, temporary.open("wb") as file:
        buffer.seek(0)
        while piece := buffer.read(_PIECE):
            digest.update(piece)
            file.write(piece)
        file.write(digest.digest() + _TAG)


class _Buffer(io.BytesIO):
    """HDF5 holds the interpreter lock. Writing through Python lets the main thread notice Ctrl-C between chunks."""

    def write(self, data: Any) -> int:
        return super().write(data)


def _plain(dataset: Any) -> Any:
    """Labels that netCDF cannot hold are written as text."""
    labels = {name: c.to_numpy() for name, c in dataset.coords.items() if c.dtype.kind not in "iufb"}
    return dataset.assign_coords(
        {name: np.array([str(x) for x in v], dtype=object) for name, v in labels.items()}
    )


def read(path: str | os.PathLike[str], model_class: Callable[[str], Any]) -> Any:
    """Open a saved fit, given the class of each kind of model."""
    file = locate(path)
    with threads.limited(None), Progress(True).step(f"Opening {file}", if_slow=True):
        return _opened(file, model_class)


def _opened(file: Path, model_class: Callable[[str], Any]) -> Any:
    try:
        _check_digest(file.read_bytes())
        with xr.open_datatree(file, engine="h5netcdf") as opened:
            version = opened.attrs.get(_VERSION)
            if version is None:
                raise BayesMexError(f"{file} is a netCDF file, but not a fit saved by bayes_mex.")
            if int(version) > FORMAT_VERSION:
                raise BayesMexError(
                    f"{file} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
                    "Upgrade bayes_mex to open it."
                )
            groups = {name: node.to_dataset().load() for name, node in opened.children.items()}
        return _rebuild(groups, model_class)
    except BayesMexError:
        raise
    except Exception as error:  # HDF5 reports damage through many kinds of exception
        raise BayesMexError(
            f"{file} is damaged, or is not a saved fit ({type(error).__name__}: {error}). Restore a copy, or fit again."
        ) from error


def _check_digest(content: bytes) -> None:
    end = len(content) - len(_TAG)
    if content.endswith(_TAG) and hashlib.sha256(content[: end - 32]).digest() != content[end - 32 : end]:
        raise OSError("its checksum does not match")


def _rebuild(groups: dict[str, Any], model_class: Callable[[str], Any]) -> Any:
    arrays = {name: variable.to_numpy() for name, variable in groups.pop(_GROUP).items()}
    manifest = json.loads(arrays["manifest"].tobytes())
    # Importing the model's class comes first: that registers the records among its arguments.
    kind = model_class(dict(manifest["items"])["kind"])
    content = decode(manifest, arrays)
    model = rebuilt(kind, content["arguments"], content.get("conventions", 1))
    if model.terms != content["terms"]:
        raise KeyError("the stored formula gives other terms than the stored draws have")
    saved = content["estimate"]
    estimate = model.estimate_class(
        model,
        pd.Series(saved["params"], dtype=float),
        saved["root"],
        **{name: saved[name] for name in ("loglik", "converged", "method", "details")},
        notes=tuple(saved["notes"]),
    )
    return model.posterior_class()(estimate, xr.DataTree.from_dict(groups), Record(**content["record"]))
