"""Without Slurm; tests/runs/test_launchers.py has the real one."""

import pytest

from tests.runs.examples import POOLS, compute, csv_of, write_own_study, write_study

pytest.importorskip("submitit")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scripts(printed):
    return [set(script.splitlines()) for script in printed.split("#!/bin/bash")[1:]]


def test_a_dry_run_prints_both_jobs_and_writes_nothing(gespi, tmp_path):
    study = write_study(tmp_path, block_size=10)
    options = ["--partition", "gpu", "--account", "lab", "--time", "1-02:30", "--mem", "16G", "--gpus", 1]
    options += ["--sbatch", "qos=high", "--sbatch", "gpu-bind=closest", "--after", 17, "--parallel", 3]
    code, printed, _ = gespi(
        "submit", study, "--out", "out", "--shards", 8, "--dry-run", "--merge-partition", "cpu", *options
    )
    assert (code, list(tmp_path.iterdir())) == (0, [study])
    array, merge = scripts(printed)
    both = ["account=lab", "time=1590", "mem=16G", "qos=high", "requeue", "signal=USR2@90"]
    only_array = [
        "array=0-7%3",
        "partition=gpu",
        "gpus-per-node=1",
        "gpu-bind=closest",
        "dependency=afterok:17",
    ]
    assert {f"#SBATCH --{option}" for option in both + only_array} <= array
    assert {f"#SBATCH --{x}" for x in [*both, "partition=cpu", "dependency=afterany:ARRAY_JOB_ID"]} <= merge
    assert not {f"#SBATCH --{option}" for option in only_array} & merge
    out = tmp_path / "out"
    assert f"#   gespi run --shard 7/8 {study} --out {out} --device cuda --trials 1000 --seed 0" in array
    assert f"#   gespi report {out}" in merge


def options_of(script):
    return {line.removeprefix("#SBATCH --") for line in script if line.startswith("#SBATCH")}


def dry_run(gespi, *arguments):
    code, printed, error = gespi("submit", "--shards", 2, "--dry-run", *arguments)
    assert code == 0, error
    return printed, *map(options_of, scripts(printed))


@pytest.mark.parametrize(
    ("given", "asked", "processes"),
    [
        (["--sbatch", "gres=gpu:a100:4"], {"gres=gpu:a100:4"}, 4),
        (["--sbatch", "gres=gpu:a100:4", "--gpus", 4], {"gres=gpu:a100:4"}, 4),
        (["--sbatch", "gres=scratch:100,gpu"], {"gres=scratch:100,gpu"}, 1),
        (["--sbatch", "gres=scratch:100", "--gpus", 2], {"gres=scratch:100", "gpus-per-node=2"}, 2),
        (["--sbatch", "gpus=volta:3,kepler:1"], {"gpus=volta:3,kepler:1"}, 4),
        (["--sbatch", "gpus-per-node=a100:2"], {"gpus-per-node=a100:2"}, 2),
        (["--sbatch", "gpus-per-task=a100:2"], {"gpus-per-node=a100:2"}, 2),
        (["--sbatch", "gpus-per-task=1", "--gpus", 3], {"gpus-per-task=1"}, 3),
        (["--sbatch", "gpus-per-socket=2", "--sbatch", "sockets-per-node=2"], {"gpus-per-socket=2"}, 4),
    ],
)
def test_each_gpu_gets_a_process_and_the_merging_job_gets_none(gespi, tmp_path, given, asked, processes):
    nodes = ["--sbatch", "constraint=a100", "--sbatch", "exclusive", "--sbatch", "nodelist=n1"]
    study = write_study(tmp_path, block_size=10)
    printed, array, merge = dry_run(gespi, study, "--out", "out", *given, *nodes)
    assert {option for option in array if option.startswith(("gpus", "gres"))} == asked
    assert {f"ntasks-per-node={processes}", "constraint=a100", "exclusive"} <= array
    assert ("--shard slurm/2" in printed, "--device cuda" in printed) == (processes > 1, True)
    assert "ntasks-per-node=1" in merge
    assert not [x for x in merge if x.startswith(("gpus", "gres", "constraint", "exclusive", "nodelist"))]


def test_defaults_in_the_environment_count_too_and_the_last_job_has_options_of_its_own(gespi, monkeypatch):
    monkeypatch.setenv("SBATCH_GRES", "gpu:v100:4")
    monkeypatch.setenv("SBATCH_CONSTRAINT", "gpu")
    options = "--merge-sbatch", "constraint=cpu", "--sbatch", "signal=USR2@300"
    _, array, last = dry_run(gespi, *options, "--", "run", "study.toml", "--out", "out")
    assert {"gres=gpu:v100:4", "ntasks-per-node=4", "constraint=gpu", "signal=USR2@300"} <= array
    assert {"gres=gpu:v100:1", "ntasks-per-node=1", "constraint=cpu"} <= last


