"""Two methods on the same draws, from their tallies."""

import math
from collections.abc import Mapping

from gespi_torch.studies.collect import Key, partners_of
from gespi_torch.studies.moments import Comparison, compared
from gespi_torch.studies.tally import Tally


def partners(tallies: Mapping[Key, Tally]) -> dict[Key, Key]:
    """The method that each was paired with."""
    return partners_of({key: tally.shape for key, tally in tallies.items()})


def comparisons(tallies: Mapping[Key, Tally], first: Key, second: Key) -> list[Comparison] | None:
    """One for each group, or None if neither tally holds its products with the other."""
    x, y, partner = tallies[first], tallies[second], partners(tallies)
    if x.powers and partner[first] == second:
        return [_in_group(x, y, x, group) for group in x.groups]
    if y.powers and partner[second] == first:
        return [_in_group(x, y, y, group) for group in x.groups]
    return None


def _in_group(x: Tally, y: Tally, paired: Tally, group: int) -> Comparison:
    """`paired` is the one of the two that holds their products."""
    first, second = x.moments(group), y.moments(group)
    if first is None or second is None:
        return Comparison(x.mean(group) - y.mean(group), math.nan, math.nan, math.nan)
    products = paired.products(group)
    return compared(first, second, products if paired is x else products.swapped())
