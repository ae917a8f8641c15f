"""Spans of trials, each of which gets its own results, and the chunks that run across them."""

import bisect
import itertools
from collections.abc import Iterator, Sequence

from gespi_torch.studies.collect import Chunk

Span = tuple[int, int]  # the first trial, and the one after the last
Piece = tuple[range, list[Chunk]]  # trials, and their metrics at each point of a sweep


def joined(spans: Sequence[Span]) -> list[Span]:
    """Spans that touch, as one."""
    stretches: list[Span] = []
    for first, stop in spans:
        if stretches and stretches[-1][1] == first:
            stretches[-1] = stretches[-1][0], stop
        else:
            stretches.append((first, stop))
    return stretches


def cut(chunks: Iterator[Piece], spans: Sequence[Span]) -> Iterator[Piece]:
    """The same trials, in pieces that each lie within one span."""
    stops = [stop for _, stop in spans]
    for numbers, points in chunks:
        inside = stops[bisect.bisect_right(stops, numbers.start) : bisect.bisect_left(stops, numbers.stop)]
        if not inside:
            yield numbers, points
            continue
        for start, stop in itertools.pairwise([numbers.start, *inside, numbers.stop]):
            rows = slice(start - numbers.start, stop - numbers.start)
            yield numbers[rows], [{key: values[rows] for key, values in point.items()} for point in points]
