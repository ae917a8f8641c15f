import hashlib
import json

import pandas
import pytest

import gespi_torch as gt
from tests.runs.examples import LEVELS, POOLS, class_scores, compute, save_pools, snapshot, write_study


def test_a_sweep_gives_a_table_a_summary_a_record_and_a_page(gespi, tmp_path):
    study, out = write_study(tmp_path, title="Coins", sweep={"epsilon": [0.01, 0.05]}), tmp_path / "out"
    code, printed, messages = gespi("run", study, "--out", out, "--trials", 3000, "--seed", 5, "--chunk", 999)
    assert code == 0
    assert "3,000 of 3,000" in messages
    assert "3,000 of 3,000" not in printed
    summary = pandas.read_csv(out / "summary.csv", dtype=str)
    for epsilon in (0.01, 0.05):
        by_hand = gt.BinomialStudy(0.6, 0.55, n=50, n_synthetic=500, **LEVELS | {"epsilon": epsilon})
        expected = gt.simulate(by_hand, 3000, seed=5, device="cpu").summary()
        rows = summary[summary.epsilon == str(epsilon)].drop(columns="epsilon")
        assert rows.to_dict("records") == expected.map(str).to_dict("records")
        assert f"{expected['mean'].iloc[-1]:.3f}"[:-1] in printed
    record = json.loads((out / "run.json").read_text())
    assert (record["version"], record["trials"], record["seed"], record["settings"]["n"]) == (2, 3000, 5, 50)
    assert record["versions"]["gespi-torch"] == gt.__version__
    assert "Coins" in (out / "report.html").read_text()


def test_paths_count_from_the_study_file_and_provenance_can_be_overruled(gespi, tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    save_pools(tmp_path / "data", class_scores(0, provenance={"model": "a"}))
    write_study(tmp_path / "data", POOLS, kind="conformal", trials=200)
    monkeypatch.chdir(tmp_path)
    command = ["run", "data/study.toml", "--out", "out", "--device", "cpu", "--shard", "0/2"]
    code, _, message = gespi(*command)
    assert code == 2
    assert "model is 'a' for real and None for synthetic" in message
    assert gespi(*command, "--allow-different-provenance")[0] == 0
    record = json.loads((tmp_path / "out" / "run.json").read_text())
    sha256 = hashlib.sha256((tmp_path / "data" / "real.safetensors").read_bytes()).hexdigest()
    assert (record["inputs"]["real"][0]["sha256"], record["device"]) == (sha256, "cpu")


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"alpha": 5}, [], "For 5%, write 0.05"),
        ({"epsilom": 0.1}, [], "Did you mean 'epsilon'"),
        ({"kind": "conformal", "real": "absent.npz", "synthetic": "absent.npz"}, [], "absent.npz"),
        ({"n": 51}, [], "n is 50 there and 51 here"),
        ({}, ["--seed", 1], "seed is 0 there and 1 here"),
        ({}, ["--shard", "2/2"], "counts from 0"),
        ({}, ["--device", "tpu"], "device must be"),
        ({}, ["--device", "cuda:99"], "torch sees"),
        ({}, ["--trials", 0], "--trials"),
    ],
)
def test_bad_input_exits_2_and_leaves_earlier_results_untouched(gespi, tmp_path, changes, options, message):
    out = tmp_path / "out"
    compute(write_study(tmp_path), out)
    (out / "summary.csv").write_text("earlier")
    before = snapshot(out)
    code, printed, error = gespi("run", write_study(tmp_path, **changes), "--out", out, *options)
    assert (code, printed) == (2, "")
    assert message in error
    assert snapshot(out) == before


def test_other_people_s_files_are_never_overwritten(gespi, tmp_path):
    study = write_study(tmp_path)
    (tmp_path / "summary.csv").write_text("mine")
    before = snapshot(tmp_path)
    assert "summary.csv that would be overwritten" in gespi("run", study, "--out", tmp_path)[2]
    assert "is a file" in gespi("run", study, "--out", study)[2]
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("command", ["run", "report", "submit"])
def test_a_folder_of_a_newer_version_is_refused_untouched(gespi, tmp_path, command):
    if command == "submit":
        pytest.importorskip("submitit")
    study, out = write_study(tmp_path), tmp_path / "out"
    compute(study, out, "0/2")
    (out / "run.json").write_text('{"format": "gespi-run", "version": 3, "the rest": "is unknown"}')
    before = snapshot(out)
    arguments = {"run": [study, "--out"], "report": [], "submit": [study, "--shards", 2, "--local", "--out"]}
    code, _, error = gespi(command, *arguments[command], out)
    assert (code, snapshot(out)) == (2, before)
    assert "format version 3" in error
    assert "Upgrade gespi-torch" in error
