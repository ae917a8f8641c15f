"""Whether a structure's B column is pLDDT: by its producer's marks, or else by how the values behave."""

import numpy as np
from scipy.spatial import KDTree

from gespi_pipelines.protein.producers import DECLARATION
from gespi_pipelines.protein.structures import Chain, Structure

_FLAT_CHAIN = 10  # fewer residues may share one rounded pLDDT
_LEAST_QUARTILE, _LEAST_MEDIAN = 10, 15  # even a disordered chain's pLDDT lies mostly above 20
_NEIGHBOURHOOD, _BURIED = 10.0, 16  # angstroms, and more alpha carbons than a lone helix has within them
_FOLDED_RESIDUES, _SIDE_CHAINS = 50, 20  # the fewest that a trend is judged on
_NOT_SIDE_CHAIN = {"N", "CA", "C", "O", "OXT", "CB"}


def require_plddt(structure: Structure, chains: list[Chain]) -> None:
    """Refuses unless the B-factors of these chains can be taken for pLDDT."""
    path, producer = structure.path, structure.producer
    if producer is not None and producer.instead is not None:
        raise ValueError(
            f"{path} is {producer.name}, so its B-factors are {producer.instead}, not pLDDT. "
            "Give a prediction that has pLDDT, or a file of it as 'plddt'."
        )
    values = np.concatenate([x.b_factors for x in structure.chains.values()])
    if len(values) > 1 and np.ptp(values) == 0:
        raise _flat(structure, "every residue", values[0])
    if producer is not None:
        return
    for chain in chains:
        if len(chain) >= _FLAT_CHAIN and np.ptp(chain.b_factors) == 0:
            raise _flat(structure, f"all of chain {chain.name!r}", chain.b_factors[0])
    if doubt := _too_low(values) or _lowest_in_the_core(structure, values) or _rising_outwards(structure):
        remark = "#" if structure.suffix == ".cif" else "REMARK"
        raise ValueError(
            f"{path} has B-factors between {values.min():g} and {values.max():g} that are not like pLDDT: "
            f"{doubt}. Give a file of pLDDT as 'plddt' or, if they are pLDDT after all, "
            f"add the first line '{remark} {DECLARATION}'."
        )


def _flat(structure: Structure, where: str, value: float) -> ValueError:
    return ValueError(
        f"{structure.path} has no pLDDT: the B-factors are {value:g} for {where}, which is a placeholder. "
        "Give the prediction as it was written, or a file of its pLDDT as 'plddt'."
    )


def _too_low(values: np.ndarray) -> str | None:
    percent = 100 * values if values.max() <= 1 else values
    quartile, median = np.percentile(percent, [25, 50])
    if quartile < _LEAST_QUARTILE or median < _LEAST_MEDIAN:
        return "so many are so low that they may be error estimates in angstroms, or an experiment's"
    return None


def _lowest_in_the_core(structure: Structure, values: np.ndarray) -> str | None:
    """Confidence is highest where a residue is buried. Errors and displacements are lowest there."""
    # Most of an ordinary prediction lies above 50, and a trend alone is not enough to refuse it.
    if len(values) < _FOLDED_RESIDUES or np.median(values) >= 50:
        return None
    carbons = np.concatenate([x.coordinates for x in structure.chains.values()])
    neighbours = KDTree(carbons).query_ball_point(carbons, _NEIGHBOURHOOD, return_length=True)
    if neighbours.max() < _BURIED or np.ptp(neighbours) == 0:
        return None
    ranks = np.searchsorted(np.sort(values), values)
    if np.corrcoef(neighbours, ranks)[0, 1] < -0.35:
        return "they are lowest in the protein's core, as error estimates and an experiment's B-factors are"
    return None


def _rising_outwards(structure: Structure) -> str | None:
    """Along a side chain pLDDT stays the same or falls. Displacements grow."""
    rises = []
    for chain in structure.model:
        for residue in chain:
            carbon = residue.find_atom("CA", "*")
            outer = [x.b_iso for x in residue if x.name not in _NOT_SIDE_CHAIN and not x.is_hydrogen()]
            if carbon is not None and outer:
                rises.append(sum(outer) / len(outer) > carbon.b_iso + 0.001)
    if len(rises) >= _SIDE_CHAINS and np.mean(rises) > 0.75:
        return "they grow along the side chains, as an experiment's B-factors do"
    return None
