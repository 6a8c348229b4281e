"""From a drawing, or from grey levels, to the bytes of a PNG file."""

import io
import warnings

import numpy as np

from torchfp.experiments.plots import Drawing

SIZE_INCHES, DOTS_PER_INCH = (5, 3.8), 130


def render(drawing: Drawing, name: str) -> bytes:
    """Draw on a new figure. Letters that matplotlib's font lacks come from any installed font that has them."""
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    figure, png = Figure(SIZE_INCHES, DOTS_PER_INCH, layout="constrained"), io.BytesIO()
    drawing(figure)
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    fonts, missing = _fonts_with({letter for text in texts for letter in text.get_text() if not letter.isascii()})
    for text in texts:
        text.set_fontfamily(fonts)
    if missing:
        letters = "".join(sorted(missing))
        warnings.warn(f"{name} shows boxes for {letters!r:.40}: no installed font has these letters", stacklevel=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(png, format="png")
    return png.getvalue()


def grey_picture(levels: np.ndarray) -> bytes:
    """A pixel for each entry, from black at 0 to white at 1."""
    from PIL import Image

    pixels, png = np.iinfo(np.uint8).max * np.nan_to_num(levels).clip(0, 1), io.BytesIO()
    Image.fromarray(pixels.round().astype(np.uint8)).save(png, "PNG")
    return png.getvalue()


def _fonts_with(letters: set[str]) -> tuple[list[str], set[str]]:
    """The default font and such others as are needed for the letters; and the letters that none has."""
    from matplotlib import font_manager

    default = font_manager.findfont(font_manager.FontProperties())
    others = [each.fname for each in font_manager.fontManager.ttflist if each.style == "normal"]
    fonts: list[str] = []
    for file in default, *others:
        if letters:
            try:
                font = font_manager.get_font(file)
            except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
                continue
            covered = letters.intersection(map(chr, font.get_charmap()))
            if (covered or not fonts) and not font.family_name.startswith("Last Resort"):
                fonts.append(font.family_name)
                letters = letters - covered
    return fonts, letters
