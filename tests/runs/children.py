"""The command line in real child processes, forked from a server that has done the slow imports."""

import ctypes
import itertools
import multiprocessing
import os
import resource
import signal
import subprocess
import time
from pathlib import Path

from gespi_torch.cli.main import main
from gespi_torch.runs import execute

_CLONE_NEWNS = 0x20000
_OURS = ("gespi_torch.cli.main", "gespi_torch.report.write", "gespi_torch.runs.execute")


def start(log, *arguments, before=None):
    """`before` is a function of this module and its arguments, called in the child first."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pytest", "scipy.stats", *_OURS])
    child = context.Process(target=_child, args=(log, list(map(str, arguments)), before), daemon=True)
    child.start()
    return child


def finish(child):
    child.join(300)
    return child.exitcode


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.002)


def _child(log, arguments, before):
    with log.open("w") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background inherits "ignore"
    if before:
        before[0](*before[1:])
    main(arguments)


def note_blocks_begun(path, pause, most=None):
    """Each block also takes `pause` longer. After `most` the child waits, so a late signal still finds it."""
    simulate, begun = execute.simulate_blocks, itertools.count()

    def noted(study, levels, spans, **options):
        for span in spans:
            with path.open("a") as file:
                print(span[0], file=file)
            time.sleep(300 if next(begun) == most else pause)
            yield from simulate(study, levels, [span], **options)

    execute.simulate_blocks = noted


def can_mount():
    try:
        command = ["unshare", "--mount", "mount", "-t", "tmpfs", "tmpfs", str(Path(__file__).parent)]
        return subprocess.run(command, capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def _private_mounts():
    if ctypes.CDLL(None).unshare(_CLONE_NEWNS):
        raise RuntimeError("no mount namespace")
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)


def on_small_disk(out, size, copy):
    """`out` is a real file system of this size, which ends with the child; what it held is copied."""
    _private_mounts()
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", out], check=True)
    try:
        main(["run", str(out.with_name("study.toml")), "--out", str(out)])
    finally:
        subprocess.run(["cp", "-a", out, copy], check=True)


def limit_file_size(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def read_only(out):
    """Root ignores permissions, so it gets a read-only mount."""
    if os.geteuid():
        for path in (out, out / "blocks"):
            path.chmod(0o555)
        return
    _private_mounts()
    subprocess.run(["mount", "--bind", out, out], check=True)
    subprocess.run(["mount", "-o", "remount,bind,ro", out], check=True)
