"""Shards, resuming and extending: the same summary however the work was cut up."""

import io
import itertools
import json
import os
import shutil
import weakref
from dataclasses import replace
from pathlib import Path

import pandas
import pytest
import torch

import gespi_torch as gt
from gespi_torch.report.tables import summary_csv
from gespi_torch.runs import folder, merge
from gespi_torch.runs.blocks import DamagedBlockError, read_block, verified
from gespi_torch.runs.layout import Part
from gespi_torch.studies.tally import LIMIT
from tests.runs.examples import (
    LEVELS,
    POOLS,
    blocks_in,
    class_scores,
    compute,
    csv_of,
    save_pools,
    scores,
    snapshot,
    write_study,
)

FIXTURES = Path(__file__).parents[1] / "fixtures" / "version-1"
KINDS_OF_TABLES = ("conformal", "risk", "permutation", "win_rate", "outlier")


def assert_has_the_columns_of(released, csv):
    """To the last digit. Later releases add columns."""
    expected = pandas.read_csv(released, dtype=str)
    found = pandas.read_csv(io.StringIO(csv), dtype=str)
    pandas.testing.assert_frame_equal(found[expected.columns], expected)


def test_the_summary_is_that_of_one_simulation_for_any_blocks_chunks_and_shards(tmp_path):
    real, synthetic = save_pools(tmp_path, gt.ScoreFile(scores(0, 50_000)), gt.ScoreFile(scores(1, 50_000)))
    study = gt.ConformalStudy(real.scores, synthetic.scores, n=10, n_synthetic=30, **LEVELS)
    whole = gt.simulate(study, 12_000, seed=0, device="cpu")
    assert len(whole["gespi", "threshold"].unique()) > LIMIT  # so the quantiles come from shared bins
    for block_size, shards, chunk in ((None, 1, None), (None, 3, 777), (1700, 2, 5000), (10**6, 4, None)):
        file = write_study(tmp_path, POOLS, kind="conformal", trials=12_000, block_size=block_size)
        out = tmp_path / f"{block_size}-{shards}"
        for index in reversed(range(shards)):
            compute(file, out, f"{index}/{shards}", chunk)
        assert csv_of(out) == summary_csv([({}, whole)])


def test_shards_share_no_block_and_their_number_may_change(tmp_path):
    study = write_study(tmp_path, block_size=200, sweep={"n": [10, 20]})
    for index in range(3):
        compute(study, tmp_path / str(index), f"{index}/3")
    names = [path.name for index in range(3) for path in blocks_in(tmp_path / str(index))]
    assert len(names) == len(set(names)) == 10
    for index in range(2):
        compute(study, tmp_path / "0", f"{index}/2")
    compute(study, tmp_path / "whole")
    assert csv_of(tmp_path / "0") == csv_of(tmp_path / "whole")


@pytest.mark.parametrize("trials", [1000, 1234])
def test_more_trials_reuse_the_blocks_and_fewer_lose_none(tmp_path, trials, caplog):
    study, out = write_study(tmp_path, trials=trials), tmp_path / "out"
    compute(study, out)
    before, first = snapshot(out / "blocks"), csv_of(out)
    compute(study, out, trials=6000)
    compute(study, tmp_path / "fresh", trials=6000)
    assert csv_of(out) == csv_of(tmp_path / "fresh")
    extended = snapshot(out / "blocks")
    assert before.items() < extended.items()
    assert len(extended) == len(blocks_in(tmp_path / "fresh")) + (trials == 1234)
    compute(study, out)
    assert (csv_of(out), snapshot(out / "blocks")) == (first, extended)
    assert "--trials 6000 brings them back" in caplog.text


def test_without_a_seed_each_folder_draws_its_own_and_keeps_it(tmp_path):
    study = write_study(tmp_path, seed=None)
    seeds = [
        compute(study, tmp_path / name, shard).seed
        for name, shard in (("a", "0/2"), ("a", "1/2"), ("b", None))
    ]
    assert seeds[0] == seeds[1] == gt.load_run(tmp_path / "a").seed != seeds[2]


