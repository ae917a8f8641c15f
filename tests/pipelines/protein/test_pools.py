import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gespi_torch as gt
from gespi_pipelines import protein
from gespi_pipelines.protein import pools
from tests.pipelines.protein.made import atoms, direct_errors, dump, helix, pdb

PAPER = Path(__file__).parents[3] / "scripts" / "paper" / "proteins.toml"


def bent(count):
    """The helix with its last residues pulled away."""
    return helix(40) + np.outer(np.arange(40) >= 40 - count, [0, 0, 9.0])


@pytest.fixture
def listing(here):
    (here / "files").mkdir()
    pdb(here / "files" / "p.pdb")
    for count in (3, 6, 19):
        pdb(here / "files" / f"e{count}.pdb", atoms(xyz=bent(count)))
    rows = "".join(f"00{count},p.pdb,e{count}.pdb\n" for count in (3, 6, 19))
    (here / "files" / "list.csv").write_text(f"id,predicted,experimental\n{rows}")
    return "files/list.csv"


def test_real_curves_and_the_bound(listing, gespi):
    code, out, err = gespi("protein", "real", listing, "--out", "real.safetensors")
    assert out.startswith("Read 3 rows of files/list.csv: columns 'id', 'predicted', 'experimental'.\n")
    file, plddt = gt.load_scores("real.safetensors"), np.linspace(97, 40, 40).round(2)
    assert (code, file.ids) == (0, ("003", "006", "0019"))
    lambdas = file.extras["lambdas"].tolist()
    for count, losses, costs in zip((3, 6, 19), file.scores, file.extras["costs"], strict=True):
        wrong = np.array(direct_errors(helix(40), bent(count))) > 3
        assert losses.tolist() == [np.mean(wrong & (plddt >= x)) for x in lambdas]
        assert costs.tolist() == [np.mean(plddt < x) for x in lambdas]
    assert "exceeds the bound 0.5 for 1 of 3 proteins: 0019 (1.000)" in err


def test_a_table_from_a_spreadsheet_on_windows(listing, here):
    text = "Notes;Experimental;ID;Predicted;Chain\r\nx;files\\e3.pdb;003;files\\p.pdb ;NA\r\n;;;;\r\n"
    (here / "w.csv").write_bytes(text.encode("utf-16"))
    assert protein.real_curves("w.csv").scores[0].tolist() == protein.real_curves(listing).scores[0].tolist()


def test_finished_proteins_are_kept(listing, here, gespi, monkeypatch):
    (here / "files" / "e6.pdb").write_text("")
    (here / "files" / "e19.pdb").rename("aside")
    code, _, err = gespi("protein", "real", listing, "--out", "out")
    assert (code, Path("out").exists()) == (2, False)
    assert all(part in err for part in ("2 of 3 failed", "006: files/e6.pdb", "0019: files/e19.pdb"))
    pdb(here / "files" / "e6.pdb", atoms(xyz=bent(6)))
    Path("aside").rename("files/e19.pdb")
    with Path("out.progress").open("a") as journal:
        journal.write('\n["half a li')
    read = []
    monkeypatch.setattr(pools, "residue_errors", lambda **x: read.append(x) or protein.residue_errors(**x))
    resumed = protein.real_curves(listing, out="out")
    assert [x["experimental"].name for x in read] == ["e6.pdb", "e19.pdb"]
    assert resumed.scores.equal(protein.real_curves(listing).scores)
    assert not Path("out.progress").exists()


@pytest.mark.parametrize("change", [{"cutoff": 1.0}, {"step": 2.0}, {}])
def test_kept_work_is_not_used_for_other_settings_or_files(listing, here, change):
    (here / "files" / "e6.pdb").write_text("")
    with pytest.raises(ValueError, match=r"e6\.pdb"):
        protein.real_curves(listing, out="out")
    if not change:
        pdb(here / "files" / "e3.pdb", atoms(xyz=bent(5)))
    file = protein.real_curves(listing, out="out", skip_bad=True, **change)
    assert file.scores.equal(protein.real_curves(listing, skip_bad=True, **change).scores)
    assert (file.ids, file.details["skipped"]) == (("003", "0019"), ["006"])


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("id,predicted\na,p.pdb\n", "no column 'experimental'"),
        ("id,predicted,experimental\na,p.pdb,\n", "row 2, column 'experimental': the cell is empty"),
        ("id,predicted,experimental\na,p.pdb,e.pdb\na,q.pdb,e.pdb\n", "row 3.*twice"),
    ],
)
def test_a_bad_table_is_named(here, text, problem):
    (here / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=rf"^t\.csv.*{problem}"):
        protein.real_curves("t.csv")


def test_an_input_is_never_overwritten(listing):
    with pytest.raises(ValueError, match="also an input"):
        protein.real_curves(listing, out="files/e3.pdb")


def test_more_than_half_wrong_is_discarded(here, caplog):
    for name, rows in {"half": [3, 3, 4, 4], "most": [3, 4, 4, 4], "none": [1, 1, 1, 3]}.items():
        dump(here / f"{name}.json", {"plddt": [90, 80, 70, 60], "pae": [[x] * 4 for x in rows]})
    (here / "t.csv").write_text("id,group,pae\nhalf,a,half.json\nmost,a,most.json\nnone,b,none.json\n")
    with caplog.at_level("INFO", "gespi_torch"):
        file = protein.synthetic_curves("t.csv", step=35)
    assert file.scores.tolist() == [[0.5, 0.5, 0.25, 0], [0, 0, 0, 0]]
    assert (file.details["groups"], file.details["discarded"]) == (["a", "b"], ["most"])
    assert "Discarded 1 of 3" in caplog.text
    assert len(protein.synthetic_curves("t.csv", discard_above=1).ids) == 3
    with pytest.raises(ValueError, match=r"Every prediction of t\.csv is discarded"):
        protein.synthetic_curves("t.csv", cutoff=0.5)


def test_the_papers_study_on_simulated_curves(here, gespi):
    shutil.copy(PAPER, here)
    assert gespi("protein", "simulate", "--out", "data/proteins", "--homologues", 40)[0] == 0
    study = Path("proteins.toml")
    study.write_text(study.read_text().replace("trials = 10\n", "trials = 1000\n"))
    assert gespi("run", study, "--out", "run")[0] == 0
    summary = pd.read_csv("run/summary.csv").set_index(["alpha", "metric", "method"]).sort_index()
    for alpha in (0.05, 0.10, 0.15):
        risk, cost = summary.loc[alpha, "risk"], summary.loc[alpha, "cost"]
        for method, level in (("only_real", alpha), ("gespi", alpha + 0.05)):
            assert risk["mean"][method] <= level + 4 * risk["se"][method]
        assert cost["mean"]["guardrail"] <= cost["mean"]["gespi"] < cost["mean"]["only_real"]


def test_simulating_leaves_real_curves_alone(listing, gespi):
    protein.real_curves(listing, out="real.safetensors")
    code, _, err = gespi("protein", "simulate", "--out", ".")
    assert (code, "not simulated" in err, gt.load_scores("real.safetensors").ids[0]) == (2, True, "003")
