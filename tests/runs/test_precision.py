"""A run to a precision ends where `simulate` does, however the work was cut up."""

import shlex

import pytest
import torch

import gespi_torch as gt
from gespi_torch.report.tables import summary_csv
from gespi_torch.runs import stopping
from tests.runs.examples import BINOMIAL, blocks_in, compute, csv_of, snapshot, write_own_study, write_study

COINS = {key: value for key, value in BINOMIAL.items() if key != "kind"} | {"real": 0.5, "synthetic": 0.5}
SWEEP = {"n": [20, 50], "alpha": [0.01, 0.4]}
PRECISION, MOST = 0.02, 10**6


@pytest.fixture(scope="module")
def expected():
    points = []
    for n in SWEEP["n"]:
        for alpha in SWEEP["alpha"]:
            study = gt.BinomialStudy(**COINS | {"n": n, "alpha": alpha})
            points.append(({"n": n, "alpha": alpha}, gt.simulate(study, MOST, precision=PRECISION, seed=0)))
    assert points[0][1].trials < points[1][1].trials < MOST
    return points


def study_in(folder, **changes):
    settings = {"real": 0.5, "synthetic": 0.5, "trials": MOST, "precision": PRECISION} | changes
    return write_study(folder, sweep=SWEEP, **settings)


@pytest.mark.parametrize(
    ("shards", "block_size", "chunk"), [(1, None, None), (3, None, 333), (2, 170, None), (5, MOST, None)]
)
def test_each_point_ends_where_simulate_does(tmp_path, expected, shards, block_size, chunk):
    study, out = study_in(tmp_path, block_size=block_size), tmp_path / "out"
    for index in reversed(range(shards)):
        compute(study, out, f"{index}/{shards}", chunk)
    assert csv_of(out) == summary_csv(expected)
    needed = max(results.trials for _, results in expected)
    furthest = max(int(path.stem.split("-")[2]) for path in blocks_in(out))
    assert furthest == needed if shards == 1 else furthest <= 10 * needed


def test_a_sweep_from_python_ends_there_too(expected):
    run = gt.sweep(gt.BinomialStudy, SWEEP, MOST, options=COINS, precision=PRECISION, seed=0)
    assert summary_csv(run.points) == summary_csv(expected)


def test_the_last_shard_makes_up_for_those_that_stopped_too_soon(gespi, tmp_path, monkeypatch, expected):
    monkeypatch.setattr(stopping, "_MARGIN", 0)
    study, out = study_in(tmp_path, block_size=100), tmp_path / "out"
    assert gespi("run", study, "--out", out, "--shard", "0/2")[:2] == (0, "")
    with pytest.raises(ValueError, match=r"before its precision can next be judged.*shards: 1/2") as partial:
        gt.load_run(out)
    assert "--precision 0.02" in shlex.join(shlex.split(str(partial.value).rpartition(": gespi ")[2]))
    assert gespi("run", study, "--out", out, "--shard", "1/2")[0] == 0
    assert (out / "summary.csv").read_text() == summary_csv(expected)


def test_a_finer_precision_extends_the_run_and_its_kept_trials(tmp_path, expected):
    study, out = study_in(tmp_path, keep_trials=True), tmp_path / "out"
    compute(study, out, precision=0.04)
    before = snapshot(out / "blocks")
    compute(study, out)
    assert before.items() < snapshot(out / "blocks").items()
    for (_, found), (_, results) in zip(gt.load_run(out).points, expected, strict=True):
        assert torch.equal(found["gespi", "reject"], results["gespi", "reject"])


def test_running_out_of_trials_is_said(gespi, tmp_path):
    out = tmp_path / "out"
    code, printed, _ = gespi("run", write_own_study(tmp_path, trials=300, precision=0.001), "--out", out)
    assert code == 0
    for text in (" ".join(printed.split()), (out / "report.html").read_text()):
        assert "0.001 was not reached in 300 trials" in text
        assert "is partial" not in text
