import numpy as np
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
