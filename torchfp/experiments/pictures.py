"""Drawing with users' names: they stay text, and are legible or left out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchfp.experiments.base import Report

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# More names than this overlap in a picture of the usual size.
MOST_NAMED_TICKS = 30
LONGEST_NAME = 28
INCHES_PER_NAME = 0.17


def name_ticks(axis: Axis, names: Sequence[str], **style: Any) -> None:
    """A tick for each name, if they fit."""
    if len(names) <= MOST_NAMED_TICKS:
        texts, families = _drawable([_shortened(name) for name in names])
        axis.set_ticks(range(len(names)), texts, **{"parse_math": False, "size": 8, "family": families, **style})


def largest(sizes: np.ndarray) -> np.ndarray:
    """The positions of as many as can be named, the largest first."""
    return np.argsort(-sizes, kind="stable")[:MOST_NAMED_TICKS]


def make_room(figure: Figure, names: int) -> None:
    width, height = figure.get_size_inches()
    figure.set_size_inches(width, max(height, 1 + INCHES_PER_NAME * names))


def draw_bars(figure: Figure, names: Sequence[str], values: np.ndarray, title: str, label: str) -> None:
    """The values of the largest size, each by its name."""
    shown = largest(np.abs(values))
    make_room(figure, len(shown))
    axes = figure.subplots()
    bars = axes.barh(range(len(shown)), values[shown], color=np.where(values[shown] < 0, "C0", "C3"))
    axes.bar_label(bars, fmt="%.3g", size=7, padding=2)
    axes.axvline(0, color="black", linewidth=0.6)
    name_ticks(axes.yaxis, [names[k] for k in shown])
    axes.use_sticky_edges = False
    axes.margins(x=0.22, y=0.02)
    axes.invert_yaxis()
    (text,), families = _drawable([label])
    axes.set_xlabel(text, parse_math=False, family=families)
    axes.set_title(title_of_part(title, len(shown), len(values)), size=10)


def with_named_solution(report: Report, names: Sequence[str] | None) -> Report:
    """The report, whose picture of a vector x shows the variables by name if they have names."""
    if names is None or report.solution.ndim != 1:
        return report
    texts = [str(name) for name in names]
    return replace(
        report, figures={"solution": lambda figure: draw_bars(figure, texts, report.solution, "Solution", "value")}
    )


def title_of_part(title: str, shown: int, count: int) -> str:
    return title if shown == count else f"{title}\nthe {shown} largest of {count:,}"


def _shortened(name: str) -> str:
    """Long names often differ only at their ends, as the categories of one column do."""
    name = " ".join(name.split())
    half = LONGEST_NAME // 2
    return name if len(name) <= LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def _drawable(texts: list[str]) -> tuple[list[str], list[str]]:
    """The texts and the fonts for them. A letter that no font has is spelt by its code, not drawn as a box."""
    from matplotlib import font_manager

    default = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    families, lacking = (
        [default.family_name],
        {ord(letter) for text in texts for letter in text if not letter.isascii()},
    )
    lacking -= default.get_charmap().keys()
    for entry in font_manager.fontManager.ttflist if lacking else ():
        is_plain = entry.style == "normal" and entry.weight in (400, "normal") and "Last Resort" not in entry.name
        if is_plain and (covered := lacking & font_manager.get_font(entry.fname).get_charmap().keys()):
            families.append(entry.name)
            lacking -= covered
    codes = {code: f"\\u{code:04x}" for code in lacking}
    return [_shortened(text.translate(codes)) if text.translate(codes) != text else text for text in texts], families
