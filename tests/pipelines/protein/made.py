"""Small structures and confidence files whose right answers are known."""

import json

import gemmi
import numpy as np

SEQUENCE = "MKTAYIAKQRQISFVKSHFSRQLEERLGLIEVQAPILSRV"


def helix(count):
    turn = np.arange(count) * np.radians(100)
    return np.stack([2.3 * np.cos(turn), 2.3 * np.sin(turn), 1.5 * np.arange(count)], 1).round(3)


def atom(
    residue, number, xyz, b=90.0, *, name="CA", chain="A", record="ATOM", alt="", code="", occupancy=1.0
):
    residue = gemmi.expand_one_letter(residue, gemmi.ResidueKind.AA) if len(residue) == 1 else residue
    place = "".join(f"{x:8.3f}" for x in xyz)
    return (
        f"{record:<6}    1  {name:<3}{alt:1}{residue:>3} {chain:1}{number:4d}{code:1}   "
        f"{place}{occupancy:6.2f}{b:6.2f}           {name[0]}"
    )


def atoms(sequence=SEQUENCE, xyz=None, plddt=None, numbers=None, **options):
    count = len(sequence)
    xyz = helix(count) if xyz is None else xyz
    plddt = np.linspace(97, 40, count) if plddt is None else plddt
    numbers = range(1, count + 1) if numbers is None else numbers
    return [atom(*row, **options) for row in zip(sequence, numbers, xyz, plddt, strict=True)]


def pdb(path, lines=None):
    path.write_text("\n".join([*(atoms() if lines is None else lines), "END\n"]))
    return path


def as_cif(path):
    structure = gemmi.read_structure(str(path))
    structure.setup_entities()
    return structure.make_mmcif_document().as_string()


def dump(path, value):
    path.write_text(json.dumps(value))
    return path


def direct_errors(first, second):
    """The paper's formula, term by term."""
    pairs = list(zip(first, second, strict=True))
    norm = np.linalg.norm
    return [sum(abs(norm(p - q) - norm(e - f)) for q, f in pairs) / len(pairs) for p, e in pairs]
