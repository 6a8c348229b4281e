"""Line charts of rows of results, for `compare` and `reproduce`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchfp.experiments.plots import Drawing

Row = dict[str, Any]

_MARKERS, _DASHES = "osD^vP<>", ("-", "--", ":", "-.")
# In points, for the first line and the last. Related methods often coincide, so each is thinner than the one below.
_WIDTHS = 3.4, 1.0
_MARKER_WIDTHS = 2.5  # a marker's size, in widths of its line
_MOST_MARKERS = 20  # on one line; more would cover its neighbours
_PANEL_INCHES = 4
_AXIS_LABELS = {"from_unit": "iterations, from length 1", "true_error": "true error"}


def panels(
    rows: Sequence[Row], xs: str, ys: Sequence[str], by: str, log: str = "", against: str | None = None
) -> Drawing:
    """A drawing with a panel for each pair of a column in `xs` and one in `ys`.

    Args:
        rows: The data, by column name. A value of None is left out.
        xs: The names of the columns along the horizontal axes, with spaces between them.
        ys: The names of those along the vertical axes.
        by: The column that tells the lines apart.
        log: The logarithmic axes: "x", "y" or "xy".
        against: A column of printed values, which is drawn as crosses.
    """
    pairs, groups = [(x, y) for x in xs.split() for y in ys], list(dict.fromkeys(row[by] for row in rows))

    def plot(axes: Any, x: str, y: str, **style: Any) -> None:
        for k, (group, width) in enumerate(zip(groups, np.linspace(*_WIDTHS, len(groups)), strict=True)):
            if points := [(row[x], row[y]) for row in rows if row[by] == group and row[y] is not None]:
                look = {
                    "label": group if isinstance(group, str) else f"{by} = {group:g}",
                    "linestyle": _DASHES[k % len(_DASHES)],
                    "marker": _MARKERS[k % len(_MARKERS)],
                    "markevery": slice(None, None, -math.ceil(len(points) / _MOST_MARKERS)),
                    "markersize": _MARKER_WIDTHS * (width + bool(style)),
                }
                axes.plot(*zip(*points, strict=True), color=f"C{k}", linewidth=width, **look | style)

    def draw(figure: Any) -> None:
        figure.set_figwidth(_PANEL_INCHES * len(pairs) + 2)  # with the legend
        for axes, (x, y) in zip(figure.subplots(1, len(pairs), squeeze=False)[0], pairs, strict=True):
            plot(axes, x, y)
            if against:
                plot(axes, x, against, linestyle="none", marker="x", label=None)
                axes.set_title("lines: ours; crosses: printed", size="medium")
            axes.set(xlabel=x, ylabel=_AXIS_LABELS.get(y, y))
            axes.tick_params(axis="x", which="minor", rotation=90)  # a short logarithmic axis labels them all
            if any((row[y] or 0) > 0 for row in rows):
                axes.set(**{f"{axis}scale": "log" for axis in log})
        legend = figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper", fontsize="small")
        for text in legend.get_texts():
            text.set_parse_math(False)

    return draw
