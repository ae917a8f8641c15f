"""kind = "python": the user's own study gets all that a built-in one has."""

import json
import sys
import textwrap

import pandas
import pytest
import torch

import gespi_torch as gt
from tests.runs.examples import MEAN_STUDY, blocks_in, compute, csv_of, snapshot, write_own_study

IMPORTS = "import random\nimport numpy as np\nimport torch\n"


def study_of(run, made="pass", imported=""):
    """The source of a study whose one metric is the expression `run`."""
    return textwrap.dedent(f"""\
        {imported}
        class MeanStudy:
            def __init__(self, **options):
                {made}
            def run(self, trials):
                values = {run}
                return {{"error": {{"gespi": torch.as_tensor(values)}}}}
        """).join([IMPORTS, ""])


def mean_study():
    names = {}
    exec(MEAN_STUDY, names)
    return names["MeanStudy"]


def test_shards_of_a_sweep_give_the_run_of_simulate_and_of_a_sweep_from_python(gespi, tmp_path):
    sweep = {"bias": [0, 0.5]}
    study = write_own_study(tmp_path, options={"n": 12, "bias": 9}, sweep=sweep, trials=450, keep_trials=True)
    out = tmp_path / "out"
    compute(study, out, "2/3", chunk=77)
    compute(study, out, "0/3")
    code, printed, _ = gespi("run", study, "--out", out, "--shard", "1/3", "--device", "cpu")
    assert (code, len(blocks_in(out))) == (0, 10)
    assert "gespi" in printed
    assert "study: MeanStudy" in (out / "report.html").read_text()

    stored = gt.load_run(out)
    direct = gt.sweep(mean_study(), sweep, 450, options={"n": 12}, seed=0, device="cpu")
    alone = gt.simulate(mean_study()(bias=0.5, n=12), 450, seed=0, device="cpu")
    pandas.testing.assert_frame_equal(stored.summary(), direct.summary(), check_exact=True)
    assert stored.settings | {"study": ""} == direct.settings | {"study": ""}
    assert repr(stored) == repr(direct)
    pandas.testing.assert_frame_equal(stored.compare("gespi", "pooled"), direct.compare("gespi", "pooled"))
    assert list(stored.compare("gespi", "pooled")["bias"]) == [0, 0.5]
    for run in (stored, direct):
        assert str(run.at(bias=0.5)) == str(alone)
        assert torch.equal(run.at(bias=0.5)["pooled", "reject"], alone["pooled", "reject"])
        assert (run.at(bias=0).alpha, run.at(bias=0).epsilon) == (0.05, 0.02)


def test_report_and_load_run_never_import_the_study(gespi, tmp_path):
    out = tmp_path / "out"
    compute(write_own_study(tmp_path, trials=10), out)
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    assert gespi("report", out)[0] == 0
    assert gt.load_run(out).complete
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("place", ["lab/mine.py", "lab.mine", "installed"])
def test_a_change_to_any_file_of_the_study_s_source_stops_a_resume(tmp_path, monkeypatch, place):
    home = tmp_path / "site" if place == "installed" else tmp_path
    (home / "lab").mkdir(parents=True)
    lazy = "import shift" if place.endswith(".py") else "from . import shift"
    made = f"{lazy}; self.by = shift.BY"
    (home / "lab" / "mine.py").write_text(study_of("trials.uniform('u') + self.by", made))
    (home / "lab" / "shift.py").write_text("BY = 1\n")
    (home / "lab" / "unused.py").write_text("")
    if place == "installed":
        monkeypatch.syspath_prepend(home)
    name = "lab.mine" if place == "installed" else place
    study, out = write_own_study(tmp_path, study=f"{name}:MeanStudy", trials=200), tmp_path / "out"
    compute(study, out, "0/2")
    recorded = [file["path"] for file in json.loads((out / "run.json").read_text())["inputs"]["source"]]
    assert [path.removeprefix("lab/") for path in recorded] == ["mine.py", "shift.py"]

    (home / "lab" / "unused.py").write_text("changed = True")
    (home / "lab" / "shift.py").write_bytes(b"BY = 1\r\n")
    compute(study, out, "1/2")
    before = snapshot(out)
    (home / "lab" / "shift.py").write_text("BY = 20\n")
    with pytest.raises(ValueError, match=r"a different run: the study's source has changed, in .*shift\.py"):
        compute(study, out)
    assert snapshot(out) == before
    compute(study, tmp_path / "new")
    assert gt.load_run(tmp_path / "new").summary()["min"][0] > 20


