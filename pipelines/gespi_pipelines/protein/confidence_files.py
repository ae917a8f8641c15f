"""The files in which predictors keep pLDDT and PAE: one reader for each, chosen by the file's own keys."""

import math
from dataclasses import dataclass

import numpy as np

from gespi_pipelines.protein import entries
from gespi_pipelines.protein.json_arrays import TEXT, read_arrays
from gespi_pipelines.protein.structures import Chain, Structure
from gespi_torch.files import PathLike, Source, parsing

Arrays = dict[str, np.ndarray]
PLDDT_KEYS = {"plddt": "d", "confidenceScore": "d", "atom_plddts": "d"}
PAE_KEYS = {"predicted_aligned_error": "f", "pae": "f", "distance": "f", "residue1": "H", "residue2": "H"}
TOKEN_KEYS = {"token_chain_ids": TEXT, "token_res_ids": "q"}
# The files beside the wanted ones, which hold a few numbers for the whole prediction.
_SUMMARIES = {
    "complex_plddt": "This is Boltz's summary: give its plddt_*.npz or pae_*.npz.",
    "chain_pair_pae_min": "This is AlphaFold 3's summary: give its *_confidences.json or *_full_data_*.json.",
}


@dataclass(frozen=True, eq=False)
class Values:
    """pLDDT or PAE as stored, and the rule that finds a chain's residues among its entries."""

    path: PathLike
    array: np.ndarray
    layout: entries.Layout

    def positions(self, structure: Structure, chain: Chain) -> np.ndarray:
        what = "pLDDT" if self.array.ndim == 1 else "a PAE"
        return self.layout(f"{self.path} has {what}", len(self.array), structure, chain)


@dataclass(frozen=True, eq=False)
class Confidence:
    """What one file holds, of that which was asked for. `keys` are all of its keys."""

    plddt: Values | None
    pae: Values | None
    keys: list[str]


def read_confidence(path: PathLike, wanted: dict[str, str]) -> Confidence:
    source = Source(path)
    if source.start.startswith((b"\x80", b"\x93NUMPY")):
        raise ValueError(
            f"{path} is a pickle or a bare NumPy array. Give AlphaFold's confidence_*.json and pae_*.json, "
            "or save the arrays with numpy.savez under the names plddt and pae."
        )
    if source.members:
        return _boltz(path, source, wanted)
    arrays, keys = read_arrays(path, source, wanted)
    _refuse_rivals(path, arrays, "plddt", "confidenceScore")
    _refuse_rivals(path, arrays, "pae", "predicted_aligned_error")
    is_alphafold_3 = "atom_plddts" in keys or TOKEN_KEYS.keys() <= set(keys)
    reader = _alphafold_3 if is_alphafold_3 else _by_residue
    return reader(path, arrays, keys)


def _by_residue(path: PathLike, arrays: Arrays, keys: list[str]) -> Confidence:
    """AlphaFold 2 and AlphaFold DB write `confidenceScore` and `predicted_aligned_error`, at first as three
    flat lists. ColabFold writes `plddt` and `pae`. All have an entry a residue, chain after chain.
    """
    plddt = arrays.get("confidenceScore", arrays.get("plddt"))
    pae = arrays.get("predicted_aligned_error", arrays.get("pae"))
    if {"residue1", "residue2", "distance"} <= arrays.keys():
        pae = _from_flat(path, arrays["residue1"], arrays["residue2"], arrays["distance"])
    return Confidence(_plddt(path, plddt, entries.residues), _pae(path, pae, entries.residues), keys)


def _alphafold_3(path: PathLike, arrays: Arrays, keys: list[str]) -> Confidence:
    """pLDDT for each atom, and PAE for each token of a list that the file holds."""
    if "atom_plddts" in arrays:
        plddt = _plddt(path, arrays["atom_plddts"], entries.atoms)
    else:
        plddt = _plddt(path, arrays.get("plddt"), entries.residues)
    layout: entries.Layout = entries.residues
    if TOKEN_KEYS.keys() <= arrays.keys():
        layout = entries.ListedTokens(arrays["token_chain_ids"], arrays["token_res_ids"])
    pae = arrays.get("pae", arrays.get("predicted_aligned_error"))
    return Confidence(plddt, _pae(path, pae, layout), keys)


def _boltz(path: PathLike, source: Source, wanted: dict[str, str]) -> Confidence:
    """NumPy archives of `plddt`, on 0..1, or of `pae`. Both have an entry a token, and no list of them."""
    keys = [name.removesuffix(".npy") for name in source.members]
    arrays = {}
    with source.open() as stream, parsing(source.name, "a NumPy archive of numbers"):
        archive = np.load(stream, allow_pickle=False)
        for key in {"plddt", "pae"} & set(keys) & set(wanted):
            arrays[key] = archive[key].astype(wanted[key], casting="same_kind", copy=False)
    if "plddt" in arrays and (arrays["plddt"] <= 1).all():
        arrays["plddt"] = 100 * arrays["plddt"]
    plddt = _plddt(path, arrays.get("plddt"), entries.boltz_tokens)
    return Confidence(plddt, _pae(path, arrays.get("pae"), entries.boltz_tokens), keys)


def _refuse_rivals(path: PathLike, arrays: Arrays, first: str, second: str) -> None:
    if first in arrays and second in arrays and not np.array_equal(arrays[first], arrays[second]):
        raise ValueError(f"{path} has both {first!r} and {second!r}, and they differ. Remove one.")


def _plddt(path: PathLike, values: np.ndarray | None, layout: entries.Layout) -> Values | None:
    return None if values is None else Values(path, values, layout)


def _pae(path: PathLike, matrix: np.ndarray | None, layout: entries.Layout) -> Values | None:
    if matrix is None:
        return None
    if matrix.size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{path} has a PAE of shape {matrix.shape}, which is not square. Get it again.")
    if not 0 <= matrix.min() <= matrix.max() < math.inf:
        raise ValueError(f"{path} has a PAE that is negative, infinite or not a number. Get it again.")
    return Values(path, matrix, layout)


def _from_flat(path: PathLike, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    size = math.isqrt(values.size)
    fits = size > 0 and rows.shape == columns.shape == values.shape == (size * size,)
    if fits and all(x.min() == 1 and x.max() == size for x in (rows, columns)):
        numbers, shape = np.arange(1, size + 1, dtype=rows.dtype), (size, size)
        if (rows.reshape(shape) == numbers[:, None]).all() and (columns.reshape(shape) == numbers).all():
            return values.reshape(shape)  # the usual order needs no second copy
        matrix = np.full(shape, np.nan, dtype=np.float32)
        for start in range(0, len(values), 2**20):  # NumPy widens indices to 64 bits
            part = slice(start, start + 2**20)
            matrix[rows[part] - 1, columns[part] - 1] = values[part]
        if not np.isnan(matrix.min()):
            return matrix
    raise ValueError(
        f"{path}: residue1, residue2 and distance must give each pair of residues once, counting from 1. "
        "Get the file again."
    )


def unknown_layout(path: PathLike, what: str, keys: list[str], known: dict[str, str]) -> ValueError:
    general = f"Give a JSON object with lists named from {list(known)}, or one of Boltz's .npz files of it."
    advice = next((_SUMMARIES[key] for key in keys if key in _SUMMARIES), general)
    return ValueError(f"{path} has no {what} in a known layout: its keys are {keys[:12]!r:.300}. {advice}")
