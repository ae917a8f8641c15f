"""Threads on the CPU: for the slices of one kernel, and for whole pieces of work side by side.

torch splits every operation among its threads. On cache-sized tensors that gains little, and its idle
threads spin on the cores that the fused kernels need. So a worker runs its operations alone: OpenMP's
thread count belongs to the calling thread, and lowering it in a worker leaves the user's untouched.
"""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import threadpoolctl
import torch

Piece = TypeVar("Piece")
Answer = TypeVar("Answer")
_MOST = 8  # more would queue for the GIL, so further threads go to the kernels within each worker
_inside = contextvars.ContextVar("inside", default=False)


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="gespi")


def in_parallel(work: Callable[[slice], object], size: int, *, most: int | None = None) -> None:
    """Call `work`, which releases the GIL, on slices of range(size), each no longer than `most`.

    As many threads are used as torch is allowed, so one setting governs both.
    """
    threads = torch.get_num_threads()
    step = -(-size // threads)
    step = max(1, step if most is None else min(step, most))
    starts, lock = iter(range(0, size, step)), threading.Lock()

    def take() -> int | None:
        with lock:
            return next(starts, None)

    def drain() -> None:
        for start in iter(take, None):
            work(slice(start, start + step))

    helpers = [_helpers(os.getpid()).submit(drain) for _ in range(min(threads, -(-size // step)) - 1)]
    try:
        drain()
    finally:
        while take() is not None:  # after Ctrl-C or an error, the helpers stop at their next slice
            pass
        for helper in helpers:
            helper.result()


def workers() -> int:
    """How many pieces run at once."""
    return 1 if _inside.get() else min(torch.get_num_threads(), _MOST)


def _start(threads: int) -> None:
    torch.get_num_threads()  # torch sets up a thread on first use, which would undo the limit
    threadpoolctl.ThreadpoolController().select(prefix=["libgomp", "libomp", "libiomp"]).limit(limits=threads)


@functools.cache
def _pool(process: int, size: int, threads: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(size, "gespi-worker", _start, (threads,))


def side_by_side(work: Callable[[Piece], Answer], pieces: Sequence[Piece]) -> list[Answer]:
    """`work` of each piece, in order. It must be safe to call from several threads."""
    if (size := workers()) == 1 or len(pieces) < 2:
        return [work(piece) for piece in pieces]
    context = contextvars.copy_context()
    context.run(_inside.set, True)
    pool = _pool(os.getpid(), size, torch.get_num_threads() // size)
    return list(pool.map(lambda piece: context.copy().run(work, piece), pieces))
