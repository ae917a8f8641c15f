import json
import math
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

import gespi_torch as gt
from gespi_pipelines import protein
from tests.pipelines.protein.made import atom, atoms, helix, pdb


@pytest.fixture
def blank_plot(monkeypatch):
    """Drawing is most of the time that saving takes."""
    monkeypatch.setattr(protein.Abstention, "plot", lambda _: Figure((0.1, 0.1)))


def colouring(folder):
    return [x for x in Path(folder, "colour.cxc").read_text().splitlines() if "&" in x]


def test_from_curves_to_a_decision(here, gespi):
    real, synthetic = protein.simulated_curves(10, 20)
    gt.save_scores("real", real)
    gt.save_scores("synthetic", synthetic)
    levels = ("--alpha", 0.1, "--epsilon", 0.05, "--bound", 0.5)
    assert gespi("calibrate", "real", "synthetic", *levels, "--out", "c.json")[0] == 0
    decision = gt.risk_threshold(
        real.scores, synthetic.scores, real.extras["lambdas"], 0.5, alpha=0.1, epsilon=0.05
    )
    plddt = protein.read_plddt(pdb(here / "p.pdb"))
    expected = [str(i + 1) for i in range(40) if plddt[i] < float(decision.gespi)]
    code, out, err = gespi("protein", "apply", "p.pdb", "--threshold", "c.json", "--out", "o", "--json")
    assert (code, "simulated curves" in err, 0 < len(expected) < 40) == (0, True, True)
    assert json.loads(out) == protein.apply_threshold("p.pdb", decision).to_dict()
    assert json.loads(out)["abstain"] == {"A": expected}
    assert pd.read_csv("o/residues.csv", dtype=str).query("abstain == 'True'")["residue"].tolist() == expected
    assert colouring("o")[1] == f"color last-opened & /A:{expected[0]}-40 red"
    assert Path("o/structure.pdb").read_text() == Path("p.pdb").read_text()
    assert Path("o/plddt.png").read_bytes().startswith(b"\x89PNG")
    assert Path("o/plddt.pdf").read_bytes().startswith(b"%PDF")


def test_a_calibration_of_another_kind_is_refused(here, gespi):
    Path("s.csv").write_text("score\n" + "\n".join(map(str, range(50, 90))))
    assert gespi("calibrate", "s.csv", "s.csv", "--alpha", 0.1, "--epsilon", 0.05, "--out", "c.json")[0] == 0
    with pytest.raises(ValueError, match=r"c\.json is not a threshold on pLDDT"):
        protein.apply_threshold(pdb(here / "p.pdb"), "c.json")


@pytest.mark.parametrize("threshold", ["0.7", "-1", "nan", "absent.json", math.nan, [60, 70], None])
def test_what_is_no_threshold(here, threshold):
    with pytest.raises(ValueError, match=r"^threshold must be"):
        protein.apply_threshold(pdb(here / "p.pdb"), threshold)


@pytest.mark.parametrize(("threshold", "share", "shown"), [("0", 0, 0), ("inf", 1, "inf")])
def test_the_ends(here, threshold, share, shown):
    result = protein.apply_threshold(pdb(here / "p.pdb", atoms("AG", plddt=[100, 20])), threshold)
    assert (result.share, result.to_dict()["threshold"]) == (share, shown)


def test_chains_and_insertion_codes_in_the_script(here, blank_plot):
    names = [(1, "", 50), (1, "A", 90), (2, "", 50)]
    first = [atom("G", number, helix(3)[i], b, code=code) for i, (number, code, b) in enumerate(names)]
    second = atoms("AGKAG", plddt=[50, 50, 50, 90, 50], numbers=[-1, 0, 1, 2, 3], chain="B")
    protein.apply_threshold(pdb(here / "p.pdb", [*first, "TER", *second]), 70).save("o")
    assert [x.removeprefix("color last-opened & ") for x in colouring("o")] == [
        "/A:1A cornflowerblue", "/A:1,2 red", "/B:2 cornflowerblue", "/B:-1,0-1,3 red",
    ]  # fmt: skip


def test_names_stay_text(here):
    path = pdb(here / "my $\\model$; close all.pdb", atoms("AG", chain="="))
    protein.apply_threshold(path, 70).save("o")
    script = Path("o/colour.cxc").read_text()
    assert [x for x in ";=$" if x in script] == []
    assert colouring("o")[1] == "color last-opened & :2 red"
    assert Path("o/residues.csv").read_text().splitlines()[1].startswith("'=,1,")
    two = pdb(here / "two.pdb", [*atoms("AG"), "TER", *atoms("AG", chain=";")])
    with pytest.raises(ValueError, match="cannot select the chain ';'"):
        protein.apply_threshold(two, 70).save("other")


def test_the_prediction_is_not_rewritten(here, blank_plot):
    content = pdb(here / "structure.pdb").read_bytes().replace(b"\n", b"\r\n")
    Path("structure.pdb").write_bytes(content)
    protein.apply_threshold("structure.pdb", 70).save(".")
    assert Path("structure.pdb").read_bytes() == content
