"""Line charts of rows of results, for `compare` and `reproduce`."""

import math
from collections.abc import Sequence
from itertools import cycle, product
from typing import Any, NamedTuple

import numpy as np

Row = dict[str, Any]
# In points, for the first line and the last. Related methods often coincide, so each is thinner than the one below.
_WIDTHS = 3.4, 1.0
_MOST_MARKERS = 20  # on one line; more would cover its neighbours


class Chart(NamedTuple):
    """A panel for each pair of a column in `xs` and one in `ys`, which have spaces between their names."""

    xs: str
    ys: str
    line: str  # the label of a row's line, as a template such as "m = {m}"
    log: str = ""  # the logarithmic axes: "x", "y" or "xy"
    printed: str = ""  # a column of published values, which is drawn as crosses

    def draw(self, rows: Sequence[Row], figure: Any) -> None:
        pairs, labels = list(product(self.xs.split(), self.ys.split())), [*map(self.line.format_map, rows)]
        lines = {label: [row for row, own in zip(rows, labels, strict=True) if own == label] for label in labels}
        figure.set_figwidth(figure.get_figheight() * len(pairs) + 2)  # with the legend
        for place, (x, y) in enumerate(pairs, 1):
            axes = figure.add_subplot(1, len(pairs), place, xlabel=x, ylabel=y)
            for label, width, marker in zip(lines, np.linspace(*_WIDTHS, len(lines)), cycle("osD^vP<>")):
                own = {name: [row.get(name) for row in lines[label]] for name in (x, y, self.printed)}
                every = slice(None, None, -math.ceil(len(own[x]) / _MOST_MARKERS))
                (ours,) = axes.plot(
                    own[x], own[y], marker=marker, markevery=every, lw=width, ms=2 * width + 1, label=label
                )
                axes.plot(own[x], own[self.printed], "x", color=ours.get_color())
            axes.set_title("lines: ours; crosses: printed" * bool(self.printed), size="medium")
            axes.tick_params(axis="x", which="minor", rotation=90)  # a short logarithmic axis labels them all
            if any((row[y] or 0) > 0 for row in rows):
                axes.set(**{f"{axis}scale": "log" for axis in self.log})
        legend = figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", fontsize="small")
        for text in legend.get_texts():
            text.set_parse_math(False)
