"""Pairing the residues of a prediction with those of an experiment, or saying why they cannot be."""

import logging
from dataclasses import dataclass

import numpy as np

from gespi_pipelines.protein.chimerax import ranges
from gespi_pipelines.protein.pairing import Pairs, pair_residues
from gespi_pipelines.protein.structures import Chain

LEAST_IDENTITY, LEAST_COVERAGE, MOST_UNSETTLED = 0.9, 0.5, 0.1


@dataclass(frozen=True, eq=False)
class Alignment:
    predicted: Chain
    experimental: Chain
    pairs: Pairs

    @property
    def paired(self) -> int:
        return _residues_among(self.pairs.predicted, self.pairs.experimental)

    @property
    def identical(self) -> int:
        first, second = self.pairs.predicted, self.pairs.experimental
        same = (
            np.array(list(self.predicted.sequence))[first]
            == np.array(list(self.experimental.sequence))[second]
        )
        return _residues_among(first[same], second[same])

    def settled(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The pairs that have no rival. `name` begins any message."""
        self._require_one_protein(name)
        first, second = self.pairs.predicted, self.pairs.experimental
        is_sure = _occurs_once(first) & _occurs_once(second)
        if is_sure.all():
            return first, second
        places = self.experimental._places.get(self.predicted.sequence)
        if places is not None:
            return places, np.arange(len(places))
        unsure = np.array(self.experimental._names)[np.unique(second[~is_sure])]
        problem = (
            f"{name}the experimental residues {', '.join(ranges(unsure.tolist())):.200} can be paired with "
            "the prediction in several ways, and the numbering does not say which"
        )
        if is_sure.sum() < (1 - MOST_UNSETTLED) * self.paired:
            raise ValueError(f"{problem}. Number the experiment's residues as the prediction's are.")
        logging.getLogger("gespi_torch").warning(f"{problem}. They are left out.")
        return first[is_sure], second[is_sure]

    def _require_one_protein(self, name: str) -> None:
        predicted, experimental = len(self.predicted), len(self.experimental)
        is_alike = self.identical >= LEAST_IDENTITY * self.paired
        is_long = self.paired >= max(2, LEAST_COVERAGE * min(predicted, experimental))
        # Short matches by chance may tie, or be strung together by gaps.
        is_one_piece = self.pairs.worth > self.paired / 2
        if not (is_alike and is_long and is_one_piece):
            scattered = " in scattered pieces" if is_alike and is_long else ""
            raise ValueError(
                f"{name}the sequences do not match: the best alignment pairs {self.paired} residues"
                f"{scattered}, {self.identical} of them identical, out of {predicted} predicted and "
                f"{experimental} experimental. Give two structures of one protein."
            )


def match_residues(predicted: Chain, experimental: Chain) -> tuple[np.ndarray, np.ndarray]:
    """The positions in each chain of the residues that they share.

    The sequences are aligned with gap penalties, and the numbering settles repeats. Ends that differ, such
    as tags, are left out; point mutations stay. Chains are refused unless the pairs are 90% identical and
    cover half of the shorter one. Residues that still fit several places are left out with a warning, or
    refused if they are more than a tenth.
    """
    return closest_alignment(predicted, [experimental]).settled("")


def closest_alignment(predicted: Chain, candidates: list[Chain]) -> Alignment:
    """With the first of the chains that shares most residues with the prediction."""
    alignments = (Alignment(predicted, chain, pair_residues(predicted, chain)) for chain in candidates)
    return max(alignments, key=lambda alignment: alignment.identical)


def _residues_among(first: np.ndarray, second: np.ndarray) -> int:
    return min(len(np.unique(first)), len(np.unique(second)))


def _occurs_once(positions: np.ndarray) -> np.ndarray:
    return np.bincount(positions)[positions] == 1
