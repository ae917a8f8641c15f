"""A sweep from Python, with no study file and no run folder."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch

from gespi_torch.core.arguments import whole
from gespi_torch.core.devices import choose_device
from gespi_torch.core.levels import Levels
from gespi_torch.core.random import choose_seed
from gespi_torch.runs.load import Run
from gespi_torch.runs.own_study import check_keywords
from gespi_torch.runs.points import combinations, describe, label, sharing_draws, widest
from gespi_torch.runs.probe import probe
from gespi_torch.runs.settings import LEVEL_KEYS, RunSettings
from gespi_torch.studies.binomial import BinomialStudy
from gespi_torch.studies.conformal import ConformalStudy
from gespi_torch.studies.outlier import OutlierStudy
from gespi_torch.studies.permutation import PermutationStudy
from gespi_torch.studies.protocol import Study
from gespi_torch.studies.results import Results
from gespi_torch.studies.risk import RiskStudy
from gespi_torch.studies.simulate import Progress, simulate, simulate_sweep
from gespi_torch.studies.win_rate import WinRateStudy

Keywords = dict[str, Any]
STUDIES = {
    "binomial": BinomialStudy,
    "conformal": ConformalStudy,
    "risk": RiskStudy,
    "permutation": PermutationStudy,
    "win_rate": WinRateStudy,
    "outlier": OutlierStudy,
}


def sweep(
    study: Callable[..., Study],
    over: Mapping[str, Iterable[Any]],
    trials: int,
    *,
    options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    precision: float | None = None,
    device: str | torch.device = "auto",
    chunk: int | None = None,
    keep_trials: bool = True,
    progress: Progress = None,
) -> Run:
    """Simulate a study at every combination of some of its keywords, all with one seed.

    The result is the `Run` that `load_run` gives for the same sweep in a study file.

    Args:
        study: A study's class, built in or your own, or a function that makes a study from keywords.
        over: The values of each swept keyword. Give a dict in place of a list to name values that are
            neither numbers nor text, as in `{"noise": {"light": norm(), "heavy": t(3)}}`.
        options: The other keywords.
        trials, seed, precision, device, chunk, keep_trials, progress: As in `simulate`, at each point.

    >>> from gespi_torch import BinomialStudy
    >>> options = {"real": 0.6, "synthetic": 0.55, "n": 50, "n_synthetic": 500, "alpha": 0.05}
    >>> sweep(BinomialStudy, {"epsilon": [0.01, 0.02]}, 1000, options=options, seed=0, device="cpu")
    <Run of 1,000 binomial trials at 2 points, seed 0>
    """
    if not callable(study):
        raise ValueError(f"study is a {type(study).__name__}. Give its class, and its keywords as options.")
    if not isinstance(over, Mapping):
        raise ValueError("over must be a dict of lists, such as {'epsilon': [0.01, 0.02]}.")
    trials = whole("trials", trials, least=1)
    named = {key: _named(key, values) for key, values in over.items()}
    fixed = {key: value for key, value in (options or {}).items() if key not in named}
    points = combinations({key: list(values) for key, values in named.items()})
    keywords = [fixed | {key: named[key][name] for key, name in point.items()} for point in points]
    check_keywords(study, _name_of(study), keywords[0])
    how: Keywords = {"seed": choose_seed(seed), "device": choose_device(device)}
    how |= {"precision": precision, "chunk": chunk, "keep_trials": keep_trials, "progress": progress}

    kind = next((kind for kind, built_in in STUDIES.items() if built_in is study), "python")
    if kind == "python":
        found = _of_own(study, points, keywords, trials, how)
        settings = {"study": f"{study.__module__}:{_name_of(study)}", "options": fixed}
    else:
        keywords = [_with_defaults(study, given) for given in keywords]
        found = _of_built_in(study, points, keywords, trials, how)
        settings = {key: value for key, value in keywords[0].items() if key not in named}
    whole_run = RunSettings(kind=kind, trials=trials, keep_trials=bool(keep_trials))
    return Run(
        points=list(zip(points, found, strict=True)),
        settings={"kind": kind} | settings | whole_run.shown(),
        trials=trials,
        seed=how["seed"],
        complete=True,
    )


def _name_of(study: Callable[..., Study]) -> str:
    return getattr(study, "__qualname__", type(study).__name__)


def _named(key: str, values: Any) -> dict[Any, Any]:
    """Each value under its name in the summary."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ValueError(f"A swept {key} must be a list of values. Put a single one among the options.")
    if isinstance(values, Mapping):
        pairs = list(values.items())
    else:
        plain = values.tolist() if hasattr(values, "tolist") else values
        pairs = [(value, value) for value in plain]
    named = {label(name): value for name, value in pairs}
    if not named:
        raise ValueError(f"The sweep gives {key} no value. Give one or more.")
    if len(named) < len(pairs):
        raise ValueError(f"The sweep gives {key} the same value twice. Remove one, or name them in a dict.")
    return named


def _with_defaults(study: Callable[..., Study], keywords: Keywords) -> Keywords:
    bound = inspect.signature(study).bind(**keywords)
    bound.apply_defaults()
    return bound.arguments


def _of_own(
    study: Callable[..., Study], points: list[Keywords], keywords: list[Keywords], trials: int, how: Keywords
) -> list[Results]:
    for point, given in zip(points, keywords, strict=True):
        try:
            probe(functools.partial(study, **given))
        except Exception as error:
            error.add_note(f"At the point {describe(point)} of the sweep.")
            raise
    return [simulate(study(**given), trials, **how) for given in keywords]


def _of_built_in(
    study: Callable[..., Study], points: list[Keywords], keywords: list[Keywords], trials: int, how: Keywords
) -> list[Results]:
    """Points that differ only in their levels are judged on one set of draws."""
    levels = [Levels.of(*(given[key] for key in LEVEL_KEYS)) for given in keywords]
    found: dict[int, Results] = {}
    for shared in sharing_draws(points):
        built = study(**keywords[widest(shared, levels)])
        results = simulate_sweep(built, [levels[point] for point in shared], trials, **how)
        found.update(zip(shared, results, strict=True))
    return [found[point] for point in range(len(points))]
