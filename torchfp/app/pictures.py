"""From a drawing to a PNG picture."""

from __future__ import annotations

import io
import re
import warnings
from typing import NamedTuple

import numpy as np

from torchfp.experiments.base import Drawing

SIZE_INCHES, DOTS_PER_INCH = (5, 3.8), 130
GREY, RGBA = 1, 4  # channels, by which TensorBoard names a colour space
WHITE = 255
_MISSING_LETTER = re.compile(r"Glyph (\d+) .*missing from", re.DOTALL)


class Picture(NamedTuple):
    png: bytes
    width: int
    height: int
    channels: int = RGBA


def render(drawing: Drawing, name: str) -> Picture:
    """Letters that matplotlib's own font lacks, such as Chinese ones, come from any installed font that has them."""
    picture, missing = _render(drawing, [])
    if missing and (fonts := _fonts_with(missing)):
        picture, missing = _render(drawing, fonts)
    if missing:
        letters = "".join(map(chr, sorted(missing)))
        warnings.warn(f"{name} shows boxes for {letters!r:.40}: no installed font has these letters", stacklevel=2)
    return picture


def grey_picture(levels: np.ndarray) -> Picture:
    """A pixel for each entry, from black at 0 to white at 1."""
    from PIL import Image

    picture, png = Image.fromarray((WHITE * np.nan_to_num(levels).clip(0, 1)).round().astype(np.uint8)), io.BytesIO()
    picture.save(png, "PNG")
    return Picture(png.getvalue(), *picture.size, GREY)


def _render(drawing: Drawing, fonts: list[str]) -> tuple[Picture, set[int]]:
    """The picture, and the code points that could not be drawn."""
    from matplotlib import rc_context, rcParams
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    with (
        rc_context({"font.family": [*rcParams["font.family"], *fonts]}),
        warnings.catch_warnings(record=True) as raised,
    ):
        warnings.filterwarnings("always", "Glyph")
        figure = Figure(figsize=SIZE_INCHES, dpi=DOTS_PER_INCH, layout="constrained")
        canvas, png = FigureCanvasAgg(figure), io.BytesIO()
        drawing(figure)
        canvas.print_png(png)
    missing = set()
    for warning in raised:
        if found := _MISSING_LETTER.match(str(warning.message)):
            missing.add(int(found[1]))
        else:
            warnings.warn(warning.message, stacklevel=2)
    return Picture(png.getvalue(), *canvas.get_width_height()), missing


def _fonts_with(letters: set[int]) -> list[str]:
    from matplotlib import font_manager

    fonts, missing = [], set(letters)
    for entry in font_manager.fontManager.ttflist:
        if missing and entry.style == "normal" and not entry.name.startswith("Last Resort"):
            try:
                covered = missing.intersection(font_manager.get_font(entry.fname).get_charmap())
            except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
                continue
            if covered:
                fonts.append(entry.name)
                missing -= covered
    return fonts