def test_changed_options_and_changed_data_stop_a_resume(tmp_path):
    data = tmp_path / "data.txt"
    data.write_text("1")
    source = study_of("trials.uniform('u') * self.by", "self.by = float(open(options['file']).read())")
    options = {"file": str(data), "df": float("inf"), "sizes": [1, 2]}
    study, out = write_own_study(tmp_path, source, options=options, trials=10), tmp_path / "out"
    compute(study, out)
    compute(study, out, trials=20)
    data.write_text("1.01")
    with pytest.raises(ValueError, match="first trials come out differently"):
        compute(study, out)
    changed = write_own_study(tmp_path, source, options={"file": str(data), "df": 3})
    with pytest.raises(ValueError, match=r'options.df is "inf" there and 3 here; options.sizes is \[1, 2\]'):
        compute(changed, out)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (study_of("torch.rand(trials.count)"), "torch's global generator"),
        (study_of("torch.rand(trials.count) < 1e-9"), "torch's global generator"),
        (study_of("np.random.rand(trials.count)"), "NumPy's global generator"),
        (study_of("[random.random() for _ in range(trials.count)]"), "Two copies of the study differ"),
        (study_of("np.random.default_rng().random(trials.count)"), "Two copies of the study differ"),
        (
            study_of("trials.uniform('u') + self.by", "self.by = np.random.default_rng().random() * 1e3"),
            "Two",
        ),
        (study_of("np.random.default_rng(trials.seed).random(trials.count)"), "depend on the chunk"),
        (study_of("np.random.default_rng(trials.first).random(trials.count)"), "depend on the chunk"),
        (study_of("self.rng.random(trials.count)", "self.rng = np.random.default_rng(0)"), "on the chunk"),
        (study_of("trials.normal('x') - trials.normal('x').mean()"), "depend on the chunk"),
        (study_of("trials.normal('x', 1).squeeze()"), "a row for each of 1 trials"),
    ],
    ids=range(11),
)
def test_a_study_whose_shards_could_repeat_each_other_is_caught_at_the_start(tmp_path, source, message):
    with pytest.raises(ValueError, match=message):
        compute(write_own_study(tmp_path, source), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_seeded_pool_float32_products_and_a_library_s_own_draws_are_no_fault(tmp_path):
    made = "self.weights = torch.randn(300, 40, generator=torch.Generator().manual_seed(0))"
    source = study_of("trials.normal('x', 300).float() @ self.weights + 0 * random.random()", made)
    compute(write_own_study(tmp_path, source, trials=10), tmp_path / "out")
    assert len(gt.load_run(tmp_path / "out").summary()) == 40


@pytest.mark.parametrize(
    ("source", "changes", "messages"),
    [
        (study_of("1 / 0"), {}, ['mine.py", line 9, in run', "values = 1 / 0", "ZeroDivisionError"]),
        (study_of("torch.zeros(2) + torch.zeros(3)"), {}, ["line 9", "RuntimeError"]),
        (study_of("0", "open('absent.csv')"), {}, ["line 7, in __init__", "absent.csv"]),
        (study_of("0", imported="import absent"), {}, ["line 4", "ModuleNotFoundError"]),
        (study_of("0", imported="raise SystemExit(0)"), {}, ["line 4", "exits when it is imported"]),
        (study_of("(0"), {}, ["line 9", "SyntaxError"]),
        (study_of("trials.uniform('u') * [1][trials.first // 900]"), {}, ["line 9", "IndexError"]),
        (MEAN_STUDY, {"options": {"bais": 1}}, ["'bais' is no keyword of MeanStudy. Did you mean 'bias'"]),
        (MEAN_STUDY, {"sweep": {"n": [5, "x"]}}, ["at n = 'x'", "trials.normal("]),
        (MEAN_STUDY, {"bias": 1}, ["go under [options]"]),
        (MEAN_STUDY, {"study": "mine.py:Mean_Study"}, ["has no Mean_Study. Did you mean 'MeanStudy'"]),
        (MEAN_STUDY, {"study": "mine.py"}, ['Write study = "mine.py:MeanStudy"']),
        (MEAN_STUDY, {"study": "yours.py:MeanStudy"}, ["yours.py is no file"]),
        (MEAN_STUDY, {"study": "no.such:Study"}, ["no source of a module no.such"]),
        ("def MeanStudy(n): pass", {}, ["missing a required argument: 'n'"]),
        ("def MeanStudy(): pass", {}, ["must have a method run(trials)"]),
    ],
    ids=range(16),
)
def test_a_fault_shows_the_user_s_own_line_or_key(gespi, tmp_path, source, changes, messages):
    study = write_own_study(tmp_path, source, **changes)
    code, _, error = gespi("run", study, "--out", tmp_path / "out", "--chunk", 100)
    assert code == 2
    for message in messages:
        assert message in error
    assert "gespi_torch/" not in error
    assert "--out" not in error


@pytest.mark.parametrize("command", [["run"], ["submit", "--shards", 2, "--dry-run"]], ids=["run", "submit"])
def test_paths_hold_when_the_study_changes_the_working_folder(gespi, tmp_path, monkeypatch, command):
    pytest.importorskip("submitit")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab").mkdir()
    moving = f"import os\nos.chdir(os.path.dirname(__file__))\n{MEAN_STUDY}"
    study = write_own_study(tmp_path / "lab", moving, trials=200)
    shard = ["--shard", "0/2"] if command == ["run"] else []
    code, printed, _ = gespi(*command, "lab/study.toml", "--out", "out", *shard)
    assert code == 0
    if shard:
        assert json.loads((tmp_path / "out" / "run.json").read_text())["study_file"] == "../lab/study.toml"
    else:
        assert f"{study} --out {tmp_path / 'out'}" in printed


def test_a_file_named_as_a_library_leaves_that_library_alone(tmp_path):
    library = sys.modules["statistics"] = __import__("statistics")
    (tmp_path / "statistics.py").write_text(MEAN_STUDY)
    compute(write_own_study(tmp_path, study="statistics.py:MeanStudy", trials=10), tmp_path / "out")
    assert sys.modules["statistics"] is library
    assert "gespi,reject" in csv_of(tmp_path / "out")