@pytest.mark.parametrize(
    ("given", "sent"),
    [("signal=USR1@120", "USR2@120"), ("sig=B:USR2@30", "USR2@30"), ("signal=R:15", "R:USR2@60")],
)
def test_another_signal_only_moves_the_warning_that_requeueing_needs(gespi, given, sent):
    command = "--sbatch", given, "--", "run", "study.toml", "--out", "out"
    code, printed, messages = gespi("submit", "--shards", 2, "--dry-run", *command)
    assert code == 0
    assert "requeues itself" in messages
    for options in map(options_of, scripts(printed)):
        assert [option for option in options if option.startswith("sig")] == [f"signal={sent}"]


def test_after_another_job_the_inputs_need_not_exist_yet(gespi, tmp_path):
    command = (
        "submit",
        write_study(tmp_path, POOLS, kind="conformal"),
        "--out",
        "out",
        "--shards",
        2,
        "--dry-run",
    )
    assert "real.safetensors is no file" in gespi(*command)[2]
    assert gespi(*command, "--after", "17:18")[0] == 0


def test_a_pipeline_ends_with_the_same_command_unsharded(gespi):
    command = ["generate", "a cat; rm", "--out", "images"]
    code, printed, _ = gespi("submit", "--shards", 2, "--gpus", 4, "--dry-run", "--", *command)
    array, last = scripts(printed)
    assert code == 0
    assert {
        "#   gespi generate --shard slurm/2 'a cat; rm' --out images",
        "#SBATCH --ntasks-per-node=4",
    } <= array
    assert {
        "#   gespi generate 'a cat; rm' --out images",
        "#SBATCH --dependency=afterok:ARRAY_JOB_ID",
    } <= last


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["study.toml"], "--out is missing"),
        (["bad.toml", "--out", "out"], "For 5%, write 0.05"),
        (["study.toml", "--out", "out", "--time", "2h"], "--time is '2h'"),
        (["study.toml", "--out", "out", "--mem", "16"], "such as 16G"),
        (["study.toml", "--out", "out", "--device", "gpu"], "--device must be"),
        (["study.toml", "--out", "out", "--after", "x"], "--after is 'x'"),
        (["study.toml", "--out", "out", "--sbatch", "time=5"], "Use --time"),
        (["study.toml", "--out", "out", "--sbatch", "-p gpu"], "long option"),
        (["study.toml", "--out", "out", "--account", "a\nrm x"], "control character"),
        (["study.toml", "--out", "out", "--sbatch", "signal=USR1@soon"], "as in signal=USR2@300"),
        (
            ["study.toml", "--out", "out", "--sbatch", "gres=gpu:4", "--gpus", "1"],
            "different numbers of GPUs",
        ),
        (["study.toml", "--out", "100%"], "Give --logs"),
        (["study.toml", "--out", "out", "--local", "--account", "a"], "Remove Slurm's options"),
        (["--", "report", "out"], "no command that takes --shard"),
        (["--", "generate", "--out", "x", "--per-klass", "3"], "--per-klass"),
        (["--", "generate", "--out", "x", "--shard", "0/2"], "Leave --shard out"),
    ],
)
def test_mistakes_are_found_before_anything_is_queued(gespi, tmp_path, arguments, message):
    files = {write_study(tmp_path), write_study(tmp_path, name="bad.toml", alpha=5)}
    code, printed, error = gespi("submit", "--shards", 2, "--dry-run", *arguments)
    assert (code, printed, set(tmp_path.iterdir())) == (2, "", files)
    assert message in error


def test_without_slurm_the_other_ways_are_named(gespi, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    code, _, error = gespi("submit", write_study(tmp_path), "--out", "out", "--shards", 2)
    assert (code, (tmp_path / "out").exists()) == (2, False)
    assert "use --local or --dry-run" in error


def test_the_local_executor_runs_the_shards_and_merges(gespi, tmp_path):
    study, out = write_own_study(tmp_path, trials=200), tmp_path / "out"
    code, printed, _ = gespi("submit", study, "--out", out, "--shards", 2, "--local", "--seed", 4)
    compute(study, tmp_path / "unbroken", seed=4)
    assert (code, (out / "summary.csv").read_text()) == (0, csv_of(tmp_path / "unbroken"))
    assert "only_real" in printed
    logs = "".join(log.read_text() for log in (out / "jobs").glob("*.out"))
    assert all(f"Trials of shard {index}/2" in logs for index in range(2))


def test_a_local_shard_that_fails_is_named_with_its_error(gespi):
    code, _, error = gespi(
        "submit", "--shards", 2, "--local", "--parallel", 1, "--", "run", "absent.toml", "--out", "x"
    )
    assert code == 2
    assert "2 of 2 shards failed" in error
    assert "absent.toml: No such file" in error
