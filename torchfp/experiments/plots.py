"""Plots that several problems share. Users' names stay text, and are left out where they would overlap."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Drawing = Callable[[Any], None]  # draws on a matplotlib Figure

MOST_NAMES = 30
LONGEST_NAME = 28
INCHES_PER_NAME = 0.17
COMPARISON_INCHES = 11  # the width of three panels


def name_ticks(axes: Any, columns: Sequence[str] = (), rows: Sequence[str] = ()) -> None:
    """Put the names of a matrix's columns and rows on the axes."""
    turned = "vertical" if len("".join(columns)) > LONGEST_NAME else "horizontal"
    for axis, names, rotation in (axes.xaxis, columns, turned), (axes.yaxis, rows, "horizontal"):
        if 0 < len(names) <= MOST_NAMES:
            texts = list(map(_shortened, names))
            axis.set_ticks(range(len(names)), texts, parse_math=False, size="small", rotation=rotation)


def show_signed(axes: Any, matrix: np.ndarray, label: str = "", **style: Any) -> None:
    """Show a matrix in red above 0 and in blue below, with a colour bar."""
    limit = np.abs(matrix).max() or 1
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, **style)
    axes.figure.colorbar(image).set_label(label, parse_math=False)


def largest_by_name(
    names: Sequence[str], values: np.ndarray, title: str, label: str, columns: Sequence[str] = ()
) -> Drawing:
    """The largest entries of a vector as bars, or the largest rows of a matrix whose `columns` have these names."""

    def draw(figure: Any) -> None:
        shown = np.argsort(-np.abs(values).reshape(len(values), -1).max(axis=1), kind="stable")[:MOST_NAMES]
        figure.set_figheight(max(figure.get_figheight(), 1 + INCHES_PER_NAME * len(shown)))
        axes = figure.subplots()
        if columns:
            show_signed(axes, values[shown], label, aspect="auto")
        else:
            bars = axes.barh(range(len(shown)), values[shown], color=np.where(values[shown] < 0, "C0", "C3"))
            axes.bar_label(bars, fmt="%.3g", size="x-small", padding=2)
            axes.use_sticky_edges = False
            axes.margins(x=0.25)  # for the numbers
            axes.invert_yaxis()
            axes.set_xlabel(label, parse_math=False)
        name_ticks(axes, columns, [str(names[k]) for k in shown])
        axes.set_title(title + f"\nthe {len(shown)} largest of {len(values):,}" * (len(shown) < len(values)))

    return draw


def comparison(
    titles: Sequence[str], before: np.ndarray, after: np.ndarray, names: Sequence[str], cmap: str
) -> Drawing:
    """Two matrices in the colours of the first, and their difference, under three `titles`."""

    def draw(figure: Any) -> None:
        figure.set_figwidth(COMPARISON_INCHES)
        left, middle, right = panels = figure.subplots(1, len(titles))
        colours = left.imshow(before, cmap=cmap).norm
        figure.colorbar(middle.imshow(after, cmap=cmap, norm=colours))
        show_signed(right, after - before)
        for axes, title in zip(panels, titles, strict=True):
            axes.set_title(title)
            name_ticks(axes, names, names)

    return draw


def solution(x: np.ndarray, names: Sequence[str] | None) -> Drawing:
    """x by the names of its entries, or else as a matrix, or else entry by entry. Of a complex x, the moduli."""
    x, title = (np.abs(x), "Solution, in modulus") if np.iscomplexobj(x) else (x, "Solution")

    def draw(figure: Any) -> None:
        axes = figure.subplots(subplot_kw={"title": title})
        if x.ndim == 2:
            figure.colorbar(axes.imshow(x, aspect="auto"))
        else:
            axes.plot(x.ravel(), ".")
            axes.set(xlabel="entry", ylabel="value")

    return largest_by_name(names, x, title, "value") if names is not None and x.ndim == 1 else draw


def _shortened(name: str) -> str:
    """The name without its middle. Long names often differ only at their ends, as the categories of a column do."""
    name, half = " ".join(name.split()), LONGEST_NAME // 2
    return name if len(name) <= LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"
