"""From a file's bytes, or an array, to an upright 8-bit RGB image, however it was saved."""

import contextlib
import hashlib
import io
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

# HEIC is listed though Pillow cannot read it, so that a phone's photographs are named and not passed over.
SUFFIXES = frozenset((
    ".apng", ".avif", ".bmp", ".gif", ".heic", ".heif", ".jfif", ".jp2", ".jpe", ".jpeg",
    ".jpg", ".mpo", ".pbm", ".pgm", ".png", ".pnm", ".ppm", ".tif", ".tiff", ".webp",
))  # fmt: skip
# Pillow goes by content, and would hand PostScript under any name to Ghostscript.
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "JPEG2000", "AVIF")
_WIDE_COLOUR = re.compile(r"(RGB|RGBA|RGBX);16([BLN])")
_ROUNDING = 1e-3  # by which resized floats may pass 0 and 1


@dataclass(frozen=True)
class Decoded:
    image: Image.Image
    bits: int | None = None  # how many of a wide image's 16 are in use, if its depth was not stated


def has_image_suffix(name: str) -> bool:
    _, dot, suffix = name.strip().rpartition(".")
    return bool(dot) and f".{suffix.lower()}" in SUFFIXES


def fetched(given: Any) -> bytes | Image.Image | np.ndarray:
    """A file's bytes in place of its path."""
    if not isinstance(given, str | os.PathLike):
        return given
    try:
        if not Path(given).is_file():
            raise ValueError("there is no such file")
        return Path(given).read_bytes()
    except OSError as error:
        raise ValueError(error.strerror or str(error)) from None


def content_digest(content: bytes | Image.Image | np.ndarray) -> bytes:
    if isinstance(content, bytes):
        return hashlib.sha256(content).digest()
    if isinstance(content, Image.Image) and content.mode in ("P", "PA"):
        content = content.convert("RGBA")  # its numbers mean nothing without the palette
    values = np.ascontiguousarray(content)
    digest = hashlib.sha256(f"{values.dtype} {values.shape}".encode())
    digest.update(values.data)
    return digest.digest()


def decode(content: bytes | Image.Image | np.ndarray, bit_depth: int | None = None) -> Decoded:
    """Any fault is a ValueError that gives the reason alone."""
    try:
        if isinstance(content, bytes):
            return _of_file(content, bit_depth)
        if isinstance(content, Image.Image):
            return _as_rgb(content.copy(), bit_depth)
        return _of_array(content, bit_depth)
    except UnidentifiedImageError:
        raise ValueError(f"it is none of {', '.join(_FORMATS)}") from None
    except Exception as error:  # Pillow's decoders raise many kinds
        raise ValueError(str(error) or type(error).__name__) from None


def _open(content: bytes) -> Any:
    Image.init()
    return Image.open(io.BytesIO(content), formats=[name for name in _FORMATS if name in Image.OPEN])


def _of_file(content: bytes, bit_depth: int | None) -> Decoded:
    image = _open(content)
    is_wide_colour = any(_WIDE_COLOUR.fullmatch(_raw_mode(tile)) for tile in image.tile)
    image.load()
    if not is_wide_colour:
        return _as_rgb(image, bit_depth)
    # Of 16-bit colour Pillow keeps the high bytes. Told the other byte order, it gives the low ones.
    high = np.array(image)
    if bit_depth is None and high[..., :3].max() >= 128:
        return _as_rgb(image, None)
    swapped = _open(content)
    swapped.tile = [_other_byte_order(tile) for tile in swapped.tile]
    values = high[..., :3].astype(np.uint16) << 8 | np.asarray(swapped)[..., :3]
    if bit_depth is None:
        return Decoded(_as_rgb(image, None).image, int(values.max()).bit_length())
    high[..., :3] = _eight_bits(values, 2**bit_depth - 1)
    image.frombytes(high.tobytes())
    return _as_rgb(image, None)


def _raw_mode(tile: Any) -> str:
    return str(tile.args[0] if isinstance(tile.args, tuple) and tile.args else tile.args)


def _other_byte_order(tile: Any) -> Any:
    colours, order = _raw_mode(tile).split(";16")
    is_little = order == "L" or (order == "N" and sys.byteorder == "little")
    mode = f"{colours};16{'B' if is_little else 'L'}"
    return tile._replace(args=(mode, *tile.args[1:]) if isinstance(tile.args, tuple) else mode)


def _as_rgb(image: Image.Image, bit_depth: int | None) -> Decoded:
    """Turned as its EXIF tag says, in place, with transparent parts on white."""
    # Pillow turns the image and then rewrites its tags, which fails on some cameras' odd ones.
    with contextlib.suppress(Exception):
        ImageOps.exif_transpose(image, in_place=True)
    if image.mode.startswith(("I", "F")):  # Pillow's own conversion clips at 255, which turns these white
        return _of_array(np.asarray(image)[..., None], bit_depth)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return Decoded(image if image.mode == "RGB" else image.convert("RGB"))


def _of_array(values: np.ndarray, bit_depth: int | None) -> Decoded:
    values, bits = _channels_last(values), None
    if values.dtype.kind in "fb" and (bit_depth is None or values.dtype.kind == "b"):
        values = _eight_bits(values, 1)
    elif values.dtype != np.uint8:
        bits = int(values.max()).bit_length() if bit_depth is None else None
        values = _eight_bits(values, 2 ** (bit_depth or 16) - 1)
    return Decoded(_as_rgb(Image.fromarray(values), None).image, bits)


def _channels_last(values: np.ndarray) -> np.ndarray:
    """`[height, width]` for grey, or `[height, width, channels]`."""
    if values.ndim == 2:
        return values
    if values.ndim == 3 and values.shape[2] == 1:
        return values[..., 0]
    first, last = (values.ndim == 3 and values.shape[axis] in (1, 3, 4) for axis in (0, -1))
    if first == last:
        fault = "could have its channels first or last" if first else "is no image's"
        raise ValueError(f"its shape {values.shape} {fault}")
    return values if last else _channels_last(np.moveaxis(values, 0, -1))


def _eight_bits(values: np.ndarray, white: int) -> np.ndarray:
    if not -_ROUNDING <= values.min() <= values.max() <= white + _ROUNDING:
        raise ValueError(
            f"its values run from {values.min()} to {values.max()}, not within 0 to {white} "
            "(--bit-depth says what white is)"
        )
    return np.rint(values.clip(0, white) * np.float32(255 / white)).astype(np.uint8)
