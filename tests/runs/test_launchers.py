"""Real Slurm and real torchrun, each in a network namespace of its own."""

import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.runs.examples import MEAN_STUDY, blocks_in, compute, csv_of, snapshot, write_own_study, write_study
from tests.runs.needs import need_namespaces, need_programs

SCRIPTS = Path(__file__).parents[2] / "scripts" / "cluster"
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin"}
GATED_STUDY = f"""{MEAN_STUDY}
import os, time

class Gated(MeanStudy):
    def run(self, trials):
        while trials.first >= 800 and not os.path.exists(os.environ["GATE"]):
            time.sleep(0.05)
        return super().run(trials)
"""


@pytest.fixture(scope="module")
def slurm():
    """Runs a command beside the cluster, and gives (exit code, output)."""
    need_programs("slurmctld", "slurmd", "sbatch", "munged")
    need_namespaces()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([SCRIPTS / "one-node-slurm", "bash"], env=ENVIRONMENT, **pipes) as shell:

        def run(*words):
            print(shlex.join(map(str, words)), "</dev/null; echo ended $?", file=shell.stdin, flush=True)
            lines = []
            for line in shell.stdout:
                if line.startswith("ended "):
                    return int(line.split()[1]), "".join(lines)
                lines.append(line)
            pytest.fail(f"Slurm's shell ended: {''.join(lines)}")

        yield run


def wait_for(condition, step):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(step)


def drain(slurm):
    wait_for(lambda: slurm("squeue", "--noheader") == (0, ""), 0.5)


def unbroken(study):
    compute(study, study.with_name("unbroken"))
    return csv_of(study.with_name("unbroken"))


def test_four_shards_of_a_user_s_sweep_survive_a_time_out_and_a_kill_and_are_merged(slurm, tmp_path):
    pytest.importorskip("submitit")
    sweep, out, gate = {"bias": [0, 0.5]}, tmp_path / "a run", tmp_path / "gate"
    study = write_own_study(tmp_path, GATED_STUDY, study="mine.py:Gated", sweep=sweep, trials=1400)
    options = ["--partition", "main", "--time", 10, "--mem", "1G", "--cpus", 1, "--sbatch", "comment=a test"]
    code, said = slurm("env", f"GATE={gate}", "gespi", "submit", study, "--out", out, "--shards", 4, *options)
    assert code == 0, said
    last = int(said.split()[-1])
    array = last - 1
    assert f"Dependency=afterany:{array}_" in slurm("scontrol", "show", "job", last)[1]

    wait_for(lambda: len(blocks_in(out)) == 8, 0.05)  # two of each shard, and all four wait at the gate
    early = snapshot(out / "blocks")
    assert slurm("scancel", "--signal=USR2", f"{array}_0")[0] == 0  # Slurm's warning of a time-out
    assert slurm("scontrol", "requeue", f"{array}_1")[0] == 0  # it kills the job, as preemption does
    wait_for(lambda: slurm("squeue", "--noheader", "--array", "--states=R")[1].count("\n") == 2, 0.1)
    wait_for(lambda: not slurm("squeue", "--noheader", "--states=CG")[1], 0.1)
    gate.touch()
    drain(slurm)

    compute(write_own_study(tmp_path, name="single.toml", sweep=sweep, trials=1400), tmp_path / "single")
    assert (out / "summary.csv").read_text() == csv_of(tmp_path / "single")
    assert early.items() < snapshot(out / "blocks").items()
    for index, restarts in enumerate([1, 1, 0, 0]):
        log = (out / "jobs" / f"{array}_{index}_0_log.out").read_text()
        assert ("Reusing 2 of 6 blocks" in log) == bool(restarts)
        job = slurm("scontrol", "show", "job", f"{array}_{index}")[1]
        assert {"JobState=COMPLETED", f"Restarts={restarts}", "MinMemoryNode=1G"} <= set(job.split())
    merging = (out / "jobs" / f"{last}_0_log.out").read_text()
    assert "Wrote" in merging
    assert "partial" not in merging


def test_gres_starts_a_process_for_each_gpu_and_the_environment_cannot_undo_the_script(slurm, tmp_path):
    pytest.importorskip("submitit")
    study, out = write_own_study(tmp_path, trials=200), tmp_path / "out"
    earlier = slurm("sbatch", "--parsable", "--output=/dev/null", "--wrap=true")[1].strip()
    defaults = "env", "SBATCH_GRES=gpu:2", "SBATCH_EXCLUSIVE=", "SBATCH_PARTITION=absent"
    options = ["--shards", 1, "--partition", "main", "--mem", "1G", "--device", "cpu", "--after", earlier]
    options += ["--setup", 'echo "GPUs: $CUDA_VISIBLE_DEVICES."']
    code, said = slurm(*defaults, "gespi", "submit", study, "--out", out, *options)
    assert code == 0, said
    last = int(said.split()[-1])
    drain(slurm)
    logs = [(out / "jobs" / f"{last - 1}_{task}_log.out").read_text() for task in range(2)]
    assert "GPUs: 0,1." in logs[0]
    assert all(f"Trials of shard {task}/2" in log for task, log in enumerate(logs))
    assert "GPUs: ." in (out / "jobs" / f"{last}_0_log.out").read_text()
    assert "NumCPUs=1" in slurm("scontrol", "show", "job", last)[1].split()
    assert (out / "summary.csv").read_text() == unbroken(study)


def test_more_shards_than_an_array_may_have_are_refused_with_the_reason(slurm, tmp_path):
    pytest.importorskip("submitit")
    code, said = slurm("gespi", "submit", write_study(tmp_path), "--out", tmp_path / "out", "--shards", 1002)
    assert (code, (tmp_path / "out").exists()) == (2, False)
    assert "MaxArraySize allows arrays of 1,001 jobs" in said


def test_the_example_sbatch_file(slurm, tmp_path):
    study, out = write_own_study(tmp_path, trials=200), tmp_path / "out"
    options = "--array=1-2", "--mem=1G", f"--chdir={tmp_path}"
    assert slurm("sbatch", *options, SCRIPTS / "study.sbatch", study, out)[0] == 0
    drain(slurm)
    assert (out / "summary.csv").read_text() == unbroken(study)
    for index, log in enumerate(sorted(tmp_path.glob("gespi-*.log"))):
        assert f"Trials of shard {index}/2" in log.read_text()


def test_slurm_s_refusal_is_passed_on(slurm, tmp_path):
    pytest.importorskip("submitit")
    options = "--shards", 2, "--partition", "absent", "--logs", tmp_path
    code, said = slurm("gespi", "submit", *options, "--", "run", "study.toml", "--out", tmp_path / "out")
    assert code == 2
    assert "Invalid partition" in said
    assert "Traceback" not in said


def test_torchrun_with_two_processes(tmp_path):
    need_namespaces()
    study, out = write_own_study(tmp_path, seed=None, trials=500), tmp_path / "out"
    # torchrun's store listens on every interface.
    private = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [*private, *launch, "--master-port=29500", "-m", "gespi_torch", "run", study, "--out", out]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert "Trials of shard 0/2: 300 of 300" in done.stderr
    assert "Trials of shard 1/2: 200 of 200" in done.stderr
    compute(study, tmp_path / "unbroken", seed=compute(study, out).seed)
    assert (out / "summary.csv").read_text() == csv_of(tmp_path / "unbroken")
    assert len(blocks_in(out)) == 5
