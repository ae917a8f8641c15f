"""For each built-in kind of study file, the study that it describes and a rough price for one trial.

The price is in microseconds of one CPU core. It only sets the default block size, so it is a formula
and never a measurement: every shard must arrive at the same blocks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gespi_torch.files import cells
from gespi_torch.files.classes import comparably_named, has_class_words, labels_as_in, with_class_words
from gespi_torch.files.outlier_marks import marked_items
from gespi_torch.files.scores import ScoreFile, require_same_provenance
from gespi_torch.files.table import listed
from gespi_torch.runs import settings
from gespi_torch.runs.groups import measured_heads, select_groups
from gespi_torch.runs.inputs import Inputs
from gespi_torch.studies.binomial import BinomialStudy
from gespi_torch.studies.conformal import ConformalStudy
from gespi_torch.studies.outlier import OutlierStudy
from gespi_torch.studies.permutation import PermutationStudy
from gespi_torch.studies.protocol import Study
from gespi_torch.studies.risk import RiskStudy
from gespi_torch.studies.win_rate import WinRateStudy

UNKNOWN_PRICE = 5.0  # of the user's own study, whose blocks grow only slowly to the size that this sets


@dataclass(frozen=True)
class Priced:
    study: Study
    draw: float  # paid once a trial
    judge: float  # paid again at each level of a sweep


def build(point: settings.StudySettings, inputs: Inputs, *, any_provenance: bool) -> Priced:
    if not isinstance(point, settings.Pooled):
        study = BinomialStudy(point.real, point.synthetic, **point.keywords())
        return Priced(study, draw=0.3, judge=0.2)
    real = inputs.read("real", point.real)
    if isinstance(point, settings.Outlier) and point.synthetic is None:
        return _outlier(point, real, None)
    synthetic = inputs.read("synthetic", point.synthetic)
    if not any_provenance:
        require_same_provenance(real, synthetic, flag="--allow-different-provenance")
    return _BUILDERS[type(point)](point, real, synthetic)


def _conformal(point: settings.Conformal, real: ScoreFile, synthetic: ScoreFile) -> Priced:
    if point.classes is not None:
        if has_class_words(real) and has_class_words(synthetic) and list(real.classes) != point.classes:
            raise ValueError("The inputs name their own classes. Remove the key classes.")
        real = with_class_words(real, point.classes, point.real.path)
        synthetic = with_class_words(synthetic, point.classes, point.synthetic.path)
    _check_class_scores(real, point.real.path)
    _check_class_scores(synthetic, point.synthetic.path)
    real_pool = _pool(real)
    synthetic_pool = _pool(synthetic)
    are_labelled = real.labels is not None and synthetic.labels is not None
    if are_labelled and (real.classes or synthetic.classes):
        own_scores = _own_scores(synthetic)
        real, synthetic = comparably_named(real, synthetic)
        synthetic_pool = own_scores, labels_as_in(synthetic, real.classes, point.synthetic.path)
    study = ConformalStudy(real_pool, synthetic_pool, classes=real.classes or None, **point.keywords())

    groups = _class_count(real) if point.class_conditional else 1
    tail = 1 if point.replace else min(point.alpha, 1 - point.alpha)
    drawn = point.n + (point.n_test or 0) + point.n_synthetic * tail
    judged = groups * (point.n_test or point.n) * math.prod(real.scores.shape[1:])
    return Priced(study, draw=0.02 * groups * drawn, judge=0.5 * groups + 0.002 * judged)


def _check_class_scores(file: ScoreFile, name: str) -> None:
    most_axes = 1 if file.labels is None else 2
    if file.scores.ndim > most_axes:
        raise ValueError(
            f"{name} has scores of shape {tuple(file.scores.shape)}. Give one score an item, "
            "or one for each class together with the items' labels."
        )
    if file.scores.ndim == 2 and len(file.classes) not in (0, file.scores.shape[1]):
        counts = f"{file.scores.shape[1]} scores an item and {len(file.classes)} classes"
        raise ValueError(f"{name} has {counts}. Give a score for each class.")


def _pool(file: ScoreFile) -> Any:
    return file.scores if file.labels is None else (file.scores, file.labels)


def _own_scores(file: ScoreFile) -> Tensor:
    """Each item's score for its own label."""
    if file.labels is None or file.scores.ndim == 1:
        return file.scores
    return file.scores.gather(1, file.labels[:, None])[:, 0]


def _class_count(file: ScoreFile) -> int:
    if file.labels is None or not len(file.labels):
        return 1
    return int(file.labels.max()) + 1


def _risk(point: settings.Risk, real: ScoreFile, synthetic: ScoreFile) -> Priced:
    lambdas = _lambdas(point, real, synthetic)
    owners = _owners(point, real, synthetic)
    costs = real.extras.get("costs") if point.costs is None else point.costs
    study = RiskStudy(
        real.scores, synthetic.scores, lambdas, costs=costs, synthetic_groups=owners, **point.keywords()
    )
    items = point.n + point.n_synthetic + (point.n_test or 0)
    search_steps = math.log2(len(lambdas) + 1)
    return Priced(study, draw=0.02 * items, judge=1 + 0.002 * items * search_steps)


