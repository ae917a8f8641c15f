import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from gespi_pipelines.clip import score_images
from gespi_pipelines.images import find_images
from gespi_pipelines.images.decode import decode, fetched
from tests.pipelines.images import tiny

COLOURS = np.random.default_rng(0).integers(0, 256, (6, 9, 3), dtype=np.uint8)
GREYS = COLOURS[..., 0]


def read_image(path, bit_depth=None):
    return decode(fetched(path), bit_depth).image


def round_trip(path, image, **options):
    image.save(path, **options)
    read = read_image(path)
    assert read.mode == "RGB"
    return np.asarray(read)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("a.png", GREYS),
        ("a.png", GREYS.astype(np.uint16) * 257),
        ("a.tif", GREYS.astype(np.uint16) * 257),
        ("a.tif", (GREYS.astype(np.uint16) * 257).astype(">u2")),
        ("a.pgm", GREYS.astype(np.uint16) * 257),
        ("a.tif", GREYS.astype(np.float32) / 255),
    ],
)
def test_grey_of_any_depth_gives_the_same_pixels(tmp_path, name, values):
    assert (round_trip(tmp_path / name, Image.fromarray(values)) == GREYS[..., None]).all()


@pytest.mark.parametrize(("name", "mode"), [("a.tif", "CMYK"), ("a.png", "RGBA"), ("a.bmp", "RGB")])
def test_colour_in_any_mode_gives_the_same_pixels(tmp_path, name, mode):
    assert (round_trip(tmp_path / name, Image.fromarray(COLOURS).convert(mode)) == COLOURS).all()


def test_a_cmyk_jpeg_is_not_inverted(tmp_path):
    read = round_trip(tmp_path / "a.jpg", Image.new("RGB", (8, 8), (200, 30, 90)).convert("CMYK"))
    assert np.abs(read - np.array([200, 30, 90])).max() <= 3


def test_what_is_transparent_is_white(tmp_path):
    assert (round_trip(tmp_path / "a.png", Image.new("RGBA", (2, 2), (9, 9, 9, 0))) == 255).all()
    assert (round_trip(tmp_path / "b.png", Image.new("LA", (2, 2), (9, 0))) == 255).all()
    assert (round_trip(tmp_path / "c.png", Image.new("P", (2, 2), 0), transparency=0) == 255).all()


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize(("orientation", "turns"), [(6, 1), (3, 2), (8, 3)])
def test_exif_rotation_is_undone(tmp_path, name, orientation, turns):
    exif = Image.Exif()
    exif[0x0112] = orientation
    assert (
        round_trip(tmp_path / name, Image.fromarray(np.rot90(COLOURS, turns)), exif=exif) == COLOURS
    ).all()


def test_faults_give_their_reason(tmp_path):
    Image.fromarray(COLOURS).resize((90, 60)).save(path := tmp_path / "a.jpg")
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(ValueError, match="truncated"):
        read_image(path)
    path.write_bytes(b"")
    with pytest.raises(ValueError, match="none of JPEG, PNG"):
        read_image(path)
    with pytest.raises(ValueError, match="no such file"):
        read_image(tmp_path / "b.jpg")
    with pytest.raises(ValueError, match="not within 0 to 1"):
        round_trip(tmp_path / "c.tif", Image.fromarray(GREYS.astype(np.float32)))


def save_wide(path, values):
    """Pillow writes no 16-bit colour."""
    if values.ndim == 2:
        return Image.fromarray(values).save(path)
    header = struct.pack(">2I5B", values.shape[1], len(values), 16, 2, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in values))
    chunks = (b"IHDR" + header, b"IDAT" + rows, b"IEND")
    framed = (struct.pack(">I", len(x) - 4) + x + struct.pack(">I", zlib.crc32(x)) for x in chunks)
    return path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


@pytest.mark.parametrize(
    ("name", "colours", "dtype", "depth"),
    [("a.png", GREYS, np.uint16, 10), ("a.tif", GREYS, np.int32, 8), ("a.png", COLOURS, np.uint16, 12)],
)
def test_few_bits_in_a_wide_file_are_scaled_as_stated_or_named(tmp_path, caplog, name, colours, dtype, depth):
    save_wide(path := tmp_path / name, np.rint(colours / 255 * (2**depth - 1)).astype(dtype))
    assert (np.asarray(read_image(path, depth)) == np.atleast_3d(colours)).all()
    stated = score_images(find_images(path, bit_depth=depth), tiny.model_of("timm"))
    assert stated.provenance["bit depth"] == depth
    assert "--bit-depth" not in caplog.text
    score_images(path, tiny.model_of("timm"))
    assert f"give --bit-depth {depth}" in caplog.text
    with pytest.raises(ValueError, match="not within 0 to 127"):
        read_image(path, 7)
