import gzip
import json

import numpy as np
import pytest

from gespi_pipelines import protein
from tests.pipelines.protein.made import as_cif, atom, atoms, dump, helix, pdb

PAE = [[0, 1.5, 9], [2, 0.25, 4], [30, 6, 0]]
COLUMNS_FIRST = {"residue1": [1, 2, 3] * 3, "residue2": [1, 1, 1, 2, 2, 2, 3, 3, 3]}
LAYOUTS = {
    "flat": [COLUMNS_FIRST | {"distance": np.transpose(PAE).ravel().tolist()}],
    "flat by rows": [
        {
            "residue1": [1, 1, 1, 2, 2, 2, 3, 3, 3],
            "residue2": [1, 2, 3] * 3,
            "distance": np.ravel(PAE).tolist(),
        }
    ],
    "database": [{"predicted_aligned_error": PAE, "max_predicted_aligned_error": 31.75}],
    "bare": {"max_predicted_aligned_error": 31.75, "predicted_aligned_error": PAE},
    "colabfold": {"plddt": [90, 80, 70], "max_pae": 30, "pae": PAE, "ptm": 0.7},
    "alphafold 3": {"atom_plddts": [90] * 7, "contact_probs": np.eye(3).tolist(), "pae": PAE},
    "other keys": {"notes": {"pae": [[1]], "empty": {}}, "list": [{"pae": 1}, {}], "pae": PAE},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_layout_gives_the_same_rows(here, layout, encoding):
    (here / "x.gz").write_bytes(gzip.compress(json.dumps(LAYOUTS[layout], indent=1).encode(encoding)))
    assert protein.read_pae("x.gz").tolist() == PAE
    np.testing.assert_allclose(protein.pae_errors(protein.read_pae("x.gz")), [3.5, 6.25 / 3, 12], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("", "empty, cut short"),
        ('{"pae": [[0, 1], [2, 0', "cut short"),
        ('{"pae": [[0, 1], [2, 0]]', "cut short"),
        ('{"pae": [[0, NaN], [2, 0]]}', "not JSON"),
        ('{"pae": [[0, null], [2, 0]]}', "entry 2 of 'pae'"),
        ('{"pae": [[0, 1], [2]]}', "row 2 of 'pae' has 1"),
        ('{"pae": [[0, 1, 2], [2, 0, 1]]}', "not square"),
        ('{"pae": [[1]], "predicted_aligned_error": [[2]]}', "has both"),
        ('{"ptm": 0.8, "complex_plddt": 0.9}', "Boltz's summary"),
        ('{"pae": []}', "not square"),
        ('{"pae": [[0, -1], [2, 0]]}', "negative"),
        ('{"pae": 3, "errors": [[0]]}', r"keys are \['pae', 'errors'\]"),
        ("[[0, 1], [2, 0]]", "known layout"),
        ('[{"pae": [[0]]}, {"pae": [[0]]}]', "several objects"),
        ('[{"residue1": [1, 1, 2, 1], "residue2": [1, 2, 1, 1], "distance": [0, 1, 2, 0]}]', "each pair"),
        ('[{"residue1": [0, 0, 1, 1], "residue2": [0, 1, 0, 1], "distance": [0, 1, 2, 0]}]', "from 1"),
    ],
)
def test_a_bad_pae_is_named(here, text, problem):
    (here / "bad.json").write_text(text)
    with pytest.raises(ValueError, match=rf"^bad\.json.*{problem}"):
        protein.read_pae("bad.json")


def test_sizes_must_agree(here):
    dump(here / "pae.json", {"pae": PAE})
    with pytest.raises(ValueError, match=r"pae\.json has a PAE for 3 residues, but .*p\.pdb has 40"):
        protein.residue_errors(pdb(here / "p.pdb"), pae="pae.json")
    with pytest.raises(ValueError, match=r"pae\.json has a PAE for 3 residues, but .*c\.json has 2"):
        protein.residue_errors(pae="pae.json", plddt=dump(here / "c.json", {"confidenceScore": [50, 60]}))
    with pytest.raises(ValueError, match=r"c\.json has pLDDT for 2 residues, but p\.pdb has 40"):
        protein.apply_threshold("p.pdb", 70, plddt="c.json")
    with pytest.raises(ValueError, match=r"pae\.json has no pLDDT"):
        protein.residue_errors(pae="pae.json")


def test_a_chain_of_a_complex_takes_its_own_block(here):
    pdb(here / "p.pdb", [*atoms("A"), "TER", *atoms("GK", chain="B")])
    table = protein.residue_errors("p.pdb", pae=dump(here / "s.json", LAYOUTS["colabfold"]), chain="B")
    assert (table["plddt"].tolist(), table["error"].tolist()) == ([80, 70], [2.125, 3])


def test_alphafold_3_has_plddt_an_atom_and_tokens_for_ligands(here):
    ligand = [atom("SO4", 1, [9, 9, 9], name=name, chain="L", record="HETATM") for name in ("S", "O1")]
    chain = [
        atom(residue, i + 1, helix(3)[i], name=name, record="HETATM" if residue == "SEP" else "ATOM")
        for i, residue in enumerate(["A", "SEP", "G"])
        for name in ("N", "CA", "C")
    ]
    pdb(here / "p.pdb", [*ligand, *chain, "TER"])
    pae = np.arange(49.0).reshape(7, 7)
    tokens = {"token_chain_ids": list("LLAAAAA"), "token_res_ids": [1, 1, 1, 2, 2, 2, 3]}
    dump(here / "full.json", {"atom_plddts": list(range(50, 61)), "pae": pae.tolist(), **tokens})
    table = protein.residue_errors("p.pdb", pae="full.json")
    assert (
        table["plddt"].tolist() == protein.read_plddt("full.json", predicted="p.pdb").tolist() == [53, 56, 59]
    )
    assert table["error"].tolist() == pae[np.ix_([2, 4, 6], [2, 4, 6])].mean(1).tolist()
    with pytest.raises(ValueError, match=r"full\.json gives pLDDT an atom"):
        protein.read_plddt("full.json")


