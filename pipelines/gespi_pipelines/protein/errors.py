"""A residue's error: measured against an experiment, or estimated from the prediction's own PAE."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from gespi_pipelines.protein.confidence import plddt_and_pae, plddt_of
from gespi_pipelines.protein.matching import closest_alignment
from gespi_pipelines.protein.structures import Chain, read_structure
from gespi_torch.files import PathLike

_PAIRS_AT_ONCE = 2**20


def distance_errors(predicted: Any, experimental: Any) -> np.ndarray:
    """err_i = mean over j of | |p_i - p_j| - |e_i - e_j| |, for matched coordinates `[R, 3]`.

    The mean includes j = i, as in the GESPI paper's appendix on proteins. No superposition is needed.

    >>> distance_errors([[0, 0, 0], [4, 0, 0]], [[1, 1, 1], [1, 1, 11]])
    array([3., 3.])
    """
    first, second = (np.asarray(x, dtype=np.float64) for x in (predicted, experimental))
    if first.shape != second.shape or first.shape[1:] != (3,) or not len(first):
        raise ValueError(
            f"predicted and experimental have the shapes {first.shape} and {second.shape}. "
            "Give both as [R, 3], for the same residues."
        )
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        raise ValueError("predicted and experimental must be finite. Leave out residues that were not seen.")
    step = max(1, _PAIRS_AT_ONCE // len(first))
    blocks = [slice(start, start + step) for start in range(0, len(first), step)]
    return np.concatenate([abs(cdist(first[x], first) - cdist(second[x], second)).mean(1) for x in blocks])


def pae_errors(pae: Any) -> np.ndarray:
    """The GESPI paper's stand-in for the error where there is no experiment: the mean of each row of PAE.

    >>> pae_errors([[0, 2], [8, 0]])
    array([1., 4.])
    """
    pae = np.asarray(pae)
    if pae.ndim != 2 or pae.shape[0] != pae.shape[1] or not pae.size:
        raise ValueError(f"pae has shape {pae.shape}. Give a square matrix.")
    # Rounding undoes single precision, so that a mean of exactly 3 does not exceed 3.
    return pae.mean(1, dtype=np.float64).round(6)


def residue_errors(
    predicted: PathLike | None = None,
    experimental: PathLike | None = None,
    *,
    pae: PathLike | None = None,
    plddt: PathLike | None = None,
    chain: str | None = None,
    experimental_chain: str | None = None,
) -> pd.DataFrame:
    """One chain's residues, with the columns `residue`, `amino_acid`, `plddt` and `error` (angstroms).

    With `experimental` the error is `distance_errors`, and the rows are the residues that both structures
    have; `experimental_residue` then gives the experiment's numbers. With `pae` it is `pae_errors`.

    Args:
        predicted: A PDB or mmCIF file. With `pae` it may be left out, if the other files give pLDDT.
        plddt: A JSON file or Boltz's .npz to take pLDDT from, in place of the B-factors.
        chain: The predicted chain, if there are several.
        experimental_chain: By default the one that matches best.
    """
    if (experimental is None) == (pae is None):
        raise ValueError("Give either 'experimental' or 'pae': the error is taken from one of them.")
    structure = None if predicted is None else read_structure(predicted)
    if pae is not None:
        confidence, matrix = plddt_and_pae(pae, plddt, structure, chain)
        if structure is None:
            names = {"residue": [str(i + 1) for i in range(len(matrix))], "amino_acid": ["X"] * len(matrix)}
        else:
            names = residue_names(structure.one(chain))
        return pd.DataFrame({**names, "plddt": confidence, "error": pae_errors(matrix)})
    if structure is None or experimental is None:
        raise ValueError(f"{experimental} needs a prediction to be compared with. Give 'predicted'.")
    model = structure.one(chain)
    table = pd.DataFrame({**residue_names(model), "plddt": plddt_of(structure, chain, plddt)})
    alignment = closest_alignment(model, read_structure(experimental).select(experimental_chain))
    truth = alignment.experimental
    first, second = alignment.settled(f"{predicted} and chain {truth.name!r} of {experimental}: ")
    table = table.iloc[first].reset_index(drop=True)
    table["error"] = distance_errors(model.coordinates[first], truth.coordinates[second])
    table["experimental_residue"] = np.array(truth._names)[second]
    table.attrs = {"predicted_residues": len(model), "experimental_chain": truth.name}
    return table


def residue_names(chain: Chain) -> dict[str, list[str]]:
    return {"residue": chain._names, "amino_acid": list(chain.sequence)}
