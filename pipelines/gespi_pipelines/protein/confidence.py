"""A prediction's pLDDT and predicted aligned error (PAE), from its structure and the files beside it."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np

from gespi_pipelines.protein import entries
from gespi_pipelines.protein.b_column import require_plddt
from gespi_pipelines.protein.confidence_files import (
    PAE_KEYS,
    PLDDT_KEYS,
    TOKEN_KEYS,
    Confidence,
    Values,
    read_confidence,
    unknown_layout,
)
from gespi_pipelines.protein.structures import Structure, read_structure
from gespi_torch.files import PathLike


def as_plddt(name: PathLike, values: Any) -> np.ndarray:
    """pLDDT on 0..100. Values that all lie within 0..1 are rescaled, with a notice."""
    plddt = np.asarray(values, dtype=np.float64)
    if plddt.ndim != 1 or not len(plddt):
        raise ValueError(f"{name} has pLDDT of shape {plddt.shape}. Give one value a residue.")
    if (bad := ~((plddt >= 0) & (plddt <= 100))).any():
        raise ValueError(
            f"{name} has {plddt[bad][0]:g} at position {bad.argmax() + 1}, but pLDDT lies within 0..100. "
            "Is it a prediction's?"
        )
    if plddt.max() == 0:
        raise ValueError(f"{name} has no pLDDT: every value is 0. Give a file that has it as 'plddt'.")
    if plddt.max() <= 1:
        logging.getLogger("gespi_torch").warning(f"{name}: pLDDT lies within 0..1; rescaled to 0..100.")
        plddt = plddt * 100
    return plddt.round(4)  # or 0.57 would fall below a threshold of 57


def read_plddt(path: PathLike, *, predicted: PathLike | None = None, chain: str | None = None) -> np.ndarray:
    """pLDDT `[R]` on 0..100, from a .json or .npz file, or from the B-factors of a predicted structure.

    B-factors are refused if the file's marks or their values show that they are something else.

    Args:
        predicted: The structure that a .json or .npz file describes. It is needed to choose a chain, to
            leave out Boltz's ligands, and for AlphaFold 3, where a residue takes its alpha carbon's pLDDT.
        chain: By default all protein chains, one after another.
    """
    if not re.search(r"\.(json|npz)", str(path).lower()[-8:]):
        return plddt_of(read_structure(path), chain)
    return plddt_of(None if predicted is None else read_structure(predicted), chain, path)


def read_pae(path: PathLike) -> np.ndarray:
    """The PAE matrix of a JSON file or of Boltz's archive, as float32 angstroms with the rows as stored."""
    return _pae_in(path, read_confidence(path, PAE_KEYS)).array


def plddt_of(structure: Structure | None, chain: str | None, path: PathLike | None = None) -> np.ndarray:
    """From the file at `path`, or else from the structure."""
    if path is not None:
        file = read_confidence(path, PLDDT_KEYS)
        if file.plddt is None:
            raise unknown_layout(path, "pLDDT", file.keys, PLDDT_KEYS)
        return _stated_plddt(file.plddt, structure, chain)
    assert structure is not None
    chains = structure.select(chain)
    require_plddt(structure, chains)
    return as_plddt(structure.path, np.concatenate([x.b_factors for x in chains]))


def plddt_and_pae(
    pae: PathLike, plddt: PathLike | None, structure: Structure | None, chain: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """One chain's. pLDDT comes from its own file, or else the PAE's file, or else the structure."""
    file = read_confidence(pae, PAE_KEYS | PLDDT_KEYS | TOKEN_KEYS)
    stored = _pae_in(pae, file)
    matrix = stored.array
    if structure is not None:
        rows = stored.positions(structure, structure.one(chain))
        if len(rows) < len(matrix):
            matrix = matrix[np.ix_(rows, rows)]
    if plddt is None and file.plddt is not None:
        confidence = _stated_plddt(file.plddt, structure, chain)
    elif plddt is None and structure is None:
        raise ValueError(f"{pae} has no pLDDT. Give the structure as 'predicted', or its file as 'plddt'.")
    else:
        confidence = plddt_of(structure, chain, plddt)
    if len(confidence) != len(matrix):
        has = f"{pae} has a PAE for {len(matrix)} residues"
        raise entries.wrong_size(has, plddt or "its pLDDT", len(confidence))
    return confidence, matrix


def _pae_in(path: PathLike, file: Confidence) -> Values:
    if file.pae is None:
        raise unknown_layout(path, "PAE", file.keys, PAE_KEYS)
    return file.pae


def _stated_plddt(stored: Values, structure: Structure | None, chain: str | None) -> np.ndarray:
    values = as_plddt(stored.path, stored.array)
    if structure is not None:
        return np.concatenate([values[stored.positions(structure, x)] for x in structure.select(chain)])
    if chain is not None:
        need = "does not name chains"
    elif stored.layout is entries.atoms:
        need = "gives pLDDT an atom"
    elif stored.layout is entries.boltz_tokens and (model := _model_with_more_than_protein(stored)):
        need = f"has entries for more than the amino acids of {model}"
    else:
        return values
    raise ValueError(f"{stored.path} {need}, so it needs its structure. Give that as 'predicted'.")


def _model_with_more_than_protein(stored: Values) -> Path | None:
    """Boltz's archives do not say which entries are a ligand's, but it writes its model beside them."""
    archive = Path(stored.path)
    name = archive.stem.removeprefix("plddt_")
    for model in (archive.with_name(f"{name}.cif"), archive.with_name(f"{name}.pdb")):
        if model.is_file() and sum(map(len, read_structure(model).chains.values())) < len(stored.array):
            return model
    return None
