"""A picture file as grey levels."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchfp.io.errors import FilePath, noting
from torchfp.tensors import require_count

if TYPE_CHECKING:
    from PIL.Image import Image

# Not all that Pillow knows: for PostScript it would run another program on the file.
FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000")


def read_image(path: FilePath, size: int | None = None) -> np.ndarray:
    """Height × width grey levels from 0 to 1, scaled so that the longer side has `size` pixels."""
    from PIL import Image, ImageOps

    size = None if size is None else require_count(size, "size", least=1)
    with Path(path).open("rb") as file, noting(path) as notes:
        try:
            with Image.open(file, formats=FORMATS) as opened:
                # A camera's JPEG may hold a preview as its second picture.
                if opened.format != "MPO" and (frames := getattr(opened, "n_frames", 1)) > 1:
                    notes.append(f"only the first of its {frames} pictures was read")
                levels = _levels(ImageOps.exif_transpose(opened))
        except Image.UnidentifiedImageError:
            raise ValueError(f"this is not a picture in any of the formats {', '.join(FORMATS)}") from None
        except Image.DecompressionBombError as error:
            raise ValueError(f"the picture is too large ({error})") from error
        except (OSError, SyntaxError, EOFError) as error:
            raise ValueError(f"the picture is damaged or cut short ({error})") from error
        if size is not None:
            height, width = (max(1, round(side * size / max(levels.shape))) for side in levels.shape)
            # Unlike sharper filters, this one does not overshoot at edges.
            levels = np.asarray(Image.fromarray(levels).resize((width, height), Image.Resampling.BILINEAR))
        return levels.astype(np.float64).clip(0, 1)


def _levels(picture: Image) -> np.ndarray:
    """The brightest pixel becomes 1, since scanners fill only a small part of the range of 16 bits."""
    if picture.mode.startswith(("I", "F")):
        levels = np.asarray(picture, dtype=np.float64)
    elif picture.mode == "LAB":
        levels = np.asarray(picture.getchannel("L"), dtype=np.float64)
    else:
        coloured = picture.convert("RGBA")
        levels = np.asarray(coloured.convert("F")) * np.asarray(coloured.getchannel("A"))  # on black
    if not np.isfinite(levels).all():
        row, column = np.argwhere(~np.isfinite(levels))[0]
        raise ValueError(f"the pixel in row {row + 1}, column {column + 1} is {levels[row, column]}")
    levels = levels - min(levels.min(), 0)
    if not levels.any():
        raise ValueError("the picture is all black or transparent")
    return (levels / levels.max()).astype(np.float32)