@pytest.mark.parametrize("suffix", ["pdb", "cif"])
@pytest.mark.parametrize(("size", "rows"), [(9, [4, 5, 6]), (11, [4, 6, 8])], ids=["Boltz-2", "Boltz-1"])
def test_boltz_has_a_token_for_each_atom_of_a_ligand(here, suffix, size, rows):
    def part(name, residues, names, record="ATOM"):
        return [
            *(
                atom(x, i + 1, helix(3)[i], name=y, chain=name, record=record)
                for i, x in enumerate(residues)
                for y in names
            ),
            "TER",
        ]

    lines = [
        *part("L", ["GLY"], ["N", "CA"], "HETATM"),
        *part("D", ["DA", "DT"], ["P", "C1'"]),
        *part("A", ["A", "SEP", "G"], ["N", "CA", "C"]),
        *part("M", ["LIG"], ["C1", "C2"], "HETATM")[:-1],
    ]
    model = pdb(here / "x_model_0.pdb", lines)
    if suffix == "cif":
        model = here / "x_model_0.cif"
        model.write_text(as_cif(here / "x_model_0.pdb"))
    pae = np.arange(size * size, dtype=np.float32).reshape(size, size)
    np.savez_compressed("pae_x_model_0.npz", pae=pae)
    np.savez_compressed("plddt_x_model_0.npz", plddt=np.arange(53, 53 + size, dtype=np.float32) / 100)
    files = {"pae": "pae_x_model_0.npz", "plddt": "plddt_x_model_0.npz"}
    table = protein.residue_errors(model, **files)
    assert table["plddt"].tolist() == [53 + row for row in rows]
    np.testing.assert_allclose(table["error"], pae[np.ix_(rows, rows)].mean(1), atol=1e-5)
    with pytest.raises(ValueError, match="more than the amino acids of x_model_0"):
        protein.residue_errors(**files)
    with pytest.raises(ValueError, match=rf"a PAE for {size} residues and ligand atoms, but .*p\.pdb has 40"):
        protein.residue_errors(pdb(here / "p.pdb"), **files)


def test_boltz_without_a_structure(here):
    np.savez("pae.npz", pae=PAE)
    np.savez("plddt.npz", plddt=np.float32([0.57, 0.8, 1]))
    assert protein.read_pae("pae.npz").tolist() == PAE
    assert protein.read_plddt("plddt.npz").tolist() == [57, 80, 100]
    assert protein.residue_errors(pae="pae.npz", plddt="plddt.npz")["error"][2] == 12


@pytest.mark.parametrize(
    ("arrays", "problem"),
    [
        ({"pde": PAE}, r"keys are \['pde'\]"),
        ({"pae": [[np.nan]]}, "not a number"),
        ({"pae": [["1"]]}, "archive of numbers"),
        ({"pae": np.array([{}])}, "archive of numbers"),
    ],
)
def test_a_bad_archive_is_named(here, arrays, problem):
    np.savez("bad.npz", **arrays)
    with pytest.raises(ValueError, match=rf"^bad\.npz.*{problem}"):
        protein.read_pae("bad.npz")


def test_plddt_on_0_to_1_is_rescaled_and_said_so(here, caplog, gespi):
    assert protein.abstain([0.9, 0.4], 70).tolist() == [False, True]
    assert "rescaled to 0..100" in caplog.text
    code, out, err = gespi(
        "protein", "apply", pdb(here / "p.pdb", atoms("AG", plddt=[0.9, 0.4])), "--threshold", 70
    )
    assert (code, out.splitlines()[1]) == (0, "Chain A: 2")
    assert "p.pdb: pLDDT lies within 0..1; rescaled" in err


def test_equality_is_decided_on_the_decimals_written(here):
    assert not protein.abstain([0.57], 57).any()
    assert protein.apply_threshold(pdb(here / "p.pdb", atoms("AG", plddt=[70.1, 70.09])), 70.1).share == 0.5
    three = protein.read_pae(dump(here / "x.json", {"pae": [[0.1, 5.9], [0.1, 5.91]]}))
    assert (protein.pae_errors(three) > 3).tolist() == [False, True]


@pytest.mark.parametrize("values", [[0, 0], [50, 101], [-1, 50]])
def test_what_cannot_be_plddt_is_refused(here, values):
    with pytest.raises(ValueError, match=r"p\.pdb has"):
        protein.read_plddt(pdb(here / "p.pdb", atoms("AG", plddt=values)))


def test_curves_against_the_definition():
    generator, lambdas = np.random.default_rng(0), protein.plddt_grid(0.1)
    plddt, errors = np.append(generator.integers(0, 1001, 199) / 10, 100), generator.integers(0, 7, 200)
    losses, costs = protein.loss_curve(plddt, errors, lambdas)
    assert losses.tolist() == [np.mean((errors > 3) & ~(plddt < x)) for x in lambdas]
    assert costs.tolist() == [np.mean(plddt < x) for x in lambdas]
    assert (costs[0], costs[-1], losses[-1]) == (0, 1, 0)