@pytest.mark.parametrize("seed", [None, 0])
def test_of_two_workers_that_start_together_the_first_record_stands(tmp_path, monkeypatch, seed):
    study, out, create = write_study(tmp_path, seed=seed), tmp_path / "out", folder.write_once

    def overtaken(path, text):
        monkeypatch.setattr(folder, "write_once", create)
        compute(study, out, "1/2", seed=7)
        create(path, text)

    monkeypatch.setattr(folder, "write_once", overtaken)
    if seed is None:
        compute(study, out, "0/2")
    else:
        with pytest.raises(ValueError, match="seed is 7 there and 0 here"):
            compute(study, out, "0/2")
    run = gt.load_run(out, partial=True)
    assert (run.seed, run.complete) == (7, seed is None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"alpha": 0.2, "n": 11}, "n is 10 there and 11 here; alpha is 0.1 there and 0.2 here"),
        ({"n_test": 5}, "n_test is not set there and 5 here"),
        ({"block_size": 7}, "block_size is not set there and 7 here"),
        ({"keep_trials": True}, "keep_trials is false there and true here"),
        ({"sweep": {"epsilon": [0.05]}}, r"sweep is absent there and epsilon = \[0.05\] here"),
        ({"kind": "permutation", "x": "cat", "y": "dog", "permutations": 9}, "kind is 'conformal' there"),
        ({"synthetic": "other.safetensors"}, "the synthetic input other.safetensors differs"),
        ({"real": "synthetic.safetensors", "synthetic": "real.safetensors"}, "the real input"),
    ],
)
def test_a_different_run_is_refused_with_the_difference_named(tmp_path, changes, message):
    _, synthetic = save_pools(tmp_path)
    nudged = synthetic.scores.clone()
    nudged[7, 1] += 1e-12
    gt.save_scores(tmp_path / "other.safetensors", replace(synthetic, scores=nudged))
    base = POOLS | {"kind": "conformal", "trials": 100}
    compute(write_study(tmp_path, base), tmp_path / "out")
    before = snapshot(tmp_path / "out")
    with pytest.raises(ValueError, match=f"holds a different run: {message}"):
        compute(write_study(tmp_path, base, **changes), tmp_path / "out")
    assert snapshot(tmp_path / "out") == before


def test_what_changes_no_result_does_not_stop_a_resume(tmp_path):
    save_pools(tmp_path)
    compute(write_study(tmp_path, POOLS, kind="conformal", trials=200), tmp_path / "out", "0/2")
    gt.save_scores(tmp_path / "renamed.safetensors", class_scores(0, details={"made": "again"}))
    changes = {
        "real": "renamed.safetensors",
        "title": "Pets",
        "guardrails": "two-sided",
        "name": "moved.toml",
    }
    compute(write_study(tmp_path, POOLS, kind="conformal", trials=200, **changes), tmp_path / "out", "1/2")
    assert gt.load_run(tmp_path / "out").settings["title"] == "Pets"


def test_every_flipped_bit_and_every_truncation_is_detected(tmp_path):
    compute(write_study(tmp_path, trials=2, keep_trials=True), tmp_path / "out")
    (path,) = blocks_in(tmp_path / "out")
    whole = verified(path).content
    for place in range(len(whole)):
        flipped = whole[:place] + bytes([whole[place] ^ (1 << place % 8)]) + whole[place + 1 :]
        for content in (flipped, whole[:place]):
            with path.open("r+b") as file:
                file.write(content)
                file.truncate()
            with pytest.raises(DamagedBlockError):
                verified(path)


@pytest.mark.parametrize("fault", ["flipped", "truncated", "empty", "misplaced", "foreign"])
def test_a_damaged_block_is_named_and_computed_again(tmp_path, fault, caplog):
    study, out = write_study(tmp_path, block_size=250), tmp_path / "out"
    compute(study, out)
    compute(study, tmp_path / "other", seed=1)
    expected, path = csv_of(out), blocks_in(out)[2]
    whole = path.read_bytes()
    faults = {
        "flipped": whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:],
        "truncated": whole[:-1],
        "empty": b"",
        "misplaced": blocks_in(out)[1].read_bytes(),
        "foreign": blocks_in(tmp_path / "other")[2].read_bytes(),
    }
    path.write_bytes(faults[fault])
    with pytest.raises(ValueError, match=f"{path.name}.*To compute it again: gespi run"):
        gt.load_run(out)
    assert gt.load_run(out, partial=True).at().trials == 750
    before = snapshot(out)
    caplog.clear()
    compute(study, out)
    assert path.name in caplog.text
    assert {name for name, file in snapshot(out).items() if file != before[name]} == {f"blocks/{path.name}"}
    assert csv_of(out) == expected


@pytest.mark.parametrize(
    "damage", [lambda text: text[:99], lambda text: text.replace("0.55", "0.56"), str.upper]
)
def test_a_damaged_record_is_refused_and_its_mend_works(tmp_path, damage):
    study, out = write_study(tmp_path), tmp_path / "out"
    compute(study, out)
    before = snapshot(out / "blocks")
    (out / "run.json").write_text(damage((out / "run.json").read_text()))
    with pytest.raises(ValueError, match=r"run\.json is damaged.*Remove it"):
        compute(study, out)
    (out / "run.json").unlink()
    with pytest.raises(ValueError, match="the blocks of a different run"):
        compute(study, out, seed=1)
    compute(study, out)
    assert snapshot(out / "blocks") == before


def test_only_abandoned_temporary_files_are_cleared(tmp_path):
    study, out = write_study(tmp_path), tmp_path / "out"
    compute(study, out)
    old, live = out / "blocks" / ".a.partial", out / "blocks" / ".b.partial"
    for path in (old, live):
        path.write_bytes(b"half")
    os.utime(old, (0, 0))
    compute(study, out)
    assert (old.exists(), live.exists()) == (False, True)


