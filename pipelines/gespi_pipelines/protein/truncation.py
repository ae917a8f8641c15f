"""Signs that a structure file stops early. A parser cannot tell: the atoms before the cut are valid."""

import logging
import re

import gemmi

from gespi_pipelines.protein.producers import Producer
from gespi_torch.files import PathLike

_ATOM_RECORDS = ("ATOM", "HETATM", "ANISOU")
_SIDE_CHAIN_ATOMS = {
    "GLY": 0, "ALA": 1, "CYS": 2, "SER": 2, "PRO": 3, "THR": 3, "VAL": 3, "ASN": 4, "ASP": 4, "ILE": 4,
    "LEU": 4, "MET": 4, "GLN": 5, "GLU": 5, "LYS": 5, "HIS": 6, "ARG": 7, "PHE": 7, "TYR": 8, "TRP": 10,
}  # fmt: skip


def require_whole(
    path: PathLike, text: str, model: gemmi.Model, producer: Producer | None, *, is_cif: bool
) -> None:
    lines = text.rstrip()[-4000:].split("\n")
    last = lines[-1].strip()
    if not any(last.startswith(record) or record.startswith(last) for record in _ATOM_RECORDS):
        return
    if is_cif:
        # The archives, and programs that list the sequence as they do, close every table with a "#".
        if "_entity_poly_seq." in text and re.search(r"^#\s*$", text, re.MULTILINE):
            raise _cut_short(path, "#")
        return
    atoms = [line.rstrip() for line in lines[1:-1] if line.startswith(_ATOM_RECORDS)]
    if len(last) < min(map(len, atoms), default=0):
        raise _cut_short(path, "END")
    if producer is not None and not producer.writes_end:
        if _stops_within_a_residue(model):
            raise _cut_short(path, "END")
    elif re.search(r"^(HEADER|SEQRES|MODEL) ", text, re.MULTILINE):
        raise _cut_short(path, "END")
    else:
        logging.getLogger("gespi_torch").warning(f"{path} has no END line. Check that it is whole.")


def _stops_within_a_residue(model: gemmi.Model) -> bool:
    """A prediction has all the atoms of every residue, unless they were all cut down to the backbone."""
    *others, last = (residue for chain in model for residue in chain)
    if others and all(_is_complete(residue) for residue in others):
        return not _is_complete(last)
    return len(last) < min(map(len, others), default=0)


def _is_complete(residue: gemmi.Residue) -> bool:
    return len(residue) >= 4 + _SIDE_CHAIN_ATOMS.get(residue.name, -4)


def _cut_short(path: PathLike, ending: str) -> ValueError:
    return ValueError(
        f"{path} is cut short: it stops among its atoms. Get it again or, if it is whole, "
        f"add a last line {ending}."
    )
