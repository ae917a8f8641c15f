"""What the tally of a chunk costs in a long run, when its bins already hold an earlier chunk."""

import copy
import math

import torch

import gespi_torch as gt
from benchmarks.traffic.counting import Traffic
from gespi_torch.kernels.tally.gpu_sums import SPAN
from gespi_torch.studies.collect import Chunk, Tallier, by_key

_CPU = torch.device("cpu")
Terms = list[tuple[Traffic, float]]


def tally_terms(study: gt.Study, chunk: int) -> tuple[Terms, Terms]:
    """Counts with their weights: those that add up to a chunk's work, and to its launches.

    The first group stands for all. Two short folds tell what a fold costs and what each trial adds. Every
    chunk is charged a fold of its own, although a GPU lets several chunks share one.
    """
    earlier, groups = _first_group(study, 0, chunk)
    tallier = Tallier(earlier, 0, 2 * chunk, 1, _CPU)
    with gt.use_kernels("reference"):
        tallier.add(earlier)
        tallier.fold()
    short, long = (_fold(tallier, _first_group(study, chunk, k * SPAN.value)[0]) for k in (1, 2))
    more = chunk / SPAN.value - 1
    return [(short, groups * (1 - more)), (long, groups * more)], [(short, 1)]


def _first_group(study: gt.Study, first: int, count: int) -> tuple[Chunk, int]:
    with gt.use_kernels("auto"):
        metrics = by_key(study.run(gt.Trials(0, first, count, _CPU)), count)
    (groups,) = {math.prod(values.shape[1:]) for values in metrics.values()}
    return {key: values.reshape(count, groups)[:, :1] for key, values in metrics.items()}, groups


def _fold(tallier: Tallier, metrics: Chunk) -> Traffic:
    tallier, traffic = copy.deepcopy(tallier), Traffic()
    with traffic.counting():
        tallier.add(metrics)
        tallier.fold()
    for counts in traffic.steps.values():  # the tally has no tables, so none of its bytes are free
        counts["bytes"] += counts.pop("table bytes", 0)
    return traffic
