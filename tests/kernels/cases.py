"""The cases that every form of every operation is run on. Each takes a device, and gives tensors."""

import math
from fractions import Fraction

import numpy as np
import torch

import gespi_torch as gt
from gespi_torch.check.compare import outputs
from gespi_torch.kernels import draws, permutation, risk, selection
from gespi_torch.kernels.permutation.banks import Banks
from gespi_torch.kernels.permutation.question import Question
from gespi_torch.kernels.risk.fixed_point import FixedPoint
from gespi_torch.kernels.stepwise import Steps

CASES = {}
ODD = [-math.inf, -3e4, -1.5, -0.0, 0.0, 1e-7, 0.1, 0.1, 2.0, math.inf]


def cases(operations, *settings):
    """Registers a case for each of the settings. On a GPU, those operations must really run in Triton."""

    def register(function):
        for given in settings:
            name = f"{function.__name__}-{'-'.join(str(x).replace(' ', '') for x in given)}"
            CASES[name] = operations.split(), lambda device, given=given: function(device, *given)
        return function

    return register


def keys(count, device):
    return draws.trial_keys(0, "test", 2**40, count, device)


def numbers(kind, shape, device, dtype=torch.float64):
    rng = np.random.default_rng(shape)
    made = {
        "normal": lambda: rng.normal(size=shape),
        "odd": lambda: rng.choice(ODD, shape),
        "sorted": lambda: np.sort(rng.normal(size=shape)),
        "constant": lambda: np.full(shape, 1e300),
        "binary": lambda: rng.random(shape) < 0.2,
        "tenths": lambda: rng.integers(0, 4, shape) / 10,
        "near-ties": lambda: (
            rng.integers(0, 3, shape) + rng.normal(size=shape) * 10.0 ** -rng.integers(5, 13)
        ),
        "offset": lambda: rng.normal(size=shape) + 1e12,
        "outlier": lambda: rng.normal(size=shape) + 1e7 * (np.arange(shape[-1]) == 1),
        "tiny": lambda: rng.standard_cauchy(shape) * 1e-312,
        "huge": lambda: rng.uniform(-1, 1, shape) * 1.7e308,
    }[kind]()
    return torch.from_numpy(made).to(device, dtype)


@cases("draws.split draws.uniform draws.integers", (1, 1), (259, 3), (33, 37), (2, 1025))
def random_numbers(device, rows, count):
    own = keys(2 * rows, device)[::2]
    sizes = torch.arange(rows, device=device) * 2**33 + 1
    return draws.split(own, count), draws.uniform(own, count), draws.draw(own, sizes, count, True)


@cases("draws.sample", (1, 1, 1), (130, 17, 17), (5, 40, 2**40), (3, 130, 2**29), (131, 129, 150), (2, 9, 5))
def sample(device, rows, count, population):
    sizes = (population - torch.arange(rows, device=device) % 3).clamp(min=0)
    return [draws.sample(keys(rows, device), sizes, count, population)]


@cases("", (0, 5), (5, 0))
def nothing(device, rows, count):
    own, empty = keys(rows, device), torch.empty(rows, count, device=device)
    return draws.sample(own, 9, count), draws.uniform(own, count), selection.kth_smallest(empty, empty, 1)


