"""The style and the layout that the plots share."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt

_FONT = 9
_STYLE = {
    "text.parse_math": False,  # a column's name may hold dollar signs
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # to find a title's place, matplotlib would measure every tick label
    "font.size": _FONT,
    "legend.frameon": False,
}
# Inches: a panel with its labels; a line of text; a digit of a tick label; a tick with the space beside it.
_WIDTH, _HEIGHT, _LINE, _DIGIT, _TICK = 3.0, 1.8, 0.28, 0.08, 0.16


def styled(draw: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(draw)
    def in_style(*arguments: Any, **options: Any) -> Any:
        with plt.rc_context(_STYLE):
            figure = draw(*arguments, **options)
        for axes in figure.axes:
            axes.tick_params(labelsize=_FONT)  # most ticks are made when the figure is drawn
        return figure

    return in_style


def _figure(width: float, height: float, layout: str | None) -> Any:
    figure = plt.figure(figsize=(width, height), layout=layout)
    plt.close(figure)  # a notebook then shows the returned figure once, and loops leak nothing
    return figure


def single(width: float = 7, height: float = 3.2) -> Any:
    """The axes of a figure with one panel."""
    return _figure(width, height, "constrained").add_subplot()


class Grid:
    """Titled panels. Their margins are reckoned, since a layout engine takes longer than drawing them."""

    def __init__(self, titles: Sequence[str], large: bool = False) -> None:
        self._columns = min(len(titles), 2 if len(titles) == 4 else 3)
        self._rows = math.ceil(len(titles) / self._columns)
        height = _HEIGHT * (1.6 if large and self._rows == 1 else 1)
        self._figure = _figure(_WIDTH * max(self._columns, 1.6), 0.4 + height * self._rows, None)
        self._labels_between_rows = True
        cells = self._figure.add_gridspec(self._rows, self._columns)
        self.panels = [self._figure.add_subplot(cells[at]) for at in range(len(titles))]
        for axes, title in zip(self.panels, titles, strict=True):
            axes.set_title(title)
            axes.locator_params(nbins=4)
            axes.xaxis.set_label_coords(0.5, -0.2)  # as with titles
            axes.yaxis.set_label_coords(-0.2, 0.5)

    def label_lowest_only(self) -> None:
        """For panels that have the same horizontal axis."""
        self._labels_between_rows = False
        for axes in self.panels[: -self._columns]:
            axes.tick_params(labelbottom=False)

    def finished(self, xlabel: str = "", ylabel: str = "", legend: Sequence[Any] = ()) -> Any:
        """The figure, with room for its labels. `legend` has labelled lines."""
        figure = self._figure
        width, height = figure.get_size_inches()
        if xlabel:
            figure.supxlabel(xlabel, y=0.06 / height, fontsize=10)
        if ylabel:
            figure.supylabel(ylabel, x=0.06 / width, fontsize=10)
        if legend:
            figure.legend(handles=legend, loc="upper center", ncols=len(legend), borderaxespad=0.1)
        beside = _TICK + _DIGIT * max(2, *(_longest_label(axes.yaxis) for axes in self.panels))
        below = _LINE + _TICK * any(_has_offset(axes.xaxis) for axes in self.panels)
        between = _LINE + (below if self._labels_between_rows else _TICK / 2)
        left, right = beside + _LINE * bool(ylabel), width - _LINE
        bottom, top = below + _LINE * bool(xlabel), height - _LINE * (1 + bool(legend))
        figure.subplots_adjust(
            left / width,
            bottom / height,
            right / width,
            top / height,
            _relative_gap(beside + _TICK, right - left, self._columns),
            _relative_gap(between, top - bottom, self._rows),
        )
        return figure


def _longest_label(axis: Any) -> int:
    return max(map(len, axis.get_major_formatter().format_ticks(axis.get_majorticklocs())), default=0)


def _has_offset(axis: Any) -> bool:
    """Whether a power of ten or a constant stands apart from the tick labels. The formatter knows once it has them."""
    return bool(_longest_label(axis) and axis.get_major_formatter().get_offset())


def _relative_gap(gap: float, whole: float, panels: int) -> float:
    return gap * panels / (whole - gap * (panels - 1))
