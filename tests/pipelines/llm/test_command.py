import json
import shutil
import tomllib
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest

import gespi_torch as gt
from gespi_pipelines.llm import load_judged

pytest.importorskip("math_verify")
LEVELS = "--alpha", 0.05, "--epsilon", 0.02
PAPER = Path(__file__).parents[3] / "scripts" / "paper"


def table(size, models=("big", "small")):
    """The first model is right by its vote but not at first; the second is right on every other question."""
    rows = [f"{models[0]},{i},7,{answer}" for i in range(size) for answer in (8, 7, 7)]
    rows += [f"{models[1]},{i},7,{7 + i % 2}" for i in reversed(range(size)) for _ in range(3)]
    return "\n".join(["model,id,gold,answer", *rows])


@pytest.fixture
def folders(gespi, write, tmp_path):
    for name, size in (("real", 8), ("synthetic", 40)):
        assert gespi("llm", "judge", write(f"{name}.csv", table(size)), "--out", tmp_path / name)[0] == 0
    return tmp_path / "real", tmp_path / "synthetic"


def test_two_models_and_two_values_of_k(gespi, folders):
    _, out, _ = gespi("llm", "compare", *folders, *LEVELS, "--model", "big", "--model", "small", "--json")
    result = json.loads(out)
    assert (result["only_real"], result["gespi"], result["p_real"]) == (False, True, 0.0625)
    assert result["pairs"][0]["synthetic_wins"] == 20
    _, out, _ = gespi("llm", "compare", *folders, *LEVELS, "--model", "big", "--k", 3, "--k", 1)
    assert out.startswith("big (K = 3) beats big (K = 1)\n  real: 8 won, 0 lost, 0 tied")


def test_a_study_runs_on_pairs_and_refuses_swapped_ones(gespi, folders, write, tmp_path):
    for name, folder, k in (("r", folders[0], (3, 1)), ("s", folders[1], (3, 1)), ("x", folders[1], (1, 3))):
        sides = "--model", "big", "--k", k[0], "--k", k[1]
        assert gespi("llm", "pair", folder, *sides, "--out", tmp_path / f"{name}.safetensors")[0] == 0
    assert gt.load_scores(tmp_path / "r.safetensors").scores.tolist() == [[1, 0]] * 8
    study = 'kind="win_rate"\nreal="r.safetensors"\nn=5\nn_synthetic=9\nalpha=0.05\nepsilon=0.02\ntrials=9\n'
    for name, code in (("s", 0), ("x", 2)):
        path = write(f"{name}.toml", f'{study}synthetic="{name}.safetensors"')
        assert gespi("run", path, "--out", tmp_path / name, "--shard", "0/1")[0] == code


def test_judging_resumes_and_never_replaces_other_answers(gespi, folders, tmp_path):
    real, _ = folders
    kept, lost = sorted(real.iterdir())
    before = kept.stat().st_mtime_ns
    lost.unlink()
    assert gespi("llm", "judge", tmp_path / "real.csv", "--out", real)[0] == 0
    code, _, error = gespi("llm", "judge", tmp_path / "synthetic.csv", "--out", real)
    assert (code, "--overwrite" in error) == (2, True)
    assert gespi("llm", "pair", real, "--model", "big", "--model", "small", "--out", kept)[0] == 2
    assert (kept.stat().st_mtime_ns, len(load_judged(real)["small"].ids)) == (before, 8)
    shutil.copy(kept, real / "copy.safetensors")
    with pytest.raises(ValueError, match="second file"):
        load_judged(real)


def test_what_was_read_is_said_and_kept(gespi, folders, tmp_path):
    _, out, _ = gespi("llm", "judge", tmp_path / "real.csv", "--out", folders[0])
    assert out.startswith(f"Read 48 rows of {tmp_path / 'real.csv'}: ids from 'id', models from 'model', ")
    read = json.loads(gespi("llm", "compare", *folders, *LEVELS, "--json")[1])["read"]
    assert [x["rows"] for x in read] == [48, 240]
    assert read[0]["columns"] == ["id", "model", "answer", "gold"]


def test_a_folder_of_version_1_opens_and_resuming_corrects_it(gespi, tmp_path):
    old = Path(shutil.copytree(Path(__file__).with_name("version-1"), tmp_path / "old"))
    folder = old / "judged"
    _, out, _ = gespi("llm", "compare", folder, folder, *LEVELS, "--model", "big", "--model", "small")
    assert "real: 2 won, 0 lost, 1 tied" in out
    if load_judged(folder)["big"].provenance["verifier"] != f"math-verify {version('math-verify')}":
        pytest.skip("a folder resumes only under the math-verify that began it")
    _, _, error = gespi("llm", "judge", old / "answers.csv", "--out", folder)
    assert "small: corrected 1 verdict(s)" in error
    assert [x.scores.sum() for x in load_judged(folder).values()] == [3, 0]


def test_a_judge_function_and_work_kept_when_it_fails(gespi, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("fussy_judge.py", "def f(question, gold, answer):\n    return {'8': True}.get(answer)\n")
    path = write("a.csv", "model,id,gold,answer\na,1,7,8\nb,1,7,9\n")
    code, _, error = gespi("llm", "judge", path, "--out", "out", "--judge-function", "fussy_judge:f")
    assert (code, "returned None" in error) == (2, True)
    assert {name: x.scores.item() for name, x in load_judged("out").items()} == {"a": 1}
    assert gespi("llm", "judge", path, "--out", "out", "--judge-function", "fussy_judge:g")[0] == 2


def test_names_stay_text(gespi, write, tmp_path):
    path, out = write("a.csv", table(8, ("=1+1", "../[red]\x1b[2J"))), tmp_path / "out"
    shown = gespi("llm", "judge", path, "--out", out)[1:]
    shown += gespi("llm", "compare", out, out, *LEVELS, "--out", tmp_path / "pairs.csv")[1:]
    assert not any("\x1b[2J" in text for text in shown)
    assert len(list(out.iterdir())) == 2
    assert set(pd.read_csv(tmp_path / "pairs.csv").a) == {"'=1+1", r"../[red]\x1b[2J"}


def test_the_papers_studies_have_its_settings():
    paths = [*PAPER.glob("win-rate*.toml"), *PAPER.glob("majority-vote*.toml")]
    assert len(paths) == 6
    for path in paths:
        study = tomllib.loads(path.read_text())
        keys = "n", "n_synthetic", "alpha", "epsilon", "trials", "inner"
        assert [study[key] for key in keys] == [15, 100, 0.05, 0.02, 50, 50]
        assert all(f"--out {study[role]}" in path.read_text() for role in ("real", "synthetic"))