def test_a_partial_run_loads_only_when_asked_and_keeps_its_trials_in_order(tmp_path):
    study, out = write_study(tmp_path, block_size=250, keep_trials=True), tmp_path / "out"
    compute(study, out, "1/2")
    with pytest.raises(ValueError, match=r"partial=True.*500 of 1,000 trials.*shards: 0/2"):
        gt.load_run(out)
    part = gt.load_run(out, partial=True)
    compute(study, out, "0/2")
    whole = gt.load_run(out)
    assert (part.complete, whole.complete) == (False, True)
    assert torch.equal(part["gespi", "reject"], whole["gespi", "reject"].view(4, 250)[1::2].flatten())
    with pytest.raises(ValueError, match="not kept"):
        gt.load_run(out, keep_trials=False)["gespi", "reject"]


def test_a_sweep_asks_which_point_is_meant(tmp_path):
    compute(write_study(tmp_path, sweep={"n": [10, 20], "epsilon": [0.0, 0.1]}), tmp_path / "out")
    run = gt.load_run(tmp_path / "out")
    assert run.at(n=20, epsilon=0.1) is run.points[3][1]
    assert run.summary().to_csv(index=False, lineterminator="\n") == csv_of(tmp_path / "out")
    with pytest.raises(ValueError, match=r"2 of 4 points match.*run.at\(n=10, epsilon=0.0\)"):
        run.at(n=10)


def test_merging_holds_one_block_at_a_time(tmp_path, monkeypatch):
    compute(write_study(tmp_path, block_size=1, trials=8), tmp_path / "out")
    tallies, alive = [], []

    def watched(*arguments, **options):
        alive.append(sum(tally() is not None for tally in tallies))
        [results] = read_block(*arguments, **options)
        tallies.append(weakref.ref(results._tally(("gespi", "reject"))))
        return [results]

    monkeypatch.setattr(merge, "read_block", watched)
    assert gt.load_run(tmp_path / "out").at().trials == 8
    assert (len(alive), max(alive)) == (8, 1)


def test_a_version_1_folder_opens_resumes_and_extends(tmp_path):
    """The fixture stands for users' stored runs. If this fails, mend the code and never the fixture."""
    home = Path(shutil.copytree(FIXTURES, tmp_path / "copy"))
    study, out, expected = home / "study.toml", home / "run", home / "run" / "summary.csv"
    run = gt.load_run(out)
    assert_has_the_columns_of(expected, csv_of(out))
    assert run.at(epsilon=0.1)["gespi", "coverage"].shape == (30, 2)
    assert json.loads((out / "run.json").read_text())["version"] == 1
    first, second = blocks_in(out)
    kept = snapshot(out / "blocks")[first.name]
    second.unlink()
    compute(study, out)
    assert_has_the_columns_of(expected, csv_of(out))
    compute(study, out, trials=50)
    compute(study, tmp_path / "fresh", trials=50)
    assert csv_of(out) == csv_of(tmp_path / "fresh")
    assert snapshot(out / "blocks")[first.name] == kept


@pytest.mark.parametrize(
    ("study", "half", "summary"),
    [
        ("study.toml", "run-half", "run/summary.csv"),
        ("coins.toml", "coins-half", "coins/summary.csv"),
        ("binned.toml", "binned-half", "binned.csv"),
        *((f"tables/{kind}.toml", f"tables/{kind}-half", f"tables/{kind}.csv") for kind in KINDS_OF_TABLES),
    ],
)
def test_a_half_done_version_1_run_resumes_to_the_release_s_result(tmp_path, study, half, summary):
    home = Path(shutil.copytree(FIXTURES, tmp_path / "copy"))
    before = snapshot(home / half / "blocks")
    assert not gt.load_run(home / half, partial=True).complete
    compute(home / study, home / half)
    assert before.items() < snapshot(home / half / "blocks").items()
    assert_has_the_columns_of(home / summary, csv_of(home / half))


def test_a_version_1_run_that_lost_its_record_gets_its_blocks_back(tmp_path):
    home = Path(shutil.copytree(FIXTURES, tmp_path / "copy"))
    before = snapshot(home / "coins" / "blocks")
    (home / "coins" / "run.json").unlink()
    compute(home / "coins.toml", home / "coins")
    assert snapshot(home / "coins" / "blocks") == before


@pytest.mark.parametrize("trials", [1, 100, 2001, 5000, 123_456, 3 * 10**6])
def test_growing_blocks_are_at_most_a_quarter_of_the_trials_before_them(trials):
    part = Part.up_to([0], 10**5, growing=True)
    stops = list(part.stops(trials))
    assert (len(stops), stops[-1]) == (part.count(trials), trials)
    for first, stop in itertools.pairwise([0, *stops]):
        assert 0 < stop - first <= min(max(100, first // 4), 10**5)
    assert stops[:-1] == list(part.stops(10**7))[: len(stops) - 1]


def test_the_record_has_the_kernel_forms_of_every_shard(tmp_path):
    study, out = write_study(tmp_path, trials=200), tmp_path / "out"
    for shard, kernels in (("0/2", "reference"), ("1/2", "cpu")):
        with gt.use_kernels(kernels):
            compute(study, out, shard)
    recorded = json.loads((out / "run.json").read_text())["kernels"]
    assert recorded["chosen"] == ["cpu", "reference"]
    assert ["cpu", "reference"] in recorded["used"].values()
