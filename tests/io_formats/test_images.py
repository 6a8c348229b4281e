import struct
import zlib

import numpy as np
import png
import pytest
from PIL import ExifTags, Image

from torchfp.io import FileFormatError, FileFormatWarning, read_image

LEVELS = np.array([[0, 51, 102], [153, 204, 255]], np.uint8)


@pytest.mark.parametrize(
    ("name", "mode"), [("a.png", "L"), ("a.png", "LA"), ("a.bmp", "RGB"), ("a.gif", "P"), ("a.tif", "CMYK")]
)
def test_eight_bits(tmp_path, name, mode):
    Image.fromarray(LEVELS).convert(mode).save(tmp_path / name)
    np.testing.assert_allclose(read_image(tmp_path / name), LEVELS / 255, atol=1e-6)


@pytest.mark.parametrize(("name", "kind"), [("a.png", "<u2"), ("a.tif", ">u2"), ("a.pgm", "<u2"), ("a.tif", "<f4")])
def test_deep_grey_keeps_its_steps(tmp_path, name, kind):
    deep = np.array([[0, 1, 300], [301, 4000, 4095]])
    Image.fromarray(deep.astype(kind)).save(tmp_path / name)
    np.testing.assert_allclose(read_image(tmp_path / name), deep / 4095, atol=1e-6)


def write_tiff(path, row, white_is_zero, is_packed):
    """One row of grey pixels, in the byte order of its dtype."""
    order = ">" if row.dtype.byteorder == ">" else "<"
    data = zlib.compress(row.tobytes()) if is_packed else row.tobytes()
    tags = {256: len(row), 257: 1, 258: 8 * row.itemsize, 259: 8 if is_packed else 1, 262: int(not white_is_zero)}
    tags |= {273: 8 + 2 + 10 * 12 + 4, 277: 1, 278: 1, 279: len(data), 339: "uif".index(row.dtype.kind) + 1}
    entries = b"".join(struct.pack(f"{order}HHIHH", tag, 3, 1, value, 0) for tag, value in tags.items())
    head = (b"MM" if order == ">" else b"II") + struct.pack(f"{order}HIH", 42, 8, len(tags))
    path.write_bytes(head + entries + bytes(4) + data)


@pytest.mark.parametrize("is_packed", [False, True])
@pytest.mark.parametrize("white_is_zero", [False, True])
@pytest.mark.parametrize("kind", ["u1", "i1", *(o + k for o in "<>" for k in ("u2", "i2", "u4", "i4", "f4", "f8"))])
def test_a_grey_tiff_is_read_rightly_or_refused(tmp_path, kind, white_is_zero, is_packed):
    ramp = np.linspace(0, 1, 8)
    least, most = (0, 1) if "f" in kind else (np.iinfo(kind).min, np.iinfo(kind).max)
    row = least + (1 - ramp if white_is_zero else ramp) * (most - least)
    write_tiff(tmp_path / "a.tif", row.astype(kind), white_is_zero, is_packed)
    is_swapped = is_packed and kind in (">i2", ">i4", ">f4")
    may_be_refused = (white_is_zero and kind != "u1") or is_swapped or kind in (">u4", "<f8", ">f8")
    try:
        assert read_image(tmp_path / "a.tif")[0] == pytest.approx(ramp, abs=0.01)
    except FileFormatError as error:  # which types it lacks depends on Pillow's version
        assert may_be_refused and "save it as PNG" in str(error)


@pytest.mark.parametrize(
    ("options", "row"),
    [
        *[({"bitdepth": bits, "transparent": 3}, [1, 2, 3]) for bits in (2, 4, 8, 16)],
        ({"bitdepth": 16, "transparent": 4000}, [1000, 2000, 4000]),
        ({"bitdepth": 16, "alpha": True}, [200, 30000, 200, 60000, 4000, 0]),
        ({"bitdepth": 16, "greyscale": False, "transparent": (601,) * 3}, [300] * 3 + [600] * 3 + [601] * 3),
    ],
)
def test_what_is_transparent_in_a_png_of_any_depth_becomes_black(tmp_path, options, row):
    with (tmp_path / "a.png").open("wb") as file:
        png.Writer(3, 1, **{"greyscale": True} | options).write(file, [row])
    assert read_image(tmp_path / "a.png")[0] == pytest.approx([0.5, 1, 0])


def test_a_tiff_is_turned_upright_once(tmp_path):
    Image.fromarray(LEVELS).save(tmp_path / "a.tif", tiffinfo={ExifTags.Base.Orientation: 3})
    np.testing.assert_allclose(read_image(tmp_path / "a.tif"), LEVELS[::-1, ::-1] / 255, atol=1e-6)


def test_colour_is_brightness_on_black(tmp_path):
    pixels = [[255, 0, 0, 255], [0, 255, 0, 255], [255, 255, 255, 255], [255, 255, 255, 0]]
    Image.fromarray(np.array([pixels], np.uint8)).save(tmp_path / "a.png")
    np.testing.assert_allclose(read_image(tmp_path / "a.png"), [[0.299, 0.587, 1, 0]], atol=1e-6)


def test_a_photograph_is_turned_upright_and_keeps_its_proportions(tmp_path):
    marks, left_is_white = Image.Exif(), np.tile(np.repeat(np.uint8([255, 0]), 32), (32, 1))
    marks[ExifTags.Base.Orientation] = 6  # a quarter turn to the right
    Image.fromarray(left_is_white).save(tmp_path / "a.jpg", exif=marks)
    image = read_image(tmp_path / "a.jpg", size=8)
    assert image.shape == (8, 4) and image[:3].min() > 0.99 and image[5:].max() < 0.01


def test_the_first_frame_is_read_with_a_warning(tmp_path):
    Image.fromarray(LEVELS).save(tmp_path / "a.tif", save_all=True, append_images=[Image.fromarray(255 - LEVELS)])
    with pytest.warns(FileFormatWarning, match="the first of its 2 pictures"):
        np.testing.assert_allclose(read_image(tmp_path / "a.tif"), LEVELS / 255, atol=1e-6)


def test_errors_name_the_file(tmp_path):
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (30, 30), np.uint8)).save(tmp_path / "whole.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "whole.png").read_bytes()[:400])
    (tmp_path / "text.png").write_text("1,2\n3,4\n")
    Image.new("L", (3, 3)).save(tmp_path / "black.png")
    Image.fromarray(np.float32([[1, np.nan]])).save(tmp_path / "nan.tif")
    causes = {
        "cut.png": "cut short",
        "text.png": "not a picture",
        "black.png": "all black",
        "nan.tif": "column 2 is nan",
    }
    for name, cause in causes.items():
        with pytest.raises(FileFormatError, match=f"{name}: .*{cause}"):
            read_image(tmp_path / name)
