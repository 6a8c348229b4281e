"""Plots that several problems share. Users' names stay text, and are left out where they would overlap."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Drawing = Callable[[Any], object]  # draws on a matplotlib Figure
MOST_NAMES = 30  # on one axis, and letters in one name
NAMES_PER_INCH = 6


def on_axes(plot: Callable[[Any], object], **labels: str) -> Drawing:
    """One panel, which `plot` draws on. `labels` are such as `title` and `xlabel`."""
    plain = {name: text.replace("$", r"\$") for name, text in labels.items()}  # or a pair of them starts a formula
    return lambda figure: plot(figure.subplots(subplot_kw=plain))


def show_matrix(
    axes: Any, matrix: np.ndarray, rows: Sequence[str] = (), columns: Sequence[str] = (), **style: Any
) -> None:
    """Show a matrix with a colour bar: in red above 0 and in blue below, unless `style` has other colours."""
    limit = np.abs(matrix).max() or 1
    axes.figure.colorbar(axes.imshow(matrix, **{"cmap": "RdBu_r", "clim": (-limit, limit)} | style))
    _name_ticks(axes.yaxis, rows)
    _name_ticks(axes.xaxis, columns, rotation="vertical")


def largest_by_name(names: Sequence[str], values: np.ndarray, title: str, columns: Sequence[str] = ()) -> Drawing:
    """The largest entries of a vector as bars, or the largest rows of a matrix whose `columns` have these names."""
    shown = np.argsort(-np.abs(values).reshape(len(values), -1).max(axis=1), kind="stable")[:MOST_NAMES]
    rows, title = (
        [str(names[k]) for k in shown],
        title + f"\nthe largest of {len(values):,}" * (len(values) > MOST_NAMES),
    )

    def plot(axes: Any) -> None:
        axes.figure.set_figheight(max(axes.figure.get_figheight(), 1 + len(shown) / NAMES_PER_INCH))
        if values.ndim == 2:
            return show_matrix(axes, values[shown], rows, columns, aspect="auto")
        axes.barh(range(len(shown)), values[shown], color=np.where(values[shown] < 0, "C0", "C3"))
        axes.invert_yaxis()
        _name_ticks(axes.yaxis, rows)

    return on_axes(plot, title=title)


def comparison(
    titles: Sequence[str], before: np.ndarray, after: np.ndarray, names: Sequence[str], cmap: str
) -> Drawing:
    """Two matrices in the colours of the first, and their difference, under three `titles`."""

    def draw(figure: Any) -> None:
        figure.set_figwidth(len(titles) * figure.get_figheight())
        shared = {"cmap": cmap, "clim": (before.min(), before.max())}
        panels = zip(titles, (before, after, after - before), (shared, shared, {}), strict=True)
        for place, (title, matrix, style) in enumerate(panels, 1):
            show_matrix(figure.add_subplot(1, len(titles), place, title=title), matrix, names, names, **style)

    return draw


def solution(x: np.ndarray, names: Sequence[str] | None) -> Drawing:
    """x by the names of its entries, or else as a matrix, or else entry by entry. Of a complex x, the moduli."""
    x, title = (np.abs(x), "Solution, in modulus") if np.iscomplexobj(x) else (x, "Solution")
    if x.ndim == 2:
        return on_axes(lambda axes: show_matrix(axes, x, aspect="auto"), title=title)
    if names is not None:
        return largest_by_name(names, x.ravel(), title)
    return on_axes(lambda axes: axes.plot(x.ravel(), "."), title=title, xlabel="entry", ylabel="value")


def _name_ticks(axis: Any, names: Sequence[str], **style: str) -> None:
    """Long names lose their middle: they often differ only at their ends, as the categories of a column do."""
    if 0 < len(names) <= MOST_NAMES:
        half = MOST_NAMES // 2
        texts = [name if len(name) <= MOST_NAMES else f"{name[:half]}…{name[-half:]}" for name in names]
        axis.set_ticks(range(len(names)), texts, parse_math=False, size="small", **style)
