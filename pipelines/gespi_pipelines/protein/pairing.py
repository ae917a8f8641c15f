"""The best local alignments of two chains: Smith and Waterman's, with gaps priced by what the files show.

In a repeat, such as collagen's, many alignments explain the letters equally well, and only the numbering
can choose. So a step that both numberings agree on is free, however many residues it passes over.
Libraries price a gap by its length or its place, but not by that, which is why the recurrence is here.
A gap's price does not grow with its length, since whole domains may be missing.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from gespi_pipelines.protein.structures import Chain

MOST_CELLS = 200_000_000
"""The product of the two lengths. The table of scores takes 4 bytes a cell."""

_MATCH, _MISMATCH = 4, -5
_GAP = 21
_GAP_AT_A_BREAK = 10  # residues are missing there, but not as many as the numbers say
_AGAINST_THE_NUMBERS = 1  # a skipped number with no residue missing, or the reverse
_LONGEST_BOND = 4.3  # angstroms between bonded alpha carbons, which are 3.8 apart
_LONGEST_STEP = 10_000  # a PDB file's numbers end there
_NEVER = -(2**30)


@dataclass(frozen=True)
class _Side:
    """One chain, a residue an entry.

    Attributes:
        labels: A pair with equal labels breaks a tie.
        ranks: The numbering made increasing: an insertion code or a fresh start counts as one step.
        gaps: The price of leaving out residues of the other chain before each residue, and after the last.
    """

    letters: np.ndarray
    labels: np.ndarray
    ranks: np.ndarray
    gaps: np.ndarray

    def backwards(self) -> "_Side":
        letters, labels, ranks, gaps = (getattr(self, x.name)[::-1].copy() for x in fields(self))
        return _Side(letters, labels, ranks[0] - ranks, gaps)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Every pair of positions that lies on a best alignment. Where several tie, a position may come twice.

    Attributes:
        worth: The score of one such alignment, counted in identical pairs.
    """

    predicted: np.ndarray
    experimental: np.ndarray
    worth: float


def pair_residues(predicted: Chain, experimental: Chain) -> Pairs:
    """The best alignments, unless they slide a repeat off equal numbers only to pair more of it.

    That happens where each chain has residues that the other lacks. The slide is believed if it accounts
    for the whole experiment: as a copy of the prediction, or by one shift of the numbers.
    """
    best = best_pairs(predicted, experimental)
    across, down = _side(predicted), _experimental_side(experimental)
    shifts = across.ranks[best.predicted] - down.ranks[best.experimental]
    is_one_shift = len(experimental) in np.unique(shifts, return_counts=True)[1]
    if is_one_shift or predicted.sequence == experimental.sequence:
        return best
    _, first, second = np.intersect1d(across.labels, down.labels, return_indices=True)
    if 2 * len(first) < min(len(predicted), len(experimental)):
        return best
    has_moved = across.labels[best.predicted] != down.labels[best.experimental]
    is_slid = np.isin(best.experimental[has_moved], second).any()
    mutations = (across.letters[first] != down.letters[second]).sum()
    differs = across.letters[best.predicted] != down.letters[best.experimental]
    if is_slid and mutations <= len(np.unique(best.experimental[differs])):
        order = np.argsort(second)
        return Pairs(first[order], second[order], len(first) - mutations)
    return best


def best_pairs(predicted: Chain, experimental: Chain) -> Pairs:
    if len(predicted) * len(experimental) > MOST_CELLS:
        raise ValueError(
            f"chains of {len(predicted):,} and {len(experimental):,} residues are too long to align: the "
            f"limit on their product is {MOST_CELLS:,}. Cut the prediction down to the part that was seen."
        )
    across, down = _side(predicted), _experimental_side(experimental)
    # One point of the score outweighs all the equal labels together.
    unit = min(len(predicted), len(experimental)) + 1
    ending_at = np.empty((len(experimental), len(predicted)), np.int32)
    for row, (before, own) in enumerate(_rows(across, down, unit)):
        ending_at[row] = before + own
    best = max(ending_at.max(), 1)
    partners = []
    backwards = _rows(across.backwards(), down.backwards(), unit)
    for ending, (after, _) in zip(ending_at[::-1], backwards, strict=True):
        partners.append(np.flatnonzero(ending + after[::-1] == best))
    partners.reverse()
    counts = [len(x) for x in partners]
    rows = np.repeat(np.arange(len(experimental)), counts)
    return Pairs(np.concatenate(partners), rows, best // unit / _MATCH)


def _rows(across: _Side, down: _Side, unit: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each residue of `down` and all of `across`: the best score before that pair, and the pair's own."""
    size = len(across.letters)
    letter_scores = {
        letter: np.where(across.letters == letter, _MATCH * unit, _MISMATCH * unit).astype(np.int32)
        for letter in np.unique(down.letters)
    }
    # The best scores so far of the alignments that end in the row above, in each column, and at each
    # difference between the two numberings.
    above = np.full(size, _NEVER, np.int32)
    by_column = above.copy()
    by_shift = np.full(across.ranks[-1] + down.ranks[-1] + 1, _NEVER, np.int32)
    gaps_across = (across.gaps[1:-1] * unit).astype(np.int32)
    for row, letter in enumerate(down.letters):
        shifts = across.ranks + (down.ranks[-1] - down.ranks[row])
        before = np.maximum(by_shift[shifts], 0)  # as both numberings say, or a fresh start
        next_in_both = above[:-1] - _AGAINST_THE_NUMBERS * unit
        passing_rows = by_column[:-1] - gaps_across
        from_above = above[:-1] - int(down.gaps[row]) * unit
        from_any_row = by_column[:-1] - 2 * _GAP * unit
        passing_columns = np.maximum.accumulate(np.maximum(from_above, from_any_row))
        for way in (next_in_both, passing_rows, passing_columns):
            np.maximum(before[1:], way, out=before[1:])
        own = letter_scores[letter] + (across.labels == down.labels[row])
        yield before, own
        above = before + own
        by_shift[shifts] = above
        np.maximum(by_column, above, out=by_column)


def _side(chain: Chain) -> _Side:
    letters = np.frombuffer(chain.sequence.encode(), np.uint8)
    codes = np.array([ord(code or " ") for code in chain.insertions])
    steps = np.diff(chain.numbers).clip(1, _LONGEST_STEP)
    ranks = np.concatenate([[0], np.cumsum(steps)])
    return _Side(letters, 128 * chain.numbers + codes, ranks, np.full(len(chain) + 1, _GAP))


def _experimental_side(chain: Chain) -> _Side:
    """Gaps are cheap where the chain is broken. A prediction's stretched bonds mean nothing of the kind."""
    side = _side(chain)
    is_broken = np.linalg.norm(np.diff(chain.coordinates, axis=0), axis=1) > _LONGEST_BOND
    if _was_renumbered(chain, is_broken):
        at_breaks, labels = np.zeros(len(is_broken), int), np.full(len(chain), _NEVER)
    else:
        at_breaks = np.where(np.diff(side.ranks) > 1, _GAP_AT_A_BREAK, _AGAINST_THE_NUMBERS)
        labels = side.labels
    gaps = np.pad(np.where(is_broken, at_breaks, _GAP), 1, constant_values=_GAP)
    return _Side(side.letters, labels, side.ranks, gaps)


def _was_renumbered(chain: Chain, is_broken: np.ndarray) -> bool:
    """Numbered 1, 2, 3 straight across the breaks of a sound chain. Such numbers settle nothing."""
    counts_up = np.array_equal(chain.numbers, np.arange(1, len(chain) + 1))
    return counts_up and 0 < is_broken.sum() <= len(chain) / 10
