"""What a conformal trial draws, and what is asked of the draw."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from gespi_torch.core.tensors import ratio


@dataclass(frozen=True)
class Design:
    """The sizes drawn from each group. With an `n_test` of 0, a trial is judged on the pool."""

    n: int
    n_synthetic: int
    n_test: int
    replace: bool

    @property
    def counts_pool(self) -> bool:
        """Whether a share needs a count over the whole pool."""
        return not self.n_test

    @property
    def counts_places(self) -> bool:
        """Whether it needs one over the places drawn: the test items, or those that leave the pool."""
        return bool(self.n_test) or not self.replace

    def share(self, of_pool: Tensor, of_places: Tensor, sizes: Tensor) -> Tensor:
        """The mean over the items judged on. A count that is not needed may be anything."""
        if self.n_test:
            return ratio(of_places, self.n_test)
        if self.replace:
            return ratio(of_pool, sizes)
        return ratio(of_pool - of_places, sizes - self.n)


class Window(NamedTuple):
    """The `first`-th to `last`-th smallest synthetic scores, from 1: all that any rank can fall on."""

    first: int
    last: int


class Rank(NamedTuple):
    """The `rank`-th smallest of the "real", "synthetic" or "pooled" draw; infinite past either end."""

    data: str
    rank: int
