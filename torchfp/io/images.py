"""A picture file as grey levels."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from torchfp.inputs.tensors import require_count
from torchfp.io.errors import FilePath, decoding, naming, note

# Not all that Pillow knows: for PostScript it would run another program on the file.
FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000")
_LUMA = (0.299, 0.587, 0.114)  # of red, green and blue, as Pillow has it
_PNG_DEPTH_OFFSET = 24
_ADVICE = "save it as PNG, or as an uncompressed TIFF of 8 or 16 bits in which 0 is black"


def read_image(path: FilePath, size: int | None = None) -> np.ndarray:
    """Read a picture as a height × width array of grey levels from 0 to 1.

    The brightest pixel becomes 1, and black stays 0 unless there are negative values, of which the least becomes 0.
    Grey pictures keep their 16 or 32 bits, and coloured ones are read with 8. What is transparent becomes black.
    Of grey TIFFs, these are refused: those of more than 8 bits in which 0 is white, compressed big-endian ones of
    signed or 32-bit numbers, and types that Pillow lacks, such as float64.

    Args:
        path: A PNG, JPEG, JPEG 2000, TIFF, BMP, GIF, WebP or PNM file. It is turned as the camera's mark says. Of
            several frames the first is read, with a warning.
        size: The number of pixels to which the longer side is scaled; by default the picture's own.
    """
    from PIL import Image, ImageOps

    size = None if size is None else require_count(size, "size", least=1)
    with Path(path).open("rb") as file, naming(path):
        with decoding("picture"):
            try:
                opened = Image.open(file, formats=FORMATS)
            except Image.UnidentifiedImageError:
                raise ValueError(
                    f"this is not a picture in any of the formats {', '.join(FORMATS)}, or has an unusual type of "
                    f"pixel; {_ADVICE}"
                ) from None
            except Image.DecompressionBombError as error:
                raise ValueError(f"the picture is too large ({error})") from error
            # A camera's JPEG may hold a preview as its second picture.
            if opened.format != "MPO" and (frames := getattr(opened, "n_frames", 1)) > 1:
                note(f"only the first of its {frames} pictures was read")
            grey = Image.fromarray(_normalised(_brightness(opened, Path(path))))
            grey.getexif().update(opened.getexif())
            levels = np.asarray(ImageOps.exif_transpose(grey))
        if size is not None:
            height, width = (max(1, round(side * size / max(levels.shape))) for side in levels.shape)
            # Unlike sharper filters, this one does not overshoot at edges.
            levels = np.asarray(Image.fromarray(levels).resize((width, height), Image.Resampling.BILINEAR))
        return levels.astype(np.float64).clip(0, 1)


def _brightness(picture: Any, path: Path) -> np.ndarray:
    """Each pixel's brightness on a black ground, in any unit."""
    if picture.format == "PNG" and picture.has_transparency_data and picture.mode != "P":
        content = path.read_bytes()
        if content[_PNG_DEPTH_OFFSET] != 8:
            return _transparent_png(content)
    if picture.format == "TIFF" and picture.getbands() in (("L",), ("I",), ("F",)):
        return _grey_tiff(picture)
    if picture.mode.startswith(("I", "F")):
        return np.asarray(picture)
    if picture.mode == "LAB":
        return np.asarray(picture.getchannel("L"))
    coloured = picture.convert("RGBA")
    return np.asarray(coloured.convert("F")) * np.asarray(coloured.getchannel("A"))


def _transparent_png(content: bytes) -> np.ndarray:
    """The brightness of a PNG by pypng, since Pillow is right about transparency only at 8 bits a sample."""
    import png

    width, height, rows, _ = png.Reader(bytes=content).asRGBA()
    pixels = np.array(list(rows)).reshape(height, width, 4)
    return pixels[..., :3] @ _LUMA * pixels[..., 3]


def _grey_tiff(picture: Any) -> np.ndarray:
    """The samples of a grey TIFF. Pillow ignores their sign, and leaves some deep ones inverted or byte-swapped."""
    from PIL.ExifTags import Base

    tags = picture.tag_v2
    if picture.mode != "L" and tags.get(Base.PhotometricInterpretation) == 0:
        raise ValueError(f"a TIFF of more than 8 bits in which 0 is white is not read; {_ADVICE}")
    if picture.mode in ("I", "F") and tags.prefix == b"MM" and tags.get(Base.Compression, 1) != 1:
        raise ValueError(f"a compressed big-endian TIFF of signed or 32-bit numbers is not read; {_ADVICE}")
    samples = np.asarray(picture)
    kind = {1: "u", 2: "i", 3: "f"}[tags.get(Base.SampleFormat, (1,))[0]]
    return samples.astype(f"{kind}{samples.itemsize}")


def _normalised(brightness: np.ndarray) -> np.ndarray:
    """Levels from 0 to 1, with the brightest pixel at 1: scanners fill only a small part of 16 bits."""
    levels = brightness.astype(np.float64)
    if not np.isfinite(levels).all():
        row, column = np.argwhere(~np.isfinite(levels))[0]
        raise ValueError(f"the pixel in row {row + 1}, column {column + 1} is {levels[row, column]}")
    levels = levels - min(levels.min(), 0)
    if not levels.any():
        raise ValueError("the picture is all black or transparent")
    return (levels / levels.max()).astype(np.float32)
