"""A run folder's results, in Python."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from gespi_torch.files.atomic import PathLike
from gespi_torch.runs.merge import merge
from gespi_torch.runs.points import label
from gespi_torch.runs.record import Record
from gespi_torch.studies.results import Key, Results, with_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run:
    """What `load_run` and `sweep` return. Without a sweep it is indexed and plotted as `Results` are.

    Attributes:
        points: For each point of the sweep, its swept settings and its `Results`.
        settings: The settings that were not swept.
        trials: How many were asked for at each point. Each point's `Results` say how many are there.
        seed: The seed that repeats them.
        complete: Whether every block is there.
    """

    points: list[tuple[dict[str, Any], Results]]
    settings: dict[str, Any]
    trials: int
    seed: int
    complete: bool

    def at(self, **swept: Any) -> Results:
        """The results at one point, as in `run.at(epsilon=0.02)`. Without a sweep, `run.at()`."""
        wanted = {key: label(value) for key, value in swept.items()}
        found = [results for point, results in self.points if wanted.items() <= point.items()]
        if len(found) != 1:
            first, _ = self.points[0]
            example = ", ".join(f"{key}={value!r}" for key, value in first.items())
            raise ValueError(
                f"{len(found)} of {len(self.points)} points match. Choose one, as in run.at({example})."
            )
        return found[0]

    def summary(self) -> "DataFrame":
        """The table of summary.csv: the columns of `Results.summary`, then the swept settings.

        A setting with the name of one of those columns gains the prefix `sweep_`.
        """
        return self._stacked(Results.summary)

    def compare(self, a: str, b: str) -> "DataFrame":
        """The columns of `Results.compare` at each point, then the swept settings."""
        return self._stacked(lambda results: results.compare(a, b))

    def _stacked(self, table_of: Callable[[Results], "DataFrame"]) -> "DataFrame":
        import pandas

        tables = [with_settings(table_of(results), point) for point, results in self.points]
        return pandas.concat(tables, ignore_index=True)

    def __getitem__(self, key: Key) -> Tensor:
        return self.at()[key]

    def __contains__(self, key: object) -> bool:
        return all(key in results for _, results in self.points)

    def distribution(self, method: str, metric: str, group: Any = None) -> tuple[np.ndarray, np.ndarray]:
        return self.at().distribution(method, metric, group)

    def plot(self, metric: str | None = None) -> "Figure":
        return self.at().plot(metric)

    def __repr__(self) -> str:
        points = f" at {len(self.points)} points" if len(self.points) > 1 else ""
        state = "" if self.complete else "; partial"
        return f"<Run of {self.trials:,} {self.settings['kind']} trials{points}, seed {self.seed}{state}>"


def load_run(folder: PathLike, *, partial: bool = False, keep_trials: bool = True) -> Run:
    """Merge the blocks that `gespi run` wrote into a folder. It is only read, and no study's code is run.

    Args:
        partial: Accept a run with missing or damaged blocks, which is otherwise an error.
        keep_trials: Load the single trials too, if the study file had `keep_trials = true`.

    For example, `load_run("results").at(epsilon=0.02)` is the `Results` at one point of a sweep.
    """
    record = Record.read(Path(folder))
    merged = merge(Path(folder), record, kept=keep_trials, skip_damaged=partial)
    if not merged.points:
        raise ValueError(f"{folder} has no finished block. {merged.notice}")
    if merged.notice and not partial:
        raise ValueError(f"{folder} is unfinished; partial=True loads what is there. {merged.notice}")
    return Run(
        points=merged.points,
        settings=record.settings,
        trials=record.trials,
        seed=record.seed,
        complete=merged.notice is None,
    )
