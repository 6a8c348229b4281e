"""From a drawing, or from grey levels, to the bytes of a PNG file."""

import io

import numpy as np

from torchfp.experiments.plots import Drawing

SIZE_INCHES, DOTS_PER_INCH = (5, 3.8), 130


def render(drawing: Drawing) -> bytes:
    from matplotlib.figure import Figure

    figure, png = Figure(SIZE_INCHES, DOTS_PER_INCH, layout="constrained"), io.BytesIO()
    drawing(figure)
    figure.savefig(png, format="png")
    return png.getvalue()


def grey_picture(levels: np.ndarray) -> bytes:
    """A pixel for each entry, from black at 0 to white at 1."""
    from PIL import Image

    pixels, png = np.iinfo(np.uint8).max * np.nan_to_num(levels).clip(0, 1), io.BytesIO()
    Image.fromarray(pixels.round().astype(np.uint8)).save(png, "PNG")
    return png.getvalue()
