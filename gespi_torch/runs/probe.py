"""Trying the user's own study before a run, for what would make shards repeat or contradict each other."""

import contextlib
import itertools
import math
import pickle
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gespi_torch.studies.results import Key
from gespi_torch.studies.simulate import simulate

Rows = dict[Key, Tensor]
Signature = dict[str, float]
_COUNTS = (8, 64, 512)  # a rare event shows a fault only among many trials; tried while the study is quick
_QUICK_SECONDS = 0.02
_TOLERANCE = 1e-4  # a float32 matrix product rounds differently for other numbers of rows, or on another CPU
_MEND = "Take every random number from trials, as in trials.normal('noise', 10)"


def probe(make: Callable[[], Any]) -> Signature:
    """Refuse a study whose trial t depends on more than the seed and t.

    Returns a number for each metric of the first trials, by which another process can tell whether it has
    the same study. Two copies are made, since a study may also draw while it is being made.
    """
    study, twin = make(), make()
    signature: Signature = {}
    for count in _COUNTS:
        with _refusing_global_generators():
            together = _rows(study, 0, count)
        start = time.thread_time()
        _check_twin(twin, together, count)
        seconds = time.thread_time() - start
        _check_pieces(twin, together, count)
        signature |= {f"{count}/{method}/{metric}": _magnitude(x) for (method, metric), x in together.items()}
        if seconds > _QUICK_SECONDS:
            break
    return signature


def is_same(signature: Mapping[str, float], other: Mapping[str, float]) -> bool:
    """A slower machine has tried fewer counts, and so has only some of the keys."""
    shorter, longer = sorted((signature, other), key=len)
    return all(
        key in longer and math.isclose(value, longer[key], rel_tol=_TOLERANCE, abs_tol=1e-6)
        for key, value in shorter.items()
    )


def _check_twin(twin: Any, together: Rows, count: int) -> None:
    if fault := _first_difference(together, _rows(twin, 0, count)):
        raise ValueError(
            f"Two copies of the study differ in {fault}, so its shards would disagree. {_MEND}, and give "
            "a fixed seed to any generator that it uses while it is being made."
        )


def _check_pieces(study: Any, together: Rows, count: int) -> None:
    edges = [0, 1, count // 2, count]
    for first, stop in reversed(list(itertools.pairwise(edges))):
        expected = {key: rows[first:stop] for key, rows in together.items()}
        if fault := _first_difference(expected, _rows(study, first, stop)):
            raise ValueError(
                f"The study's rows depend on the chunk: {fault} changes when trials {first} to {stop - 1} "
                f"run alone, so shards could repeat each other. {_MEND}, keep nothing between calls, and "
                "work out each row from its own trial alone."
            )


def _rows(study: Any, first: int, stop: int) -> Rows:
    count = stop - first
    results = simulate(study, count, seed=0, device="cpu", first_trial=first, progress=False)
    for method, metric in results:
        if not (isinstance(method, str) and isinstance(metric, str)):
            raise ValueError(
                f"The study names a metric {metric!r} and a method {method!r}. Use text for both."
            )
        if results[method, metric].dtype == torch.bfloat16 or results[method, metric].is_complex():
            raise ValueError(
                f"The study's {metric!r} for {method!r} must be float32, float64, whole or bool."
            )
    return {key: results[key].double() for key in results}


def _first_difference(expected: Rows, found: Rows) -> str | None:
    if expected.keys() != found.keys():
        return "the set of metrics"
    for (method, metric), rows in expected.items():
        if not _are_close(rows, found[method, metric]):
            return f"{metric!r} for {method!r}"
    return None


def _are_close(rows: Tensor, other: Tensor) -> bool:
    """Among very many decisions, rounding may also tip one."""
    if rows.shape != other.shape:
        return False
    scale = _finite(rows).abs().max().item()
    close = torch.isclose(rows, other, rtol=_TOLERANCE, atol=_TOLERANCE * scale + 1e-12)
    return (~close).sum().item() <= _TOLERANCE * rows.numel()


def _finite(rows: Tensor) -> Tensor:
    return rows.nan_to_num(posinf=0, neginf=0)


def _magnitude(rows: Tensor) -> float:
    """Rows weigh differently, so that the same values in another order give another number."""
    by_trial = _finite(rows).abs().reshape(len(rows), -1).mean(1)
    weights = torch.linspace(1, 2, len(rows), dtype=rows.dtype, device=rows.device).square()
    return (by_trial * (weights / weights.sum())).sum().item()


def _global_states() -> dict[str, bytes]:
    """Not Python's own: libraries such as beartype draw from it harmlessly. Two copies show a harmful use."""
    return {
        "torch's": torch.get_rng_state().numpy().tobytes(),
        "NumPy's": pickle.dumps(np.random.get_state(legacy=False)),
    }


@contextlib.contextmanager
def _refusing_global_generators() -> Iterator[None]:
    before = _global_states()
    yield
    for owner, state in _global_states().items():
        if state != before[owner]:
            raise ValueError(
                f"The study draws from {owner} global generator, or seeds it, so its shards could repeat "
                f"each other. {_MEND}."
            )
