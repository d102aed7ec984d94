"""How commands name saved fits."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import bayes_mex as bm
from bayes_mex.errors import BayesMexError

FIT = "a saved fit, or the folder that holds its posterior.nc"


def fit_file(text: str) -> Path:
    return Path(text, "posterior.nc") if Path(text).is_dir() else Path(text)


def named_fits(given: list[str]) -> dict[str, Any]:
    pairs = [text.split("=", 1) if "=" in text and not Path(text).exists() else ("", text) for text in given]
    files = [fit_file(text) for _, text in pairs]
    short = [file.absolute().parent.name if file.stem == "posterior" else file.stem for file in files]
    names = [
        name or (own if short.count(own) == 1 else text)
        for (name, text), own in zip(pairs, short, strict=True)
    ]
    if len(set(names)) < len(names):
        raise BayesMexError("Two fits have the same name. Give each its own, as NAME=FIT.nc.")
    return {name: bm.load(file) for name, file in zip(names, files, strict=True)}