@cases(
    "selection.kth_smallest",
    ("odd", 37, 3, 11, torch.float32),
    ("odd", 5, 0, 17, torch.float64),
    ("odd", 3, 9, 0, torch.float16),
    ("normal", 3, 15, 1000, torch.float32),
    ("sorted", 2, 33, 2500, torch.float64),
    ("constant", 2, 1, 70, torch.float64),
    ("tiny", 2, 5, 20, torch.float64),
)
def select(device, kind, rows, n, m, dtype):
    first, second = numbers(kind, (n, rows), device, dtype).T, numbers(kind, (rows, m), device, dtype)
    found = [
        selection.kth_smallest(first, second, rank) for rank in (1, (n + m) * 19 // 20, n + m, n + m + 1)
    ]
    return [*found, selection.kth_smallest(first, second[0], 2), selection.smallest(second, m // 2)]


def curves(kind, shape, device, dtype=torch.float64):
    return numbers(kind, shape, device, dtype).abs().clamp(max=1).sort(descending=True).values


@cases(
    "risk.first_feasible",
    ("tenths", (35, 9), (0,), 8, torch.float64),
    ("normal", (3, 1, 7), (2, 530), 21, torch.float32),
    ("binary", (0,), (2, 5), 1, torch.float32),
)
def feasible(device, kind, real, synthetic, grid, dtype):
    first, second = (curves(kind, (*shape, grid), device, dtype) for shape in (real, synthetic))
    size = real[-1] + synthetic[-1]
    fixed = FixedPoint(Fraction(1), size)
    budgets = [fixed.budget(Fraction(level, 10), size, dtype) for level in (0, 2, 3, 9)]
    return [risk.first_feasible(first, second, fixed, budget) for budget in budgets]


def simulated(study, trials, device):
    return outputs(gt.simulate(study, trials, seed=3, device=device, progress=False))


@cases(
    "risk.search risk.judge",
    ("tenths", 35, {"n_synthetic": 30}),
    ("binary", 9, {"n_synthetic": 1, "n_test": 35}),
    ("normal", 3, {"n_synthetic": 1100, "replace": True}),
    ("normal", 5, {"n_synthetic": 40, "synthetic_groups": range(50)}),
)
def risk_study(device, kind, trials, options):
    real, synthetic = (curves(kind, (count, 13), "cpu") for count in (60, 50))
    costs = numbers("normal", (60, 13), "cpu")
    study = gt.RiskStudy(real, synthetic, range(13), costs=costs, n=9, alpha=0.3, epsilon=0.1, **options)
    return simulated(study, trials, device)


cases("risk.judge", ("binary", 9, {"n_synthetic": 0}))(risk_study)


@cases(
    "conformal.calibrate conformal.cover conformal.set_sizes",
    ("odd", 3, 23, {"alpha": 0.2, "spi": True}),
    ("normal", 35, 2, {"alpha": 0.8, "guardrails": "one-sided"}),
    ("normal", 34, 2, {"alpha": 0.1, "n_test": 4}),
    ("odd", 2, 5, {"alpha": 0.01, "n_synthetic": 0, "replace": True}),
    ("tenths", 40, 35, {"alpha": 0.3, "n": 37, "class_conditional": False}),
)
def conformal_study(device, kind, classes, trials, options):
    pools = []
    for each in (12, 30):
        labels = torch.arange(classes * each + 1) % classes  # so that the classes differ in size
        pools.append((numbers(kind, (len(labels), classes), "cpu", torch.float32), labels))
    return simulated(
        gt.ConformalStudy(*pools, **{"n": 7, "n_synthetic": 25, "epsilon": 0.1} | options), trials, device
    )


def counts(device, kinds, cells, rows, question, paired=False, dtype=torch.float64):
    """A trial for each kind of data, with enough features to leave a tile ragged."""
    n, m = map(sum, zip(*cells, strict=True))
    features = 35 if question.familywise else 3
    data = torch.stack([numbers(kind, (features, n + m), device, dtype) for kind in kinds])
    bank = Banks(paired, rows - 1).get(0, cells, device)
    limits = torch.full(data.shape[:2], bank.rows, device=device)
    if question.stops_early:
        limits = (torch.arange(limits.numel(), device=device).view_as(limits) + 1) % 4 * 25
    return [permutation.count(*data.split([n, m], -1), keys(len(data), device), limits, bank, question)]


KINDS = [
    "normal",
    "constant",
    "binary",
    "tenths",
    "near-ties",
    "offset",
    "outlier",
    "tiny",
    "huge",
    "sorted",
    "normal",
]


@cases(
    "permutation.count_extremes",
    (((2, 2),), 99, "welch", False),
    (((3, 9),), 300, "welch", False),
    (((8, 8),), 130, "welch", False),
    (((1, 32),), 99, "mean_difference", False),
    (((25, 6),), 130, "welch", False),
    (((128, 128),), 70, "welch", False),
    (((70, 160),), 130, "welch", False),
    (((130, 130),), 40, "welch", False),
    (((2, 255),), 40, "welch", False),
    (((3, 4), (0, 2), (6, 3)), 99, "welch", False),
    (((5, 5),), 99, "welch", True),
    (((40, 40),), 99, "welch", True),
)
def extremes(device, cells, rows, statistic, paired):
    return counts(device, KINDS, cells, rows, Question(statistic, (1,)), paired)


@cases("permutation.count_extremes", (((9, 9),), torch.float32), (((5, 14),), torch.float16))
def extremes_stopping_early(device, cells, dtype):
    question = Question("welch", (1, -1), stops_early=True)
    return counts(device, ["normal", "tenths", "binary"] * 4, cells, 1100, question, dtype=dtype)


@cases(
    "permutation.count_maxima",
    (((4, 4),), "welch", False, False),
    (((3, 70),), "welch", False, False),
    (((9, 12),), "welch", True, False),
    (((9, 12),), "mean_difference", True, False),
    (((17, 17),), "welch", True, True),
)
def maxima(device, cells, statistic, step_down, paired):
    question = Question(statistic, (1,), familywise=True, step_down=step_down)
    return counts(device, ["normal", "constant", "tenths", "near-ties"], cells, 70, question, paired)


@cases("permutation.count_maxima", (False,), (True,))
def maxima_stopping_early(device, step_down):
    question = Question("welch", (-1, 1), familywise=True, step_down=step_down, stops_early=True)
    return counts(device, ["normal"], ((8, 8),), 200, question)


@cases("", ("holm", 5), ("hochberg", 70), ("bonferroni", 3), ("bh", 200))
def stepwise(device, method, size):
    p = numbers("tenths", (67, size), device) / size
    return [Steps(method, size).adjusted(p, Fraction(1, 10), Fraction(1, 10))]