def _lambdas(point: settings.Risk, real: ScoreFile, synthetic: ScoreFile) -> Tensor:
    """The one grid on which the inputs and the study file agree."""
    typed = None if point.lambdas is None else torch.tensor(point.lambdas, dtype=torch.float64)
    places = {
        point.real.path: real.extras.get("lambdas"),
        point.synthetic.path: synthetic.extras.get("lambdas"),
        "the study file": typed,
    }
    grids = {name: grid for name, grid in places.items() if grid is not None}
    if not grids:
        raise ValueError(
            f"{point.real.path} does not give its lambdas. Add lambdas = [...], one a column. If they are a "
            "table's first row, give each input as { path = ..., header = true }."
        )
    first, *others = grids
    for name in others:
        if not torch.equal(grids[name].float(), grids[first].float()):
            raise ValueError(f"The lambdas of {first} and of {name} differ. Use one grid for all.")
    return grids[first]


def _owners(point: settings.Risk, real: ScoreFile, synthetic: ScoreFile) -> list[int] | None:
    """For each synthetic curve, the real row that it was made from."""
    groups = synthetic.details.get("groups")
    if groups is None or not point.synthetic_groups:
        return None
    rows = {item: row for row, item in enumerate(real.ids)}
    if len(rows) < len(real.ids):
        raise ValueError(f"{point.real.path} repeats an id. Give each item its own.")
    ids = [str(group) for group in groups]
    unknown = [item for item in ids if item not in rows]
    if unknown:
        raise ValueError(
            f"{point.synthetic.path} has items made from {unknown[0]!r}, which {point.real.path} lacks. "
            "Remove them, or set synthetic_groups = false."
        )
    return [rows[item] for item in ids]


def _permutation(point: settings.Permutation, real: ScoreFile, synthetic: ScoreFile) -> Priced:
    concept = point.concept
    concepts = real.details.get("concepts") or []
    if concept is None and len(concepts) == 1:
        concept = str(concepts[0])  # so that the synthetic file must have the same one
    heads = measured_heads(point.head, real, synthetic)
    choice: dict[str, Any] = {"concept": concept, "heads": heads}
    real_pools, features = select_groups(real, point.x, point.y, name=point.real.path, **choice)
    x = point.synthetic_x or point.x
    y = point.synthetic_y or point.y
    synthetic_pools, _ = select_groups(synthetic, x, y, name=point.synthetic.path, **choice)
    study = PermutationStudy(real_pools, synthetic_pools, features=features, **point.keywords())

    tests = math.prod(real_pools[0].shape[:-1])
    items = 2 * (point.n + point.n_synthetic)
    a_permutation = 1.5e-4 if point.familywise else 3e-5
    an_item = 0.05 + point.permutations * a_permutation
    return Priced(study, draw=tests * items * an_item, judge=0.2 * tests)


def _win_rate(point: settings.WinRate, real: ScoreFile, synthetic: ScoreFile) -> Priced:
    real_pair = _two_models(real, point.real.path)
    first, second = _two_models(synthetic, point.synthetic.path)
    synthetic_pair = (second, first) if _is_swapped(point, real, synthetic) else (first, second)
    study = WinRateStudy(real_pair, synthetic_pair, **point.keywords())
    items = point.n + point.n_synthetic
    return Priced(study, draw=0.02 * point.inner * items, judge=0.3 * point.inner)


def _two_models(file: ScoreFile, name: str) -> tuple[Tensor, Tensor]:
    if file.scores.shape[1:] != (2,):
        raise ValueError(
            f"{name} has scores of shape {tuple(file.scores.shape)}. Give two a question, or "
            f'choose them: {{ path = "{name}", scores = ["first", "second"] }}.'
        )
    return file.scores[:, 0], file.scores[:, 1]


def _is_swapped(point: settings.WinRate, real: ScoreFile, synthetic: ScoreFile) -> bool:
    """Whether the synthetic table has the real one's models in the other order."""
    real_models = real.details.get("columns", [])
    synthetic_models = synthetic.details.get("columns", [])
    if point.synthetic.scores is not None or not real_models or not synthetic_models:
        return False
    real_keys = [cells.key(name) for name in real_models]
    synthetic_keys = [cells.key(name) for name in synthetic_models]
    if synthetic_keys not in (real_keys, real_keys[::-1]):
        raise ValueError(
            f"{point.real.path} compares {listed(real_models)}, and {point.synthetic.path} has "
            f"{listed(synthetic_models)}. Name them alike, or give the order: "
            f'{{ path = "{point.synthetic.path}", scores = ["first", "second"] }}.'
        )
    return synthetic_keys != real_keys


def _outlier(point: settings.Outlier, real: ScoreFile, synthetic: ScoreFile | None) -> Priced:
    real_pool = _marked_pool(real, point.real.path)
    synthetic_pool = None
    if synthetic is not None and point.synthetic is not None:
        synthetic_pool = _marked_pool(synthetic, point.synthetic.path)
    study = OutlierStudy(real_pool, synthetic_pool, **point.keywords())
    tested = point.n_test or (len(real.scores) if point.batch_size else 0)
    items = point.n + point.n_synthetic + tested
    return Priced(study, draw=0.03 * items, judge=1 + 0.03 * tested)


def _marked_pool(file: ScoreFile, name: str) -> Any:
    return file.scores if file.labels is None else (file.scores, marked_items(file, name))


_BUILDERS: dict[type, Callable[[Any, ScoreFile, ScoreFile], Priced]] = {
    settings.Conformal: _conformal,
    settings.Risk: _risk,
    settings.Permutation: _permutation,
    settings.WinRate: _win_rate,
    settings.Outlier: _outlier,
}
