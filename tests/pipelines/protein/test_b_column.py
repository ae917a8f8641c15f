"""A B column is pLDDT only where the file supports that."""

import itertools

import numpy as np
import pytest

from gespi_pipelines import protein
from tests.pipelines.protein.made import as_cif, atom, atoms, dump, helix, pdb

PLDDT = np.linspace(97, 40, 40).round(2)
CELL = "CRYST1{0:9.3f}{0:9.3f}{0:9.3f}  90.00  90.00  90.00 {1:<11}   1"
TITLE = "TITLE     ALPHAFOLD MONOMER V2.0 PREDICTION FOR A PROTEIN"
BALL = 3.8 * np.array(list(itertools.product(range(-2, 3), repeat=3)))


def waters(*b_factors):
    return [atom("HOH", 90 + i, [9, i, 0], b, name="O", record="HETATM") for i, b in enumerate(b_factors)]


def ball(core, surface):
    distances = np.linalg.norm(BALL, axis=1)
    return atoms("A" * 125, BALL, core + (surface - core) * distances / distances.max())


def with_side_chains(change):
    return [
        atom("S", i + 1, helix(40)[i], PLDDT[i] + step, name=name)
        for i in range(40)
        for name, step in (("CA", 0), ("OG", change))
    ]


REFUSED = {
    "Robetta": (["PFRMAT TS", "AUTHOR BAKER-ROBETTA", *atoms()], "error estimates"),
    "Robetta for a CASP group": (
        ["AUTHOR 1234-5678", "REMARK PARSRC    pdbblast", *atoms()],
        "error estimates",
    ),
    "MODELLER": (["EXPDTA    THEORETICAL MODEL, MODELLER 10.4", *atoms()], "MODELLER"),
    "small errors": (atoms(plddt=np.linspace(0.7, 9, 40)), r"between 0\.7 and 9"),
    "large errors": (atoms(plddt=np.geomspace(1.1, 90, 40)), "error estimates"),
    "errors below 1": (ball(0.3, 0.9), "lowest in the protein's core"),
    "flat": (atoms(plddt=[50] * 40), "B-factors are 50 for every"),
    "flat at 1": ([TITLE, *atoms(plddt=[1] * 40)], "B-factors are 1 for every"),
    "one flat chain": ([*atoms(), "TER", *atoms(plddt=[100] * 40, chain="B")], "all of chain 'B'"),
    "a method": (["EXPDTA    X-RAY DIFFRACTION", *atoms()], "is an experimental structure"),
    "a resolution": (["REMARK   2 RESOLUTION.    1.90 ANGSTROMS.", *atoms()], "experimental"),
    "refined from a prediction": ([TITLE, "REMARK   3   FREE R VALUE    : 0.231", *atoms()], "experimental"),
    "a microscope": (["REMARK 245  EXPERIMENT TYPE : ELECTRON MICROSCOPY", *atoms()], "experimental"),
    "a crystal": ([CELL.format(40, "P 21 21 21"), *atoms()], "experimental.*cell"),
    "waters": ([*atoms(), "TER", *waters(30, 41)], "experimental.*waters"),
    "bare B-factors": (ball(18, 55), "lowest in the protein's core"),
    "bare B-factors of atoms": (with_side_chains(2), "grow along the side chains"),
}
READ = {
    "a placeholder cell": [CELL.format(1, "P 1"), *atoms()],
    "a solvated box": [CELL.format(80, "P 1"), *atoms(), "TER", *waters(0, 0)],
    "a prediction placed in a crystal": [TITLE, CELL.format(40, "P 21 21 21"), *atoms()],
    "empty records": ["REMARK   2 RESOLUTION. NOT APPLICABLE.", "REMARK   3   FREE R VALUE : NULL", *atoms()],
    "a theoretical model": ["EXPDTA    THEORETICAL MODEL", *atoms()],
    "CASP's header": ["PFRMAT TS", "AUTHOR 1234-5678", "METHOD Better than Robetta", *atoms()],
    "poor": atoms(plddt=np.linspace(16, 35, 40)),
    "poor and compact": ball(45, 20),
    "very poor, and marked": [TITLE, *atoms(plddt=np.linspace(5, 20, 40))],
    "pLDDT an atom": with_side_chains(-2),
    "declared": ["REMARK B-factors are pLDDT", "AUTHOR BAKER-ROBETTA", *ball(18, 55)],
}


@pytest.mark.parametrize("kind", REFUSED)
def test_what_is_not_plddt_is_refused(here, kind):
    lines, problem = REFUSED[kind]
    pdb(here / "x.pdb", lines)
    with pytest.raises(ValueError, match=rf"^x\.pdb .*{problem}") as refusal:
        protein.apply_threshold("x.pdb", 70)
    assert "B-factors" in str(refusal.value)
    count = sum(map(len, protein.read_chains("x.pdb").values()))
    assert (
        protein.apply_threshold("x.pdb", 70, plddt=dump(here / "c.json", {"plddt": [60] * count})).share == 1
    )


@pytest.mark.parametrize("kind", READ)
def test_predictions_are_read(here, kind):
    expected = [float(x[60:66]) for x in READ[kind] if x[12:16] == " CA "]
    assert protein.read_plddt(pdb(here / "x.pdb", READ[kind])).tolist() == expected


def test_the_marks_of_mmcif(here):
    plain = as_cif(pdb(here / "p.pdb"))
    (here / "x.cif").write_text(f"{plain}\n_refine.entry_id x\n_refine.ls_R_factor_R_free ?\n")
    assert protein.read_plddt("x.cif").tolist() == PLDDT.tolist()
    for record in (
        "_refine.ls_R_factor_R_free 0.23",
        "_em_imaging.mode 'BRIGHT FIELD'",
        "_pdbx_nmr_exptl.type 3D",
    ):
        (here / "x.cif").write_text(f"{plain}\n{record}\n")
        with pytest.raises(ValueError, match="experimental structure"):
            protein.read_plddt("x.cif")
    low = as_cif(pdb(here / "p.pdb", atoms("AG", plddt=[5, 9])))
    for text in (f"{low}\n_ma_qa_metric.name pLDDT\n", f"# B-FACTORS ARE PLDDT\n{low}"):
        (here / "x.cif").write_text(text)
        assert protein.read_plddt("x.cif").tolist() == [5, 9]


def test_errors_are_refused_too(here):
    pdb(here / "flat.pdb", atoms(plddt=[50] * 40))
    for source in (
        {"experimental": pdb(here / "e.pdb")},
        {"pae": dump(here / "p.json", {"pae": [[1] * 40] * 40})},
    ):
        with pytest.raises(ValueError, match="placeholder"):
            protein.residue_errors("flat.pdb", **source)
