"""How large a study file's sizes may be. Importing this loads no torch, so a refusal comes at once."""

from collections.abc import Iterator
from dataclasses import dataclass

from gespi_torch.runs import settings

FILE_BYTES = 2**18
DEPTH = 5
POINTS = 1000
ROWS = 500_000
TRIALS = 10**15
BLOCKS = 1_000_000
KEPT_BYTES = 2**36
BLOCK_BYTES = 2**30

_BINOMIAL_ITEMS = 10**9
_ITEMS = 10**8
_ITEMS_BEYOND_A_POOL = 10**7  # where the size of an input does not bound them
_PERMUTATIONS = 10**7
_PERMUTED_POINTS = 10**10  # a bit each
_FAMILY = 10**6
_SPI_ITEMS = 10**4  # its ranks take n whole numbers of about n digits


@dataclass(frozen=True)
class Size:
    """A key or a formula of keys, with the key whose line a refusal points to."""

    name: str
    value: int
    most: int
    key: str

    def refusal(self) -> str:
        return f"{self.name} is {self.value:,}, and the limit is {self.most:,}. Lower {self.key}."


def too_large(run: settings.RunSettings, point: settings.Point) -> Size | None:
    """The first size that passes its limit."""
    sizes = [*_of_run(run), *_of_point(point)]
    return next((size for size in sizes if size.value > size.most), None)


def _of_keys(table: settings.Table, most: int, *keys: str) -> Iterator[Size]:
    for key in keys:
        yield Size(key, getattr(table, key, None) or 0, most, key)


def _of_run(run: settings.RunSettings) -> Iterator[Size]:
    yield from _of_keys(run, TRIALS, "trials")
    if run.block_size is not None:
        blocks = -(-run.trials // run.block_size)
        yield Size("the number of blocks, trials / block_size,", blocks, BLOCKS, "trials")


def _of_point(point: settings.Point) -> Iterator[Size]:
    if isinstance(point, settings.Python):
        return
    items = point.n + point.n_synthetic
    larger = "n" if point.n > point.n_synthetic else "n_synthetic"
    if not isinstance(point, settings.Pooled):
        yield Size("n + n_synthetic", items, _BINOMIAL_ITEMS, larger)
        return
    beyond_a_pool = point.replace or isinstance(point, settings.Risk)
    yield from _of_keys(
        point, _ITEMS_BEYOND_A_POOL if beyond_a_pool else _ITEMS, "n", "n_synthetic", "n_test"
    )
    yield from _of_keys(point, _FAMILY, "batch_size", "k")
    if isinstance(point, settings.Conformal) and point.spi:
        yield Size("n, with spi = true,", point.n, _SPI_ITEMS, "n")
    if isinstance(point, settings.WinRate):
        yield Size("inner * (n + n_synthetic)", point.inner * items, _ITEMS, "inner")
    if isinstance(point, settings.Permutation):
        yield from _of_keys(point, _PERMUTATIONS, "permutations")
        permuted = point.permutations * 2 * items
        yield Size("permutations * 2 * (n + n_synthetic)", permuted, _PERMUTED_POINTS, "permutations")
