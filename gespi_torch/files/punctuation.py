"""Counting the commas, brackets or lines of a text, to know its size before it is parsed."""

from collections.abc import Iterator

import numpy as np

from gespi_torch.files.sources import Source

_BLOCK = 1 << 18


def running_counts(source: Source, marks: bytes, *, escape: bytes = b"") -> Iterator[list[int]]:
    """After each block, how often each mark has occurred outside double quotes."""
    counts = [0] * len(marks)
    is_within = False
    with source.open() as stream:
        while block := stream.read(_BLOCK):
            if escape and escape in block:
                block = block.replace(2 * escape, b"")
                block += stream.read(1) if block.endswith(escape) else b""
                block = block.replace(2 * escape, b"").replace(escape + b'"', b"")
            text = np.frombuffer(block + bytes(64 - len(block) % 64), np.uint8)
            within = _running_parity(_bits(text, ord('"')), is_within)
            is_within = bool(within[-1] >> 63)
            for i, mark in enumerate(marks):
                counts[i] += int(np.bitwise_count(_bits(text, mark) & ~within).sum())
            yield counts


def _bits(text: np.ndarray, mark: int) -> np.ndarray:
    """Where the mark is, at 64 places a word."""
    return np.packbits(text == mark, bitorder="little").view("<u8")


def _running_parity(bits: np.ndarray, is_odd: bool) -> np.ndarray:
    """Set where an odd number of bits is set up to there: first within each word, then across words."""
    for shift in (1, 2, 4, 8, 16, 32):
        bits = bits ^ (bits << shift)
    before = np.logical_xor.accumulate(np.r_[is_odd, bits[:-1] >> 63 == 1])
    return np.where(before, ~bits, bits)
