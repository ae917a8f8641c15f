"""Where a chain's residues lie among the entries of a pLDDT or a PAE: one rule for each way to count."""

from collections.abc import Callable
from dataclasses import dataclass

import gemmi
import numpy as np

from gespi_pipelines.protein.structures import Chain, Structure

Layout = Callable[[str, int, Structure, Chain], np.ndarray]
"""From the start of a message ("x.json has a PAE") and the number of entries, to a position a residue."""


def residues(has: str, size: int, structure: Structure, chain: Chain) -> np.ndarray:
    """An entry for each amino acid, chain after chain."""
    lengths = [len(x) for x in structure.chains.values()]
    if size != sum(lengths):
        raise wrong_size(f"{has} for {size} residues", structure.path, sum(lengths))
    start = sum(lengths[: list(structure.chains).index(chain.name)])
    return start + np.arange(len(chain))


def atoms(has: str, size: int, structure: Structure, chain: Chain) -> np.ndarray:
    """An entry for each atom. A residue takes its alpha carbon's."""
    count = structure.model.count_atom_sites()
    if size != count:
        raise wrong_size(f"{has} for {size} atoms", structure.path, count)
    return chain._atoms


@dataclass(frozen=True, eq=False)
class ListedTokens:
    """AlphaFold 3's: a token for each standard residue, but for each atom of a ligand or modified residue."""

    chains: np.ndarray
    numbers: np.ndarray

    def __call__(self, has: str, size: int, structure: Structure, chain: Chain) -> np.ndarray:
        if not self.chains.shape == self.numbers.shape == (size,):
            raise wrong_size(f"{has} for {size} tokens", "its list of tokens", self.chains.size)
        own = np.flatnonzero(self.chains == chain.name)
        found, starts, counts = np.unique(self.numbers[own], return_index=True, return_counts=True)
        if not np.array_equal(found, chain.numbers):
            what = f"{has} for {len(found)} residues of chain {chain.name!r}, by their numbers"
            raise wrong_size(what, structure.path, len(chain))
        return own[starts + np.minimum(chain._offsets, counts - 1)]


def boltz_tokens(has: str, size: int, structure: Structure, chain: Chain) -> np.ndarray:
    """A token for each amino acid or nucleotide and for each atom of a ligand, in the structure's order.

    A modified residue is one token in Boltz-2, and one an atom in Boltz-1. The size tells which.
    """
    versions = [_token_of_each_atom(structure.model, split_modified=x) for x in (False, True)]
    for tokens in versions:
        if tokens[-1] + 1 == size:
            return tokens[chain._atoms]
    raise wrong_size(f"{has} for {size} residues and ligand atoms", structure.path, versions[0][-1] + 1)


def _token_of_each_atom(model: gemmi.Model, *, split_modified: bool) -> np.ndarray:
    starts_a_token = []
    for chain in model:
        # In a PDB file, gemmi takes all that a TER line follows for a polymer.
        has_polymer = any(residue.het_flag != "H" for residue in chain)
        for residue in chain:
            is_in_polymer = has_polymer and residue.entity_type == gemmi.EntityType.Polymer
            is_ligand = residue.het_flag == "H" and not is_in_polymer
            known = gemmi.find_tabulated_residue(residue.name)
            is_standard = known is not None and known.is_standard()
            is_split = is_ligand or (split_modified and not is_standard)
            starts_a_token += [True] + [is_split] * (len(residue) - 1)
    return np.cumsum(starts_a_token) - 1


def wrong_size(has: str, other: object, count: int) -> ValueError:
    return ValueError(f"{has}, but {other} has {count}. Give the files of one prediction.")
