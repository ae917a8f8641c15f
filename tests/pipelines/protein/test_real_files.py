"""Files of AlphaFold DB, ColabFold, HHblits, MMseqs2 and the PDB, against plain readings of them."""

import json

import gemmi
import numpy as np
import pytest

from gespi_pipelines import protein
from tests.pipelines.protein.made import direct_errors, pdb


@pytest.fixture
def find(shared_data):
    return lambda pattern: next((shared_data / "protein").glob(pattern))


def alpha_carbons(path):
    lines = [x for x in path.read_text().splitlines() if x.startswith("ATOM") and x[12:16] == " CA "]
    return {int(x[22:26]): np.array([x[30:38], x[38:46], x[46:54], x[60:66]], float) for x in lines}


def test_rfah_against_a_direct_calculation(find):
    paths = find("colabfold/*unrelaxed*.pdb"), find("colabfold/2oug*")
    predicted, experimental = map(alpha_carbons, paths)  # these two happen to share their numbering
    direct = direct_errors(*([x[i][:3] for i in experimental] for x in (predicted, experimental)))
    table = protein.residue_errors(*paths)
    assert table["residue"].tolist() == [str(i) for i in [*range(2, 101), *range(115, 157)]]
    np.testing.assert_allclose(table["error"], direct, rtol=0, atol=1e-12)
    assert table["plddt"].tolist() == [predicted[i][3] for i in experimental]


@pytest.mark.parametrize(("name", "size"), [("afdb/Q7Z6M3", 343), ("cctbx/AF_json_v3", 335)])
def test_pdb_and_mmcif_agree(find, name, size):
    table = protein.residue_errors(find(f"{name}.cif"), find(f"{name}.pdb"))
    assert (len(table), table["error"].max()) == (size, 0)
    assert table["plddt"].tolist() == [x[3] for x in alpha_carbons(find(f"{name}.pdb")).values()]


@pytest.mark.parametrize(
    ("structure", "pae", "key"),
    [
        ("cctbx/AF_json_v3.cif", "cctbx/AF_json_v3.json", "predicted_aligned_error"),
        ("cctbx/pae_model.pdb", "cctbx/pae.json", "distance"),
        ("colabfold/*unrelaxed*.pdb", "colabfold/*aligned_error*.json", "predicted_aligned_error"),
        ("colabfold/*unrelaxed*.pdb", "colabfold/*scores*.json", "pae"),
    ],
)
def test_pae(find, structure, pae, key):
    stored = json.loads(find(pae).read_text())
    values = (stored[0] if isinstance(stored, list) else stored)[key]
    table = protein.residue_errors(find(structure), pae=find(pae))
    np.testing.assert_allclose(
        table["error"], np.reshape(values, (len(table), -1)).mean(1), rtol=0, atol=2e-6
    )
    np.testing.assert_allclose(table["plddt"], protein.read_plddt(find(structure)), atol=0.011)


def test_experiments_without_their_headers_have_no_plddt(find, here):
    structure = gemmi.read_structure(str(find("rcsb_full_entry/8G4K.cif")))
    structure.remove_ligands_and_waters()
    structure.remove_alternative_conformations()
    lines = [x for x in structure.make_pdb_string().splitlines() if x.startswith(("ATOM", "TER"))]
    for path in (find("colabfold/2oug*"), pdb(here / "bare.pdb", lines)):
        with pytest.raises(ValueError, match="not like pLDDT"):
            protein.read_plddt(path)


def test_a_whole_entry(find):
    chains = protein.read_chains(find("rcsb_full_entry/8G4K.cif"))
    ends = {name: (len(x), x.numbers[0], x.numbers[-1]) for name, x in chains.items()}
    assert ends == {"A": (101, 23, 123), "B": (111, 45, 155)}
    with pytest.raises(ValueError, match="do not match"):
        protein.residue_errors(find("afdb/Q7Z6M3.pdb"), find("rcsb_full_entry/8G4K.cif"))


@pytest.mark.parametrize("name", ["afdb/Q7Z6M3.pdb", "afdb/Q7Z6M3.cif", "rcsb_full_entry/8G4K.cif"])
def test_a_cut_among_the_atoms_is_noticed(find, here, name):
    text = find(name).read_text()
    start = text.index("\nATOM", len(text) * 3 // 4)
    for stop in range(start, start + 90, 4):
        (here / "cut").write_text(text[:stop])
        with pytest.raises(ValueError, match=r"^cut "):
            protein.read_chains("cut")


@pytest.mark.parametrize(("name", "count"), [("colabfold*", 10), ("hhblits*", 1441), ("mmseqs*", 3311)])
def test_alignments(find, name, count):
    names = [x[1:].split()[0] for x in find(f"msa/{name}").read_text().splitlines() if x.startswith(">")]
    bare = [x.split("|")[1] if x[:3] in ("sp|", "tr|") else x.removeprefix("UniRef100_") for x in names[1:]]
    plain = [x for x in bare if len(x) in (6, 10) and x.isalnum() and x[1].isdigit()]
    assert protein.read_accessions(find(f"msa/{name}")) == list(dict.fromkeys(plain))
    assert len(set(plain)) == count
