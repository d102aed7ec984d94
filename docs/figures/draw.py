"""Draw the manual's figures, or those named. Most are what their page's own example draws."""

from __future__ import annotations

import argparse
import io
import re
import warnings
from collections.abc import Callable
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy.stats
from matplotlib.figure import Figure
from PIL import Image

import bayes_mex as bm

HERE = Path(__file__).resolve().parent


def example(page: str, until: str) -> dict[str, Any]:
    """Run a page's Python blocks, up to the first that holds the text `until`, and give their variables."""
    names: dict[str, Any] = {}
    text = (HERE.parent / page).read_text(encoding="utf-8")
    with TemporaryDirectory() as folder, chdir(folder), redirect_stdout(io.StringIO()):
        for block in re.findall(r"^```python\n(.*?)^```", text, re.S | re.M):
            exec(block, names)
            if until in block:
                return names
    raise LookupError(f"No Python block of {page} holds {until!r}.")


def decay() -> Figure:
    """With row-normalised weights, the shares of the total are geometric in SAR, and Poisson in MESS."""
    figure, links = Figure(figsize=(8, 2.9), layout="constrained"), np.arange(11)
    for axes, rho in zip(figure.subplots(1, 2, sharey=True), (0.3, 0.8), strict=True):
        alpha = np.log(1 - rho)
        mess = f"MESS, α = −{-alpha:.2f}"
        axes.bar(links - 0.2, scipy.stats.poisson.pmf(links, -alpha), 0.4, label=mess)
        axes.bar(links + 0.2, (1 - rho) * rho**links, 0.4, label=f"SAR, ρ = {rho}")
        axes.set(xlabel="Links travelled", xticks=links)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    figure.axes[0].set_ylabel("Share of the total impact")
    return figure


def unit_effects() -> Figure:
    shapes = bm.datasets.path("columbus", "shapes.geojson")
    return example("effects.md", "map_effects")["fit"].map_effects(shapes, "inc")


FIGURES: dict[str, Callable[[], Figure]] = {
    "decay": decay,
    "effects": lambda: example("../README.md", "plot(")["figure"],
    "prior": lambda: example("fitting.md", ".fit(")["fit"].plot("prior", parameters=["alpha_lag", "inc"]),
    "regions": lambda: example("multilevel.md", "plot_map")["figure"],
    "responses": lambda: example("panels.md", "plot_responses")["figure"],
    "risks": lambda: example("counts.md", "plot_risks")["figure"],
    "spillovers": lambda: example("cross-section.md", ".fit(")["fit"].plot("spillovers"),
    "unit-effects": unit_effects,
}


def save(figure: Figure, path: Path) -> None:
    """A palette makes the file several times smaller."""
    figure.savefig(full := io.BytesIO(), format="png", dpi=100)
    Image.open(full).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(FIGURES))
    names = parser.parse_args().names or list(FIGURES)
    if unknown := [name for name in names if name not in FIGURES]:
        parser.error(f"There is no figure {unknown[0]!r}. Choose from: {', '.join(FIGURES)}.")
    warnings.filterwarnings("ignore", "Failed check", bm.BayesMexWarning)
    for name in names:
        print(name, flush=True)
        save(FIGURES[name](), HERE / f"{name}.png")
