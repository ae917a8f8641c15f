"""Real processes meet real signals and real disks, and end in the unbroken result or a clear error."""

import os
import random
import signal
import sys
import time

import pytest

if sys.platform == "win32":
    pytest.skip("needs POSIX signals", allow_module_level=True)

from gespi_torch.runs.blocks import verified
from tests.runs import children
from tests.runs.children import finish, start, wait_for
from tests.runs.examples import blocks_in, compute, csv_of, snapshot, write_study
from tests.runs.needs import need

BLOCKS = 30


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path, trials=BLOCKS * 2000, block_size=2000, keep_trials=True)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    compute(write_study(folder, trials=BLOCKS * 2000), folder / "out")
    return csv_of(folder / "out")


def whole_blocks(out):
    return {path.name: (verified(path).content, path.stat().st_ino) for path in blocks_in(out)}


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM], ids=["SIGKILL", "SIGTERM"])
def test_kills_at_random_moments_lose_at_most_two_blocks_each(tmp_path, study, unbroken, number):
    out, begun, log, moments = tmp_path / "out", tmp_path / "begun", tmp_path / "log", random.Random(number)
    begun.touch()
    blocks, kills = {}, 5
    for kill in range(kills):
        count = len(begun.read_text().split()) + moments.randrange(1, 3)
        child = start(log, "run", study, "--out", out, before=(children.note_blocks_begun, begun, 0.003, 5))
        if kill == 0:  # while the folder is being made
            wait_for(out.exists)
        else:
            wait_for(lambda count=count: len(begun.read_text().split()) >= count)
        time.sleep(moments.uniform(0, 0.008))
        os.kill(child.pid, number)
        assert finish(child) in (-number, 128 + number)
        before, blocks = blocks, whole_blocks(out)
        assert before.items() <= blocks.items()
        assert "Traceback" not in log.read_text()
    assert finish(start(log, "run", study, "--out", out, before=(children.note_blocks_begun, begun, 0))) == 0
    assert (out / "summary.csv").read_text() == unbroken
    assert BLOCKS <= len(begun.read_text().split()) <= BLOCKS + 2 * kills


def test_a_kill_while_the_report_is_made_leaves_it_whole(tmp_path, study, unbroken):
    out, log, moments = tmp_path / "out", tmp_path / "log", random.Random(0)
    compute(study, out)
    for _ in range(2):
        (out / "summary.csv").unlink(missing_ok=True)
        child = start(log, "report", out)
        wait_for((out / "summary.csv").exists)
        time.sleep(moments.uniform(0, 0.002))
        child.kill()
        finish(child)
        assert (out / "summary.csv").read_text() == unbroken
        assert all(path.read_text().rstrip().endswith("</html>") for path in out.glob("report.html"))


def test_ctrl_c_says_how_to_go_on(tmp_path, study, unbroken):
    out, log = tmp_path / "out", tmp_path / "log"
    child = start(
        log, "run", study, "--out", out, before=(children.note_blocks_begun, tmp_path / "begun", 0.2)
    )
    wait_for(lambda: blocks_in(out))
    os.kill(child.pid, signal.SIGINT)
    assert finish(child) == 130
    assert "the same command resumes" in log.read_text()
    assert "Traceback" not in log.read_text()
    assert not list(out.rglob("*.partial"))
    compute(study, out)
    assert csv_of(out) == unbroken


def test_two_workers_on_the_same_shard(tmp_path, study, unbroken):
    out, arguments = tmp_path / "out", ("--shard", "0/2")
    workers = [
        start(
            tmp_path / f"{name}.log",
            "run",
            study,
            "--out",
            out,
            *arguments,
            before=(children.note_blocks_begun, tmp_path / name, 0.04),
        )
        for name in "ab"
    ]
    assert [finish(worker) for worker in workers] == [0, 0]
    assert set((tmp_path / "a").read_text().split()) & set((tmp_path / "b").read_text().split())
    compute(study, out, "1/2")
    assert csv_of(out) == unbroken


def test_a_full_disk(tmp_path, study, unbroken):
    need(children.can_mount(), "a small disk needs root on Linux")
    out, copy, log = tmp_path / "out", tmp_path / "copy", tmp_path / "log"
    out.mkdir()
    assert finish(start(log, before=(children.on_small_disk, out, "200k", tmp_path / "nothing"))) == 2
    assert "The kept trials need 0.0003 GB" in log.read_text()
    assert not snapshot(tmp_path / "nothing")
    assert finish(start(log, before=(children.on_small_disk, out, "340k", copy))) == 2
    assert ".safetensors: No space left on device. Make room" in log.read_text()
    assert 0 < len(saved := whole_blocks(copy)) < BLOCKS
    assert not list(copy.rglob("*.partial"))
    compute(study, copy)
    assert saved.items() < whole_blocks(copy).items()
    assert csv_of(copy) == unbroken


@pytest.mark.parametrize("obstacle", ["a limit on file size", "a read-only folder"])
def test_a_folder_that_cannot_be_written_is_left_as_it_was(tmp_path, study, unbroken, obstacle):
    out, log = tmp_path / "out", tmp_path / "log"
    compute(study, out, "0/2")
    before, hinder = snapshot(out), (children.limit_file_size, 4000)
    if obstacle == "a read-only folder":
        need(os.geteuid() or children.can_mount(), "root can write anywhere, and cannot mount here")
        hinder = children.read_only, out
    command = "run", study, "--out", out, "--shard", "1/2", "--device", "cpu"
    assert finish(start(log, *command, before=hinder)) == 2
    assert f"Error: {out}" in log.read_text()
    assert "Make room or allow writing there" in log.read_text()
    assert snapshot(out) == before
    for path in (out, out / "blocks"):
        path.chmod(0o755)
    compute(study, out)
    assert csv_of(out) == unbroken
