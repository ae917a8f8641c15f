import gzip

import numpy as np
import pytest

from gespi_pipelines import protein
from tests.pipelines.protein.made import SEQUENCE, as_cif, atom, atoms, helix, pdb

SAVED = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "from a web page": lambda text: text.replace(" ", "\N{NO-BREAK SPACE}").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("form", [lambda path: path.read_text(), as_cif])
def test_the_content_decides_the_format(here, form, saved):
    (here / "model").write_bytes(SAVED[saved](form(pdb(here / "clean.pdb"))))
    chain = protein.read_chains("model")["A"]
    assert chain.sequence == SEQUENCE
    np.testing.assert_array_equal(chain.coordinates, helix(40))
    np.testing.assert_array_equal(chain.b_factors, np.linspace(97, 40, 40).round(2))


def test_what_counts_as_a_residue(here):
    xyz = helix(9)
    first = [
        atom("A", -1, xyz[0]),
        atom("MSE", 0, xyz[1], record="HETATM"),
        atom("S", 1, xyz[8], alt="A", occupancy=0.3),
        atom("S", 1, xyz[2], alt="B", occupancy=0.7),
        atom("V", 1, xyz[3], code="A"),
        atom("L", 2, xyz[8], alt="A", occupancy=0.4),
        atom("I", 2, xyz[4], alt="B", occupancy=0.6),
        atom("HIE", 3, xyz[5]),
        atom("G", 4, xyz[6], occupancy=0),
        atom("G", 5, xyz[7], name="N"),
        "TER",
        atom(" CA", 100, xyz[8], record="HETATM"),
        atom("E", 101, xyz[8], record="HETATM"),
        atom("HOH", 102, xyz[8], name="O", record="HETATM"),
    ]
    path = pdb(here / "x.pdb", ["MODEL        1", *first, "ENDMDL", "MODEL        2", *atoms(), "ENDMDL"])
    chain = protein.read_chains(path)["A"]
    assert (chain.sequence, chain.numbers.tolist()) == ("AMSVIH", [-1, 0, 1, 1, 2, 3])
    assert chain.insertions == ("", "", "", "A", "", "")
    np.testing.assert_array_equal(chain.coordinates, xyz[:6])


WHOLE = "\n".join(atoms())
BAD = {
    "empty": b"",
    "a web page": b"<html>Not found</html>",
    "cut in the coordinates": WHOLE[:-30].encode(),
    "cut in the B-factor": WHOLE[:-16].encode(),
    "cut in the record's name": f"{WHOLE}\nAT".encode(),
    "cut between lines": f"MODEL        1\n{WHOLE}\n".encode(),
    "cut gzip": gzip.compress(f"{WHOLE}\nEND\n".encode())[:-20],
    "cut mmCIF": b"data_x\nloop_\n_atom_site.id\n_atom_site.Cartn_x\n1 2.0\n2\n",
    "an indented atom": f" {WHOLE}\nEND\n".encode(),
    "no coordinate": f"{atom('A', 1, [np.nan, 0, 0])}\nEND\n".encode(),
}


@pytest.mark.parametrize("fault", BAD)
def test_a_bad_structure_is_named(here, fault):
    (here / "bad.pdb").write_bytes(BAD[fault])
    with pytest.raises(ValueError, match=r"^bad\.pdb"):
        protein.read_chains("bad.pdb")


def test_bare_atoms_read_with_a_warning(here, caplog):
    (here / "x.pdb").write_text(WHOLE)
    assert len(protein.read_chains("x.pdb")["A"]) == 40
    assert "x.pdb has no END" in caplog.text


def test_esmfold_writes_no_end(here, caplog):
    names = {"G": "N CA C O", "A": "N CA C CB O", "S": "N CA C CB O OG"}
    lines = ["HEADER" + " " * 44 + "18-OCT-22", "TITLE     ESMFOLD V1 PREDICTION FOR INPUT"]
    for i, letter in enumerate("GAGS"):
        lines += [atom(letter, i + 1, helix(4)[i], 0.5 + i / 10, name=x) for x in names[letter].split()]
    text = "\n".join(lines)
    (here / "x.pdb").write_text(text)
    assert protein.read_plddt("x.pdb").tolist() == [50, 60, 70, 80]
    assert "END" not in caplog.text
    for cut in (text[:-17], "\n".join(lines[:-1]), text.replace("ESMFOLD", "ANOTHER")):
        (here / "x.pdb").write_text(cut)
        with pytest.raises(ValueError, match="cut short"):
            protein.read_chains("x.pdb")


def test_errors_in_blocks_are_those_of_the_whole_matrix():
    first, second = np.random.default_rng(0).normal(0, 20, (2, 1100, 3))
    distances = [np.linalg.norm(x[:, None] - x, axis=2) for x in (first, second)]
    np.testing.assert_allclose(protein.distance_errors(first, second), abs(np.subtract(*distances)).mean(1))
